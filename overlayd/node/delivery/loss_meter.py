"""The share of its packets that a node's links have lost lately."""

import math
from typing import Final

from overlayd.node.transport.links import Links

MEMORY_US: Final = 20_000_000
PRIOR_PACKETS: Final = 100  # counted as having arrived, so that one loss among a few packets means little


class LossMeter:
    """Reads the links' counts only when it is asked, so it costs a packet nothing."""

    def __init__(self, links: Links) -> None:
        self._links = links
        self._counts = 0, 0  # of the links' lost and sent packets, when they were last read
        self._read_us = 0
        self._lost = self._sent = 0.0

    def share(self, now_us: int) -> float:
        recoveries = [link.recovery for link in self._links.by_number.values()]
        lost, sent = sum([each.lost_packets for each in recoveries]), sum([each.next_number for each in recoveries])
        kept = math.exp(min(0, self._read_us - now_us) / MEMORY_US)
        # The sums fall when a link closes.
        self._lost = kept * self._lost + max(0, lost - self._counts[0])
        self._sent = kept * self._sent + max(0, sent - self._counts[1])
        self._counts, self._read_us = (lost, sent), now_us
        return min(1.0, self._lost / (self._sent + PRIOR_PACKETS))
