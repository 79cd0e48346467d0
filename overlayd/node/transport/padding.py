"""Measures links and the uplink with packets that carry nothing, so that no event has to be the probe."""

from collections.abc import Callable
from math import ceil
from typing import Final

from overlayd.node.context import Context
from overlayd.node.transport.congestion.bbr import State
from overlayd.node.transport.congestion.rate_limit import RateLimit
from overlayd.node.transport.congestion.shared_bottleneck import EVERY_US
from overlayd.node.transport.link import Link
from overlayd.node.transport.uplink import Uplink
from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES

STEP_US: Final = 10_000
UPLINK_LINKS: Final = 3  # that share a probe of the uplink, so that they can bear witness to each other
# A packet train slips through a token bucket. So an uplink that seems as fast as an interface is tried once for longer:
# for 750 kB, which empties the usual buckets, and at a rate above the limits that would hurt. Guesses.
DOUBTED_BPS: Final = 150e6
TRIAL_BPS: Final = 40e6
TRIAL_STEPS: Final = 10
# A link that has lost a packet sends this many empty ones in each tick, until it knows how much it loses. Guesses.
LOSS_PROBES: Final = 6
TELLING_PACKETS: Final = 150
LOSSY: Final = 0.01


class Padding:
    """Fills up what traffic leaves of a probing limit's rate."""

    def __init__(self, context: Context, uplink: Uplink, routed: Callable[[], list[Link]]) -> None:
        self._context = context
        self._uplink = uplink
        self._routed = routed
        self._trial_steps = TRIAL_STEPS
        self._timer = context.timer("pad", self._step)

    def wake(self) -> None:
        self._timer.by(self._context.now_us)

    def tick(self) -> None:
        for link in self._routed():
            controller = link.controller
            is_unsure = controller.counted_losses and controller.counted_packets < TELLING_PACKETS
            if (is_unsure or controller.loss >= LOSSY / 2) and not link.unanswered and not link.send_queue.levels:
                for _ in range(LOSS_PROBES):
                    link.send_empty(0)
        self._step()

    def _step(self) -> None:
        links, shared = self._routed(), self._uplink.shared.limit
        is_under_way, is_suspect = False, self._context.now_us < self._uplink.shared.suspects_policer_us
        for link in links:
            if link.controller.pacing_bps or shared.pacing_bps or is_suspect:
                link.follow_controller()
                is_under_way |= _is_changing(link.controller.limit)
                if link.controller.limit.wants_padding:
                    link.controller.limit.on_padding(_pad([link], link.controller.pacing_bps))
        is_on_trial = self._trial_steps > 0 and self._uplink.bps > DOUBTED_BPS and len(links) > 1
        if is_on_trial or shared.wants_padding:
            links.sort(key=lambda link: (link.controller.pacing_bps > 0, link.rtt.delay_us))
            if is_on_trial:
                self._trial_steps -= 1
                self._uplink.shared.suspect_policer(self._context.now_us)
                _pad(links[:UPLINK_LINKS], TRIAL_BPS)
            else:
                shared.on_padding(_pad(links[:UPLINK_LINKS], shared.pacing_bps))
        if is_under_way or is_on_trial or (links and _is_changing(shared)):
            self._timer.by(self._context.now_us + STEP_US)
        elif is_suspect:
            self._timer.by(self._context.now_us + EVERY_US)


def _is_changing(limit: RateLimit) -> bool:
    return limit.model.state is State.DRAIN or limit.wants_padding


def _pad(links: list[Link], bps: float) -> int:
    """Tops the links' queues up to a step and a half at this rate. Gives the bytes added."""
    added_bytes = 0
    for link in links:
        lacking_bytes = 1.5 * bps * STEP_US / 8e6 / len(links) - link.send_queue.size()
        for _ in range(ceil(lacking_bytes / MAX_DATAGRAM_BYTES)):
            link.send_padding()
            added_bytes += MAX_DATAGRAM_BYTES
    return added_bytes
