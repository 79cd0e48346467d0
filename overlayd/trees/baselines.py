"""What other systems do. Each gets the send order that suits the objective best, so that comparisons are fair."""

from overlayd.trees.errors import TreeError
from overlayd.trees.growth import Growth
from overlayd.trees.problem import Problem
from overlayd.trees.tree import Tree


def shortest_paths(problem: Problem, objective: str, previous: Tree | None) -> Tree:
    """The shortest-path tree on link delays, blind to send times. It costs one run of Dijkstra's algorithm."""
    growth = Growth(problem, objective)
    growth.shortest_paths()
    return growth.tree(True)


def direct(problem: Problem, objective: str, previous: Tree | None) -> Tree:
    """Direct unicast: the source sends one copy per receiver.

    Raises:
        TreeError: The source has no link to some receiver.
    """
    linked = dict(problem.graph.neighbours(problem.source))
    for node in problem.receivers:
        if node not in linked:
            raise TreeError(f"direct unicast needs a link to every receiver, and there is none to node {node}", node)
    growth = Growth(problem, objective)
    growth.star()
    return growth.tree(True)
