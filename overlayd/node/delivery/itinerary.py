"""Which trees a batch's fragments took, so that a source can tell what a quiet or slow link is holding up."""

from collections.abc import Callable, Iterator, Sequence
from typing import Final

from overlayd.node.planning.routed_tree import RoutedTree
from overlayd.node.planning.striped_trees import StripedTrees
from overlayd.node.planning.two_paths import TwoPathTree
from overlayd.wire.datagrams import NodeId

ALL_FRAGMENTS: Final = -1  # as a bitmap
KEPT_REPAIRS: Final = 4


class Itinerary:
    """The tree or stripes of a batch's first sending, and the trees of its latest repairs."""

    __slots__ = ("_plan", "_repairs", "_stripes")

    def __init__(self, plan: RoutedTree | StripedTrees | None, stripes: Sequence[tuple[int, range]] = ()) -> None:
        self._plan = plan
        self._stripes = stripes
        self._repairs: tuple[tuple[RoutedTree, int], ...] = ()

    def add_repair(self, tree: RoutedTree, fragments: int) -> None:
        self._repairs = (*self._repairs, (tree, fragments))[-KEPT_REPAIRS:]

    def __iter__(self) -> Iterator[tuple[RoutedTree, int]]:
        """Each tree, with a bitmap of the fragments that took it."""
        if isinstance(self._plan, StripedTrees):
            for index, part in self._stripes:
                yield self._plan.tree(index), (1 << part.stop) - (1 << part.start)
        elif self._plan is not None:
            yield self._plan, ALL_FRAGMENTS
        yield from self._repairs


class Crossing:
    """Finds what had to cross the link from `near` to `far`; or, if those are one node, any link from it.

    What took two paths counts only if the other one passes an avoided node. Repairs would just delay the second copies.
    """

    def __init__(self, near: NodeId, far: NodeId, is_avoided: Callable[[NodeId], bool]) -> None:
        self.ends = near, far
        self._is_avoided = is_avoided
        self._beyond: dict[RoutedTree, list[NodeId]] = {}
        self._found: dict[Itinerary, dict[NodeId, int]] = {}

    def fragments(self, itinerary: Itinerary, node: NodeId) -> int:
        """A bitmap of the batch's fragments that were sent over the link on their way to `node`."""
        found = self._found.get(itinerary)
        if found is None:
            found = self._found[itinerary] = {}
            for tree, fragments in itinerary:
                if tree not in self._beyond:
                    self._beyond[tree] = (
                        tree.cut_off_by(*self.ends, self._is_avoided)
                        if isinstance(tree, TwoPathTree)
                        else tree.beyond(*self.ends)
                    )
                for each in self._beyond[tree]:
                    found[each] = found.get(each, 0) | fragments
        return found.get(node, 0)

    def nodes(self) -> set[NodeId]:
        """Those beyond the link, in any of the trees that were asked about."""
        return {node for beyond in self._beyond.values() for node in beyond}
