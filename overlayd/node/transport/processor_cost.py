"""What a datagram costs this node's processor, and how long it waits for it. Either can make the node a poor relay."""

from collections import deque
from typing import Final

from overlayd.wire.datagrams import FULL_DATAGRAM_BYTES

SAMPLES: Final = 15
# Every change goes to all nodes and makes them plan anew, so it has to be large, and to matter.
NEWS_FACTOR: Final = 1.5
NEWS_EVERY_US: Final = 10_000_000
RELEVANT_SHARE: Final = 0.25  # of the time that the uplink takes for a full datagram
MIN_STALL_US: Final = 8_000  # a busy node waits some milliseconds by choice, to read more at once
STALL_KEPT: Final = 0.97  # in each tick; a node that is spared stalls less, and would soon be a relay again


class ProcessorCost:
    """The median of the driver's measurements, as it is advertised."""

    def __init__(self) -> None:
        self.datagram_ns = 0  # 0 until it has been measured and found to matter
        self.stall_us = 0  # likewise
        self._waits_us = deque([0] * 5, 5)
        self._usual_wait_us = 0.0
        self._samples_ns: list[int] = []
        self._news_due_us = 0

    def add(self, datagram_ns: int, uplink_bps: float, now_us: int) -> None:
        self._samples_ns.append(max(1, datagram_ns))
        if len(self._samples_ns) < SAMPLES:
            return
        median_ns, self._samples_ns = sorted(self._samples_ns)[SAMPLES // 2], []
        uplink_ns = 8e9 * FULL_DATAGRAM_BYTES / uplink_bps
        matters = max(median_ns, self.datagram_ns) > RELEVANT_SHARE * uplink_ns
        has_changed = not self.datagram_ns / NEWS_FACTOR <= median_ns <= self.datagram_ns * NEWS_FACTOR
        if matters and has_changed and now_us >= self._news_due_us:
            self.datagram_ns, self._news_due_us = median_ns, now_us + NEWS_EVERY_US

    def add_wait(self, mean_us: int) -> None:
        """Of the datagrams that were read in one tick."""
        self._waits_us.append(mean_us)
        usual_us = self._usual_wait_us = max(STALL_KEPT * self._usual_wait_us, sorted(self._waits_us)[2])
        if not self.stall_us / 2 <= usual_us <= 2 * self.stall_us:
            self.stall_us = int(usual_us) if usual_us >= MIN_STALL_US else 0
