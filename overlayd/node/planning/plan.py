"""One tree, from the problem that it answers to the routes that carry it."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Final

from overlayd import trees
from overlayd.cache import BoundedCache
from overlayd.lazy import LazyModule
from overlayd.node.routing.topology import TopologyGraph
from overlayd.wire import list_route
from overlayd.wire.datagrams import NodeId
from overlayd.wire.packets import FRAGMENT_OVERHEAD_BYTES

if TYPE_CHECKING:
    from overlayd.wire import bloom_route
else:
    bloom_route = LazyModule("overlayd.wire.bloom_route")

MAX_ROUTE_SETS: Final = 4  # flows that take turns repeat a few patterns of `seq_distance`


def size_class(size: int) -> int:
    """Sizes within a quarter of each other share a tree."""
    size += FRAGMENT_OVERHEAD_BYTES
    shift = size.bit_length() - 3
    return size >> shift << shift


Route = tuple[int, bytes]  # the number of the link to a first hop, and what that hop is sent


class Plan:
    def __init__(self, topology: TopologyGraph, problem: trees.Problem, search: trees.Search, now_us: int) -> None:
        self.topology = topology
        self.problem = problem
        self.search = search
        self.made_us = now_us
        self.receivers = [topology.nodes[node] for node in problem.receivers]
        self.members_version = 0
        self.traits_version = 0
        self.problem_bps = 0.0  # the rate that set the problem's bounds
        self.planned_bps = 0.0  # the latest that the tree was found to bear
        self.others_bps: dict[NodeId, float] = {}  # each node's load from other flows, as planned with
        self.copies: dict[NodeId, tuple[int, int]] = {}  # the most that each node sent lately, and when
        self.review_us = 0
        self.loads_us = now_us
        self.adopt()

    def adopt(self) -> None:
        """Take the best tree that the search has so far."""
        nodes, numbers = self.topology.nodes, self.topology.numbers
        self.tree = self.search.tree
        self.branches = {
            nodes[parent]: [(numbers[parent][child], nodes[child]) for child in children]
            for parent, children in self.tree.children.items()
        }
        arrivals = trees.arrivals(self.problem, self.tree)
        self.latest_us = int(1000 * max((arrivals[node] for node in self.problem.receivers), default=0))
        self._routes: BoundedCache[object, list[Route]] = BoundedCache(MAX_ROUTE_SETS)

    def routes(
        self,
        encoding: str,
        seq_distances: Mapping[NodeId, int] | None,
        known: Collection[NodeId] | None,
        version: int = 0,
    ) -> list[Route]:
        """A route for each first hop, in send order. No `backs` means 1 for each receiver, as in any steady flow.

        `known` is for Bloom routes, and `version` changes when it does.
        """
        key = version if encoding == "bloom" else None, None if seq_distances is None else tuple(seq_distances.items())
        routes = self._routes.get(key)
        if routes is None:
            routes = self._encode(
                encoding, dict.fromkeys(self.receivers, 1) if seq_distances is None else seq_distances, known
            )
            self._routes.put(key, routes)
        return routes

    def _encode(
        self, encoding: str, seq_distances: Mapping[NodeId, int], known: Collection[NodeId] | None
    ) -> list[Route]:
        tops = self.branches.get(self.topology.nodes[0], [])
        if encoding == "list":
            return [
                (number, route)
                for number, top in tops
                if (route := list_route.encode(self.branches, top, seq_distances))
            ]
        topology = self.topology
        degree = max(map(len, topology.numbers))

        def neighbours(node: NodeId) -> list[NodeId]:
            return [topology.nodes[other] for other in topology.numbers[topology.index[node]]]

        return [
            (
                number,
                bloom_route.encode(
                    self.branches, top, seq_distances, degree=degree, neighbours=neighbours, known=known
                ),
            )
            for number, top in tops
        ]

    def tree_in(self, topology: TopologyGraph) -> trees.Tree:
        """The tree in another view's numbers, without what that view lacks."""
        if topology is self.topology:
            return self.tree
        index = topology.index
        children = {
            index[parent]: kept
            for parent, below in self.branches.items()
            if parent in index and (kept := [index[child] for _, child in below if child in index])
        }
        return trees.Tree(children, self.tree.ordered)
