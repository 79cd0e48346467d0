# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""Grows the stripes' trees one after another, each through the uplinks that the earlier ones have used least."""

from __future__ import annotations

from overlayd.trees.buffers import Buffers, Heap
from overlayd.trees.problem import Problem
from overlayd.trees.stripes.schedule import Schedule

NEAR_ARCS = 48  # a sender chooses among this many neighbours that still lack the stripe
RELAY_TOLL = 0.5  # the share of its toll by which a node counts as farther away; set by measurement


class Packing(Buffers):
    """Earliest arrival, as in `Growth`, but each sender counts as later by a toll on the time it has spent sending.

    Nodes with a low toll are also attached first, which makes them the stripe's relays and the others its leaves.
    """

    def __init__(self, problem: Problem, schedule: Schedule, source_copies: float, toll: float) -> None:
        """
        Args:
            source_copies: How many copies of a stripe the source is to send, in the mean.
            toll: The detour, in ms, that it is worth to spare a node that has been sending for a millisecond longer.
        """
        Buffers.__init__(self)
        self.schedule = schedule
        count = self.schedule.node_count
        self.senders = Heap(count)
        self.chosen_arc = self.ints(count, 0)
        self.downward = self.ints(count, problem.source)
        self.time_ms = self.floats(count, 0.0)
        self.turns = self.floats(count, 0.0)  # the copies of this stripe so far
        self.load_ms = self.floats(count, 0.0)  # spent sending earlier stripes
        self.handicap_ms = self.floats(count, 0.0)
        self.source_copies, self.toll = source_copies, toll
        self.source_credit = 0.5  # turns the mean into a whole number for each stripe
        self.fragments = 0.0
        self.base = self.source_quota = 0
        # Longer than any tree takes, so that a sender over its limit is used only when no other can be.
        self.last_resort_ms = (
            1e3 * count * (problem.graph.longest_ms + toll * problem.fragments * max(problem.send_ms)) + 1
        )

    def grow(self, stripe: int) -> None:
        """Extends the stripe's tree to all receivers, each of which must be within reach."""
        schedule = self.schedule
        self.base = base = stripe * schedule.node_count
        self.fragments = schedule.fragments[stripe]
        self.source_credit += self.source_copies
        self.source_quota = int(self.source_credit)
        self.source_credit -= self.source_quota
        missing = self._resume()
        # Most nodes that are no receivers are pruned again, so a copy for one is charged only in part.
        relay_turn = schedule.receiver_count / (schedule.node_count - 1.0)
        while missing > 0 and self.senders.size > 0:
            sender = self.senders.pop()
            arc = self.chosen_arc[sender]
            node = schedule.graph.head[arc]
            if schedule.parent[base + node] < 0:
                schedule.attach(base, node, sender, schedule.graph.length_ms[arc])
                missing -= schedule.is_receiver[node]
                self.turns[sender] += 1.0 if schedule.is_receiver[node] else relay_turn
                sending_ms = self.turns[sender] * self._copy_ms(sender)
                self.time_ms[node] = self.time_ms[sender] + sending_ms + schedule.graph.length_ms[arc]
                self._offer(node)
            self._offer(sender)
        for node in range(schedule.node_count):
            schedule.prune(base, node)
        for node in range(schedule.node_count):
            self.load_ms[node] += schedule.degree[base + node] * self._copy_ms(node)
        schedule.work += 4 * schedule.node_count

    def _resume(self) -> int:
        """Makes senders of the nodes that the tree has already, and returns how many receivers it lacks."""
        schedule = self.schedule
        for node in range(schedule.node_count):
            self.turns[node] = schedule.degree[self.base + node]
            self.handicap_ms[node] = RELAY_TOLL * self.toll * (self.load_ms[node] + 2.0 * self._copy_ms(node))
            if schedule.max_fanout[node] == 0:
                self.handicap_ms[node] = 0.25 * self.last_resort_ms
        missing = schedule.receiver_count
        at = 0
        size = 1
        while at < size:
            node = self.downward[at]
            at += 1
            missing -= schedule.is_receiver[node]
            child = schedule.first[self.base + node]
            while child >= 0:
                sending_ms = self.turns[node] * self._copy_ms(node)
                self.time_ms[child] = self.time_ms[node] + sending_ms + schedule.hop_ms[self.base + child]
                self.downward[size] = child
                size += 1
                child = schedule.after[self.base + child]
        self.senders.clear()
        if missing > 0:
            for at in range(size):
                self._offer(self.downward[at])
        return missing

    def _copy_ms(self, node: int) -> float:
        return self.fragments * self.schedule.send_ms[node]

    def _offer(self, sender: int) -> None:
        """Enters the sender with its best neighbour outside the tree, if it has one."""
        schedule = self.schedule
        if schedule.max_fanout[sender] == 0:
            return
        least_ms = 1e300
        choices = NEAR_ARCS
        arc = schedule.graph.start[sender]
        while arc < schedule.graph.start[sender + 1] and choices > 0:
            node = schedule.graph.head[arc]
            if schedule.parent[self.base + node] < 0:
                choices -= 1
                if schedule.graph.length_ms[arc] + self.handicap_ms[node] < least_ms:
                    least_ms = schedule.graph.length_ms[arc] + self.handicap_ms[node]
                    self.chosen_arc[sender] = arc
            arc += 1
        schedule.work += 4 + ((arc - schedule.graph.start[sender]) >> 2)
        if choices == NEAR_ARCS:
            return
        sending_ms = (self.turns[sender] + 1.0) * self._copy_ms(sender)
        key = self.time_ms[sender] + sending_ms + least_ms
        copies = schedule.degree[self.base + sender] + 1
        if sender != schedule.source:
            key += self.toll * (self.load_ms[sender] + sending_ms)
        elif copies > self.source_quota:
            key += self.last_resort_ms
        if copies > schedule.max_fanout[sender]:
            key += 2.0 * self.last_resort_ms * (copies - schedule.max_fanout[sender])
        self.senders.push(sender, key)
