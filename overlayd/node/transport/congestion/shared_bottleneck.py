"""Makes all of a node's links together behave like one flow where they share a bottleneck.

Congestion is shared if the other links see it at the same time. That is the idea of RFC 8382, for the one case of a
bottleneck next to the sender. The node's whole rate then follows the window of one CUBIC flow (RFC 9438):

- A loss beside a queue is an overflow, and lowers the rate as it would a TCP flow's. Light loss without a queue is
  random, and changes nothing.
- A queue that stands, or a policer's heavy loss, sets the rate to what the links deliver together. A queue does so once
  until it has cleared: one that stays is kept up by other flows, and yielding to it again would starve the node.

Congestion on a few links lies further out, and is left to their own controllers.
"""

import math
from typing import Final

from overlayd.node.timers import NEVER
from overlayd.node.transport.congestion.signals import HEAVY_LOSS, MIN_QUEUE_US, PathSignals
from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES

PACKET_BITS: Final = 8 * MAX_DATAGRAM_BYTES
# From RFC 9438, in packets and seconds.
CUBIC_C: Final = 0.4
RENO_ALPHA: Final = 0.53
# A CUBIC flow keeps 0.7 of its window, but more of its rate, since the queue and so its round trip shrink too.
BETA: Final = 0.75
EARLY_BETA: Final = 0.85  # of the rate that was delivered, where nothing has overflowed

# The flow's round trip without queues. A fixed one keeps the node's share from depending on where its neighbours are.
REFERENCE_RTT_US: Final = 25_000
FEEDBACK_US: Final = 120_000  # its round trip while no overflow shows a competitor, so that it overshoots less
MIN_WINDOW_PACKETS: Final = 16  # at a low rate the round trip is taken to be longer, so that growth stays gentle
MIN_BPS: Final = 128e3
DRAIN_GAIN: Final = 0.5
FULL_QUEUE_US: Final = 20_000
MAX_TOLERATED_US: Final = 60_000
LASTING_US: Final = 300_000  # a single event's burst is over sooner, and every link has a rate sample by then
# At the uplink's full rate, the node's own bursts look like a queue. Only this much loss beside them starts a limit.
OVERFLOW_SHARE: Final = 0.015
MIN_OVERFLOW_BYTES: Final = 3 * MAX_DATAGRAM_BYTES
PAUSE_US: Final = 150_000  # in the sending, after which congestion is another burst's
YIELD_AGAIN_US: Final = 5_000_000
EVIDENCE_LASTS_US: Final = 2_000_000  # an idle link's keepalive and its echo take up to 1.4 s
AGREEING_SHARE: Final = 0.75
# After this long without congestion the bottleneck may be gone, and the rate is raised by ever larger steps.
REST_US: Final = 2_000_000
STEP_US: Final = 500_000
STEP_GAIN_PER_S: Final = 0.15
MIN_STEP_BPS: Final = 128e3  # by a share alone, a rate near the lowest would take many seconds to recover


class SharedBottleneck:
    """The limit on what all of a node's links send together."""

    def __init__(self, line_bps: float) -> None:
        self.line_bps = line_bps  # the pace of the uplink
        self.pacing_bps = 0.0  # 0 while there is no limit below that
        self.limited_us = -NEVER  # when the present limit began
        self._overflowed_us = -NEVER
        self._lost_bytes, self._lost_us = 0.0, -NEVER  # a decaying sum, while there is no limit
        self._tolerated_us = 0  # the depth of a queue that competing flows keep full
        self._paths: dict[PathSignals, None] = {}
        self._congested_us = -NEVER  # when it last was
        self._began_us = NEVER  # when the first packets that met the present congestion were sent...
        self._lasted_until_us = -NEVER  # ...and the latest
        self._yielded_us = -NEVER  # to the present queue
        self._reduced_us = -NEVER
        self._drained_us = 0  # growth begins then
        self._explained_us = 0  # packets sent until then met the queue that was yielded to
        self._stepped_us = 0
        self._peak_bps = 0.0
        self._beta = BETA
        self._rtt_s = 0.0

    @property
    def full_queue_us(self) -> int:
        """A longer queue counts as congestion."""
        return FULL_QUEUE_US + self._tolerated_us

    @property
    def bottleneck_bps(self) -> float:
        """About the mean of the rate between two reductions; 0 while there is no limit."""
        return (1 + self._beta) / 2 * self._peak_bps if self.pacing_bps else 0.0

    def recent_bps(self, now_us: int) -> float:
        """Like `bottleneck_bps`, but also for a while after the limit has grown to the uplink's rate."""
        is_recent = now_us - self._reduced_us < YIELD_AGAIN_US
        return self.bottleneck_bps or (min(self._peak_bps, self.line_bps) if is_recent else 0.0)

    def set_line_rate(self, bps: float) -> None:
        self.line_bps = bps

    def add(self, path: PathSignals) -> None:
        self._paths[path] = None

    def remove(self, path: PathSignals) -> None:
        self._paths.pop(path, None)

    def on_loss(self, path: PathSignals, lost_bytes: int, sent_us: int, now_us: int) -> None:
        if not self.pacing_bps:
            self._lost_bytes = self._lost_bytes * math.exp((self._lost_us - now_us) / LASTING_US) + lost_bytes
            self._lost_us = now_us
            if self._lost_bytes < max(MIN_OVERFLOW_BYTES, OVERFLOW_SHARE * self.line_bps * LASTING_US / 8e6):
                return
        if self._loses_alone(path, now_us):
            return
        # What was sent before the last reduction belongs to the overflow that caused it.
        if sent_us > self._reduced_us and (
            self._shares_queue(path, now_us) or self._may_share_full_queue(path, now_us)
        ):
            self._overflowed_us = now_us
            self._tolerated_us = min(MAX_TOLERATED_US, max(path.standing_us, self._tolerated_us * 7 // 8))
            peak_bps = self._peak_bps if now_us < self._drained_us else self.pacing_bps or self.line_bps
            self._reduce(peak_bps, BETA, REFERENCE_RTT_US + self._tolerated_us, now_us)

    def on_sample(self, path: PathSignals, began_us: int, queued: bool, lossy: bool, now_us: int) -> bool:
        """Take a link's verdict on its latest rate sample. Returns whether its congestion is dealt with here."""
        if not (queued or lossy):
            if self.pacing_bps and (path.loss > HEAVY_LOSS / 4 or self._shares_queue(path, now_us)):
                self._congested_us = now_us
            elif path.standing_us < MIN_QUEUE_US and path.loss < HEAVY_LOSS / 2:
                self._began_us, self._yielded_us = NEVER, -NEVER
            return False
        is_shared = self._shares_queue(path, now_us) if queued else self._shares_loss(path, now_us)
        if not queued and path.lost_sent_us <= self._overflowed_us and len(self._paths) > 1:
            return True  # the rate has been lowered for those losses
        if not is_shared or len(self._paths) == 1 or self._loses_alone(path, now_us):
            # A far neighbour's link reports a shared queue after the near ones have seen it drain.
            return path.sent_us <= self._explained_us
        # Counted in the packets' sending times, since far links report a burst long after it is over. A deep queue
        # is proof by itself, and would hold up the packets that show it lasting.
        if began_us - self._lasted_until_us > PAUSE_US:
            self._began_us = NEVER
        self._congested_us, self._began_us = now_us, min(self._began_us, path.sent_us)
        self._lasted_until_us = max(self._lasted_until_us, path.sent_us)
        if max(self._lasted_until_us - self._began_us, path.standing_us) < LASTING_US:
            return True
        if queued and not self.pacing_bps and path.standing_us < 2 * self.full_queue_us:
            return True  # a queue of the node's own making will grow, and a limit on light traffic would only delay it
        if now_us - self._yielded_us > (YIELD_AGAIN_US if queued else 2 * LASTING_US):
            self._yielded_us = now_us
            self._reduce(min(self._delivered_bps(now_us), self.line_bps), EARLY_BETA, FEEDBACK_US, now_us)
        if path.sent_us <= self._yielded_us:
            draining_us = int(path.queueing_us / (1 - DRAIN_GAIN))
            self._drained_us = max(self._drained_us, self._yielded_us + draining_us)
            self._explained_us = self._drained_us
            self.advance(now_us)
        # A queue that overflows now and then is a competitor's, and no link could shorten it.
        return not queued or path.sent_us <= self._drained_us + LASTING_US or now_us - self._overflowed_us < REST_US

    def on_emptied(self, path: PathSignals, now_us: int) -> None:
        """A link has nothing left in flight. Under a low limit that is common, and leaves it without rate samples."""
        if path.sent_us > self._reduced_us and path.standing_us < MIN_QUEUE_US:
            self._drained_us = min(self._drained_us, now_us)
        self.advance(now_us)

    def advance(self, now_us: int) -> None:
        """Let the rate grow with time."""
        if not self.pacing_bps:
            return
        if (rested_us := now_us - self._congested_us - REST_US) > 0 and now_us - self._stepped_us > STEP_US:
            self._peak_bps += max(MIN_STEP_BPS, self._peak_bps * STEP_GAIN_PER_S * rested_us / 1e6)
            self._stepped_us = now_us
        if now_us < self._drained_us:
            self.pacing_bps = DRAIN_GAIN * self._peak_bps
            return
        peak, elapsed_s = self._peak_bps * self._rtt_s / PACKET_BITS, (now_us - self._drained_us) / 1e6
        plateau_s = (peak * (1 - self._beta) / CUBIC_C) ** (1 / 3)
        cubic = peak + CUBIC_C * (elapsed_s - plateau_s) ** 3
        reno = self._beta * peak + RENO_ALPHA * elapsed_s / self._rtt_s
        self.pacing_bps = max(cubic, reno) * PACKET_BITS / self._rtt_s
        if self.pacing_bps >= self.line_bps:
            self.pacing_bps, self._tolerated_us = 0.0, 0

    def _reduce(self, peak_bps: float, beta: float, rtt_us: int, now_us: int) -> None:
        if not self.pacing_bps:
            self.limited_us = now_us
        self.pacing_bps = self._peak_bps = max(MIN_BPS, peak_bps)
        self._beta, self._rtt_s = beta, max(rtt_us / 1e6, MIN_WINDOW_PACKETS * PACKET_BITS / self._peak_bps)
        self._reduced_us = self._congested_us = now_us
        self._drained_us = max(self._drained_us, now_us)
        self.advance(now_us)

    def _delivered_bps(self, now_us: int) -> float:
        fresh = [path for path in self._paths if now_us - path.sampled_us < 2 * LASTING_US]
        return max(sum(path.delivered_bps for path in fresh), *(path.least_bps for path in fresh))

    def _shares_queue(self, path: PathSignals, now_us: int) -> bool:
        """Whether this path has a queue, and nearly all the others have one of its order."""
        if path.standing_us < MIN_QUEUE_US:
            return False
        recent = [each for each in self._paths if each is not path and now_us - each.sent_us < EVIDENCE_LASTS_US]
        witnesses = [each for each in recent if each.sent_us >= path.queued_since_us] or recent
        least_us, most_us = path.standing_us // 4, 4 * path.standing_us + MAX_TOLERATED_US
        most_loss = 4 * path.loss + 2 * HEAVY_LOSS
        agreeing = sum(least_us <= each.queueing_us <= most_us and each.loss <= most_loss for each in witnesses)
        return agreeing >= AGREEING_SHARE * len(witnesses)

    def _may_share_full_queue(self, path: PathSignals, now_us: int) -> bool:
        """Weaker signs that a loss was an overflow beside a competitor.

        Its queue may have stood for so long that it passes for the paths' own delay. That starts a limit, but lowers it
        no further. Once a competitor is known, it may have drained the queue before the loss is known here.
        """
        if not self.pacing_bps:
            depths_us = {each: each.hidden_us + each.queueing_us for each in self._paths}
        elif now_us - self._overflowed_us < YIELD_AGAIN_US:
            depths_us = {each: each.peak_us for each in self._paths}
        else:
            return False
        recent = [depth_us for each, depth_us in depths_us.items() if now_us - each.sent_us < EVIDENCE_LASTS_US]
        own_us = depths_us.get(path, 0)
        agreeing = sum(4 * depth_us >= max(own_us, 2 * MIN_QUEUE_US) for depth_us in recent)
        return own_us >= MIN_QUEUE_US and agreeing >= AGREEING_SHARE * len(recent)

    def _loses_alone(self, path: PathSignals, now_us: int) -> bool:
        """Such a path has a narrow place of its own, whatever queues the others have."""
        return path.loss > 2 * HEAVY_LOSS and len(self._paths) > 1 and not self._shares_loss(path, now_us)

    def _shares_loss(self, path: PathSignals, now_us: int) -> bool:
        busy = [each for each in self._paths if each is not path and now_us - each.sampled_us < 2 * LASTING_US]
        # A link that carries little keeps its figure of loss long after the losses have ended.
        losing = [each for each in busy if each.sent_us - each.lost_sent_us < EVIDENCE_LASTS_US]
        return bool(busy) and sum(4 * each.loss >= path.loss for each in losing) >= AGREEING_SHARE * len(busy)
