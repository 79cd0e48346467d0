"""Chooses the node's links: within a budget, those that cut the worst detours."""

import math
from collections import deque
from typing import Final

from overlayd.node.api import Address
from overlayd.node.context import Context
from overlayd.node.link import Link
from overlayd.node.links import Links
from overlayd.node.members import Member, Members
from overlayd.node.probes import Probes
from overlayd.node.table import Table
from overlayd.wire import paths
from overlayd.wire.datagrams import NodeId

PROBES_PER_TICK: Final = 24
FIRST_PROBES: Final = 2
DIALS_PER_TICK: Final = 2
DIAL_AGAIN_US: Final = 30_000_000
YOUNG_US: Final = 3_000_000
SWAP_FACTOR: Final = 2
MIN_GAIN_US: Final = 2_000


def link_budget(nodes: int) -> int:
    """The most links that a node keeps in a mesh of this size."""
    return max(8, round(3.5 * math.log2(max(2, nodes))))


class Neighbours:
    def __init__(self, context: Context, links: Links, table: Table, members: Members, probes: Probes) -> None:
        self.active = context.config.choose_links
        self._context = context
        self._links = links
        self._table = table
        self._members = members
        self._probes = probes
        self._direct: dict[NodeId, tuple[int, Address]] = {}
        self._to_probe: deque[NodeId] = deque()
        self._known: dict[NodeId, None] = {}
        self._dialled_us: dict[NodeId, int] = {}
        probes.on_delay = self._on_delay

    def on_record(self, member: Member) -> None:
        if self.active and member.id not in self._known and member is not self._members.own:
            self._known[member.id] = None
            for _ in range(FIRST_PROBES):
                self._to_probe.insert(self._context.chance.randrange(len(self._to_probe) + 1), member.id)

    def on_forget(self, member: Member) -> None:
        self._known.pop(member.id, None)
        self._direct.pop(member.id, None)
        self._dialled_us.pop(member.id, None)

    def _on_delay(self, node: NodeId, address: Address, delay_us: int) -> None:
        if node in self._known:
            former_us = self._direct.get(node, (delay_us,))[0]
            self._direct[node] = min(delay_us, (former_us + delay_us) // 2), address

    def review(self) -> None:
        if not self.active:
            return
        self._probe()
        links, now_us = self._links.routed(), self._context.now_us
        budget = link_budget(len(self._members.first_hops) + 1)
        losses = self._losses_us(links)
        spare = [link for link in links if not link.pinned and now_us - link.opened_us > YOUNG_US]
        spare = sorted((link for link in spare if losses[link.number] < math.inf), key=lambda x: losses[x.number])
        if len(links) > budget:
            for link in spare[: (len(links) - budget + 1) // 2]:
                self._links.retire(link)
            return
        own = [link for link in spare if link.dialled]
        room = max(8, budget * 2 // 3) - len(links)
        for gain_us, node in self._gains_us()[: DIALS_PER_TICK if room > 1 else 1]:
            if room <= 0:
                if not own or gain_us < MIN_GAIN_US + SWAP_FACTOR * losses[own[0].number]:
                    return
                self._links.retire(own[0])
            self._dialled_us[node] = now_us
            self._links.handshakes.dial(self._direct[node][1])

    def _probe(self) -> None:
        if not self._to_probe and self._known:
            self._to_probe.append(self._context.chance.choice(list(self._known)))
        for _ in range(min(PROBES_PER_TICK, len(self._to_probe))):
            member = self._members.by_id.get(self._to_probe.popleft())
            if member is not None and member.id not in self._links.by_peer:
                for address in member.record.addresses:
                    self._probes.send(member.id, address)

    def _gains_us(self) -> list[tuple[int, NodeId]]:
        """How much sooner each node would be reached over a link of its own; the most first."""
        gains = []
        for node, (delay_us, _) in self._direct.items():
            path = self._table.path_to(node)
            rested = self._context.now_us - self._dialled_us.get(node, -DIAL_AGAIN_US) >= DIAL_AGAIN_US
            if path and rested and node not in self._links.by_peer:
                gains.append((paths.cost_us(path) - delay_us, node))
        return sorted(gains, reverse=True)

    def _losses_us(self, links: list[Link]) -> dict[int, float]:
        """How much later all nodes together would be reached without each link."""
        losses = {link.number: 0.0 for link in links}
        for column in self._table.columns.values():
            ranked = self._table.ranked(column)
            if ranked and ranked[0][1] in losses:
                losses[ranked[0][1]] += ranked[1][0] - ranked[0][0] if len(ranked) > 1 else math.inf
        return losses
