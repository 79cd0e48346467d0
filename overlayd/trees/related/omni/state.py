"""The state that OMNI's nodes keep, and the moves that change it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from math import inf
from typing import NamedTuple, Self

from overlayd.trees.problem import MIN_MAX, Problem
from overlayd.trees.related.shaping import PASS_WORK, Children, UsefulFanouts, event_send_ms

# Each (node, new parent). A node takes its subtree along.
Move = Sequence[tuple[int, int]]


class Subtree(NamedTuple):
    """What a node tells its parent: the paper's s, and its Λ or λ_max. Without receivers the latency is -inf."""

    clients: float
    latency: float


def aggregate(
    own_clients: float | None, below: Iterable[tuple[float, Subtree]], send_ms: float = 0.0, min_max: bool = False
) -> Subtree:
    """A node's figures, from each child's link delay and figures. Children wait their turn, in the best order.

    `own_clients` is None for a node that only relays.

    >>> aggregate(1, [(10, Subtree(3, 40)), (20, Subtree(2, 0))])
    Subtree(clients=6, latency=110.0)
    """
    turns = [
        (link_ms + theirs.latency if min_max else theirs.clients, theirs.clients, link_ms, theirs.latency)
        for link_ms, theirs in below
        if theirs.latency > -inf
    ]
    turns.sort(reverse=True)
    clients = own_clients or 0.0
    latency = 0.0 if turns or own_clients is not None else -inf
    for turn, (_, their_clients, link_ms, their_latency) in enumerate(turns, 1):
        clients += their_clients
        if min_max:
            latency = max(latency, turn * send_ms + link_ms + their_latency)
        else:
            latency += their_clients * (turn * send_ms + link_ms) + their_latency
    return Subtree(clients, latency)


class OmniTree:
    """A node knows its parent, its children's `Subtree`s, and its delays to the nodes that a move involves.

    So a move is judged at one node `top` above all that it touches, from the nodes between, and nothing else is read.
    Subtrees that are cut off keep their state, and have no `parent`.
    """

    def __init__(
        self,
        root: int,
        link_ms: Callable[[int, int], float | None],
        fanouts: Mapping[int, int],
        clients: Mapping[int, float],
        send_ms: Sequence[float] | None = None,
        min_max: bool = False,
    ) -> None:
        """Nodes that are not in `clients` only relay. Without `send_ms`, sends take no time, as in the paper."""
        self.root = root
        self.link_ms = link_ms
        self.fanouts = fanouts
        self.min_max = min_max
        self.parent: dict[int, int] = {}
        self.children: Children = {}
        self.subtree: dict[int, Subtree] = {}
        self.changed_below: set[int] = set()  # nodes whose subtree has changed since they last tried to transform it
        self.work = 0
        self._send_ms = send_ms
        self._clients = clients
        self.add(root)

    @classmethod
    def of(cls, problem: Problem, objective: str) -> Self:
        """Only the problem's source, to begin with."""
        clients = {node: problem.weights[node] for node in problem.receivers}
        fanouts, send_ms = UsefulFanouts(problem), event_send_ms(problem)
        return cls(problem.source, problem.graph.delay_ms, fanouts, clients, send_ms, objective == MIN_MAX)

    def add(self, node: int) -> None:
        self.children[node] = []
        self.subtree[node] = self._summary(node, [], {})

    def has_room(self, node: int) -> bool:
        return len(self.children[node]) < self.fanouts[node]

    def linked(self, a: int, b: int) -> bool:
        return self.link_ms(a, b) is not None

    def path_up(self, node: int) -> list[int]:
        path = [node]
        while path[-1] in self.parent:
            path.append(self.parent[path[-1]])
        return path

    def take_work(self) -> int:
        work, self.work = self.work, 0
        return work + PASS_WORK

    def latency_after(self, move: Move, top: int) -> float:
        """The latency of `top`'s subtree after the move: infinite if that needs a missing link or breaks a bound."""
        if not all(self.linked(node, parent) for node, parent in move):
            return inf
        rows: Children = {}
        for node, parent in move:
            if (old := self.parent.get(node)) is not None:
                rows[old] = [child for child in rows.get(old, self.children[old]) if child != node]
            rows[parent] = [*rows.get(parent, self.children[parent]), node]
        if any(len(row) > max(self.fanouts[node], len(self.children[node])) for node, row in rows.items()):
            return inf
        return self.latency_with(rows, dict(move), top)

    def latency_with(self, rows: Children, parents: dict[int, int], top: int) -> float:
        """The same, for changed children and parents, whatever the bounds."""
        depths: dict[int, int] = {}
        for node in rows:
            path = [node]
            while path[-1] != top:
                path.append(parents[path[-1]] if path[-1] in parents else self.parent[path[-1]])
            depths.update(zip(reversed(path), range(len(path)), strict=True))
        fresh: dict[int, Subtree] = {}
        for node in sorted(depths, key=depths.__getitem__, reverse=True):
            fresh[node] = self._summary(node, rows.get(node, self.children[node]), fresh)
        return fresh[top].latency

    def apply(self, move: Move) -> None:
        old_parents = [self.parent[node] for node, _ in move if node in self.parent]
        for node, parent in move:
            if node in self.parent:
                self.children[self.parent[node]].remove(node)
            self.parent[node] = parent
            self.children[parent].append(node)
        for node in (*old_parents, *(parent for _, parent in move)):
            self.refresh(self.path_up(node))

    def cut(self, node: int) -> None:
        parent = self.parent.pop(node)
        self.children[parent].remove(node)
        self.refresh(self.path_up(parent))

    def drop_idle(self, node: int) -> None:
        """A relay with no receiver below it leaves, to free its parent's turn."""
        while node in self.parent and not self.children[node] and node not in self._clients:
            idle, node = node, self.parent[node]
            self.cut(idle)

    def refresh(self, upward: Iterable[int]) -> None:
        for node in upward:
            self.subtree[node] = self._summary(node, self.children[node], {})
            self.changed_below.add(node)

    def _summary(self, node: int, row: list[int], fresh: dict[int, Subtree]) -> Subtree:
        self.work += PASS_WORK * (4 + 2 * len(row))
        below = [(self.link_ms(node, child) or 0.0, fresh.get(child) or self.subtree[child]) for child in row]
        return aggregate(self._clients.get(node), below, self._send_ms[node] if self._send_ms else 0.0, self.min_max)
