"""Sekharan, Banik and Radhakrishnan: the best send order where each child's wait is its own function of its turn."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from overlayd.trees.baselines import shortest_paths
from overlayd.trees.problem import MIN_MAX, Problem
from overlayd.trees.related.matching import bottleneck_matching
from overlayd.trees.tree import Tree, arrivals


def best_order(problem: Problem, objective: str, tree: Tree) -> Tree:
    """The same tree with the optimal order at every sender, from the leaves up, in O(n^2.5 · log n).

    For the maximum, children are matched to turns so that the latest subtree ends soonest, as in the paper. The
    mean, which the paper leaves out, is a plain assignment problem, in O(n³).
    """
    arrival_ms = arrivals(problem, tree)
    weight = dict.fromkeys(arrival_ms, 0.0) | {node: problem.weights[node] for node in problem.receivers}
    # From a node's first fragment until its subtree has the last. The fragments' period does not depend on the order.
    height_ms, period_ms = {}, {problem.source: 0.0}
    for node in arrival_ms:
        row = tree.children.get(node, [])
        height_ms[node] = (problem.fragments - 1) * period_ms[node]
        period_ms |= dict.fromkeys(row, max(period_ms[node], len(row) * problem.send_ms[node]))
    ordered = {}
    for node in reversed(arrival_ms):
        if row := tree.children.get(node, []):
            waits = np.array([[problem.wait_ms(node, child, turn + 1) for turn in range(len(row))] for child in row])
            if objective == MIN_MAX:
                ends = waits + [[(problem.graph.delay_ms(node, child) or 0.0) + height_ms[child]] for child in row]
                turns = bottleneck_matching(ends) or []
                height_ms[node] = max(height_ms[node], ends[range(len(row)), turns].max())
            else:
                turns = linear_sum_assignment(waits * [[weight[child]] for child in row])[1].tolist()
                weight[node] += sum(weight[child] for child in row)
            ordered[node] = [child for _, child in sorted(zip(turns, row, strict=True))]
    return Tree(dict(reversed(ordered.items())))


def send_order(problem: Problem, objective: str, previous: Tree | None) -> Tree:
    """The paper takes the tree as given. Here it is the shortest-path tree, so links that form a tree are that tree."""
    return best_order(problem, objective, shortest_paths(problem, objective, None))
