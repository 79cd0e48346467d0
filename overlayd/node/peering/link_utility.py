"""The utility of each link and of each candidate for one: the delay that it saves, summed over all destinations."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Final

from overlayd.node.membership.members import Members
from overlayd.node.peering.peer_latency import PeerLatency
from overlayd.node.routing.table import Table
from overlayd.wire import paths
from overlayd.wire.datagrams import NodeId

MIN_WEIGHT: Final = 0.25
MAX_WEIGHT: Final = 2.0
AMPLE_FANOUT: Final = 4
OFFERS_PER_STEP: Final = 4000


class UtilityEstimate:
    """What losing each link would cost and what each new one would gain, read from the routing table.

    Gains are understated, since only the nodes already behind a candidate count. Losses are overstated, since only
    paths already on offer do. So a swap that seems to pay does pay, and the next estimate does not undo it.
    """

    def __init__(self, table: Table, members: Members) -> None:
        self.losses_us: dict[int, int] = {}  # by link number
        self.sole: set[int] = set()  # links that are the only way on offer to some node
        self.gains_us: list[tuple[int, NodeId]] = []  # the most first; not above 0 for a link that saves nothing
        self.mean_path_us = 0.0
        self._table = table
        self._members = members
        uplinks = sorted(member.advertisement.uplink_bps for member in members.by_id.values())
        self._usual_bps = uplinks[len(uplinks) // 2]

    def compute(self, latencies: dict[NodeId, PeerLatency], noise_us: int) -> Iterator[None]:
        """A saving counts only beyond `noise_us`. Yields after each millisecond or so of work."""
        table = self._table
        losses_us = dict.fromkeys(table.rows, 0)
        served: Counter[NodeId] = Counter()  # how many best paths reach or pass each node
        work = 0
        for column in list(table.columns.values()):
            if column.row in losses_us:
                cost_us, other = paths.cost_us(column.best), table.runner_up(column)
                losses_us[column.row] += max(0, paths.cost_us(other) - cost_us) if other else cost_us
                if not other:
                    self.sole.add(column.row)
                self.mean_path_us += cost_us / max(1, len(table.columns))
                served.update(paths.nodes(column.best))
            work += len(table.rows) + 10
            if work >= OFFERS_PER_STEP:
                work = 0
                yield
        for number, row in table.rows.items():
            if number in losses_us:
                self.losses_us[number] = int(losses_us[number] * self._weight(row.peer))
        for node, latency in list(latencies.items()):
            if path := table.path_to(node):
                saving_us, weight = paths.cost_us(path) - latency.delay_us - noise_us, self._weight(node)
                gain_us = saving_us * served[node] * weight if saving_us > 0 else saving_us / weight
                self.gains_us.append((int(gain_us), node))
            work += 10
            if work >= OFFERS_PER_STEP:
                work = 0
                yield
        self.gains_us.sort(reverse=True)

    def _weight(self, node: NodeId) -> float:
        """Paths know only delay, but trees are made of neighbours that can send many copies quickly."""
        member = self._members.by_id.get(node)
        if member is None:
            return 1.0
        weight = math.sqrt(member.advertisement.uplink_bps / self._usual_bps)
        return max(MIN_WEIGHT, min(MAX_WEIGHT, weight) * min(1.0, member.advertisement.max_fanout / AMPLE_FANOUT))
