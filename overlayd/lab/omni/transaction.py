"""One move: learn a part of the tree, let a rule change a copy of it, and make that change real.

The paper requires only that a node is in one transformation at a time. Here the node that has the idea coordinates a
two-phase commit with optimistic locks: it locks every node concerned at the version that it saw, or gives up.

No loop can form. The locked nodes are a connected part of the tree, and a move rearranges them below the same top
node, so to the rest of the tree they stay one node with one parent. A subtree that joins also locks the path up to
the root, which proves that its new parent is not its own descendant. If the coordinator crashes half way, the links
on which the two ends disagree carry nothing and time out, and the nodes below them join again.
"""

from collections import defaultdict
from collections.abc import Iterable

from overlayd.lab.omni.messages import Branch, Describe, Description, Lock, Measure, MoveId, Ping, Rewiring, Unlock
from overlayd.lab.omni.network import Endpoint
from overlayd.trees.related.omni.state import OmniTree

# A measurement takes up to this many retry intervals, and whoever asked for it waits one more.
_PING_TRIES = 3
# Locking and unlocking each take up to `Endpoint.give_up_us`. A lock outlasts both, and the last datagram's delay.
LEASE_IN_GIVE_UPS = 3


async def ping(endpoint: Endpoint, peers: Iterable[int]) -> dict[int, float]:
    """The one-way delay to each peer that answers."""
    answers = await endpoint.ask(dict.fromkeys(peers, Ping()), _PING_TRIES)
    return {peer: answer.delay_ms for peer, answer in answers.items()}


class Transaction:
    """What a coordinator has learnt for one move. It is forgotten afterwards."""

    def __init__(self, endpoint: Endpoint, move: MoveId, known: Iterable[Description]) -> None:
        self.known: dict[int, Description] = {}
        self._endpoint = endpoint
        self._move = move
        self._links_ms: dict[tuple[int, int], float] = {}
        for description in known:
            self._learn(description)

    def link_ms(self, a: int, b: int) -> float | None:
        return self._links_ms.get((a, b))

    async def describe(self, nodes: Iterable[int]) -> bool:
        """Asks those that are not known yet. Returns whether all answered."""
        requests = {node: Describe() for node in nodes if node not in self.known}
        answers = await self._endpoint.ask(requests)
        for node, answer in answers.items():
            self._note_link(self._endpoint.host, node, answer.delay_ms)
            self._learn(answer.body)
        return len(answers) == len(requests)

    async def measure(self, pairs: Iterable[tuple[int, int]]) -> None:
        """Has the second node of each pair ping the first, unless their delay is known."""
        peers: dict[int, list[int]] = defaultdict(list)
        for peer, node in dict.fromkeys(pairs):
            if (node, peer) not in self._links_ms and node not in peers.get(peer, ()):
                peers[node].append(peer)
        requests = {node: Measure(row) for node, row in peers.items()}
        for node, answer in (await self._endpoint.ask(requests, _PING_TRIES, _PING_TRIES + 1)).items():
            for peer, delay_ms in answer.body.items():
                self._note_link(node, peer, delay_ms)

    def tree(self, top: int, detached: Iterable[int] = ()) -> OmniTree | None:
        """The known nodes from `top` down, and from each detached one. None if their accounts do not fit together."""
        fanouts = {node: each.fanout for node, each in self.known.items()}
        tree = OmniTree(top, self.link_ms, fanouts, {node: each.clients for node, each in self.known.items()})
        tops = [top, *detached]
        downward = list(tops)
        for node in downward:
            tree.children[node] = list(self.known[node].children)
            for child, branch in self.known[node].children.items():
                if child in tree.parent or child in tops:
                    return None
                tree.parent[child], tree.subtree[child] = node, branch.subtree
                if child in self.known:
                    if self.known[child].parent != node:
                        return None
                    downward.append(child)
        tree.refresh(reversed(downward))
        return tree

    async def commit(self, before: dict[int, int], tree: OmniTree, rejoin_at: int | None = None) -> bool:
        """Makes the real tree like `tree`, whose parents were `before`. Returns whether that went ahead."""
        moved = [node for node in before | tree.parent if before.get(node) != tree.parent.get(node)]
        rewired = {*moved, *(parents[node] for parents in (before, tree.parent) for node in moved if node in parents)}
        region = sorted({above for node in rewired for above in tree.path_up(node)})
        if not await self.describe(region):
            return False
        if any(self.known[node].parent != before.get(node) for node in region if node != tree.root):
            return False
        answers = await self._endpoint.ask({node: Lock(self._move, self.known[node].version) for node in region})
        locked = len(answers) == len(region) and all(answer.body for answer in answers.values())
        rewirings = {node: self._rewiring(node, tree, rejoin_at) for node in rewired if locked}
        holders = [node for node in region if node not in answers or answers[node].body]
        await self._endpoint.ask({node: Unlock(self._move, rewirings.get(node)) for node in holders})
        return locked

    def _rewiring(self, node: int, tree: OmniTree, rejoin_at: int | None) -> Rewiring:
        children = self.known[node].children
        if node in tree.children:
            children = {
                child: Branch(self._links_ms[node, child], tree.subtree[child]) for child in tree.children[node]
            }
        parent = self.known[node].parent if node == tree.root else tree.parent.get(node)
        return Rewiring(parent, None if parent is None else self.link_ms(node, parent), children, rejoin_at)

    def _learn(self, description: Description) -> None:
        self.known[description.node] = description
        for child, branch in description.children.items():
            self._note_link(description.node, child, branch.link_ms)

    def _note_link(self, a: int, b: int, delay_ms: float) -> None:
        """The first figure stands, so that a rule compares all its choices on the same delays."""
        self._links_ms[a, b] = self._links_ms.setdefault((b, a), delay_ms)
