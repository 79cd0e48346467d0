"""The links of the mesh: those that their ends advertise, and those on the paths of the routing table."""

from array import array
from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import Final

from overlayd.node.routing.table import Column, Table
from overlayd.trees import Graph
from overlayd.wire import paths
from overlayd.wire.datagrams import ID_BYTES, NodeId
from overlayd.wire.link_records import LinkRecord
from overlayd.wire.paths import HOP, MAX_LINK_DELAY_US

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
        self._places: dict[tuple[int, int], int] = {}  # in those arrays, by a link's lower and higher end

    def load(self, records: Mapping[NodeId, Sequence[LinkRecord]]) -> Generator[None, None, None]:
        """Take in all links, yielding after each millisecond or two of work.

        The links of a node without records, such as one of an older release, are sought on the table's paths.
        """
        table = self._table
        self._add_own_links()
        seen: set[bytes] = set()
        work, has_all = 0, all(map(records.get, table.columns))
        for column in list(table.columns.values()):
            offers = [column.best] if has_all else column.offers.values()
            hops = [hop for path in offers for hop in paths.hops(path) if hop not in seen]
            seen.update(hops)
            for peer, number, peer_number, delay_us, *_ in records.get(column.node, ()):
                if column.node < peer or not has_all:
                    hops.append(HOP.pack(column.node, number, min(MAX_LINK_DELAY_US, delay_us), peer_number, peer))
            for hop in hops:
                self._add(hop)
            work += len(offers) + 2 * len(hops)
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

    def graph_with(self, extra_ms: Mapping[tuple[int, int], float], dropped: Iterable[tuple[int, int]]) -> Graph:
        """The graph with some links longer and some left out, each named by its lower and its higher end."""
        others, delays_ms = self._ends[1][:], self._delays_ms[:]
        for ends, more_ms in extra_ms.items():
            delays_ms[self._places[ends]] += more_ms
        for ends in dropped:
            others[self._places[ends]] = self._ends[0][self._places[ends]]  # a graph ignores loops
        return Graph.from_arrays(len(self.nodes), self._ends[0], others, delays_ms)

    def offered_paths(self, graph: Graph, node: int) -> list[list[int]]:
        """For each neighbour that offers one, its path to `node`, if the graph has that; best first."""
        table = self._table
        column = table.columns.get(self.nodes[node]) or Column(self.nodes[node])
        found = []
        for _, row in table.ranked(column):
            path = [self.index.get(hop, -1) for hop in paths.nodes(column.offers[row])]
            if -1 not in path and all(graph.delay_ms(a, b) is not None for a, b in zip([0, *path], path, strict=False)):
                found.append(path)
        return found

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
        if (near == table.own and near_number not in table.rows) or (far == table.own and far_number not in table.rows):
            return
        a, b = self._place(near), self._place(far)
        if b in self.numbers[a]:
            return
        self.numbers[a][b], self.numbers[b][a] = near_number, far_number
        self._places[min(a, b), max(a, b)] = len(self._delays_ms)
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
