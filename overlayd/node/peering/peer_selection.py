"""Chooses the node's links: within a budget, those that save the most delay.

As in Narada (Chu, Rao and Zhang, 2000), a link's utility is the delay that it saves, summed over all destinations. A
node dials the candidates of the highest utility, and names that figure in the handshake. A node whose budget is spent
answers with a threshold, twice the utility of its least useful link, and retires that link for one that meets it.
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
from overlayd.node.work_queue import Task, WorkQueue
from overlayd.wire import messages, paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import INDISPENSABLE, LinkUtility

FULL_MESH_LINKS: Final = 8
LINKS_PER_DOUBLING: Final = 8 / 3  # of the number of nodes
MIN_RELAYS: Final = 3  # a node is never refused, nor deprived of, its first few neighbours that relay
SWAP_FACTOR: Final = 2  # a new link has to be this many times as useful as the one that it replaces
SWAP_SHARE: Final = 0.12  # of the mean path delay. A swap is news to every node, so it has to save that much as well.
# A saving within the noise of the measurements does not count, or links among equally near nodes would never settle.
MIN_NOISE_US: Final = 800
NOISE_SPREADS: Final = 2
NOISE_KEPT: Final = 0.5  # the estimate decays by this each tick: the delays that others announce recover slowly
MIN_GAIN_US: Final = 1_000
DIALS_PER_REVIEW: Final = 2  # further candidates tend to be near the first ones, and would save the same delay
NODES_PER_TICK: Final = 200  # a larger mesh takes longer to show what a new link has changed
# Optional dials come from a token bucket, so that noise cannot keep the mesh changing. It holds this many for each
# link.
DIALS_PER_LINK: Final = 2
DIAL_EARNED_US: Final = 10_000_000
RESERVATION_US: Final = 1_500_000  # a link that is being made holds its place in the budget this long
YOUNG_US: Final = 1_500_000  # until then paths have not moved to a new link, and it would seem useless
RESTING_US: Final = 4_000_000  # between two reviews, once the links have settled
CROWDED_US: Final = 8_000_000  # over budget for this long, a node retires links for which it knows no detour
RETIRED_REST_US: Final = 30_000_000  # before a retired link is dialled again
THRESHOLD_LASTS_US: Final = 300_000_000
NEWS_SHARE: Final = 0.3  # a smaller change of a link's utility is not sent to its other end


def link_budget(nodes: int) -> int:
    """The most links that a node chooses to keep in a mesh of this size."""
    return max(FULL_MESH_LINKS, round(LINKS_PER_DOUBLING * math.log2(nodes)))


class _Threshold(NamedTuple):
    gain_us: int  # the least utility for which that node would take a link
    until_us: int


class PeerSelection:
    """Reviews the node's links from time to time: retires the least useful, and dials better ones."""

    def __init__(
        self, context: Context, links: Links, table: Table, members: Members, latencies: PeerLatencies
    ) -> None:
        self._is_active = context.config.choose_links
        self._context = context
        self._links = links
        self._table = table
        self._members = members
        self._latencies = latencies
        self._estimate = UtilityEstimate(table, members)
        self._estimated_from = -1, -1, -1  # the versions of what it was made from
        self._reviewed_us = 0
        self._links_changed_us = 0  # when a link of this node last came or went
        self._look_again_us = 0  # even if nothing changes
        self._noise_us = self._estimated_noise_us = 0
        self._dials_spent_us = -NEVER  # the token bucket is empty until then
        self._sent_utilities: dict[Link, LinkUtility] = {}
        self._peer_utilities: dict[Link, LinkUtility] = {}
        self._thresholds: dict[NodeId, _Threshold] = {}
        self._reserved: BoundedCache[NodeId, int] = BoundedCache(1024)
        self._reviews = WorkQueue(context, "choose links")

    @property
    def budget(self) -> int:
        return link_budget(len(self._members.first_hops) + 1)

    def stop(self) -> None:
        self._is_active = False

    def on_link_up(self, link: Link) -> None:
        self._links_changed_us = self._context.now_us
        self._reserved.pop(link.peer)
        self._thresholds.pop(link.peer, None)
        self._retire_excess()

    def on_link_down(self, link: Link, failed: bool) -> None:
        self._links_changed_us = self._context.now_us
        self._sent_utilities.pop(link, None)
        self._peer_utilities.pop(link, None)
        if not failed and link.peer in self._members.by_id:
            self._thresholds[link.peer] = _Threshold(INDISPENSABLE, self._context.now_us + RETIRED_REST_US)

    def on_utility(self, link: Link, utility: LinkUtility) -> None:
        self._peer_utilities[link] = utility

    def on_answer(self, answer: DialResult) -> None:
        peer = answer.handshake.peer
        if answer.required_us > answer.offered_us and peer in self._members.by_id:
            self._reserved.pop(peer)
            # A node with no link to spare may well have one soon.
            lasts_us = THRESHOLD_LASTS_US if answer.required_us < INDISPENSABLE else 2 * YOUNG_US
            self._thresholds[peer] = _Threshold(answer.required_us, self._context.now_us + lasts_us)

    def on_forget(self, member: Member) -> None:
        self._thresholds.pop(member.id, None)

    def tick(self) -> None:
        now_us = self._context.now_us
        if self._is_active:
            self._latencies.probe_some()
        elif all(link.pinned for link in self._links.by_peer.values()):
            return
        spreads_us = sorted([link.rtt.spread_us for link in self._links.by_peer.values()]) or [0.0]
        self._noise_us = int(max(NOISE_SPREADS * spreads_us[len(spreads_us) // 2], NOISE_KEPT * self._noise_us))
        if self._reviews.is_busy or self._is_resting():
            return
        versions = self._table.version, self._members.traits_version, self._latencies.version
        if versions != self._estimated_from or self._estimated_noise_us > 4 * self._noise_us + MIN_NOISE_US:
            self._estimated_from, self._estimated_noise_us = versions, self._noise_us
            self._reviews.add(self._review())
            self._reviews.run_slice()
        elif now_us >= self._look_again_us or len(self._table.rows) > self.budget:
            self._act()

    def _is_resting(self) -> bool:
        """Other nodes' swaps change the table too, and are no reason for a review on every tick."""
        settled = self._reviewed_us > self._links_changed_us + YOUNG_US and len(self._table.rows) <= self.budget
        least_us = len(self._table.columns) // NODES_PER_TICK * KEEPALIVE_US
        return self._context.now_us < self._reviewed_us + max(least_us, RESTING_US if settled else 0)

    def _review(self) -> Task:
        estimate = UtilityEstimate(self._table, self._members)
        yield from estimate.compute(self._latencies.known, MIN_NOISE_US + self._noise_us)
        self._estimate, self._reviewed_us = estimate, self._context.now_us
        self._send_utilities()
        self._act()

    def _act(self) -> None:
        self._look_again_us = self._context.now_us + DIAL_EARNED_US
        self._retire_excess()
        if self._is_active:
            self._dial_candidates()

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

    def _send_utilities(self) -> None:
        scarce = self._count_relays() <= MIN_RELAYS
        for link in self._links.routed():
            if link.pinned or link.number not in self._estimate.losses_us:
                continue
            loss_us = INDISPENSABLE if scarce and self._relays(link.peer) else self._estimate.losses_us[link.number]
            detour = self._detour(link)
            utility, sent = (
                LinkUtility(loss_us, paths.nodes(detour)[-2] if detour else b""),
                self._sent_utilities.get(link),
            )
            if (
                sent is None
                or sent.via != utility.via
                or abs(sent.loss_us - loss_us) > MIN_GAIN_US + NEWS_SHARE * loss_us
            ):
                self._sent_utilities[link] = utility
                link.send_control(messages.encode(utility))

    def _dispensable(self) -> list[tuple[int, int]]:
        """For each link that both ends could do without, its utility to them together and its number; least first."""
        losses_us, oldest_us = self._estimate.losses_us, self._context.now_us - YOUNG_US
        return sorted(
            (losses_us[link.number] + utility.loss_us, link.number)
            for link, utility in self._peer_utilities.items()
            if link.number in losses_us and link.opened_us <= oldest_us and self._is_dispensable(link)
        )

    def _is_dispensable(self, link: Link) -> bool:
        utility = self._peer_utilities[link]
        if link.pinned or utility.loss_us >= INDISPENSABLE:
            return False
        if utility.via and link.number not in self._estimate.sole and self._detour(link):
            return True
        # Neighbours whose best paths all run through this node, as they do through a seed node, offer it no detour. So
        # it trusts the far end's report of one, and has no path to it until the neighbours have moved theirs.
        other, crowded = self._links.by_peer.get(utility.via), len(self._table.rows) > self.budget
        overdue = crowded and self._context.now_us - link.opened_us > CROWDED_US
        return overdue and other is not None and other.routed and other is not link

    def _retire_excess(self) -> None:
        rows, budget = self._table.rows, self.budget
        if not self._is_active or len(rows) <= budget:
            return
        # Each utility assumes that all other links stay, so only half of the excess goes before they are estimated
        # again.
        keep = budget + (len(rows) - budget) // 2
        for _, number in self._dispensable():
            link = self._links.by_number[number]
            if self._is_dispensable(link) and (not self._relays(link.peer) or self._count_relays() > MIN_RELAYS):
                self._estimate.sole.update(paths.link_numbers(self._detour(link))[:1])
                self._links.retire(link)
                if len(rows) <= keep:
                    return

    # Adding

    def _places_taken(self) -> int:
        now_us = self._context.now_us
        self._reserved.forget_while(lambda until_us: until_us <= now_us)
        return len(self._table.rows) + len(self._reserved.entries)

    def _threshold_us(self) -> int:
        """The utility that one more link needs."""
        over = self._places_taken() - self.budget
        if over < 0 or not self._is_active:
            return 0
        spare = self._dispensable() if over < self.budget else []
        least_us = max(MIN_GAIN_US, int(SWAP_SHARE * self._estimate.mean_path_us))
        return least_us + SWAP_FACTOR * spare[over][0] if over < len(spare) else INDISPENSABLE

    def required_utility_us(self, caller: NodeId, offered_us: int) -> int:
        if self._reserved.get(caller) is not None or caller in self._links.by_peer:
            return 0
        required_us = min(INDISPENSABLE, self._threshold_us()) if offered_us < INDISPENSABLE else 0
        if offered_us >= required_us and caller != self._context.id:
            self._reserved.put(caller, self._context.now_us + RESERVATION_US)
        return required_us

    def _dial_candidates(self) -> None:
        now_us, budget = self._context.now_us, self.budget
        missing_relays = MIN_RELAYS - self._count_relays()
        required_us, dials = self._own_threshold_us(), 0
        for gain_us, node in self._estimate.gains_us:
            needed = missing_relays > 0 and self._relays(node)
            offered_us = INDISPENSABLE - 1 if needed else max(0, gain_us)
            if offered_us < required_us and not needed:
                if missing_relays > 0:
                    continue
                return
            asked = self._thresholds.get(node)
            latency = self._latencies.known.get(node)
            if latency is None or node in self._links.by_peer or self._reserved.get(node) is not None:
                continue
            if asked is not None and asked.until_us > now_us and offered_us < asked.gain_us:
                continue
            self._look_again_us = now_us
            if not needed and self._dials_spent_us > now_us:
                self._look_again_us = self._dials_spent_us
                return
            if self._latencies.is_fresh(latency):
                earliest_us = now_us - DIALS_PER_LINK * budget * DIAL_EARNED_US
                self._dials_spent_us = max(min(self._dials_spent_us, now_us), earliest_us) + DIAL_EARNED_US
                self._dial_peer(node, INDISPENSABLE if needed else offered_us)
            else:
                self._latencies.measure_again(node)
            missing_relays -= needed
            dials += 1
            if dials >= DIALS_PER_REVIEW or required_us > MIN_GAIN_US:
                return
            required_us = self._own_threshold_us()

    def _own_threshold_us(self) -> int:
        """A node takes any links up to two thirds of its budget, and leaves the rest for those that save delay."""
        if self._places_taken() < max(FULL_MESH_LINKS, 2 * self.budget // 3):
            return 0
        return max(MIN_GAIN_US, self._threshold_us())

    def _dial_peer(self, node: NodeId, offered_us: int) -> None:
        now_us = self._context.now_us
        self._reserved.put(node, now_us + RESERVATION_US)
        self._thresholds[node] = _Threshold(INDISPENSABLE, now_us + 2 * RESERVATION_US)  # in case that no answer comes
        self._links.handshakes.dial(self._latencies.known[node].address, offered_us)
