# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The node's one way out, which all its links share: pacing, turns, its speed and its load."""

from __future__ import annotations

from collections import deque
from math import ceil
from typing import Final, Literal

from overlayd.node.api import Address
from overlayd.node.context import Context
from overlayd.node.transport.congestion.shared_bottleneck import SharedBottleneck
from overlayd.node.transport.loss_recovery import PacketPool
from overlayd.node.transport.processor_cost import ProcessorCost
from overlayd.node.transport.send_queue import Shares
from overlayd.node.transport.tuning import (
    BACKLOG_LEVEL,
    BURST_US,
    CONTROL_LEVEL,
    HIGHER_LASTS_US,
    LEVELS,
    LOADED_TURN_US,
    MAX_BATCH_PACKETS,
    MAX_TURN_PACKETS,
    PACER_AHEAD_US,
    PACER_CATCH_UP_US,
    REFILL_US,
    SHORT_BURST_US,
    TURN_US,
    URGENT_LEVEL,
)
from overlayd.wire.datagrams import IP_UDP_BYTES, MAX_DATAGRAM_BYTES, NodeId

_BYTE_NS: Final = 8_000_000_000  # at one bit a second
ASSUMED_BPS: Final = 100e6
MAX_MEASURED_BPS: Final = 1e9  # timing packets in user space tells no faster uplinks apart
MEASUREMENTS: Final = 8
# An estimate may be a neighbour's downlink instead, so the pace leaves room above it.
ESTIMATE_HEADROOM: Final = 1.3
ESTIMATE_STEP: Final = 1.6  # when traffic has used that room and met no queue
QUIET_US: Final = 1_000  # a shorter wait is not worth a timer
MAX_BOOKING_US: Final = 100_000
LOAD_PERIODS: Final = 3
HEAVY_SHARE: Final = 0.15


class Pacer:
    """Spaces datagrams out to a rate: a token bucket, kept as the time at which the next one may go."""

    def __init__(self) -> None:
        self.due_us = 0
        self._spent_until_ns = 0

    def spend(self, size: int, bps: int, now_us: int) -> None:
        self._spent_until_ns = max(self._spent_until_ns, 1000 * (now_us - PACER_CATCH_UP_US)) + _BYTE_NS * size // bps
        self.due_us = self._spent_until_ns // 1000 - PACER_AHEAD_US


class Sender:
    """Something that takes turns at the uplink."""

    def __init__(self) -> None:
        self.scheduled = 0  # the levels at which it waits for a turn

    def sendable(self) -> int:
        """The levels of the send queue from which it could send now, as a bit for each."""
        raise NotImplementedError

    def send_next(self, levels: int) -> None:
        """Sends one packet of those levels."""
        raise NotImplementedError


class Uplink:
    """Gives links their turns, by the highest level that each has waiting, no faster than the uplink sends."""

    def __init__(self, context: Context) -> None:
        configured = context.config.uplink_bps
        self.nominal_bps = configured or ASSUMED_BPS  # as told, or as packet trains and traffic have shown
        self.source: Literal["configured", "measured", "assumed"] = "configured" if configured else "assumed"
        self.load_bps = 0.0  # in the last period
        self.mean_load_bps = 0.0  # in the last few
        self.sent_bytes = 0
        self.sent_datagrams = 0
        self.offered_bytes = 0  # of data, when it was queued: shows by how much an uplink is overloaded
        self.padding_bytes = 0
        self.measurements: deque[tuple[float, NodeId]] = deque(maxlen=MEASUREMENTS)  # each train's rate and receiver
        self.shared = SharedBottleneck(self.nominal_bps)
        self.pacing_bps = 0  # of `shared`, as at the start of `transmit`
        self.processor = ProcessorCost()
        self.pool = PacketPool()
        self.outbox = context.outbox
        self._clock = context
        self._pacer = Pacer()
        self._line_bps = ceil(self.nominal_bps)
        self._busy_until_ns = self._booked_until_ns = 0
        self._urgent_until_us = self._normal_until_us = 0
        self._turns: list[deque[Sender]] = [deque() for _ in range(LEVELS)]
        self._turn_us = TURN_US
        self._levels = 0  # those at which a link waits
        self._shares = Shares()
        self._timer = context.timer("pace", self.transmit)
        self._loads: deque[float] = deque(maxlen=LOAD_PERIODS)
        self._period_began = context.now_us, 0, 0

    @property
    def bps(self) -> float:
        """What the uplink carries, as far as is known."""
        limit_bps = self.shared.limit.rate_bps
        return min(limit_bps or self.nominal_bps, self.shared.limit.model.line_bps)

    def schedule(self, sender: Sender) -> None:
        """Links of one level send in the order in which they were scheduled, which keeps a tree's send order."""
        levels = sender.sendable()
        highest = levels & -levels
        if highest & ~sender.scheduled:
            sender.scheduled |= highest
            self._levels |= highest
            self._turns[self._shares.highest(levels)].append(sender)

    def is_idle(self) -> bool:
        return not self._levels

    def backlog_us(self) -> int:
        """How long the uplink needs for what the kernel has been handed."""
        return max(0, self._busy_until_ns // 1000 - self._clock.now_us)

    def book_quiet_moment(self, size: int) -> int:
        """When a small datagram can leave without waiting on others."""
        now_us = self._clock.now_us
        free_ns = max(self._busy_until_ns, self._booked_until_ns, 1000 * now_us)
        self._booked_until_ns = free_ns + _BYTE_NS * (size + IP_UDP_BYTES) // self._line_bps
        return now_us if free_ns // 1000 < now_us + QUIET_US else min(free_ns // 1000, now_us + MAX_BOOKING_US)

    def send(self, datagram: bytes, address: Address) -> None:
        """Sends at once, ahead of all queues."""
        self.outbox.buffer.write(self.book(len(datagram), address), datagram, 0, len(datagram))

    def book(self, size: int, address: Address) -> int:
        """Adds a datagram to the outbox, and gives the place in the outbox's buffer where it is to be written."""
        wire_bytes, now_us = size + IP_UDP_BYTES, self._clock.now_us
        self._busy_until_ns = max(self._busy_until_ns, 1000 * now_us) + _BYTE_NS * wire_bytes // self._line_bps
        if self.pacing_bps:
            self._pacer.spend(wire_bytes, self.pacing_bps, now_us)
        self.sent_bytes += wire_bytes
        self.sent_datagrams += 1
        return self.outbox.extend(size, address)

    def transmit(self) -> None:
        if not self._levels:
            return
        self.pacing_bps = ceil(self.shared.limit.pacing_bps)
        last_datagram = self.sent_datagrams + MAX_BATCH_PACKETS
        while self._levels:
            due_us = self._due_us(self._shares.highest(self._levels))
            if due_us or self.sent_datagrams >= last_datagram:
                self._timer.by(due_us or self._clock.now_us)
                return
            self._give_turn(self._shares.pick(self._levels))

    def _due_us(self, level: int) -> int:
        """When the uplink will take more of this level, or 0 if it does now."""
        now_us = self._clock.now_us
        is_short = level > URGENT_LEVEL + 1 and now_us < self._urgent_until_us
        is_short = is_short or (level >= BACKLOG_LEVEL and now_us < self._normal_until_us)
        if self.backlog_us() > (SHORT_BURST_US if is_short else BURST_US):
            return self._busy_until_ns // 1000 - REFILL_US
        return self._pacer.due_us if self._pacer.due_us > now_us else 0

    def _give_turn(self, level: int) -> None:
        turns, waiting, before_bytes = self._turns[level], self._levels, self.sent_bytes
        sender = turns.popleft()
        sender.scheduled &= ~(1 << level)
        if not turns:
            self._levels &= ~(1 << level)
        if CONTROL_LEVEL < level <= URGENT_LEVEL + 1:
            self._urgent_until_us = self._clock.now_us + HIGHER_LASTS_US
        elif CONTROL_LEVEL < level < BACKLOG_LEVEL:
            self._normal_until_us = self._clock.now_us + HIGHER_LASTS_US
        turn_bytes = (self.pacing_bps or self._line_bps) // 8000 * self._turn_us // 1000
        for _ in range(max(1, min(MAX_TURN_PACKETS, turn_bytes // MAX_DATAGRAM_BYTES))):
            levels = sender.sendable()
            if levels & -levels != 1 << level:
                break
            sender.send_next(levels)
        self._shares.charge(level, waiting, self.sent_bytes - before_bytes)
        self.schedule(sender)

    def measure_load(self) -> None:
        began_us, sent_bytes, offered_bytes = self._period_began
        now_us = self._clock.now_us
        self._period_began = now_us, self.sent_bytes - self.padding_bytes, self.offered_bytes
        size = max(self._period_began[1] - sent_bytes, self.offered_bytes - offered_bytes)
        self.load_bps = 8e6 * size / max(1, now_us - began_us)
        self._loads.append(self.load_bps)
        self.mean_load_bps = sum(self._loads) / len(self._loads)
        self._turn_us = LOADED_TURN_US if self.load_bps > HEAVY_SHARE * self.bps else TURN_US
        # Trains may all have met slower downlinks, which only traffic shows.
        sent_bps = 8e6 * (self._period_began[1] - sent_bytes) / max(1, now_us - began_us)
        has_used_room = 2 * sent_bps > (1 + ESTIMATE_HEADROOM) * self.nominal_bps
        if self.source == "measured" and has_used_room and self.shared.is_clear():
            self._estimate(ESTIMATE_STEP * sent_bps)

    def take_measurement(self, size: int, span_us: int, peer: NodeId) -> None:
        """A neighbour saw `size` bytes of a packet train arrive in `span_us`.

        Its downlink may have spread the train, and a busy host may have bunched it. So the second fastest counts.
        """
        if self.source != "configured" and size:
            self.measurements.append((8e6 * size / max(1, span_us), peer))
            self._estimate(sorted(self.measurements)[-2:][0][0])

    def _estimate(self, bps: float) -> None:
        self.nominal_bps, self.source = max(1.0, min(MAX_MEASURED_BPS, bps)), "measured"
        self._line_bps = self.shared.limit.model.line_bps = ceil(ESTIMATE_HEADROOM * self.nominal_bps)
