"""What the delay model expects of a striped plan."""

from typing import NamedTuple

from overlayd.trees.errors import TreeError
from overlayd.trees.problem import Problem
from overlayd.trees.stripes.schedule import Schedule
from overlayd.trees.stripes.striping import Striping


class Prediction(NamedTuple):
    """Times are in ms from when the source starts to send an event. In a stream, the slowest of the trees counts."""

    arrival_ms: dict[int, float]  # when each receiver has the whole event
    mean_ms: float
    max_ms: float
    copies: dict[int, float]  # how many times its size each node sends of an event; only senders are keys
    cost: float


def predict(problem: Problem, striping: Striping, interval_ms: float = 0.0) -> Prediction:
    """Simulates one event, or as many as it takes to use every tree if they come `interval_ms` apart.

    >>> from overlayd.trees import Graph, Tree
    >>> problem = Problem(Graph(3, [(0, 1, 5), (0, 2, 5), (1, 2, 5)]), 0, [1, 2], [1, 1, 1], fragments=100)
    >>> predict(problem, Striping((Tree({0: [1, 2]}),), 1)).max_ms
    205.0
    >>> predict(problem, Striping((Tree({0: [1], 1: [2]}), Tree({0: [2], 2: [1]})), 2)).max_ms
    111.0

    Raises:
        TreeError: A tree does not reach every receiver over the problem's links and relays.
    """
    stripes = min(striping.stripes, problem.fragments)
    events = -(-len(striping.trees) // stripes) if interval_ms else 1
    schedule = Schedule(problem, stripes, events, interval_ms, 1)
    for stripe in range(schedule.stripe_count):
        if stripe >= len(striping.trees):
            schedule.repeat_tree(stripe, stripe % len(striping.trees))
        elif schedule.set_tree(stripe, striping.trees[stripe]) < len(problem.receivers):
            raise TreeError(f"the tree of stripe {stripe + 1} does not reach every receiver")
    schedule.begin()
    schedule.advance(1 << 62)
    arrivals_ms = schedule.arrivals()
    return Prediction(
        {node: arrivals_ms[node] for node in problem.receivers},
        schedule.mean_ms,
        schedule.last_ms,
        schedule.copies(),
        schedule.cost,
    )
