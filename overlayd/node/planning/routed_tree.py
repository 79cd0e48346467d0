"""A tree in the mesh's own terms, node ids and link numbers, and the routes that carry it in datagrams."""

from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Final

from overlayd import trees
from overlayd.cache import BoundedCache
from overlayd.lazy import LazyModule
from overlayd.node.routing.topology import TopologyGraph
from overlayd.wire import list_route
from overlayd.wire.datagrams import NodeId

if TYPE_CHECKING:
    from overlayd.wire import bloom_route
else:
    bloom_route = LazyModule("overlayd.wire.bloom_route")

MAX_ROUTE_SETS: Final = 4  # flows that take turns repeat a few patterns of sequence distances

Route = tuple[int, bytes]  # the number of the link to a first hop, and what that hop is sent
Branches = dict[NodeId, list[tuple[int, NodeId]]]  # each sender's children in send order, with its link number for each


def branches_of(topology: TopologyGraph, tree: trees.Tree) -> Branches:
    nodes, numbers = topology.nodes, topology.numbers
    return {
        nodes[parent]: [(numbers[parent][child], nodes[child]) for child in children]
        for parent, children in tree.children.items()
    }


class RoutedTree:
    """What a source needs to send a batch. It never changes: a better tree is another object."""

    def __init__(self, topology: TopologyGraph, branches: Branches, receivers: list[NodeId], latest_us: int) -> None:
        self.topology = topology
        self.branches = branches
        self.receivers = receivers
        self.latest_us = latest_us  # by when the model has the last receiver served
        self._parents: dict[NodeId, NodeId] | None = None
        self._routes: BoundedCache[object, list[Route]] | None = None

    @staticmethod
    def of(topology: TopologyGraph, problem: trees.Problem, tree: trees.Tree) -> "RoutedTree":
        arrivals = trees.arrivals(problem, tree)
        receivers = [node for node in problem.receivers if node in arrivals]
        latest_us = int(1000 * max((arrivals[node] for node in receivers), default=0))
        return RoutedTree(
            topology, branches_of(topology, tree), [topology.nodes[node] for node in receivers], latest_us
        )

    def beyond(self, near: NodeId, far: NodeId) -> list[NodeId]:
        """The nodes whose copy crosses the link from `near` to `far`; or, if those are one node, any link from it."""
        found = [child for _, child in self.branches.get(near, ()) if far in (child, near)]
        for node in found:
            found += [child for _, child in self.branches.get(node, ())]
        return found

    def pruned(self, wanted: Iterable[NodeId]) -> "RoutedTree":
        """The branches that lead to these nodes, as far as the tree reaches them. The cost is that of their paths."""
        parents = self._parents
        if parents is None:
            parents = self._parents = {child: node for node, children in self.branches.items() for _, child in children}
        receivers = [node for node in wanted if node in parents]
        kept: set[NodeId] = set()
        senders: dict[NodeId, None] = {}
        for node in receivers:
            while node in parents and node not in kept:
                kept.add(node)
                node = parents[node]
                senders[node] = None
        branches = {node: [branch for branch in self.branches[node] if branch[1] in kept] for node in senders}
        return RoutedTree(self.topology, branches, receivers, self.latest_us)

    def routes(
        self,
        encoding: str,
        seq_distances: Mapping[NodeId, int] | None,
        known: Collection[NodeId] | None,
        version: int = 0,
    ) -> list[Route]:
        """A route for each first hop, in send order. No `seq_distances` means 1 for each receiver, as in a steady flow.

        `known` is for Bloom routes, and `version` changes when it does.
        """
        encode = self._list_routes if encoding == "list" else self._bloom_routes
        if self._routes is None:
            self._routes = BoundedCache(MAX_ROUTE_SETS)
        key = version if encoding == "bloom" else None, None if seq_distances is None else tuple(seq_distances.items())
        routes = self._routes.get(key)
        if routes is None:
            addressed = dict.fromkeys(self.receivers, 1) if seq_distances is None else seq_distances
            routes = self._routes.put(key, encode(addressed, known))
        return routes

    def _first_hops(self) -> list[tuple[int, NodeId]]:
        return self.branches.get(self.topology.nodes[0], [])

    def _list_routes(self, addressed: Mapping[NodeId, int], known: Collection[NodeId] | None) -> list[Route]:
        branches = self.branches
        return [
            (number, route)
            for number, top in self._first_hops()
            if (route := list_route.encode(branches, top, addressed))
        ]

    def _bloom_routes(self, addressed: Mapping[NodeId, int], known: Collection[NodeId] | None) -> list[Route]:
        topology = self.topology
        degree = max(map(len, topology.numbers))

        def neighbours(node: NodeId) -> list[NodeId]:
            return [topology.nodes[other] for other in topology.numbers[topology.index[node]]]

        return [
            (
                number,
                bloom_route.encode(self.branches, top, addressed, degree=degree, neighbours=neighbours, known=known),
            )
            for number, top in self._first_hops()
        ]
