# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""Improves all the stripes' trees together, by moving subtrees to parents at which they cause less delay.

A receiver waits for its latest stripe, and a stripe waits for its parent or for the uplink, whichever is later. With
each such maximum made soft, one pass backwards through the simulation gives the objective's derivative by every
arrival, called its urgency here, and by the time at which every uplink comes free. So a stripe with time to spare takes
detours through idle nodes, and leaves the short ways to the stripes that everybody waits for.
"""

from __future__ import annotations

from cython.cimports.libc.math import exp

from overlayd.trees.buffers import Buffers
from overlayd.trees.stripes.schedule import Schedule

NEAR_ARCS = 48  # a node looks for a new parent among this many neighbours
STEP_SIZE = 0.25  # the share of nodes that may move in a round: moves are judged singly, and together they overshoot
MAX_EXPONENT = 40.0


class Descent(Buffers):
    """One round is: simulate the schedule, `begin`, `weigh` to the end, and `improve` each stripe."""

    def __init__(self, schedule: Schedule) -> None:
        Buffers.__init__(self)
        self.schedule = schedule
        count = self.schedule.node_count
        slots = count * schedule.stripe_count
        self.normaliser = self.floats(
            count, 0.0
        )  # scales the urgencies of a receiver's stripes to its part in the objective
        self.urgency = self.floats(slots, 0.0)
        self.below = self.floats(slots, 0.0)  # the sum of the children's urgencies
        # Of the next stripe that the slot's node sends: the urgency of its copies, and how late the uplink may come
        # free without holding them up.
        self.next_urgency = self.floats(slots, 0.0)
        self.next_slack_ms = self.floats(slots, 0.0)
        self.node_urgency = self.floats(count, 0.0)  # the same two, as the backward pass goes
        self.node_slack_ms = self.floats(count, 0.0)
        self.crowding = self.floats(count, 1.0)  # how much dearer this round's moves have made the node's uplink
        self.price_gradient = self.floats(count, 0.0)  # its price for a millisecond of sending, as a delay
        self.load_gradient = self.floats(count, 0.0)  # the derivative of the backlog by the time that the node is busy
        self.add_cost = self.floats(count, 0.0)  # to others, of one more child in the stripe at hand
        self.add_ms = self.floats(count, 0.0)  # when that child's copy would have left
        self.moved = self.ints(count, 0)
        self.soft_ms = self.soft_load_ms = 1.0
        self.unweighed = 0
        self.random_state, self.random_mask = 1, 0xFFFFFFFF

    def begin(self, soft_ms: float, soft_load_ms: float, last_share: float, price_ms: float) -> None:
        """Starts a round.

        Args:
            soft_ms: An arrival that is this much earlier than the latest counts 1/e as much.
            soft_load_ms: Likewise an uplink that is busy for this much less than the busiest.
            last_share: How much of the objective is the last receiver's delay. The rest is the mean.
            price_ms: The delay that it is worth to save one unit of an event's cost.
        """
        self.soft_ms, self.soft_load_ms = soft_ms, soft_load_ms
        self.unweighed = self.schedule.visited
        self._weigh_receivers(last_share)
        self._weigh_uplinks(price_ms)
        self.schedule.work += 2 * self.schedule.visited

    def _weigh_receivers(self, last_share: float) -> None:
        """Shares each receiver's part in the objective among its stripes."""
        schedule = self.schedule
        lateness = 0.0
        for node in range(schedule.node_count):
            self.normaliser[node] = 0.0
            if schedule.is_receiver[node]:
                lateness += self._growth(schedule.whole_ms[node] - schedule.last_ms)
        for at in range(schedule.visited):
            slot = schedule.order[at]
            node = slot % schedule.node_count
            delay_ms = schedule.arrival_ms[slot] - schedule.release_ms[slot // schedule.node_count]
            self.urgency[slot] = self._growth(delay_ms - schedule.whole_ms[node])
            self.normaliser[node] += self.urgency[slot]
            self.below[slot] = 0.0
        for node in range(schedule.node_count):
            if schedule.is_receiver[node]:
                late = self._growth(schedule.whole_ms[node] - schedule.last_ms) / lateness
                self.normaliser[node] = (
                    last_share * late + (1.0 - last_share) * schedule.weight[node]
                ) / self.normaliser[node]
            else:
                self.normaliser[node] = 0.0

    def _weigh_uplinks(self, price_ms: float) -> None:
        """Shares the schedule's backlog among the busiest uplinks, and turns prices into delays."""
        schedule = self.schedule
        fragments = busy_sum = overload_sum = 0.0
        for stripe in range(schedule.stripe_count):
            fragments += schedule.fragments[stripe]
        for node in range(schedule.node_count):
            self.node_urgency[node] = self.node_slack_ms[node] = 0.0
            self.crowding[node] = 1.0
            self.price_gradient[node] = price_ms * schedule.price[node] / max(1e-9, fragments * schedule.send_ms[node])
            busy_sum += self._busy_weight(node)
            overload_sum += self._overload_weight(node)
        overload_sum += self._load_growth(-schedule.overload_ms)  # the weight of there being no overload
        for node in range(schedule.node_count):
            self.load_gradient[node] = schedule.later_rounds * self._busy_weight(node) / busy_sum
            self.load_gradient[node] += schedule.cycles * self._overload_weight(node) / overload_sum

    def _busy_weight(self, node: int) -> float:
        return self._load_growth(self.schedule.busy_ms[node] - self.schedule.busiest_ms)

    def _overload_weight(self, node: int) -> float:
        schedule = self.schedule
        return self._load_growth(schedule.busy_ms[node] - schedule.allowed_ms[node] - schedule.overload_ms)

    def weigh(self, work: int) -> bool:
        """Goes backwards through the arrivals until the schedule's work reaches `work`. Says whether that is all."""
        schedule = self.schedule
        while self.unweighed > 0:
            if schedule.work >= work:
                return False
            self.unweighed -= 1
            slot = schedule.order[self.unweighed]
            node = slot % schedule.node_count
            self.next_urgency[slot], self.next_slack_ms[slot] = self.node_urgency[node], self.node_slack_ms[node]
            self.urgency[slot] *= self.normaliser[node]
            copies = schedule.degree[slot]
            if copies > 0:
                held_up = self.next_urgency[slot] * self._share(
                    schedule.sent_ms(slot, copies) - self.next_slack_ms[slot]
                )
                self.node_urgency[node] = self.below[slot] + held_up
                self.node_slack_ms[node] = schedule.unqueued_ms(slot, copies) - copies * schedule.copy_ms(slot)
                unqueued = self._share(self.node_slack_ms[node] - schedule.queue_ends_ms[slot])
                self.urgency[slot] += self.node_urgency[node] * unqueued
            self.below[slot - node + schedule.parent[slot]] += self.urgency[slot] * (node != schedule.source)
            schedule.work += 3
        return True

    def improve(self, stripe: int) -> None:
        schedule = self.schedule
        base = stripe * schedule.node_count
        for node in range(schedule.node_count):
            self.moved[node] = 0
            self._appraise(base + node)
        start = int(self._random() * schedule.node_count)
        for step in range(schedule.node_count):
            node = (start + step) % schedule.node_count
            if schedule.parent[base + node] >= 0 and node != schedule.source and self._random() < STEP_SIZE:
                self._reconsider(base, node)
        for node in range(schedule.node_count):
            self._sort_children(base, node)
        schedule.work += 5 * schedule.node_count

    def _growth(self, ms: float) -> float:
        """The factor by which an arrival's urgency grows when it is so much later."""
        factor: float = exp(max(-MAX_EXPONENT, min(MAX_EXPONENT, ms / self.soft_ms)))
        return factor

    def _load_growth(self, ms: float) -> float:
        return self._growth(ms * self.soft_ms / self.soft_load_ms)

    def _load_cost(self, node: int, more_ms: float) -> float:
        """What it costs to keep the node busy for longer, at whatever time: its price, and the backlog."""
        growth = self._load_growth(more_ms) - 1.0
        return self.price_gradient[node] * more_ms + self.load_gradient[node] * self.soft_load_ms * growth

    def _share(self, lead_ms: float) -> float:
        """The derivative of the soft maximum of two times by the one that is so much later than the other."""
        return 1.0 / (1.0 + self._growth(-lead_ms))

    def _copy_cost(self, slot: int, copies: int, siblings: float) -> float:
        """What the last of so many copies costs the other children, of that urgency, and the node's later stripes."""
        schedule = self.schedule
        node = slot % schedule.node_count
        sent_ms = schedule.sent_ms(slot, copies)
        cost = self.next_urgency[slot] * self._share(sent_ms - self.next_slack_ms[slot]) * self.crowding[node]
        cost *= schedule.copy_ms(slot)
        if copies > 1:
            cost += siblings * max(0.0, sent_ms - schedule.sent_ms(slot, copies - 1) - schedule.send_ms[node])
        return cost

    def _appraise(self, slot: int) -> None:
        schedule = self.schedule
        node = slot % schedule.node_count
        if schedule.parent[slot] < 0 or schedule.degree[slot] >= schedule.max_fanout[node]:
            self.add_cost[node] = -1.0
        else:
            self.add_ms[node] = schedule.sent_ms(slot, schedule.degree[slot] + 1)
            self.add_cost[node] = self._copy_cost(slot, schedule.degree[slot] + 1, self.below[slot])
            self.add_cost[node] *= self._growth(schedule.copy_ms(slot))
            self.add_cost[node] += self._load_cost(node, schedule.copy_ms(slot))

    def _reconsider(self, base: int, node: int) -> None:
        """Moves the node to the parent at which it costs least."""
        schedule = self.schedule
        former = schedule.parent[base + node]
        urgency = self.urgency[base + node]
        least = self._copy_cost(base + former, schedule.degree[base + former], self.below[base + former] - urgency)
        least -= self._load_cost(former, -schedule.copy_ms(base + former))
        if schedule.degree[base + former] > schedule.max_fanout[former]:
            least = 1e300
        best_arc = -1
        first_arc = schedule.graph.start[node]
        for arc in range(first_arc, min(schedule.graph.start[node + 1], first_arc + NEAR_ARCS)):
            parent = schedule.graph.head[arc]
            cost = self.add_cost[parent]
            if cost >= 0.0 and parent != former:
                later_ms = self.add_ms[parent] + schedule.graph.length_ms[arc] - schedule.arrival_ms[base + node]
                if cost + urgency * later_ms < least:  # a lower bound, which spares most of the exponentials
                    cost += urgency * self.soft_ms * (self._growth(later_ms) - 1.0)
                    if cost < least and self._is_settled(base, parent, node):
                        least, best_arc = cost, arc
        schedule.work += 4 + (min(schedule.graph.start[node + 1] - first_arc, NEAR_ARCS) >> 1)
        if best_arc < 0 or not self._is_settled(base, former, node):
            return
        parent = schedule.graph.head[best_arc]
        schedule.detach(base, node)
        schedule.attach(base, node, parent, schedule.graph.length_ms[best_arc])
        self.moved[node] = 1
        self.below[base + former] = max(0.0, self.below[base + former] - urgency)
        self.below[base + parent] += urgency
        self.crowding[former] /= self._growth(schedule.copy_ms(base + former))
        self.crowding[parent] *= self._growth(schedule.copy_ms(base + parent))
        self.load_gradient[former] /= self._load_growth(schedule.copy_ms(base + former))
        self.load_gradient[parent] *= self._load_growth(schedule.copy_ms(base + parent))
        schedule.prune(base, former)
        self._appraise(base + former)
        self._appraise(base + parent)
        schedule.work += 20

    def _is_settled(self, base: int, node: int, avoided: int) -> bool:
        """Whether the node's way from the source passes neither `avoided` nor a node that has moved in this round."""
        while node != self.schedule.source:
            if node < 0 or node == avoided or self.moved[node]:
                return False
            node = self.schedule.parent[base + node]
        return True

    def _sort_children(self, base: int, node: int) -> None:
        """The most urgent first."""
        schedule = self.schedule
        unsorted = schedule.first[base + node]
        head = -1
        while unsorted >= 0:
            child = unsorted
            unsorted = schedule.after[base + child]
            before = -1
            behind = head
            while behind >= 0 and self.urgency[base + behind] >= self.urgency[base + child]:
                before = behind
                behind = schedule.after[base + behind]
            schedule.after[base + child] = behind
            if before < 0:
                head = child
            else:
                schedule.after[base + before] = child
        schedule.first[base + node] = head

    def _random(self) -> float:
        """From 0 to below 1, by a 32-bit linear congruential generator."""
        self.random_state = (self.random_state * 1664525 + 1013904223) & self.random_mask
        return self.random_state / 4294967296.0
