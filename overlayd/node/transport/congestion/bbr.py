# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""A link's congestion controller, after BBR (Cardwell et al., "BBR: Congestion-Based Congestion Control", 2016).

It paces at the highest rate that the path has lately delivered, probes above that now and then, drains the queue that
the probe made, and keeps about two bandwidth-delay products in flight. Random loss changes none of that.

It differs from the paper in three ways, since a link is mostly idle and has to carry a large event at once:

- There is no search from a small window. A link starts at the uplink's rate, which is known, and is modelled only once
  a standing queue or heavy loss shows a narrower place. It returns there when the model has not been needed for long.
- A bottleneck that has shrunk lowers the estimate at once, and a probe that succeeds is followed by a bolder one.
- There is no ProbeRTT phase, which would stall events. The draining in each cycle shows the path's own delay.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import Final

from overlayd.node.timers import NEVER
from overlayd.node.transport.congestion.controller import MIN_WINDOW_BYTES
from overlayd.node.transport.congestion.shared_bottleneck import LASTING_US, SharedBottleneck
from overlayd.node.transport.congestion.signals import MIN_QUEUE_US, PathSignals, RateSample
from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES
from overlayd.wire.packets import MAX_PACKETS_AHEAD

# From the paper.
PROBE_GAIN: Final = 1.25
DRAIN_GAIN: Final = 0.75
WINDOW_GAIN: Final = 2
CRUISE_ROUNDS: Final = 6

MIN_OPEN_WINDOW_BYTES: Final = 64 << 10
MAX_WINDOW_BYTES: Final = MAX_PACKETS_AHEAD * MAX_DATAGRAM_BYTES
ACK_EVERY_US: Final = 20_000
MIN_ROUND_US: Final = 60_000  # long enough to hold a whole rate sample...
MIN_ROUND_BYTES: Final = 14 * MAX_DATAGRAM_BYTES  # ...also on a slow path
MAX_DRAIN_ROUNDS: Final = 3  # a queue that outlasts them is somebody else's
MAX_PROBE_GAIN: Final = 2.0
# A slow link's rounds last for seconds. So that it soon finds a bottleneck gone, it probes by the clock, as BBRv2 does.
MAX_CRUISE_US: Final = 2_000_000
MIN_PROBE_STEP_BPS: Final = 64e3
SECOND_THOUGHTS_US: Final = 2_000_000
GROWING_STRETCH: Final = 1.25
MIN_OWN_QUEUE_BYTES: Final = 2 * MAX_DATAGRAM_BYTES
STANDING_US: Final = 500_000
REST_US: Final = 2_000_000
LIGHT_WATCH_US: Final = 400_000  # a healthy link with only a few packets in flight is measured this often, to save work


class Phase(Enum):
    """Where a link is in BBR's cycle."""

    OPEN = auto()  # no bottleneck is known but the uplink
    DRAIN = auto()
    CRUISE = auto()
    PROBE = auto()


class Bbr:
    """The `CongestionController` that links use."""

    def __init__(self, shared: SharedBottleneck, rtt_us: int) -> None:
        self.window_bytes = 0
        self.pacing_bps = 0.0
        self.ack_every_us = 0
        self.bottleneck_bps = 0.0
        self.acked_us = self.lost_us = -NEVER
        self._shared = shared
        self._path = PathSignals(rtt_us)
        self._phase = Phase.OPEN
        self._phase_ends_us = 0
        self._cycle_bps = 0.0  # the highest sample since the latest probe began
        self._cycle_was_full = False  # whether the link had enough to send for that to be the path's limit
        self._probe_gain = PROBE_GAIN
        self._probed_us = 0
        self._probed_from_bps = 0.0
        self._needed_us = 0  # when the model last held the link back
        self._modelled_us = 0  # when the link last left the open phase
        self._unwatched_until_us = 0
        shared.add(self._path)
        self._set_limits()

    def on_ack(
        self, acked_bytes: int, flight_bytes: int, sent_us: int, arrived: int, backlog_us: int, rtt_us: int, now_us: int
    ) -> None:
        self.acked_us = now_us
        if sent_us < self._unwatched_until_us and acked_bytes + flight_bytes < MIN_WINDOW_BYTES:
            self._path.on_idle()
            return
        self._path.on_delay(sent_us, arrived, backlog_us, rtt_us, now_us)
        is_calm = self._phase is Phase.OPEN and not self._shared.pacing_bps and self._path.queueing_us < MIN_QUEUE_US
        self._unwatched_until_us = sent_us + LIGHT_WATCH_US if is_calm and now_us - self.lost_us > REST_US else 0
        if not acked_bytes:
            return
        if sample := self._path.on_acked(acked_bytes, now_us):
            self._shared.advance(now_us)
            self._take_sample(sample, now_us)
        if self._phase is not Phase.OPEN:
            self._advance_cycle(flight_bytes, now_us)
        elif not flight_bytes:
            self._path.on_idle()
            if self._shared.pacing_bps:
                self._shared.on_emptied(self._path, now_us)
        if sample or self._phase is not Phase.OPEN:
            self._set_limits()

    def on_loss(self, lost_bytes: int, sent_us: int, now_us: int) -> None:
        self.lost_us, self._unwatched_until_us = now_us, 0
        self._path.on_lost(lost_bytes, sent_us)
        self._shared.on_loss(self._path, lost_bytes, sent_us, now_us)

    def on_tick(self, now_us: int) -> None:
        self._path.note_minima(now_us)
        self._shared.advance(now_us)
        if self._phase is not Phase.OPEN and now_us - self._needed_us > REST_US:
            self.bottleneck_bps *= 2
        self._set_limits()

    def close(self) -> None:
        self._shared.remove(self._path)

    def _take_sample(self, sample: RateSample, now_us: int) -> None:
        queued = min(sample.queueing_us, self._path.standing_us) > self._shared.full_queue_us
        lossy = sample.lossy
        if self._shared.on_sample(self._path, sample.began_us, queued, lossy, now_us):
            # The nearest neighbour's link sees shared congestion first, and takes it for its own.
            if now_us - self._modelled_us < SECOND_THOUGHTS_US:
                self._phase, self.bottleneck_bps = Phase.OPEN, 0.0
            return
        if self._took_shared_for_own(now_us):
            self._phase, self.bottleneck_bps = Phase.OPEN, 0.0
        # A delay that holds next to none of the link's own bytes is a longer path, or somebody else's queue.
        own_bytes = sample.delivered_bps * sample.queueing_us / 8e6
        queued = queued and (sample.stretch > GROWING_STRETCH or own_bytes > MIN_OWN_QUEUE_BYTES)
        if self._phase is Phase.OPEN:
            # A host that stalls while sending leaves a queue too, but one that no longer grows, and that soon goes.
            has_stood = self._path.sent_us - self._path.queued_since_us > STANDING_US
            if lossy or (queued and (sample.stretch > GROWING_STRETCH or has_stood)):
                self._modelled_us = now_us
                self._lower_to(sample.delivered_bps, now_us)
            return
        if queued or lossy or sample.sent_bps > DRAIN_GAIN * self.bottleneck_bps:
            self._cycle_was_full, self._needed_us = True, now_us
        overrun = lossy or (queued and sample.stretch > PROBE_GAIN)
        if overrun and sample.delivered_bps < DRAIN_GAIN * self.bottleneck_bps:
            self._lower_to(sample.delivered_bps, now_us)
            return
        self._cycle_bps = max(self._cycle_bps, sample.delivered_bps)
        self.bottleneck_bps = max(self.bottleneck_bps, sample.delivered_bps)
        if queued or lossy:
            self._probe_gain = PROBE_GAIN
        elif self._probe_succeeded(sample):
            self._probe_gain = min(MAX_PROBE_GAIN, self._probe_gain * PROBE_GAIN)
            self._probe(now_us)

    def _took_shared_for_own(self, now_us: int) -> bool:
        """Whether the link was modelled on the congestion that the shared limit has since had the time to end."""
        limited_us = self._shared.limited_us
        return limited_us - SECOND_THOUGHTS_US < self._modelled_us <= limited_us + LASTING_US < now_us

    def _probe_succeeded(self, sample: RateSample) -> bool:
        """Whether the path delivered most of what the latest probe added."""
        wanted_bps = self._probed_from_bps * (1 + 0.7 * (self._probe_gain - 1))
        return sample.began_us >= self._probed_us > 0 and sample.delivered_bps > wanted_bps

    def _lower_to(self, bps: float, now_us: int) -> None:
        self.bottleneck_bps = self._cycle_bps = max(self._path.least_bps, bps)
        self._probe_gain, self._probed_us, self._needed_us = PROBE_GAIN, 0, now_us
        self._enter(Phase.DRAIN, MAX_DRAIN_ROUNDS, now_us)

    def _advance_cycle(self, flight_bytes: int, now_us: int) -> None:
        over = now_us >= self._phase_ends_us
        if self._phase is Phase.DRAIN:
            if over or flight_bytes <= self.bottleneck_bps * self._path.min_rtt.value / 8e6 + MAX_DATAGRAM_BYTES:
                self._enter(Phase.CRUISE, CRUISE_ROUNDS, now_us)
                self._phase_ends_us = min(self._phase_ends_us, now_us + max(MAX_CRUISE_US, self._round_us()))
        elif over and self._phase is Phase.PROBE:
            self._enter(Phase.DRAIN, MAX_DRAIN_ROUNDS, now_us)
        elif over:
            if self._cycle_was_full:
                self.bottleneck_bps = max(self._path.least_bps, self._cycle_bps)
            self._probe_gain = max(PROBE_GAIN, 1 + MIN_PROBE_STEP_BPS / self.bottleneck_bps)
            self._probe(now_us)

    def _probe(self, now_us: int) -> None:
        self._cycle_bps, self._cycle_was_full = 0.0, False
        self._probed_us, self._probed_from_bps = now_us, self.bottleneck_bps
        self._enter(Phase.PROBE, 1, now_us)

    def _enter(self, phase: Phase, rounds: int, now_us: int) -> None:
        self._phase, self._phase_ends_us = phase, now_us + rounds * self._round_us()

    def _round_us(self) -> int:
        return max(self._path.min_rtt.value, MIN_ROUND_US, int(8e6 * MIN_ROUND_BYTES / self.bottleneck_bps))

    def _set_limits(self) -> None:
        if self.bottleneck_bps >= self._shared.line_bps:
            self._phase, self.bottleneck_bps = Phase.OPEN, 0.0
        if self._phase is Phase.OPEN:
            self.pacing_bps, self.ack_every_us = 0.0, 0
            bps, least_bytes = self._shared.pacing_bps or self._shared.line_bps, MIN_OPEN_WINDOW_BYTES
        else:
            gain = self._probe_gain if self._phase is Phase.PROBE else DRAIN_GAIN if self._phase is Phase.DRAIN else 1
            self.pacing_bps, self.ack_every_us = gain * self.bottleneck_bps, ACK_EVERY_US
            bps, least_bytes = max(self.pacing_bps, self.bottleneck_bps), MIN_WINDOW_BYTES
        span_us = WINDOW_GAIN * self._path.min_rtt.value + self._shared.full_queue_us
        if self._shared.pacing_bps:
            span_us += ACK_EVERY_US  # or a short link could not take its part of that rate through the shared queue
        self.window_bytes = min(MAX_WINDOW_BYTES, max(least_bytes, int(bps * span_us / 8e6)))
