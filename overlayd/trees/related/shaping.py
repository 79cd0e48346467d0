"""What several of these algorithms need before they start and after they end."""

from bisect import bisect_left
from collections.abc import Generator
from math import inf, log
from typing import TypeVar

from overlayd.trees.growth import in_best_order
from overlayd.trees.problem import Problem
from overlayd.trees.tree import Tree

T = TypeVar("T")
# A part of an algorithm: it yields the work done since it last did so, and returns its result.
Pausing = Generator[int, None, T]
Children = dict[int, list[int]]

# The work of one pass through a short interpreted loop, or of one heap operation.
PASS_WORK = 150
# A sum that is meant to equal a limit may pass it by this factor.
ROUNDING = 1 + 1e-12


def run_to_end(steps: Pausing[T]) -> T:
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: T = end.value
            return result


def dijkstra_work(problem: Problem) -> int:
    return 10 * problem.graph.node_count + problem.graph.link_count // 2


def event_send_ms(problem: Problem) -> list[float]:
    """By node, the time to send one copy of the whole event."""
    return [send_ms * problem.fragments for send_ms in problem.send_ms]


def finish(problem: Problem, objective: str, children: Children) -> Tree:
    """Drops idle branches, and gives every sender its best order: for the maximum, that of Brosh's appendix.

    The papers assume a link between every pair, and bounds that can be met. Without those a receiver may be left
    over. It is attached, with any subtree it has, where it arrives soonest, and beyond a bound only as a last resort.
    """
    return in_best_order(problem, Tree(children), objective)


def bound_ms(problem: Problem) -> float:
    """The latest arrival that meets the problem's delay bound."""
    return inf if problem.delay_bound_ms is None else problem.delay_bound_ms * ROUNDING


def paid_copies(problem: Problem, tree: Tree) -> dict[int, int]:
    """How many copies each priced relay sends."""
    return {node: len(row) for node, row in tree.children.items() if problem.prices[node] > 0}


def cost(problem: Problem, tree: Tree) -> float:
    return sum(problem.prices[node] * len(row) for node, row in tree.children.items())


def overloads(problem: Problem, tree: Tree) -> dict[int, int]:
    """The nodes beyond their fan-out bounds, with how many children they have too many."""
    over = {node: len(row) - problem.max_fanout[node] for node, row in tree.children.items()}
    return {node: count for node, count in over.items() if count > 0}


class UsefulFanouts(dict[int, int]):
    """By node, its bound or, if less, the fan-out that suits its send time.

    MDDBST and OMNI rely on bounds to keep a sender from serving everyone. With links of delay w and d children
    each, a level takes w + Δ·(d + 1) / 2 and the levels number log N / log d. The best d minimises the product.
    """

    def __init__(self, problem: Problem) -> None:
        links = problem.graph.neighbours(problem.source)
        self._link_ms = sum(delay_ms for _, delay_ms in links) / len(links)
        self._problem = problem

    def __missing__(self, node: int) -> int:
        bound, send_ms = self._problem.max_fanout[node], self._problem.send_ms[node] * self._problem.fragments

        def depth_ms(fanout: int) -> float:
            return (self._link_ms + send_ms * (fanout + 1) / 2) / log(fanout)

        if bound > 2:
            bound = 2 + bisect_left(range(2, bound), True, key=lambda fanout: depth_ms(fanout + 1) > depth_ms(fanout))
        self[node] = bound
        return bound
