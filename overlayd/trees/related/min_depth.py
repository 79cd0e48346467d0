"""Malouch et al.'s exact algorithms, for a full mesh in which every hop takes equally long."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from math import inf
from typing import NamedTuple

from overlayd.trees.errors import TreeError
from overlayd.trees.problem import Problem
from overlayd.trees.related.shaping import ROUNDING, Children, finish
from overlayd.trees.tree import Tree


class Levels(NamedTuple):
    """A tree, and how many hops its deepest node is from the source."""

    depth: int
    children: Children


def min_depth(source: int, nodes: Sequence[int], fanouts: Mapping[int, int]) -> Levels | None:
    """MinDepth: fills level after level, greatest fan-out first. No tree on these nodes is shallower. O(n log n).

    Returns None if the fan-outs do not suffice.

    >>> min_depth(0, [1, 2, 3], {0: 1, 1: 0, 2: 2, 3: 0})
    Levels(depth=2, children={0: [2], 2: [1, 3]})
    """
    order = [source, *sorted(nodes, key=lambda node: -fanouts[node])]
    depths = {source: 0}
    children = {}
    for sender in order:
        if sender not in depths:
            return None
        if row := order[len(depths) : len(depths) + fanouts[sender]]:
            children[sender] = row
            depths.update(dict.fromkeys(row, depths[sender] + 1))
    return Levels(depths[order[-1]], children)


def find_best_proxy_tree(problem: Problem, budget: float) -> Levels | None:
    """FindBestProxyTree: spends the budget on the relays of greatest fan-out, then calls MinDepth.

    No tree within the budget is shallower, if the priced relays share one price and none is a receiver. The paper
    places every relay, though a needless one can push a receiver a level down; here each count of relays is tried.
    """
    fanouts = dict(enumerate(problem.max_fanout))
    budget *= ROUNDING
    for node in sorted(fanouts, key=lambda node: (-fanouts[node], problem.prices[node])):
        if price := problem.prices[node]:
            fanouts[node] = int(min(fanouts[node], max(0, budget / price)))
            budget -= price * fanouts[node]
    needed = {problem.source, *problem.receivers}
    relays = sorted((node for node in fanouts if node not in needed and fanouts[node] > 1), key=lambda n: -fanouts[n])
    trees = (min_depth(problem.source, [*problem.receivers, *relays[:n]], fanouts) for n in range(len(relays) + 1))
    return min(filter(None, trees), key=lambda levels: levels.depth, default=None)


def find_min_cost(problem: Problem, most_hops: float) -> Levels | None:
    """FindMinCost: bisects for the fewest paid copies that reach every receiver in so many hops. Optimal as above.

    Unlike the paper's, it tries no paid copy at all, and returns None where no budget is enough.
    """
    price = max(problem.prices)

    def within(copies: int) -> Levels | None:
        levels = find_best_proxy_tree(problem, copies * price)
        return levels if levels and levels.depth <= most_hops else None

    most = sum(fanout for fanout, price in zip(problem.max_fanout, problem.prices, strict=True) if price)
    return within(bisect_left(range(most), True, key=lambda copies: within(copies) is not None))


def is_full_mesh(problem: Problem) -> bool:
    count = problem.graph.node_count
    return problem.graph.link_count == count * (count - 1) // 2


def fewest_hops(problem: Problem, objective: str, previous: Tree | None, budget: float = inf) -> Tree:
    """The shallowest tree within the fan-out bounds and the budget, blind to delays.

    Raises:
        TreeError: A link is missing, or the fan-outs that the budget allows do not suffice.
    """
    if not is_full_mesh(problem):
        raise TreeError("min-depth needs a link between every pair of nodes; find-tree does not")
    levels = find_best_proxy_tree(problem, budget)
    if levels is None:
        limits = "the fan-out bounds" + (f" and a budget of {budget:g}" if budget < inf else "")
        raise TreeError(f"no tree within {limits} reaches every receiver")
    return finish(problem, objective, levels.children)
