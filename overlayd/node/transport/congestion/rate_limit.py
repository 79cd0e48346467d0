"""How fast to send into one bottleneck: at BBR's pace, but after an overflow no faster than a CUBIC flow would.

BBR keeps the queue short while it is alone there. Beside TCP it would take nearly everything, which the cap prevents.
"""

from typing import Final

from overlayd.node.timers import NEVER
from overlayd.node.transport.congestion.bbr import LOSS_THRESHOLD, Bbr, State
from overlayd.node.transport.congestion.cubic import Cubic
from overlayd.node.transport.congestion.signals import RateSample

# Guesses.
CONTEST_LASTS_US: Final = 8_000_000  # without an overflow for this long, the other flows are taken to be gone
MAX_PADDING_BYTES: Final = 4 << 20  # what carries a probe of this size will carry any event


class RateLimit:
    """One of these paces each link, and another the whole uplink."""

    def __init__(self, line_bps: float) -> None:
        self.model = Bbr(line_bps)
        self.pacing_bps = 0.0  # 0 while there is no limit
        self.contested_us = 0  # the depth of the queue that other flows keep full
        self.congested_us = -NEVER  # when the pace was last lowered
        self._cap: Cubic | None = None
        self._is_cap_confirmed = False  # by a second overflow
        self._padded_bytes = 0  # in the present probe

    @property
    def rate_bps(self) -> float:
        """What to plan on; 0 unless a bottleneck has shown itself twice."""
        share_bps = self._cap.peak_bps if self._cap is not None and self._is_cap_confirmed else 0.0
        return min(filter(None, (self.model.confirmed_bps, share_bps)), default=0.0)

    @property
    def wants_padding(self) -> bool:
        """Probes of one downlink from many sides would only measure each other, so those are rare."""
        model = self.model
        return model.state is State.PROBE and self._cap is None and (not model.downlink_bps or model.has_long_rested)

    def on_padding(self, size: int) -> None:
        self._padded_bytes += size
        if self._padded_bytes > MAX_PADDING_BYTES:
            self.open()

    def open(self) -> None:
        self.model.open()
        self._cap, self.pacing_bps, self.contested_us = None, 0.0, 0

    def on_sample(self, sample: RateSample, now_us: int) -> None:
        model, cap = self.model, self._cap
        # What was sent before a reduction belongs to the congestion that caused it.
        is_new = sample.began_us > max(model.drained_us, cap.reduced_us if cap else -NEVER)
        is_proof = bool(self.pacing_bps) or sample.loss > LOSS_THRESHOLD
        if sample.overflow_us and is_new and is_proof and not model.is_overrun(sample):
            pace_bps = min(cap.rate_bps(now_us) if cap else model.line_bps, model.bottleneck_bps or model.line_bps)
            peak_bps = min(pace_bps, sample.delivered_bps / (1 - sample.loss))  # a light sender's pace says little
            rtt_us = sample.rtt_us + sample.overflow_us
            self._cap, self._is_cap_confirmed = Cubic(peak_bps, rtt_us, now_us), bool(cap)
            self.contested_us, self.congested_us = sample.overflow_us, now_us
        model.on_sample(sample, now_us)
        self.congested_us = max(self.congested_us, model.lowered_us)

    def advance(self, sent_bytes: int, now_us: int) -> None:
        """Call this after each sample, and now and then. `sent_bytes` is all that has ever been sent."""
        self.model.advance(sent_bytes, now_us)
        self.pacing_bps = self.model.pacing_bps
        if self.model.state is not State.PROBE:
            self._padded_bytes = 0
        if self._cap is not None:
            cap_bps = self._cap.rate_bps(now_us)
            if cap_bps >= self.model.line_bps or now_us - self._cap.reduced_us > CONTEST_LASTS_US:
                self._cap, self.contested_us = None, 0
            else:
                self.pacing_bps = min(self.pacing_bps or cap_bps, cap_bps)
