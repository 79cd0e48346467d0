"""Brosh, Levin and Shavitt's reduction of the last arrival to multicast in the postal model."""

from collections.abc import Callable
from itertools import product
from math import inf

import numpy as np

from overlayd.trees.errors import TreeError
from overlayd.trees.problem import Problem
from overlayd.trees.related.matching import bottleneck_matching
from overlayd.trees.related.postal import Postal, core_halving
from overlayd.trees.related.shaping import Children, event_send_ms, finish
from overlayd.trees.tree import Tree, mean_and_max_ms

MAX_NODES = 64


def approx_mdm(
    problem: Problem, objective: str, previous: Tree | None, multicast: Callable[[Postal], Children] = core_halving
) -> Tree:
    """Approx-MDM with the B-matching improvement. If `multicast` is within α of the optimum, this is within O(α).

    The default `multicast` has no proven α, so then no ratio is claimed. A node whose send takes longer than the
    optimum must be a leaf: for a guess at the optimum, the others are served in the postal model, and these are
    matched to them. The paper bisects on the guess, by a test that needs α. Here every set of senders that a guess
    can give is tried, each with the least guess at which the matching exists.

    Raises:
        TreeError: The graph has more than `MAX_NODES` nodes.
    """
    if problem.graph.node_count > MAX_NODES:
        raise TreeError(f"approx-mdm takes at most {MAX_NODES} nodes, not {problem.graph.node_count}")
    send_ms = event_send_ms(problem)
    floor_ms = send_ms[problem.source] + max(problem.graph.neighbours(node)[0][1] for node in problem.receivers)
    best, best_ms = Tree({}), inf
    for guess_ms in sorted({max(floor_ms, time_ms) for time_ms in send_ms}):
        if guess_ms > best_ms:
            break
        if children := _under_guess(problem, send_ms, guess_ms, multicast):
            tree = finish(problem, objective, children)
            if (last_ms := mean_and_max_ms(problem, tree)[1]) < best_ms:
                best, best_ms = tree, last_ms
    return best


def _under_guess(
    problem: Problem, send_ms: list[float], guess_ms: float, multicast: Callable[[Postal], Children]
) -> Children | None:
    senders = [problem.source]
    latency_ms = {}
    for a in senders:
        for b, delay_ms in problem.graph.neighbours(a):
            if send_ms[b] <= guess_ms and problem.max_fanout[b] > 0:
                latency_ms[a, b] = delay_ms + (send_ms[a] + send_ms[b]) / 2
                if b not in senders:
                    senders.append(b)
    leaves = [node for node in problem.receivers if node not in senders]
    # A guess allows the links no longer than it, and a sender as many leaves as it can serve within it.
    turns = list(product(senders, range(1, len(leaves) + 1)))
    needs_ms = np.full((len(leaves), len(turns)), inf)
    for (row, leaf), (column, (sender, turn)) in product(enumerate(leaves), enumerate(turns)):
        if (link_ms := problem.graph.delay_ms(sender, leaf)) is not None:
            needs_ms[row, column] = max(link_ms, turn * send_ms[sender])
    columns = bottleneck_matching(needs_ms)
    if columns is None:
        return None
    parents = {leaf: turns[column][0] for leaf, column in zip(leaves, columns, strict=True)}
    terminals = sorted({problem.source, *problem.receivers, *parents.values()} - set(leaves))
    children = multicast(Postal({node: send_ms[node] for node in senders}, latency_ms, problem.source, terminals))
    for leaf, parent in parents.items():
        children.setdefault(parent, []).append(leaf)
    return children
