"""What acknowledgements tell about a path: its queueing delay, and the rate at which it delivers."""

from collections import deque
from typing import Final, NamedTuple

from overlayd.node.timers import NEVER
from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES
from overlayd.wire.packets import WRAP, unwrap

BASE_PERIOD_US: Final = 4_000_000  # a minimum is kept for one or two of these
FILTERED_ACKS: Final = 3
MIN_SAMPLE_US: Final = 25_000
MIN_SAMPLE_BYTES: Final = 6 * MAX_DATAGRAM_BYTES


class WindowedMin:
    """The least value of the last few seconds, so that it follows a path that has become longer."""

    def __init__(self, first: int = NEVER) -> None:
        self.value = first
        self._of_period = first
        self._period_ends_us = 0

    def add(self, value: int, now_us: int) -> None:
        if now_us >= self._period_ends_us:
            self.value, self._of_period = self._of_period, value
            self._period_ends_us = now_us + BASE_PERIOD_US
        self._of_period = min(self._of_period, value)
        self.value = min(self.value, value)


class QueueingDelay:
    """One-way delay above its recent minimum, as in LEDBAT (RFC 6817). The offset of the two clocks cancels out.

    Round trips would not do: a neighbour that relays fills its own uplink, and its acknowledgements wait there.
    """

    def __init__(self) -> None:
        self.latest_us = 0
        self.measured_us = -NEVER  # when
        self.one_way_us = NEVER  # of the latest packet, with the clocks' offset
        self._base = WindowedMin()
        self._recent = deque([0], FILTERED_ACKS)

    def add(self, sent_us: int, arrived: int, backlog_us: int, now_us: int) -> None:
        wrapped = (arrived - sent_us) & WRAP
        self.one_way_us = wrapped if self.one_way_us == NEVER else unwrap(wrapped, self.one_way_us)
        self._base.add(self.one_way_us, now_us)
        self.latest_us = max(0, self.one_way_us - self._base.value - backlog_us)
        self.measured_us = now_us
        self._recent.append(self.latest_us)

    @property
    def standing_us(self) -> int:
        """What all of the last few packets met, which leaves out jitter and a moment's stall of either host."""
        return min(self._recent)


class RateSample(NamedTuple):
    """What became of the packets that were sent in one stretch of time."""

    began_us: int
    delivered_bps: float
    sent_bps: float
    stretch: float  # how many times longer they took to arrive than to leave
    queueing_us: int  # the least that any of them met


class RateSampler:
    """Delivery rates as in draft-cheng-iccrg-delivery-rate-estimation: bytes over the longer of two spans.

    Arrivals are timed by the far end's clock, so acknowledgements that come late or in bursts do not distort them.
    """

    def __init__(self) -> None:
        self._began_us = NEVER
        self._first_arrival_us = 0
        self._acked_bytes = 0
        self._lost_bytes = 0
        self._queueing_us = 0

    def on_loss(self, lost_bytes: int) -> None:
        self._lost_bytes += lost_bytes

    def on_idle(self) -> None:
        """A pause in the traffic says nothing about the path, so no sample spans it."""
        self._began_us = NEVER

    def on_ack(self, acked_bytes: int, sent_us: int, delay: QueueingDelay, min_rtt_us: int) -> RateSample | None:
        arrived_us = sent_us + delay.one_way_us
        sample = None
        if self._began_us != NEVER:
            self._acked_bytes += acked_bytes
            self._queueing_us = min(self._queueing_us, delay.latest_us)
            sending_us, arriving_us = max(1, sent_us - self._began_us), arrived_us - self._first_arrival_us
            span_us = max(sending_us, arriving_us)
            if span_us < max(MIN_SAMPLE_US, min_rtt_us // 3) or self._acked_bytes < MIN_SAMPLE_BYTES:
                return None
            sample = RateSample(
                self._began_us,
                8e6 * self._acked_bytes / span_us,
                8e6 * (self._acked_bytes + self._lost_bytes) / sending_us,
                arriving_us / sending_us,
                self._queueing_us,
            )
        self._began_us, self._first_arrival_us = sent_us, arrived_us
        self._acked_bytes = self._lost_bytes = 0
        self._queueing_us = delay.latest_us
        return sample
