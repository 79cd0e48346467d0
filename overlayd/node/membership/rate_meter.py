"""The mean rate of something that comes in lumps."""

import math
from typing import Final

from overlayd.node.timers import NEVER

MEMORY_US: Final = 3_000_000  # about as long as an advertised load looks back
PAUSE_US: Final = 5_000_000  # after which a stream counts as over
MIN_AGE_US: Final = 500_000


class RateMeter:
    """An exponential average, corrected for its start so that it shows a new stream's rate at once."""

    def __init__(self) -> None:
        self._bits = 0.0
        self._began_us = self._added_us = -NEVER

    def add(self, size: int, now_us: int) -> None:
        if now_us > self._added_us:
            self._bits *= math.exp((self._added_us - now_us) / MEMORY_US)
        # A lump that dwarfs all before it is the start of another stream.
        if now_us - self._added_us > PAUSE_US or size > self._bits:
            self._bits, self._began_us = 0.0, now_us
        self._bits += 8 * size
        self._added_us = now_us

    def bps(self, now_us: int) -> float:
        if now_us - self._added_us > PAUSE_US:
            return 0.0
        span_us = MEMORY_US * -math.expm1(-max(MIN_AGE_US, now_us - self._began_us) / MEMORY_US)
        return 1e6 * self._bits * math.exp(min(0, self._added_us - now_us) / MEMORY_US) / span_us
