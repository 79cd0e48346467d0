"""The rate of one CUBIC flow (RFC 9438): what is fair in a queue that other flows make overflow."""

from typing import Final

from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES

PACKET_BITS: Final = 8 * MAX_DATAGRAM_BYTES
# From the RFC, in packets and seconds.
CUBIC_C: Final = 0.4
RENO_ALPHA: Final = 0.53
# A CUBIC flow keeps 0.7 of its window, but more of its rate, since the queue and so its round trip shrink too.
BETA: Final = 0.75
MIN_PEAK_PACKETS: Final = 3  # in a round trip, as a TCP flow keeps too
MIN_RTT_US: Final = 50_000  # for that least rate
MIN_WINDOW_PACKETS: Final = 8  # at a low rate the round trip is taken to be longer, so that growth stays gentle


class Cubic:
    """Falls at each overflow, returns to its former peak, stays there for a while, and then grows without bound."""

    def __init__(self, peak_bps: float, rtt_us: int, now_us: int) -> None:
        self.peak_bps = peak_bps = max(peak_bps, MIN_PEAK_PACKETS * PACKET_BITS * 1e6 / max(rtt_us, MIN_RTT_US))
        self.reduced_us = now_us
        self._rtt_s = max(rtt_us / 1e6, MIN_WINDOW_PACKETS * PACKET_BITS / peak_bps)

    def rate_bps(self, now_us: int) -> float:
        peak, elapsed_s = self.peak_bps * self._rtt_s / PACKET_BITS, (now_us - self.reduced_us) / 1e6
        plateau_s = (peak * (1 - BETA) / CUBIC_C) ** (1 / 3)
        cubic = peak + CUBIC_C * (elapsed_s - plateau_s) ** 3
        reno = BETA * peak + RENO_ALPHA * elapsed_s / self._rtt_s
        return float(max(cubic, reno) * PACKET_BITS / self._rtt_s)
