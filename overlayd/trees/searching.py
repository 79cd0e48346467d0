"""Running an algorithm a slice at a time, so that an event loop never stalls on it."""

from functools import partial

from overlayd.trees.algorithms import ALGORITHMS, Builder
from overlayd.trees.auto.planner import quick_tree
from overlayd.trees.errors import TreeError
from overlayd.trees.problem import OBJECTIVES, Problem
from overlayd.trees.tree import Steps, Tree


class Search:
    """An algorithm at work. It has no clock or thread, and its result does not depend on how it is sliced."""

    def __init__(self, problem: Problem, builder: Builder, objective: str, previous: Tree | None) -> None:
        self._task = (problem, objective, previous)
        self._steps = _steps(builder, *self._task)
        self._tree: Tree | None = None if problem.receivers else Tree({})
        self.done = not problem.receivers

    @property
    def tree(self) -> Tree:
        """The best tree so far: the same object until there is another. The quick tree stands in for the first."""
        if self._tree is None:
            self._tree = quick_tree(*self._task)
        return self._tree

    def advance(self, work: int) -> None:
        """Goes on for about `work` units, each some 10 ns when compiled, but at least to the next pause."""
        while not self.done:
            try:
                step = next(self._steps)
            except StopIteration as end:
                # A generator that raised has no result, and leaves the tree as it was.
                self._tree, self.done = end.value or self._tree, True
                return
            if isinstance(step, Tree):
                self._tree = step
            else:
                work -= step
                if work <= 0:
                    return


def _steps(builder: Builder, problem: Problem, objective: str, previous: Tree | None) -> Steps:
    result = builder(problem, objective, previous)
    return result if isinstance(result, Tree) else (yield from result)


def search(problem: Problem, algorithm: str, objective: str, previous: Tree | None = None, **options: float) -> Search:
    """Starts an algorithm. `previous` is a tree for an earlier form of the problem, with the same node numbers.

    The algorithm's entry in `ALGORITHMS` names the `options` that it takes.

    Raises:
        TreeError: A name is unknown, a receiver is out of reach, or the algorithm cannot serve this problem.
    """
    if algorithm not in ALGORITHMS:
        raise TreeError(f"unknown algorithm {algorithm!r}: choose from {', '.join(ALGORITHMS)}")
    if objective not in OBJECTIVES:
        raise TreeError(f"unknown objective {objective!r}: choose from {', '.join(OBJECTIVES)}")
    lost = problem.graph.first_unreachable(problem.source, problem.receivers, problem.max_fanout)
    if lost >= 0:
        raise TreeError(f"no chain of links and relays leads from the source to node {lost}", lost)
    chosen = ALGORITHMS[algorithm]
    for option in options:
        if option not in chosen.options:
            raise TreeError(f"{algorithm} takes no {option}")
    started = Search(problem, partial(chosen.load(), **options), chosen.objective or objective, previous)
    if chosen.instant:
        started.advance(0)
    return started


def build(problem: Problem, algorithm: str, objective: str, **options: float) -> Tree:
    """Runs an algorithm to its end.

    >>> from overlayd.trees import Graph
    >>> build(Problem(Graph(3, [(0, 1, 20), (1, 2, 7)]), 0, [2], [10, 5, 5]), "auto", "min-sum").children
    {0: [1], 1: [2]}
    """
    running = search(problem, algorithm, objective, None, **options)
    while not running.done:
        running.advance(1 << 30)
    return running.tree
