"""Delays between named nodes."""

import random
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from overlayd.errors import OverlaydError
from overlayd.lazy import LazyModule

if TYPE_CHECKING:
    import numpy as np

    Matrix = np.typing.NDArray[np.float64]
    Nodes = np.typing.NDArray[np.intp]
else:
    np, Matrix, Nodes = LazyModule("numpy"), Any, Any

MAX_NODES = 5000

Model = Callable[[int, Nodes], Matrix]  # works out the delays from one node to some others


class LatencyError(OverlaydError):
    """Latencies could not be read, or do not hold what was asked of them."""


class LatencyTable:
    """One-way delays in ms. They are symmetric, with 0 on the diagonal and infinity where a pair is missing.

    A table may have thousands of nodes. Take a `sample` or a `subset` before asking for all its delays.
    """

    def __init__(
        self,
        names: list[str],
        delays: list[list[float]] | Matrix | Model,
        description: str = "",
        uplink_bps: dict[str, float] | None = None,
    ) -> None:
        self.names = names
        self.description = description  # where the delays came from and how they were understood, on one line
        self.uplink_bps = uplink_bps or {}  # of the nodes for which the source gave one
        self._delays = delays

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, LatencyTable):
            return NotImplemented
        return (self.names, self.one_way_ms, self.uplink_bps) == (other.names, other.one_way_ms, other.uplink_bps)

    @cached_property
    def one_way_ms(self) -> list[list[float]]:
        """As lists, which are quicker than `matrix` to read one delay from."""
        return self._delays if isinstance(self._delays, list) else list(self.matrix().tolist())

    @property
    def missing_pairs(self) -> int:
        return int(np.isinf(self.matrix()).sum()) // 2

    def matrix(self) -> Matrix:
        """A copy of all the delays."""
        return self._among(np.arange(len(self.names)))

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
        chosen = np.array([numbers[name] for name in names], dtype=np.intp)
        rows = self._among(chosen)
        if complete:
            self._fill(rows, chosen)
        uplinks = {name: self.uplink_bps[name] for name in names if name in self.uplink_bps}
        return LatencyTable(list(names), rows, self.description, uplinks)

    def completed(self) -> "LatencyTable":
        """The table with each missing pair at the delay of its shortest path. Given pairs stay as they are."""
        return self.subset(self.names, complete=True)

    def _among(self, nodes: Nodes) -> Matrix:
        rows = np.empty((len(nodes), len(nodes)))
        for at, node in enumerate(nodes.tolist()):
            rows[at] = self._delays(node, nodes) if callable(self._delays) else np.asarray(self._delays[node])[nodes]
        np.fill_diagonal(rows, 0.0)
        return rows

    def _fill(self, rows: Matrix, chosen: Nodes) -> None:
        gaps = np.flatnonzero(np.isinf(rows).any(axis=1))
        if not len(gaps):
            return
        links = self._delays if isinstance(self._delays, np.ndarray) else self.matrix()
        rows[gaps] = np.where(np.isinf(rows[gaps]), _distances(links, chosen[gaps])[:, chosen], rows[gaps])
        np.minimum(rows, rows.T, out=rows)  # the two sums along a path may be rounded differently
        for a, b in np.argwhere(np.isinf(rows)):
            ends = f"{self.names[chosen[a]]!r} and {self.names[chosen[b]]!r}"
            raise LatencyError(f"the latency table has no delay between {ends}, nor a path")


def _distances(links: Matrix, sources: Nodes) -> Matrix:
    """Dijkstra's algorithm, from all the sources at once."""
    distances, each = links[sources], np.arange(len(sources))
    settled = np.zeros_like(distances)  # infinity where a node's distance is final
    for _ in range(len(links)):
        nearest = (distances + settled).argmin(axis=1)
        settled[each, nearest] = np.inf
        np.minimum(distances, distances[each, nearest, None] + links[nearest], out=distances)
    return distances
