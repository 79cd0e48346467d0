"""A second way to each receiver of a tree, which shares no relay and no link with its first.

Most receivers get theirs in one more copy, from a node in another branch, much as a loop-free alternate (RFC 5286)
serves a router. The others get the quickest chain of further copies. Where a receiver's first way blocks every other,
an augmenting path gives it two new ones, as in Suurballe's algorithm.
"""

from collections.abc import Collection, Sequence
from heapq import heappop, heappush
from itertools import pairwise
from math import inf

from overlayd.trees.problem import Problem
from overlayd.trees.tree import Tree, arrivals


class Copy:
    """The event as it comes to `node` by one way. A node may get several, and passes each on to its own children."""

    def __init__(self, node: int, parent: "Copy | None", arrival_ms: float, is_second: bool) -> None:
        self.node = node
        self.parent = parent
        self.arrival_ms = arrival_ms
        self.is_second = is_second  # it is no part of the first tree
        self.children: list[Copy] = []  # in send order
        self.passed: int = 0 if parent is None else parent.passed | 1 << node  # a bit for each node after the source

    def way(self) -> list[int]:
        """The nodes from the source to this one."""
        nodes, copy = [self.node], self.parent
        while copy is not None:
            nodes.append(copy.node)
            copy = copy.parent
        return nodes[::-1]


class SecondWays:
    """Adds copies to `tree` until each of `wanted` has two ways, or the graph is known to have only one for it.

    The first tree stays as it is. `caps` bound each node's copies, first and second together, and the problem's own
    fan-out bounds are kept where that costs no receiver its second way. The usual cost is a look at each link.

    >>> from overlayd.trees import Graph
    >>> square = Problem(Graph(5, [(0, 1, 5), (0, 2, 6), (1, 3, 5), (2, 3, 6), (3, 4, 1)]), 0, [3, 4], [1] * 5)
    >>> found = SecondWays(square, Tree({0: [1], 1: [3], 3: [4]}), [3, 4], [9] * 5)
    >>> [copy.way() for copy in found.served[3]], found.unprotected
    ([[0, 1, 3], [0, 2, 3]], [4])
    """

    def __init__(self, problem: Problem, tree: Tree, wanted: Collection[int], caps: Sequence[int]) -> None:
        self.root = Copy(problem.source, None, 0.0, False)
        self.served: dict[int, tuple[Copy, Copy]] = {}  # the two copies that each protected receiver takes
        self.unprotected: list[int] = []
        self._problem = problem
        self._caps = caps
        self._copies = {problem.source: [self.root]}
        self._sent = [0] * problem.graph.node_count
        self._behind_a_cut: set[int] = set()
        arrival_ms = arrivals(problem, tree)
        for parent in arrival_ms:
            for child in tree.children.get(parent, ()):
                self._add(self._copies[parent][0], child, arrival_ms[child], False)
        for node in sorted(wanted, key=arrival_ms.__getitem__):
            if (pair := self._protect(self._copies[node][0])) is None:
                self.unprotected.append(node)
            else:
                self.served[node] = pair

    def _protect(self, first: Copy) -> tuple[Copy, Copy] | None:
        for copy in self._copies[first.node][1:]:  # on its way to an earlier receiver
            if _are_disjoint(first, copy):
                return first, copy
        if first.node in self._behind_a_cut:
            return None
        second = self._quickest(first, self._problem.max_fanout, False) or self._quickest(first, self._caps, True)
        return (first, second) if second is not None else self._two_new_ways(first)

    def _quickest(self, first: Copy, bounds: Sequence[int], through_any: bool) -> Copy | None:
        """Searches outward from the receiver for a copy to extend: through idle nodes, or with `through_any` all."""
        problem, target = self._problem, first.node
        best_ms, best = inf, None
        onward = {target: target}
        frontier = [(0.0, target)]
        distances_ms = {target: 0.0}
        while frontier and frontier[0][0] < best_ms:
            distance_ms, node = heappop(frontier)
            if distance_ms > distances_ms[node]:
                continue
            chain = _chain(onward, node)
            barred = first.passed | sum(1 << each for each in chain[:-1])
            for sender, delay_ms in problem.graph.neighbours(node):
                if barred >> sender & 1 or self._sent[sender] >= bounds[sender]:
                    continue
                if node == target and first.parent is not None and sender == first.parent.node:
                    continue
                rest_ms = distance_ms + delay_ms + self._wait_ms(sender)
                for copy in self._copies.get(sender, ()):
                    if copy.arrival_ms + rest_ms < best_ms and not copy.passed & barred:
                        best_ms, best = copy.arrival_ms + rest_ms, (copy, chain)
                may_pass = sender != problem.source and (through_any or sender not in self._copies)
                if may_pass and rest_ms < distances_ms.get(sender, inf):
                    distances_ms[sender], onward[sender] = rest_ms, node
                    heappush(frontier, (rest_ms, sender))
        return None if best is None else self._extend(*best)

    def _two_new_ways(self, first: Copy) -> tuple[Copy, Copy] | None:
        """Looks for a second unit of flow from the receiver to the source, where each relay carries one unit."""
        source, way = self._problem.source, first.way()
        toward_receiver = dict(pairwise(way[1:]))
        used = {*pairwise(way), *pairwise(way[::-1])}
        # A state is a node, and whether the search may leave the first way there: not where it has just joined it.
        came_from: dict[tuple[int, bool], tuple[int, bool] | None] = {(first.node, True): None}
        states = [(first.node, True)]
        for state in states:
            node, may_leave = state
            steps = [(toward_receiver[node], True)] if node in toward_receiver else []
            for other, _ in self._problem.graph.neighbours(node) if may_leave else ():
                if (node, other) not in used and self._sent[other] < self._caps[other]:
                    steps.append((other, other not in toward_receiver))
            for step in steps:
                if step not in came_from:
                    came_from[step] = state
                    states.append(step)
            if (source, True) in came_from:
                one, other_way = _untangle(way, came_from)
                return self._extend(self.root, one[1:]), self._extend(self.root, other_way[1:])
        self._behind_a_cut.update(node for node, may_leave in states if may_leave)
        return None

    def _extend(self, copy: Copy, nodes: list[int]) -> Copy:
        for node in nodes:
            known = next((child for child in copy.children if child.node == node), None)
            hop_ms = self._wait_ms(copy.node) + (self._problem.graph.delay_ms(copy.node, node) or 0.0)
            copy = known or self._add(copy, node, copy.arrival_ms + hop_ms, True)
        return copy

    def _add(self, parent: Copy, node: int, arrival_ms: float, is_second: bool) -> Copy:
        copy = Copy(node, parent, arrival_ms, is_second)
        parent.children.append(copy)
        self._copies.setdefault(node, []).append(copy)
        self._sent[parent.node] += 1
        return copy

    def _wait_ms(self, sender: int) -> float:
        """Until one more copy has left, behind all that the sender has to send already."""
        return (self._sent[sender] + 1) * self._problem.fragments * self._problem.send_ms[sender]


def _are_disjoint(one: Copy, other: Copy) -> bool:
    return one.passed & other.passed == 1 << one.node and one.parent is not other.parent


def _chain(onward: dict[int, int], node: int) -> list[int]:
    nodes = [node]
    while onward[nodes[-1]] != nodes[-1]:
        nodes.append(onward[nodes[-1]])
    return nodes


def _untangle(way: list[int], came_from: dict[tuple[int, bool], tuple[int, bool] | None]) -> list[list[int]]:
    """The two ways that are left when the links which the augmenting path took backwards are struck out."""
    arcs = dict.fromkeys(pairwise(way))
    state = way[0], True
    while (before := came_from[state]) is not None:
        if (before[0], state[0]) in arcs:
            del arcs[before[0], state[0]]
        else:
            arcs[state[0], before[0]] = None
        state = before
    onward = dict(arcs.keys()) | {way[-1]: way[-1]}
    return [[way[0], *_chain(onward, top)] for sender, top in arcs if sender == way[0]]
