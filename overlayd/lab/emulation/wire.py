"""A UDP socket behind a slow uplink and a long way from its peers.

The sender works out when its uplink would have finished with a datagram, stamps that time and its site on it, and
sends it at once. The receiver holds it until it is due. So nobody needs to know who has which address, and what a
node has sent still arrives after it dies. All nodes share one kernel, and with it the monotonic clock.
"""

import asyncio
import heapq
import itertools
import math
import random
import socket
import struct
from collections.abc import Callable
from time import monotonic_ns

from overlayd.daemon.net.udp import DatagramSocket
from overlayd.lab.emulation.network import ORDERS_WITHIN_NS, EmulationError, Folder, in_force
from overlayd.node.api import Address
from overlayd.wire.buffers import Datagrams
from overlayd.wire.datagrams import IP_UDP_BYTES

# An uplink drops what would wait longer than this, unless its queue is shorter than a small router's.
QUEUE_NS = 250_000_000
MIN_QUEUE_BYTES = 64 << 10
MAX_IN_FLIGHT = 50_000
MAX_STRANGERS = 1024
BATCH_DATAGRAMS = 64
_STAMP = struct.Struct("!4sHq")
_MAGIC = b"\xffemu"


class Wire:
    """What happens to the datagrams of one site, with no socket in it."""

    def __init__(self, folder: Folder, site: int, rng: Callable[[], float] = random.random) -> None:
        self._folder, self._network, self._site, self._rng = folder, folder.network(), site, rng
        self._busy_until_ns = 0
        self._next_look_ns = 0
        self._faults_version: tuple[int, int] | None = None
        self._uplink_bps = self._network.uplink_bps[site]
        self._incoming = [(delays[site], 0.0) for delays in self._network.one_way_ms]  # ms and loss, by sender

    def depart(self, size: int, now_ns: int) -> int | None:
        """When the last bit leaves the uplink, or None if its queue is full."""
        self._take_orders(now_ns)
        ns_per_byte = 8e9 / self._uplink_bps
        start_ns = max(now_ns, self._busy_until_ns)
        if start_ns - now_ns > max(QUEUE_NS, MIN_QUEUE_BYTES * ns_per_byte):
            return None
        self._busy_until_ns = start_ns + round((size + IP_UDP_BYTES) * ns_per_byte)
        return self._busy_until_ns

    def arrive(self, sender: int, departure_ns: int, now_ns: int) -> int | None:
        """When a datagram from that site gets here, or None if it is lost."""
        self._take_orders(now_ns)
        if sender >= len(self._incoming):
            return None
        delay_ms, loss = self._incoming[sender]
        return None if loss and self._rng() < loss else departure_ns + round(delay_ms * 1e6)

    def _take_orders(self, now_ns: int) -> None:
        if now_ns < self._next_look_ns:
            return
        self._next_look_ns = now_ns + ORDERS_WITHIN_NS
        try:
            file = self._folder.faults_file.stat()
            if (file.st_ino, file.st_mtime_ns) == self._faults_version:
                return
            faults = self._folder.faults()
        except (OSError, EmulationError):
            return  # the demo keeps no folder, and a testbed's may be going
        self._faults_version = (file.st_ino, file.st_mtime_ns)
        network, site = self._network, self._site
        self._uplink_bps = in_force(faults, network.names[site], None).get("uplink", network.uplink_bps[site])
        for sender, name in enumerate(network.names):
            values = in_force(faults, name, network.names[site])
            loss = 1.0 if "cut" in values else values.get("loss", 0.0)
            self._incoming[sender] = (network.one_way_ms[sender][site] + values.get("delay", 0.0), loss)


class EmulatedSocket:
    """Stands in for a daemon's socket. A plain daemon that dials it is answered plainly, with no delay."""

    def __init__(self, real: DatagramSocket, wire: Wire, site: int) -> None:
        self._real, self._wire, self._site = real, wire, site
        self._loop = asyncio.get_running_loop()
        self._in_flight: list[tuple[int, int, bytes, Address]] = []
        self._incoming, self._outgoing = Datagrams(), Datagrams()
        self._order = itertools.count()
        self._strangers: set[Address] = set()
        self._timer: asyncio.TimerHandle | None = None
        # The daemon waits on one end, which is readable while a datagram is due.
        self._bell, self._ringer = socket.socketpair()
        self._is_ringing = False
        self._loop.add_reader(real.fileno(), self._take_in)

    def fileno(self) -> int:
        return self._bell.fileno()

    def getsockname(self) -> Address:
        return self._real.getsockname()

    def take_drops(self) -> int:
        return self._real.take_drops()

    def send(self, batch: Datagrams) -> int:
        self._outgoing.clear()
        for datagram, address in batch:
            departure_ns = self._wire.depart(len(datagram), monotonic_ns())
            if departure_ns is not None:
                stamp = b"" if address in self._strangers else _STAMP.pack(_MAGIC, self._site, departure_ns)
                self._outgoing.append(stamp + datagram, address)
        return self._real.send(self._outgoing)

    def receive(self, batch: Datagrams) -> bool:
        now_ns = monotonic_ns()
        while self._in_flight and self._in_flight[0][0] <= now_ns and len(batch) < BATCH_DATAGRAMS:
            due_ns, _, datagram, address = heapq.heappop(self._in_flight)
            batch.append(datagram, address, (now_ns - due_ns) // 1000)
        if self._is_ringing:
            self._is_ringing = False
            self._bell.recv(1)
        self._ring_when_due()
        return len(batch) == BATCH_DATAGRAMS

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._loop.remove_reader(self._real.fileno())
        for each in (self._bell, self._ringer, self._real):
            each.close()

    def _take_in(self) -> None:
        self._incoming.clear()
        self._real.receive(self._incoming)
        for datagram, address in self._incoming:
            self._hold(datagram, address)
        self._ring_when_due()

    def _hold(self, datagram: bytes, address: Address) -> None:
        due_ns: int | None = monotonic_ns()
        if datagram.startswith(_MAGIC) and len(datagram) >= _STAMP.size:
            _, sender, departure_ns = _STAMP.unpack_from(datagram)
            due_ns, datagram = self._wire.arrive(sender, departure_ns, monotonic_ns()), datagram[_STAMP.size :]
            self._strangers.discard(address)
        elif len(self._strangers) < MAX_STRANGERS:
            self._strangers.add(address)
        if due_ns is not None and len(self._in_flight) < MAX_IN_FLIGHT:
            heapq.heappush(self._in_flight, (due_ns, next(self._order), datagram, address))

    def _ring_when_due(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self._is_ringing or not self._in_flight:
            return
        wait_ns = self._in_flight[0][0] - monotonic_ns()
        if wait_ns <= 0:
            self._is_ringing = True
            self._ringer.send(b"!")
        else:
            # uvloop's timers tick in whole ms, and one that rounds down to none would spin.
            self._timer = self._loop.call_later(math.ceil(wait_ns / 1e6) / 1e3, self._ring_when_due)
