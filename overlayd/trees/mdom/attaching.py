# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The steps of MSDOM-e and MMDOM-e, which build a tree outwards from the source (Fig. 1 of the paper)."""

from __future__ import annotations

from math import inf

from overlayd.trees.buffers import Heap
from overlayd.trees.draft import Draft
from overlayd.trees.problem import MIN_MAX, MIN_SUM, Problem


class CheapestFirst(Draft):
    """MSDOM-e. Only a sender's nearest outside neighbour can be its cheapest, so a round is one pass over the tree.

    `downward` lists the nodes as they were attached.
    """

    def __init__(self, problem: Problem) -> None:
        Draft.__init__(self, problem, MIN_SUM)
        self.missing = self.receiver_count
        self.descendants = self.ints(self.node_count, 0)
        self.next_arc = self.ints(self.node_count, 0)
        self.nearest = self.ints(self.node_count, -1)
        self.nearest_ms = self.floats(self.node_count, inf)
        self.sent_ms = self.floats(self.node_count, 0.0)  # when a copy is expected to have left
        self.never_ms = inf
        self._enlist(self.source)

    def advance(self, work: int) -> bool:
        while self.missing > 0 and self.work < work:
            sender = self._cheapest_sender()
            node = self.nearest[sender]
            self.attach(node, sender, self.nearest_ms[sender])
            self.downward[self.size] = node
            self.size += 1
            self.missing -= self.is_receiver[node]
            self._enlist(node)
            while node != self.source:
                node = self.parent[node]
                self.descendants[node] += 1
            self.work += self.size >> 1
        return self.missing == 0

    def _enlist(self, node: int) -> None:
        self.next_arc[node] = self.start[node] if self.max_fanout[node] > 0 else self.start[node + 1]
        self._look_further(node)

    def _look_further(self, node: int) -> None:
        arc, end = self.next_arc[node], self.start[node + 1]
        while arc < end and self.parent[self.head[arc]] >= 0:
            arc += 1
        self.work += 1 + ((arc - self.next_arc[node]) >> 2)
        self.next_arc[node] = arc
        self.nearest[node] = self.head[arc] if arc < end else -1
        self.nearest_ms[node] = self.length_ms[arc] if arc < end else self.never_ms

    def _cheapest_sender(self) -> int:
        best, least_ms = self.source, self.never_ms
        for at in range(self.size):
            node = self.downward[at]
            half_ms = 0.5 * self.send_ms[node]
            time_ms = self.sent_ms[self.parent[node]] + self.hop_ms[node] if at else 0.0
            self.sent_ms[node] = time_ms + half_ms * (self.degree[node] + 1)
            # One more child makes it, and all that hang below its parent, expect half a send more.
            base_ms = self.sent_ms[node] + half_ms * (self.descendants[node] + 1)
            if base_ms + self.nearest_ms[node] < least_ms:
                if self.parent[self.nearest[node]] >= 0:
                    self._look_further(node)
                if base_ms + self.nearest_ms[node] < least_ms:
                    best, least_ms = node, base_ms + self.nearest_ms[node]
        return best


class FarthestFirst(Draft):
    """MMDOM-e, with the distances kept from round to round.

    `ready_ms` is the paper's `dist` for a node outside the tree: the soonest that it could be reached. Attaching a
    path only makes the nodes on it later senders. So the distances that change are among those whose paths left the
    tree at the same node, and only these are found again.
    """

    def __init__(self, problem: Problem) -> None:
        Draft.__init__(self, problem, MIN_MAX)
        self.missing = self.receiver_count
        self.never_ms = inf
        self.ready_ms = self.floats(self.node_count, inf)
        self.sent_ms = self.floats(self.node_count, inf)  # when one more copy would have left; never, if unsettled
        self.via = self.ints(self.node_count, -1)
        self.exit = self.ints(self.node_count, self.source)  # where the path leaves the tree
        self.outside = self.ints(self.node_count, 0)
        self.outside_count = self.node_count
        self.stale = self.ints(self.node_count, 0)
        self.unsettled = Heap(self.node_count)
        for node in range(self.node_count):
            self.outside[node] = node
        self.ready_ms[self.source] = 0.0
        self.sent_ms[self.source] = self.send_ms[self.source]
        self.changed_exit = self.source

    def advance(self, work: int) -> bool:
        while self.missing > 0 and self.work < work:
            self._settle(self._forget(self.changed_exit))
            node = self._farthest_receiver()
            self.changed_exit = self.exit[node]
            while self.parent[node] < 0:
                sender = self.via[node]
                self.attach(node, sender, self.hop_ms[node])
                self.missing -= self.is_receiver[node]
                self.sent_ms[sender] += self.send_ms[sender]
                node = sender
        return self.missing == 0

    def _forget(self, changed_exit: int) -> int:
        """Lists in `stale` the outside nodes whose paths leave the tree there, and returns their count."""
        kept, stale_count = 0, 0
        for at in range(self.outside_count):
            node = self.outside[at]
            if self.parent[node] < 0:
                self.outside[kept] = node
                kept += 1
                if self.exit[node] == changed_exit:
                    self.stale[stale_count] = node
                    stale_count += 1
                    self.sent_ms[node] = self.never_ms
        self.outside_count = kept
        self.work += 1 + (kept >> 1)
        return stale_count

    def _settle(self, stale_count: int) -> None:
        """Dijkstra's algorithm among the stale nodes, each starting from its best settled neighbour."""
        for at in range(stale_count):
            node = self.stale[at]
            self.ready_ms[node] = self.never_ms
            self.exit[node] = -1
            for arc in range(self.start[node], self.start[node + 1]):
                if self.sent_ms[self.head[arc]] + self.length_ms[arc] < self.ready_ms[node]:
                    self._reach(node, self.head[arc], self.length_ms[arc])
            if self.ready_ms[node] < self.never_ms:
                self.unsettled.push(node, self.ready_ms[node])
            self.work += 8 + ((self.start[node + 1] - self.start[node]) >> 1)
        while self.unsettled.size > 0:
            node = self.unsettled.pop()
            sender = self.via[node]
            self.exit[node] = sender if self.parent[sender] >= 0 else self.exit[sender]
            if self.max_fanout[node] > 0:
                sent_ms = self.sent_ms[node] = self.ready_ms[node] + self.send_ms[node]
                for arc in range(self.start[node], self.start[node + 1]):
                    other = self.head[arc]
                    if self.exit[other] < 0 and sent_ms + self.length_ms[arc] < self.ready_ms[other]:
                        self._reach(other, node, self.length_ms[arc])
                        self.unsettled.push(other, self.ready_ms[other])

    def _reach(self, node: int, sender: int, hop_ms: float) -> None:
        self.ready_ms[node] = self.sent_ms[sender] + hop_ms
        self.via[node] = sender
        self.hop_ms[node] = hop_ms

    def _farthest_receiver(self) -> int:
        farthest, most_ms = -1, -1.0
        for at in range(self.outside_count):
            node = self.outside[at]
            if self.ready_ms[node] > most_ms and self.is_receiver[node]:
                farthest, most_ms = node, self.ready_ms[node]
        return farthest
