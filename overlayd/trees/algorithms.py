"""The algorithms by name. A module is imported only when its algorithm is first used."""

from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from overlayd.trees.problem import Problem
from overlayd.trees.tree import Steps, Tree

Builder = Callable[[Problem, str, Tree | None], Tree | Steps]


class Algorithm(NamedTuple):
    """`function` is `module:name` under this package, and takes the problem, the objective and the previous tree.

    It returns a tree, or is a generator of `Steps`. It may assume that there are receivers, all within reach.
    """

    function: str
    summary: str
    in_daemon: bool = True  # it pauses often enough, and makes sense on one node's partial view
    instant: bool = False  # it is cheap enough to finish as the search starts
    objective: str | None = None  # the only one that it knows, whichever is asked for
    uses_paths: bool = False  # it reads the routing table

    def load(self) -> Builder:
        module, name = self.function.split(":")
        builder: Builder = getattr(import_module(f"{__package__}.{module}"), name)
        return builder


ALGORITHMS = {
    "auto": Algorithm("planner:quick_tree", "a quick tree at once, then a search for a better one", instant=True),
    "msdom-e": Algorithm("mdom:msdom_e", "cheapest node first, unordered", objective="min-sum"),
    "msdom-f": Algorithm("mdom:msdom_f", "shortest paths refined, unordered", objective="min-sum", uses_paths=True),
    "mmdom-e": Algorithm("mdom:mmdom_e", "farthest receiver first", objective="min-max"),
    "mmdom-f": Algorithm("mdom:mmdom_f", "shortest paths refined", objective="min-max", uses_paths=True),
    "spt": Algorithm("baselines:shortest_paths", "shortest paths on link delays", instant=True),
    "direct": Algorithm("baselines:direct", "one copy from the source to each receiver", instant=True),
}
