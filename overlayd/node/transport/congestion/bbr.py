"""A model of a bottleneck's rate, after BBR (Cardwell et al., 2016, and draft-ietf-ccwg-bbr).

It paces at the rate that the bottleneck delivers, probes above that now and then, and drains the queue that the probe
made. It differs from the draft in three ways, since a link is mostly idle and has to carry a large event at once:

- There is no search from a small window. It starts open, at the uplink's rate, until that overruns something.
- A sender that does not use its rate probes ever more rarely, and with padding.
- There is no ProbeRTT state, which would stall events. The draining after each probe shows the path's own delay.
"""

from collections import deque
from enum import Enum, auto
from typing import Final

from overlayd.node.timers import NEVER
from overlayd.node.transport.congestion.policer import POLICED_LOSS, Policing
from overlayd.node.transport.congestion.signals import MIN_QUEUE_US, RateSample
from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES

# From the paper and the draft.
PROBE_GAIN: Final = 1.25
MAX_PROBE_GAIN: Final = 2.0
DRAIN_GAIN: Final = 0.5
CRUISE_ROUNDS: Final = 6
MAX_CRUISE_US: Final = 2_000_000
PLATEAU_ROUNDS: Final = 3
LOSS_THRESHOLD: Final = 0.02

# Set by measurement.
FULL_QUEUE_US: Final = 20_000
GROWING_STRETCH: Final = 1.1  # of a queue that ends a probe...
CREEPING_STRETCH: Final = 1.03  # ...and of one that has stood for this long:
STANDING_US: Final = 500_000
CONFIRMING_US: Final = 300_000  # a host that stalls looks like a bottleneck too, but not for this long
MIN_ROUND_US: Final = 60_000  # long enough to hold a whole rate sample...
MIN_ROUND_BYTES: Final = 14 * MAX_DATAGRAM_BYTES  # ...also on a slow path
MIN_OWN_QUEUE_BYTES: Final = 4 * MAX_DATAGRAM_BYTES
MIN_BPS: Final = 64e3
# Loss without a queue may be random, which no slowing down would cure, unless it is more than any usable path has.
MIN_UNQUEUED_BPS: Final = 700e3
MAX_RANDOM_LOSS: Final = 0.45

# Guesses.
MIN_REST_US: Final = 1_000_000
MAX_REST_US: Final = 128_000_000
REST_FACTOR: Final = 4
YIELD_AGAIN_US: Final = 4_000_000
KEPT_MEASUREMENTS: Final = 4
BUSY_SHARE: Final = 0.9


class State(Enum):
    """Where the model is in its cycle."""

    OPEN = auto()  # no bottleneck is known
    DRAIN = auto()  # below the bottleneck's rate, for as long as its queue takes to empty
    CRUISE = auto()
    PROBE = auto()  # above it, and ever further, until a queue grows or packets are lost


class Bbr:
    """Takes rate samples and the time, and gives a pace."""

    def __init__(self, line_bps: float) -> None:
        self.line_bps = line_bps  # the pace while open
        self.downlink_bps = 0  # the bottleneck's own rate, if it is a downlink that others fill too
        self.state = State.OPEN
        self.bottleneck_bps = 0.0
        self.confirmed_bps = 0.0  # the upper median of the last few measurements; 0 before there are two
        self.lowered_us = -NEVER  # when the latest draining began: what was sent before belongs to its congestion
        self.drained_us = -NEVER
        self._congested_us = -NEVER  # when the latest packet that met congestion was sent
        self._reckoned_us = 0  # the queue that this draining takes out
        self._ends_us = 0  # of the state
        self._rtt_us = self._sampled_us = 0
        self._measured = 0.0, NEVER  # the latest rate that counted toward `confirmed_bps`, and when
        self._recent_bps: deque[float] = deque(maxlen=KEPT_MEASUREMENTS)
        self._rest_us = 0  # between the probes of a sender that does not use its rate
        self._cruised = 0, 0  # the time and the bytes sent when the present rounds of cruising began
        self._probe_gain = PROBE_GAIN
        self._probe_began = self._step_began = 0.0, 0  # the rate and the time

    @property
    def pacing_bps(self) -> float:
        """0 while open."""
        gain = self._probe_gain if self.state is State.PROBE else DRAIN_GAIN if self.state is State.DRAIN else 1
        return gain * self.bottleneck_bps

    @property
    def has_long_rested(self) -> bool:
        return self._probe_began[1] - self.drained_us >= MAX_REST_US // REST_FACTOR

    def is_overrun(self, sample: RateSample) -> bool:
        """Whether the bottleneck took less than it was sent. A queue that does not grow, or that holds next to none
        of the sender's bytes, may be somebody else's.
        """
        if sample.lasting_loss > POLICED_LOSS or sample.least_queue_us <= FULL_QUEUE_US:
            return sample.lasting_loss > POLICED_LOSS
        is_shared = self.downlink_bps > 0 and self.state is not State.OPEN and not sample.loss
        if is_shared or sample.delivered_bps * sample.last_queue_us < 8e6 * MIN_OWN_QUEUE_BYTES:
            return False
        is_own = sample.stretch > CREEPING_STRETCH or 3 * sample.delivered_bps > self.line_bps
        has_stood = self.state is State.OPEN and sample.queued_for_us > STANDING_US
        return sample.stretch > PROBE_GAIN * (1 - sample.loss) or (has_stood and is_own)

    def on_sample(self, sample: RateSample, now_us: int) -> None:
        self._rtt_us, self._sampled_us, delivered_bps = sample.rtt_us, now_us, sample.delivered_bps
        if self.state is not State.OPEN and sample.began_us <= self.lowered_us < sample.ended_us:
            self._drain(sample, now_us)  # it spans two paces, and measures neither
        elif self.is_overrun(sample):
            self._measure(delivered_bps, sample, now_us)
        elif self.state is State.PROBE and sample.ended_us > self._probe_began[1]:
            is_lossy, is_queued = sample.loss > LOSS_THRESHOLD, sample.last_queue_us >= MIN_QUEUE_US
            if is_lossy and not is_queued and self._step_began != self._probe_began:
                self.give_up_probe(now_us)
            elif is_lossy or (is_queued and sample.stretch > GROWING_STRETCH):
                self._measure(max(delivered_bps, self._probe_began[0] / PROBE_GAIN**0.5), sample, now_us)
            else:
                self._climb(sample, now_us)
        elif self.state is not State.OPEN:
            # What was sent between the congestion and the answer to it went fast enough to measure the path again.
            was_fast = self._congested_us < sample.ended_us and sample.began_us <= self.lowered_us
            if was_fast and sample.loss > LOSS_THRESHOLD:
                self._measure(delivered_bps, sample, now_us)
            elif was_fast or (sample.least_queue_us > FULL_QUEUE_US and not self.downlink_bps):
                self.bottleneck_bps = max(self.bottleneck_bps, delivered_bps)
                self._drain(sample, now_us)
        if self.bottleneck_bps >= self.line_bps * (BUSY_SHARE if self.state is State.PROBE else 1):
            self.open()

    def advance(self, sent_bytes: int, now_us: int) -> None:
        """Lets time pass. `sent_bytes` is all that has ever been sent at this pace."""
        if self.state is State.OPEN or now_us < self._ends_us:
            return
        began_us, began_bytes = self._cruised
        is_busy = 8e6 * (sent_bytes - began_bytes) > BUSY_SHARE * self.bottleneck_bps * (now_us - began_us)
        has_rested = now_us >= self.drained_us + max(self._rest_us, CONFIRMING_US)
        if self.state is State.PROBE and now_us - self._sampled_us > 2 * self._round_us():
            self.give_up_probe(now_us)  # its last packets were all lost
        elif self.state is State.PROBE:
            self.confirmed_bps = self.confirmed_bps and max(self.confirmed_bps, self.bottleneck_bps)
            self._stop_probing(now_us)
        elif has_rested or (self.state is State.CRUISE and is_busy):
            self.state, self._probe_gain = State.PROBE, max(PROBE_GAIN, 1 + MIN_BPS / self.bottleneck_bps)
            self._probe_began = self._step_began = self.bottleneck_bps, now_us
            self._ends_us = now_us + PLATEAU_ROUNDS * self._round_us() + self._rtt_us
            return
        else:
            self._cruise(now_us)
        self._cruised = now_us, sent_bytes

    def _cruise(self, now_us: int) -> None:
        cruise_us = min(MAX_CRUISE_US, CRUISE_ROUNDS * self._round_us())
        self.state, self._ends_us = State.CRUISE, now_us + (cruise_us if self.confirmed_bps else CONFIRMING_US)

    def _stop_probing(self, now_us: int) -> None:
        self.drained_us, self._rest_us = now_us, self._longer_rest_us()
        self._cruise(now_us)

    def on_idle(self) -> None:
        """A rate below the best that is known was a share beside other traffic, which may be gone by the next event."""
        if self.state in (State.CRUISE, State.DRAIN):
            self.bottleneck_bps = max(self.bottleneck_bps, self.confirmed_bps, self.downlink_bps)

    def give_up_probe(self, now_us: int) -> None:
        """The probe has met loss, after a token bucket let its beginning through."""
        self.bottleneck_bps = self._probe_began[0]
        self._stop_probing(now_us)
        self.lowered_us = now_us

    def on_policing(self, policing: Policing, now_us: int) -> None:
        least_bps = MIN_UNQUEUED_BPS if policing.loss < MAX_RANDOM_LOSS else MIN_BPS
        self.bottleneck_bps = self.confirmed_bps = max(policing.bps, min(least_bps, self.bottleneck_bps or least_bps))
        self.state, self._ends_us = State.CRUISE, now_us + (MAX_CRUISE_US if policing.was_steady else 0)
        self._measured, self._rest_us = (self.bottleneck_bps, now_us), MAX_REST_US // 2 * policing.was_steady
        self.lowered_us = self.drained_us = self._congested_us = now_us
        self._recent_bps.clear()
        self._recent_bps.append(self.confirmed_bps)

    def open(self) -> None:
        """Forgets the bottleneck."""
        self.state, self.bottleneck_bps, self.confirmed_bps = State.OPEN, 0.0, 0.0
        self._measured, self._rest_us = (0.0, NEVER), 0
        self._recent_bps.clear()

    def _measure(self, bps: float, sample: RateSample, now_us: int) -> None:
        """The bottleneck was full, and delivered this rate."""
        may_be_random = sample.last_queue_us < MIN_QUEUE_US and sample.lasting_loss < MAX_RANDOM_LOSS
        least_bps = min(MIN_UNQUEUED_BPS, self.bottleneck_bps or self.line_bps) if may_be_random else MIN_BPS
        is_repeat = sample.ended_us <= self.lowered_us and bps > 0.75 * self.bottleneck_bps > 0
        bps = max(MIN_BPS, (self.bottleneck_bps + bps) / 2 if is_repeat else bps)
        self.bottleneck_bps = max(least_bps, bps)
        self._congested_us = max(self._congested_us, sample.ended_us)
        former_bps, former_us = self._measured
        if not self.confirmed_bps:
            former_us = min(former_us, now_us - sample.queued_for_us - sample.least_queue_us)
        if now_us - former_us >= CONFIRMING_US:
            self._recent_bps += (bps,) if self.confirmed_bps else (former_bps or bps, bps)
            self.confirmed_bps = sorted(self._recent_bps)[len(self._recent_bps) // 2]
            sooner_us = min(self._rest_us, REST_FACTOR * MIN_REST_US) or MIN_REST_US
            self._rest_us = self._longer_rest_us() if self.state is State.PROBE else sooner_us
            former_us = NEVER
        self._measured = bps, min(former_us, now_us)
        if sample.began_us > self.lowered_us or self.state is State.OPEN:
            self.lowered_us, self.drained_us, self._reckoned_us = now_us, now_us, 0
        self.state, self._ends_us = State.DRAIN, self.drained_us
        self._drain(sample, now_us)

    def _drain(self, sample: RateSample, now_us: int) -> None:
        """Feedback is a round trip old, so the time that a queue takes to empty is reckoned instead of awaited."""
        # A queue that the last draining did not empty is kept up by others, and yielding again would only feed them.
        has_emptied = sample.ended_us - sample.queued_for_us > self.lowered_us
        if sample.began_us > self.drained_us + (self._round_us() if has_emptied else YIELD_AGAIN_US):
            self.lowered_us, self._reckoned_us = now_us, 0
        if sample.began_us <= self.lowered_us and sample.last_queue_us > self._reckoned_us:
            draining_us = int((sample.last_queue_us - self._reckoned_us) / (1 - DRAIN_GAIN))
            self.drained_us = min(now_us + MAX_CRUISE_US, max(self.drained_us, now_us) + draining_us)
            self.state, self._ends_us, self._reckoned_us = State.DRAIN, self.drained_us, sample.last_queue_us

    def _climb(self, sample: RateSample, now_us: int) -> None:
        """A probe that is mostly delivered is followed by a bolder one."""
        self.bottleneck_bps = max(self.bottleneck_bps, sample.delivered_bps)
        from_bps, since_us = self._step_began
        if sample.began_us >= since_us and sample.delivered_bps > from_bps * (1 + 0.7 * (self._probe_gain - 1)):
            self._probe_gain = min(MAX_PROBE_GAIN, self._probe_gain * PROBE_GAIN)
            self._step_began = self.bottleneck_bps, now_us
            self._ends_us = now_us + PLATEAU_ROUNDS * self._round_us() + self._rtt_us

    def _longer_rest_us(self) -> int:
        return min(MAX_REST_US, REST_FACTOR * max(MIN_REST_US, self._rest_us))

    def _round_us(self) -> int:
        return max(self._rtt_us, MIN_ROUND_US, int(8e6 * MIN_ROUND_BYTES / self.bottleneck_bps))
