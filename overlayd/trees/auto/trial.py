# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""A tree on which a change can be tried, scored and taken back, in time proportional to its depth."""

from __future__ import annotations

from cython.cimports.libc.math import exp

from overlayd.trees.draft import Draft
from overlayd.trees.problem import Problem

MAX_MOVES = 64


class Trial(Draft):
    """`cost` adds up over subtrees, so a change is scored along the ancestors of the nodes that it touches.

    For the mean it is the weighted sum of the receivers' delays. For the maximum it is Σ exp(β·delay), which, unlike
    the maximum itself, rewards every receiver that is brought forward. Either way the best send order is by falling
    `urgency`: the subtree's weight, or its cost.

    Call `rescore`, then `move` any nodes, then `keep` or `undo`, with or without a `score` before.
    """

    def __init__(self, problem: Problem, objective: str) -> None:
        Draft.__init__(self, problem, objective)
        count = self.node_count
        self.beta = 0.0
        self.cost = self.floats(count, 0.0)
        self.send_factor = self.floats(count, 1.0)  # exp(β·send_ms)

        self.move_count = 0
        self.moved = self.ints(MAX_MOVES, 0)
        self.old_parent = self.ints(MAX_MOVES, 0)
        self.old_hop_ms = self.floats(MAX_MOVES, 0.0)

        self.touched_count = 0
        self.touched = self.ints(count, 0)
        self.waiting = self.ints(count, -1)  # touched children yet to be scored; -1 for a node that is untouched
        self.old_cost = self.floats(count, 0.0)
        self.old_urgency = self.floats(count, 0.0)
        self.old_period_ms = self.floats(count, 0.0)
        self.stack = self.ints(count, 0)

    def rescore(self, beta: float) -> None:
        """Scores a measured tree afresh."""
        self.beta = beta
        for at in range(self.size - 1, -1, -1):
            node = self.downward[at]
            if self.min_max:
                self.send_factor[node] = self.factor(self.send_ms[node])
            self._score_node(node)
        self.work += 3 * self.size

    def factor(self, time_ms: float) -> float:
        """exp(β·time_ms), kept finite. A product that overflows only gets its change refused."""
        factor: float = exp(min(self.beta * time_ms, 700.0))
        return factor

    def move(self, node: int, parent: int, hop_ms: float) -> bool:
        """Hangs the node and its subtree from another parent, or from none for -1. False if the journal is full."""
        if self.move_count == MAX_MOVES:
            return False
        self.moved[self.move_count] = node
        self.old_parent[self.move_count] = self.parent[node]
        self.old_hop_ms[self.move_count] = self.hop_ms[node]
        self.move_count += 1
        self._rehang(node, parent, hop_ms)
        return True

    def drop_idle(self) -> bool:
        """Takes out the relays that the moves so far left without children."""
        at = 0
        while at < self.move_count:
            node = self.old_parent[at]
            at += 1
            if node >= 0 and self.parent[node] >= 0 and self.is_idle(node) and not self.move(node, -1, 0.0):
                return False
        return True

    def score(self) -> float:
        """The cost after the moves, which must have left a tree."""
        for at in range(self.move_count):
            node = self.moved[at]
            if self.parent[node] >= 0:
                if self.min_max and self.old_parent[at] < 0 and not self.is_receiver[node]:
                    self.send_factor[node] = self.factor(self.send_ms[node])
                self._touch(node)
                self._pace(self.parent[node])
            node = self.old_parent[at]
            if node >= 0 and self.parent[node] >= 0:
                self._touch(node)
                self._pace(node)
        # Children before parents: a node is scored once its last touched child is.
        ready = 0
        for at in range(self.touched_count):
            if self.waiting[self.touched[at]] == 0:
                self.stack[ready] = self.touched[at]
                ready += 1
        for at in range(ready):
            node = self.stack[at]
            while self.waiting[node] == 0:
                self._score_node(node)
                self.work += 3 + (self.degree[node] >> 1)
                if node == self.source:
                    break
                node = self.parent[node]
                self.waiting[node] -= 1
        return self.cost[self.source]

    def keep(self) -> None:
        for at in range(self.touched_count):
            self.waiting[self.touched[at]] = -1
        self.touched_count = self.move_count = 0

    def undo(self) -> None:
        for at in range(self.touched_count):
            node = self.touched[at]
            self.cost[node] = self.old_cost[node]
            self.urgency[node] = self.old_urgency[node]
            self.period_ms[node] = self.old_period_ms[node]
        for at in range(self.move_count - 1, -1, -1):
            self._rehang(self.moved[at], self.old_parent[at], self.old_hop_ms[at])
        self.keep()

    def _rehang(self, node: int, parent: int, hop_ms: float) -> None:
        former = self.parent[node]
        if former >= 0:
            self.detach(node)
            self.excess -= self._next_overload(former)
        if parent >= 0:
            self.excess += self._next_overload(parent)
            self.attach(node, parent, hop_ms)
        self.work += 2

    def _next_overload(self, node: int) -> int:
        """What one more child adds to `overload`."""
        return max(0, 2 * (self.degree[node] - self.max_fanout[node]) + 1)

    def _touch(self, node: int) -> None:
        """Marks the node and its ancestors to be scored, and remembers their values."""
        waiting = 0
        while self.waiting[node] < 0:
            self.waiting[node] = waiting
            self.touched[self.touched_count] = node
            self.touched_count += 1
            self.old_cost[node] = self.cost[node]
            self.old_urgency[node] = self.urgency[node]
            self.old_period_ms[node] = self.period_ms[node]
            if node == self.source:
                return
            node = self.parent[node]
            waiting = 1
        self.waiting[node] += waiting

    def _pace(self, node: int) -> None:
        """Hands the period between fragments down from a node, as far as it changes."""
        self.stack[0] = node
        height = 1 if self.later_fragments > 0.0 else 0
        while height > 0:
            height -= 1
            node = self.stack[height]
            period_ms = max(self.period_ms[node], self.degree[node] * self.send_ms[node])
            child = self.first[node]
            while child >= 0:
                if self.period_ms[child] != period_ms:
                    self._touch(child)
                    self.period_ms[child] = period_ms
                    self.stack[height] = child
                    height += 1
                child = self.after[child]
            self.work += 1

    def _score_node(self, node: int) -> None:
        child = self.first[node]
        if self.degree[node] > 1:
            self.sort_children(node)
            child = self.first[node]
        tail_ms = self.later_fragments * self.period_ms[node]
        if self.min_max:
            cost, turn_factor = 0.0, 1.0
            if self.is_receiver[node]:
                cost = self.factor(tail_ms) if tail_ms > 0.0 else 1.0
            while child >= 0:
                turn_factor *= self.send_factor[node]
                cost += turn_factor * self.cost[child]
                child = self.after[child]
            self.cost[node] = self.urgency[node] = cost * self.factor(self.hop_ms[node])
        else:
            weight, sent_ms = self.weight[node], 0.0
            cost = weight * tail_ms
            while child >= 0:
                sent_ms += self.send_ms[node]
                weight += self.urgency[child]
                cost += self.cost[child] + self.urgency[child] * sent_ms
                child = self.after[child]
            self.urgency[node] = weight
            self.cost[node] = cost + weight * self.hop_ms[node]
