# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""Simulated annealing on a tree, with moves aimed by an estimate of what each would cost."""

from __future__ import annotations

from array import array
from math import inf

from cython.cimports.libc.math import exp, log, sqrt

from overlayd.trees.auto.trial import Trial
from overlayd.trees.draft import Draft
from overlayd.trees.problem import Problem

# All of these were set by measurement, on overlays of 64 to 1,000 nodes.
COLD = 0.01  # the last temperature, as a share of one receiver's delay
SOFT, SHARP = 12.0, 90.0  # the first and last β, times the tree's delay
ROUND_WORK_PER_NODE = 60  # between exact measurements, on which the estimates rest
MAX_NEW_RELAYS = 8  # in a row
MAX_SHED_CHILDREN = 3
# Chances, in percent.
PICK_PARENT, PICK_NEAR, UNAIMED = 30, 40, 8
DISSOLVE, TURN_AROUND, GO_ALONE, EVICT, ADOPT = 20, 15, 12, 45, 50

NEVER_MS = inf
FULL_MS = 1e30  # dearer than any parent that has room
# Equally likely values of an exponential variate with mean 1.
_LUCK = array("d", [-log((step + 0.5) / 256) for step in range(256)])


class Annealing(Trial):
    """Improves a tree. `best` is the best one seen, by the true objective.

    A change that goes further over the fan-out bounds is always refused, and one that comes closer always kept.
    Within a round `time_ms` is an estimate, also for the nodes outside the tree.
    """

    def __init__(self, problem: Problem, objective: str) -> None:
        Trial.__init__(self, problem, objective)
        self.best = Draft(problem, objective)
        self.luck = self.lend_floats(_LUCK)
        self.next_outsider = 0
        self.budget = self.spent = self.round_left = 0
        self.hot = self.temperature = 0.0
        for node in range(self.node_count):
            self.time_ms[node] = NEVER_MS
        self.time_ms[self.source] = 0.0

    def begin(self, start: Draft, budget: int, hot: float) -> None:
        """Starts from a measured tree, to cool from `hot` over `budget` units of work."""
        self.copy(start)
        self.best.copy(start)
        self.budget, self.spent, self.round_left = budget, 0, 0
        self.hot = hot
        self.measure()

    def advance(self, work: int) -> bool:
        while self.work < work:
            began = self.work
            if self.round_left <= 0:
                if self.spent >= self.budget or self.best.delay_ms + self.best.excess == 0.0:
                    return True
                self._begin_round()
            round_end = self.work + self.round_left
            while self.work < min(round_end, work):
                self._try_change()
            self.round_left = round_end - self.work
            if self.round_left <= 0:
                self.measure()
                if self.beats(self.best):
                    self.best.copy(self)
            self.spent += self.work - began
        return False

    def _begin_round(self) -> None:
        self.round_left = min(ROUND_WORK_PER_NODE * self.size, self.budget - self.spent)
        progress = (self.spent + self.round_left) / (self.budget + 1.0)
        self.temperature = self.hot * exp(progress * log(COLD / self.hot)) / self.receiver_count
        sharpness = SOFT * exp(progress * log(SHARP / SOFT))
        if self.min_max:
            self.temperature *= sharpness
        self.rescore(sharpness / (self.delay_ms + 1e-9))
        if self.size < self.node_count:
            self._rank_outsiders()

    def _rank_outsiders(self) -> None:
        """Renews, for some nodes outside the tree, the estimate of how soon they could have the event."""
        # A new relay is served after most of its siblings. Hoping for the first turn aims moves at busy nodes.
        patience = self.uniform(0.5, 1.1)
        end = self.work + 4 * self.size
        while self.work < end:
            node = self.next_outsider
            self.next_outsider = (node + 1) % self.node_count
            self.work += 1
            if self.parent[node] < 0 and self.max_fanout[node] > 0:
                time_ms = NEVER_MS
                for arc in range(self.start[node], self.near_end(node)):
                    other = self.head[arc]
                    if self.max_fanout[other] > 0:
                        wait_ms = self.send_ms[other] * (1.0 + patience * self.degree[other])
                        time_ms = min(time_ms, self.time_ms[other] + wait_ms + self.length_ms[arc])
                self.time_ms[node] = time_ms
                self.work += (self.near_end(node) - self.start[node]) >> 1

    def _try_change(self) -> None:
        self.work += 5
        node = self._pick_node()
        if self.parent[node] < 0:
            return
        cost, excess = self.cost[self.source], self.excess
        # Moving a large subtree changes the cost by much, so the top of the tree would freeze long before the rest.
        scale = sqrt(max(1.0, self._share(node) * self.receiver_count))
        allowed = self.temperature * scale * self.luck[self.random(256)]
        if (
            self._change(node, allowed)
            and self.drop_idle()
            and self.excess <= excess
            and self.score() <= (cost * (1.0 + allowed) if self.excess == excess else 1e300)
        ):
            self.keep()
        elif self.move_count > 0:
            self.undo()

    def _share(self, node: int) -> float:
        """How much of the objective depends on the node, from 0 to 1."""
        if self.min_max:
            sent_ms = self.time_ms[node] - self.hop_ms[node]
            return min(1.0, self.cost[node] * self.factor(sent_ms) / self.cost[self.source])
        return self.urgency[node] / (self.total_weight + 1e-300)

    def _pick_node(self) -> int:
        """Any node, but more often one that many receivers, or late ones, depend on."""
        node = self.downward[1 + self.random(self.size - 1)]
        if self.min_max:
            for _ in range(self.random(3)):
                other = self.downward[1 + self.random(self.size - 1)]
                if self.time_ms[other] > self.time_ms[node]:
                    node = other
        while self._chance(PICK_PARENT) and self.parent[node] >= 0 and self.parent[node] != self.source:
            node = self.parent[node]
        return node

    def _chance(self, percent: int) -> bool:
        return self.random(100) < percent

    def _change(self, node: int, allowed: float) -> bool:
        """Makes one of the moves. False if it led nowhere, and may have left something other than a tree."""
        if not self.is_receiver[node] and self._chance(DISSOLVE):
            return self._shed_children(node)
        arcs = self.start[node + 1] - self.start[node]
        arc = self.start[node] + self.random(1 + self.random(arcs) if self._chance(PICK_NEAR) else arcs)
        target, former = self.head[arc], self.parent[node]
        if self.max_fanout[target] == 0 or target == former:
            return False
        if not self._is_promising(node, arc, allowed) and not self._chance(UNAIMED):
            return False
        if self.parent[target] < 0:
            self.move(node, target, self.length_ms[arc])
            placed = self._rehome(target, former if self._chance(50) else -1, self.urgency[node])
            return placed and (not self._chance(ADOPT) or self._adopt(target))
        if self._chance(TURN_AROUND):
            return self._turn_around(node, arc)
        if self.is_receiver[node] and self._chance(GO_ALONE) and not self._shed_children(node):
            return False
        return self._push_in(node, arc)

    def _is_promising(self, node: int, arc: int, allowed: float) -> bool:
        """Whether the move could cost little enough, were the node served first and its siblings a send sooner."""
        target, former = self.head[arc], self.parent[node]
        if self.degree[former] > self.max_fanout[former]:
            return True
        later_ms = self.time_ms[target] + self.send_ms[target] + self.length_ms[arc]
        later_ms -= self.time_ms[node] + self.send_ms[former]
        if self.later_fragments > 0.0:
            if self.degree[former] > 1 and self.period_ms[node] > self.period_ms[former]:
                later_ms -= self.later_fragments * self.send_ms[former]
            elif self.parent[target] >= 0:
                later_ms += self.later_fragments * (self.period_ms[target] - self.period_ms[node])
        if later_ms <= 0.0:
            return True
        if self.min_max:
            return later_ms * self.beta * self._share(node) < allowed
        return later_ms * self.urgency[node] < allowed * self.cost[self.source]

    def _push_in(self, node: int, arc: int) -> bool:
        """Hangs the node from the arc's far end. One child there may have to leave, perhaps to swap places with it."""
        target = self.head[arc]
        if not self.move(node, -1, 0.0) or not self._is_rooted(target):
            return False
        evicted = -1
        if self.degree[target] >= self.max_fanout[target] or self._chance(EVICT):
            evicted = self.first[target]
            for _ in range(self.random(self.degree[target])):
                evicted = self.after[evicted]
        if not self.move(node, target, self.length_ms[arc]):
            return False
        if evicted < 0:
            return True
        # The node is a likely new parent for the child whose turn it takes.
        time_ms = self.time_ms[node]
        self.time_ms[node] = self.time_ms[evicted] - self.hop_ms[evicted] + self.length_ms[arc]
        placed = self._rehome(evicted, target, self.urgency[evicted])
        self.time_ms[node] = time_ms
        return placed

    def _turn_around(self, entry: int, arc: int) -> bool:
        """Enters an ancestor's subtree at `entry`, reversing the links between them. On a chain this is 2-opt."""
        node, parent, hop_ms = entry, self.head[arc], self.length_ms[arc]
        for _ in range(2 + self.random(1 + self.random(12))):
            if node == self.source or node == self.head[arc] or self.max_fanout[parent] == 0:
                break
            former, former_ms = self.parent[node], self.hop_ms[node]
            self.move(node, parent, hop_ms)
            node, parent, hop_ms = former, node, former_ms
        node = self.head[arc]
        while node != self.source and node != entry:
            node = self.parent[node]
        return node == self.source

    def _shed_children(self, node: int) -> bool:
        """Takes the node out, and finds other parents for its children."""
        if self.degree[node] > MAX_SHED_CHILDREN or not self.move(node, -1, 0.0):
            return False
        while self.first[node] >= 0:
            if not self._rehome(self.first[node], node, self.urgency[self.first[node]]):
                return False
        return True

    def _adopt(self, relay: int) -> bool:
        """Gives a new relay a second child, since it seldom pays with one: a neighbour that would gain much."""
        chosen, most_ms = -1, 0.0
        for arc in range(self.start[relay], self.near_end(relay)):
            other = self.head[arc]
            gain_ms = self.time_ms[other] - self.length_ms[arc]
            if gain_ms > most_ms and self.parent[other] >= 0 and self.parent[other] != relay and self._chance(75):
                chosen, most_ms = arc, gain_ms
        self.work += (self.near_end(relay) - self.start[relay]) >> 1
        if chosen < 0 or self.head[chosen] == self.source or not self.move(self.head[chosen], -1, 0.0):
            return False
        return self._is_rooted(relay) and self.move(self.head[chosen], relay, self.length_ms[chosen])

    def _is_rooted(self, node: int) -> bool:
        while node != self.source:
            node = self.parent[node]
            if node < 0:
                return False
        return True

    def _rehome(self, node: int, excluded: int, urgency: float) -> bool:
        """Hangs the node from the neighbour that looks cheapest, through new relays if need be."""
        if self.parent[node] >= 0 and not self.move(node, -1, 0.0):
            return False
        for _ in range(MAX_NEW_RELAYS):
            arc = self._cheapest_arc(node, excluded, urgency)
            if arc < 0 or not self.move(node, self.head[arc], self.length_ms[arc]):
                return False
            node = self.head[arc]
            if self.parent[node] >= 0:
                return True
        return False

    def _cheapest_arc(self, node: int, excluded: int, urgency: float) -> int:
        chosen, least_ms = -1, NEVER_MS
        for arc in range(self.start[node], self.near_end(node)):
            other = self.head[arc]
            cost_ms = self.time_ms[other] + self.send_ms[other] + self.length_ms[arc]
            if cost_ms < least_ms and other != excluded and self.max_fanout[other] > 0:
                if self.parent[other] >= 0:
                    cost_ms += self._crowding_ms(other, urgency)
                    if cost_ms < least_ms and self._is_rooted(other):
                        chosen, least_ms = arc, cost_ms
                elif self.is_idle(other):
                    cost_ms += self.send_ms[other] + self.later_fragments * self.period_ms[self.moved[0]]
                    if cost_ms < least_ms:
                        chosen, least_ms = arc, cost_ms
        self.work += 4 + self.near_end(node) - self.start[node]
        return chosen

    def _crowding_ms(self, parent: int, urgency: float) -> float:
        """What another child costs beyond one send: it waits for some siblings, and holds up the others."""
        if self.degree[parent] >= self.max_fanout[parent]:
            return FULL_MS
        turns, siblings = 0.0, 0.0
        child = self.first[parent]
        per_urgency = 1.0 / (urgency + 1e-300)
        while child >= 0:
            turns += min(1.0, self.urgency[child] * per_urgency)
            siblings += self.urgency[child] * per_urgency
            child = self.after[child]
        self.work += 1 + (self.degree[parent] >> 1)
        crowding_ms = turns * self.send_ms[parent]
        if self.later_fragments > 0.0:
            period_ms = max(self.period_ms[parent], self.degree[parent] * self.send_ms[parent])
            slower_ms = max(0.0, (self.degree[parent] + 1) * self.send_ms[parent] - period_ms)
            crowding_ms += self.later_fragments * (period_ms + slower_ms * (1.0 + min(siblings, 1e6)))
        return crowding_ms
