"""Reads and writes a UDP socket in batches. On Linux, batch_io.pyx is compiled in place of this."""

import socket
import sys
from struct import Struct
from time import time_ns

from overlayd.cache import BoundedCache
from overlayd.node.api import Address
from overlayd.wire.buffers import Datagrams

BATCH_MESSAGES = 16
MAX_SEGMENTS = 48  # of one message: under the kernel's 64, and under 64 KiB in all
_ROOM_BYTES = 1 << 16  # the most that the kernel joins into one message
_CONTROL_BYTES = 128
_LONGEST_WAIT_US = 10_000_000
_TIMEVAL = Struct("ll")

Ancillary = tuple[int, int, bytes]


class BatchIo:
    """The usual cases of receiving and sending. `udp.KernelSocket` deals with the rest.

    If the socket tells at which address each sender reached it, `sources` gets the ancillary data that answers from
    there. Neighbours in `unsegmented` are sent each datagram as a message of its own.
    """

    def __init__(
        self, sock: socket.socket, sources: BoundedCache[Address, Ancillary], unsegmented: BoundedCache[Address, bool]
    ) -> None:
        self.can_segment = False
        self._socket = sock
        self._sources = sources

    def receive(self, batch: Datagrams) -> bool:
        """As `DatagramSocket.receive`."""
        for _ in range(BATCH_MESSAGES):
            try:
                message, ancillary, _, sender = self._socket.recvmsg(_ROOM_BYTES, _CONTROL_BYTES)
            except OSError:
                return False
            address, waited_us, size = (sender[0].removeprefix("::ffff:"), sender[1]), 0, len(message)
            for level, kind, data in ancillary:
                if level == socket.IPPROTO_UDP:
                    size = int.from_bytes(data, sys.byteorder)
                elif level != socket.SOL_SOCKET:
                    # Keep the local address but blank the interface, which is for the routing table to choose.
                    info = data[:16] + bytes(4) if level == socket.IPPROTO_IPV6 else bytes(4) + data[4:8] + bytes(4)
                    self._sources.put(address, (level, kind, info))
                elif sys.platform == "linux":
                    # The stamp is of the wall clock. A step of that spoils only the samples that were waiting.
                    seconds, micros = _TIMEVAL.unpack(data)
                    waited_us = time_ns() // 1000 - seconds * 1_000_000 - micros
            for start in range(0, len(message) or 1, size or 1):
                batch.append(message[start : start + size], address, waited_us * (0 < waited_us < _LONGEST_WAIT_US))
        return True

    def send(self, batch: Datagrams, first: int) -> int:
        """Sends from `first` on for as long as all goes well, and gives the index of the first datagram left over.

        Python has no call that sends several messages, so here that is all of them.
        """
        return first
