"""OMNI's integer program for the least mean delay, solved by HiGHS."""

from collections import defaultdict
from math import inf

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from overlayd.trees.errors import TreeError
from overlayd.trees.problem import Problem
from overlayd.trees.related.exact import check_exact
from overlayd.trees.related.postal import sparse_rows
from overlayd.trees.related.shaping import Children, finish
from overlayd.trees.tree import Tree

MAX_NODES = 32
MAX_SECONDS = 120

_INFEASIBLE = 2
_MIN_SHARE = 1e-3  # well above the solver's tolerance


def omni_program(problem: Problem, objective: str, previous: Tree | None) -> Tree:
    """The optimal tree: binary x chooses the arcs, and f carries each node's clients to it over chosen arcs only.

    The paper's program lacks the fan-out bounds and "one parent each"; both are added. Where a send takes time,
    each arc stands once for every turn, which makes the program much harder.

    Raises:
        TreeError: As for `exact`, or the optimum was not proven within `MAX_SECONDS`.
    """
    check_exact(problem, "omni-ip", MAX_NODES)
    arcs = [
        (a, b, turn, delay_ms + turn * problem.send_ms[a])
        for a in range(problem.graph.node_count)
        for b, delay_ms in problem.graph.neighbours(a)
        for turn in range(1, 1 + _turns(problem, a))
        if b != problem.source
    ]
    total = sum(problem.weights[node] for node in problem.receivers) or 1.0
    demands = [{node: problem.weights[node] / total for node in problem.receivers}]
    if min(demands[0].values()) < _MIN_SHARE:
        # A receiver with next to no clients draws no flow, and needs a second one to keep it in the tree.
        demands.append(dict.fromkeys(problem.receivers, 1 / len(problem.receivers)))

    limits: dict[tuple[object, ...], tuple[float, float]] = {}
    rows: dict[tuple[object, ...], dict[int, float]] = defaultdict(dict)

    def add(row: tuple[object, ...], column: int, factor: float, least: float, most: float) -> None:
        rows[row][column] = factor
        limits[row] = least, most

    for x, (a, b, turn, _) in enumerate(arcs):
        add(("one parent", b), x, 1, b in problem.receivers, 1)
        add(("fan-out", a), x, 1, 0, problem.max_fanout[a])
        if problem.send_ms[a]:
            add(("one child a turn", a, turn), x, 1, 0, 1)
        for kind, demand in enumerate(demands, 1):
            f = kind * len(arcs) + x
            add(("chosen", f), f, 1, -inf, 0)
            add(("chosen", f), x, demand.get(a, 0) - 1, -inf, 0)
            add(("clients", kind, b), f, 1, demand.get(b, 0), demand.get(b, 0))
            if a != problem.source:
                add(("clients", kind, a), f, -1, demand.get(a, 0), demand.get(a, 0))
    width = len(arcs) * (1 + len(demands))
    costs = np.zeros(width)
    costs[len(arcs) : 2 * len(arcs)] = [delay_ms for *_, delay_ms in arcs]
    solved = milp(
        costs,
        constraints=LinearConstraint(sparse_rows(list(rows.values()), width), *zip(*limits.values(), strict=True)),
        integrality=np.arange(width) < len(arcs),
        bounds=Bounds(0, 1),
        options={"time_limit": MAX_SECONDS, "mip_rel_gap": 0},
    )
    if solved.status == _INFEASIBLE:
        raise TreeError("no tree within the fan-out bounds reaches every receiver")
    if not solved.success:
        raise TreeError(f"omni-ip proved no optimum in {MAX_SECONDS} s: {solved.message}")
    children: Children = {}
    for (a, b, *_), chosen in zip(arcs, solved.x, strict=False):
        if chosen > 0.5:
            children.setdefault(a, []).append(b)
    return finish(problem, objective, children)


def _turns(problem: Problem, node: int) -> int:
    most = min(problem.max_fanout[node], len(problem.receivers), len(problem.graph.neighbours(node)))
    return most if problem.send_ms[node] else min(most, 1)
