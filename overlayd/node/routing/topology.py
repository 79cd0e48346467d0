"""The part of the mesh that a node can see in the paths of its routing table: G_pv in Mokhtarian and Jacobsen."""

from array import array
from collections.abc import Generator, Iterable
from typing import Final

from overlayd.node.routing.table import Column, Table
from overlayd.trees import Graph, Tree
from overlayd.wire import paths
from overlayd.wire.datagrams import ID_BYTES, NodeId
from overlayd.wire.paths import HOP, STUB_DELAY_US

RELAY_MS: Final = 0.05  # what passing a node costs beyond the link and the uplink
OFFERS_PER_STEP: Final = 1500


class TopologyGraph:
    """The links that trees are planned on, as a graph of numbered nodes in which this node is 0."""

    graph: Graph

    def __init__(self, table: Table, now_us: int) -> None:
        self.version = table.version
        self.failures = table.failures
        self.made_us = now_us
        self.nodes = [table.own]
        self.index = {table.own: 0}
        self.numbers: list[dict[int, int]] = [{}]  # [a][b] is a's number for its link to b
        self._table = table
        self._ends = array("i"), array("i")
        self._delays_ms = array("d")
        self._lengthened: set[tuple[int, int]] = set()  # links that a stub has announced as longer, both ways round

    def load_table(self) -> Generator[None, None, None]:
        """Take in the whole table, yielding after each millisecond or two of work."""
        table = self._table
        self._add_own_links()
        seen: set[bytes] = set()
        work = 0
        for column in list(table.columns.values()):
            for path in column.offers.values():
                for hop in paths.hops(path):
                    if hop not in seen:
                        seen.add(hop)
                        self._add(hop)
                        work += 2
            work += len(column.offers)
            if work >= OFFERS_PER_STEP:
                work = 0
                yield
        self._finish()

    def load_best_paths(self, nodes: Iterable[NodeId]) -> None:
        """Take in only the best paths to `nodes`, each up to any dead link. Such a graph is always connected."""
        self._add_own_links()
        for hop in dict.fromkeys(hop for node in nodes for hop in paths.hops(self._table.path_to(node))):
            if hop[:ID_BYTES] in self.index:
                self._add(hop)
        self._finish()

    def use_only(self, links: Iterable[tuple[int, int, float]]) -> None:
        """Leave all other links out of `graph`, before any tree is planned on it. `numbers` keeps them."""
        self.graph = Graph(len(self.nodes), links)

    def offered_paths(self, node: int) -> list[list[int]]:
        """For each neighbour that offers one, its path to `node`; best first."""
        table = self._table
        column = table.columns.get(self.nodes[node]) or Column(self.nodes[node])
        found = []
        for _, row in table.ranked(column):
            path = [self.index.get(hop, -1) for hop in paths.nodes(column.offers[row])]
            if -1 not in path and all(
                self.graph.delay_ms(a, b) is not None for a, b in zip([0, *path], path, strict=False)
            ):
                found.append(path)
        return found

    def stub_delay_us(self, tree: Tree) -> int:
        """The most that stubs add to any path of the tree. It is only announced, and delays no event."""
        most, waiting = 0, [(0, 0)] if self._lengthened else []
        while waiting:
            node, stubs = waiting.pop()
            most = max(most, stubs)
            waiting += [(child, stubs + ((node, child) in self._lengthened)) for child in tree.children.get(node, ())]
        return most * STUB_DELAY_US

    def _add_own_links(self) -> None:
        for row in self._table.rows.values():
            self._add(HOP.pack(self._table.own, row.number, row.delay_us, row.peer_number, row.peer))

    def _add(self, hop: bytes) -> None:
        table = self._table
        if table.dead and paths.hop_is_marked(hop, table.dead):
            return
        near, near_number, delay_us, far_number, far = HOP.unpack(hop)
        if near == far or not self._is_reachable(near) or not self._is_reachable(far):
            return
        if near == table.own and near_number not in table.rows:
            return
        a, b = self._place(near), self._place(far)
        if b in self.numbers[a]:
            return
        self.numbers[a][b], self.numbers[b][a] = near_number, far_number
        if delay_us >= STUB_DELAY_US:
            self._lengthened |= {(a, b), (b, a)}
        self._ends[0].append(a)
        self._ends[1].append(b)
        self._delays_ms.append(delay_us / 1000 + RELAY_MS)

    def _is_reachable(self, node: NodeId) -> bool:
        return node in self.index or bool(self._table.path_to(node))

    def _place(self, node: NodeId) -> int:
        place = self.index.get(node)
        if place is None:
            place = self.index[node] = len(self.nodes)
            self.nodes.append(node)
            self.numbers.append({})
        return place

    def _finish(self) -> None:
        self.graph = Graph.from_arrays(len(self.nodes), *self._ends, self._delays_ms)
