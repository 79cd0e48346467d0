"""The algorithms by name. A module is imported only when its algorithm is first used."""

from collections.abc import Callable
from typing import NamedTuple

from overlayd.lazy import LazyModule
from overlayd.trees.errors import needing_lab_extra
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
    instant: bool = False  # it gives its first tree at once, as the search starts
    objective: str | None = None  # the only one that it knows, whichever is asked for
    uses_paths: bool = False  # it reads the routing table
    options: tuple[str, ...] = ()  # the keywords that it takes

    def load(self) -> Builder:
        module, name = self.function.split(":")
        with needing_lab_extra("this algorithm"):
            builder: Builder = getattr(LazyModule(f"{__package__}.{module}"), name)
        return builder


ALGORITHMS = {
    "auto": Algorithm(
        "auto.planner:auto", "a quick tree at once, then a search for better", instant=True, uses_paths=True
    ),
    "msdom-e": Algorithm("mdom.variants:msdom_e", "cheapest node first, unordered", objective="min-sum"),
    "msdom-f": Algorithm(
        "mdom.variants:msdom_f", "shortest paths refined, unordered", objective="min-sum", uses_paths=True
    ),
    "mmdom-e": Algorithm("mdom.variants:mmdom_e", "farthest receiver first", objective="min-max"),
    "mmdom-f": Algorithm("mdom.variants:mmdom_f", "shortest paths refined", objective="min-max", uses_paths=True),
    "spt": Algorithm("baselines:shortest_paths", "shortest paths on link delays", instant=True),
    "direct": Algorithm("baselines:direct", "one copy from the source to each receiver", instant=True),
    "lrf": Algorithm("related.lrf:lrf", "largest ready time first", objective="min-max", options=("crossing",)),
    "lrf-shared": Algorithm(
        "related.lrf:lrf_shared", "the same, as one tree for every sender", in_daemon=False, objective="min-max"
    ),
    "mddbst": Algorithm("related.mddbst:mddbst", "least diameter under fan-out bounds", objective="min-max"),
    "approx-mdm": Algorithm(
        "related.approx_mdm:approx_mdm", "by the postal model, to 64 nodes", in_daemon=False, objective="min-max"
    ),
    "min-cost": Algorithm("related.min_cost:min_cost", "meet the delay bound at least cost", objective="min-max"),
    "min-depth": Algorithm(
        "related.min_depth:fewest_hops", "fewest hops on a full mesh", in_daemon=False, options=("budget",)
    ),
    "find-tree": Algorithm(
        "related.find_tree:find_tree", "near nodes of high fan-out first", options=("alpha", "budget")
    ),
    "mlrs": Algorithm(
        "related.find_tree:mlrs", "shortest paths under the best fan-out bound", options=("ordered", "strict")
    ),
    "omni": Algorithm("related.omni.rounds:omni", "local transformations, for long streams", options=("rounds",)),
    "omni-greedy": Algorithm("related.omni.greedy:omni_greedy", "least delay per subscriber first"),
    "omni-ip": Algorithm(
        "related.omni.integer_program:omni_program", "optimal by integer program", in_daemon=False, objective="min-sum"
    ),
    "send-order": Algorithm(
        "related.send_order:send_order", "shortest paths, ordered for switching vectors", in_daemon=False
    ),
    "exact": Algorithm("related.exact:exact", "optimal, to 16 nodes", in_daemon=False, options=("ordered",)),
}
