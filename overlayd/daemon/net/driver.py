"""Feeds a node datagrams and the time, sends what it has to send, and keeps its one timer."""

import asyncio
from collections.abc import Callable
from time import monotonic_ns

from overlayd.daemon.logs import report_fault
from overlayd.daemon.net.contention import MAX_PAUSE_US, Contention
from overlayd.daemon.net.reader import BATCH_DATAGRAMS
from overlayd.daemon.net.udp import DatagramSocket, KernelSocket, Received
from overlayd.node.api import Address, Notice
from overlayd.node.core import Node
from overlayd.node.timers import NEVER

# So much is read before any of it is answered. The time is the clock's, so that a starved node still keeps its links;
# while the socket is polled, it is the pause.
TURN_DATAGRAMS = 64
TURN_US = 4_000
BURST_DATAGRAMS = 4
EARLY_US = 2_000  # a timer that would fire earlier than this is moved, which costs less than waking for nothing
LATE_US = 20_000  # a timer later than this means that the process was paused or starved
RETRY_AFTER_FAULT_US = 100_000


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
        self._armed_us = NEVER
        self._turn_wanted = False
        self._contention = Contention()
        self._poll_us = NEVER  # when to read next, while the socket is polled and not watched
        self._first_waited_us = 0  # of the latest turn's datagrams
        self._unread: list[Received] = []  # the rest of a batch, last first
        self._read_us = 0
        self._is_drained = True
        self._closed = False
        self._loop.add_reader(sock.fileno(), self._on_readable)

    def turn(self) -> None:
        """Lets the node act on all that it has been given."""
        if self._closed:
            return
        node, self._turn_wanted = self._node, False
        try:
            node.advance(now_us())
            if node.outbox:
                self._send()
            notices = node.notices[:]
            node.notices.clear()
            self._on_turn(notices)
        except Exception as error:
            report_fault(error)
            self._arm(now_us() + RETRY_AFTER_FAULT_US)
        else:
            self._arm(node.deadline_us)

    def turn_soon(self) -> None:
        """For callers that may be inside a turn, or many in a row."""
        if not self._closed and not self._turn_wanted:
            self._turn_wanted = True
            self._arm(0)

    def close(self) -> None:
        self._closed = True
        if self._timer is not None:
            self._timer.cancel()
        self._loop.remove_reader(self._socket.fileno())

    def _on_readable(self) -> None:
        before_bytes = self._node.context.received_bytes
        self._read()
        self._contention.note_wait(self._first_waited_us, self._node.context.received_bytes - before_bytes)
        if self._contention.pause_us:
            self._loop.remove_reader(self._socket.fileno())
            self._poll_us = now_us() + self._contention.pause_us
            self._node.expect_pauses(self._contention.pause_us)
        self.turn()

    def _poll(self, late_us: int) -> None:
        contention, is_new = self._contention, not self._has_more()
        count = self._read()
        if is_new:
            contention.note_poll(count, late_us)
        self._node.expect_pauses(contention.pause_us and min(MAX_PAUSE_US, contention.pause_us + late_us))
        if contention.pause_us:
            self._poll_us = now_us() + (0 if self._has_more() else contention.pause_us)
        else:
            self._poll_us = NEVER
            self._loop.add_reader(self._socket.fileno(), self._on_readable)
        self.turn()

    def _read(self) -> int:
        """Takes in what a turn has room for, and counts it."""
        count, began_us = 0, now_us()
        self._first_waited_us, self._is_drained = 0, False
        while self._has_more() and count < TURN_DATAGRAMS:
            if not self._unread:
                batch = self._socket.receive()
                # Read the clock afterwards: a time from before a datagram came would make its link seem shorter.
                self._read_us, self._is_drained = now_us(), len(batch) < BATCH_DATAGRAMS
                self._unread = batch[::-1]
                continue
            datagram, address, waited_us = self._unread.pop()
            taken_us = now_us()
            waited_us += taken_us - self._read_us
            self._first_waited_us = self._first_waited_us or waited_us
            count += 1
            try:
                self._node.receive(datagram, address, taken_us, waited_us)
            except Exception as error:
                report_fault(error)
            if taken_us > began_us + max(TURN_US, self._contention.pause_us):
                break
        return count

    def _has_more(self) -> bool:
        return len(self._unread) > 0 or not self._is_drained

    def _send(self) -> None:
        outbox, sock = self._node.outbox, self._socket
        if len(outbox) < BURST_DATAGRAMS or not isinstance(sock, KernelSocket):
            for datagram, address in outbox:
                try:
                    sock.sendto(datagram, address)
                except OSError:
                    self._node.count_drop("socket")
        else:
            # Neighbours keep the order of their first datagrams, and so a tree's.
            bursts: dict[Address, list[bytes]] = {}
            for datagram, address in outbox:
                bursts.setdefault(address, []).append(datagram)
            for address, datagrams in bursts.items():
                for _ in range(sock.send_burst(datagrams, address)):
                    self._node.count_drop("socket")
        outbox.clear()

    def _arm(self, deadline_us: int) -> None:
        if self._turn_wanted or self._unread:
            deadline_us = 0
        elif self._poll_us != NEVER:
            deadline_us = self._poll_us  # the node's timers share that wake-up
        if self._armed_us <= deadline_us < self._armed_us + EARLY_US:
            return
        now = now_us()
        if self._armed_us <= now:
            return  # it is about to fire, and a busy client must not keep putting that off
        if self._timer is not None:
            self._timer.cancel()
        self._armed_us = max(deadline_us, now)
        if deadline_us <= now:
            self._timer = self._loop.call_soon(self._on_timer)
        else:
            # uvloop rounds to the nearest ms, and would spin through the last half of one.
            self._timer = self._loop.call_later((deadline_us - now + 999) // 1000 / 1000, self._on_timer)

    def _on_timer(self) -> None:
        late_us = now_us() - self._armed_us
        self._timer, self._armed_us = None, NEVER
        if self._poll_us != NEVER:
            self._poll(late_us)
            return
        if late_us > LATE_US or self._unread:
            self._read()  # hear what the neighbours said meanwhile, before judging their silence
        self.turn()
