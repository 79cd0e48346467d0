from itertools import pairwise

import pytest

from overlayd.trees import Graph, Problem, Tree, arrivals, build, search
from overlayd.trees.growth import in_best_order
from overlayd.trees.problem import OBJECTIVES
from tests.trees.related.small import assert_valid, full_mesh, score, shapes, within_fanouts
from tests.trees.samples import awkward, changed, links_of, overlay

either_objective = pytest.mark.parametrize("objective", OBJECTIVES)


@either_objective
@pytest.mark.parametrize("seed", range(12))
def test_small_problems_are_solved_exactly(seed, objective):
    fanouts = [2] * 6 if seed % 4 == 3 else None
    problem = overlay(
        seed, 6, receivers=3 + seed % 3, send_ms=30, fragments=1 + 9 * (seed % 2), max_fanout=fanouts, weights=range(6)
    )
    best = min(score(problem, in_best_order(problem, tree, objective), objective) for tree in shapes(problem))
    assert score(problem, build(problem, "auto", objective), objective) == pytest.approx(best)


@either_objective
@pytest.mark.parametrize("seed", range(6))
def test_each_tree_beats_the_last_and_the_final_one_the_papers(seed, objective):
    problem = overlay(seed, 50, degree=10, receivers=[49, 15][seed % 2], send_ms=[1, 10, 100][seed % 3])
    running = search(problem, "auto", objective)
    trees = [running.tree]
    while not running.done:
        running.advance(50_000)
        if running.tree is not trees[-1]:
            trees.append(running.tree)
    delays_ms = [score(problem, tree, objective) for tree in trees]
    assert all(later < earlier for earlier, later in pairwise(delays_ms))
    assert delays_ms[0] < 1.25 * delays_ms[-1]
    for name in ("msdom-e", "msdom-f") if objective == "min-sum" else ("mmdom-e", "mmdom-f"):
        rival = in_best_order(problem, build(problem, name, objective), objective)
        assert delays_ms[-1] <= score(problem, rival, objective) * (1 + 1e-9)


def test_without_link_delays_the_event_doubles_every_send():
    problem = Problem(full_mesh(64, lambda a, b: 0), 0, range(64), [1] * 64)
    assert score(problem, search(problem, "auto", "min-max").tree, "min-max") == 6


@either_objective
def test_a_long_event_goes_down_a_chain(objective):
    problem = Problem(full_mesh(20, lambda a, b: abs(a - b)), 0, range(20), [1] * 20, fragments=500)
    assert build(problem, "auto", objective).children == {node: [node + 1] for node in range(19)}


@either_objective
def test_a_fast_bystander_becomes_a_relay(objective):
    problem = Problem(full_mesh(12), 0, range(1, 11), [50] * 11 + [1])
    assert build(problem, "auto", objective).children[0] == [11]


def test_the_heaviest_receiver_is_served_first():
    problem = Problem(full_mesh(6), 0, range(6), [10] * 6, weights=[1, 1, 1, 1, 100, 1])
    assert arrivals(problem, build(problem, "auto", "min-sum"))[4] == 11


@either_objective
@pytest.mark.parametrize("seed", range(6))
def test_bounds_are_kept_where_some_tree_keeps_them(seed, objective):
    problem = overlay(seed, 40, degree=8, send_ms=0.1, max_fanout=[2 + seed % 2] * 40)
    assert not within_fanouts(problem, build(problem, "spt", objective))
    assert within_fanouts(problem, build(problem, "auto", objective))


def test_bounds_are_kept_on_every_small_problem_that_allows_it():
    for seed in range(150):
        problem = awkward(seed, 5)
        if next(shapes(problem), None):
            assert within_fanouts(problem, build(problem, "auto", OBJECTIVES[seed % 2])), seed


def test_an_overload_that_cannot_be_avoided_is_shared():
    problem = Problem(full_mesh(8), 0, range(8), [1, 100, *[1] * 6], max_fanout=[1, 2, *[0] * 6])
    tree = build(problem, "auto", "min-sum")
    assert {node: len(row) for node, row in tree.children.items()} == {0: 3, 1: 4}


@either_objective
@pytest.mark.parametrize("fragments", [1, 30])
def test_a_receiver_joins_and_leaves_without_disturbing_the_others(objective, fragments):
    whole = overlay(4, 50, receivers=30, fragments=fragments)
    fewer = changed(whole, receivers=whole.receivers[1:])
    before = build(fewer, "auto", objective)
    joined = search(whole, "auto", objective, before).tree
    assert_valid(whole, joined)
    assert links_of(before) <= links_of(joined)
    assert links_of(search(fewer, "auto", objective, joined).tree) == links_of(before)


def test_a_branch_that_loses_its_link_moves_as_a_whole():
    graph = Graph(10, [*((node, node + 1, 9) for node in range(1, 8)), (0, 9, 1), (9, 1, 1), (9, 5, 50)])
    chain = {node: [node + 1] for node in range(8)}
    running = search(Problem(graph, 0, [8], [1] * 10), "auto", "min-sum", Tree(chain))
    assert running.tree.children == chain | {0: [9], 9: [1]}


@pytest.mark.parametrize(
    "children", [{}, {0: [0]}, {0: [1, 1], 1: [0, 2], 2: [1]}, {5: [6], 6: [5]}, {0: [99, -1], 99: [3], -1: [4]}]
)
@pytest.mark.parametrize("fragments", [1, 5])
def test_any_previous_tree_is_safe(children, fragments):
    problem = overlay(1, 12, fragments=fragments)
    running = search(problem, "auto", "min-sum", Tree(children))
    assert_valid(problem, running.tree)
    running.advance(1 << 40)
    assert running.done
    assert_valid(problem, running.tree)


def test_a_repair_drops_a_node_that_no_longer_relays():
    problem = overlay(2, 20, degree=10)
    before = build(problem, "auto", "min-sum")
    relay = before.children[0][0]
    after = changed(problem, max_fanout=[0 if node == relay else 20 for node in range(20)])
    assert relay in before.children
    assert_valid(after, search(after, "auto", "min-sum", before).tree)
