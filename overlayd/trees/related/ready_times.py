# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The inner loop of LRF."""

from __future__ import annotations

from overlayd.trees.buffers import Buffers, Heap
from overlayd.trees.graph import Graph
from overlayd.trees.problem import Problem


class ReadyTimes(Buffers):
    """When each notified node is next free to send, and the paths from those nodes to all others.

    The paper takes min t[v] + d(v, u) from a table of all pairs. One run of Dijkstra's algorithm from all notified
    nodes at once gives the same figures, without the N² memory. Only if `crossing` may a path pass notified nodes.

    A send makes its sender later and no node earlier, so only the paths that start at that sender are found again.
    """

    def __init__(self, problem: Problem, crossing: bool) -> None:
        Buffers.__init__(self)
        self.crossing = crossing
        self.graph: Graph = problem.graph
        count = self.graph.node_count
        self.send_ms = self.lend_floats(problem.send_ms)
        self.fragments = problem.fragments
        self.max_fanout = self.lend_ints(problem.max_fanout)
        self.in_group = self.ints(count, 0)
        for node in (problem.source, *problem.receivers):
            self.in_group[node] = 1
        self.ready_ms = self.floats(count, -1.0)  # negative until notified
        self.reach_ms = self.floats(count, -1.0)
        self.before = self.ints(count, -1)
        self.hop_ms = self.floats(count, 0.0)
        self.origin = self.ints(count, -1)  # the notified node at which a node's path starts
        self.changed_origin = -1
        self.frontier = Heap(count)

    def restart(self, notified: list[int]) -> None:
        for node in range(self.graph.node_count):
            self.ready_ms[node] = -1.0
            self.origin[node] = -1
        for node in notified:
            self.ready_ms[node] = 0.0
        self.changed_origin = -1

    def farthest(self, relays_only: bool) -> tuple[float, int]:
        """The waiting member of the group that would be reached last, with that time. It is -1 if none waits."""
        graph = self.graph
        self._reopen()
        while self.frontier.size > 0:
            sender = self.frontier.pop()
            self.origin[sender] = sender if self.before[sender] < 0 else self.origin[self.before[sender]]
            for arc in range(graph.start[sender], graph.start[sender + 1]):
                if self.origin[graph.head[arc]] < 0:
                    self._relax(sender, graph.head[arc], graph.length_ms[arc])
        last, last_ms = -1, -1.0
        for node in range(graph.node_count):
            waits = self.in_group[node] and self.ready_ms[node] < 0.0
            if waits and self.reach_ms[node] > last_ms and (self.max_fanout[node] > 0 or not relays_only):
                last, last_ms = node, self.reach_ms[node]
        return last_ms, last

    def notify(self, last: int) -> list[int]:
        """Sends along the path that `farthest` found, from its last notified node. Returns that part of the path."""
        path = [last]
        while self.ready_ms[last] < 0.0:
            last = self.before[last]
            path.append(last)
        path.reverse()
        self.changed_origin = last
        for node in path[1:]:
            sender = self.before[node]
            self.ready_ms[sender] += self.fragments * self.send_ms[sender]
            self.ready_ms[node] = self.ready_ms[sender] + self.hop_ms[node]
        return path

    def _reopen(self) -> None:
        """Forgets the paths from the changed origin, and offers their nodes a path from each settled neighbour."""
        graph = self.graph
        for node in range(graph.node_count):
            if self.origin[node] == self.changed_origin:
                self.origin[node] = -1
                self.before[node] = -1
                self.reach_ms[node] = self.ready_ms[node]
                if self.ready_ms[node] >= 0.0:
                    self.frontier.push(node, self.ready_ms[node])
        for node in range(graph.node_count):
            if self.origin[node] < 0:
                for arc in range(graph.start[node], graph.start[node + 1]):
                    if self.origin[graph.head[arc]] >= 0:
                        self._relax(graph.head[arc], node, graph.length_ms[arc])

    def _relax(self, sender: int, node: int, link_ms: float) -> None:
        if self.max_fanout[sender] > 0 and (self.crossing or self.ready_ms[node] < 0.0):
            reach_ms = self.reach_ms[sender] + self.fragments * self.send_ms[sender] + link_ms
            if reach_ms < self.reach_ms[node] or self.reach_ms[node] < 0.0:
                self.reach_ms[node] = reach_ms
                self.before[node] = sender
                self.hop_ms[node] = link_ms
                self.frontier.push(node, reach_ms)
