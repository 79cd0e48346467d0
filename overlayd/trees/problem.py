"""What a tree is asked to do."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Sequence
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


def _by_node(what: str, values: Sequence[float], node_count: int) -> array[float]:
    checked = array("d", values)
    if len(checked) != node_count:
        raise TreeError(f"{what} has {len(checked)} values for {node_count} nodes")
    if min(checked) < 0 or max(checked) > MAX_MS or isnan(sum(checked)):
        node = next(node for node, value in enumerate(checked) if not 0 <= value <= MAX_MS)
        raise TreeError(f"node {node} has {what} {checked[node]:g}, not 0 to {MAX_MS:.0f}", node)
    return checked
