"""The node's one way out, which all its links share: pacing, turns, its speed and its load."""

from collections import deque
from typing import Final, Literal

from overlayd.node.api import Address
from overlayd.node.context import Context
from overlayd.node.transport.congestion.shared_bottleneck import SharedBottleneck
from overlayd.node.transport.pacer import Pacer
from overlayd.wire.datagrams import IP_UDP_BYTES

ASSUMED_BPS: Final = 100e6
MAX_MEASURED_BPS: Final = 1e9  # timing packets in user space tells no faster uplinks apart
MEASUREMENTS: Final = 5
# An estimate may be a neighbour's downlink instead, so the pace leaves room above it.
ESTIMATE_HEADROOM: Final = 2
# The kernel is handed this much sending time at once. It bridges late timers; more would hold up control.
BURST_US: Final = 12_000
REFILL_US: Final = 4_000
MAX_BATCH_PACKETS: Final = 128
QUIET_US: Final = 1_000  # a shorter wait is not worth a timer
MAX_BOOKING_US: Final = 100_000
# A load is announced to every node, so only one that is heavy and lasts, and only when it has changed a good deal.
LOAD_PERIODS: Final = 4
HEAVY_SHARE: Final = 0.15
NEWS_SHARE: Final = 0.08
NEWS_EVERY_US: Final = 3_000_000


class Sender:
    """Something that takes turns at the uplink."""

    def __init__(self) -> None:
        self.scheduled = False

    def can_send(self) -> bool:
        raise NotImplementedError

    def send_next(self) -> None:
        raise NotImplementedError


class Uplink:
    def __init__(self, context: Context) -> None:
        configured = context.config.uplink_bps
        self.bps = configured or ASSUMED_BPS
        self.source: Literal["configured", "measured", "assumed"] = "configured" if configured else "assumed"
        self.load_bps = 0.0  # in the last period
        self.steady_load_bps = 0  # as announced
        self.pause_us = 0  # for which the driver may stay away: the kernel is handed that much more
        self.sent_bytes = 0
        self.sent_datagrams = 0
        self.offered_bytes = 0  # of data, when it was queued: shows by how much an uplink is overloaded
        self.measurements: deque[float] = deque(maxlen=MEASUREMENTS)
        self.latest_train: tuple[int, int] | None = None  # its bytes and microseconds, for traces
        self.shared = SharedBottleneck(self.bps)
        self._pacer = Pacer()
        self._context = context
        self._us_per_byte = 8e6 / self.bps
        self._busy_until_us = 0.0
        self._booked_until_us = 0.0
        self._turns: deque[Sender] = deque()
        self._timer = context.timer("pace", self.transmit)
        self._loads = deque([0.0], LOAD_PERIODS)
        self._news_due_us = 0
        self._period_began = context.now_us, 0, 0

    def schedule(self, sender: Sender) -> None:
        """Links send one packet each in the order in which they enlist, which keeps a tree's send order."""
        if not sender.scheduled:
            sender.scheduled = True
            self._turns.append(sender)

    def is_idle(self) -> bool:
        return not self._turns

    def backlog_us(self) -> int:
        """How long the uplink needs for what the kernel has been handed."""
        return max(0, int(self._busy_until_us) - self._context.now_us)

    def book_quiet_moment(self, size: int) -> int:
        """When a small datagram can leave without waiting on others."""
        now_us = self._context.now_us
        free_us = max(self._busy_until_us, self._booked_until_us, float(now_us))
        self._booked_until_us = free_us + (size + IP_UDP_BYTES) * self._us_per_byte
        return now_us if free_us < now_us + QUIET_US else min(int(free_us), now_us + MAX_BOOKING_US)

    def send(self, datagram: bytes, address: Address) -> None:
        size = len(datagram) + IP_UDP_BYTES
        self._busy_until_us = max(self._busy_until_us, float(self._context.now_us)) + size * self._us_per_byte
        if self.shared.pacing_bps:
            self._pacer.spend(size, self.shared.pacing_bps, self._context.now_us)
        self.sent_bytes += size
        self.sent_datagrams += 1
        self._context.outbox.append((datagram, address))

    def transmit(self) -> None:
        turns, now_us = self._turns, self._context.now_us
        for _ in range(MAX_BATCH_PACKETS):
            if not turns:
                return
            if self._busy_until_us > now_us + BURST_US + self.pause_us:
                self._timer.by(int(self._busy_until_us) - REFILL_US)
                return
            if self._pacer.due_us > now_us:
                self._timer.by(self._pacer.due_us)
                return
            sender = turns.popleft()
            sender.scheduled = False
            if sender.can_send():
                sender.send_next()
                if sender.can_send():
                    self.schedule(sender)
        self._timer.by(now_us)

    def measure_load(self) -> None:
        began_us, sent_bytes, offered_bytes = self._period_began
        now_us = self._context.now_us
        size = max(self.sent_bytes - sent_bytes, self.offered_bytes - offered_bytes)
        self._loads.append(8e6 * size / max(1, now_us - began_us))
        self._period_began = now_us, self.sent_bytes, self.offered_bytes
        self.load_bps = self._loads[-1]
        # The figure moves only once all recent periods lie on one side of it.
        lasting_bps = min(max(min(self._loads), self.steady_load_bps), max(self._loads))
        if self.load_bps < HEAVY_SHARE * self.bps / 4:
            self.steady_load_bps = 0
        elif abs(lasting_bps - self.steady_load_bps) > NEWS_SHARE * self.bps and now_us >= self._news_due_us:
            self.steady_load_bps = int(lasting_bps) if lasting_bps > HEAVY_SHARE * self.bps else 0
            self._news_due_us = now_us + NEWS_EVERY_US

    def take_measurement(self, size: int, span_us: int) -> None:
        """A neighbour saw `size` bytes of a packet train arrive in `span_us`."""
        self.latest_train = size, span_us
        if self.source == "configured" or not size:
            return
        self.measurements.append(min(MAX_MEASURED_BPS, 8e6 * size / max(1, span_us)))
        self.bps = max(1.0, sorted(self.measurements)[len(self.measurements) // 2])
        self.source = "measured"
        self._us_per_byte = 8e6 / (ESTIMATE_HEADROOM * self.bps)
        self.shared.set_line_rate(ESTIMATE_HEADROOM * self.bps)
