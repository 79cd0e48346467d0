# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The delay model of striping: all the trees at once, with one queue at each node's uplink."""

from __future__ import annotations

from array import array
from collections.abc import Sequence

from overlayd.trees.buffers import Buffers, Heap
from overlayd.trees.errors import TreeError
from overlayd.trees.graph import Graph
from overlayd.trees.problem import Problem
from overlayd.trees.stripes.striping import fragment_ranges
from overlayd.trees.tree import Tree

STREAM_MS = 2000.0  # an overloaded uplink is charged with the queue that it would build up in this time


class Schedule(Buffers):
    """The stripes' trees in flat arrays, and a simulation that finds when each stripe reaches each node.

    A node's place in one stripe's tree is a slot, numbered `stripe * node_count + node`. `parent` is -1 outside the
    tree, and the source is its own parent. A slot's children form a list of nodes from `first` through `after`.

    A relay passes each fragment on as it comes, so with one stripe this is the model of `trees.arrivals`. Stripes that
    meet at an uplink are served in the order of their arrival. `work` counts steps of about 10 ns.
    """

    def __init__(self, problem: Problem, stripes: int, events: int, interval_ms: float, rounds: int) -> None:
        """Trees for `events` events of so many `stripes`, which start `interval_ms` apart and then repeat.

        An interval of 0 means that there is no stream. With several `rounds` only the first of that many equal parts
        of an event is simulated, and each further part is taken to follow at the pace of the busiest uplink.
        """
        Buffers.__init__(self)
        self.graph: Graph = problem.graph
        self.node_count = self.graph.node_count
        if not 1 <= stripes * rounds <= problem.fragments or events < 1:
            raise TreeError(f"{problem.fragments} fragments cannot be cut into {stripes * rounds} stripes")
        self.stripe_count = stripes * events
        self.source = problem.source
        self.receiver_count = len(problem.receivers)
        self.send_ms = self.lend_floats(problem.send_ms)
        self.price = self.lend_floats(problem.prices)
        self.max_fanout = self.lend_ints(problem.max_fanout)
        self.is_receiver = self.ints(self.node_count, 0)
        self.weight = self.floats(self.node_count, 0.0)  # a receiver's share of the mean
        total_weight = sum([problem.weights[receiver] for receiver in problem.receivers]) or 1.0
        for receiver in problem.receivers:
            self.is_receiver[receiver] = 1
            self.weight[receiver] = problem.weights[receiver] / total_weight
        sizes: list[float] = [len(each) for each in fragment_ranges(stripes, problem.fragments)]
        if rounds > 1:
            sizes = [problem.fragments / (stripes * rounds)] * stripes
        self.fragments = self.lend_floats(array("d", sizes * events))
        starts_ms = [event * interval_ms for event in range(events) for _ in range(stripes)]
        self.release_ms = self.lend_floats(array("d", starts_ms))
        self.later_rounds = rounds - 1.0
        self.cycle_ms = events * interval_ms / rounds  # a stream comes back to the first tree after this long
        self.cycles = STREAM_MS / self.cycle_ms if interval_ms > 0.0 else 0.0
        self.allowed_ms = self.floats(self.node_count, self.cycle_ms)  # for how much of a cycle each node may send

        slots = self.stripe_count * self.node_count
        self.parent = self.ints(slots, -1)
        self.first = self.ints(slots, -1)
        self.after = self.ints(slots, -1)
        self.degree = self.ints(slots, 0)
        self.hop_ms = self.floats(slots, 0.0)  # of the link from the parent

        self.agenda = Heap(slots)
        self.order = self.ints(slots, 0)  # the first `visited` of them are the trees' slots in order of arrival
        self.visited = 0
        self.arrival_ms = self.floats(slots, 0.0)  # of the stripe's last fragment
        self.span_ms = self.floats(slots, 0.0)  # from its first fragment to its last
        self.queue_ends_ms = self.floats(slots, 0.0)  # when the uplink has sent what came before
        self.free_ms = self.floats(self.node_count, 0.0)
        self.busy_ms = self.floats(self.node_count, 0.0)  # sending, in all
        self.whole_ms = self.floats(self.node_count, 0.0)  # from an event's start until its last stripe is here
        self.mean_ms = self.last_ms = 0.0
        self.busiest_ms = 0.0  # the most of `busy_ms`
        self.overload_ms = 0.0  # the most of `busy_ms` less `allowed_ms`
        self.backlog_ms = 0.0  # what the busiest uplink adds: later rounds, and the queue of a stream that overloads it
        self.cost = 0.0  # of an event's paid copies
        self.excess = 0  # children beyond the fan-out bounds
        self.work = slots

    def allow(self, max_copies: Sequence[float]) -> None:
        """Holds each node of a stream to so many times an event's size."""
        fragments = sum([self.fragments[stripe] for stripe in range(self.stripe_count)])
        for node in range(self.node_count):
            if max_copies[node] * fragments * self.send_ms[node] < self.cycle_ms:
                self.allowed_ms[node] = max_copies[node] * fragments * self.send_ms[node]

    def take_work(self) -> int:
        work, self.work = self.work, 0
        return work

    def _clear(self, stripe: int) -> None:
        base = stripe * self.node_count
        for slot in range(base, base + self.node_count):
            self.parent[slot] = -1
            self.first[slot] = -1
            self.degree[slot] = 0
        self.parent[base + self.source] = self.source

    def attach(self, base: int, node: int, parent: int, hop_ms: float) -> None:
        """Makes the node the parent's last child, in the tree whose slots start at `base`."""
        self.parent[base + node] = parent
        self.hop_ms[base + node] = hop_ms
        self.after[base + node] = -1
        self.degree[base + parent] += 1
        last = self.first[base + parent]
        if last < 0:
            self.first[base + parent] = node
        else:
            while self.after[base + last] >= 0:
                last = self.after[base + last]
            self.after[base + last] = node

    def detach(self, base: int, node: int) -> None:
        """Cuts the node from its parent. It keeps its children."""
        parent = self.parent[base + node]
        before = self.first[base + parent]
        if before == node:
            self.first[base + parent] = self.after[base + node]
        else:
            while self.after[base + before] != node:
                before = self.after[base + before]
            self.after[base + before] = self.after[base + node]
        self.degree[base + parent] -= 1
        self.parent[base + node] = -1

    def prune(self, base: int, node: int) -> None:
        """Removes the node if it is a leaf of no use, and then its ancestors likewise."""
        while self.degree[base + node] == 0 and not self.is_receiver[node] and node != self.source:
            parent = self.parent[base + node]
            if parent < 0:
                return
            self.detach(base, node)
            node = parent

    def set_tree(self, stripe: int, tree: Tree) -> int:
        """Takes as much of the tree as the graph's links and relays allow, and returns how many receivers that has."""
        receivers = 0
        self._clear(stripe)
        base = stripe * self.node_count
        downward = [self.source]
        for parent in downward:
            for child in tree.children.get(parent, ()):
                arc = self.graph.find(parent, child)
                if arc >= 0 and self.max_fanout[parent] > 0 and self.parent[base + child] < 0:
                    self.attach(base, child, parent, self.graph.length_ms[arc])
                    receivers += self.is_receiver[child]
                    downward.append(child)
        self.work += 10 * len(downward)
        return receivers

    def repeat_tree(self, stripe: int, earlier: int) -> None:
        self._copy_tree(stripe * self.node_count, self, earlier * self.node_count)

    def tree(self, stripe: int) -> Tree:
        base = stripe * self.node_count
        children = {}
        downward = [self.source]
        for parent in downward:
            row = []
            child = self.first[base + parent]
            while child >= 0:
                row.append(child)
                child = self.after[base + child]
            if row:
                children[parent] = row
                downward += row
        self.work += 10 * len(downward)
        return Tree(children)

    def copy(self, other: Schedule) -> None:
        """Takes the trees of a schedule with as many stripes."""
        for stripe in range(self.stripe_count):
            self._copy_tree(stripe * self.node_count, other, stripe * self.node_count)

    def _copy_tree(self, base: int, other: Schedule, other_base: int) -> None:
        for node in range(self.node_count):
            self.parent[base + node] = other.parent[other_base + node]
            self.first[base + node] = other.first[other_base + node]
            self.after[base + node] = other.after[other_base + node]
            self.degree[base + node] = other.degree[other_base + node]
            self.hop_ms[base + node] = other.hop_ms[other_base + node]

    def begin(self) -> None:
        """Starts the simulation, which `advance` runs."""
        self.agenda.clear()
        self.visited = 0
        self.excess = 0
        for node in range(self.node_count):
            self.free_ms[node] = 0.0
            self.busy_ms[node] = 0.0
            self.whole_ms[node] = 0.0
        for stripe in range(self.stripe_count):
            slot = stripe * self.node_count + self.source
            self.arrival_ms[slot] = self.release_ms[stripe]
            self.span_ms[slot] = 0.0
            self._visit(slot)

    def advance(self, work: int) -> bool:
        """Simulates until `self.work` reaches `work`, and says whether every stripe has arrived everywhere."""
        while self.agenda.size > 0:
            if self.work >= work:
                return False
            self._visit(self.agenda.pop())
        self._sum_up()
        return True

    def copy_ms(self, slot: int) -> float:
        """How long one copy of the stripe keeps the node's uplink busy."""
        return self.fragments[slot // self.node_count] * self.send_ms[slot % self.node_count]

    def unqueued_ms(self, slot: int, copies: int) -> float:
        """When the node would have sent so many copies of the stripe, if it had no other stripe to send."""
        sending_ms = copies * self.send_ms[slot % self.node_count]
        all_ms = sending_ms * self.fragments[slot // self.node_count]
        return self.arrival_ms[slot] + max(sending_ms, all_ms - self.span_ms[slot])

    def sent_ms(self, slot: int, copies: int) -> float:
        return max(self.unqueued_ms(slot, copies), self.queue_ends_ms[slot] + copies * self.copy_ms(slot))

    def _visit(self, slot: int) -> None:
        stripe, node = slot // self.node_count, slot % self.node_count
        base = slot - node
        self.order[self.visited] = slot
        self.visited += 1
        self.work += 10
        self.whole_ms[node] = max(self.whole_ms[node], self.arrival_ms[slot] - self.release_ms[stripe])
        self.queue_ends_ms[slot] = self.free_ms[node]
        copies = self.degree[slot]
        if copies == 0:
            return
        self.excess += max(0, copies - self.max_fanout[node])
        self.busy_ms[node] += copies * self.copy_ms(slot)
        self.free_ms[node] = self.sent_ms(slot, copies)
        span_ms = max(self.span_ms[slot], (self.fragments[stripe] - 1.0) * copies * self.send_ms[node])
        child = self.first[slot]
        while child >= 0:
            copies -= 1
            arrival_ms = self.free_ms[node] - copies * self.send_ms[node] + self.hop_ms[base + child]
            self.arrival_ms[base + child] = arrival_ms
            self.span_ms[base + child] = span_ms
            self.agenda.push(base + child, arrival_ms)
            child = self.after[base + child]

    def _sum_up(self) -> None:
        self.mean_ms = self.last_ms = self.cost = self.busiest_ms = 0.0
        self.overload_ms = -self.cycle_ms
        for node in range(self.node_count):
            if self.is_receiver[node]:
                self.mean_ms += self.weight[node] * self.whole_ms[node]
                self.last_ms = max(self.last_ms, self.whole_ms[node])
            self.busiest_ms = max(self.busiest_ms, self.busy_ms[node])
            self.overload_ms = max(self.overload_ms, self.busy_ms[node] - self.allowed_ms[node])
            if self.price[node] > 0.0:
                self.cost += self.price[node] * self._copies(node)
        self.backlog_ms = self.later_rounds * self.busiest_ms + self.cycles * max(0.0, self.overload_ms)

    def copies(self) -> dict[int, float]:
        """How many times its size each sender sends of an event."""
        senders = {}
        for node in range(self.node_count):
            copies = self._copies(node)
            if copies > 0.0:
                senders[node] = copies
        return senders

    def _copies(self, node: int) -> float:
        sent = whole = 0.0
        for stripe in range(self.stripe_count):
            sent += self.fragments[stripe] * self.degree[stripe * self.node_count + node]
            whole += self.fragments[stripe]
        return sent / whole

    def arrivals(self) -> list[float]:
        """By node, when it has the whole event."""
        return [self.whole_ms[node] for node in range(self.node_count)]
