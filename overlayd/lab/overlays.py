"""Overlays drawn on a table of delays, as in Mokhtarian and Jacobsen's study, and one source's view of them.

A table is a square, symmetric array of one-way delays in ms. A pair that is not finite there is never linked.
"""

from array import array
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from overlayd.trees import Graph

Table = NDArray[np.float64]
Nodes = NDArray[np.intp]

_NEAREST_MS = 0.01  # keeps 1 / delay finite between hosts in one rack
_LLOYD_ROUNDS = 20


class Overlay(NamedTuple):
    """Link i joins nodes `low[i]` < `high[i]`, in both directions."""

    size: int
    low: Nodes
    high: Nodes
    delay_ms: NDArray[np.float64]

    def links(self) -> list[tuple[int, int, float]]:
        return list(zip(self.low.tolist(), self.high.tolist(), self.delay_ms.tolist(), strict=True))

    def graph(self) -> Graph:
        low, high = (array("i", ends.astype(np.intc).tobytes()) for ends in (self.low, self.high))
        return Graph.from_arrays(self.size, low, high, array("d", self.delay_ms.astype(np.float64).tobytes()))

    def sparse(self) -> csr_array:
        """For scipy.sparse.csgraph, which takes a stored zero for a link without delay."""
        ends = np.concatenate([self.low, self.high]), np.concatenate([self.high, self.low])
        rows, columns = (each.astype(np.intc) for each in ends)  # older SciPy takes no wider indices
        return csr_array((np.tile(self.delay_ms, 2), (rows, columns)), shape=(self.size, self.size))


def full_mesh(table: Table) -> Overlay:
    return _overlay(table, np.ones(table.shape, dtype=bool))


def small_world(table: Table, degree: float, rng: np.random.Generator) -> Overlay:
    """Links each pair with a chance that falls as 1 / delay, scaled to a mean degree of `degree`."""
    pairs = _pairs(table)
    nearness = 1 / np.maximum(table[pairs], _NEAREST_MS)
    wanted = min(len(table) * degree / 2, len(nearness))
    # No chance can pass 1. Each pass sets aside the pairs that are certain, and scales the rest up to make up for them.
    scale, certain, uncertain = 0.0, 0, nearness
    while len(uncertain):
        scale = (wanted - certain) / uncertain.sum()
        uncertain = uncertain[scale * uncertain < 1]
        if len(nearness) - len(uncertain) == certain:
            break
        certain = len(nearness) - len(uncertain)
    pairs[pairs] = rng.random(len(nearness)) < scale * nearness
    return _connected(table, pairs)


def random_graph(table: Table, degree: float, rng: np.random.Generator) -> Overlay:
    """Erdős and Rényi: links every pair with the same chance."""
    pairs = _pairs(table)
    count = int(pairs.sum())
    pairs[pairs] = rng.random(count) * count < len(table) * degree / 2
    return _connected(table, pairs)


def power_law(table: Table, degree: float, rng: np.random.Generator) -> Overlay:
    """Barabási and Albert: nodes arrive in random order, and each links to earlier ones by their degree."""
    size = len(table)
    order = rng.permutation(size)
    linked = np.zeros(table.shape, dtype=bool)
    degrees = np.zeros(size)
    links_left = size * degree / 2
    for arrived, node in enumerate(order):
        earlier = order[:arrived][np.isfinite(table[node, order[:arrived]])]
        count = min(len(earlier), max(1, round(links_left / (size - arrived))))
        if count:
            pull = np.maximum(degrees[earlier], 1)
            chosen = rng.choice(earlier, count, replace=False, p=pull / pull.sum())
            linked[node, chosen] = linked[chosen, node] = True
            degrees[chosen] += 1
            degrees[node] = count
            links_left -= count
    return _connected(table, linked)


MODELS: dict[str, Callable[[Table, float, np.random.Generator], Overlay]] = {
    "small-world": small_world,
    "random": random_graph,
    "power-law": power_law,
}


def path_vector_view(overlay: Overlay, source: int) -> Overlay:
    """G_pv: the source's own links, and those on each neighbour's shortest path to every node."""
    graph = overlay.sparse()
    neighbours = graph.indices[graph.indptr[source] : graph.indptr[source + 1]]
    known = np.zeros((overlay.size, overlay.size), dtype=bool)
    known[source] = True
    if len(neighbours):
        _, before = dijkstra(graph, indices=neighbours, return_predecessors=True)
        reached = before >= 0
        known[before[reached], np.nonzero(reached)[1]] = True
    kept = known[overlay.low, overlay.high] | known[overlay.high, overlay.low]
    return Overlay(overlay.size, overlay.low[kept], overlay.high[kept], overlay.delay_ms[kept])


def down_sample(table: Table, count: int, rng: np.random.Generator) -> Nodes:
    """The `count` nodes that stand best for all: k-means, with nodes as centres and delay as distance."""
    if count >= len(table):
        return np.arange(len(table))
    finite = np.isfinite(table)
    squared = np.where(finite, table, table[finite].max()) ** 2
    np.fill_diagonal(squared, 0)
    centres = _spread_centres(squared, count, rng)
    for _ in range(_LLOYD_ROUNDS):
        cluster = squared[centres].argmin(axis=0)
        cluster[centres] = np.arange(count)  # two centres may stand at one place
        groups = [np.flatnonzero(cluster == index) for index in range(count)]
        moved = np.array([group[squared[np.ix_(group, group)].sum(axis=1).argmin()] for group in groups])
        if np.array_equal(moved, centres):
            break
        centres = moved
    return np.sort(centres)


def _spread_centres(squared: Table, count: int, rng: np.random.Generator) -> Nodes:
    """The k-means++ start: each next centre is drawn by its squared distance from those so far."""
    centres = np.empty(count, dtype=np.intp)
    weights = np.full(len(squared), squared.max() + 1)
    for index in range(count):
        centre = centres[index] = rng.choice(len(squared), p=weights / weights.sum())
        weights = np.minimum(weights, squared[centre] + _NEAREST_MS**2)
        weights[centre] = 0
    return centres


def _pairs(table: Table) -> NDArray[np.bool_]:
    return np.triu(np.isfinite(table), 1)


def _overlay(table: Table, linked: NDArray[np.bool_]) -> Overlay:
    low, high = np.nonzero((linked | linked.T) & _pairs(table))
    return Overlay(len(table), low, high, table[low, high])


def _connected(table: Table, linked: NDArray[np.bool_]) -> Overlay:
    """Joins whatever chance left apart, by the shortest links that the table allows."""
    _, part = connected_components(csr_array(linked), directed=False)
    for label in np.unique(part)[1:]:
        inside, outside = np.flatnonzero(part == label), np.flatnonzero(part != label)
        across = np.nan_to_num(table[np.ix_(inside, outside)], nan=np.inf, posinf=np.inf)
        row, column = np.unravel_index(across.argmin(), across.shape)
        if np.isfinite(across[row, column]):
            linked[inside[row], outside[column]] = True
            part[inside] = part[outside[column]]
    return _overlay(table, linked)
