# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The sending half of a link's loss recovery: what is in flight, and what has to go again.

This is RACK with a tail loss probe (RFC 8985): a packet counts as lost once a later one is known to have arrived and a
window for reordering has passed. The window widens whenever a packet that was given up turns out to have arrived.
Packets keep their sequence number when they go again, so the far end takes each once.
"""

from __future__ import annotations

from collections import deque

from overlayd.node.timers import NEVER
from overlayd.node.transport.congestion.controller import Controller
from overlayd.node.transport.rtt import RttEstimator
from overlayd.node.transport.tuning import (
    ACK_DELAY_US,
    MAX_BACKOFF,
    MAX_REORDERING_US,
    MAX_SPARE_PACKETS,
    MIN_REORDERING_US,
    MIN_SLACK_US,
    RANKS,
    REORDERING_LASTS,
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
        self.link_bytes = self.uplink_bytes = 0  # all that had been sent with it
        self.was_overtaken = False  # when it was last given up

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

    def __init__(self, rtt: RttEstimator, controller: Controller, pool: PacketPool) -> None:
        self.flight_bytes = 0
        self.rank_bytes = [0 for _ in range(RANKS)]
        self.next_number = 0
        self.lost_packets = 0  # that arrived only when they were sent again
        self.expected = 0  # the far end has all packets before this one
        self.echoed_us = 0  # when the newest packet that it is known to have was sent, be that a bare acknowledgement
        self.packets: deque[SentPacket] = deque()  # in the order of sending
        self.lost: deque[SentPacket] = deque()
        self._controller = controller
        self._rtt = rtt
        self._pool = pool
        self._resent: deque[tuple[int, int, int]] = deque()  # number, time, and size if it had been overtaken
        self._overtaken_us = 0  # packets sent before this should have arrived...
        self._overtaking_us = 0  # ...and been acknowledged within this time, but for reordering
        self._widenings = self._widened_us = 0  # of the window for reordering
        self._recoveries = 0  # since then
        self._acknowledged_us = 0
        self._backoff = 0
        self._slowness_us = 0

    def add(self, packet: SentPacket, is_resend: bool) -> None:
        self.packets.append(packet)
        self._count(packet, packet.size)
        self._controller.path.on_sent(packet.size, packet.sent_us)
        if is_resend:
            self._resent.append((packet.number, packet.sent_us, packet.size * packet.was_overtaken))

    def _count(self, packet: SentPacket, size: int) -> None:
        self.flight_bytes += size
        self.rank_bytes[packet.rank] += size

    def acknowledge(
        self, expected: int, bitmap: bytes | None, echoed_us: int, arrived: int, sample_us: int, now_us: int
    ) -> bool:
        """The far end has all before `expected`, and those in the bitmap. None says that it has some, but not which.

        Says whether the controller is to be advanced.
        """
        self.expected = max(self.expected, expected)
        packets, before = self.packets, self.flight_bytes
        backlog_us = link_bytes = uplink_bytes = 0
        missing = []
        while packets:
            packet = packets[0]
            if packet.sent_us > echoed_us and packet.number >= expected:
                break
            packets.popleft()
            if _has_arrived(packet.number, expected, bitmap):
                self._count(packet, -packet.size)
                self._controller.path.ledger.add(packet.sent_us, 0, packet.size)
                if packet.sent_us <= echoed_us:
                    backlog_us, link_bytes, uplink_bytes = packet.backlog_us, packet.link_bytes, packet.uplink_bytes
                self._pool.give(packet)
            else:
                missing.append(packet)
        if missing:
            packets.extendleft(reversed(missing))
            if bitmap is not None and echoed_us > self._overtaken_us:
                self._overtaken_us, self._overtaking_us = echoed_us, now_us - echoed_us
        if self.lost or self._resent:
            self._review_losses(expected, bitmap, echoed_us, now_us)
        acked_bytes, is_newer = before - self.flight_bytes, echoed_us > self.echoed_us
        self.echoed_us = max(self.echoed_us, echoed_us)
        if acked_bytes:
            # Round trips leave out the time that either end was too busy to look, which a timer has to allow for.
            self._slowness_us = max(now_us - echoed_us - sample_us - ACK_DELAY_US, self._slowness_us * 7 // 8)
            self._backoff = 0
            self._acknowledged_us = now_us
        if acked_bytes or (is_newer and not self.flight_bytes):
            self._controller.on_delay(echoed_us, arrived, backlog_us, sample_us, now_us)
        if not link_bytes:
            return False
        return self._controller.on_acked(acked_bytes, link_bytes, uplink_bytes, now_us)

    def _review_losses(self, expected: int, bitmap: bytes | None, echoed_us: int, now_us: int) -> None:
        """A packet was only late if it is acknowledged before its second copy can have come (RFC 3522)."""
        late_bytes = 0
        for _ in range(len(self.lost)):
            packet = self.lost.popleft()
            if _has_arrived(packet.number, expected, bitmap):
                late_bytes += packet.size * packet.was_overtaken
                self._controller.path.ledger.add(packet.sent_us, 0, packet.size)
                self._pool.give(packet)
            else:
                self.lost.append(packet)
        for _ in range(len(self._resent)):
            number, sent_us, size = resent = self._resent.popleft()
            if sent_us <= echoed_us:
                self.lost_packets += 1
            elif _has_arrived(number, expected, bitmap):
                late_bytes += size
            else:
                self._resent.append(resent)
        if late_bytes:
            self._controller.on_loss(-late_bytes, now_us)
            self._recoveries = 0
            if now_us - self._widened_us > self._rtt.srtt_us and self._reordering_us() < self._widest_us():
                self._widenings, self._widened_us = self._widenings + 1, now_us

    def _widest_us(self) -> int:
        return max(self._rtt.srtt_us, MAX_REORDERING_US)

    def _reordering_us(self) -> int:
        step_us = max(MIN_REORDERING_US, self._rtt.min_rtt_us >> 3)
        return min(self._widest_us(), (1 + 2 * self._widenings) * step_us)

    def _overtaken_due_us(self) -> int:
        """When the oldest packet counts as lost because a later one has arrived."""
        sent_us = self._oldest_sent_us()
        return sent_us + self._overtaking_us + self._reordering_us() if sent_us <= self._overtaken_us else NEVER

    def due_us(self) -> int:
        """When to call `expire`."""
        if not self.packets:
            return NEVER
        rtt = self._rtt
        timeout_us = rtt.srtt_us + max(MIN_SLACK_US, 4 * rtt.rttvar_us, 2 * self._slowness_us) + ACK_DELAY_US
        since_us = max(self._oldest_sent_us(), self._acknowledged_us - rtt.srtt_us)
        return min(self._overtaken_due_us(), since_us + (timeout_us << self._backoff))

    def expire(self, now_us: int) -> bool:
        """Gives up what is overdue. Returns whether that was a probe timeout: nothing has been acknowledged."""
        if now_us >= self._overtaken_due_us():
            before = self.flight_bytes
            while now_us >= self._overtaken_due_us():
                self._lose_oldest(True)
            self._controller.on_loss(before - self.flight_bytes, now_us)
            self._recoveries += 1
            if self._recoveries > REORDERING_LASTS:
                self._widenings = 0
        elif now_us >= self.due_us():
            while len(self.lost) < TAIL_PACKETS and self._oldest_sent_us() <= now_us - self._rtt.srtt_us:
                self._lose_oldest(False)
            self._backoff = min(MAX_BACKOFF, self._backoff + 1)
            self._acknowledged_us = max(self._acknowledged_us, now_us - ACK_DELAY_US)
            return True
        return False

    def oldest_first_sent_us(self) -> int:
        """When the oldest packet that is in flight or lost was first sent, or NEVER."""
        oldest_us = NEVER
        for packets in (self.packets, self.lost):
            for packet in packets:
                oldest_us = min(oldest_us, packet.first_sent_us)
        return oldest_us

    def _oldest_sent_us(self) -> int:
        if not self.packets:
            return NEVER
        oldest = self.packets[0]
        return oldest.sent_us

    def _lose_oldest(self, was_overtaken: bool) -> None:
        packet = self.packets.popleft()
        packet.was_overtaken = was_overtaken
        self._count(packet, -packet.size)
        if self.lost and packet.rank < self.lost[-1].rank:
            self.lost.appendleft(packet)
        else:
            self.lost.append(packet)


def _has_arrived(number: int, expected: int, bitmap: bytes | None) -> bool:
    offset = number - expected
    if offset < 0:
        return True
    return bitmap is not None and offset < 8 * len(bitmap) and bitmap[offset >> 3] >> (offset & 7) & 1 == 1
