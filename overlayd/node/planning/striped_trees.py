"""A striped plan in the mesh's own terms: which fragments of a batch take which tree."""

from collections.abc import Callable

from overlayd.node.planning.routed_tree import Route, RoutedTree, branches_of
from overlayd.node.routing.topology import TopologyGraph
from overlayd.trees.stripes import Striping, fragment_ranges
from overlayd.wire.datagrams import NodeId

Routing = Callable[[RoutedTree], tuple[int, list[Route]]]  # gives a batch's kind of frame and its routes for a tree


def longest_route(routing: Routing, tree: RoutedTree, reserved_bytes: int = 0) -> list[Route]:
    """A stand-in for the routes of all trees of about this size, by which a batch can be cut before they are encoded.

    A route that turns out longer only makes its fragments spill into a further packet.
    """
    _, routes = routing(tree)
    size = sum([len(route) for _, route in routes])
    return [(0, bytes(size + size // 16 + 2 * len(routes) + reserved_bytes))]


class StripedTrees:
    """What a source needs to send batches in stripes. A tree is translated only when its first stripe is sent."""

    def __init__(self, topology: TopologyGraph, striping: Striping, receivers: list[NodeId], latest_us: int) -> None:
        self.striping = striping
        self.receivers = receivers
        self.latest_us = latest_us  # by when the model has the last receiver served
        tops = dict.fromkeys(top for tree in striping.trees for top in tree.children.get(0, ()))
        self.first_hops = [topology.numbers[0][top] for top in tops]  # the numbers of their links
        sizes = [sum(map(len, tree.children.values())) for tree in striping.trees]
        self._largest = sizes.index(max(sizes))
        self._topology = topology
        self._trees: list[RoutedTree | None] = [None] * len(striping.trees)
        self._next = 0

    def tree(self, index: int) -> RoutedTree:
        routed = self._trees[index]
        if routed is None:
            branches = branches_of(self._topology, self.striping.trees[index])
            routed = self._trees[index] = RoutedTree(self._topology, branches, self.receivers, self.latest_us)
        return routed

    @property
    def largest(self) -> RoutedTree:
        """The tree with the most nodes."""
        return self.tree(self._largest)

    def deal(self, fragments: int) -> list[tuple[int, range]]:
        """The next batch's stripes, in send order: the index of each one's tree, and its fragments."""
        first, count = self._next, len(self._trees)
        ranges = fragment_ranges(self.striping.stripes, fragments)
        if self.striping.stripes < count:
            self._next = (first + len(ranges)) % count
        return [((first + stripe) % count, each) for stripe, each in enumerate(ranges)]
