"""A flow's tree or stripes for one size of batch, with the problem that it answers and what it was planned on."""

from collections.abc import Sequence
from typing import Final

from overlayd import trees
from overlayd.node.planning.link_costs import Costs
from overlayd.node.planning.routed_tree import RoutedTree
from overlayd.node.planning.sharing import Claims
from overlayd.node.planning.striped_trees import StripedTrees
from overlayd.node.routing.topology import TopologyGraph
from overlayd.trees.buffers import COMPILED
from overlayd.trees.stripes import StripeSearch, Striping
from overlayd.wire.datagrams import NodeId
from overlayd.wire.packets import FRAGMENT_OVERHEAD_BYTES

WORK_PER_SLICE: Final = 100_000 if COMPILED else 5_000
# Batches wait while stripes are sought for so many slices: the first number if that finds any.
LEAST_STRIPE_SLICES: Final = 2
MOST_STRIPE_SLICES: Final = 4


def size_class(size: int) -> int:
    """Sizes within a quarter of each other share a tree."""
    size += FRAGMENT_OVERHEAD_BYTES
    shift = size.bit_length() - 3
    return size >> shift << shift


class Plan:
    """The searches for a tree and for stripes, their best results so far, and what tells when to plan anew."""

    def __init__(
        self,
        topology: TopologyGraph,
        costs: Costs,
        claims: Claims,
        problem: trees.Problem,
        search: trees.Search,
        stripe_search: StripeSearch | None,
        now_us: int,
    ) -> None:
        self.topology = topology
        self.costs = costs
        self.claims = claims
        self.problem = problem
        self.search = search
        self.stripe_search = stripe_search
        self.made_us = now_us
        self.receivers = [topology.nodes[node] for node in problem.receivers]
        self.members_version = 0
        self.traits_version = 0
        self.conditions_version = self.alarms = 0
        self.problem_bps = 0.0  # the rate that set the problem's bounds
        self.planned_bps = 0.0  # the latest that the tree was found to bear
        self.sent_bytes = 0
        self.is_usable = stripe_search is None  # else not before `polish` has had a first look for stripes
        self._polished_slices = 0
        self.adopt()

    @property
    def is_done(self) -> bool:
        return self.search.done and (self.stripe_search is None or self.stripe_search.done)

    @property
    def is_rough(self) -> bool:
        """Whether a few milliseconds of `polish` are likely to save a large batch many more."""
        return self.stripe_search is not None and self.stripe_search.is_rough and not self.stripe_search.done

    def polish(self) -> None:
        if (stripes := self.stripe_search) is None:
            return
        stripes.advance(WORK_PER_SLICE)
        self._polished_slices += 1
        enough = MOST_STRIPE_SLICES if stripes.striping is None else LEAST_STRIPE_SLICES
        if not self.is_usable and (stripes.done or self._polished_slices >= enough):
            self.is_usable = True
            self.adopt()

    @property
    def chosen(self) -> RoutedTree | StripedTrees:
        return self.striped or self.routed

    def adopt(self) -> None:
        """Take the best tree that the search has so far, and the best stripes if they beat it."""
        nodes, stripes = self.topology.nodes, self.stripe_search
        self.tree = self.search.tree
        self.routed = RoutedTree.of(self.topology, self.problem, self.tree)
        self.with_second_ways: RoutedTree | None = None  # made when an event first asks for two paths
        self.striped: StripedTrees | None = None
        # How many times its size each node sends of a batch.
        self.copies: dict[NodeId, float] = {node: len(children) for node, children in self.routed.branches.items()}
        if stripes is not None and stripes.beats(self.tree) and stripes.striping is not None:
            self.striped = StripedTrees(self.topology, stripes.striping, self.receivers, int(1000 * stripes.max_ms))
            self.copies = {nodes[node]: copies for node, copies in stripes.copies().items()}

    def tree_in(self, topology: TopologyGraph) -> trees.Tree:
        """The tree in another topology's numbers, without what that one lacks."""
        return self._renumbered([self.tree], topology)[0]

    def striping_in(self, topology: TopologyGraph) -> Striping | None:
        """Likewise the stripes, if their search has come far enough for another to go on from there."""
        stripes = self.stripe_search
        if stripes is None or not stripes.is_refined or stripes.striping is None:
            return None
        return stripes.striping._replace(trees=self._renumbered(stripes.striping.trees, topology))

    def _renumbered(self, former: Sequence[trees.Tree], topology: TopologyGraph) -> tuple[trees.Tree, ...]:
        if topology.nodes == self.topology.nodes:
            return tuple(former)
        places = [topology.index.get(node, -1) for node in self.topology.nodes]
        return tuple([_renumber(tree, places) for tree in former])


def _renumber(tree: trees.Tree, places: list[int]) -> trees.Tree:
    children = {
        places[parent]: kept
        for parent, below in tree.children.items()
        if places[parent] >= 0 and (kept := [places[child] for child in below if places[child] >= 0])
    }
    return trees.Tree(children, tree.ordered)
