"""The delay that a direct link to each member would have, and which of its addresses answers soonest."""

from collections import deque
from random import Random
from typing import Final, NamedTuple

from overlayd.node.api import Address
from overlayd.node.context import Context
from overlayd.node.membership.members import Member, Members
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import Links
from overlayd.node.transport.probes import Probes
from overlayd.wire.datagrams import NodeId

PROBES_PER_TICK: Final = 32
# A new member is probed again after each of these pauses until two answers agree: a busy processor adds to a delay.
FIRST_PAUSES_US: Final = (2_500_000, 4_000_000, 6_000_000)
IDLE_PROBE_US: Final = 2_000_000  # between two probes when nothing seems to change
FRESH_US: Final = 20_000_000
NEWS_SHARE: Final = 0.05
NEWS_US: Final = 1_000


class PeerLatency(NamedTuple):
    """A one-way delay. It is confirmed once two probes have agreed."""

    delay_us: int
    address: Address
    measured_us: int
    confirmed: bool


class PeerLatencies:
    """Probes new members at once, and all others in turn at a slow, steady rate."""

    def __init__(self, context: Context, links: Links, members: Members, probes: Probes) -> None:
        self.known: dict[NodeId, PeerLatency] = {}
        self.version = 0  # rises when a latency has changed enough to matter
        self._context = context
        self._links = links
        self._rng = Random(context.rng.getrandbits(64))  # cheaper than the context's, which also makes keys
        self._members = members
        self._probes = probes
        self._addresses: dict[NodeId, tuple[Address, ...]] = {}
        self._new: list[NodeId] = []
        self._repeats: list[deque[tuple[int, NodeId]]] = [deque() for _ in FIRST_PAUSES_US]
        self._round: list[NodeId] = []  # who is left of the present round through all members
        self._owed = 0  # probes of that round that should go out soon
        self._idle_due_us = 0

    def on_advertisement(self, member: Member) -> None:
        if member is not self._members.own and self._addresses.get(member.id) != member.advertisement.addresses:
            self._addresses[member.id] = member.advertisement.addresses
            self._new.append(member.id)

    def on_forget(self, member: Member) -> None:
        self._addresses.pop(member.id, None)
        self.known.pop(member.id, None)

    def on_link_down(self, link: Link, failed: bool) -> None:
        if link.peer not in self._addresses:
            return
        former = self.known.pop(link.peer, None)
        if failed or former is None:
            self._new.append(link.peer)
        else:
            self.known[link.peer] = PeerLatency(link.rtt.delay_us, former.address, self._context.now_us, True)

    def on_link_delay(self) -> None:
        """Links are a sample of the paths to all members. When one has changed, a like share of those is probed."""
        everyone = len(self._addresses)
        self._owed = min(everyone, self._owed + everyone // max(1, len(self._links.by_peer)))

    def is_fresh(self, latency: PeerLatency) -> bool:
        return self._context.now_us - latency.measured_us < FRESH_US

    def measure_again(self, node: NodeId) -> None:
        """Forget a latency until the node answers a probe."""
        self.known.pop(node, None)
        self._new.append(node)

    def probe_some(self) -> None:
        now_us, allowed = self._context.now_us, PROBES_PER_TICK
        while allowed and self._new:
            allowed -= self._probe(self._draw(self._new), 0)
        for stage, repeats in enumerate(self._repeats, 1):
            while allowed and repeats and repeats[0][0] <= now_us:
                node = repeats.popleft()[1]
                if node not in self.known or not self.known[node].confirmed:
                    allowed -= self._probe(node, stage)
        if now_us >= self._idle_due_us:
            self._idle_due_us = now_us + IDLE_PROBE_US
            self._owed += not self._owed
        while allowed and self._owed and self._addresses:
            if not self._round:
                self._round = list(self._addresses)
            self._owed -= 1
            allowed -= self._probe(self._draw(self._round), len(self._repeats))

    def _draw(self, nodes: list[NodeId]) -> NodeId:
        """Take one out at random, so that not all nodes probe the same ones first."""
        place = self._rng.randrange(len(nodes))
        nodes[place], nodes[-1] = nodes[-1], nodes[place]
        return nodes.pop()

    def _probe(self, node: NodeId, stage: int) -> bool:
        if node not in self._addresses or node in self._links.by_peer:
            return False
        for address in self._addresses[node]:
            self._probes.send(node, address)
        if stage < len(self._repeats):
            self._repeats[stage].append((self._context.now_us + FIRST_PAUSES_US[stage], node))
        return True

    def on_probe_delay(self, node: NodeId, address: Address, delay_us: int) -> None:
        if node not in self._addresses:
            return
        former, now_us = self.known.get(node), self._context.now_us
        agrees = former is not None and abs(former.delay_us - delay_us) <= NEWS_US + NEWS_SHARE * delay_us
        if former is not None and self.is_fresh(former) and former.delay_us <= delay_us:
            self.known[node] = former._replace(confirmed=agrees and address == former.address)
        else:
            self.known[node] = PeerLatency(delay_us, address, now_us, agrees)
            self.version += not agrees
