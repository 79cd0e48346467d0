"""A link's round trip: smoothed for timers, and stripped of queueing and jitter for routing."""

from collections import deque
from typing import Final

from overlayd.wire.paths import MAX_LINK_DELAY_US

PERIOD_US: Final = 500_000
PERIODS: Final = 8
MIN_DELAY_US: Final = 100  # about what a relay costs, so that noise on a LAN never makes two hops beat one
# The announced delay stays until the measured one differs by all of these.
HYSTERESIS_US: Final = 400
HYSTERESIS_SHARE: Final = 0.03
HYSTERESIS_SPREADS: Final = 3


class RoundTrip:
    def __init__(self, first_us: int, now_us: int) -> None:
        self.smooth_us = first_us
        self.variation_us = first_us // 8
        self.floor_us = first_us  # the least of the last few seconds: queues only ever add
        self.delay_us = self._half(first_us)
        self._lows = deque([first_us], PERIODS)
        self._period_ends_us = now_us
        self._spread_us = 0.0
        self._settled = False

    def add(self, sample_us: int, now_us: int, loaded: bool) -> None:
        """`loaded` says that our own packets may be queueing: such a sample can only lower the floor."""
        self.variation_us += (abs(sample_us - self.smooth_us) - self.variation_us) >> 2
        self.smooth_us += (sample_us - self.smooth_us) >> 3
        if now_us >= self._period_ends_us and not loaded:
            self._period_ends_us = now_us + PERIOD_US
            self._lows.append(sample_us)
            self.floor_us = min(self._lows)
        elif sample_us < self._lows[-1]:
            self._lows[-1] = sample_us
            self.floor_us = min(self.floor_us, sample_us)

    def revise_delay(self) -> bool:
        """Move `delay_us` if the link has really changed, and say whether it did. Call this about once a period."""
        lows = sorted(self._lows)
        measured_us = self._half(lows[0])
        # The lower half shows jitter, but neither a few slow samples nor a step from one level to another.
        spread_us = min(lows[len(lows) // 2] - lows[0], lows[-1] - lows[len(lows) // 2]) / 2
        self._spread_us += (spread_us - self._spread_us) / (16 if self._settled else 2)
        margin_us = max(HYSTERESIS_US, HYSTERESIS_SHARE * self.delay_us)
        if self._settled:
            margin_us = max(margin_us, HYSTERESIS_SPREADS * self._spread_us)
        self._settled = len(lows) == PERIODS
        if abs(measured_us - self.delay_us) <= margin_us:
            return False
        self.delay_us = measured_us
        return True

    @staticmethod
    def _half(round_trip_us: int) -> int:
        return min(MAX_LINK_DELAY_US, max(MIN_DELAY_US, round_trip_us // 2))
