"""Meeting a delay bound at the least cost in paid copies: the problem of Malouch et al."""

from __future__ import annotations

from array import array
from collections.abc import Generator, Mapping
from copy import copy
from math import inf
from typing import NamedTuple

from overlayd.trees.problem import MIN_MAX, Problem
from overlayd.trees.related.find_tree import FindTree2
from overlayd.trees.related.min_depth import find_best_proxy_tree, find_min_cost, is_full_mesh
from overlayd.trees.related.shaping import PASS_WORK, bound_ms, cost, dijkstra_work, finish, overloads, paid_copies
from overlayd.trees.searching import search
from overlayd.trees.tree import STEP_WORK, Steps, Tree, mean_and_max_ms

ALPHAS = (0.3, 0.6)  # the two values of α that did best in the paper
MAX_PLANS = 48  # runs of `auto`, which bounds the time
MAX_SOLO_RELAYS = 8
_BUDGET_BISECTIONS = 6
_QUICK_TREE_DIJKSTRAS = 20
# A search may do more work than it was given, without saying so. Larger portions put fewer such overruns in a slice.
_PLANNER_WORK = 5 * STEP_WORK
_MAX_UNIFORM_NODES = 64  # FindMinCost does not pause


class _Candidate(NamedTuple):
    """How good a tree is. Tuples compare field by field, so what matters most comes first."""

    overload: int
    late_ms: float
    cost: float
    last_ms: float
    tree: Tree

    @property
    def meets_bounds(self) -> bool:
        return not self.overload and not self.late_ms

    def beats(self, other: _Candidate | None) -> bool:
        return other is None or self[:4] < other[:4]


_Trying = Generator[int | Tree, None, _Candidate | None]


def min_cost(problem: Problem, objective: str, previous: Tree | None) -> Steps:
    """The cheapest tree found that meets the delay bound or, if none does, the fastest.

    In the paper's uniform network this is FindMinCost, and optimal. Elsewhere there is no guarantee. The paper's
    FindTree2 then often misses a bound that `auto` meets, so both are tried, under ever tighter limits on the relays.
    """
    if uniform := _uniform(problem):
        return uniform
    return (yield from _Shopping(problem).run(previous))


def _uniform(problem: Problem) -> Tree | None:
    graph = problem.graph
    if graph.node_count > _MAX_UNIFORM_NODES or not is_full_mesh(problem) or any(problem.send_ms):
        return None
    if any(delay_ms != graph.longest_ms for _, _, delay_ms in graph.links()) or not graph.longest_ms:
        return None
    if len(set(problem.prices) - {0}) > 1 or any(problem.prices[node] for node in problem.receivers):
        return None
    levels = find_min_cost(problem, bound_ms(problem) / graph.longest_ms) or find_best_proxy_tree(problem, inf)
    return finish(problem, MIN_MAX, levels.children) if levels else None


class _Shopping:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.best: _Candidate | None = None
        self.plans_left = MAX_PLANS
        priced = [node for node, price in enumerate(problem.prices) if price and problem.max_fanout[node]]
        self.relays = sorted(priced, key=lambda node: (problem.prices[node], problem.send_ms[node]))

    def run(self, previous: Tree | None) -> Steps:
        free = yield from self.plan({}, previous, hurry=False)
        if self.relays and not (free and free.meets_bounds):
            everything = {node: self.problem.max_fanout[node] for node in self.relays}
            starts = [(yield from self.plan(everything, None))]
            if previous is not None:
                starts.insert(0, (yield from self.plan(everything, previous)))
            for alpha in ALPHAS:
                starts.append((yield from self.bisect_budget(alpha)))
            # Copies do most good when they come from few relays (the paper's Lemma 2).
            if len(self.relays) > 1 and self.best and self.best.meets_bounds:
                for node in self.relays[:MAX_SOLO_RELAYS]:
                    starts.append((yield from self.plan({node: everything[node]}, None)))
            for start in sorted((start for start in starts if start and start.meets_bounds), key=lambda c: c.cost):
                yield from self.trim(start)
        assert self.best is not None
        return self.best.tree

    def judge(self, tree: Tree) -> Generator[int | Tree, None, _Candidate]:
        problem = self.problem
        last_ms = mean_and_max_ms(problem, tree)[1]
        late_ms = max(0.0, last_ms - bound_ms(problem))
        candidate = _Candidate(sum(overloads(problem, tree).values()), late_ms, cost(problem, tree), last_ms, tree)
        if candidate.beats(self.best):
            self.best = candidate
            yield tree
        yield 2 * PASS_WORK * problem.graph.node_count
        return candidate

    def plan(self, copies: Mapping[int, int], previous: Tree | None, hurry: bool = True) -> _Trying:
        """What `auto` finds if only these relays may send, so many copies each.

        With `hurry` it stops at the first tree that meets the bounds.
        """
        limited = copy(self.problem)
        limited.max_fanout = array("i", limited.max_fanout)
        for node in self.relays:
            limited.max_fanout[node] = copies.get(node, 0)
        yield PASS_WORK * len(limited.max_fanout)
        if limited.graph.first_unreachable(limited.source, limited.receivers, limited.max_fanout) >= 0:
            return None
        self.plans_left -= 1
        planner = search(limited, "auto", MIN_MAX, previous)
        yield _QUICK_TREE_DIJKSTRAS * dijkstra_work(limited)
        found = yield from self.judge(planner.tree)
        while not planner.done and not (hurry and found.meets_bounds and not overloads(limited, found.tree)):
            planner.advance(_PLANNER_WORK)
            yield _PLANNER_WORK
            if planner.tree is not found.tree:
                found = yield from self.judge(planner.tree)
        return found

    def bisect_budget(self, alpha: float) -> _Trying:
        """FindTree2 under the least budget with which it succeeds."""
        problem, found = self.problem, None
        low, budget = 0.0, inf
        for _ in range(_BUDGET_BISECTIONS):
            growing = FindTree2(problem, alpha, budget)
            children = yield from growing.grow()
            tried = None if growing.missing else (yield from self.judge(finish(problem, MIN_MAX, children)))
            if tried and tried.meets_bounds:
                found = tried
            else:
                low = budget
            if found is None or found.cost <= low:
                break
            budget = (low + found.cost) / 2
        return found

    def trim(self, found: _Candidate) -> Generator[int | Tree, None, None]:
        """Bisects each relay's copies down, the dearest first, while the others keep theirs."""
        used = paid_copies(self.problem, found.tree)
        for node in sorted(used, key=lambda node: -self.problem.prices[node] * used[node]):
            too_few = -1
            while self.plans_left > 0 and (copies := paid_copies(self.problem, found.tree)).get(node, 0) > too_few + 1:
                copies[node] = 0 if too_few < 0 else (too_few + copies[node]) // 2
                tried = yield from self.plan(copies, found.tree)
                if tried and tried.meets_bounds and tried.cost < found.cost:
                    found = tried
                else:
                    too_few = copies[node]
