"""Chooses the node's links: within a budget, those that save the most delay.

A dialler bids what it would gain. A node whose budget is spent asks a price, twice what its least useful link is worth
to both ends together, and retires that link for a bid that meets it.
"""

import math
from typing import Final, NamedTuple

from overlayd.cache import BoundedCache
from overlayd.node.context import Context
from overlayd.node.membership.members import Member, Members
from overlayd.node.peering.link_utility import UtilityEstimate
from overlayd.node.peering.peer_latency import PeerLatencies
from overlayd.node.routing.table import Table
from overlayd.node.timers import NEVER
from overlayd.node.transport.handshakes import DialResult
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import KEEPALIVE_US, Links
from overlayd.node.work_queue import Job, WorkQueue
from overlayd.wire import messages, paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import INDISPENSABLE, LinkUtility

FULL_MESH_LINKS: Final = 8
LINKS_PER_DOUBLING: Final = 8 / 3  # of the mesh; docs/mesh.md has what more or fewer would bring
MIN_RELAYS: Final = 3  # a node is never refused, nor deprived of, its first few neighbours that relay
SWAP_FACTOR: Final = 2
SWAP_SHARE: Final = 0.12  # of the mean path delay. A swap is news to every node, so it has to save that much as well.
# A saving within the noise of the measurements is none, or links would move for ever where all nodes are equally near.
MIN_NOISE_US: Final = 800
NOISE_SPREADS: Final = 2
NOISE_KEPT: Final = 0.5  # each tick, since the delays that others announce take a while to recover too
MIN_GAIN_US: Final = 1_000
DIALS_PER_REVIEW: Final = 2  # more would go to nodes that stand next to each other
NODES_PER_TICK: Final = 200  # a larger mesh takes longer to show what a new link has changed
# Calls that only improve matters are rationed, so that no noise keeps the mesh restless.
DIALS_PER_LINK: Final = 2
DIAL_EARNED_US: Final = 10_000_000
PROMISE_US: Final = 1_500_000  # a place is kept this long for a link that is being made
YOUNG_US: Final = 1_500_000  # before a link has drawn its paths
RESTING_US: Final = 4_000_000
CROWDED_US: Final = 8_000_000
RETIRED_REST_US: Final = 30_000_000
THRESHOLD_LASTS_US: Final = 300_000_000
NEWS_SHARE: Final = 0.3


def link_budget(nodes: int) -> int:
    """The most links that a node chooses to keep in a mesh of this size."""
    return max(FULL_MESH_LINKS, round(LINKS_PER_DOUBLING * math.log2(nodes)))


class _Threshold(NamedTuple):
    gain_us: int  # below which a node is not worth calling
    until_us: int


class PeerSelection:
    def __init__(
        self, context: Context, links: Links, table: Table, members: Members, distances: PeerLatencies
    ) -> None:
        self._is_active = context.config.choose_links
        self._context = context
        self._links = links
        self._table = table
        self._members = members
        self._distances = distances
        self._appraisal = UtilityEstimate(table, members)
        self._appraised = -1, -1, -1  # the versions of what it was made from
        self._reviewed_us = 0
        self._stirred_us = 0  # when a link of this node last came or went
        self._look_again_us = 0  # even if nothing changes
        self._noise_us = self._appraised_noise_us = 0
        self._dials_spent_us = -NEVER  # the ration: each call moves this on, and time catches up with it
        self._told: dict[Link, LinkUtility] = {}
        self._heard: dict[Link, LinkUtility] = {}
        self._thresholds: dict[NodeId, _Threshold] = {}
        self._promised: BoundedCache[NodeId, int] = BoundedCache(1024)
        self._reviews = WorkQueue(context, "choose links")

    @property
    def budget(self) -> int:
        return link_budget(len(self._members.first_hops) + 1)

    def stop(self) -> None:
        self._is_active = False

    def on_link_up(self, link: Link) -> None:
        self._stirred_us = self._context.now_us
        self._promised.pop(link.peer)
        self._thresholds.pop(link.peer, None)
        self._shed()

    def on_link_down(self, link: Link, failed: bool) -> None:
        self._stirred_us = self._context.now_us
        self._told.pop(link, None)
        self._heard.pop(link, None)
        if not failed and link.peer in self._members.by_id:
            self._thresholds[link.peer] = _Threshold(INDISPENSABLE, self._context.now_us + RETIRED_REST_US)

    def on_utility(self, link: Link, worth: LinkUtility) -> None:
        self._heard[link] = worth

    def on_answer(self, answer: DialResult) -> None:
        peer = answer.handshake.peer
        if answer.required_us > answer.offered_us and peer in self._members.by_id:
            self._promised.pop(peer)
            # A node with no link to spare may well have one soon.
            lasts_us = THRESHOLD_LASTS_US if answer.required_us < INDISPENSABLE else 2 * YOUNG_US
            self._thresholds[peer] = _Threshold(answer.required_us, self._context.now_us + lasts_us)

    def on_forget(self, member: Member) -> None:
        self._thresholds.pop(member.id, None)

    def tick(self) -> None:
        now_us = self._context.now_us
        if self._is_active:
            self._distances.probe_some()
        elif all(link.pinned for link in self._links.by_peer.values()):
            return
        spreads_us = sorted([link.rtt.spread_us for link in self._links.by_peer.values()]) or [0.0]
        self._noise_us = int(max(NOISE_SPREADS * spreads_us[len(spreads_us) // 2], NOISE_KEPT * self._noise_us))
        if self._reviews.is_busy or self._is_resting():
            return
        versions = self._table.version, self._members.traits_version, self._distances.version
        if versions != self._appraised or self._appraised_noise_us > 4 * self._noise_us + MIN_NOISE_US:
            self._appraised, self._appraised_noise_us = versions, self._noise_us
            self._reviews.add(self._review())
            self._reviews.run_slice()
        elif now_us >= self._look_again_us or len(self._table.rows) > self.budget:
            self._act()

    def _is_resting(self) -> bool:
        """Other nodes' swaps change the table too, and are no reason to appraise it on every tick."""
        settled = self._reviewed_us > self._stirred_us + YOUNG_US and len(self._table.rows) <= self.budget
        # A host that is short of CPU measures badly, and each new link is more work for it.
        settled |= self._links.uplink.pause_us > 0 and self._count_relays() >= MIN_RELAYS
        least_us = len(self._table.columns) // NODES_PER_TICK * KEEPALIVE_US
        return self._context.now_us < self._reviewed_us + max(least_us, RESTING_US if settled else 0)

    def _review(self) -> Job:
        appraisal = UtilityEstimate(self._table, self._members)
        yield from appraisal.work_out(self._distances.known, MIN_NOISE_US + self._noise_us)
        self._appraisal, self._reviewed_us = appraisal, self._context.now_us
        self._tell_worths()
        self._act()

    def _act(self) -> None:
        self._look_again_us = self._context.now_us + DIAL_EARNED_US
        self._shed()
        if self._is_active:
            self._dial()

    # Keeping

    def _relays(self, node: NodeId) -> bool:
        member = self._members.by_id.get(node)
        return member is None or member.advertisement.max_fanout > 0

    def _count_relays(self) -> int:
        return sum(self._relays(row.peer) for row in self._table.rows.values())

    def _detour(self, link: Link) -> bytes:
        """The best path to a neighbour that does without the link to it."""
        column = self._table.columns.get(link.peer)
        if column is None:
            return b""
        return self._table.runner_up(column) if column.row == link.number else column.best

    def _tell_worths(self) -> None:
        scarce = self._count_relays() <= MIN_RELAYS
        for link in self._links.routed():
            if link.pinned or link.number not in self._appraisal.losses_us:
                continue
            loss_us = INDISPENSABLE if scarce and self._relays(link.peer) else self._appraisal.losses_us[link.number]
            detour = self._detour(link)
            worth, told = LinkUtility(loss_us, paths.nodes(detour)[-2] if detour else b""), self._told.get(link)
            if (
                told is None
                or told.via != worth.via
                or abs(told.loss_us - loss_us) > MIN_GAIN_US + NEWS_SHARE * loss_us
            ):
                self._told[link] = worth
                link.send_control(messages.encode(worth))

    def _spare(self) -> list[tuple[int, int]]:
        """The worth and number of each link that both ends could do without, the least first."""
        losses_us, oldest_us = self._appraisal.losses_us, self._context.now_us - YOUNG_US
        return sorted(
            (losses_us[link.number] + worth.loss_us, link.number)
            for link, worth in self._heard.items()
            if link.number in losses_us and link.opened_us <= oldest_us and self._is_dispensable(link)
        )

    def _is_dispensable(self, link: Link) -> bool:
        worth = self._heard[link]
        if link.pinned or worth.loss_us >= INDISPENSABLE:
            return False
        if worth.via and link.number not in self._appraisal.sole and self._detour(link):
            return True
        # A node through which everyone's best paths run is offered no detours. In the end it has to take the far end's
        # word, and be without a path for the moment that it takes the others to find theirs.
        other, crowded = self._links.by_peer.get(worth.via), len(self._table.rows) > self.budget
        overdue = crowded and self._context.now_us - link.opened_us > CROWDED_US
        return overdue and other is not None and other.routed and other is not link

    def _shed(self) -> None:
        rows, budget = self._table.rows, self.budget
        if not self._is_active or len(rows) <= budget:
            return
        # Worths hold for one link going, not for many: a crowded node goes by halves.
        keep = budget + (len(rows) - budget) // 2
        for _, number in self._spare():
            link = self._links.by_number[number]
            if self._is_dispensable(link) and (not self._relays(link.peer) or self._count_relays() > MIN_RELAYS):
                self._appraisal.sole.update(paths.link_numbers(self._detour(link))[:1])
                self._links.retire(link)
                if len(rows) <= keep:
                    return

    # Adding

    def _taken(self) -> int:
        now_us = self._context.now_us
        self._promised.forget_while(lambda until_us: until_us <= now_us)
        return len(self._table.rows) + len(self._promised.entries)

    def _threshold_us(self) -> int:
        """What one more link has to bring."""
        over = self._taken() - self.budget
        if over < 0 or not self._is_active:
            return 0
        spare = self._spare() if over < self.budget else []
        least_us = max(MIN_GAIN_US, int(SWAP_SHARE * self._appraisal.mean_path_us))
        return least_us + SWAP_FACTOR * spare[over][0] if over < len(spare) else INDISPENSABLE

    def required_utility_us(self, caller: NodeId, offered_us: int) -> int:
        if self._promised.get(caller) is not None or caller in self._links.by_peer:
            return 0
        required_us = min(INDISPENSABLE, self._threshold_us()) if offered_us < INDISPENSABLE else 0
        if offered_us >= required_us and caller != self._context.id:
            self._promised.put(caller, self._context.now_us + PROMISE_US)
        return required_us

    def _dial(self) -> None:
        now_us, budget = self._context.now_us, self.budget
        wanting = MIN_RELAYS - self._count_relays()
        required_us, dials = self._own_threshold_us(), 0
        for gain_us, node in self._appraisal.gains_us:
            needed = wanting > 0 and self._relays(node)
            offered_us = INDISPENSABLE - 1 if needed else max(0, gain_us)
            if offered_us < required_us and not needed:
                if wanting > 0:
                    continue
                return
            asked = self._thresholds.get(node)
            distance = self._distances.known.get(node)
            if distance is None or node in self._links.by_peer or self._promised.get(node) is not None:
                continue
            if asked is not None and asked.until_us > now_us and offered_us < asked.gain_us:
                continue
            self._look_again_us = now_us
            if not needed and self._dials_spent_us > now_us:
                self._look_again_us = self._dials_spent_us
                return
            if self._distances.is_fresh(distance):
                earliest_us = now_us - DIALS_PER_LINK * budget * DIAL_EARNED_US
                self._dials_spent_us = max(min(self._dials_spent_us, now_us), earliest_us) + DIAL_EARNED_US
                self._call(node, INDISPENSABLE if needed else offered_us)
            else:
                self._distances.measure_again(node)
            wanting -= needed
            dials += 1
            if dials >= DIALS_PER_REVIEW or required_us > MIN_GAIN_US:
                return
            required_us = self._own_threshold_us()

    def _own_threshold_us(self) -> int:
        """A node takes any links up to two thirds of its budget, and leaves the rest for those that save delay."""
        if self._taken() < max(FULL_MESH_LINKS, 2 * self.budget // 3):
            return 0
        return max(MIN_GAIN_US, self._threshold_us())

    def _call(self, node: NodeId, offered_us: int) -> None:
        now_us = self._context.now_us
        self._promised.put(node, now_us + PROMISE_US)
        self._thresholds[node] = _Threshold(INDISPENSABLE, now_us + 2 * PROMISE_US)  # in case that no answer comes
        self._links.handshakes.dial(self._distances.known[node].address, offered_us)
