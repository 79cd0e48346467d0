import random
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlayd.trees import Graph, Problem, Tree, TreeError, arrivals, build
from overlayd.trees.problem import OBJECTIVES
from overlayd.trees.related.matching import bottleneck_matching
from overlayd.trees.related.send_order import best_order
from overlayd.trees.related.shaping import finish
from tests.trees.related.small import assert_valid, full_mesh, orders, plane, problems, score, shapes, within_fanouts

checked = settings(max_examples=60, deadline=None, derandomize=True)
objectives = st.sampled_from(OBJECTIVES)


def assert_best_of(trees, problem, name, objective, **options):
    scores = [score(problem, tree, objective) for tree in trees]
    if not scores:
        with pytest.raises(TreeError, match="no tree"):
            build(problem, name, objective, **options)
        return
    tree = build(problem, name, objective, **options)
    assert_valid(problem, tree)
    assert within_fanouts(problem, tree)
    assert score(problem, tree, objective) == pytest.approx(min(scores), abs=1e-5)


@pytest.mark.parametrize(("name", "objective"), [("exact", "min-sum"), ("exact", "min-max"), ("omni-ip", "min-sum")])
@checked
@given(problems(6))
def test_the_optimum_is_the_best_of_all_trees_in_all_orders(name, objective, problem):
    assert_best_of((tree for shape in shapes(problem) for tree in orders(shape)), problem, name, objective)


@checked
@given(problems(6), objectives)
def test_the_unordered_optimum_is_the_best_of_all_trees(problem, objective):
    trees = (shape._replace(ordered=False) for shape in shapes(problem))
    assert_best_of(trees, problem, "exact", objective, ordered=False)


def test_the_integer_program_and_the_search_agree_beyond_brute_force():
    rng = random.Random(3)
    clients = [rng.randint(1, 5) for _ in range(9)]
    problem = Problem(plane(9, rng), 0, range(9), [0] * 9, max_fanout=[2] * 9, weights=clients)
    by_program, by_search = (
        score(problem, build(problem, name, "min-sum"), "min-sum") for name in ("omni-ip", "exact")
    )
    assert by_program == pytest.approx(by_search)


@pytest.mark.parametrize(
    ("count", "extras", "cause"),
    [(40, {}, "at most"), (3, {"fragments": 2}, "fragments"), (3, {"switch_ms": {1: [0]}}, "switching")],
)
@pytest.mark.parametrize("name", ["exact", "omni-ip"])
def test_what_cannot_be_solved_exactly_is_refused(name, count, extras, cause):
    with pytest.raises(TreeError, match=cause):
        build(Problem(full_mesh(count), 0, [1], [1] * count, **extras), name, "min-sum")


@st.composite
def ordering_problems(draw, vectors):
    count = draw(st.integers(2, 7))
    delays = st.integers(0, 9)
    children, links = {}, []
    for node in range(1, count):
        parent = draw(st.integers(0, node // 2))
        children.setdefault(parent, []).append(node)
        links.append((parent, node, draw(delays)))
    by_node = st.lists(delays, min_size=count, max_size=count)
    switch_ms = {node: draw(st.lists(delays, min_size=1, max_size=4)) for node in range(2, count) if vectors}
    receivers = [node for node in range(count) if node not in children or draw(st.booleans())]
    extras = {"weights": draw(by_node), "fragments": draw(st.sampled_from([1, 3])), "switch_ms": switch_ms}
    return Problem(Graph(count, links), 0, receivers, draw(by_node), **extras), Tree(children)


@checked
@given(ordering_problems(vectors=True), objectives)
def test_the_order_under_switching_vectors_is_the_best_of_all(case, objective):
    problem, tree = case
    best = min(score(problem, each, objective) for each in orders(tree))
    assert score(problem, build(problem, "send-order", objective), objective) == pytest.approx(best)


@checked
@given(ordering_problems(vectors=False))
def test_broshs_child_order_is_the_best_of_all(case):
    problem, tree = case
    best = min(score(problem, each, "min-max") for each in orders(tree))
    assert score(problem, finish(problem, "min-max", tree.children), "min-max") == pytest.approx(best)


def test_a_switching_vector_replaces_the_sends_and_may_start_at_zero():
    vectors = {1: [0, 2, 3], 2: [0, 9, 1], 3: [0, 4]}
    problem = Problem(Graph(4, [(0, node, 40) for node in vectors]), 0, [1, 2, 3], [10] * 4, switch_ms=vectors)
    assert arrivals(problem, Tree({0: [1, 2, 3]})) == {0: 0, 1: 40, 2: 49, 3: 54}
    assert arrivals(problem, Tree({0: [1, 2, 3]}, ordered=False))[3] == 46
    assert best_order(problem, "min-max", Tree({0: [1, 2, 3]})).children == {0: [3, 1, 2]}


@checked
@given(st.lists(st.lists(st.sampled_from([0, 1, 2, 3, np.inf]), min_size=4, max_size=4), min_size=1, max_size=4))
def test_bottleneck_matching_is_the_best_of_all(rows):
    costs = np.array(rows, dtype=float)
    best = min(costs[range(len(rows)), columns].max() for columns in permutations(range(4), len(rows)))
    columns = bottleneck_matching(costs)
    assert best == (np.inf if columns is None else costs[range(len(rows)), columns].max())
    assert columns is None or len(set(columns)) == len(rows)
