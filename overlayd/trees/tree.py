"""Trees, and the delay model that judges them."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

from overlayd.trees.errors import TreeError
from overlayd.trees.problem import Problem


class Tree(NamedTuple):
    """Each sender's children, in send order. Only nodes with children are keys, and every leaf is a receiver.

    A tree that is not `ordered` promises no send order, so that it can travel as a Bloom filter.
    """

    children: dict[int, list[int]]
    ordered: bool = True


# An algorithm that can pause. It yields the work done since it last did so, or a better tree, and returns its last.
Steps = Generator[int | Tree, None, Tree]
# How much work an algorithm does between pauses. It is fixed, so that no tree depends on how a search was sliced.
STEP_WORK = 20_000


def arrivals(problem: Problem, tree: Tree) -> dict[int, float]:
    """When each node of the tree has the whole event, in ms after the source starts to send. Parents come first.

    The first fragment reaches the q-th child v of u at t(u) + w(u, v) + q·Δ(u), which is Eq. 1 of Mokhtarian and
    Jacobsen. Without an order, q is its expectation (Eq. 2). Each further fragment follows after the longest time
    that any ancestor needs to serve all its children once.

    >>> from overlayd.trees import Graph
    >>> problem = Problem(Graph(3, [(0, 1, 20), (1, 2, 7)]), 0, [1, 2], [10, 5, 5])
    >>> arrivals(problem, Tree({0: [1], 1: [2]}))
    {0: 0.0, 1: 30.0, 2: 42.0}

    Raises:
        TreeError: The tree uses a link that the graph lacks, or reaches a node twice.
    """
    whole_ms = {problem.source: 0.0}
    downward = [(problem.source, 0.0, 0.0)]
    for parent, first_ms, period_ms in downward:
        children = tree.children.get(parent, ())
        send_ms = problem.send_ms[parent]
        period_ms = max(period_ms, len(children) * send_ms)
        for turn, child in enumerate(children, 1):
            delay_ms = problem.graph.delay_ms(parent, child)
            if delay_ms is None:
                raise TreeError(f"node {child} has no link to its parent", child)
            if child in whole_ms:
                raise TreeError(f"node {child} is in the tree twice", child)
            wait_ms = send_ms * (turn if tree.ordered else (len(children) + 1) / 2)
            if child in problem.switch_ms:
                turns = [turn] if tree.ordered else range(1, len(children) + 1)
                wait_ms = sum(problem.wait_ms(parent, child, each) for each in turns) / len(turns)
            child_ms = first_ms + delay_ms + wait_ms
            whole_ms[child] = child_ms + (problem.fragments - 1) * period_ms
            downward.append((child, child_ms, period_ms))
    return whole_ms


def mean_and_max_ms(problem: Problem, tree: Tree) -> tuple[float, float]:
    """The two objectives: the receivers' weighted mean delay, and the last one's. Both are 0 without receivers."""
    arrival_ms = arrivals(problem, tree)
    for node in problem.receivers:
        if node not in arrival_ms:
            raise TreeError(f"node {node} is a receiver that the tree does not reach", node)
    weight = sum(problem.weights[node] for node in problem.receivers)
    total_ms = sum(problem.weights[node] * arrival_ms[node] for node in problem.receivers)
    return total_ms / weight if weight else 0.0, max((arrival_ms[node] for node in problem.receivers), default=0.0)
