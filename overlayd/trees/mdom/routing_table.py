# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The routing table that path-vector routing would settle on, for when no protocol is running."""

from __future__ import annotations

from overlayd.trees.buffers import Buffers
from overlayd.trees.growth import Growth
from overlayd.trees.problem import MIN_SUM, Problem


class RoutingTable(Buffers):
    """Each neighbour's shortest path to every node, never back through the source. It serves as `Problem.paths`.

    For node v and the source's i-th neighbour, cell `v * width + i` holds the node before v on that path, or -1.
    """

    def __init__(self, problem: Problem) -> None:
        Buffers.__init__(self)
        self.growth = Growth(problem, MIN_SUM)
        self.width = len(problem.graph.neighbours(problem.source))
        self.before = self.ints(self.growth.node_count * self.width, -1)
        self.hop_ms = self.floats(self.growth.node_count * self.width, 0.0)
        self.filled = 0
        self.problem = problem

    def fill_next(self) -> int:
        """Adds one neighbour's paths. Returns the work done, which is 0 once the table is whole."""
        if self.filled == self.width:
            return 0
        growth = self.growth
        arc = growth.start[growth.source] + self.filled
        growth.spread(growth.head[arc], growth.node_count)
        growth.parent[growth.source] = -1
        growth.parent[growth.head[arc]] = growth.source
        growth.hop_ms[growth.head[arc]] = growth.length_ms[arc]
        for node in range(growth.node_count):
            self.before[node * self.width + self.filled] = growth.parent[node]
            self.hop_ms[node * self.width + self.filled] = growth.hop_ms[node]
        self.filled += 1
        return growth.take_work() + growth.node_count

    def fill(self) -> RoutingTable:
        while self.fill_next():
            pass
        return self

    def is_for(self, problem: Problem) -> bool:
        """Whether every path here holds in that problem, so that its cells need no checks."""
        mine = self.problem
        return mine.graph is problem.graph and (mine.source, mine.max_fanout) == (problem.source, problem.max_fanout)

    def __call__(self, node: int) -> list[list[int]]:
        self.growth.graph.check(node)
        found = []
        for neighbour in range(self.filled):
            path, delay_ms, hop = [], 0.0, node
            while self.before[hop * self.width + neighbour] >= 0:
                path.append(hop)
                delay_ms += self.hop_ms[hop * self.width + neighbour]
                hop = self.before[hop * self.width + neighbour]
            if path:
                found.append((delay_ms, path[::-1]))
        return [path for _, path in sorted(found)]
