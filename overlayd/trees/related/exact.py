"""The optimal tree of a small problem, by dynamic programming over sets of nodes."""

from math import inf

import numpy as np
from numpy.typing import NDArray

from overlayd.trees.errors import TreeError
from overlayd.trees.problem import MIN_MAX, Problem
from overlayd.trees.related.shaping import Children, finish
from overlayd.trees.tree import Tree

MAX_NODES = 16

_Array = NDArray[np.float64]


def exact(problem: Problem, objective: str, previous: Tree | None, ordered: bool = True) -> Tree:
    """The best of all trees within the fan-out bounds, with any nodes as relays. O(n · 3ⁿ) for each size of bound.

    With min-max this is Problem 2 of Mokhtarian and Jacobsen. Their Problem 1 is min-sum when not `ordered`.

    Raises:
        TreeError: The problem is too large, has fragments or switching vectors, or has no tree within the bounds.
    """
    check_exact(problem, "exact", MAX_NODES)
    children = _Subsets(problem, objective == MIN_MAX, bool(ordered)).solve()
    return finish(problem, objective, children)._replace(ordered=ordered)


def check_exact(problem: Problem, name: str, most_nodes: int) -> None:
    if problem.graph.node_count > most_nodes:
        raise TreeError(f"{name} takes at most {most_nodes} nodes, not {problem.graph.node_count}")
    if problem.fragments > 1 or problem.switch_ms:
        raise TreeError(f"{name} knows neither fragments nor switching vectors")


class _Subsets:
    """Sets are bit masks over `nodes`, in which the source comes last and is in no set.

    `serve[S, k, v]` is the least cost for v to reach the set S by at most k more children, from the moment that it
    is free. Its first child takes some part U of S, at the cost `hand[U, v]`, and the rest waits one send. The last
    layer k is for nodes without a bound. Without an order the sends are charged at the end, by their count.
    """

    def __init__(self, problem: Problem, min_max: bool, ordered: bool) -> None:
        count = problem.graph.node_count
        self.nodes = [node for node in range(count) if node != problem.source] + [problem.source]
        self.min_max, self.ordered = min_max, ordered
        self.link_ms = np.full((count, count), inf)
        for a, b, delay_ms in problem.graph.links():
            ends = self.nodes.index(a), self.nodes.index(b)
            self.link_ms[ends] = self.link_ms[ends[::-1]] = delay_ms
        self.send_ms = np.array(problem.send_ms)[self.nodes]
        self.wanted = sum(1 << self.nodes.index(node) for node in problem.receivers)
        sets = np.arange(1 << (count - 1))
        # How much a delay to a whole set adds to the objective.
        self.share = np.ones(len(sets))
        if not min_max:
            self.share[:] = sum(problem.weights[n] * (sets >> self.nodes.index(n) & 1) for n in problem.receivers)

        bounds = np.minimum(np.array(problem.max_fanout)[self.nodes], len(problem.receivers))
        unbounded = (bounds == len(problem.receivers)) & ordered
        most = int(bounds[~unbounded].max(initial=0))
        self.layer = np.where(unbounded, most + 1, bounds)
        self.after_one = np.array([0, *range(most), most + 1][: most + 1 + unbounded.any()])
        self.serve = np.zeros((len(sets), len(self.after_one), count))
        self.hand = np.zeros((len(sets), count))
        self.subtree = np.zeros((len(sets), count))

    def solve(self) -> Children:
        for group in range(1, len(self.hand)):
            self.hand[group] = self._by_child(group)[1].min(axis=0)
            self.serve[group, 1:] = self._by_part(group, self.after_one[1:])[1].min(axis=0)
            self.serve[group, 0] = inf
            self.subtree[group] = self._by_layer(group).min(axis=0)
        groups = self.wanted | _parts(len(self.hand) - 1 - self.wanted)
        group = int(groups[self.subtree[groups, -1].argmin()])
        if self.subtree[group, -1] == inf:
            raise TreeError("no tree within the fan-out bounds reaches every receiver")
        children: Children = {}
        self._trace(len(self.nodes) - 1, group, children)
        return children

    def _by_child(self, group: int) -> tuple[list[int], _Array]:
        heads = [node for node in range(len(self.nodes)) if group >> node & 1]
        links = self.link_ms[heads]
        links[np.isfinite(links)] *= self.share[group]
        return heads, links + self.subtree[[group ^ 1 << head for head in heads], heads][:, None]

    def _by_part(self, group: int, layers: NDArray[np.intp]) -> tuple[NDArray[np.intp], _Array]:
        parts = _parts(group)[1:]
        if not self.ordered:
            parts = parts[::2]  # any child may be called the first, so let it be the lowest node's
        first, rest = self.hand[parts, None], self.serve[(group ^ parts)[:, None], layers]
        costs = np.maximum(first, rest, out=rest) if self.min_max else np.add(first, rest, out=rest)
        if self.ordered:
            costs += self.share[group] * self.send_ms
        return parts, costs

    def _by_layer(self, group: int) -> _Array:
        layers = np.arange(self.serve.shape[1])[:, None]
        if self.ordered:
            return np.where(layers == self.layer, self.serve[group], inf)
        return np.where(
            layers <= self.layer, self.serve[group] + self.share[group] * self.send_ms * (layers + 1) / 2, inf
        )

    def _trace(self, sender: int, group: int, children: Children) -> None:
        layer = self._by_layer(group)[:, sender].argmin()
        while group:
            layer = self.after_one[layer]
            parts, costs = self._by_part(group, np.array([layer]))
            part = int(parts[costs[:, 0, sender].argmin()])
            heads, costs = self._by_child(part)
            child = heads[costs[:, sender].argmin()]
            children.setdefault(self.nodes[sender], []).append(self.nodes[child])
            self._trace(child, part ^ 1 << child, children)
            group ^= part


def _parts(group: int) -> NDArray[np.intp]:
    """Every subset, in rising order."""
    parts = np.zeros(1, dtype=np.intp)
    for node in range(group.bit_length()):
        if group >> node & 1:
            parts = np.concatenate([parts, parts | 1 << node])
    return parts
