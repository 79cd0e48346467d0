"""Reads a UDP socket in batches. On Linux, reader.pyx is compiled in place of this, and takes a batch in one call."""

import socket
import sys
from struct import Struct
from time import time_ns

from overlayd.node.api import Address

BATCH_DATAGRAMS = 16
ROOM_BYTES = 2048  # more than any datagram of ours, so that the node sees one that is too long
CONTROL_BYTES = 96
LONGEST_WAIT_US = 10_000_000
_TIMEVAL = Struct("ll")


class Reader:
    def __init__(self, sock: socket.socket, dialled: dict[Address, tuple[int, int, bytes]]) -> None:
        """If the socket tells at which address each sender reached it, that goes into `dialled`."""
        self._socket = sock
        self._dialled = dialled

    def take(self) -> list[tuple[bytes, Address, int]]:
        """As `DatagramSocket.receive`."""
        batch: list[tuple[bytes, Address, int]] = []
        while len(batch) < BATCH_DATAGRAMS:
            try:
                datagram, ancillary, _, sender = self._socket.recvmsg(ROOM_BYTES, CONTROL_BYTES)
            except OSError:
                break
            address, waited_us = (sender[0].removeprefix("::ffff:"), sender[1]), 0
            for level, kind, data in ancillary:
                if level != socket.SOL_SOCKET:
                    self._dialled[address] = level, kind, data
                elif sys.platform == "linux":
                    # The stamp is of the wall clock. A step of that spoils only the samples that were waiting.
                    seconds, micros = _TIMEVAL.unpack(data)
                    waited_us = time_ns() // 1000 - seconds * 1_000_000 - micros
            batch.append((datagram, address, waited_us if 0 < waited_us < LONGEST_WAIT_US else 0))
        return batch
