"""Tells congestion of the node's uplink, which all its links share, from congestion on one link's own path.

That is the idea of RFC 8382, for the one case of a bottleneck next to the sender. A queue there delays every packet
alike, so one packet on another link that met none acquits the uplink. A policer there makes every busy link lose.
In doubt a link slows down by itself, which is undone if the uplink turns out to be the cause.
"""

from collections.abc import Callable
from enum import Enum, auto
from statistics import median_low
from typing import Final

from overlayd.node.timers import NEVER
from overlayd.node.transport.congestion.bbr import FULL_QUEUE_US, LOSS_THRESHOLD, State
from overlayd.node.transport.congestion.policer import POLICED_LOSS, find_policing
from overlayd.node.transport.congestion.rate_limit import RateLimit
from overlayd.node.transport.congestion.signals import MIN_QUEUE_US, PathSignals, RateSample

# The round trip of the CUBIC flow that the node stands for. A fixed one keeps its share beside TCP from depending on
# where its neighbours are.
REFERENCE_RTT_US: Final = 25_000
# Set by measurement.
MAX_QUORUM: Final = 4
PATIENCE_US: Final = 500_000  # for the word of other links
EVERY_US: Final = 100_000  # between two calls of idle links, and two looks for a policer
MISTAKEN_US: Final = 2_000_000  # a link's own limit that is no older than this may have been the uplink's


class Culprit(Enum):
    """Where a sample's queue lay."""

    NOBODY = auto()  # there was none
    LINK = auto()
    UPLINK = auto()
    UNKNOWN = auto()  # the other links have yet to show what their packets met


class SharedBottleneck:
    """Judges each link's samples, and keeps the limit on what all links send together."""

    def __init__(self, line_bps: float) -> None:
        self.limit = RateLimit(line_bps)
        self.suspects_policer_us = -NEVER  # until when
        self._links: dict[PathSignals, tuple[RateLimit, Callable[[], None]]] = {}
        self._limited_us: dict[PathSignals, int] = {}  # since when each link has had a limit of its own
        self._called_us = self._looked_us = self._policed_us = -NEVER

    def add(self, path: PathSignals, limit: RateLimit, call: Callable[[], None]) -> None:
        """`call` makes an idle link measure its path."""
        self._links[path] = limit, call

    def remove(self, path: PathSignals) -> None:
        self._links.pop(path, None)
        self._limited_us.pop(path, None)

    def on_sample(self, path: PathSignals, sample: RateSample, now_us: int) -> None:
        """Gives the sample to the limit or limits that it tells something about."""
        culprit, own, model = self._judge(path, sample, now_us), self._links[path][0], self.limit.model
        is_free = not own.pacing_bps
        if is_free:
            self._limited_us[path] = now_us
        if sample.loss > POLICED_LOSS:
            self.suspect_policer(now_us)
            if is_free and model.state is State.PROBE:
                model.give_up_probe(now_us)
        was_probed = sample.began_us < model.drained_us and sample.loss > 0
        is_uplinks = culprit is Culprit.UPLINK or (
            is_free and model.pacing_bps and (was_probed or culprit is Culprit.UNKNOWN)
        )
        if not is_uplinks:
            own.on_sample(sample, now_us)
        if culprit is Culprit.UPLINK or (culprit is Culprit.NOBODY and sample.loss <= LOSS_THRESHOLD):
            # The uplink's queue stretches the packets of all links alike.
            total_bps = sample.delivered_bps * sample.uplink_factor
            rtt_us = REFERENCE_RTT_US if sample.overflow_us else sample.rtt_us
            self.limit.on_sample(sample._replace(delivered_bps=total_bps, rtt_us=rtt_us), now_us)
            if self.limit.congested_us == now_us:
                self._release_links(now_us)

    def is_clear(self) -> bool:
        """Whether the uplink has no limit, and some busy link meets no queue."""
        busy = [path for path in self._links if path.is_awaited()]
        return not self.limit.pacing_bps and any(path.standing_us() < MIN_QUEUE_US for path in busy)

    def suspect_policer(self, now_us: int) -> None:
        self.suspects_policer_us = now_us + 2 * PATIENCE_US

    def advance(self, sent_bytes: int, now_us: int) -> None:
        if now_us < self.suspects_policer_us and now_us - self._looked_us >= EVERY_US:
            self._looked_us = now_us
            self._look_for_policer(now_us)
        self.limit.advance(sent_bytes, now_us)

    def _look_for_policer(self, now_us: int) -> None:
        known_us = min([path.sent_us for path in self._links if path.is_awaited()], default=now_us)
        ledgers = [path.ledger for path in self._links]
        if policing := find_policing(ledgers, self._policed_us, max(known_us, now_us - PATIENCE_US)):
            self._policed_us = ended_us = policing.ended_us
            met = [path.queue_at(ended_us) for path in self._links]
            # A queue that overflows loses packets too, but is measured by its delay.
            if median_low([us for sent_us, us in met if sent_us > ended_us - PATIENCE_US] or [0]) < FULL_QUEUE_US:
                self.limit.model.on_policing(policing, now_us)
                self.limit.congested_us = now_us
                self._release_links(now_us)

    def _release_links(self, now_us: int) -> None:
        for path, since_us in self._limited_us.items():
            if now_us - since_us < MISTAKEN_US:
                self._links[path][0].open()

    def _judge(self, path: PathSignals, sample: RateSample, now_us: int) -> Culprit:
        if sample.last_queue_us < MIN_QUEUE_US and not sample.overflow_us:
            return Culprit.NOBODY
        others = [each for each in self._links if each is not path]
        agreeing, since_us = 0, min(sample.began_us, path.queued_since_us)
        for other in others:
            sent_us, their_us = other.queue_at(sample.ended_us)
            own_sent_us, own_us = path.queue_at(sent_us)
            if sent_us >= since_us and own_us >= MIN_QUEUE_US:
                # A queue drains no faster than time passes.
                if 2 * their_us + MIN_QUEUE_US < own_us - (sent_us - own_sent_us):
                    return Culprit.LINK
                agreeing += own_us <= 3 * their_us <= 9 * own_us
        is_suspect = bool(self.limit.pacing_bps) or sample.queued_for_us > PATIENCE_US
        if agreeing >= (1 if is_suspect else min(MAX_QUORUM, (len(others) + 1) // 2)) > 0:
            return Culprit.UPLINK
        if sample.least_queue_us >= MIN_QUEUE_US and now_us - self._called_us >= EVERY_US:
            self._called_us = now_us
            for other in sorted(others, key=lambda each: each.min_rtt.value)[: 2 * MAX_QUORUM]:
                self._links[other][1]()
        return Culprit.LINK if sample.queued_for_us > PATIENCE_US or not others else Culprit.UNKNOWN
