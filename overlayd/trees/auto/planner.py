"""`auto`: a quick tree at once, and then a search for a better one.

The first few sends decide most of a tree's delay, and local search seldom changes them. So the search grows many
different trees, anneals each a little, and goes on with the better half until one is left (successive
halving).
"""

from collections.abc import Generator
from itertools import cycle, zip_longest
from math import inf

from overlayd.trees.auto.annealing import Annealing
from overlayd.trees.draft import Draft
from overlayd.trees.growth import Growth
from overlayd.trees.mdom import variants as mdom
from overlayd.trees.problem import MIN_MAX, Problem
from overlayd.trees.tree import STEP_WORK, Steps, Tree

# All of these were set by measurement.
CANDIDATES = 8
MAX_INITIAL_TREES = 32
GROWING_SHARE = 0.2  # of the budget
REPAIR_SHARE = 0.3  # of the budget, when the search starts from an earlier tree
POLISH_TEMPERATURE, FIRST_TEMPERATURE, LATER_TEMPERATURE = 0.015, 0.05, 0.1


def quick_tree(problem: Problem, objective: str, previous: Tree | None) -> Tree:
    """A good tree for the price of some ten Dijkstra runs, or `previous` repaired for that of two or three."""
    return _Planner(problem, objective).start(previous)


def auto(problem: Problem, objective: str, previous: Tree | None) -> Steps:
    """Each tree is better than the one before, and the last is no worse than the paper's for this objective.

    Better means closer to the fan-out bounds, or as close and quicker. The work is bounded by the problem's size.
    """
    planner = _Planner(problem, objective)
    yield planner.start(previous)
    yield 1
    # With one receiver and one fragment the quick tree is a shortest path, and no tree is better.
    if len(problem.receivers) > 1 or problem.fragments > 1 or planner.is_repair:
        yield from planner.improve()
    return planner.tree


class _Planner:
    def __init__(self, problem: Problem, objective: str) -> None:
        self.problem, self.objective = problem, objective
        self.growth = Growth(problem, objective)
        self.best: Draft = self.growth
        self.tree = Tree({})
        self.is_repair = False
        self.has_relays = len(problem.receivers) < 0.8 * problem.graph.node_count
        self.periods_ms: list[float] = []  # limits on the time between fragments, the most promising first
        self.spread_ms = 0.0

    def start(self, previous: Tree | None) -> Tree:
        found = []
        if previous is not None:
            placed = self.growth.repair(previous, self._period_ms(previous))
            self.is_repair = placed <= max(1, len(self.problem.receivers) // 4)
            found.append(self._snapshot(self.growth))
        if not self.is_repair:
            found += self._plain_trees()
            found.append(
                self._initial_tree(self.periods_ms[0], horizon_divisor=1.2, hops=2, strength=1.0, noise=0.0, share=0.7)
            )
            annealing = Annealing(self.problem, self.objective)
            annealing.begin(min(found, key=_score), self._polish_work(), POLISH_TEMPERATURE)
            annealing.advance(1 << 62)
            found.append(annealing.best)
        self.best = min(found, key=_score)
        self.tree = self.best.tree(True)
        return self.tree

    def improve(self) -> Generator[int | Tree, None, None]:
        budget = self._budget()
        if not self.periods_ms:
            self._plain_trees()
            yield self.growth.take_work()
        initial_trees = yield from self._initial_trees(int(GROWING_SHARE * budget))
        efficient = yield from mdom.efficient(self.problem, self.objective)
        fast = yield from mdom.fast(self.problem, self.objective)
        candidates = [self.best, *initial_trees[: CANDIDATES - 2], min(efficient, fast, key=_score)]
        yield from self._offer(min(candidates, key=_score))

        annealing = Annealing(self.problem, self.objective)
        stage_work, temperature = int((1 - GROWING_SHARE) * budget) // len(candidates).bit_length(), FIRST_TEMPERATURE
        while candidates:
            for candidate in candidates:
                annealing.begin(candidate, stage_work // len(candidates), temperature)
                while not annealing.advance(STEP_WORK):
                    yield annealing.take_work()
                yield from self._offer(annealing.best)
                candidate.copy(annealing.best)
            candidates, temperature = sorted(candidates, key=_score)[: len(candidates) // 2], LATER_TEMPERATURE

    def _offer(self, draft: Draft) -> Generator[int | Tree, None, None]:
        if draft.beats(self.best):
            self.best = self._snapshot(draft)
            self.tree = self.best.tree(True)
            yield self.tree
            yield self.best.take_work()

    def _budget(self) -> int:
        """A few hundred Dijkstra runs, but less for tiny overlays, few receivers and repairs."""
        nodes, links = self.problem.graph.node_count, self.problem.graph.link_count
        by_size = 900_000 + 1_400 * nodes + 280 * min(links, 10 * nodes)
        if self.problem.fragments > 1 or (self.has_relays and self.objective == MIN_MAX):
            by_size += 3 * by_size // 4  # the kinds that gain most from a longer search
        budget = min(by_size, 1_000 * nodes**2, 400_000 * len(self.problem.receivers))
        return int(budget * REPAIR_SHARE) if self.is_repair else budget

    def _polish_work(self) -> int:
        return min(800 * len(self.problem.receivers), 40_000 + 20 * self.problem.graph.node_count)

    def _period_ms(self, tree: Tree) -> float:
        """The longest time between fragments in a tree. A repair keeps within it if it can."""
        if self.problem.fragments == 1:
            return inf
        send_ms = self.problem.send_ms
        known = ((node, row) for node, row in tree.children.items() if 0 <= node < len(send_ms))
        return max((len(row) * send_ms[node] for node, row in known), default=inf)

    def _plain_trees(self) -> list[Draft]:
        """Grows plain trees, to learn how fast the event can spread and which periods are worth trying."""
        periods_ms = [inf]
        if self.problem.fragments > 1:
            source_ms = self.problem.send_ms[self.problem.source]
            usual_ms = max(source_ms, sorted(self.problem.send_ms)[len(self.problem.send_ms) // 2])
            # The margin admits the nodes that are nearly as fast.
            periods_ms += sorted({1.05 * source_ms, *(1.05 * copies * usual_ms for copies in (1, 2, 3, 4, 6))})
        trees = {}
        for period_ms in periods_ms:
            trees[period_ms] = self._grown(1.0, period_ms)
            self.spread_ms = self.spread_ms or self.growth.spread_time_ms()
        self.periods_ms = sorted(trees, key=lambda period_ms: _score(trees[period_ms]))[:4]
        found = list(trees.values())
        if len(self.problem.receivers) < self.problem.graph.node_count - 1:
            found.append(self._grown(0.0, self.periods_ms[0]))
        return found

    def _initial_trees(self, budget: int) -> Generator[int, None, list[Draft]]:
        """Trees grown with settings drawn at random. Each period's best come first, as they anneal differently."""
        draw = self.growth.uniform
        by_period: dict[float, list[Draft]] = {period_ms: [] for period_ms in self.periods_ms}
        for _, period_ms in zip(range(MAX_INITIAL_TREES), cycle(self.periods_ms)):
            initial = self._initial_tree(
                period_ms,
                horizon_divisor=draw(0.8, 2.2),
                hops=round(draw(1, 3)),
                strength=draw(0.5, 1.3),
                noise=draw(0, 0.5),
                share=draw(0.4, 1),
            )
            by_period[period_ms].append(initial)
            work = self.growth.take_work() + initial.take_work()
            yield work
            budget -= work
            if budget <= 0:
                break
        ranks = zip_longest(*(sorted(drafts, key=_score) for drafts in by_period.values()))
        return [draft for rank in ranks for draft in rank if draft is not None]

    def _initial_tree(
        self, period_ms: float, horizon_divisor: float, hops: int, strength: float, noise: float, share: float
    ) -> Draft:
        self.growth.rate_relays(self.spread_ms / horizon_divisor, period_ms, hops)
        self.growth.set_bias(strength, noise)
        tries = []
        for _ in range(4 if self.has_relays else 1):
            tries.append(self._grown(share, period_ms))
            self.growth.avoid_pruned()
        return min(tries, key=_score)

    def _grown(self, relay_share: float, period_ms: float) -> Draft:
        self.growth.clear()
        self.growth.grow(relay_share, period_ms)
        return self._snapshot(self.growth)

    def _snapshot(self, draft: Draft) -> Draft:
        snapshot = Draft(self.problem, self.objective)
        snapshot.copy(draft)
        return snapshot


def _score(draft: Draft) -> tuple[int, float]:
    return draft.excess, draft.delay_ms
