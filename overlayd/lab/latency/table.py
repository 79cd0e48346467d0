"""Delays between named nodes."""

import heapq
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, field

from overlayd.errors import OverlaydError

MAX_NODES = 5000


class LatencyError(OverlaydError):
    """Latencies could not be read, or do not hold what was asked of them."""


@dataclass(frozen=True)
class LatencyTable:
    """`one_way_ms` is symmetric, with 0 on the diagonal and `math.inf` where a pair is missing."""

    names: list[str]
    one_way_ms: list[list[float]] = field(repr=False)
    description: str = ""  # where the delays came from and how they were understood, on one printable line
    uplink_bps: dict[str, float] = field(default_factory=dict)  # of the nodes for which the source gave one

    @property
    def missing_pairs(self) -> int:
        return sum(row.count(math.inf) for row in self.one_way_ms) // 2

    def sample(self, count: int, seed: int = 0, *, complete: bool = False) -> "LatencyTable":
        """`count` nodes drawn at random, in the table's order. For `complete`, see `subset`."""
        if not 0 < count <= len(self.names):
            raise LatencyError(f"cannot take {count} nodes from a latency table of {len(self.names)}")
        chosen = sorted(random.Random(seed).sample(range(len(self.names)), count))
        return self.subset([self.names[node] for node in chosen], complete=complete)

    def subset(self, names: Sequence[str], *, complete: bool = False) -> "LatencyTable":
        """The named nodes, in that order.

        With `complete`, a missing pair gets the delay of its shortest path, which may pass nodes that are left out.
        """
        numbers = {name: node for node, name in enumerate(self.names)}
        for name in names:
            if name not in numbers:
                raise LatencyError(f"the latency table has no node {name!r}")
        chosen = [numbers[name] for name in names]
        rows = [[self.one_way_ms[a][b] for b in chosen] for a in chosen]
        if complete:
            self._fill(rows, chosen)
        uplinks = {name: self.uplink_bps[name] for name in names if name in self.uplink_bps}
        return LatencyTable(list(names), rows, self.description, uplinks)

    def completed(self) -> "LatencyTable":
        """The table with each missing pair at the delay of its shortest path. Given pairs stay as they are."""
        return self.subset(self.names, complete=True)

    def _fill(self, rows: list[list[float]], chosen: list[int]) -> None:
        links: list[list[tuple[int, float]]] = []
        for a, row in enumerate(rows):
            if math.inf not in row:
                continue
            links = links or [[(b, ms) for b, ms in enumerate(given) if ms < math.inf] for given in self.one_way_ms]
            distances = _distances(links, chosen[a])
            for b, node in enumerate(chosen):
                if distances[node] == math.inf:
                    ends = f"{self.names[chosen[a]]!r} and {self.names[node]!r}"
                    raise LatencyError(f"the latency table has no delay between {ends}, nor a path")
                if row[b] == math.inf:
                    row[b] = rows[b][a] = distances[node]


def _distances(links: list[list[tuple[int, float]]], source: int) -> list[float]:
    distances = [math.inf] * len(links)
    distances[source] = 0.0
    frontier = [(0.0, source)]
    while frontier:
        reached_ms, node = heapq.heappop(frontier)
        if reached_ms > distances[node]:
            continue
        for neighbour, delay_ms in links[node]:
            if reached_ms + delay_ms < distances[neighbour]:
                distances[neighbour] = reached_ms + delay_ms
                heapq.heappush(frontier, (distances[neighbour], neighbour))
    return distances
