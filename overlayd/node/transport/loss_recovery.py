# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The sending half of a link's loss recovery: what is in flight, and what has to go again.

This is RACK with a tail loss probe (RFC 8985): a packet counts as lost once a later one is known to have arrived and a
little time for reordering has passed, which is longer on a path that has been seen to reorder. Packets keep their
sequence number when they go again, so the far end takes each once.
"""

from __future__ import annotations

from collections import deque

from overlayd.node.timers import NEVER
from overlayd.node.transport.congestion.controller import CongestionController
from overlayd.node.transport.rtt import RttEstimator
from overlayd.node.transport.tuning import (
    ACK_DELAY_US,
    MAX_BACKOFF,
    MAX_SPARE_PACKETS,
    MIN_REORDERING_US,
    MIN_SLACK_US,
    RANKS,
    REORDERING_LASTS_US,
    TAIL_PACKETS,
)
from overlayd.wire.buffers import Buffer
from overlayd.wire.packets import MAX_PACKET_BYTES, PACKET_BYTES


class SentPacket(Buffer):
    """A packet's plaintext, kept until it is acknowledged."""

    def __init__(self) -> None:
        Buffer.__init__(self, MAX_PACKET_BYTES)
        self.number = 0
        self.end = 0  # of its frames
        self.is_reliable = True  # if not, only the number is sent again
        self.level = self.rank = 0  # in the send queue
        self.size = 0  # of its datagram
        self.first_sent_us = self.sent_us = 0
        self.backlog_us = 0  # how long it was expected to wait in the kernel, behind the node's other packets

    def body(self) -> bytes:
        return self.read(PACKET_BYTES, self.end - PACKET_BYTES)


class PacketPool:
    """Acknowledged packets, which the node's links use again, so that a stream allocates nothing."""

    def __init__(self) -> None:
        self._spare: list[SentPacket] = []

    def take(self) -> SentPacket:
        return self._spare.pop() if self._spare else SentPacket()

    def give(self, packet: SentPacket) -> None:
        if len(self._spare) < MAX_SPARE_PACKETS:
            self._spare.append(packet)

    def trim(self) -> None:
        """Frees a quarter, so that the memory of a burst goes within some seconds."""
        del self._spare[3 * len(self._spare) // 4 + 1 :]


class LossRecovery:
    """One link's unacknowledged packets. It tells the congestion controller what becomes of them."""

    def __init__(self, rtt: RttEstimator, controller: CongestionController, pool: PacketPool) -> None:
        self.flight_bytes = 0
        self.rank_bytes = [0 for _ in range(RANKS)]
        self.next_number = 0
        self.lost_packets = 0  # that later ones overtook; a timeout may mean no more than a busy neighbour
        self.expected = 0  # the far end has all packets before this one
        self.echoed_us = 0  # when the newest packet that it is known to have was sent, be that a bare acknowledgement
        self.packets: deque[SentPacket] = deque()  # in the order of sending
        self.lost: deque[SentPacket] = deque()
        self._controller = controller
        self._rtt = rtt
        self._pool = pool
        self._overtaken_us = 0  # packets sent before this should have arrived...
        self._overtaken_due_us = NEVER  # ...and are lost if that is still not confirmed at this time
        self._acknowledged_us = 0
        self._reordered_us = -NEVER  # when a packet last came in after it had been overtaken
        self._backoff = 0
        self._slowness_us = 0

    def add(self, packet: SentPacket) -> None:
        self.packets.append(packet)
        self._count(packet, packet.size)

    def _count(self, packet: SentPacket, size: int) -> None:
        self.flight_bytes += size
        self.rank_bytes[packet.rank] += size

    def acknowledge(
        self, expected: int, bitmap: bytes | None, echoed_us: int, arrived: int, sample_us: int, now_us: int
    ) -> None:
        """The far end has all before `expected`, and those in the bitmap. None says that it has some, but not which."""
        self.expected = max(self.expected, expected)
        packets, before, backlog_us = self.packets, self.flight_bytes, 0
        bits = 0 if bitmap is None else 8 * len(bitmap)
        missing = []
        while packets:
            packet = packets[0]
            offset = packet.number - expected
            if packet.sent_us > echoed_us and offset >= 0:
                break
            packets.popleft()
            if offset < 0 or (bitmap is not None and offset < bits and bitmap[offset >> 3] >> (offset & 7) & 1):
                self._count(packet, -packet.size)
                backlog_us = packet.backlog_us
                if packet.sent_us <= self._overtaken_us and self._overtaken_due_us != NEVER:
                    self._reordered_us = now_us
                self._pool.give(packet)
            else:
                missing.append(packet)
        if self.flight_bytes < before:
            # Round trips leave out the time that either end was too busy to look, which a timer has to allow for.
            self._slowness_us = max(now_us - echoed_us - sample_us - ACK_DELAY_US, self._slowness_us * 7 // 8)
            self._backoff = 0
            self._acknowledged_us = now_us
        if missing:
            packets.extendleft(reversed(missing))
            if bitmap is not None and self._overtaken_due_us == NEVER:
                packet, reordering_us = missing[0], max(MIN_REORDERING_US, self._rtt.min_rtt_us >> 3)
                if now_us - self._reordered_us < REORDERING_LASTS_US:
                    reordering_us = max(reordering_us, min(self._rtt.srtt_us, 4 * self._rtt.rttvar_us))
                self._overtaken_us = echoed_us
                self._overtaken_due_us = now_us + reordering_us - (echoed_us - packet.sent_us)
        else:
            self._overtaken_due_us = NEVER
        is_newer, self.echoed_us = echoed_us > self.echoed_us, max(self.echoed_us, echoed_us)
        if self.flight_bytes < before or (is_newer and not self.flight_bytes):
            self._controller.on_ack(
                before - self.flight_bytes, self.flight_bytes, echoed_us, arrived, backlog_us, sample_us, now_us
            )

    def due_us(self) -> int:
        """When to call `expire`."""
        if not self.packets:
            return NEVER
        rtt, oldest = self._rtt, self.packets[0]
        timeout_us = rtt.srtt_us + max(MIN_SLACK_US, 4 * rtt.rttvar_us, 2 * self._slowness_us) + ACK_DELAY_US
        since_us = max(oldest.sent_us, self._acknowledged_us - rtt.srtt_us)
        return min(self._overtaken_due_us, since_us + (timeout_us << self._backoff))

    def expire(self, now_us: int) -> bool:
        """Gives up what is overdue. Returns whether that was a probe timeout: nothing has been acknowledged."""
        if now_us >= self._overtaken_due_us:
            self._overtaken_due_us = NEVER
            before, newest_us = self.flight_bytes, 0
            while self._oldest_sent_us() <= self._overtaken_us:
                newest_us = self._oldest_sent_us()
                self.lost_packets += 1
                self._lose_oldest()
            if self.flight_bytes < before:
                self._controller.on_loss(before - self.flight_bytes, newest_us, now_us)
        elif now_us >= self.due_us():
            while len(self.lost) < TAIL_PACKETS and self._oldest_sent_us() <= now_us - self._rtt.srtt_us:
                self._lose_oldest()
            self._backoff = min(MAX_BACKOFF, self._backoff + 1)
            self._acknowledged_us = max(self._acknowledged_us, now_us - ACK_DELAY_US)
            return True
        return False

    def oldest_first_sent_us(self) -> int:
        oldest_us = NEVER
        for packets in (self.packets, self.lost):
            for packet in packets:
                oldest_us = min(oldest_us, packet.first_sent_us)
        return oldest_us

    def _oldest_sent_us(self) -> int:
        return self.packets[0].sent_us if self.packets else NEVER

    def _lose_oldest(self) -> None:
        packet = self.packets.popleft()
        self._count(packet, -packet.size)
        if self.lost and packet.rank < self.lost[-1].rank:
            self.lost.appendleft(packet)
        else:
            self.lost.append(packet)
