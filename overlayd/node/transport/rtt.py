# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""A link's round trip: smoothed for timers, and stripped of queueing and jitter for routing."""

from __future__ import annotations

from collections import deque
from typing import Final

from overlayd.wire.paths import MAX_LINK_DELAY_US

PERIOD_US: Final = 500_000
PERIODS: Final = 8
MIN_DELAY_US: Final = 100  # about what a relay costs, so that noise on a LAN never makes two hops beat one
# The announced delay stays until the measured one differs by a time, a share of it, and a multiple of the jitter.
# Queues and busy processors only ever add, so a rise needs more proof than a fall.
SHARE: Final = 0.05
FALL_US: Final = 1_000.0
FALL_SPREADS: Final = 2
RISE_US: Final = 1_500.0
RISE_SPREADS: Final = 4
# Each change adds to the share that the next one needs, and half of that is gone after half a minute.
FLAP_PENALTY: Final = 0.1
FLAP_PENALTY_KEPT: Final = 0.984
# A new link's first samples are too high, so a smaller fall counts twice: after this many periods, and after all.
FIRST_PERIODS: Final = 3
YOUNG_FALL_US: Final = 400.0


class RttEstimator:
    """The smoothed round trip and its variation as in RFC 6298, and the delay that routing is told of."""

    def __init__(self, first_us: int, now_us: int) -> None:
        self.srtt_us = first_us
        self.rttvar_us = first_us // 8
        self.min_rtt_us = first_us  # the least of the last few seconds: queues only ever add
        self.delay_us = _half(first_us)
        self.spread_us = 0.0  # by how much a single measurement of the delay tends to be too high
        self._lows = deque([first_us], PERIODS)
        self._period_ends_us = now_us
        self._usual_spread_us = 0.0
        self._trusted_periods = 0
        self._flap_penalty = 0.0

    def add(self, sample_us: int, now_us: int, loaded: bool) -> None:
        """`loaded` says that our own packets may be queueing: such a sample can only lower `min_rtt_us`."""
        self.rttvar_us += (abs(sample_us - self.srtt_us) - self.rttvar_us) >> 2
        self.srtt_us += (sample_us - self.srtt_us) >> 3
        if now_us >= self._period_ends_us and not loaded:
            self._period_ends_us = now_us + PERIOD_US
            self._lows.append(sample_us)
            self.min_rtt_us = min(self._lows)
        elif sample_us < self._lows[-1]:
            self._lows[-1] = sample_us
            self.min_rtt_us = min(self.min_rtt_us, sample_us)

    def revise_delay(self, queueing_us: int = 0) -> bool:
        """Move `delay_us` if the link has really changed, and say whether it did. Call this about once a period.

        `queueing_us` is how much of a rise the load on the two ends could explain.
        """
        lows = sorted(self._lows)
        least_us, middle_us = lows[0], lows[len(lows) // 2]
        measured_us, self.spread_us = _half(least_us), (middle_us - least_us) / 2
        # A step from one level to another spreads only one half of the periods; jitter spreads both.
        jitter_us = min(self.spread_us, (lows[-1] - middle_us) / 2)
        self._usual_spread_us += (jitter_us - self._usual_spread_us) / (16 if self._trusted_periods == PERIODS else 2)
        self._flap_penalty *= FLAP_PENALTY_KEPT

        stage = PERIODS if self._trusted_periods else FIRST_PERIODS
        young = self._trusted_periods < PERIODS and len(lows) >= stage
        if young:
            self._trusted_periods = stage
        if measured_us > self.delay_us:
            noise_us = queueing_us + RISE_SPREADS * max(self.spread_us, self._usual_spread_us)
            margin_us = max(RISE_US, (SHARE + self._flap_penalty) * self.delay_us, noise_us)
        elif young:
            margin_us = max(YOUNG_FALL_US, SHARE / 2 * self.delay_us)
        else:
            margin_us = max(FALL_US, (SHARE + self._flap_penalty) * measured_us, FALL_SPREADS * self.spread_us)
        if abs(measured_us - self.delay_us) <= margin_us:
            return False
        self.delay_us = measured_us
        self._flap_penalty += 0.0 if young else FLAP_PENALTY
        return True


def _half(round_trip_us: int) -> int:
    return min(MAX_LINK_DELAY_US, max(MIN_DELAY_US, round_trip_us // 2))
