"""Multicast in the postal model by linear programming, after Bar-Noy, Guha, Naor and Schieber (2000)."""

from collections import Counter, defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

from overlayd.trees.errors import TreeError
from overlayd.trees.related.shaping import Children

Arc = tuple[int, int]
Path = list[int]

_NO_FLOW = 1e-7


class Postal(NamedTuple):
    """A node starts a send every `switch_ms`, which arrives `latency_ms` later. Each arc stands both ways round."""

    switch_ms: dict[int, float]
    latency_ms: dict[Arc, float]
    root: int
    terminals: list[int]  # with the root, and all connected to it


def core_halving(postal: Postal) -> Children:
    """Finds a core of about half the terminals or fewer that can tell the rest quickly, then a core of that, and so on.

    Each terminal sends a unit of flow to the others, so as to minimise the longest mean path plus the busiest node's
    load. Each then takes one of its paths, and these are split into stars whose centres are the core. The original
    rounds the flow with a guarantee and proves O(log k); this rounds greedily, and claims no ratio.
    """
    rounds = []
    core = postal.terminals
    while len(core) > 1:
        core, paths = _stars(_round(postal, _flows(postal, core)), postal.root)
        rounds.append(paths)
    children: Children = {postal.root: []}
    for paths in reversed(rounds):
        for path in paths:
            for sender, node in pairwise(path):
                if node not in children:
                    children[sender].append(node)
                    children[node] = []
    return children


def _flows(postal: Postal, terminals: list[int]) -> dict[int, dict[Arc, float]]:
    """A flow ends at the first other terminal that it meets."""
    ends = set(terminals)
    flows = [
        (origin, a, b)
        for origin in terminals
        for a, b in postal.latency_ms
        if b != origin and (a == origin or a not in ends)
    ]
    length, load = len(flows), len(flows) + 1
    balances: dict[tuple[int, int], dict[int, float]] = defaultdict(dict)
    lengths = {origin: {length: -1.0} for origin in terminals}
    loads = {node: {load: -1.0} for node in postal.switch_ms}
    for column, (origin, a, b) in enumerate(flows):
        balances[origin, a][column] = 1.0
        if b not in ends:
            balances[origin, b][column] = -1.0
        lengths[origin][column] = postal.latency_ms[a, b]
        # The event will travel against the flow, so the node that flow enters is the one that sends.
        loads[b][column] = postal.switch_ms[b]
    limits = [*lengths.values(), *loads.values()]
    # The slight pull toward short paths settles the many flows that the two maxima leave free, and rules out cycles.
    slight = [(postal.latency_ms[a, b] + 1e-3) * 1e-3 / len(terminals) for _, a, b in flows]
    solved = linprog(
        [*slight, 1, 1],
        A_ub=sparse_rows(limits, load + 1),
        b_ub=np.zeros(len(limits)),
        A_eq=sparse_rows(list(balances.values()), load + 1),
        b_eq=[float(origin == node) for origin, node in balances],
    )
    if not solved.success:
        raise TreeError(f"the postal model's linear program failed: {solved.message}")
    found: dict[int, dict[Arc, float]] = {origin: {} for origin in terminals}
    for (origin, a, b), amount in zip(flows, solved.x, strict=False):
        if amount > _NO_FLOW:
            found[origin][a, b] = amount
    return found


def sparse_rows(rows: list[dict[int, float]], width: int) -> coo_array:
    numbers, columns, values = zip(*((n, *cell) for n, row in enumerate(rows) for cell in row.items()), strict=True)
    places = np.array(numbers, np.intc), np.array(columns, np.intc)  # older SciPy takes no wider indices
    return coo_array((values, places), shape=(len(rows), width))


def _round(postal: Postal, flows: dict[int, dict[Arc, float]]) -> dict[int, Path]:
    """Of the paths that its flow uses, each terminal takes the one with the least length plus load so far."""
    sends: Counter[int] = Counter()

    def delay_ms(path: Path) -> float:
        return sum(postal.latency_ms[a, b] + sends[b] * postal.switch_ms[b] for a, b in pairwise(path))

    chosen = {}
    for origin, flow in flows.items():
        reached = {origin: [origin]}
        waiting = [origin]
        for node in waiting:
            for a, b in flow:
                if a == node and b not in reached:
                    reached[b] = [*reached[a], b]
                    waiting.append(b)
        chosen[origin] = min((path for end, path in reached.items() if end in flows and end != origin), key=delay_ms)
        sends.update(chosen[origin][1:])
    return chosen


def _stars(paths: dict[int, Path], root: int) -> tuple[list[int], list[Path]]:
    """The centres, and the paths out of them. Only the root may be a centre without a path."""
    around: dict[int, dict[int, Path]] = defaultdict(dict)
    for origin, path in paths.items():
        around[origin][path[-1]] = path
        around[path[-1]][origin] = path[::-1]
    parent: dict[int, int] = {}
    for top in (root, *paths):
        if top not in parent:
            parent[top] = top
            downward = [top]
            for node in downward:
                below = [other for other in around[node] if other not in parent]
                parent |= dict.fromkeys(below, node)
                downward += below
    centres, rays = {root: None}, []
    for node in reversed(parent):
        if node not in centres:
            # A top whose children all became centres joins one of them.
            centre = parent[node] if parent[node] != node else next(iter(around[node]))
            centres[centre] = None
            rays.append(around[centre][node])
    return list(centres), rays
