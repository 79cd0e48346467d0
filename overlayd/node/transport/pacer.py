"""Spaces datagrams out to a rate that congestion control has set."""

from typing import Final

AHEAD_US: Final = 1_000  # timers are no finer, so this much may go early
CATCH_UP_US: Final = 3_000  # a timer that is late by up to this costs no throughput


class Pacer:
    """A token bucket, kept as the time at which the next datagram may go."""

    def __init__(self) -> None:
        self.due_us = 0
        self._spent_until_us = 0.0

    def spend(self, size: int, bps: float, now_us: int) -> None:
        self._spent_until_us = max(self._spent_until_us, float(now_us - CATCH_UP_US)) + 8e6 * size / bps
        self.due_us = int(self._spent_until_us) - AHEAD_US
