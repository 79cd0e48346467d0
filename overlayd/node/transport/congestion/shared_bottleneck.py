"""Makes all of a node's links together compete like one flow where they share a bottleneck with other traffic.

A loss is taken for an overflow of a shared queue if the link had a standing queue and the other links had one too,
which is the idea of RFC 8382 for the one case of a bottleneck next to the sender. The node's whole rate then follows
the window of one CUBIC flow (RFC 9438). Loss without a queue is random or a policer's, and a queue on a few links lies
further out: both are left to each link's own controller.
"""

from typing import Final

from overlayd.node.transport.congestion.signals import QueueingDelay
from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES

# From RFC 9438, in packets and seconds.
BETA: Final = 0.7
CUBIC_C: Final = 0.4
RENO_ALPHA: Final = 3 * (1 - BETA) / (1 + BETA)

# The flow's round trip without queues. A fixed one keeps the node's share from depending on where its neighbours are.
REFERENCE_RTT_US: Final = 25_000
MIN_QUEUE_US: Final = 6_000
MAX_TOLERATED_US: Final = 60_000
EVIDENCE_LASTS_US: Final = 1_500_000  # two keepalives, so that idle links count too
AGREEING_SHARE: Final = 0.75
MIN_WINDOW_PACKETS: Final = 4


class SharedBottleneck:
    """The limit on what all of a node's links send together."""

    def __init__(self, line_bps: float) -> None:
        self.line_bps = line_bps  # the pace of the uplink
        self.pacing_bps = 0.0  # 0 while there is no limit below that
        self.tolerated_us = 0  # a queue that competing flows keep up, which a link must not try to drain
        self._paths: dict[QueueingDelay, None] = {}
        self._reduced_us = 0
        self._rtt_s = 0.0
        self._peak_packets = 0.0

    def set_line_rate(self, bps: float) -> None:
        self.line_bps = bps

    def add(self, path: QueueingDelay) -> None:
        self._paths[path] = None

    def remove(self, path: QueueingDelay) -> None:
        self._paths.pop(path, None)

    def on_loss(self, path: QueueingDelay, sent_us: int, now_us: int) -> None:
        # What was sent before the last reduction belongs to the overflow that caused it.
        if sent_us <= self._reduced_us or not self.is_shared(path, now_us):
            return
        self._reduced_us = now_us
        self.tolerated_us = min(MAX_TOLERATED_US, path.standing_us)
        self._rtt_s = (REFERENCE_RTT_US + self.tolerated_us) / 1e6
        packets = (self.pacing_bps or self.line_bps) * self._rtt_s / (8 * MAX_DATAGRAM_BYTES)
        self._peak_packets = max(MIN_WINDOW_PACKETS, packets)
        self._follow_window(now_us)

    def is_shared(self, path: QueueingDelay, now_us: int) -> bool:
        """Whether this path has a queue, and nearly all the others have one of its order."""
        if path.standing_us < MIN_QUEUE_US:
            return False
        others = [each for each in self._paths if each is not path and now_us - each.measured_us < EVIDENCE_LASTS_US]
        agreeing = sum(4 * max(each.latest_us, each.standing_us) >= path.standing_us for each in others)
        return agreeing >= AGREEING_SHARE * len(others)

    def advance(self, now_us: int) -> None:
        if self.pacing_bps:
            self._follow_window(now_us)

    def _follow_window(self, now_us: int) -> None:
        elapsed_s, peak = (now_us - self._reduced_us) / 1e6, self._peak_packets
        plateau_s = (peak * (1 - BETA) / CUBIC_C) ** (1 / 3)
        cubic = peak + CUBIC_C * (elapsed_s - plateau_s) ** 3
        reno = BETA * peak + RENO_ALPHA * elapsed_s / self._rtt_s
        self.pacing_bps = 8 * MAX_DATAGRAM_BYTES * max(cubic, reno) / self._rtt_s
        if self.pacing_bps >= self.line_bps:
            self.pacing_bps, self.tolerated_us = 0.0, 0
