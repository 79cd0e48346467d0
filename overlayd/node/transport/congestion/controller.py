# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""A link's one estimator: turns acknowledgements into its rate, its loss, its window and its pace."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from math import ceil
from typing import Final

from overlayd.node.timers import NEVER
from overlayd.node.transport.congestion.bbr import FULL_QUEUE_US
from overlayd.node.transport.congestion.rate_limit import RateLimit
from overlayd.node.transport.congestion.shared_bottleneck import SharedBottleneck
from overlayd.node.transport.congestion.signals import PathSignals
from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES
from overlayd.wire.packets import MAX_PACKETS_AHEAD

WINDOW_GAIN: Final = 2  # as in BBR
MIN_WINDOW_BYTES: Final = 4 * MAX_DATAGRAM_BYTES  # likewise
MAX_WINDOW_BYTES: Final = MAX_PACKETS_AHEAD * MAX_DATAGRAM_BYTES
# Guesses.
MIN_OPEN_WINDOW_BYTES: Final = 64 << 10
ACK_EVERY_US: Final = 20_000  # under a limit
LOSS_WINDOW_PACKETS: Final = 250
PRIOR_PACKETS: Final = 40  # counted as having arrived, so that one loss among a few packets means little
AFTERMATH_US: Final = 1_500_000  # for so long after congestion, losses are its own and not the link's


class Controller:
    """It is called for acknowledgements and losses, never for each packet. Sizes are those of datagrams."""

    def __init__(self, shared: SharedBottleneck, rtt_us: int, call: Callable[[], None]) -> None:
        self.limit = RateLimit(shared.limit.model.line_bps)
        self.window_bytes = 0  # the most that may be in flight
        self.pacing_bps = 0  # 0 if only the uplink paces the link
        self.ack_every_us = 0  # how often the link asks for an acknowledgement at once; 0 leaves that to the far end
        self.acked_us = self.lost_us = -NEVER
        self.counted_packets = self.counted_losses = 0.0  # the latest few hundred that met no congestion
        self._counts = deque([(0, 0)], 3)  # the link's, at the last ticks without congestion
        self._shared = shared
        self.path = PathSignals(rtt_us)
        shared.add(self.path, self.limit, call)
        self.advance(0, 0, 0)

    @property
    def loss(self) -> float:
        """The share of its packets that the link loses at any rate."""
        return self.path.random_loss

    def on_delay(self, sent_us: int, arrived: int, backlog_us: int, rtt_us: int, now_us: int) -> None:
        """An acknowledgement has confirmed new bytes, or echoed a newer packet."""
        self.acked_us = now_us
        self.path.on_delay(sent_us, arrived, backlog_us, rtt_us, now_us)

    def on_acked(self, size: int, link_bytes: int, uplink_bytes: int, now_us: int) -> bool:
        """Says whether `advance` is due."""
        sample = self.path.on_acked(size, link_bytes, uplink_bytes)
        if sample is not None:
            self._shared.on_sample(self.path, sample, now_us)
        return sample is not None or self.ack_every_us != 0

    def on_idle(self) -> None:
        self.path.on_idle()
        if self.pacing_bps:
            self.limit.model.on_idle()

    def on_loss(self, size: int, now_us: int) -> None:
        """Packets were overtaken and given up; or, with a negative size, came after all."""
        self.lost_us = now_us
        self.path.on_lost(size)
        if size > MIN_WINDOW_BYTES:
            self._shared.suspect_policer(now_us)

    def on_tick(self, sent_packets: int, lost_packets: int, is_recovering: bool, now_us: int) -> None:
        """Comes about once a second, with the link's counts. They are used a tick late, once congestion would show."""
        self.path.note_minima(now_us)
        is_congested = now_us - max(self.limit.congested_us, self._shared.limit.congested_us) < AFTERMATH_US
        if is_congested or (is_recovering and len(self._counts) == 1 and self.ack_every_us):
            self._counts.clear()
        self._counts.append((sent_packets, lost_packets))
        if len(self._counts) == 3:
            packets, losses = self._counts[1][0] - self._counts[0][0], self._counts[1][1] - self._counts[0][1]
            kept = min(1.0, LOSS_WINDOW_PACKETS / max(1.0, self.counted_packets + packets))
            self.counted_packets = kept * (self.counted_packets + packets)
            self.counted_losses = kept * (self.counted_losses + losses)
            self.path.random_loss = self.counted_losses / (self.counted_packets + self.counted_losses + PRIOR_PACKETS)

    def advance(self, link_bytes: int, uplink_bytes: int, now_us: int) -> None:
        """Lets time pass for the link's limit and the uplink's, given all that each has sent."""
        limit, shared = self.limit, self._shared.limit
        limit.model.line_bps = shared.model.line_bps
        limit.advance(link_bytes, now_us)
        self._shared.advance(uplink_bytes, now_us)
        self.pacing_bps = ceil(limit.pacing_bps)
        self.ack_every_us = ACK_EVERY_US if limit.pacing_bps or shared.pacing_bps else 0
        binding = limit if limit.pacing_bps else shared
        bps = max(binding.pacing_bps, binding.model.bottleneck_bps) or shared.model.line_bps
        queue_us = FULL_QUEUE_US + max(limit.contested_us, shared.contested_us)
        window_bytes = int(bps * (WINDOW_GAIN * self.path.min_rtt.value + queue_us + self.ack_every_us) / 8e6)
        least_bytes = MIN_WINDOW_BYTES if limit.pacing_bps else MIN_OPEN_WINDOW_BYTES
        self.window_bytes = min(MAX_WINDOW_BYTES, max(least_bytes, window_bytes))

    def close(self) -> None:
        self._shared.remove(self.path)
