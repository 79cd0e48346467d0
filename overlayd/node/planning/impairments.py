"""What a source has been told of quiet and slow links, and how its trees keep clear of them.

The sender on such a link cannot tell whether the link or the node at its far end is at fault. So the link is left out
of the topology, and that node is made a leaf. Either is still used for receivers that have no other way. A node whose
own uplink is slow is planned on the rate that it has reported, or made a leaf if that is very low.

Nothing says when the trouble is over, since a link that is avoided is not measured. A report expires instead, and lasts
twice as long each time that the trouble is found again.
"""

from array import array
from typing import Final, Literal, NamedTuple

from overlayd import trees
from overlayd.cache import BoundedCache
from overlayd.node.context import Context
from overlayd.node.membership.members import UNBOUNDED, Members
from overlayd.node.routing.table import Table
from overlayd.node.routing.topology import TopologyGraph
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import LinkReport

FIRST_LASTS_US: Final = 4_000_000  # routing has called a dead link dead by then
UPLINK_LASTS_US: Final = 16_000_000  # trying another node's uplink too soon costs most: its report waits in its queue
MAX_LASTS_US: Final = 64_000_000
MAX_REMEMBERED: Final = 1024
# Of the links to one node. If one more fares no better, the node itself is the cause.
MAX_AVOIDED_LINKS: Final = {"quiet": 2, "slow": 1}
WEAK_SHARE: Final = 0.25  # of the usual uplink: a node whose own has shrunk to less is made a leaf
NEWS_SHARE: Final = 0.25  # a smaller change of an uplink's rate is not planned for
# Added to delays, so that shortest paths pass an impaired node only if they must, and a quiet link last of all.
# The source is spared such a node too, or it would have to send it a whole copy besides all the stripes.
PENALTY_MS: Final = {"source": 1e3, "node": 1e4, "slow": 1e6, "quiet": 1e8}

_Kind = Literal["quiet", "slow", "uplink"]


class Detour(NamedTuple):
    """Trees have left the link from `near` to `far`; or, if those are one node, some of its links."""

    near: NodeId
    far: NodeId
    is_quiet: bool
    helps_far: bool  # whether that node itself may fare better by another way


class _Impairment:
    """One kind of trouble at one node."""

    def __init__(self, lasts_us: int) -> None:
        self.lasts_us = lasts_us
        self.ends_us = 0
        self.senders: list[NodeId] = []  # that have reported their link to the node
        self.bps = 0


class Impairments:
    """Keeps the reports that are in force, names them in the status, and takes them out of the topology."""

    def __init__(self, context: Context, table: Table, members: Members) -> None:
        self._context = context
        self._table = table
        self._members = members
        self._current: dict[tuple[_Kind, NodeId], _Impairment] = {}  # at most three for each member
        self._past: BoundedCache[tuple[_Kind, NodeId], _Impairment] = BoundedCache(MAX_REMEMBERED)
        self._timer = context.timer("expire link reports", self._expire)

    def take(self, report: LinkReport) -> Detour | None:
        """Returns the detour that begins with this report, if it is news."""
        members = self._members
        if report.node not in members.by_id or report.peer not in members.by_id:
            return None
        if report.peer == report.node:
            is_news = self._take_uplink(report) if report.bps else self._take_clogged(report.node)
            return Detour(report.node, report.node, False, False) if is_news else None
        clogged = self._current.get(("quiet", report.node))
        if report.peer == self._context.id or (not report.bps and clogged and report.node in clogged.senders):
            return None
        kind: _Kind = "slow" if report.bps else "quiet"
        impairment = self._renew(kind, report.peer)
        near, far = members.name_of(report.node), members.name_of(report.peer)
        if report.bps:
            text = f"{far} falls behind, since only {_show(report.bps)} get through to it from {near}"
            self._context.raise_problem("slow-link", report.peer, text)
        elif impairment.lasts_us > FIRST_LASTS_US:
            text = f"{far} is not used as a relay, since it keeps answering {near} late or not at all"
            self._context.raise_problem("quiet-link", report.peer, text)
        if report.node in impairment.senders or (report.bps and not impairment.senders and self._are_most_slow()):
            return None
        impairment.senders.append(report.node)
        blames_link = len(impairment.senders) <= MAX_AVOIDED_LINKS[kind]
        if blames_link:
            self._table.outdate_trees()
        return Detour(report.node, report.peer, not report.bps, blames_link)

    def _take_clogged(self, node: NodeId) -> bool:
        if node == self._context.id:
            return False
        impairment = self._renew("quiet", node)
        if impairment.lasts_us > FIRST_LASTS_US:
            text = f"{self._members.name_of(node)} is not used as a relay, since its uplink or downlink is congested"
            self._context.raise_problem("quiet-link", node, text)
        if node in impairment.senders:
            return False
        impairment.senders.append(node)
        self._table.outdate_trees()
        return True

    def avoids(self, node: NodeId) -> bool:
        """Whether trees pass through the node only if they must."""
        return any(each.senders for (_, about), each in self._current.items() if about == node)

    def _are_most_slow(self) -> bool:
        """Somebody has to relay even then, and the publisher is slowed instead."""
        avoided = sum(kind == "slow" and bool(each.senders) for (kind, _), each in self._current.items())
        return 2 * (avoided + 1) >= len(self._members.by_id)

    def _take_uplink(self, report: LinkReport) -> bool:
        impairment, member = self._renew("uplink", report.node), self._members.by_id[report.node]
        rates = f"{_show(report.bps)} of the {_show(member.advertisement.uplink_bps)} that it announces"
        self._context.raise_problem("slow-uplink", member.id, f"the uplink of {member.name} carries only {rates}")
        former_bps = impairment.bps
        if abs(report.bps - former_bps) <= NEWS_SHARE * former_bps:
            return False
        impairment.bps = report.bps
        self._members.derate(member.id, report.bps)
        self._table.outdate_trees()
        return not former_bps and member is not self._members.own

    def _renew(self, kind: _Kind, node: NodeId) -> _Impairment:
        now_us = self._context.now_us
        impairment = self._current.get((kind, node))
        if impairment is None:
            past = self._past.pop((kind, node))
            lasts_us = UPLINK_LASTS_US if kind == "uplink" and node != self._context.id else FIRST_LASTS_US
            if past is not None and now_us - past.ends_us < 2 * FIRST_LASTS_US:
                lasts_us = min(MAX_LASTS_US, 2 * past.lasts_us)
            impairment = self._current[kind, node] = _Impairment(lasts_us)
        impairment.ends_us = now_us + impairment.lasts_us
        self._timer.by(impairment.ends_us)
        return impairment

    def _expire(self) -> None:
        for (kind, node), impairment in list(self._current.items()):
            if impairment.ends_us > self._context.now_us:
                self._timer.by(impairment.ends_us)
                continue
            self._past.put((kind, node), self._current.pop((kind, node)))
            self._table.outdate_trees()
            if kind == "uplink":
                self._members.derate(node, 0)
            self._context.clear_problem("slow-uplink" if kind == "uplink" else f"{kind}-link", node)

    def restrict(self, topology: TopologyGraph) -> None:
        """Take out the links that are impaired or touch an impaired node, but for those that some node needs."""
        if not self._current:
            return
        index = topology.index
        usual_bps = sorted(member.uplink_bps for member in self._members.by_id.values())[len(self._members.by_id) // 2]
        node_ms: dict[int, float] = {}
        link_ms: dict[frozenset[int], float] = {}
        for (kind, node), impairment in self._current.items():
            if node not in index:
                continue
            for sender in impairment.senders[: MAX_AVOIDED_LINKS[kind] if kind == "slow" else None]:
                node_ms[index[node]] = PENALTY_MS["node"]
                ends = frozenset((index.get(sender, -1), index[node]))
                link_ms[ends] = max(link_ms.get(ends, 0), PENALTY_MS[kind])
            parents = [sender for sender in impairment.senders[1:] if sender != self._context.id]
            if kind == "slow" and parents:
                # The node stays with one parent, since queues at several would deliver its events out of order.
                link_ms.setdefault(frozenset((index.get(parents[0], -1), index[node])), -PENALTY_MS["node"] / 2)
            elif kind == "uplink" and node != self._context.id and impairment.bps < WEAK_SHARE * usual_bps:
                node_ms[index[node]] = PENALTY_MS["node"]
        if not node_ms:
            return
        kept, weighted = [], []
        for a, b, delay_ms in topology.graph.links():
            if a in node_ms or b in node_ms:
                penalty_ms = node_ms.get(a, 0) + node_ms.get(b, 0) + link_ms.get(frozenset((a, b)), 0)
                weighted.append((a, b, delay_ms + penalty_ms + PENALTY_MS["source"] * (0 in (a, b))))
            else:
                kept.append((a, b, delay_ms))
        needed = self._shortest_paths(topology, trees.Graph(len(index), kept + weighted))
        kept += [(a, b, topology.graph.delay_ms(a, b) or 0.0) for a, b in needed]
        topology.use_only(kept)

    def _shortest_paths(self, topology: TopologyGraph, graph: trees.Graph) -> list[tuple[int, int]]:
        """The links of the shortest paths to all nodes that can be reached through willing relays."""
        by_id = self._members.by_id
        refuses = [node in by_id and not by_id[node].advertisement.max_fanout for node in topology.nodes[1:]]
        fanouts = array("i", [UNBOUNDED, *[0 if refusal else UNBOUNDED for refusal in refuses]])
        reached = list(range(1, graph.node_count))
        while (lost := graph.first_unreachable(0, reached, fanouts)) >= 0:
            reached.remove(lost)
        problem = trees.Problem(graph, 0, reached, [0.0] * graph.node_count, max_fanout=fanouts)
        tree = trees.build(problem, "spt", "min-sum")
        return [(parent, child) for parent, children in tree.children.items() for child in children]


def _show(bps: float) -> str:
    return f"{bps / 1e6:.3g} Mbit/s"
