"""A flow is what a source sends to one set of receivers with one set of options."""

import math
from collections.abc import Container, Set
from typing import Final

from overlayd.node.api import Options
from overlayd.node.membership.members import Member
from overlayd.node.membership.rate_meter import RateMeter
from overlayd.node.planning.plan import Plan
from overlayd.node.planning.sharing import UNSHARED
from overlayd.node.priorities import FLAG
from overlayd.node.transport.link import Link
from overlayd.node.transport.tuning import MAX_BEST_EFFORT_WAIT_US
from overlayd.wire.datagrams import NodeId

RATE_MEMORY_US: Final = 500_000
RATE_HEADROOM: Final = 1.25
RATE_FALL: Final = 2.5  # the planned rate comes down only when the real one is this many times less
HELD_LASTS_US: Final = 3_000_000  # nor for this long after its publisher had to wait, since the pause was not its own
STREAM_BATCHES: Final = 8
MIN_STREAM_US: Final = 50_000
BACKED_UP_BYTES: Final = 64 << 10
MAX_FIRST_HOP_BYTES: Final = 256 << 10
MAX_WAITING_BYTES: Final = 1 << 20


class Flow:
    """Holds the plans for these events, measures their rate, and tells their publisher when to wait."""

    def __init__(
        self,
        receivers: tuple[Member, ...],
        weights: tuple[int, ...],
        options: Options,
        relays: Container[NodeId] | None = None,
        lagging: Set[Member] = frozenset(),
    ) -> None:
        self.receivers = receivers
        self.weights = weights
        self.options = options
        self.relays = relays  # the nodes that should relay, if not all
        self.plans: dict[int, Plan] = {}  # by size class
        self.first_hops: list[Link] = []  # of the latest batch
        self.waiting_bytes = 0  # of stripes that wait for their turn at the uplink
        self.planned_bps = 0.0  # with room for bursts
        self.mean = RateMeter()
        self.past_copies: dict[NodeId, float] = {}  # what each node has lately sent of a batch, as its load shows it
        self.claims = UNSHARED
        self.reviewed_us = self.review_us = 0  # of those
        self._lagging = lagging  # the receivers, of any flow of this priority, that are too far behind
        self._rate_bps = 0.0
        self._rated_us = 0
        self._began_us = 0
        self._batches = 0  # since then
        self._was_full = False  # since the latest batch
        self._held_until_us = 0

    @property
    def full(self) -> bool:
        """Whether the publisher has to wait."""
        is_full = self._is_full()
        self._was_full |= is_full
        return is_full

    def _is_full(self) -> bool:
        """A minority of slow links or receivers does not hold the publisher; a majority does."""
        if self.waiting_bytes > MAX_WAITING_BYTES:
            return True
        if self._lagging:
            are_lagging = [member in self._lagging for member in self.receivers if member.absent_us is None]
            if 2 * sum(are_lagging) > len(are_lagging):
                return True
        clogged = sum(link.routed and self.bytes_ahead(link) > self._room_bytes(link) for link in self.first_hops)
        return 2 * clogged > len(self.first_hops)

    def _room_bytes(self, link: Link) -> int:
        """A slow link drops best-effort data that has waited long, so the publisher is held well before that."""
        bps = 0 if self.options.reliable else link.controller.pacing_bps
        return min(MAX_FIRST_HOP_BYTES, bps * MAX_BEST_EFFORT_WAIT_US // 8_000_000 // 3 or MAX_FIRST_HOP_BYTES)

    def bytes_ahead(self, link: Link) -> int:
        """What waits at a link that the flow's next batch would not overtake."""
        return link.send_queue.bytes_ahead(FLAG[self.options.priority])

    def is_backed_up(self) -> bool:
        """Whether data waits at a first hop that still answers."""
        return any(
            link.routed and not link.unanswered and self.bytes_ahead(link) > BACKED_UP_BYTES for link in self.first_hops
        )

    def rate_bps(self, now_us: int) -> float:
        return self._rate_bps * math.exp((self._rated_us - now_us) / RATE_MEMORY_US)

    def count(self, wire_bytes: int, now_us: int) -> None:
        """Note a batch. It does not count toward its own plan, since one event is no stream."""
        rate_bps = self.rate_bps(now_us)
        is_stream = self._batches > STREAM_BATCHES or now_us < self._held_until_us
        if now_us - self._rated_us > RATE_MEMORY_US:
            self._began_us, self._batches = now_us, 0
        self._batches += 1
        likely_bps = rate_bps
        if self._batches > STREAM_BATCHES:
            # The average starts from nothing, and would show a new stream's rate only after it had filled the queues.
            likely_bps /= 1 - math.exp(-max(MIN_STREAM_US, now_us - self._began_us) / RATE_MEMORY_US)
        if self._was_full and is_stream:
            self._held_until_us = now_us + HELD_LASTS_US
        self._was_full = False
        low_bps = self.planned_bps / RATE_FALL
        has_fallen = likely_bps < low_bps and now_us >= self._held_until_us and self.mean.bps(now_us) < low_bps
        if likely_bps > self.planned_bps or has_fallen:
            self.planned_bps = likely_bps * RATE_HEADROOM
        self.mean.add(wire_bytes, now_us)
        self._rate_bps, self._rated_us = rate_bps + 8e6 * wire_bytes / RATE_MEMORY_US, now_us
