"""What a tree is asked to do."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from math import isnan

from overlayd.trees.errors import TreeError
from overlayd.trees.graph import MAX_MS, Graph

MIN_SUM, MIN_MAX = OBJECTIVES = ("min-sum", "min-max")
MAX_FRAGMENTS = 2**31 - 1

Paths = Callable[[int], Sequence[Sequence[int]]]


class Problem:
    """Reach `receivers` from `source` over `graph`. Treat it as frozen: the algorithms trust what was checked here.

    Args:
        receivers: Repeats and the source itself are dropped.
        send_ms: By node, the time to send one copy of one fragment.
        max_fanout: By node, the most children. 0 means that it never relays, and binds every algorithm; the source
            may always send. Other bounds are for the algorithms that know of them, such as `auto`.
        weights: By node, how much its delay counts in the mean.
        fragments: Relays forward each fragment at once, to all their children in order, and then the next.
        paths: The routing table. `paths(v)` gives `[neighbour, ..., v]` for each neighbour of the source that offers
            a path to `v`, best first. By default it is derived from the graph when an algorithm needs it.
        prices: By node, what each copy that it relays costs. The source's own copies are free.
        delay_bound_ms: When the last receiver must have the event. `min-cost` and `find-tree` know of it.
        switch_ms: For any node, how long its copy waits at its parent as the 1st, 2nd, ... child, in place of that
            many sends (Sekharan et al.). Each turn beyond the vector's end adds one send.
    """

    def __init__(
        self,
        graph: Graph,
        source: int,
        receivers: Sequence[int],
        send_ms: Sequence[float],
        *,
        max_fanout: Sequence[int] | None = None,
        weights: Sequence[float] | None = None,
        fragments: int = 1,
        paths: Paths | None = None,
        prices: Sequence[float] | None = None,
        delay_bound_ms: float | None = None,
        switch_ms: Mapping[int, Sequence[float]] | None = None,
    ) -> None:
        count = graph.node_count
        for node in (source, min(receivers, default=source), max(receivers, default=source)):
            if not 0 <= node < count:
                raise TreeError(f"node {node} is not among the graph's {count} nodes", node)
        if not 1 <= fragments <= MAX_FRAGMENTS:
            raise TreeError(f"an event has 1 to {MAX_FRAGMENTS} fragments, not {fragments}")
        self.graph = graph
        self.source = source
        self.receivers = tuple(node for node in dict.fromkeys(receivers) if node != source)
        self.send_ms = _by_node("send_ms", send_ms, count)
        self.weights = array("d", [1.0]) * count if weights is None else _by_node("weight", weights, count)
        # No node can have as many children as there are nodes, so that count stands for no bound.
        self.max_fanout = array("i", [count]) * count
        if max_fanout is not None:
            bounds = _by_node("max_fanout", [min(bound, count) for bound in max_fanout], count)
            self.max_fanout = array("i", map(int, bounds))
            self.max_fanout[source] = max(1, self.max_fanout[source])
        self.fragments = fragments
        self.paths = paths
        self.prices = array("d", [0.0]) * count if prices is None else _by_node("price", prices, count)
        self.prices[source] = 0.0
        if delay_bound_ms is not None and not delay_bound_ms >= 0:
            raise TreeError(f"a delay bound is 0 ms or more, not {delay_bound_ms:g}")
        self.delay_bound_ms = delay_bound_ms
        self.switch_ms = {node: tuple(vector) for node, vector in (switch_ms or {}).items()}
        for node, vector in self.switch_ms.items():
            if not vector or not all(0 <= wait_ms <= MAX_MS for wait_ms in vector):
                raise TreeError(f"node {node} needs a switching vector of delays from 0 to {MAX_MS:.0f} ms", node)

    def with_send_ms(self, node: int, send_ms: float) -> Problem:
        """The same problem, but for one node's send time."""
        changed = copy(self)
        changed.send_ms = _by_node(
            "send_ms", [*self.send_ms[:node], send_ms, *self.send_ms[node + 1 :]], len(self.send_ms)
        )
        return changed

    def wait_ms(self, parent: int, child: int, turn: int) -> float:
        """From a fragment's arrival at the parent until the copy for its `turn`-th child has left, counted from 1."""
        given = self.switch_ms.get(child, ())[:turn]
        return (given[-1] if given else 0.0) + (turn - len(given)) * self.send_ms[parent]


def _by_node(what: str, values: Sequence[float], node_count: int) -> array[float]:
    checked = array("d", values)
    if len(checked) != node_count:
        raise TreeError(f"{what} has {len(checked)} values for {node_count} nodes")
    if min(checked) < 0 or max(checked) > MAX_MS or isnan(sum(checked)):
        node = next(node for node, value in enumerate(checked) if not 0 <= value <= MAX_MS)
        raise TreeError(f"node {node} has {what} {checked[node]:g}, not 0 to {MAX_MS:.0f}", node)
    return checked
