"""`Overlay-Paths: 2`: a plan's tree and a second way to each receiver, in one list route.

A node stands in the route once for each copy that it gets. Second copies follow `SECOND_COPIES` among a node's
children, which tells it to send them after the first ones.
"""

from collections.abc import Callable, Collection, Mapping
from itertools import pairwise

from overlayd.node.context import Context
from overlayd.node.membership.members import UNBOUNDED, Members
from overlayd.node.planning.plan import Plan
from overlayd.node.planning.routed_tree import Branches, Route, RoutedTree
from overlayd.trees.second_ways import Copy, SecondWays
from overlayd.wire.datagrams import NodeId
from overlayd.wire.packets import SECOND_COPIES

_MARKER = b""  # stands in the branches where `SECOND_COPIES` is to be written
REPORT_EVERY_US = 10_000_000  # often enough for a problem to stay in the status
MAX_NAMED = 8  # in a problem


class TwoPathTree(RoutedTree):
    """Its branches name a node's first copy by the node's id, and each further copy by that id and a number."""

    def __init__(self, plan: Plan, members: Members) -> None:
        first, nodes = plan.routed, plan.topology.nodes
        # A receiver of version 1 would deliver a best-effort event twice, so it gets one copy.
        wanted = [plan.topology.index[node] for node in first.receivers if members.speaks(node, 2)]
        caps = [members.by_id[node].advertisement.max_fanout if node in members.by_id else 0 for node in nodes]
        caps = [0 if place in plan.costs.barred else cap for place, cap in enumerate(caps)]
        found = SecondWays(plan.problem, plan.tree, wanted, [UNBOUNDED, *caps[1:]])

        keys: dict[Copy, bytes] = {found.root: nodes[0]}
        branches: Branches = {}
        copies = [found.root]
        for copy in copies:
            children: list[tuple[int, bytes]] = []
            needs_marker = members.speaks(nodes[copy.node], 2)
            for child in copy.children:
                if child.is_second and needs_marker:
                    children.append((SECOND_COPIES, _MARKER))
                    needs_marker = False
                keys[child] = nodes[child.node] + (len(keys).to_bytes(4) if child.is_second else b"")
                children.append((plan.topology.numbers[copy.node][child.node], keys[child]))
            if children:
                branches[keys[copy]] = children
            copies += copy.children
        super().__init__(plan.topology, branches, first.receivers, first.latest_us)

        self._ways = {
            nodes[node]: [[nodes[hop] for hop in copy.way()] for copy in pair] for node, pair in found.served.items()
        }
        self.second_ways = {node: second for node, (_, second) in self._ways.items()}
        self.unprotected = [node for node in first.receivers if node not in self.second_ways]
        self.reported_until_us = 0
        self._addressed_copies = {keys[copy]: nodes[node] for node, pair in found.served.items() for copy in pair}

    def cut_off_by(self, near: NodeId, far: NodeId, is_avoided: Callable[[NodeId], bool]) -> list[NodeId]:
        """Like `beyond`, but without the receivers that have another way, clear of all avoided nodes."""
        found = [node for node in self.beyond(near, far) if node not in self._ways]
        for node, ways in self._ways.items():
            others = [way for way in ways if not any(a == near and far in (a, b) for a, b in pairwise(way))]
            if len(others) < len(ways) and all(any(map(is_avoided, way[1:])) for way in others):
                found.append(node)
        return found

    def _list_routes(self, addressed: Mapping[NodeId, int], known: Collection[NodeId] | None) -> list[Route]:
        copies = {key: addressed[node] for key, node in self._addressed_copies.items() if node in addressed}
        return super()._list_routes({**addressed, **copies, _MARKER: 1}, known)


def two_path_tree(plan: Plan, members: Members) -> TwoPathTree:
    if not isinstance(plan.with_second_ways, TwoPathTree):
        plan.with_second_ways = TwoPathTree(plan, members)
    return plan.with_second_ways


def with_second_ways(context: Context, members: Members, plan: Plan) -> TwoPathTree:
    """The plan's tree for two paths. Receivers that have only one are named in the status while events go to them."""
    tree = two_path_tree(plan, members)
    if tree.unprotected and context.now_us >= tree.reported_until_us:
        tree.reported_until_us = context.now_us + REPORT_EVERY_US
        names = sorted(map(members.name_of, tree.unprotected))
        listed = ", ".join(names[:MAX_NAMED]) + (f" and {len(names) - MAX_NAMED} more" if names[MAX_NAMED:] else "")
        text = (
            f"events that ask for two paths have no second way to {listed}: one relay or link is the only way there, "
            "or the node runs an older release; add a link with --peer, or upgrade the node"
        )
        context.raise_problem("no-second-way", listed, text)
    return tree
