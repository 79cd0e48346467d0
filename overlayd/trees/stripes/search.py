"""The search for a striped plan: a good one at once, and a better one after some more work.

Several first plans are packed with different settings, and the single tree is one more. Each gets a few rounds of
descent, and the better half goes on until one is left.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

from overlayd.trees.baselines import shortest_paths
from overlayd.trees.problem import MIN_MAX, Problem
from overlayd.trees.stripes.descent import Descent
from overlayd.trees.stripes.packing import Packing
from overlayd.trees.stripes.schedule import Schedule
from overlayd.trees.stripes.striping import Striping
from overlayd.trees.tree import STEP_WORK, Tree

MAX_TREES = 32
MAX_SLOTS = 16_384  # trees times nodes, which bounds the work of a round
MIN_TREES = 4
MAX_ROUNDS = 8  # that one event makes of the trees
# Fragments of one stripe travel together, which costs every node less than single ones do.
MIN_STRIPE_FRAGMENTS = 2
STREAM_STRIPE_FRAGMENTS = 4
STREAM_STRIPE_MS = 5.0  # of the source's uplink; under a heavy stream, processor time counts for more than this delay
HEAVY_STREAM_SHARE = 0.25  # of the most that the uplinks could carry
# An event that takes many trees meets more links that may lose it, and more relays that may be late. So stripes must
# be clearly faster than one tree.
MIN_GAIN_SHARE = 0.04
MIN_GAIN_MS = 2.0

# All of these were set by measurement.
LAST_SHARE = 0.3  # of the last receiver in the min-sum objective: it gains several times what the mean gives up
MEAN_SHARE = 0.15  # of the mean in the min-max objective, without which only the last few receivers would get better
SOURCE_COPIES = (1.0, 1.4, 2.2)  # of the first plans, as multiples of the source's fair share
STAGE_ROUNDS = (16, 24, 64)
FIRST_SOFTNESS, LAST_SOFTNESS = 0.08, 0.015  # as shares of the mean delay
SOFT_LOAD_COPIES = 1.5
EVENT_TOLL = 0.5
STREAM_TOLL = 3.0
PRICE_STEP = 1.3


class Score(NamedTuple):
    """Lower is better. `late_ms` and `cost` count only under a delay bound."""

    excess: int
    late_ms: float
    cost: float
    delay_ms: float


class _Layout(NamedTuple):
    """The search plans `events` times `stripes` trees, for one of the `rounds` equal parts of each event."""

    stripes: int
    events: int
    rounds: int
    toll: float = 1.0  # for `Packing`


class StripeSearch:
    """Looks for stripes that beat `tree`. It has no clock, and its result does not depend on how it is sliced.

    Args:
        problem: Its fan-out bounds hold for each tree. Under a delay bound the cheapest plan that meets it is sought.
        tree: The best single tree that is known. It must reach every receiver.
        interval_ms: For a stream, the time between events that the plan should sustain, or else as short a time as it
            can. 0 means one event on idle uplinks.
        max_copies: By node, how many times its size the node may send of each event of a stream.
        previous: A plan for an earlier form of the problem, with the same node numbers. What holds of it is kept.
    """

    def __init__(
        self,
        problem: Problem,
        objective: str,
        tree: Tree,
        *,
        interval_ms: float = 0.0,
        max_trees: int = MAX_TREES,
        max_copies: Sequence[float] | None = None,
        previous: Striping | None = None,
    ) -> None:
        self.problem = problem
        self._max_copies = max_copies
        self._last_share = 1 - MEAN_SHARE if objective == MIN_MAX or problem.delay_bound_ms else LAST_SHARE
        self._sending_ms = _least_sending_ms(problem)
        self.interval_ms = max(interval_ms, self._sending_ms) if interval_ms else 0.0
        self.done = not problem.receivers
        self.is_refined = False  # the best plan has been through a whole search, this one or an earlier one
        self.is_rough = True  # the search is at its start, where each step gains the most
        self.max_ms = math.inf  # about when its last receiver has an event
        self._best: Schedule | None = None
        self._best_score = Score(1 << 62, math.inf, math.inf, math.inf)
        self._tree = tree
        self._stripes = 1
        self._striping: Striping | None = None
        self._steps = self._search(tree, max_trees, previous)

    @property
    def striping(self) -> Striping | None:
        """The best plan so far, whether or not it beats one tree. It is the same object until there is another."""
        if self._striping is None and self._best is not None:
            trees = tuple([self._best.tree(stripe) for stripe in range(self._best.stripe_count)])
            self._striping = Striping(trees, self._stripes)
        return self._striping

    def copies(self) -> dict[int, float]:
        """How many times its size each sender of `striping` sends of an event."""
        return self._best.copies() if self._best is not None else {}

    def beats(self, tree: Tree) -> bool:
        """Whether `striping` is to be preferred to this tree."""
        return self._best is not None and _is_clearly_better(self._best_score, self._score_of(tree))

    def finish(self) -> Striping | None:
        """Searches to the end, and gives the plan if it beats the tree that the search began with."""
        while not self.done:
            self.advance(STEP_WORK)
        return self.striping if self.beats(self._tree) else None

    def advance(self, work: int) -> None:
        """Goes on for about `work` units, each some 10 ns when compiled, but at least to the next pause."""
        while not self.done:
            step = next(self._steps, None)
            self.done = step is None
            work -= step or 0
            if work <= 0:
                return

    def _search(self, tree: Tree, max_trees: int, previous: Striping | None) -> Iterator[int]:
        problem = self.problem
        mean_ms, last_ms = _path_delays_ms(problem)
        least_ms = self._blend(mean_ms, last_ms) + problem.fragments * problem.send_ms[problem.source]
        layout = self._layout(min(max_trees, max(MIN_TREES, MAX_SLOTS // problem.graph.node_count)), last_ms)
        if layout.stripes * layout.events == 1 or not _is_clearly_better(
            Score(0, 0, 0, least_ms), self._score_of(tree)
        ):
            return
        self._stripes = layout.stripes * layout.rounds
        yield 40 * problem.graph.node_count

        entrants: list[tuple[Score, Schedule]] = []
        stages: tuple[int, ...] = STAGE_ROUNDS
        starts: list[tuple[float, tuple[Tree, ...]]] = [(copies, ()) for copies in SOURCE_COPIES] + [(1.0, (tree,))]
        if previous is not None and previous.stripes == self._stripes and previous.events == layout.events:
            starts, stages = [(1.0, previous.trees)], STAGE_ROUNDS[1:2] * 2
        for source_copies, trees in starts:
            schedule = yield from self._pack(layout, source_copies, trees)
            self.is_refined = len(starts) == 1
            self.is_rough = self.is_rough and not self.is_refined
            entrants.append((yield from self._descend(layout, schedule, stages[0])))
            self.is_rough = False
        for rounds in stages[1:]:
            entrants.sort(key=lambda entrant: entrant[0])
            del entrants[max(1, len(entrants) // 2) :]
            for place, (_, schedule) in enumerate(entrants):
                entrants[place] = yield from self._descend(layout, schedule, rounds)
        self.is_refined = True

    def _layout(self, trees: int, path_ms: float) -> _Layout:
        fragments = self.problem.fragments
        if self.interval_ms and HEAVY_STREAM_SHARE * self.interval_ms < self._sending_ms:
            timed = STREAM_STRIPE_MS / (self.problem.send_ms[self.problem.source] + 1e-9)
            stripes = max(1, int(fragments / max(STREAM_STRIPE_FRAGMENTS, timed)))
            if stripes < trees:
                events = trees // stripes
                return _Layout(stripes, events, 1, 1 + STREAM_TOLL * path_ms / (events * self.interval_ms))
        # Once sending takes longer than travelling, even loads matter more than which stripe goes first.
        rounds = math.ceil(1.5 * self._sending_ms / (path_ms + 1e-9)) if self._sending_ms > 1.5 * path_ms else 1
        rounds = max(1, min(rounds, MAX_ROUNDS, fragments // (STREAM_STRIPE_FRAGMENTS * trees)))
        return _Layout(max(1, min(trees, fragments // MIN_STRIPE_FRAGMENTS)), 1, rounds, EVENT_TOLL * rounds)

    def _schedule(self, layout: _Layout) -> Schedule:
        schedule = Schedule(self.problem, layout.stripes, layout.events, self.interval_ms, layout.rounds)
        if self._max_copies is not None:
            schedule.allow(self._max_copies)
        return schedule

    def _pack(self, layout: _Layout, source_copies: float, trees: tuple[Tree, ...]) -> Generator[int, None, Schedule]:
        """A first plan, which starts from `trees` if there are any."""
        problem, schedule = self.problem, self._schedule(layout)
        fair_copies = self._sending_ms / (problem.fragments * problem.send_ms[problem.source] + 1e-9)
        packing = Packing(
            problem, schedule, min(len(problem.receivers), max(1.0, source_copies * fair_copies)), layout.toll
        )
        for stripe in range(schedule.stripe_count):
            schedule.set_tree(stripe, trees[stripe % len(trees)] if trees else Tree({}))
            packing.grow(stripe)
            yield schedule.take_work()
        return schedule

    def _descend(
        self, layout: _Layout, schedule: Schedule, rounds: int
    ) -> Generator[int, None, tuple[Score, Schedule]]:
        """Returns the best plan that it came by. A round may also make things worse, which helps it to get further."""
        problem, descent, best = self.problem, Descent(schedule), self._schedule(layout)
        best_score = None
        usual_ms = sorted(problem.send_ms)[len(problem.send_ms) // 2] * problem.fragments / self._stripes
        price_ms = 0.0
        for turn in range(rounds + 1):
            schedule.begin()
            while not schedule.advance(STEP_WORK):
                yield schedule.take_work()
            score = self._score(schedule)
            if best_score is None or score < best_score:
                best_score = score
                best.copy(schedule)
            if score < self._best_score:
                self._keep(layout, schedule, score)
            if turn == rounds:
                break
            if score.cost and not price_ms:
                price_ms = schedule.mean_ms / score.cost
            price_ms = price_ms / PRICE_STEP if score.late_ms else price_ms * PRICE_STEP
            softness = FIRST_SOFTNESS * (LAST_SOFTNESS / FIRST_SOFTNESS) ** (turn / rounds)
            soft_ms = softness * (schedule.mean_ms or schedule.last_ms)
            descent.begin(soft_ms + 1e-9, SOFT_LOAD_COPIES * usual_ms + 1e-9, self._last_share, price_ms)
            while not descent.weigh(STEP_WORK):
                yield schedule.take_work()
            for stripe in range(schedule.stripe_count):
                descent.improve(stripe)
                yield schedule.take_work()
        return best_score or score, best

    def _keep(self, layout: _Layout, schedule: Schedule, score: Score) -> None:
        self._best = self._best or self._schedule(layout)
        self._best.copy(schedule)
        self._best_score, self._striping = score, None
        self.max_ms = schedule.last_ms + (layout.rounds - 1) * schedule.busiest_ms

    def _score_of(self, tree: Tree) -> Score:
        schedule = self._schedule(_Layout(1, 1, 1))
        schedule.set_tree(0, tree)
        schedule.begin()
        schedule.advance(1 << 62)
        return self._score(schedule)

    def _score(self, schedule: Schedule) -> Score:
        delay_ms, bound_ms = self._blend(schedule.mean_ms, schedule.last_ms), self.problem.delay_bound_ms
        if bound_ms is None:
            return Score(schedule.excess, 0.0, 0.0, delay_ms + schedule.backlog_ms)
        late_ms = max(0.0, schedule.last_ms + schedule.backlog_ms - bound_ms)
        return Score(schedule.excess, late_ms, schedule.cost, delay_ms + schedule.backlog_ms)

    def _blend(self, mean_ms: float, last_ms: float) -> float:
        return (1 - self._last_share) * mean_ms + self._last_share * last_ms


def _is_clearly_better(striped: Score, single: Score) -> bool:
    if striped.excess != single.excess:
        return striped.excess < single.excess
    if bool(striped.late_ms) != bool(single.late_ms):
        return not striped.late_ms
    if not single.late_ms and not math.isclose(striped.cost, single.cost):
        return striped.cost < single.cost
    return striped.delay_ms < single.delay_ms - max(MIN_GAIN_MS, MIN_GAIN_SHARE * single.delay_ms)


def _least_sending_ms(problem: Problem) -> float:
    """No plan sends an event in less: the source sends it once, and all uplinks together once for each receiver."""
    speed = sum([1 / (ms + 1e-9) for ms, cap in zip(problem.send_ms, problem.max_fanout, strict=True) if cap])
    return problem.fragments * max(problem.send_ms[problem.source], len(problem.receivers) / speed)


def _path_delays_ms(problem: Problem) -> tuple[float, float]:
    """The weighted mean and the longest of the shortest paths to the receivers."""
    children = shortest_paths(problem, MIN_MAX, None).children
    delays_ms = {problem.source: 0.0}
    downward = [problem.source]
    for parent in downward:
        for child in children.get(parent, ()):
            delays_ms[child] = delays_ms[parent] + (problem.graph.delay_ms(parent, child) or 0.0)
            downward.append(child)
    weight = sum([problem.weights[node] for node in problem.receivers]) or 1.0
    mean_ms = sum([problem.weights[node] * delays_ms[node] for node in problem.receivers]) / weight
    return mean_ms, max([delays_ms[node] for node in problem.receivers])
