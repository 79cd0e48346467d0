"""`auto`."""

from overlayd.trees.draft import Draft
from overlayd.trees.growth import Growth
from overlayd.trees.problem import Problem
from overlayd.trees.tree import Tree


def quick_tree(problem: Problem, objective: str, previous: Tree | None) -> Tree:
    growth, best = Growth(problem, objective), Draft(problem, objective)
    if previous is not None:
        growth.repair(previous, float("inf"))
        return growth.tree(True)
    growth.grow(1.0, float("inf"))
    best.copy(growth)
    for copies in (2, 3, 4) if problem.fragments > 1 else ():
        growth.clear()
        growth.grow(1.0, copies * problem.send_ms[problem.source])
        if growth.beats(best):
            best.copy(growth)
    return best.tree(True)
