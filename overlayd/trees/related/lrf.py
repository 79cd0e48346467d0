"""Largest ready time first, the heuristic of Brosh, Levin and Shavitt for the last arrival."""

from collections import defaultdict
from itertools import pairwise

from overlayd.trees.problem import Problem
from overlayd.trees.related.ready_times import ReadyTimes
from overlayd.trees.related.shaping import Children, dijkstra_work, finish
from overlayd.trees.tree import Steps, Tree


def lrf(problem: Problem, objective: str, previous: Tree | None, crossing: bool = False) -> Steps:
    """Again and again, finds the receiver that can be reached last, and adds the quickest path to it.

    It can be Ω(√n) from the optimum, and at worst runs Dijkstra's algorithm once per receiver. Ready times follow
    the tree, not the paper's line 15. Any node may relay, since a partial view seldom connects the group's own members.

    The prose asks for each node's true least delay, so paths keep out of the tree; MMDOM-e later took the same
    steps. The pseudocode's table of all pairs also holds paths that pass through the tree, priced as if its nodes
    were free. With `crossing` those count, and join the tree where they last touch it, which overloads hubs.
    """
    return (yield from _grow(problem, objective, ReadyTimes(problem, crossing), [problem.source]))


def lrf_shared(problem: Problem, objective: str, previous: Tree | None) -> Steps:
    """One tree for every sender in the group: LRF from the longest path between two members, rooted at the source."""
    times = ReadyTimes(problem, False)
    longest_ms, spine = -1.0, [problem.source]
    for node in sorted((problem.source, *problem.receivers)):
        if problem.max_fanout[node] > 0:
            times.restart([node])
            length_ms, last = times.farthest(True)
            if length_ms > longest_ms:
                longest_ms, spine = length_ms, times.notify(last)
            yield dijkstra_work(problem)
    return (yield from _grow(problem, objective, times, spine))


def _grow(problem: Problem, objective: str, times: ReadyTimes, spine: list[int]) -> Steps:
    links = list(pairwise(spine))
    times.restart(spine)
    while (last := times.farthest(False)[1]) >= 0:
        links += pairwise(times.notify(last))
        yield dijkstra_work(problem)
    return finish(problem, objective, _rooted(links, problem.source))


def _rooted(links: list[tuple[int, int]], root: int) -> Children:
    around = defaultdict(list)
    for a, b in links:
        around[a].append(b)
        around[b].append(a)
    downward = [root]
    for node in downward:
        for child in around[node]:
            around[child].remove(node)
        downward += around[node]
    return around
