# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The overlay as one node sees it."""

from __future__ import annotations

from array import array
from collections.abc import Iterable

from overlayd.trees.buffers import Buffers
from overlayd.trees.errors import TreeError

# About eleven days. Sums and products of such times stay far from overflow.
MAX_MS = 1e9


class Graph(Buffers):
    """Nodes `0..node_count-1` and undirected links with one-way delays in ms. It never changes.

    Of parallel links the shortest counts, and a link from a node to itself is ignored. Each node's links lie side by
    side, shortest first, so that a search for the nearest neighbour of some kind stops at the first it finds.

    >>> Graph(3, [(0, 1, 20.0), (1, 2, 7.0)]).neighbours(1)
    [(2, 7.0), (0, 20.0)]
    """

    def __init__(self, node_count: int, links: Iterable[tuple[int, int, float]]) -> None:
        a, b, delay_ms = tuple(zip(*links, strict=True)) or ((), (), ())
        self._fill(node_count, array("i", a), array("i", b), array("d", delay_ms))

    @staticmethod
    def from_arrays(node_count: int, a: array[int], b: array[int], delay_ms: array[float]) -> Graph:
        """Link `i` joins `a[i]` and `b[i]`. The arrays are not kept."""
        graph = Graph(0, ())
        graph._fill(node_count, array("i", a), array("i", b), array("d", delay_ms))
        return graph

    def __reduce__(self) -> tuple[object, ...]:
        return Graph, (self.node_count, self.links())

    def neighbours(self, node: int) -> list[tuple[int, float]]:
        """(neighbour, delay in ms), nearest first."""
        self.check(node)
        found = []
        for arc in range(self.start[node], self.start[node + 1]):
            found.append((self.head[arc], self.length_ms[arc]))
        return found

    def links(self) -> list[tuple[int, int, float]]:
        """Every link once, from its lower end."""
        return [(a, b, delay_ms) for a in range(self.node_count) for b, delay_ms in self.neighbours(a) if a < b]

    def delay_ms(self, a: int, b: int) -> float | None:
        """The delay of the link between two nodes, if there is one."""
        arc = self.find(a, b)
        if arc < 0:
            return None
        return self.length_ms[arc]

    def find(self, a: int, b: int) -> int:
        """The arc from `a` to `b`, or -1. Any numbers may be asked for."""
        if 0 <= a < self.node_count:
            for arc in range(self.start[a], self.start[a + 1]):
                if self.head[arc] == b:
                    return arc
        return -1

    def check(self, node: int) -> None:
        if not 0 <= node < self.node_count:
            raise TreeError(f"node {node} is not among the graph's {self.node_count} nodes", node)

    def _fill(self, node_count: int, a: array[int], b: array[int], delay_ms: array[float]) -> None:
        if node_count < 0 or not len(a) == len(b) == len(delay_ms):
            raise TreeError("a graph needs a count of nodes, and two ends and a delay for each link")
        Buffers.__init__(self)
        self.node_count = node_count
        scratch = Buffers()
        count = len(a)
        one, other, delay = scratch.lend_ints(a), scratch.lend_ints(b), scratch.lend_floats(delay_ms)
        self.start = self.ints(node_count + 1, 0)
        most_ms = MAX_MS
        for link in range(count):
            self.check(one[link])
            self.check(other[link])
            if not 0.0 <= delay[link] <= most_ms:
                raise TreeError(f"link {one[link]}-{other[link]} has delay {delay[link]}, not 0 to {MAX_MS:.0f} ms")
            self.start[one[link] + 1] += 1
            self.start[other[link] + 1] += 1
        end = scratch.ints(node_count, 0)
        for node in range(node_count):
            end[node] = self.start[node]
            self.start[node + 1] += self.start[node]
        self.head = self.ints(2 * count, 0)
        self.length_ms = self.floats(2 * count, 0.0)
        for link in range(count):
            self.head[end[one[link]]] = other[link]
            self.length_ms[end[one[link]]] = delay[link]
            end[one[link]] += 1
            self.head[end[other[link]]] = one[link]
            self.length_ms[end[other[link]]] = delay[link]
            end[other[link]] += 1
        for node in range(node_count):
            self._sort(self.start[node], self.start[node + 1])
        self._drop_repeats(scratch.ints(node_count, -1))

    def _sort(self, first: int, end: int) -> None:
        """Shell sort of one node's arcs, by delay and then by neighbour, so that the order of input never matters."""
        gap = 1
        while 3 * gap < end - first:
            gap = 3 * gap + 1
        while gap > 0:
            for arc in range(first + gap, end):
                head, length_ms = self.head[arc], self.length_ms[arc]
                at = arc - gap
                while at >= first and (
                    self.length_ms[at] > length_ms or (self.length_ms[at] == length_ms and self.head[at] > head)
                ):
                    self.head[at + gap] = self.head[at]
                    self.length_ms[at + gap] = self.length_ms[at]
                    at -= gap
                self.head[at + gap] = head
                self.length_ms[at + gap] = length_ms
            gap //= 3

    def _drop_repeats(self, seen_from: array[int]) -> None:
        kept = 0
        self.longest_ms = 0.0
        for node in range(self.node_count):
            first = self.start[node]
            self.start[node] = kept
            seen_from[node] = node
            for arc in range(first, self.start[node + 1]):
                if seen_from[self.head[arc]] != node:
                    seen_from[self.head[arc]] = node
                    self.head[kept] = self.head[arc]
                    self.length_ms[kept] = self.length_ms[arc]
                    self.longest_ms = max(self.longest_ms, self.length_ms[arc])
                    kept += 1
        self.start[self.node_count] = kept
        self.link_count = kept // 2

    def first_unreachable(self, source: int, receivers: Iterable[int], max_fanout: array[int]) -> int:
        """A receiver that no chain of relays leads to, or -1. The arguments are those of a checked `Problem`."""
        scratch = Buffers()
        fanout = scratch.lend_ints(max_fanout)
        queue, reached = scratch.ints(self.node_count, source), scratch.ints(self.node_count, 0)
        reached[source] = 1
        at, size = 0, 1
        while at < size < self.node_count:
            node = queue[at]
            at += 1
            if fanout[node] > 0:
                for arc in range(self.start[node], self.start[node + 1]):
                    if not reached[self.head[arc]]:
                        reached[self.head[arc]] = 1
                        queue[size] = self.head[arc]
                        size += 1
        for node in receivers:
            if not reached[node]:
                return node
        return -1
