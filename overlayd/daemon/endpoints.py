"""HOST:PORT as people write it, and the sockets that listen there."""

import errno
import ipaddress
import re
import socket
from typing import NamedTuple

from overlayd.errors import OverlaydError
from overlayd.node.api import show_address
from overlayd.text import quoted

_FORM = re.compile(r"(?:\[(?P<bracketed>[^\]]+)\]|(?P<host>[^:\[\]]*))(?::(?P<port>[0-9]{1,5}))?")
_HOST_NAME = re.compile(r"(?:[\w-]{1,63}\.)*(?!\d+\.?$)[\w-]{1,63}\.?")
_BACKLOG = 1024


class Endpoint(NamedTuple):
    """An empty host stands for every address of this machine."""

    host: str
    port: int

    def __str__(self) -> str:
        return show_address(self)

    @property
    def is_numeric(self) -> bool:
        return _numeric(self.host) is not None

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("", "0.0.0.0", "::")

    @property
    def is_loopback(self) -> bool:
        address = _numeric(self.host)
        return self.host == "localhost" if address is None else address.is_loopback


def parse_endpoint(text: str, default_port: int) -> Endpoint:
    text = text.strip()
    if (address := _numeric(text)) is not None:
        return Endpoint(str(address), default_port)
    if text and (match := _FORM.fullmatch(text)):
        host, port = match["bracketed"] or match["host"], int(match["port"] or default_port)
        address = _numeric(host)
        if port < 1 << 16 and (address is not None or not host or _HOST_NAME.fullmatch(host)):
            return Endpoint(host.lower() if address is None else str(address), port)
    raise ValueError(f"{quoted(text)} is not an address such as host:{default_port} or [::1]:{default_port}")


def _numeric(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def bind(endpoint: Endpoint, kind: socket.SocketKind, setting: str) -> socket.socket:
    """Returns a non-blocking socket. An empty host and `::` take IPv4 and IPv6; only `::` insists on IPv6."""
    try:
        if endpoint.host:
            return _bind(_numeric_host(endpoint), endpoint.port, kind)
        try:
            return _bind("::", endpoint.port, kind)
        except OSError as error:
            if error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL, errno.EPROTONOSUPPORT):
                raise
            return _bind("0.0.0.0", endpoint.port, kind)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise OverlaydError(f"cannot listen on {endpoint} (--{setting}): {cause}") from None


def _numeric_host(endpoint: Endpoint) -> str:
    if endpoint.is_numeric:
        return endpoint.host
    if endpoint.is_loopback:
        return "127.0.0.1"
    answers = socket.getaddrinfo(endpoint.host, None, type=socket.SOCK_DGRAM)
    return str(min(answers, key=lambda answer: answer[0] != socket.AF_INET)[4][0])


def _bind(host: str, port: int, kind: socket.SocketKind) -> socket.socket:
    sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, kind)
    try:
        if host == "::":
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if kind == socket.SOCK_STREAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind((host, port))
        if kind == socket.SOCK_STREAM:
            sock.listen(_BACKLOG)
        sock.setblocking(False)
    except OSError:
        sock.close()
        raise
    return sock
