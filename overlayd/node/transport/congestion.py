"""How many bytes a link may have in flight.

Growing delay is the main sign of congestion, since delay is what this product sells. Loss counts only once it is
heavier than a bad radio link's, so that random loss does not throttle a stream.
"""

from typing import Final

from overlayd.node.timers import NEVER
from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES

MIN_WINDOW_BYTES: Final = 4 * MAX_DATAGRAM_BYTES
FIRST_WINDOW_BYTES: Final = 64 << 10
MAX_WINDOW_BYTES: Final = 4 << 20
QUEUEING_US: Final = 40_000  # or half the round trip, if that is more
HEAVY_LOSS: Final = 0.15
LOSS_SAMPLE_PACKETS: Final = 64
REST_US: Final = 3_000_000
MIN_ROUND_US: Final = 5_000


class CongestionController:
    def __init__(self) -> None:
        self.bytes = FIRST_WINDOW_BYTES
        self.excused_us = 0  # of a round trip's growth
        self._slow_start = True
        self._round_ends_us = 0
        self._least_us = NEVER
        self._peak_bytes = 0
        self._acknowledged = 0
        self._lost = 0
        self._busy_us = 0

    def rest(self, now_us: int) -> None:
        """Congestion that has not been seen for a while is no reason to start the next event slowly."""
        if self.bytes < FIRST_WINDOW_BYTES and now_us - self._busy_us > REST_US:
            self.bytes, self._slow_start = FIRST_WINDOW_BYTES, True

    def on_loss(self) -> None:
        self._lost += 1

    def on_acknowledged(self, packets: int, flight_bytes: int, sample_us: int, min_rtt_us: int, now_us: int) -> None:
        """`flight_bytes` is what was in flight before these packets were acknowledged."""
        self._acknowledged += packets
        self._peak_bytes = max(self._peak_bytes, flight_bytes)
        if 2 * flight_bytes >= self.bytes:
            self._busy_us = now_us
        self._least_us = min(self._least_us, sample_us)
        if now_us >= self._round_ends_us:
            self._end_round(self._least_us - min_rtt_us - self.excused_us > max(QUEUEING_US, min_rtt_us // 2))
            self._round_ends_us = now_us + max(MIN_ROUND_US, sample_us)
            self._least_us, self._peak_bytes = NEVER, 0

    def _end_round(self, queueing: bool) -> None:
        lossy = False
        if self._acknowledged + self._lost >= LOSS_SAMPLE_PACKETS:
            lossy = self._lost > HEAVY_LOSS * (self._acknowledged + self._lost)
            self._acknowledged = self._lost = 0
        if queueing or lossy:
            # A link that barely uses its window is not the cause, and would only be crippled for later.
            if self._peak_bytes > MIN_WINDOW_BYTES:
                self._slow_start = False
                self.bytes = max(MIN_WINDOW_BYTES, max(self.bytes // 2, min(self.bytes, self._peak_bytes)) * 7 // 10)
        elif 2 * self._peak_bytes >= self.bytes:
            self.bytes = min(MAX_WINDOW_BYTES, self.bytes + (self.bytes if self._slow_start else self.bytes // 8))
