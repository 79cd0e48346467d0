"""The mesh's one UDP socket."""

import contextlib
import errno
import itertools
import socket
import sys
from struct import Struct
from typing import Protocol

from overlayd.daemon.endpoints import Endpoint, bind
from overlayd.daemon.logs import report
from overlayd.daemon.net.reader import Reader
from overlayd.node.api import Address

_LINUX = sys.platform == "linux"
# Python's socket module lacks these of Linux.
_IP_PKTINFO = 8
_SO_SNDBUFFORCE = 32
_SO_RCVBUFFORCE = 33
_SO_TIMESTAMP = 29
_UDP_SEGMENT = 103
_MAX_SEGMENTS = 48  # under the kernel's 64, and under 64 KiB in all
_CANNOT_SEGMENT = (errno.EIO, errno.EINVAL, errno.ENOPROTOOPT, errno.EMSGSIZE)
_SIZE = Struct("H")
_MAPPED = "::ffff:"
_MAX_REMEMBERED = 16_384

_Ancillary = tuple[int, int, bytes]
Received = tuple[bytes, Address, int]  # with the microseconds that it lay in the socket, or 0


class DatagramSocket(Protocol):
    """What the daemon asks of a non-blocking socket. An emulator of networks stands in here."""

    def fileno(self) -> int: ...
    def getsockname(self) -> Address: ...
    def sendto(self, datagram: bytes, address: Address, /) -> object: ...
    def close(self) -> None: ...
    def receive(self) -> list[Received]:
        """What waits: `reader.BATCH_DATAGRAMS` or more if that may not be all."""


def open_socket(endpoint: Endpoint, buffer_bytes: int) -> DatagramSocket:
    sock = bind(endpoint, socket.SOCK_DGRAM, "listen")
    _ask_for_buffer(sock, socket.SO_RCVBUF, _SO_RCVBUFFORCE, buffer_bytes, "net.core.rmem_max")
    _ask_for_buffer(sock, socket.SO_SNDBUF, _SO_SNDBUFFORCE, buffer_bytes, "net.core.wmem_max")
    return KernelSocket(sock)


def _ask_for_buffer(sock: socket.socket, option: int, forcing_option: int, wanted_bytes: int, sysctl: str) -> None:
    def granted_bytes() -> int:
        # Linux reports twice what it grants, the other half being for its own bookkeeping.
        return sock.getsockopt(socket.SOL_SOCKET, option) // (2 if _LINUX else 1)

    for attempt in (option, forcing_option) if _LINUX else (option,):
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, attempt, wanted_bytes)
        if granted_bytes() >= wanted_bytes:
            return
    # On loopback alone this is a trial, where the kernel's default will do.
    report(
        "info" if Endpoint(*sock.getsockname()[:2]).is_loopback else "warning",
        "socket-buffer",
        f"the kernel grants a socket buffer of {granted_bytes()} bytes, not {wanted_bytes}, so bursts may be lost "
        f"and sent again: run `sysctl -w {sysctl}={wanted_bytes}` on the host",
    )


class KernelSocket:
    """Hides IPv6's address forms, and answers each node from the address that it dialled.

    Left to itself the kernel picks the source by route. On a host with two addresses that may be the other one, and
    the dialler's firewall or NAT would drop the answer.
    """

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._segments = _LINUX
        self._is_ipv6 = sock.family == socket.AF_INET6
        self._dialled: dict[Address, _Ancillary] = {}
        self._take = Reader(sock, self._dialled).take
        if _LINUX:
            sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        if self._is_ipv6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        elif _LINUX and Endpoint(*self.getsockname()).is_wildcard:
            sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)

    def fileno(self) -> int:
        return self._socket.fileno()

    def getsockname(self) -> Address:
        host, port = self._socket.getsockname()[:2]
        return host, port

    def receive(self) -> list[Received]:
        if len(self._dialled) >= _MAX_REMEMBERED:
            self._dialled.clear()
        return self._take()

    def sendto(self, datagram: bytes, address: Address, /) -> int:
        if self._is_ipv6 or self._dialled:
            return self._send_message([datagram], [], address)
        return self._socket.sendto(datagram, address)

    def send_burst(self, datagrams: list[bytes], address: Address) -> int:
        """Sends runs of equal size in one call each, for the kernel to cut up. Returns how many were lost."""
        lost = 0
        for size, group in itertools.groupby(datagrams, len):
            equals = list(group)
            for start in range(0, len(equals), _MAX_SEGMENTS):
                run = equals[start : start + _MAX_SEGMENTS]
                if len(run) > 1 and self._segments:
                    try:
                        self._send_message(run, [(socket.IPPROTO_UDP, _UDP_SEGMENT, _SIZE.pack(size))], address)
                        continue
                    except OSError as error:
                        self._segments = error.errno not in _CANNOT_SEGMENT
                for datagram in run:
                    try:
                        self.sendto(datagram, address)
                    except OSError:
                        lost += 1
        return lost

    def close(self) -> None:
        self._socket.close()

    def _send_message(self, parts: list[bytes], ancillary: list[_Ancillary], address: Address) -> int:
        target = (_MAPPED + address[0], address[1]) if self._is_ipv6 and ":" not in address[0] else address
        if address in self._dialled:
            level, kind, info = self._dialled[address]
            # Keep the local address but blank the interface, which is for the routing table to choose.
            info = info[:16] + bytes(4) if self._is_ipv6 else bytes(4) + info[4:]
            try:
                return self._socket.sendmsg(parts, [(level, kind, info), *ancillary], 0, target)
            except BlockingIOError:
                raise
            except OSError:
                del self._dialled[address]  # this machine may have lost that address
        return self._socket.sendmsg(parts, ancillary, 0, target)
