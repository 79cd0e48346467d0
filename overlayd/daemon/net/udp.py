"""The mesh's one UDP socket."""

import contextlib
import errno
import socket
import sys
from struct import Struct
from struct import error as StructError
from typing import Protocol

from overlayd.cache import BoundedCache
from overlayd.daemon.endpoints import Endpoint, bind
from overlayd.daemon.logs import report
from overlayd.daemon.net.batch_io import MAX_SEGMENTS, Ancillary, BatchIo
from overlayd.node.api import Address, show_address
from overlayd.wire.buffers import Datagrams

_LINUX = sys.platform == "linux"
# Python's socket module lacks these of Linux.
_IP_PKTINFO = 8
_SO_SNDBUFFORCE = 32
_SO_RCVBUFFORCE = 33
_SO_TIMESTAMP = 29
_UDP_SEGMENT = 103
_UDP_GRO = 104
_SO_MEMINFO = 55
_MEMINFO_DROPS = Struct("32xI")  # the ninth of its counters
_CANNOT_SEGMENT = (errno.EIO, errno.EINVAL, errno.ENOPROTOOPT, errno.EMSGSIZE)
_SIZE = Struct("H")
_MAPPED = "::ffff:"
_MAX_REMEMBERED = 16_384


class DatagramSocket(Protocol):
    """What the daemon asks of a non-blocking socket. An emulator of networks stands in here."""

    def fileno(self) -> int: ...
    def getsockname(self) -> Address: ...
    def close(self) -> None: ...
    def receive(self, batch: Datagrams) -> bool:
        """Puts what waits into an empty batch, and says whether there may be more."""

    def send(self, batch: Datagrams) -> int:
        """Returns how many of the datagrams could not be sent."""

    def take_drops(self) -> int:
        """How many datagrams the kernel has dropped since the last call, because they were not read in time."""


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
        self._is_ipv6 = sock.family == socket.AF_INET6
        self._sources: BoundedCache[Address, Ancillary] = BoundedCache(_MAX_REMEMBERED)
        self._unsegmented: BoundedCache[Address, bool] = BoundedCache(_MAX_REMEMBERED)
        self._io = BatchIo(sock, self._sources, self._unsegmented)
        self._drops = 0
        if _LINUX:
            sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
            self._io.can_segment = self._probe(_UDP_SEGMENT, 0, "segmentation offload (GSO)")
            self._probe(_UDP_GRO, 1, "receive offload (GRO)")
        if self._is_ipv6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        elif _LINUX and Endpoint(*self.getsockname()).is_wildcard:
            sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)

    def _probe(self, option: int, value: int, name: str) -> bool:
        """A kernel that does not know GSO would ignore the request for it, and send a whole run as one datagram."""
        try:
            self._socket.setsockopt(socket.IPPROTO_UDP, option, value)
        except OSError as error:
            report("info", "offload", f"the kernel has no UDP {name}, so streams take more CPU: {error.strerror}")
            return False
        return True

    def fileno(self) -> int:
        return self._socket.fileno()

    def getsockname(self) -> Address:
        host, port = self._socket.getsockname()[:2]
        return host, port

    def close(self) -> None:
        self._socket.close()

    def receive(self, batch: Datagrams) -> bool:
        return self._io.receive(batch)

    def take_drops(self) -> int:
        before = self._drops
        if _LINUX:
            with contextlib.suppress(OSError, StructError):  # kernels before 4.12 do not tell
                info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
                [self._drops] = _MEMINFO_DROPS.unpack(info)
        return (self._drops - before) & 0xFFFF_FFFF

    def send(self, batch: Datagrams) -> int:
        lost = index = 0
        while index < batch.count and (index := self._io.send(batch, index)) < batch.count:
            address, run = batch.peers[index], [batch.read(index)]
            if self._io.can_segment and not self._unsegmented.get(address):
                for other in range(index + 1, min(batch.count, index + MAX_SEGMENTS)):
                    if batch.peers[other] != address or len(datagram := batch.read(other)) != len(run[0]):
                        break
                    run.append(datagram)
            lost += self._send_run(run, address)
            index += len(run)
        return lost

    def _send_run(self, run: list[bytes], address: Address) -> int:
        """Sends datagrams of one size, in one message if that works. Returns how many were lost."""
        refusal = None
        if len(run) > 1:
            try:
                self._send_message(run, [(socket.IPPROTO_UDP, _UDP_SEGMENT, _SIZE.pack(len(run[0])))], address)
                return 0
            except OSError as error:
                refusal = error if error.errno in _CANNOT_SEGMENT else None
        had_source = self._sources.get(address)
        lost = sum(not self._send_alone(datagram, address) for datagram in run)
        if refusal is not None and not lost and self._sources.get(address) == had_source:
            self._unsegmented.put(address, True)
            text = f"segmentation offload (GSO) is off toward {show_address(address)}, so streams there take more CPU"
            report("info", "offload", f"{text}: {refusal.strerror}")
        return lost

    def _send_alone(self, datagram: bytes, address: Address) -> bool:
        try:
            self._send_message([datagram], [], address)
        except BlockingIOError:
            return False
        except OSError:
            # This machine may have lost the address from which it answered.
            return self._sources.pop(address) is not None and self._send_alone(datagram, address)
        return True

    def _send_message(self, parts: list[bytes], ancillary: list[Ancillary], address: Address) -> None:
        target = (_MAPPED + address[0], address[1]) if self._is_ipv6 and ":" not in address[0] else address
        source = self._sources.get(address)
        self._socket.sendmsg(parts, ancillary if source is None else [source, *ancillary], 0, target)
