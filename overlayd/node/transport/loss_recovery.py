"""The sending half of a link's loss recovery: what is in flight, and what has to go again.

A packet counts as lost once a later one is known to have arrived and a little time for reordering has passed. Packets
keep their sequence number when they go again, so the far end takes each once.
"""

from collections import deque
from typing import Final

from overlayd.node.timers import NEVER
from overlayd.node.transport.congestion.controller import CongestionController
from overlayd.node.transport.rtt import RttEstimator
from overlayd.wire.packets import MAX_PACKETS_AHEAD

ACK_DELAY_US: Final = 100_000  # long, to save datagrams: only the loss of a last packet waits for it
MIN_REORDERING_US: Final = 2_000
MIN_SLACK_US: Final = 10_000
MAX_BACKOFF: Final = 3
TAIL_PACKETS: Final = 4  # sent again when nothing at all is heard; the answer to them reveals the rest


class SentPacket:
    __slots__ = ("backlog_us", "body", "number", "reliable", "sent_us", "size")

    def __init__(self, number: int, body: bytes, reliable: bool) -> None:
        self.number = number
        self.body = body
        self.reliable = reliable  # if not, only the number is sent again
        self.backlog_us = 0  # how long it was expected to wait in the kernel, behind the node's other packets
        self.size = 0
        self.sent_us = 0


class LossRecovery:
    def __init__(self, rtt: RttEstimator, controller: CongestionController) -> None:
        self.controller = controller
        self.bytes = 0
        self.next_number = 0
        self.packets: deque[SentPacket] = deque()  # in the order of sending
        self.lost: deque[SentPacket] = deque()
        self._round_trip = rtt
        self._expected = 0  # the far end has all packets before this one
        self._overtaken_us = 0  # packets sent before this should have arrived...
        self._overtaken_due_us = NEVER  # ...and are lost if that is still not confirmed at this time
        self._acknowledged_us = 0
        self._backoff = 0
        self._slowness_us = 0
        self._echoed_us = 0

    def has_room(self) -> bool:
        return self.bytes < self.controller.window_bytes and self.next_number - self._expected < MAX_PACKETS_AHEAD

    def add(self, packet: SentPacket) -> None:
        self.packets.append(packet)
        self.bytes += packet.size

    def acknowledge(self, expected: int, ahead: int, echoed_us: int, arrived: int, sample_us: int, now_us: int) -> None:
        """The far end has all before `expected`, and those in the bitmap `ahead`; -1 if it did not send that."""
        self._expected = max(self._expected, expected)
        packets, before = self.packets, self.bytes
        missing = []
        count = backlog_us = 0
        while packets and (packets[0].sent_us <= echoed_us or packets[0].number < expected):
            packet = packets.popleft()
            if packet.number < expected or (ahead > 0 and ahead >> (packet.number - expected) & 1):
                self.bytes -= packet.size
                count += 1
                backlog_us = packet.backlog_us
            else:
                missing.append(packet)
        if count:
            # Round trips leave out the time that either end was too busy to look, which a timer has to allow for.
            self._slowness_us = max(now_us - echoed_us - sample_us - ACK_DELAY_US, self._slowness_us * 7 // 8)
            self._backoff = 0
            self._acknowledged_us = now_us
        if count or (echoed_us > self._echoed_us and not self.bytes):
            self._echoed_us = echoed_us
            self.controller.on_ack(before - self.bytes, self.bytes, echoed_us, arrived, backlog_us, sample_us, now_us)
        if not missing:
            self._overtaken_due_us = NEVER
            return
        packets.extendleft(reversed(missing))
        if ahead >= 0 and self._overtaken_due_us == NEVER:
            reordering_us = max(MIN_REORDERING_US, self._round_trip.min_rtt_us >> 3)
            self._overtaken_us = echoed_us
            self._overtaken_due_us = now_us + reordering_us - (echoed_us - missing[0].sent_us)

    def due_us(self) -> int:
        """When to call `expire`."""
        if not self.packets:
            return NEVER
        trip = self._round_trip
        patience_us = trip.srtt_us + max(MIN_SLACK_US, 4 * trip.rttvar_us, 2 * self._slowness_us) + ACK_DELAY_US
        since_us = max(self.packets[0].sent_us, self._acknowledged_us - trip.srtt_us)
        return min(self._overtaken_due_us, since_us + (patience_us << self._backoff))

    def expire(self, now_us: int) -> bool:
        """Give up what is overdue. Returns whether that was a probe timeout: nothing has been acknowledged."""
        if now_us >= self._overtaken_due_us:
            self._overtaken_due_us = NEVER
            before = self.bytes
            while self.packets and self.packets[0].sent_us <= self._overtaken_us:
                self._lose_oldest()
            if self.bytes < before:
                self.controller.on_loss(before - self.bytes, self.lost[-1].sent_us, now_us)
        elif now_us >= self.due_us():
            overdue_us = now_us - self._round_trip.srtt_us
            while self.packets and len(self.lost) < TAIL_PACKETS and self.packets[0].sent_us <= overdue_us:
                self._lose_oldest()
            self._backoff = min(MAX_BACKOFF, self._backoff + 1)
            self._acknowledged_us = max(self._acknowledged_us, now_us - ACK_DELAY_US)
            return True
        return False

    def _lose_oldest(self) -> None:
        packet = self.packets.popleft()
        self.bytes -= packet.size
        self.lost.append(packet)
