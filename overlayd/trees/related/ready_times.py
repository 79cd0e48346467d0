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
        self.frontier = Heap(count)

    def restart(self, notified: list[int]) -> None:
        for node in range(self.graph.node_count):
            self.ready_ms[node] = -1.0
        for node in notified:
            self.ready_ms[node] = 0.0

    def farthest(self, relays_only: bool) -> tuple[float, int]:
        """The waiting member of the group that would be reached last, with that time. It is -1 if none waits."""
        graph = self.graph
        for node in range(graph.node_count):
            self.reach_ms[node] = self.ready_ms[node]
            if self.ready_ms[node] >= 0.0:
                self.frontier.push(node, self.ready_ms[node])
        while self.frontier.size > 0:
            sender = self.frontier.pop()
            if self.max_fanout[sender] > 0:
                sent_ms = self.reach_ms[sender] + self.fragments * self.send_ms[sender]
                for arc in range(graph.start[sender], graph.start[sender + 1]):
                    node = graph.head[arc]
                    if self.ready_ms[node] >= 0.0 and not self.crossing:
                        continue
                    if sent_ms + graph.length_ms[arc] < self.reach_ms[node] or self.reach_ms[node] < 0.0:
                        self.reach_ms[node] = sent_ms + graph.length_ms[arc]
                        self.before[node] = sender
                        self.hop_ms[node] = graph.length_ms[arc]
                        self.frontier.push(node, self.reach_ms[node])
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
        for node in path[1:]:
            sender = self.before[node]
            self.ready_ms[sender] += self.fragments * self.send_ms[sender]
            self.ready_ms[node] = self.ready_ms[sender] + self.hop_ms[node]
        return path
