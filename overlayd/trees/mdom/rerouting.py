# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The steps of MSDOM-f and MMDOM-f, which move nodes of a tree to other neighbours' paths (Fig. 2 of the paper)."""

from __future__ import annotations

from collections.abc import Sequence
from math import log

from overlayd.trees.draft import Draft
from overlayd.trees.mdom.routing_table import RoutingTable
from overlayd.trees.problem import MIN_MAX, MIN_SUM, Paths, Problem


class Rerouting(Draft):
    """Takes a node out of the tree, and tries each path in the routing table for attaching it again.

    The part of such a path that lies outside the tree is called a way. It is the first `length` nodes in `way`, from
    the node itself backwards, and its last is to hang from `joint`.
    """

    def __init__(self, problem: Problem, objective: str, paths: Paths, shortest: Draft) -> None:
        Draft.__init__(self, problem, objective)
        self.paths = paths
        self.table = paths if isinstance(paths, RoutingTable) and paths.is_for(problem) else None
        self.offered: Sequence[Sequence[int]] = ()
        self.way = self.ints(self.node_count, 0)
        self.way_ms = self.floats(self.node_count, 0.0)
        self.best_way = self.ints(self.node_count, 0)
        self.best_way_ms = self.floats(self.node_count, 0.0)
        self.length = self.joint = self.best_length = self.best_joint = 0
        self.tried = self.ints(self.node_count, 0)  # the round in which a node was last tried as the parent
        self.round = 0
        self.choices = self.ints(self.node_count, 0)
        self.copy(shortest)
        self.measure()

    def take_out(self, node: int) -> None:
        """Detaches the node, and the relays that served only it. Its old way is the best one so far."""
        self.length = 0
        while self.length == 0 or self.is_idle(node):
            self.way[self.length] = node
            self.way_ms[self.length] = self.hop_ms[node]
            self.length += 1
            self.joint = self.parent[node]
            self.detach(node)
            node = self.joint
        self.round += 1
        self.keep_way()

    def keep_way(self) -> None:
        self.best_length, self.best_joint = self.length, self.joint
        for at in range(self.length):
            self.best_way[at], self.best_way_ms[at] = self.way[at], self.way_ms[at]

    def recall_way(self) -> None:
        self.length, self.joint = self.best_length, self.best_joint
        for at in range(self.length):
            self.way[at], self.way_ms[at] = self.best_way[at], self.best_way_ms[at]

    def put_in(self) -> None:
        for at in range(self.length):
            self.attach(self.way[at], self.way[at + 1] if at + 1 < self.length else self.joint, self.way_ms[at])

    def list_choices(self, node: int) -> int:
        """Puts the numbers of the node's paths in `choices`, and returns their count."""
        if self.table is None:
            self.offered = self.paths(node)
            count = min(len(self.offered), self.node_count)
            for choice in range(count):
                self.choices[choice] = choice
            self.work += 150 * count
            return count
        # Most paths end in the same few links. Where such a link starts in the tree, one of them stands for all.
        count = 0
        for choice in range(self.table.width):
            before = self.table.before[node * self.table.width + choice]
            if before >= 0:
                self.choices[count] = choice
                count += self.tried[before] != self.round
                self.tried[before] = self.round if self.parent[before] >= 0 else 0
        self.work += (self.table.width >> 2) + 2 * count
        return count

    def trace(self, node: int, choice: int) -> bool:
        """Follows a path back to its last node in the tree. False if it is unusable."""
        self.length = 0
        if self.table is None:
            return self._trace_offered(node, self.offered[choice])
        while self.parent[node] < 0:
            cell = node * self.table.width + choice
            self.way[self.length] = node
            self.way_ms[self.length] = self.table.hop_ms[cell]
            self.length += 1
            node = self.table.before[cell]
            if node < 0:
                return False
        self.joint = node
        return True

    def _trace_offered(self, node: int, path: Sequence[int]) -> bool:
        """A running node's table may be out of step with its graph, so every hop is checked."""
        hops = [self.source, *path]
        if len(set(hops)) < len(hops) or hops.pop() != node:
            return False
        while self.parent[node] < 0:
            before = hops.pop()
            arc = self.graph.find(node, before)
            if arc < 0 or self.max_fanout[before] == 0:
                return False
            self.way[self.length] = node
            self.way_ms[self.length] = self.length_ms[arc]
            self.length += 1
            node = before
        self.joint = node
        return True

    def way_delay_ms(self) -> float:
        """From a copy leaving the joint to its arrival. Each relay on the way has one child."""
        delay_ms = self.way_ms[0]
        for at in range(1, self.length):
            delay_ms += self.way_ms[at] + self.send_ms[self.way[at]]
        return delay_ms


class TopDown(Rerouting):
    """MSDOM-f. `urgency` is the paper's g: the weight of the receivers in a node's subtree."""

    def __init__(self, problem: Problem, paths: Paths, shortest: Draft) -> None:
        Rerouting.__init__(self, problem, MIN_SUM, paths, shortest)
        # The paper's recursion: `family` is the children being tried, and `stack` the nodes whose children are next.
        self.stack = self.ints(self.node_count, self.source)
        self.stacked = self.ints(self.node_count, 0)
        self.family = self.ints(self.node_count, 0)
        self.height = 1
        self.family_size = self.family_done = 0

    def advance(self, work: int) -> bool:
        while self.work < work:
            if self.family_done < self.family_size:
                self._reroute(self.family[self.family_done])
                self.family_done += 1
                continue
            for at in range(self.family_size - 1, -1, -1):
                if not self.stacked[self.family[at]]:
                    self.stacked[self.family[at]] = 1
                    self.stack[self.height] = self.family[at]
                    self.height += 1
            if self.height == 0:
                return True
            self.height -= 1
            self._gather_children(self.stack[self.height])
        return False

    def _gather_children(self, node: int) -> None:
        self.sort_children(node)
        self.family_size = self.family_done = 0
        child = self.first[node]
        while child >= 0:
            self.family[self.family_size] = child
            self.family_size += 1
            child = self.after[child]
        self.work += 2 + self.family_size

    def _reroute(self, node: int) -> None:
        if self.parent[node] < 0:
            return  # a relay that a sibling's move left idle
        moved = self.urgency[node]
        self._add_weight(self.parent[node], -moved)
        self.take_out(node)
        least = self._cost(moved) * (1.0 - 1e-12)
        for at in range(self.list_choices(node)):
            if self.trace(node, self.choices[at]):
                cost = self._cost(moved)
                if 0.0 <= cost < least:
                    least = cost
                    self.keep_way()
        self.recall_way()
        self.put_in()
        for at in range(1, self.length):
            self.urgency[self.way[at]] = moved
        self._add_weight(self.joint, moved)

    def _add_weight(self, node: int, weight: float) -> None:
        self.urgency[node] += weight
        while node != self.source:
            node = self.parent[node]
            self.urgency[node] += weight

    def _cost(self, moved: float) -> float:
        """What the present way adds to the sum of Eq. 2, or -1 if it starts within the subtree that is moving."""
        node = self.joint
        half_ms = 0.5 * self.send_ms[node]
        held_up = half_ms * max(0.0, self.urgency[node] - self.weight[node])
        time_ms = half_ms * (self.degree[node] + 2) + self.way_delay_ms()
        while node != self.source:
            time_ms += self.hop_ms[node]
            node = self.parent[node]
            if node < 0:
                return -1.0
            time_ms += 0.5 * self.send_ms[node] * (self.degree[node] + 1)
            self.work += 1
        return moved * time_ms + held_up


class FarthestLeaf(Rerouting):
    """MMDOM-f. `urgency` is the paper's h with the link to the node, so the source's is the tree's delay."""

    def __init__(self, problem: Problem, paths: Paths, shortest: Draft) -> None:
        Rerouting.__init__(self, problem, MIN_MAX, paths, shortest)
        self.refinings_left = int(self.node_count / log(self.node_count))

    def advance(self, work: int) -> bool:
        while self.refinings_left > 0 and self.work < work:
            self.refinings_left = self.refinings_left - 1 if self._reroute(self._farthest_leaf()) else 0
        return self.refinings_left == 0

    def _farthest_leaf(self) -> int:
        node = self.source
        while self.first[node] >= 0:
            child, send_ms = self.first[node], self.send_ms[node]
            sent_ms, most_ms = 0.0, -1.0
            while child >= 0:
                sent_ms += send_ms
                if sent_ms + self.urgency[child] > most_ms:
                    node, most_ms = child, sent_ms + self.urgency[child]
                child = self.after[child]
        return node

    def _reroute(self, leaf: int) -> bool:
        before_ms = least_ms = self.urgency[self.source] * (1.0 - 1e-12)
        self.take_out(leaf)
        without_ms = self._rank_upward(self.joint)
        for at in range(self.list_choices(leaf)):
            if least_ms > without_ms and self.trace(leaf, self.choices[at]) and self._soonest_ms() < least_ms:
                self.put_in()
                delay_ms = self._rank_upward(leaf)
                for hop in range(self.length):
                    self.detach(self.way[hop])
                self._rank_upward(self.joint)
                if delay_ms < least_ms:
                    least_ms = delay_ms
                    self.keep_way()
        self.recall_way()
        self.put_in()
        self._rank_upward(leaf)
        return least_ms < before_ms

    def _soonest_ms(self) -> float:
        """When the present way would arrive if it were served first at every hop."""
        node = self.joint
        time_ms = self.send_ms[node] + self.way_delay_ms()
        while node != self.source:
            time_ms += self.hop_ms[node] + self.send_ms[self.parent[node]]
            node = self.parent[node]
            self.work += 1
        return time_ms

    def _rank_upward(self, node: int) -> float:
        """Returns the tree's delay."""
        while True:
            self.rank(node)
            self.work += 1 + (self.degree[node] >> 1)
            if node == self.source:
                return self.urgency[node]
            node = self.parent[node]
