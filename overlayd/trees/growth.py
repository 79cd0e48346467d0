# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""Earliest arrival: grow a tree by always attaching the node that can be reached soonest."""

from __future__ import annotations

from math import inf

from cython.cimports.libc.math import exp, log

from overlayd.trees.buffers import Heap
from overlayd.trees.draft import Draft
from overlayd.trees.problem import Problem
from overlayd.trees.tree import Tree

# How many of a node's first children count towards its reach, and how many neighbours a sender chooses from.
TURNS = 6
CHOICES = 64


class Growth(Draft):
    """Senders wait in a heap, each with its best neighbour outside the tree. Every receiver must be reachable.

    With sends that take no time, this is Dijkstra's algorithm. Left to itself it spends the first, most precious
    sends on whichever nodes are near. `rate_relays` and `set_bias` make it prefer those that will pass the event on
    well.
    """

    def __init__(self, problem: Problem, objective: str) -> None:
        Draft.__init__(self, problem, objective)
        self.senders = Heap(self.node_count)
        self.next_arc = self.ints(self.node_count, 0)
        self.chosen_arc = self.ints(self.node_count, 0)
        self.handicap_ms = self.floats(self.node_count, 0.0)  # a node counts as this much farther than it is
        self.was_attached = self.ints(self.node_count, 0)
        self.horizon_ms = 0.0
        self.reach = self.floats(self.node_count, 1.0)
        self.next_reach = self.floats(self.node_count, 1.0)
        self.top = self.floats(TURNS + 1, 0.0)
        self.copies = self.floats(self.node_count, 0.0)
        # What is left of an earlier tree, as lists of children.
        self.old_first = self.ints(self.node_count, -1)
        self.old_after = self.ints(self.node_count, -1)
        self.old_hop_ms = self.floats(self.node_count, 0.0)
        self.timed = False
        self.max_period_ms = 0.0
        self.missing = 0
        # Longer than any tree takes, so that a sender over its limit is used only when no other can be.
        self.last_resort_ms = self.node_count * (self.graph.longest_ms + max(problem.send_ms)) + 1.0

    def shortest_paths(self) -> None:
        """The shortest-path tree on link delays, in the best send order."""
        self.spread(self.source, self.receiver_count)
        self.prune()
        self.measure()

    def spread(self, root: int, receiver_count: int) -> None:
        """Shortest paths from `root` that avoid the source, until so many receivers have one."""
        self.clear()
        self.senders.clear()
        self.timed = False
        self.missing = receiver_count
        self.parent[root] = root
        self.time_ms[root] = 0.0
        self._enlist(root)
        self._run(0.0)

    def star(self) -> None:
        """A copy from the source to each receiver that it has a link to."""
        self.clear()
        for arc in range(self.start[self.source], self.start[self.source + 1]):
            if self.is_receiver[self.head[arc]]:
                self.attach(self.head[arc], self.source, self.length_ms[arc])
        self.measure()

    def grow(self, relay_share: float, max_period_ms: float) -> None:
        """Extends the present tree to all receivers.

        Args:
            relay_share: How much of a send to charge for a node that is no receiver. Most of those are pruned.
            max_period_ms: How long a node may take to serve all its children, if that can be helped.
        """
        self.measure()
        self.senders.clear()
        self.timed = True
        self.max_period_ms = max_period_ms
        self.missing = self.receiver_count
        for at in range(self.size):
            self.missing -= self.is_receiver[self.downward[at]]
        if self.missing > 0:
            for at in range(self.size):
                self._enlist(self.downward[at])
            self._run(relay_share)
        self.prune()
        self.measure()

    def spread_time_ms(self) -> float:
        """About how long the present tree takes to multiply by e the receivers that have the first fragment."""
        total_ms = 0.0
        for at in range(self.size):
            total_ms += self.is_receiver[self.downward[at]] * self.time_ms[self.downward[at]]
        e_foldings: float = log(self.receiver_count + 1.0)
        return 1e-9 + total_ms / self.receiver_count / e_foldings

    def rate_relays(self, horizon_ms: float, max_period_ms: float, hops: int) -> None:
        """Finds each node's `reach`: the receivers it could serve within so many hops, each worth exp(-t / horizon)."""
        self.horizon_ms = horizon_ms
        for node in range(self.node_count):
            self.reach[node] = self._own_worth(node)
        for _ in range(hops):
            for node in range(self.node_count):
                self.next_reach[node] = self._own_worth(node) + self._onward_reach(node, max_period_ms)
            self.reach, self.next_reach = self.next_reach, self.reach

    def set_bias(self, strength: float, noise: float) -> None:
        """Handicaps each node by the wait that would cost the best node as much reach, and at random."""
        most = 0.0
        for node in range(self.node_count):
            most = max(most, self.reach[node])
        for node in range(self.node_count):
            handicap = strength * log(most / self.reach[node]) + noise * self.random(1024) / 1024.0
            self.handicap_ms[node] = self.horizon_ms * handicap
            self.was_attached[node] = 0
        self.work += 2 * self.node_count

    def avoid_pruned(self) -> None:
        """Handicaps the nodes that the last `grow` wasted a send on."""
        for node in range(self.node_count):
            if self.was_attached[node] and self.parent[node] < 0:
                self.handicap_ms[node] += self.horizon_ms
            self.was_attached[node] = 0
        self.work += self.node_count >> 2

    def _own_worth(self, node: int) -> float:
        """1 for an average receiver. No node is worthless, since receivers may lie beyond the hops counted."""
        if self.min_max or self.total_weight == 0.0:
            return 0.02 + self.is_receiver[node]
        return 0.02 + self.weight[node] / self.total_weight * self.receiver_count

    def _onward_reach(self, node: int, max_period_ms: float) -> float:
        turns = min(TURNS, self.max_fanout[node])
        while turns > 1 and turns * self.send_ms[node] > max_period_ms:
            turns -= 1
        for at in range(turns):
            self.top[at] = 0.0
        rate = 1.0 / self.horizon_ms
        for arc in range(self.start[node], self.near_end(node)):
            lag = rate * self.length_ms[arc]
            # The cubic stands in for exp(lag), which costs more than the rest of this loop.
            reach = self.reach[self.head[arc]] / (1.0 + lag * (1.0 + lag * (0.5 + 0.25 * lag)))
            at = turns
            while at > 0 and self.top[at - 1] < reach:
                self.top[at] = self.top[at - 1]
                at -= 1
            self.top[at] = reach
        self.work += 4 + self.near_end(node) - self.start[node]
        discount, total = exp(-rate * self.send_ms[node]), 0.0
        for at in range(turns - 1, -1, -1):
            total = discount * (total + self.top[at])
        return total

    def repair(self, previous: Tree, max_period_ms: float) -> int:
        """Keeps what still holds of an earlier tree, and grows the rest. A branch that was cut off moves as a whole.

        Returns how many receivers had to be placed anew.
        """
        self.clear()
        for parent, children in previous.children.items():
            for child in children:
                arc = self.graph.find(parent, child)
                # Until the next `clear`, `parent` only marks the nodes that are someone's child already.
                if arc >= 0 and self.max_fanout[parent] > 0 and self.parent[child] < 0:
                    self.parent[child] = parent
                    self.old_after[child] = self.old_first[parent]
                    self.old_first[parent] = child
                    self.old_hop_ms[child] = self.length_ms[arc]
        self.clear()
        self.size = 1
        self._regraft(0)
        self.prune()
        placed = self.receiver_count
        for at in range(self.size):
            placed -= self.is_receiver[self.downward[at]]
            self.old_first[self.downward[at]] = -1
        self.work += 10 * self.size
        self.grow(0.0, max_period_ms)
        for node in range(self.node_count):
            self.old_first[node] = -1
        return placed

    def _regraft(self, at: int) -> None:
        """Gives the nodes of `downward`, from `at` on, their earlier subtrees back, and appends those to it."""
        while at < self.size:
            node = self.downward[at]
            at += 1
            child = self.old_first[node]
            while child >= 0:
                if self.parent[child] < 0:
                    self.attach(child, node, self.old_hop_ms[child])
                    self.time_ms[child] = (
                        self.time_ms[node] + self.hop_ms[child] + self.degree[node] * self.send_ms[node]
                    )
                    self.downward[self.size] = child
                    self.size += 1
                child = self.old_after[child]

    def _run(self, relay_share: float) -> None:
        while self.missing > 0 and self.senders.size > 0:
            sender = self.senders.pop()
            arc = self.chosen_arc[sender]
            node = self.head[arc]
            if self.parent[node] < 0:
                self.attach(node, sender, self.length_ms[arc])
                self.time_ms[node] = self._sent_ms(sender) + self.length_ms[arc]
                self.copies[sender] += 1.0 if self.is_receiver[node] else relay_share
                self.was_attached[node] = 1
                self.downward[1] = node
                self.size = 2
                self._regraft(1)
                for at in range(1, self.size):
                    self.missing -= self.is_receiver[self.downward[at]]
                    self._enlist(self.downward[at])
            self._offer(sender)

    def _enlist(self, node: int) -> None:
        if self.max_fanout[node] > 0:
            self.next_arc[node] = self.start[node]
            self.copies[node] = self.degree[node]
            self._offer(node)

    def _sent_ms(self, sender: int) -> float:
        """When the sender's next copy would have left it."""
        if self.timed:
            return self.time_ms[sender] + (self.copies[sender] + 1.0) * self.send_ms[sender]
        return self.time_ms[sender]

    def _choose(self, sender: int, arc: int, end: int) -> float:
        """Sets `chosen_arc` to the one of these that is shortest with its handicap, and returns that length."""
        self.chosen_arc[sender] = first = arc
        least_ms = self.length_ms[arc] + self.handicap_ms[self.head[arc]]
        while arc < end and self.length_ms[arc] < least_ms:
            node = self.head[arc]
            if self.length_ms[arc] + self.handicap_ms[node] < least_ms and self.parent[node] < 0:
                self.chosen_arc[sender], least_ms = arc, self.length_ms[arc] + self.handicap_ms[node]
            arc += 1
        self.work += (arc - first) >> 2
        return least_ms

    def _offer(self, sender: int) -> None:
        arc, end = self.next_arc[sender], self.start[sender + 1]
        while arc < end and self.parent[self.head[arc]] >= 0:
            arc += 1
        self.work += 6 + ((arc - self.next_arc[sender]) >> 2)
        self.next_arc[sender] = arc
        if arc == end:
            return
        key = self._sent_ms(sender) + self._choose(sender, arc, min(end, arc + CHOICES))
        if self.timed:
            copies = self.copies[sender] + 1.0
            if copies > self.max_fanout[sender]:
                key += self.last_resort_ms * 2.0 * (copies - self.max_fanout[sender] + 1.0)
            elif copies * self.send_ms[sender] > self.max_period_ms:
                key += self.last_resort_ms * (2.0 - self.max_period_ms / (copies * self.send_ms[sender]))
        self.senders.push(sender, key)


def in_best_order(problem: Problem, tree: Tree, objective: str) -> Tree:
    """The same tree, less any branch without a receiver, with each node's children in the best order."""
    growth = Growth(problem, objective)
    growth.repair(tree, inf)
    return growth.tree(True)
