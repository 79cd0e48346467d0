"""Feeds a node datagrams and the time, sends what it has to send, and keeps its one timer."""

import asyncio
from collections.abc import Callable
from time import monotonic_ns

from overlayd.daemon.logs import report
from overlayd.daemon.udp import DatagramSocket
from overlayd.node.api import Notice
from overlayd.node.core import Node
from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES

BATCH_DATAGRAMS = 64  # read before the first of them is answered, and before clients get a turn
RECEIVE_BYTES = 2048  # more than any datagram of ours, so that the node sees one that is too long
TIMED_BELOW_BYTES = 160
EARLY_US = 2_000  # a timer that would fire earlier than this is moved, which costs less than waking for nothing
LATE_US = 20_000  # a timer later than this means that the process was paused or starved
RETRY_AFTER_FAULT_US = 100_000
_NEVER_US = 1 << 62


def now_us() -> int:
    return monotonic_ns() // 1000


class Driver:
    def __init__(self, node: Node, sock: DatagramSocket, on_turn: Callable[[list[Notice]], None]) -> None:
        """`on_turn` gets the node's notices after each turn, once the datagrams have left."""
        self._node = node
        self._socket = sock
        self._on_turn = on_turn
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.Handle | None = None
        self._armed_us = _NEVER_US
        self._closed = False
        self._loop.add_reader(sock.fileno(), self._on_readable)

    def turn(self) -> None:
        """Lets the node act on all that it has been given."""
        if self._closed:
            return
        node = self._node
        try:
            node.advance(now_us())
            if node.outbox:
                self._send()
            notices = node.notices[:]
            node.notices.clear()
            self._on_turn(notices)
        except Exception as error:
            report("error", "fault", "internal error; please report it", error)
            self._arm(now_us() + RETRY_AFTER_FAULT_US)
        else:
            self._arm(node.deadline_us)

    def turn_soon(self) -> None:
        """For callers that may be inside a turn, or many in a row."""
        if not self._closed:
            self._arm(0)

    def close(self) -> None:
        self._closed = True
        if self._timer is not None:
            self._timer.cancel()
        self._loop.remove_reader(self._socket.fileno())

    def _on_readable(self) -> None:
        receive, recvfrom = self._node.receive, self._socket.recvfrom
        for _ in range(BATCH_DATAGRAMS):
            try:
                datagram, address = recvfrom(RECEIVE_BYTES)
            except OSError:
                break
            # Data would pay a system call for nothing: the small datagrams and the trains do the measuring.
            timed = not TIMED_BELOW_BYTES <= len(datagram) < MAX_DATAGRAM_BYTES
            waited_us = self._socket.waited_us() if timed else 0
            # Read the clock afterwards: a time from before the datagram came would make its link seem shorter.
            receive(datagram, address, monotonic_ns() // 1000, waited_us)
        self.turn()

    def _send(self) -> None:
        sendto = self._socket.sendto
        for datagram, address in self._node.outbox:
            try:
                sendto(datagram, address)
            except OSError:
                self._node.count_drop("socket")
        self._node.outbox.clear()

    def _arm(self, deadline_us: int) -> None:
        if self._armed_us <= deadline_us < self._armed_us + EARLY_US:
            return
        if self._timer is not None:
            self._timer.cancel()
        now = now_us()
        self._armed_us = max(deadline_us, now)
        if deadline_us <= now:
            self._timer = self._loop.call_soon(self._on_timer)
        else:
            # uvloop rounds to the nearest ms, and would spin through the last half of one.
            self._timer = self._loop.call_later((deadline_us - now + 999) // 1000 / 1000, self._on_timer)

    def _on_timer(self) -> None:
        late = now_us() - self._armed_us > LATE_US
        self._timer, self._armed_us = None, _NEVER_US
        if late:
            self._on_readable()  # hear what the neighbours said meanwhile, before judging their silence
        else:
            self.turn()
