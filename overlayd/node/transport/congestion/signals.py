# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""What acknowledgements tell about a path: its queueing delay, its loss, and the rate at which it delivers.

The thresholds were set by measurement, unless a source is named.
"""

from __future__ import annotations

from typing import Final, NamedTuple

from overlayd.node.timers import NEVER
from overlayd.node.transport.congestion.policer import Ledger
from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES
from overlayd.wire.packets import WRAP

BASE_PERIOD_US: Final = 4_000_000  # a minimum is kept for one or two of these
FLOOR_PERIOD_US: Final = 300_000_000  # likewise
MIN_QUEUE_US: Final = 6_000  # less cannot be told from the noise of busy hosts
JITTER_JUMPS: Final = 5  # jitter reaches about so many times its mean jump
MAX_JUMP_US: Final = 150_000  # between two packets; over a longer time a real queue rises and falls too
USUAL_JITTER_US: Final = 10_000  # as much comes of bursts in a real queue
MIN_SAMPLE_US: Final = 25_000
MIN_SAMPLE_BYTES: Final = 6 * MAX_DATAGRAM_BYTES
LOSS_SAMPLE_BYTES: Final = 48 * MAX_DATAGRAM_BYTES
HISTORY: Final = 32  # queues that are remembered...
HISTORY_STEP_US: Final = 12_000  # ...at least this far apart, which spans an intercontinental round trip


class WindowedMin:
    """The least value of the last one or two periods, so that it follows a path that has become longer."""

    def __init__(self, first: int = NEVER, period_us: int = BASE_PERIOD_US) -> None:
        self._period_us = period_us
        self.value = first
        self._of_period = first
        self._period_ends_us = 0

    def add(self, value: int, now_us: int) -> None:
        if now_us >= self._period_ends_us:
            self.value, self._of_period = self._of_period, value
            self._period_ends_us = now_us + self._period_us
        self._of_period = min(self._of_period, value)
        self.value = min(self.value, value)


class Jitter:
    """Delay that jumps up and down from one packet to the next, and so is no queue."""

    def __init__(self) -> None:
        self.reach_us = 0  # how much of a packet's delay it can explain
        self._delay_us = self._backlog_us = 0
        self._step_us = 0  # by which the latest delay differed from the one before
        self._jump_us = 0.0

    def add(self, delay_us: int, backlog_us: int, since_us: int) -> None:
        # The node's own backlog adds to the delay of a queue with room, and not to that of a full one.
        step_us = delay_us - self._delay_us
        if abs(step_us - backlog_us + self._backlog_us) < abs(step_us):
            step_us -= backlog_us - self._backlog_us
        if since_us <= MAX_JUMP_US:
            jump_us = min(abs(step_us), abs(self._step_us)) if (step_us < 0) != (self._step_us < 0) else 0
            self._jump_us += (jump_us - self._jump_us) / (4 if jump_us > 2 * self._jump_us else 16)
            self.reach_us = max(0, int(JITTER_JUMPS * self._jump_us) - USUAL_JITTER_US)
        self._delay_us, self._backlog_us, self._step_us = delay_us, backlog_us, step_us


class RateSample(NamedTuple):
    """What became of the packets that were sent from `began_us` to `ended_us`."""

    began_us: int
    ended_us: int
    delivered_bps: float
    rtt_us: int  # without queues
    stretch: float = 1.0  # how many times longer they took to arrive than to leave
    least_queue_us: int = 0  # that any of them met
    last_queue_us: int = 0
    queued_for_us: int = 0  # for so long every packet has met a queue
    loss: float = 0.0  # beyond what the path loses at any rate
    lasting_loss: float = 0.0  # of the latest few dozen packets, but no more than of these
    overflow_us: int = 0  # the depth of the queue beside which packets were lost, if they were
    uplink_factor: float = 1.0  # all that the node sent meanwhile, as a multiple of these packets


class PathSignals:
    """The measurements of one link's outward direction.

    Queueing is one-way delay above its recent minimum, as in LEDBAT (RFC 6817), so the offset of the two clocks cancels
    out. Round trips would not do: a neighbour that relays fills its own uplink, and its acknowledgements wait there.

    A delivery rate is bytes over the longer of the times that they took to leave and to arrive, as in BBR. Arrivals are
    timed by the far end's clock, so acknowledgements that come late or in bursts do not distort it.
    """

    def __init__(self, rtt_us: int) -> None:
        self.min_rtt = WindowedMin(rtt_us)
        self.ledger = Ledger()
        self._newest_us = -NEVER  # when the latest numbered packet was sent
        self.sent_us = -NEVER  # of the latest packet that was measured
        self.queued_since_us = NEVER  # every packet sent since then has met a queue
        self.loss = 0.0  # the share of the latest few dozen packets
        self.random_loss = 0.0  # the share that is lost at any rate, which the owner sets
        self._was_losing = False  # in the last sample
        self._one_way_us = NEVER  # with the clocks' offset
        self._base, self._least_backlog = WindowedMin(), WindowedMin(0)
        self._floor, self._rtt_floor = WindowedMin(NEVER, FLOOR_PERIOD_US), WindowedMin(rtt_us, FLOOR_PERIOD_US)
        self._jitter = Jitter()
        self._queue_us = self._previous_us = self._before_previous_us = 0  # that the last three packets met
        self._history_sent_us = [-NEVER for _ in range(HISTORY)]
        self._history_queue_us = [0 for _ in range(HISTORY)]
        self._newest = 0  # place in the history
        self._counted_bytes = self._counted_lost_bytes = 0  # toward `loss`
        self._began_us = NEVER  # of the sample that is being taken
        self._first_arrival_us = self._least_queue_us = self._overflow_us = 0
        self._acked_bytes = self._lost_bytes = self._first_link_bytes = self._first_uplink_bytes = 0

    def on_sent(self, size: int, sent_us: int) -> None:
        self.ledger.add(sent_us, size, 0)
        self._newest_us = sent_us

    def is_awaited(self) -> bool:
        """Whether packets have been sent after the latest that was measured."""
        return self._newest_us > self.sent_us

    def standing_us(self) -> int:
        """The queue that all of the last few packets met, which leaves out jitter and a moment's stall of a host."""
        return min(self._queue_us, self._previous_us, self._before_previous_us)

    def hidden_us(self) -> int:
        """By how much the base has risen within minutes: a queue that never drains, or else a longer path.

        Round trips have to show it too, since over minutes the two clocks drift apart.
        """
        risen_us = min(self._base.value - self._floor.value, self.min_rtt.value - self._rtt_floor.value)
        return max(0, risen_us - self._least_backlog.value)

    def queue_at(self, time_us: int) -> tuple[int, int]:
        """Of the last measured packet that was sent by then: when that was, or -NEVER, and the queue that it met."""
        for back in range(HISTORY):
            place = (self._newest + HISTORY - back) % HISTORY
            if self._history_sent_us[place] <= time_us:
                return self._history_sent_us[place], self._history_queue_us[place]
        return -NEVER, 0

    def note_minima(self, now_us: int) -> None:
        """Call this at least once in each `BASE_PERIOD_US`."""
        self._floor.add(self._base.value, now_us)
        self._rtt_floor.add(self.min_rtt.value, now_us)

    def on_delay(self, sent_us: int, arrived: int, backlog_us: int, rtt_us: int, now_us: int) -> None:
        """A packet came in at `arrived` on the far end's clock. It was to wait `backlog_us` in this node's kernel."""
        wrapped, half = (arrived - sent_us) & WRAP, (WRAP >> 1) + 1
        if self._one_way_us == NEVER:
            self._one_way_us = wrapped
        self._one_way_us += ((wrapped - self._one_way_us + half) & WRAP) - half
        self._base.add(self._one_way_us, now_us)
        self._least_backlog.add(backlog_us, now_us)
        self.min_rtt.add(rtt_us, now_us)
        excess_us = self._one_way_us - self._base.value
        self._jitter.add(excess_us, backlog_us, sent_us - self.sent_us)
        self._before_previous_us, self._previous_us = self._previous_us, self._queue_us
        self.sent_us, self._queue_us = sent_us, max(0, excess_us - backlog_us - self._jitter.reach_us)
        is_queued = self._queue_us + self.hidden_us() >= MIN_QUEUE_US
        self.queued_since_us = min(self.queued_since_us, sent_us) if is_queued else NEVER
        if sent_us >= self._history_sent_us[self._newest] + HISTORY_STEP_US:
            self._newest, depth_us = (self._newest + 1) % HISTORY, max(0, excess_us - backlog_us) + self.hidden_us()
            self._history_sent_us[self._newest], self._history_queue_us[self._newest] = sent_us, depth_us

    def on_lost(self, size: int) -> None:
        """A negative size takes back a loss."""
        if size > 0 and self.standing_us() + self.hidden_us() >= MIN_QUEUE_US:
            self._overflow_us = self._queue_us + self.hidden_us()
        self._lost_bytes = max(0, self._lost_bytes + size)
        self._counted_lost_bytes = max(0, self._counted_lost_bytes + size)

    def on_idle(self) -> None:
        """A pause in the traffic says nothing about the path, so no sample spans it."""
        self._began_us, self._was_losing = NEVER, False

    def on_acked(self, size: int, link_bytes: int, uplink_bytes: int) -> RateSample | None:
        """Call this after `on_delay`, with what the link and the node had sent up to the newest of these packets."""
        self._counted_bytes += size
        if self._counted_bytes + self._counted_lost_bytes >= LOSS_SAMPLE_BYTES:
            self.loss = self._counted_lost_bytes / (self._counted_bytes + self._counted_lost_bytes)
            self._counted_bytes = self._counted_lost_bytes = 0
        arrived_us, sample = self.sent_us + self._one_way_us, None
        if self._began_us != NEVER:
            self._acked_bytes += size
            self._least_queue_us = min(self._least_queue_us, self._queue_us)
            sending_us, arriving_us = max(1, self.sent_us - self._began_us), arrived_us - self._first_arrival_us
            span_us = max(sending_us, arriving_us)
            if span_us < max(MIN_SAMPLE_US, self.min_rtt.value // 3) or self._acked_bytes < MIN_SAMPLE_BYTES:
                return None
            # What is missing is lost or only late. It counts once the path is known to be losing packets.
            sent_bytes = max(self._acked_bytes, link_bytes - self._first_link_bytes)
            is_losing = self._lost_bytes > 0 or self._was_losing
            loss, self._was_losing = is_losing * (1 - self._acked_bytes / sent_bytes), self._lost_bytes > 0
            sample = RateSample(
                self._began_us,
                self.sent_us,
                8e6 * self._acked_bytes / span_us,
                self.min_rtt.value,
                arriving_us / sending_us,
                min(self._least_queue_us, self.standing_us()),
                self._queue_us,
                max(0, self.sent_us - self.queued_since_us),
                max(0.0, loss - 2 * self.random_loss),
                min(self.loss, loss),
                self._overflow_us if self._lost_bytes else 0,
                (uplink_bytes - self._first_uplink_bytes) / sent_bytes,
            )
        self._began_us, self._first_arrival_us = self.sent_us, arrived_us
        self._first_link_bytes, self._first_uplink_bytes = link_bytes, uplink_bytes
        self._acked_bytes = self._lost_bytes = self._overflow_us = 0
        self._least_queue_us = self._queue_us
        return sample
