# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""Feeds a node datagrams and the time, sends what it has to send, and keeps its one timer."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from time import monotonic_ns, thread_time_ns

from overlayd.daemon.logs import report_fault
from overlayd.daemon.net.udp import DatagramSocket
from overlayd.node.api import Notice
from overlayd.node.core import Node
from overlayd.node.timers import NEVER
from overlayd.wire.buffers import Datagrams

# So much is read before any of it is answered. The time is the clock's, so that a starved node still keeps its links.
TURN_DATAGRAMS = 256
TURN_US = 4_000
EARLY_US = 2_000  # a timer that would fire earlier than this is moved, which costs less than waking for nothing
LATE_US = 20_000  # a timer later than this means that the process was paused or starved
RETRY_AFTER_FAULT_US = 100_000
# Turns that follow each other this closely leave the event loop no time to look at the socket, so they read it.
BUSY_GAP_US = 500
BUSY_READ_US = 2_000
# A turn that sends so many datagrams shows what each costs the processor. Few turns are measured, since asking for a
# thread's processor time is a system call, at which the scheduler often gives the core away.
MEASURED_DATAGRAMS = 16
MEASURE_EVERY_US = 5_000
# The datagrams of a large event come one by one, at the pace of their senders' uplinks, and waking for each costs more
# than forwarding it. So amid such an event they are read together, as a network card coalesces its interrupts.
MAX_COALESCE_US = 3_000
COALESCE_SHARE = 0.05  # of the delay of the node's median link, so that nothing waits on a local network
COALESCE_FROM_BYTES = 32 << 10  # held of events that are not yet whole
COALESCE_BELOW_DATAGRAMS = 128  # a read of so many is worth its wake-up
COUNT_DROPS_US = 250_000


def now_us() -> int:
    now_ns = monotonic_ns()
    return now_ns // 1000


class Driver:
    """Runs a node on a socket, in the running asyncio loop."""

    def __init__(self, node: Node, sock: DatagramSocket, on_turn: Callable[[list[Notice]], None]) -> None:
        """`on_turn` gets the node's notices after each turn, once the datagrams have left."""
        self._node = node
        self._socket = sock
        self._on_turn = on_turn
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.Handle | None = None
        self._armed_us = NEVER
        self._turn_wanted = False
        self._batch, self._outbox = Datagrams(), node.outbox
        self._read_us = self._turned_us = 0  # when the socket was last read, and the last turn ended
        self._sent_count = 0  # of the last turn that sent anything
        self._measure_due_us = 0
        self._drops_due_us = 0
        self._woken_us = 0
        self._coalesce_us = 0
        self._coalescing: asyncio.Handle | None = None  # the next read, while the socket is not watched
        self._closed = False
        self._loop.add_reader(sock.fileno(), self._on_readable)

    def turn(self) -> None:
        """Lets the node act on all that it has been given."""
        if self._closed:
            return
        node, self._turn_wanted = self._node, False
        try:
            began_us = now_us()
            if began_us - self._turned_us < BUSY_GAP_US and began_us - self._read_us > BUSY_READ_US:
                self._read()
                began_us = now_us()
            self._advance(began_us)
            if began_us >= self._drops_due_us:
                self._drops_due_us = began_us + COUNT_DROPS_US
                node.count_drop("socket_buffer", self._socket.take_drops())
                self._coalesce_us = min(MAX_COALESCE_US, int(COALESCE_SHARE * node.median_delay_us())) // 1000 * 1000
            notices = node.notices[:]
            node.notices.clear()
            self._on_turn(notices)
        except Exception as error:
            report_fault(error)
            self._arm(now_us() + RETRY_AFTER_FAULT_US)
        else:
            self._arm(node.deadline_us)
        self._turned_us = now_us()

    def _advance(self, began_us: int) -> None:
        node, processor_ns = self._node, 0
        if self._sent_count >= MEASURED_DATAGRAMS and began_us >= self._measure_due_us:
            processor_ns = thread_time_ns()
        node.advance(began_us)
        count = self._outbox.count
        if count:
            self._sent_count = count
            self._send()
        if processor_ns and count >= MEASURED_DATAGRAMS:
            self._measure_due_us = began_us + MEASURE_EVERY_US
            node.note_processor_time((thread_time_ns() - processor_ns) // count)

    def turn_soon(self) -> None:
        """For callers that may be inside a turn, or many in a row."""
        if not self._closed and not self._turn_wanted:
            self._turn_wanted = True
            self._arm(0)

    def close(self) -> None:
        self._closed = True
        if self._timer is not None:
            self._timer.cancel()
        if self._coalescing is not None:
            self._coalescing.cancel()
        self._loop.remove_reader(self._socket.fileno())

    def _on_readable(self) -> None:
        count = self._read()
        self.turn()
        if self._coalesce_us or self._coalescing is not None:
            self._coalesce(count)

    def _coalesce(self, count: int) -> None:
        """Decides, after a read of so many datagrams, whether the socket or a timer starts the next."""
        was_coalescing = self._coalescing is not None
        is_dense = count > 0 if was_coalescing else self._read_us - self._woken_us < self._coalesce_us
        is_amid_event = self._node.reorder_buffer.held_bytes > COALESCE_FROM_BYTES
        self._woken_us, self._coalescing = self._read_us, None
        if self._closed:
            return
        if is_dense and is_amid_event and count < COALESCE_BELOW_DATAGRAMS:
            if not was_coalescing:
                self._loop.remove_reader(self._socket.fileno())
            self._coalescing = self._loop.call_later(self._coalesce_us / 1e6, self._on_readable)
        elif was_coalescing:
            self._loop.add_reader(self._socket.fileno(), self._on_readable)

    def _read(self) -> int:
        """Takes in what a turn has room for, and gives the number of datagrams that it read."""
        batch, count, has_more = self._batch, 0, True
        began_us = taken_us = now_us()
        while taken_us <= began_us + TURN_US:
            if batch.taken == batch.count:
                if not has_more or count >= TURN_DATAGRAMS:
                    break
                batch.clear()
                has_more = self._socket.receive(batch)
                # Read the clock afterwards: a time from before a datagram came would make its link seem shorter.
                taken_us = batch.read_us = now_us()
                count += batch.count
            try:
                self._node.receive_batch(batch, taken_us)
            except Exception as error:
                report_fault(error)
            taken_us = now_us()
        self._read_us = taken_us
        return count

    def _send(self) -> None:
        outbox = self._outbox
        try:
            if lost := self._socket.send(outbox):
                self._node.count_drop("socket", lost)
        finally:
            outbox.clear()

    def _arm(self, deadline_us: int) -> None:
        if self._turn_wanted or self._batch.taken < self._batch.count:
            deadline_us = 0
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
        if late_us > LATE_US or self._batch.taken < self._batch.count:
            self._read()  # hear what the neighbours said meanwhile, before judging their silence
        self.turn()
