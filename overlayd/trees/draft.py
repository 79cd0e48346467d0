# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""A tree while an algorithm works on it."""

from __future__ import annotations

from array import array

from overlayd.trees.buffers import Buffers
from overlayd.trees.graph import Graph
from overlayd.trees.problem import MIN_MAX, Problem
from overlayd.trees.tree import Tree

NEAR_ARCS = 48


class Draft(Buffers):
    """A tree in flat arrays, which each algorithm extends with its own steps.

    `parent` is -1 outside the tree, and the source is its own parent. A node's children form a list from `first`
    through `after`, which ends at -1. `work` counts steps of about 10 ns.
    """

    def __init__(self, problem: Problem, objective: str) -> None:
        Buffers.__init__(self)
        self.graph: Graph = problem.graph
        self.start, self.head, self.length_ms = self.graph.start, self.graph.head, self.graph.length_ms
        self.node_count = self.graph.node_count
        self.source = problem.source
        self.min_max = objective == MIN_MAX
        self.later_fragments = problem.fragments - 1.0
        self.send_ms = self.lend_floats(problem.send_ms)
        self.max_fanout = self.lend_ints(problem.max_fanout)

        count = self.node_count
        self.receiver_count = len(problem.receivers)
        self.is_receiver = self.ints(count, 0)
        self.weight = self.floats(count, 0.0)
        self.total_weight = 0.0
        weights = self.lend_floats(problem.weights)
        receivers = self.lend_ints(array("i", problem.receivers))
        for at in range(self.receiver_count):
            self.is_receiver[receivers[at]] = 1
            self.weight[receivers[at]] = weights[receivers[at]]
            self.total_weight += weights[receivers[at]]

        self.parent = self.ints(count, -1)
        self.first = self.ints(count, -1)
        self.after = self.ints(count, -1)
        self.degree = self.ints(count, 0)
        self.hop_ms = self.floats(count, 0.0)  # of the link from the parent
        self.urgency = self.floats(count, 0.0)  # children are served in falling order of this
        self.time_ms = self.floats(count, 0.0)  # when the first fragment arrives
        self.period_ms = self.floats(count, 0.0)  # between fragments, as they arrive
        self.downward = self.ints(count, self.source)  # the tree's first `size` nodes, parents first
        self.size = 1
        self.parent[self.source] = self.source
        self.excess = 0
        self.delay_ms = 0.0
        self.work = 2 * count
        self.random_state, self.random_mask = 1, 0xFFFFFFFF

    def clear(self) -> None:
        for node in range(self.node_count):
            self.parent[node] = -1
            self.first[node] = -1
            self.degree[node] = 0
        self.parent[self.source] = self.source
        self.work += self.node_count >> 2

    def attach(self, node: int, parent: int, hop_ms: float) -> None:
        self.parent[node] = parent
        self.hop_ms[node] = hop_ms
        self.after[node] = self.first[parent]
        self.first[parent] = node
        self.degree[parent] += 1

    def detach(self, node: int) -> None:
        """Cuts the node from its parent. It keeps its children."""
        parent = self.parent[node]
        before = self.first[parent]
        if before == node:
            self.first[parent] = self.after[node]
        else:
            while self.after[before] != node:
                before = self.after[before]
            self.after[before] = self.after[node]
        self.degree[parent] -= 1
        self.parent[node] = -1

    def is_idle(self, node: int) -> bool:
        """Whether the node is a leaf of no use."""
        return self.degree[node] == 0 and not self.is_receiver[node] and node != self.source

    def overload(self, node: int, degree: int) -> int:
        """Squared, since a stream suffers less from several nodes a little over their bounds than from one far over."""
        over = max(0, degree - self.max_fanout[node])
        return over * over

    def sort_children(self, node: int) -> None:
        """An insertion sort, which takes one pass where little has changed."""
        last = self.first[node]
        if last < 0:
            return
        child = self.after[last]
        while child >= 0:
            urgency = self.urgency[child]
            if urgency <= self.urgency[last]:
                last = child
            else:
                self.after[last] = self.after[child]
                before = self.first[node]
                if urgency > self.urgency[before]:
                    self.after[child] = before
                    self.first[node] = child
                else:
                    while urgency <= self.urgency[self.after[before]]:
                        before = self.after[before]
                    self.after[child] = self.after[before]
                    self.after[before] = child
            child = self.after[last]

    def walk(self) -> None:
        """Fills `downward`."""
        at, size = 0, 1
        while at < size:
            child = self.first[self.downward[at]]
            at += 1
            while child >= 0:
                self.downward[size] = child
                size += 1
                child = self.after[child]
        self.size = size
        self.work += size

    def prune(self) -> None:
        """Drops the branches that lead to no receiver."""
        self.walk()
        for at in range(self.size - 1, 0, -1):
            if self.is_idle(self.downward[at]):
                self.detach(self.downward[at])

    def measure(self) -> None:
        """Gives every node's children their best order, and sets the times, `delay_ms` and `excess`.

        For the mean the child with most weight below it goes first. For the maximum it is the one whose subtree,
        with the link to it, takes longest (Brosh, Levin and Shavitt). The period does not depend on the order, so
        both stay optimal for many fragments.
        """
        self.walk()
        self.excess = 0
        for at in range(1, self.size):
            parent = self.parent[self.downward[at]]
            self.period_ms[self.downward[at]] = max(self.period_ms[parent], self.degree[parent] * self.send_ms[parent])
        for at in range(self.size - 1, -1, -1):
            node = self.downward[at]
            self.excess += self.overload(node, self.degree[node])
            self.rank(node)
        self.delay_ms = 0.0
        for at in range(self.size):
            node = self.downward[at]
            sent_ms = self.time_ms[node]
            whole_ms = sent_ms + self.later_fragments * self.period_ms[node]
            self.delay_ms = (
                max(self.delay_ms, whole_ms) if self.min_max else self.delay_ms + self.weight[node] * whole_ms
            )
            child = self.first[node]
            while child >= 0:
                sent_ms += self.send_ms[node]
                self.time_ms[child] = sent_ms + self.hop_ms[child]
                child = self.after[child]
        if not self.min_max and self.total_weight > 0.0:
            self.delay_ms /= self.total_weight
        self.work += 3 * self.size

    def rank(self, node: int) -> None:
        """Orders the node's children, and derives its urgency from theirs."""
        self.sort_children(node)
        child = self.first[node]
        if self.min_max:
            sent_ms, height_ms = 0.0, self.later_fragments * self.period_ms[node]
            while child >= 0:
                sent_ms += self.send_ms[node]
                height_ms = max(height_ms, sent_ms + self.urgency[child])
                child = self.after[child]
            self.urgency[node] = self.hop_ms[node] + height_ms
        else:
            self.urgency[node] = self.weight[node]
            while child >= 0:
                self.urgency[node] += self.urgency[child]
                child = self.after[child]

    def beats(self, other: Draft) -> bool:
        """Of two measured trees, the better keeps closer to the fan-out bounds, or else is quicker."""
        if self.excess != other.excess:
            return self.excess < other.excess
        return self.delay_ms < other.delay_ms * (1.0 - 1e-12)

    def copy(self, other: Draft) -> None:
        """Takes the shape and score of another measured draft of the same problem."""
        for node in range(self.node_count):
            self.parent[node] = other.parent[node]
            self.first[node] = other.first[node]
            self.after[node] = other.after[node]
            self.degree[node] = other.degree[node]
            self.hop_ms[node] = other.hop_ms[node]
        self.excess = other.excess
        self.delay_ms = other.delay_ms
        self.work += self.node_count >> 1

    def random(self, count: int) -> int:
        """One of 0..count-1, from a 32-bit linear congruential generator's upper bits."""
        self.random_state = (self.random_state * 1664525 + 1013904223) & self.random_mask
        return (self.random_state * count) >> 32

    def uniform(self, low: float, high: float) -> float:
        return low + (high - low) * self.random(1024) / 1024.0

    def near_end(self, node: int) -> int:
        """The end of the arcs worth scanning in a dense overlay."""
        return min(self.start[node + 1], self.start[node] + NEAR_ARCS)

    def advance(self, work: int) -> bool:
        """Runs the algorithm until `self.work` reaches `work`, and says whether it has ended."""
        return True

    def take_work(self) -> int:
        """The work done since this was last asked."""
        work = self.work
        self.work = 0
        return work

    def tree(self, ordered: bool) -> Tree:
        self.walk()
        children = {}
        for at in range(self.size):
            child = self.first[self.downward[at]]
            if child >= 0:
                row = []
                while child >= 0:
                    row.append(child)
                    child = self.after[child]
                children[self.downward[at]] = row
        self.work += 8 * self.size
        return Tree(children, ordered)
