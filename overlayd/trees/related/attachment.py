"""The frame that MDDBST, FindTree2 and OMNI's greedy baseline share: attach the best node next, as Prim does."""

from collections.abc import Iterator, Mapping, Sequence
from heapq import heappop, heappush
from math import inf

from overlayd.trees.problem import Problem
from overlayd.trees.related.shaping import PASS_WORK, ROUNDING, Children, Pausing


class Attachment:
    """Grows a tree within fan-out bounds, a delay bound and a budget. Subclasses say by `rank` which node is best.

    Nodes that are no receivers attach in two phases, as in Malouch's FindTree2: such a node takes up a turn and a
    paid copy only once a receiver hangs below it. Until then it is tentative, and it is cut loose again if its
    parent fills up. Links out of the tree wait in a heap; a rank may worsen meanwhile, and is checked when popped.
    """

    # Whether a sender's shortest link always ranks best, so that its other links need not wait in the heap.
    nearest_first = False

    def __init__(
        self,
        problem: Problem,
        fanouts: Sequence[int] | Mapping[int, int],
        send_ms: Sequence[float],
        bound_ms: float = inf,
        budget: float = inf,
    ) -> None:
        self.problem = problem
        self.children: Children = {problem.source: []}  # of the nodes that count
        self.parent: dict[int, tuple[int, float]] = {problem.source: (-1, 0.0)}  # with the link's delay
        self.missing = set(problem.receivers)
        self._fanouts, self._send_ms = fanouts, send_ms
        self._bound_ms, self._budget = bound_ms, budget * ROUNDING
        self._time_ms = {problem.source: 0.0}
        self._links: list[tuple[float, float, int, int, float]] = []
        self._unoffered: dict[int, Iterator[tuple[int, float]]] = {}

    def rank(self, node: int, arrival_ms: float) -> float:
        """The least goes first; ties go to the earlier arrival."""
        return arrival_ms

    def start_ms(self, sender: int, sent_ms: float) -> float:
        """What a link's delay is added to, to give `arrival_ms`."""
        return sent_ms

    def counted(self, node: int) -> None:
        """Tells that a node is in the tree for good."""

    def grow(self) -> Pausing[Children]:
        """Ends when no receiver is `missing`, or no link can be used."""
        yield self._enlist(self.problem.source)
        while self.missing and self._links:
            rank, arrival_ms, node, sender, delay_ms = heappop(self._links)
            yield 2 * PASS_WORK
            if sender in self.parent:
                if node not in self.parent:
                    yield from self._try_link(rank, arrival_ms, node, sender, delay_ms)
                self._offer_more(sender)
        return self.children

    def _try_link(self, rank: float, arrival_ms: float, node: int, sender: int, delay_ms: float) -> Pausing[None]:
        sent_ms = self._sent_ms(sender)
        if sent_ms is None:
            yield from self._cut_loose(sender)
            return
        now_ms = self.start_ms(sender, sent_ms) + delay_ms
        if (self.rank(node, now_ms), now_ms) > (rank, arrival_ms):
            self._push(node, sender, delay_ms, now_ms)
        else:
            self.parent[node] = sender, delay_ms
            if node in self.missing:
                self.missing.remove(node)
                self._count(node)
            yield self._enlist(node)

    def _sent_ms(self, sender: int) -> float | None:
        """When one more copy would leave the sender, if its bound and the budget allow one."""
        wait_ms = price = 0.0
        while sender not in self.children:
            price += self.problem.prices[sender]
            wait_ms += self._send_ms[sender] + self.parent[sender][1]
            sender = self.parent[sender][0]
        turn = len(self.children[sender]) + 1
        price += self.problem.prices[sender]
        if turn > self._fanouts[sender] or price > self._budget:
            return None
        return self._time_ms[sender] + turn * self._send_ms[sender] + wait_ms

    def _push(self, node: int, sender: int, delay_ms: float, arrival_ms: float) -> None:
        if arrival_ms <= self._bound_ms:
            heappush(self._links, (self.rank(node, arrival_ms), arrival_ms, node, sender, delay_ms))

    def _enlist(self, sender: int) -> int:
        if self._sent_ms(sender) is None:
            return PASS_WORK
        links = self.problem.graph.neighbours(sender)
        self._unoffered[sender] = iter(links)
        self._offer_more(sender)
        return PASS_WORK * (4 + len(links))

    def _offer_more(self, sender: int) -> None:
        """Puts the sender's links to outside nodes in the heap: all of them, or only the next if `nearest_first`."""
        if sender not in self._unoffered or sender not in self.parent:
            return
        sent_ms = self._sent_ms(sender)
        if sent_ms is None and sender in self.children:
            del self._unoffered[sender]
            return
        # A blocked tentative sender keeps a link in the heap, which gets it cut loose.
        start_ms = self.start_ms(sender, sent_ms or 0.0)
        for node, delay_ms in self._unoffered[sender]:
            if node not in self.parent and (node in self.missing or self._fanouts[node] > 0):
                self._push(node, sender, delay_ms, start_ms + delay_ms)
                if self.nearest_first:
                    return
        del self._unoffered[sender]

    def _count(self, node: int) -> None:
        chain = []
        while node not in self.children:
            chain.append(node)
            node = self.parent[node][0]
        for node in reversed(chain):
            sender, delay_ms = self.parent[node]
            self.children[sender].append(node)
            self.children[node] = []
            self._time_ms[node] = self._time_ms[sender] + len(self.children[sender]) * self._send_ms[sender] + delay_ms
            self._budget -= self.problem.prices[sender]
            self.counted(node)

    def _cut_loose(self, node: int) -> Pausing[None]:
        """If a tentative node is blocked from above, frees it and all tentative nodes that the same sender blocks."""
        top = None
        while node not in self.children and self._sent_ms(self.parent[node][0]) is None:
            top, node = node, self.parent[node][0]
        if top is None:
            return
        # A node is entered in `parent` after its own parent, so one pass finds a whole subtree.
        loose = {top: None}
        for below, (above, _) in self.parent.items():
            if below not in self.children and (above == node or above in loose):
                loose[below] = None
        for below in loose:
            del self.parent[below]
        yield PASS_WORK * len(self.parent) // 4
        for below in loose:
            for sender, delay_ms in self.problem.graph.neighbours(below):
                if sender in self.parent and (sent_ms := self._sent_ms(sender)) is not None:
                    self._push(below, sender, delay_ms, self.start_ms(sender, sent_ms) + delay_ms)
                yield PASS_WORK
