"""A flow's tree for one size of batch, with the problem that it answers and what it was planned on."""

from overlayd import trees
from overlayd.node.planning.routed_tree import RoutedTree
from overlayd.node.routing.topology import TopologyGraph
from overlayd.wire.datagrams import NodeId
from overlayd.wire.packets import FRAGMENT_OVERHEAD_BYTES


def size_class(size: int) -> int:
    """Sizes within a quarter of each other share a tree."""
    size += FRAGMENT_OVERHEAD_BYTES
    shift = size.bit_length() - 3
    return size >> shift << shift


class Plan:
    """A search for a tree, its best result so far, and the figures that tell when it is out of date."""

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
        self.tree = self.search.tree
        self.routed = RoutedTree.of(self.topology, self.problem, self.tree)
        self.with_second_ways: RoutedTree | None = None  # made when an event first asks for two paths

    def tree_in(self, topology: TopologyGraph) -> trees.Tree:
        """The tree in another topology's numbers, without what that one lacks."""
        if topology is self.topology:
            return self.tree
        index = topology.index
        children = {
            index[parent]: kept
            for parent, below in self.routed.branches.items()
            if parent in index and (kept := [index[child] for _, child in below if child in index])
        }
        return trees.Tree(children, self.tree.ordered)
